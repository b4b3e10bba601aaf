"""The running integral of the output, from which its mean over a period is read."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from ...interface.samples import GAP, Sample
from ...numerics.arrays import Array
from ...numerics.precision import OFF_ROUND
from ..parts.forced import ForcedResponse

# A line across under about a twentieth of the period barely moves the mean. Not exactly that,
# since a round hole would sit on it.
_HOLES_TO_A_PERIOD = 19.7
# The cubic reads this many samples past the period.
_CUBIC_REACH = 2


class Trapezoid(NamedTuple):
    """Each output's last reading, its age, the spacing before it, and the age of the last hole."""

    value: Float[Array, " p"]
    age: Float[Array, " p"]
    spacing: Float[Array, " p"]
    hole_age: Float[Array, " p"]

    def taken_off(
        self, forced: ForcedResponse, measured: Float[Array, " p"], sample: Sample, period: Array
    ) -> tuple[ForcedResponse, "Trapezoid"]:
        """Subtract the new area under y − Du from the integral of Cz, which ends each copy."""
        present, age = sample.present, self.age + sample.samples
        area = jnp.where(present, (self.value + measured) / 2 * age * sample.sampling.dt, 0.0)
        area = jnp.pad(area, (len(forced.copies[0]) - len(area), 0))
        bridged = jnp.maximum(GAP * jnp.maximum(self.spacing, 1.0), period / _HOLES_TO_A_PERIOD)
        hole = present & (age > bridged)
        updated = Trapezoid(
            self.value,
            jnp.where(present, 0.0, age),
            jnp.where(present, age, self.spacing),
            jnp.where(hole, 0.0, self.hole_age + sample.samples),
        )
        return forced._replace(copies=tuple(z - area for z in forced.copies)), updated

    def covers(self, period: Array) -> Bool[Array, " p"]:
        """Whether the last period is free of holes."""
        return self.hole_age > period + _CUBIC_REACH + OFF_ROUND
