"""A plant's step and its sensor as affine maps, with d appended to the state."""

import functools
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...interface.samples import Sample, Sampling
from ...numerics.arrays import Array
from ...numerics.matrices import (
    accumulated_noise,
    balancing,
    expm_with,
    product,
    rescaled,
    spectral_radius_bound,
)
from ...numerics.taylor import TaylorSeries
from ...numerics.tracing import frozen
from ...plants.base import AbstractPlant
from ...plants.linear import LinearPlant
from ..parts.linear_flow import LinearFlow
from .equations import Affine
from .linearisation import METHODS
from .spread import Spread, root

# The rate, per interval, that stands for a covariance which the interval's noise wholly renews.
_RENEWAL_RATE = 3.0


class LinearModel(eqx.Module):
    """Exact. What holds for the nominal interval is computed once."""

    plant: LinearPlant
    Q: Float[Array, "n n"]
    R: Float[Array, "p p"]
    flow: LinearFlow | None
    nominal_noise: Float[Array, "n n"]
    noise_series: TaylorSeries | None

    def __init__(self, plant: LinearPlant, Q: Array, R: Array, sampling: Sampling) -> None:
        self.plant, self.Q, self.R = (plant := plant.augmented()), Q, R
        self.flow, self.nominal_noise, self.noise_series, dt = None, Q, None, sampling.dt
        if plant.dt is None:
            self.flow = flow = LinearFlow(plant.A, plant.B, sampling)
            self.nominal_noise = accumulated_noise(plant.A, Q, dt, flow.scale)

            def differentiate(noise: Array) -> Array:
                half = product(plant.A * dt, noise)
                return half + half.T

            if flow.series is not None:
                slope = product(product(flow.nominal.state, Q * dt), flow.nominal.state.T)
                rate = 2 * flow.rate * dt
                self.noise_series = TaylorSeries.of(self.nominal_noise, slope, differentiate, rate)

    def motion(self, mean: Float[Array, " n"], spread: Spread, sample: Sample) -> Affine:
        plant, flow, noise, series = self.plant, self.flow, self.nominal_noise, self.noise_series
        if flow is None:
            return Affine(plant.dynamics(mean, sample.u, np.zeros(0)), plant.A, noise)
        if not sample.nominal:
            exact = functools.partial(accumulated_noise, plant.A, self.Q, sample.dt, flow.scale)
            noise = exact() if series is None else series.at(sample.samples - 1, exact)
        step = flow.transition(sample)
        return Affine(flow.across(sample, mean, sample.u, sample.u_end, step), step.state, noise)

    def sensor(self, mean: Float[Array, " n"], spread: Spread, sample: Sample) -> Affine:
        return Affine(self.output(mean, sample.u_now), self.plant.C, self.R)

    def output(self, state: Float[Array, " n"], u: Array) -> Float[Array, " p"]:
        return self.plant.output(state, u[: self.plant.inputs], np.zeros(0))

    def nominal(self, mean: Float[Array, " n"], dt: Array) -> tuple[Array, Array, Array]:
        """F, the noise of one nominal interval, and H."""
        F = self.plant.A if self.flow is None else self.flow.nominal.state
        return F, self.nominal_noise, self.plant.C


class NonlinearModel(eqx.Module):
    """Linearised about the belief, at each sample."""

    plant: AbstractPlant
    Q: Float[Array, "n n"]
    R: Float[Array, "p p"]
    method: str = eqx.field(static=True)

    def motion(self, mean: Float[Array, " n"], spread: Spread, sample: Sample) -> Affine:
        method = METHODS[self.method].about(spread)
        if self.plant.dt is not None:
            moved = method.through(lambda x: self._dynamics(x, sample.u), mean, method.probes)
            return method.affine(*moved, self.Q)

        def field(t: Any, state: tuple[Array, Array, Array], _: None) -> tuple[Array, ...]:
            def dynamics(x: Array) -> Array:
                return self._dynamics(x, sample.input(t))

            mean, probes, noise = state
            half = product(jax.jacfwd(dynamics)(mean), noise)
            return *method.through(dynamics, mean, probes), half + half.T + self.Q

        start = mean, method.probes, jnp.zeros_like(self.Q)
        rate = frozen(self)._rate(*frozen((mean, spread, sample)))
        return method.affine(*sample.solve(diffrax.ODETerm(field), start, rate=rate))

    def sensor(self, mean: Float[Array, " n"], spread: Spread, sample: Sample) -> Affine:
        method = METHODS[self.method].about(spread)
        read = method.through(lambda x: self.output(x, sample.u_now), mean, method.probes)
        return method.affine(*read, self.R)

    def output(self, state: Float[Array, " n"], u: Array) -> Float[Array, " p"]:
        n = self.plant.states
        return jnp.asarray(self.plant.output(state[:n], u, state[n:])).reshape(-1)

    def nominal(self, mean: Float[Array, " n"], dt: Array) -> tuple[Array, Array, Array]:
        """As for a linear model, about `mean` and with no input."""
        # A phi does not say how many inputs it takes, and JAX clamps an index past the end.
        u = jnp.zeros(1 if self.plant.inputs is None else self.plant.inputs)
        A, H = (jax.jacfwd(function)(mean, u) for function in (self._dynamics, self.output))
        if self.plant.dt is not None:
            return A, self.Q, H
        scale = balancing(A)
        return expm_with(A * dt, scale), accumulated_noise(A, self.Q, dt, scale), H

    def _dynamics(self, state: Float[Array, " n"], u: Array) -> Float[Array, " n"]:
        x, d = state[: self.plant.states], state[self.plant.states :]
        return jnp.concatenate([self.plant.dynamics(x, u, d), d * (self.plant.dt is not None)])

    def _rate(self, mean: Array, spread: Spread, sample: Sample) -> Float[Array, ""]:
        """How fast the covariance moves: twice the plant's rate, or as noise replaces it."""
        added = jnp.diagonal(self.Q) * sample.dt
        variances = spread.variances + added
        variances = jnp.where(variances > 0, variances, 1.0)
        A = rescaled(jax.jacfwd(self._dynamics)(mean, sample.u), root(variances))
        renewed = (added / variances).max()
        return jnp.maximum(2 * spectral_radius_bound(A), _RENEWAL_RATE * renewed / sample.dt)


Model = LinearModel | NonlinearModel
