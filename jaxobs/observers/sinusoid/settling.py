"""Waiting for the filters' transient, which a fit would otherwise take for a tone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...interface.samples import GAP, Sample
from ...numerics.arrays import Array
from ...numerics.precision import tiny
from ...numerics.ramps import smoothstep

# A transient has died away after this many of its slowest time constants.
TIME_CONSTANTS = 12
# Trust then rises from none to full over this further share of that time.
_RAMP = 0.2
# A residual with this many times the recent power is an onset, which rings the filters.
_ONSET = 100.0
# The model cannot bridge more than this many radians of a tone without a sample.
_BRIDGED_PHASE = 0.5


class Settling(NamedTuple):
    # The residual's mean square, over about a cycle of the band's low edge.
    power: Float[Array, ""]
    # Seconds since the filters were last disturbed, and since the last sample that was present.
    undisturbed_for: Float[Array, ""]
    missing_for: Float[Array, ""]

    def after(
        self, v: Array, sample: Sample, band: tuple[float, float], settling_time: Array
    ) -> "Settling":
        (low, high), elapsed, dt = band, sample.dt, sample.sampling.dt
        missing_for = self.missing_for + elapsed
        disturbed = (v**2 > _ONSET * self.power) | (elapsed > GAP * dt)
        disturbed |= missing_for > jnp.maximum(GAP * dt, _BRIDGED_PHASE / low)
        disturbed |= (elapsed > 1.5 * dt) & (elapsed * high > _BRIDGED_PHASE)
        longer = jnp.minimum(self.undisturbed_for + elapsed, 2 * settling_time)
        cycles = sample.shortened_after_gap().dt * low / (2 * np.pi)
        power = self.power + sample.present[0] * -jnp.expm1(-cycles) * (v**2 - self.power)
        return Settling(power, jnp.where(disturbed, 0.0, longer), missing_for)

    def trust(self, settling_time: Array) -> Float[Array, ""]:
        """From 0 to 1, smoothly, so that the filters' poles have a gradient."""
        ramp = jnp.clip((self.undisturbed_for / settling_time - 1) * (1 / _RAMP), 0.0, 1.0)
        return smoothstep(ramp)

    def is_over(self, settling_time: Array) -> Bool[Array, ""]:
        return self.undisturbed_for > (1 + _RAMP) * settling_time

    def limited(self, v: Array) -> Array:
        """A guess at v, kept from looking like an onset in case the model is unstable."""
        limit = jnp.sqrt(0.5 * _ONSET * self.power + tiny())
        return jnp.clip(v, -limit, limit)
