"""The running integral of the output, from which its mean over a period is read."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from ...interface.samples import GAP, Sample
from ...numerics.arrays import Array
from ..parts.forced import ForcedResponse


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
        # A line across a small part of the period barely moves the mean.
        hole = present & (age > jnp.maximum(GAP * jnp.maximum(self.spacing, 1.0), period / 19.7))
        updated = Trapezoid(
            self.value,
            jnp.where(present, 0.0, age),
            jnp.where(present, age, self.spacing),
            jnp.where(hole, 0.0, self.hole_age + sample.samples),
        )
        return forced._replace(copies=tuple(z - area for z in forced.copies)), updated
