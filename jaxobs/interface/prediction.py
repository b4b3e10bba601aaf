"""From the state that a late sensor has seen to the state now, through the inputs in between.

The horizon is so many whole samples and then a fraction of one. For a linear plant this is
Artstein's predictor, whose sum over the inputs slides along at a constant cost:

    Sₖ = Φ Sₖ₋₁ + Γ (the input that enters) − Φᴺ Γ (the input that leaves)

Rounding in S would grow as an unstable plant does. So a second sum starts from zero, takes in only
what enters, and replaces S each time that it spans the horizon.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..numerics import matrices
from ..numerics.arrays import Array, T, epsilon, without_gradient
from ..numerics.loops import in_any_run, recomputed, repeated, select
from ..numerics.matrices import product
from ..plants.base import AbstractPlant
from ..plants.linear import LinearPlant
from ..solvers.fixed_step import Transition
from .input_history import Ramp, whole_part
from .samples import Sample

# Undoing a discrete plant's interpolation may magnify a mode this much, and no more.
_MOST_MAGNIFIED = 4.0


class Horizon(eqx.Module):
    """How far the estimate is predicted, in nominal samples."""

    whole: Int[Array, ""]
    fraction: Float[Array, ""]
    seconds: Float[Array, ""]
    # The most that `whole` may be.
    most: int = eqx.field(static=True)

    @staticmethod
    def of(samples: Float[Array, ""], dt: Array, most: int) -> "Horizon":
        return Horizon(whole_part(samples), samples - jnp.floor(samples), samples * dt, most)

    @property
    def samples(self) -> Float[Array, ""]:
        return self.whole + self.fraction


class SlidingSum(NamedTuple):
    total: Float[Array, " n"]
    fresh: Float[Array, " n"]
    # The number of samples in `fresh`.
    samples: Int[Array, ""]


class LinearPredictor(NamedTuple):
    """The matrices of a linear plant's prediction."""

    # Over one sample, and over the fraction.
    step: Transition
    rest: Transition
    # The response to the input that leaves, over the whole samples.
    leaving: Transition
    # From x and d to x now.
    free: Float[Array, "n n+q"]

    @staticmethod
    def of(plant: LinearPlant, horizon: Horizon, dt: Array) -> "LinearPredictor":
        n, model = plant.states, plant.augmented()
        if plant.dt is None:
            scale = matrices.balancing(model.A)
            step = Transition.of(model.A, model.B, dt, scale)
            rest = Transition.of(model.A, model.B, horizon.fraction * dt, scale)
        else:
            step = Transition(model.A, model.B, 0 * model.B)
            rest = _undoing_interpolation(model.A, model.B, horizon.fraction)
        power = repeated(jnp.matmul, jnp.eye(model.states), step.state, horizon.whole, horizon.most)
        leaving = Transition(power, power @ step.start, power @ step.end)

        def of_x(full: Transition) -> Transition:
            return Transition(full.state[:n, :n], full.start[:n], full.end[:n])

        return LinearPredictor(of_x(step), of_x(rest), of_x(leaving), (rest.state @ power)[:n])

    def none_yet(self) -> SlidingSum:
        zero = jnp.zeros(len(self.free))
        return SlidingSum(zero, zero, jnp.zeros((), jnp.int32))

    def slid(self, sums: SlidingSum, entering: Array, leaving: Array, whole: Array) -> SlidingSum:
        """The sums a sample later, from the responses to the inputs that enter and leave."""
        fresh = product(self.step.state, sums.fresh) + entering
        total = product(self.step.state, sums.total) + (entering - leaving)
        is_due = sums.samples + 1 >= whole
        total = jnp.where(is_due, jnp.where(whole > 0, fresh, 0.0), total)
        return SlidingSum(total, *select(is_due, self.none_yet()[1:], (fresh, sums.samples + 1)))


def _undoing_interpolation(A: Array, B: Array, fraction: Array) -> Transition:
    """xₖ from z = (1 − f) xₖ + f xₖ₋₁ and the input between the two, for a discrete plant."""
    identity = jnp.eye(len(A))
    blend = identity + (1 - fraction) * (A - identity)
    known = without_gradient(blend)
    magnifies = matrices.spectral_radius_bound(jnp.linalg.inv(known)) * fraction
    # If z hardly shows a mode, plain extrapolation is the lesser evil.
    weight = fraction * jnp.linalg.inv(jnp.where(magnifies < _MOST_MAGNIFIED, blend, identity))
    return Transition(identity + weight @ (A - identity), weight @ B, 0 * B)


class Future(NamedTuple):
    """The way from the time of an observer's estimate to the present, as `_forecast` gets it."""

    plant: AbstractPlant
    horizon: Horizon
    # The present sample, as the observer got it.
    sample: Sample
    # (k, length) -> the input in the k-th interval ahead.
    inputs: Callable[[Array, Array], Ramp]
    linear: LinearPredictor | None
    # For a linear plant, what the inputs alone add to x.
    forced: Float[Array, " n"] | None = None

    def state(self, x: Array, d: Array | Callable[[Array], Array] | None) -> Float[Array, " n"]:
        """x now. `d` is constant, or else a function of the seconds ahead."""
        plant = self.plant
        d = jnp.zeros(plant.disturbances) if d is None else d
        if self.linear is not None and self.forced is not None and not callable(d):
            return product(self.linear.free, jnp.concatenate([x, d])) + self.forced

        def moved(x: Array, sample: Sample, since: Array) -> Array:
            def field(t: Any, x: Array, _: None = None) -> Array:
                return plant.dynamics(x, sample.input(t), d(since + t) if callable(d) else d)

            if plant.dt is not None:
                return field(0.0, x)
            rate = matrices.spectral_radius_bound(jax.jacfwd(field, 1)(0.0, without_gradient(x)))
            return sample.solve(diffrax.ODETerm(field), x, rate=rate)

        return self.stepped(moved, x)

    def stepped(self, step: Callable[[T, Sample, Array], T], value: T) -> T:
        """`value` after `step(value, sample, seconds so far)` for each interval of the horizon."""
        whole, fraction, dt = self.horizon.whole, self.horizon.fraction, self.sample.sampling.dt

        def across(value: T, k: Array) -> T:
            length = jnp.where(k < whole, 1.0, fraction)
            start, end = self.inputs(k, length)
            is_discrete = self.plant.dt is not None
            seconds = dt if is_discrete else (length + epsilon()) * dt
            fields = {"u": start, "_u_end": end, "dt": seconds, "nominal": is_discrete}
            moved = step(value, dataclasses.replace(self.sample, **fields), k * dt)
            if is_discrete:
                moved = jax.tree.map(lambda old, new: old + length * (new - old), value, moved)
            return moved

        return over_horizon(across, value, self.horizon)


def over_horizon(step: Callable[[T, Array], T], value: T, horizon: Horizon) -> T:
    """`value` after `step(value, k)` for each whole sample of the horizon, and for its fraction."""
    count, most = horizon.whole + 1, horizon.most + 1

    def body(value: T, k: Array) -> tuple[T, None]:
        def taken() -> T:
            return select(k < count, step(value, jnp.minimum(k, count - 1)), value)

        return jax.lax.cond(in_any_run(k < count), taken, lambda: value), None

    return recomputed(lambda: jax.lax.scan(body, value, np.arange(most, dtype=np.int32))[0])
