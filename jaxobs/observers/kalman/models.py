"""A plant's step and its sensor as affine maps, with d appended to the state.

A nonlinear function is made affine about a belief by its Jacobian (`Extended`), or by sigma points
(`Unscented`). Both carry a matrix of `probes` through the function, beside the mean. A flow is
linearised by doing that to its vector field, and integrating the two together.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...interface.samples import Sample, Sampling
from ...numerics import matrices
from ...numerics.arrays import Array, without_gradient
from ...numerics.matrices import TaylorSeries, discretised_noise, product
from ...plants.base import AbstractPlant
from ...plants.linear import LinearPlant
from ..parts.linear_dynamics import LinearFlow
from .equations import Affine
from .factored_covariance import FactoredCovariance, deviations, triangular

VectorFunction = Callable[[Array], Array]
# The rate, per interval, that stands for a covariance which the interval's noise wholly renews.
_RENEWAL_RATE = 3.0
# Sigma points this many variances out have the Gaussian's fourth moment. With them, this is the
# scaled unscented transform with α = 1, β = 2 and κ = 3 − n.
_REACH = 3.0


class Extended(NamedTuple):
    """The extended filter's linearisation. Its probes are infinitesimal steps along each state."""

    probes: Float[Array, "n n"]

    @staticmethod
    def about(P: FactoredCovariance) -> "Extended":
        return Extended(jnp.eye(len(P.factor)))

    def through(self, function: VectorFunction, mean: Array, probes: Array) -> tuple[Array, Array]:
        return function(mean), product(jax.jacfwd(function)(mean), probes)

    def affine(self, value: Array, probes: Array, noise: Array) -> Affine:
        return Affine(value, probes, noise)


class Unscented(NamedTuple):
    """The unscented transform. Its probes are the sigma points less the mean, side after side."""

    probes: Float[Array, "n 2*n"]
    # The inverse of the first half, as far as the belief has any width.
    inverse: Float[Array, "n n"]

    @staticmethod
    def about(P: FactoredCovariance) -> "Unscented":
        lower, variances = triangular(P)
        reach = deviations(_REACH * jnp.diagonal(variances))
        # Forward substitution inverts L.
        inverse = jnp.eye(len(lower))
        for k, column in enumerate((lower - np.eye(len(lower))).T):
            inverse = inverse - column[:, None] * inverse[k : k + 1]
        side = lower * reach[None]
        inverse = inverse * ((reach > 0) / jnp.where(reach > 0, reach, 1.0))[:, None]
        return Unscented(jnp.hstack([side, -side]), inverse)

    def through(self, function: VectorFunction, mean: Array, probes: Array) -> tuple[Array, Array]:
        points = jnp.hstack([mean[:, None], mean[:, None] + probes])
        values = jax.vmap(function, in_axes=1, out_axes=1)(points)
        return values[:, 0], values[:, 1:] - values[:, :1]

    def affine(self, value: Array, probes: Array, noise: Array) -> Affine:
        ahead, behind = jnp.split(jnp.asarray(probes), 2, axis=1)
        slopes, bends = (ahead - behind) / 2, (ahead + behind) / 2
        shift = bends.sum(axis=1) / _REACH
        # What the line misses counts as noise.
        missed = product(bends, bends.T) / _REACH + jnp.outer(shift, shift)
        return Affine(value + shift, product(slopes, self.inverse), noise + missed)


METHODS = {"extended": Extended, "unscented": Unscented}


def _sensor_noise(R: Float[Array, "p p"], sample: Sample) -> Float[Array, "p p"]:
    std = sample._y_std
    return R if std is None else R * std[:, None] * std[None]


