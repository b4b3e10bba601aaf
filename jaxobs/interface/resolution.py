"""Noticing when float32 is too coarse for a signal.

An observer adds each interval's small change to its estimate of y. Where that change is only a
few units of y's rounding, it is added wrongly, and every derivative makes up for it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..errors import warn
from ..numerics.arrays import Array
from ..numerics.precision import epsilon

# The change from sample to sample must be this many roundings, which costs under 1 %.
_LEAST_ROUNDINGS = 100
# Single steps are judged each time that this many samples have come.
_WINDOW = 200
_REMEDY = "Call jaxobs.configure() first for float64, or shift and scale the signal."
COARSE = (
    "y changes so little from one sample to the next, for its size, that float32 keeps under two "
    f"digits of the change, and derivatives will be biased. {_REMEDY}"
)


def _is_coarse(size: Array, rms_change: Array) -> Bool[Array, "*p"]:
    return (rms_change > 0) & (rms_change < _LEAST_ROUNDINGS * epsilon() * size)


def check_resolution(y: Float[Array, "samples p"]) -> None:
    """The check on a whole log."""
    channels = [channel[~np.isnan(channel)] for channel in np.asarray(y, float).T]
    if (largest := np.nanmax(np.abs(y))) > 1e15:
        raise ValueError(f"y reaches {largest:.3g}, too large for float32. {_REMEDY}")
    for values in (channel for channel in channels if len(channel) > 1):
        size, spread = np.abs(values).max(), values.std()
        if 0 < 1e-3 * spread < size * epsilon() and np.ptp(values):
            return warn(
                "y varies so little about its offset that float32 keeps under three digits of "
                f"the variation. {_REMEDY}"
            )
        if _is_coarse(size, np.sqrt(np.mean(np.diff(values) ** 2))):
            return warn(COARSE)


class Increments(NamedTuple):
    """The same check for single steps, a window at a time. It reports only once."""

    last: Float[Array, " p"]
    squares: Float[Array, " p"]
    samples: Float[Array, " p"]
    reported: Bool[Array, ""]

    @staticmethod
    def none(outputs: int) -> "Increments":
        zero = jnp.zeros(outputs)
        return Increments(zero, zero, zero, jnp.asarray(False))

    def after(self, y: Float[Array, " p"]) -> tuple["Increments", Bool[Array, ""]]:
        present = ~jnp.isnan(y)
        y = jnp.where(present, jax.lax.stop_gradient(y), self.last)
        squares = self.squares + jnp.where(self.samples > 0, y - self.last, 0.0) ** 2
        full = (samples := self.samples + present) >= _WINDOW
        coarse = (full & _is_coarse(jnp.abs(y), jnp.sqrt(squares / _WINDOW))).any() & ~self.reported
        return Increments(y, squares * ~full, samples * ~full, self.reported | coarse), coarse
