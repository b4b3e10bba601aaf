"""Fit a pendulum's stiffness and damping to its angle, with standard errors, from a poor guess.

    python examples/pendulum_model.py PATH

PATH is a CSV file with the columns `time` and `angle`, in which hanging is π. The recording this
was written for is by Kaheman, Fasel, Bramburger, Strom, Kutz and Brunton (arXiv 2205.06231).
"""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxobs as jo


class Pendulum(eqx.Module):
    stiffness: float
    damping: float

    def __call__(self, x: jax.Array, u: jax.Array) -> jax.Array:
        angle, rate = x
        return jnp.array([rate, self.stiffness * jnp.sin(angle) - self.damping * rate])


if len(sys.argv) != 2:
    sys.exit(__doc__)
jo.configure()

recorded = jo.read_log(sys.argv[1], time="time", y="angle")
log = jo.Log(recorded.t[::5], recorded.y[::5])  # 200 Hz is plenty, and five times quicker
plant = jo.NonlinearPlant(Pendulum(stiffness=10.0, damping=1.0), lambda x, u: x[0], states=2)
guess, x0 = jo.KalmanObserver(plant, Q=(0, 1), R=1e-4, P0=(1, 100)), (log.y[0, 0], 0)
fit = jo.tune(guess, log, ["f.stiffness", "f.damping", "Q", "R"], x0=x0)
print(fit)
print("The published model has a stiffness of 64.2189 and a damping of 0.0672265.")

est = jo.smooth(fit.observer, log, x0)
figure, (whole, close) = plt.subplots(2, figsize=(7, 5), layout="constrained")
whole.plot(est.t, est.x[:, 1], lw=0.5)
whole.set(ylabel="rate (rad/s)", title="The smoothed rate, from the angle and the fitted model")
for name, found in (("filtered", jo.estimate(fit.observer, log, x0)), ("smoothed", est)):
    close.semilogy(found.t[1:60], found.x_std[1:60, 1], label=name)
close.set(xlabel="time (s)", ylabel="its standard deviation (rad/s)")
close.legend()
figure.savefig("pendulum_model.png", dpi=110)
print("Wrote pendulum_model.png")
