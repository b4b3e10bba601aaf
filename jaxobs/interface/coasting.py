"""How long an observer may go without samples before its estimate stops being valid."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from ..numerics.arrays import Array
from .samples import GAP, Sample

# After this many, the observer has forgotten its last sample, and only the model is left.
_TIME_CONSTANTS = 5
# Repeated poles are computed only this well, and a round limit would sit on a sample.
_SLACK = 1 + 1e-4


class CoastingLimit(NamedTuple):
    # The slowest time constant of the error that each output corrects, in seconds.
    time_constant: Float[Array, " #p"]
    # The outputs that the observer can do without, one at a time.
    spare: Bool[Array, " p"] | None

    @staticmethod
    def of(decay_rate: Array, spare: Array | None = None) -> "CoastingLimit":
        rate = jnp.atleast_1d(decay_rate)
        return CoastingLimit(jnp.where(rate > 0, 1 / rate, jnp.inf), spare)


class Limits(NamedTuple):
    """The limits of one design. `coasting` is None if the observer's own `valid` covers holes."""

    # Whether `check` would pass, for when tracing hides the values from it.
    sound: Bool[Array, ""]
    coasting: CoastingLimit | None = None


class SampleAge(NamedTuple):
    """For each output, in nominal samples: how long it has been missing, and its spacings."""

    age: Float[Array, " p"]
    last_spacing: Float[Array, " p"]
    # The shorter of the last two, so that one hole does not excuse the next.
    recent_spacing: Float[Array, " p"]

    @staticmethod
    def none(outputs: int) -> "SampleAge":
        zero = jnp.zeros(outputs)
        return SampleAge(zero, zero + jnp.inf, zero + 1)

    def after(self, sample: Sample) -> "SampleAge":
        age = self.age + jnp.where(sample.first, 0.0, jax.lax.stop_gradient(sample.samples))
        arrived = sample.present & ~sample.first
        # Unlike `minimum` it needs no test for NaN, which counts on a microcontroller.
        shorter = jnp.where(age < self.last_spacing, age, self.last_spacing)
        return SampleAge(
            jnp.where(sample.present, 0.0, age),
            jnp.where(arrived, age, self.last_spacing),
            jnp.where(arrived, shorter, self.recent_spacing),
        )

    def is_too_long(self, coasting: CoastingLimit, dt: Array) -> Bool[Array, ""]:
        time_constant, spare = coasting
        is_forgotten = self.age > _SLACK * _TIME_CONSTANTS * time_constant / dt
        lost = is_forgotten & (self.age > _SLACK * GAP * self.recent_spacing)
        if spare is not None:
            return jnp.any(lost & ~spare) | (lost.sum() > 1)
        return functools.reduce(jnp.logical_or, list(lost))
