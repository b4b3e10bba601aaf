"""A fixed-size ring of past samples, read at fractional delays.

Times here are in nominal samples. A regular line needs no stamps: a sample's age is its lag.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..errors import InputError
from ..numerics.arrays import Array, Flag, T, concrete, namespace
from ..numerics.checks import finite
from ..numerics.loops import computed_if
from .samples import GAP, Sample, Sampling

# The Gaussian kernel reaches this many samples each way.
HALF_WIDTH = 4
# The lags that a tap reads, from the last sample that is no older than its delay.
NEIGHBOURS = np.arange(1 - HALF_WIDTH, 1 + HALF_WIDTH, dtype=np.int32)
# The age of a sample that is not there.
NEVER = 1e9
# By default a buffer holds this many times the longest delay, which leaves tuning room.
HEADROOM = 1.5


def capacity(given: float | None, delay: Array | float, name: str) -> float:
    """The seconds that a buffer holds: as `given`, or enough for the longest `delay`."""
    longest = concrete(delay)
    if given is None and longest is None:
        raise InputError(f"The delay is traced here, so give {name} to size the buffer.")
    held = HEADROOM * float(longest or 0.0) if given is None else float(finite(given, name))
    if longest is not None and longest > held * (1 + 1e-6):
        raise InputError(
            f"A delay of {longest:g} s is beyond the buffer, which holds {name} = {held:g} s. "
            f"Build the observer with a larger {name}."
        )
    return held


class SplitTime(NamedTuple):
    """A time as whole samples plus a fraction, so that it keeps its resolution for ever."""

    whole: Int[Array, "*slots"]
    fraction: Float[Array, "*slots"]

    def after(self, samples: Array) -> "SplitTime":
        fraction = self.fraction + samples
        whole = jnp.floor(fraction)
        return SplitTime(self.whole + whole.astype(jnp.int32), fraction - whole)

    def since(self, earlier: "SplitTime") -> Float[Array, "*slots"]:
        return (self.whole - earlier.whole) + (self.fraction - earlier.fraction)


class DelayLine(NamedTuple):
    """A ring buffer. On irregular samples it also keeps their `stamps`, and the time `now`."""

    values: Float[Array, " slots *width"]
    stamps: SplitTime | None
    now: SplitTime | None
    newest: Int[Array, ""]
    # Where the last search ended; the next one is at most a few samples away.
    cursor: Int[Array, ""]
    _is_ring = True  # pyright: ignore[reportGeneralTypeIssues]

    @staticmethod
    def empty(sampling: Sampling, *width: int) -> "DelayLine":
        zero = jnp.zeros((), jnp.int32)
        values = jnp.zeros((sampling.slots, *width))
        if sampling.regular:
            return DelayLine(values, None, None, zero, zero)
        stamps = SplitTime(jnp.zeros(sampling.slots, jnp.int32), jnp.full(sampling.slots, -NEVER))
        return DelayLine(values, stamps, SplitTime(zero, jnp.zeros(())), zero, zero)

    def aged(self, sample: Sample) -> "DelayLine":
        """The line at the end of `sample`'s interval."""
        return self if self.now is None else self._replace(now=self.now.after(sample.samples))

    def push(self, value: Array, keep: Flag = True) -> "DelayLine":
        """Write `value` over the oldest slot. Unless `keep`, the next write replaces it."""
        slot = self._slot(jnp.asarray(-1, jnp.int32))

        def write(ring: Array, item: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(ring, item, slot, 0)

        return self._replace(
            values=write(self.values, value),
            stamps=jax.tree.map(write, self.stamps, self.now),
            newest=jnp.where(keep, slot, self.newest),
        )

    def at(self, lags: Int[Array, "*taps"]) -> Float[Array, "*taps width"]:
        """The values `lags` samples before the newest."""
        return _take(self.values, self._slot(lags))

    def one_at(self, lag: Int[Array, ""]) -> Float[Array, " *width"]:
        """`at` for one lag, as a slice. An index with no sign needs no test for a negative one."""
        slot = self.newest - lag
        slot = jnp.where(slot < 0, slot + len(self.values), slot).astype(jnp.uint32)
        return jax.lax.dynamic_index_in_dim(self.values, slot, keepdims=False)

    def ages(self, lags: Int[Array, "*taps"]) -> Float[Array, "*taps"]:
        """The ages of the samples at `lags`; enormous for a slot that was never written."""
        assert self.now is not None
        return self.now.since(jax.tree.map(lambda a: _take(a, self._slot(lags)), self.stamps))

    def read_if(self, condition: Flag, read: Callable[[], T]) -> T:
        """`read()`, or zeros. Outside a branch, XLA would copy the ring to read it after a push."""
        return computed_if(condition & (self.newest >= 0), read)

    def seek(self, delay: Float[Array, ""]) -> tuple["DelayLine", Bool[Array, ""]]:
        """Move the cursor to the last sample no older than `delay`, and say if the ring ran out."""
        delay = jax.lax.stop_gradient(delay)
        last = len(self.values) - HALF_WIDTH - 2

        def move(lag: Array) -> Array:
            older = (lag < last) & (self.ages(lag + 1) <= delay)
            return older.astype(jnp.int32) - ((lag > 0) & (self.ages(lag) > delay))

        lag = jax.lax.while_loop(lambda k: move(k) != 0, lambda k: k + move(k), self.cursor)
        return self._replace(cursor=lag), self.ages(lag + 1) <= delay

    def lags_at(self, delays: Float[Array, " delays"]) -> Int[Array, " delays"]:
        """The lag of the last sample that is no older than each delay, found by bisection."""
        delays = jax.lax.stop_gradient(delays)
        last = len(self.values) - 1

        def bisect(k: Array, lags: Array) -> Array:
            stride = (1 << (last.bit_length() - 1 - k)).astype(jnp.int32)
            trial = jnp.minimum(lags + stride, last)
            return jnp.where(self.ages(trial) <= delays, trial, lags)

        return jax.lax.fori_loop(0, last.bit_length(), bisect, jnp.zeros(len(delays), jnp.int32))

    def _slot(self, lags: Array) -> Array:
        # A comparison is far cheaper than the division behind %.
        slot = self.newest - jnp.asarray(lags, jnp.int32)
        slots = len(self.values)
        return jnp.where(slot < 0, slot + slots, jnp.where(slot >= slots, slot - slots, slot))


def _take(ring: Array, slots: Array) -> Array:
    return jnp.asarray(ring).at[slots].get(mode="clip", wrap_negative_indices=False)


def gaussian(offsets: Array) -> Array:
    """A bell one sample wide, brought smoothly to zero at `HALF_WIDTH`. Not normalised.

    It averages noise equally wherever it falls between samples. A narrower kernel averages
    most at half samples, which puts a false minimum in a delay's loss at each of them.
    """
    xp = namespace(offsets)
    squares = xp.minimum(offsets**2, HALF_WIDTH**2) / 2
    edge = HALF_WIDTH**2 / 2
    return xp.maximum(xp.exp(-squares) - np.exp(-edge) * (1 + edge - squares), 0.0)


def cubic(offsets: Float[Array, " 4"]) -> tuple[Float[Array, " 4"], Bool[Array, ""]]:
    """Cubic Hermite weights for offset 0, which lies between the middle two of four offsets.

    The curve passes through the samples with a continuous slope. The second result says whether
    those two samples are close enough, for the spacing around them, to interpolate between.
    """
    before, span, after = (jnp.maximum(width, 1e-9) for width in jnp.diff(offsets))
    s = -offsets[1] / span
    # The weights that give the differences between neighbouring samples.
    steps = np.eye(3, 4, k=1) - np.eye(3, 4)

    def slope(side: Array, width: Array) -> Array:
        """The parabola's slope at a knot, times the span."""
        return (width * steps[1] + span**2 / width * side) / (width + span)

    weights = np.eye(4)[1] + s * s * (3 - 2 * s) * steps[1]
    weights += s * (1 - s) * ((1 - s) * slope(steps[0], before) - s * slope(steps[2], after))
    usual = jnp.maximum(jnp.minimum(before, after), 1.0)
    bridged = (span < GAP * usual) & (usual < NEVER / 2) & (offsets[1] < 1e-6)
    return jnp.where(bridged, weights, 0.0), bridged
