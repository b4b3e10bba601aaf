"""Noticing when float32 is too coarse for a signal.

An observer adds each interval's small change to its estimate of y. Where that change is only a
few units of y's rounding, it is added wrongly, and every derivative makes up for it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..errors import InputError, warn
from ..numerics.arrays import Array, epsilon

# The change from sample to sample must be this many roundings, which costs under 1 %.
_LEAST_ROUNDINGS = 100
# The change that counts is a brisk one: a rest does not lower it, and a spike does not raise it.
_BRISK = 0.99
# Single steps are judged each time that this many samples have come.
_WINDOW = 200
_REMEDY = "Call jaxobs.configure() first for float64, or shift and scale the signal."
COARSE = (
    "y changes so little from one sample to the next, for its size, that float32 keeps under two "
    f"digits of the change, and derivatives will be biased. {_REMEDY}"
)


def _is_coarse(size: Array, change: Array) -> Bool[Array, "*p"]:
    return (change > 0) & (change < _LEAST_ROUNDINGS * epsilon() * size)


def check_resolution(y: Float[Array, "samples p"]) -> None:
    """Warn if float32 is too coarse for a whole log."""
    channels = [channel[~np.isnan(channel)] for channel in np.asarray(y, float).T]
    largest = np.nanmax(np.abs(y))
    if largest > 1e15:
        raise InputError(f"y reaches {largest:.3g}, too large for float32. {_REMEDY}")
    for values in (channel for channel in channels if len(channel) > 1):
        size, spread = np.abs(values).max(), values.std()
        if 0 < 1e-3 * spread < size * epsilon() and np.ptp(values):
            return warn(
                "y varies so little about its offset that float32 keeps under three digits of "
                f"the variation. {_REMEDY}"
            )
        changes = np.abs(np.diff(values))
        if changes.any() and _is_coarse(size, np.quantile(changes[changes > 0], _BRISK)):
            return warn(COARSE)


class Increments(NamedTuple):
    """The changes of y from step to step, which a live loop checks a window at a time."""

    last: Float[Array, " p"]
    squares: Float[Array, " p"]
    samples: Float[Array, " p"]
    # The RMS changes of the two briskest windows so far. The first may be a spike's.
    briskest: Float[Array, " p"]
    runner_up: Float[Array, " p"]
    reported: Bool[Array, ""]

    @staticmethod
    def none(outputs: int) -> "Increments":
        zero = jnp.zeros(outputs)
        return Increments(zero, zero, zero, zero, zero, jnp.asarray(False))

    def after(self, y: Float[Array, " p"]) -> tuple["Increments", Bool[Array, ""]]:
        present = ~jnp.isnan(y)
        y = jnp.where(present, jax.lax.stop_gradient(y), self.last)
        squares = self.squares + jnp.where(self.samples > 0, y - self.last, 0.0) ** 2
        samples = self.samples + present
        full = samples >= _WINDOW
        change = full * jnp.sqrt(squares / _WINDOW)
        briskest = jnp.maximum(self.briskest, change)
        runner_up = jnp.maximum(self.runner_up, jnp.minimum(self.briskest, change))
        coarse = _is_coarse(
            jnp.minimum(jnp.abs(y), jnp.abs(self.last)),
            jnp.where(runner_up > 0, runner_up, briskest),
        )
        coarse = jnp.any(full & coarse) & ~self.reported
        # A full window starts the next, and the warning comes only once.
        squares, samples = squares * ~full, samples * ~full
        return Increments(y, squares, samples, briskest, runner_up, self.reported | coarse), coarse
