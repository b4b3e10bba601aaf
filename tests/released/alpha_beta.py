"""A user's observer, as the manual of release 0ac640d taught it. Never edit it."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxobs as jo

jo.configure()


class AlphaBeta(jo.AbstractObserver):
    plant: jo.TriangularPlant
    alpha: jax.Array
    beta: jax.Array

    def start(self, design, x0):
        return x0

    def flow(self, design, x, sample):
        return sample.solve(diffrax.ODETerm(lambda t, x, _: jnp.array([x[1], 0.0])), x)

    def predict(self, design, x, sample):
        return x[:1]

    def jump(self, design, x, sample):
        error = jnp.where(sample.present[0], sample.y[0] - x[0], 0.0)
        return x + error * jnp.array([self.alpha, self.beta / sample.dt])

    def readout(self, design, x, sample):
        return jo.Estimate(x=x)

    def domains(self, dt):
        return {"alpha": jo.Positive(upper=1.0), "beta": jo.Positive(upper=2.0)}


plant = jo.TriangularPlant(order=2)
scenario = jo.Scenario(plant, np.arange(1000) * 0.01, d=jnp.sin, noise=0.01)

fit = jo.tune(AlphaBeta(plant, jnp.array(0.9), jnp.array(0.5)), scenario)
runs = jo.sweep(fit.observer, scenario, key=1, runs=100, skip=1.0)
assert fit.loss < 0.1 * fit.initial_loss and not runs.diverged.any()