class LinearModel(eqx.Module):
    """A linear plant, stepped exactly. What holds for the nominal interval is computed once."""

    plant: LinearPlant
    Q: Float[Array, "n n"]
    R: Float[Array, "p p"]
    flow: LinearFlow | None
    nominal_noise: Float[Array, "n n"]
    noise_series: TaylorSeries | None

    def __init__(self, plant: LinearPlant, Q: Array, R: Array, sampling: Sampling) -> None:
        plant = plant.augmented()
        self.plant, self.Q, self.R = plant, Q, R
        self.flow = self.noise_series = None
        if plant.dt is not None:
            self.nominal_noise = Q
            return
        dt = sampling.dt
        self.flow = flow = LinearFlow(plant.A, plant.B, sampling)
        self.nominal_noise = discretised_noise(plant.A, Q, dt, flow.scale)

        def differentiate(noise: Array) -> Array:
            half = product(plant.A * dt, noise)
            return half + half.T

        if flow.series is not None:
            slope = product(product(flow.nominal.state, Q * dt), flow.nominal.state.T)
            rate = 2 * flow.rate * dt
            self.noise_series = TaylorSeries.of(self.nominal_noise, slope, differentiate, rate)

    @property
    def size(self) -> int:
        return len(self.Q)

    def motion(self, mean: Float[Array, " n"], P: FactoredCovariance, sample: Sample) -> Affine:
        plant, flow, noise, series = self.plant, self.flow, self.nominal_noise, self.noise_series
        if flow is None:
            return Affine(plant.dynamics(mean, sample.u, np.zeros(0)), plant.A, noise)
        if not sample.nominal:
            exact = functools.partial(discretised_noise, plant.A, self.Q, sample.dt, flow.scale)
            noise = exact() if series is None else series.at(sample.samples - 1, exact)
        step = flow.transition(sample)
        return Affine(flow.across(sample, mean, sample.u, sample.u_end, step), step.state, noise)

    def sensor(self, mean: Float[Array, " n"], P: FactoredCovariance, sample: Sample) -> Affine:
        return Affine(self.output(mean, sample.u_now), self.plant.C, _sensor_noise(self.R, sample))

    def output(self, state: Float[Array, " n"], u: Array) -> Float[Array, " p"]:
        return self.plant.output(state, u[: self.plant.inputs], np.zeros(0))

    def nominal(self, mean: Float[Array, " n"], dt: Array) -> tuple[Array, Array, Array]:
        """F, the noise of one nominal interval, and H."""
        F = self.plant.A if self.flow is None else self.flow.nominal.state
        return F, self.nominal_noise, self.plant.C


class NonlinearModel(eqx.Module):
    """A nonlinear plant, linearised about the belief at each sample."""

    plant: AbstractPlant
    Q: Float[Array, "n n"]
    R: Float[Array, "p p"]
    method: str = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.Q)

    def motion(self, mean: Float[Array, " n"], P: FactoredCovariance, sample: Sample) -> Affine:
        method = METHODS[self.method].about(P)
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
        rate = without_gradient(self)._rate(*without_gradient((mean, P, sample)))
        return method.affine(*sample.solve(diffrax.ODETerm(field), start, rate=rate))

    def sensor(self, mean: Float[Array, " n"], P: FactoredCovariance, sample: Sample) -> Affine:
        method = METHODS[self.method].about(P)
        branch = sample._branch
        if branch is not None:
            # Every sigma point goes on the mean's turn, and that on the sample's.
            branch = branch._replace(near=branch.holding(self.output(mean, sample.u_now)))

        def output(state: Array) -> Array:
            y = self.output(state, sample.u_now)
            return y if branch is None else branch.holding(y)

        read = method.through(output, mean, method.probes)
        return method.affine(*read, _sensor_noise(self.R, sample))

    def output(self, state: Float[Array, " n"], u: Array) -> Float[Array, " p"]:
        n = self.plant.states
        return jnp.asarray(self.plant.output(state[:n], u, state[n:])).reshape(-1)

    def nominal(self, mean: Float[Array, " n"], dt: Array) -> tuple[Array, Array, Array]:
        """F, the noise of one nominal interval, and H: about `mean`, and with no input."""
        # A phi does not say how many inputs it takes, and JAX clamps an index past the end.
        u = jnp.zeros(1 if self.plant.inputs is None else self.plant.inputs)
        A, H = (jax.jacfwd(function)(mean, u) for function in (self._dynamics, self.output))
        if self.plant.dt is not None:
            return A, self.Q, H
        scale = matrices.balancing(A)
        return matrices.expm_with(A * dt, scale), discretised_noise(A, self.Q, dt, scale), H

    def _dynamics(self, state: Float[Array, " n"], u: Array) -> Float[Array, " n"]:
        x, d = state[: self.plant.states], state[self.plant.states :]
        # d is constant: its next value is itself, and its derivative is zero.
        is_discrete = self.plant.dt is not None
        return jnp.concatenate([self.plant.dynamics(x, u, d), d * is_discrete])

    def _rate(self, mean: Array, P: FactoredCovariance, sample: Sample) -> Float[Array, ""]:
        """How fast the covariance moves: twice the plant's rate, or as noise replaces it."""
        added = jnp.diagonal(self.Q) * sample.dt
        variances = P.variances + added
        variances = jnp.where(variances > 0, variances, 1.0)
        A = matrices.rescaled(jax.jacfwd(self._dynamics)(mean, sample.u), deviations(variances))
        share = (added / variances).max()
        return jnp.maximum(2 * matrices.spectral_radius_bound(A), _RENEWAL_RATE * share / sample.dt)
