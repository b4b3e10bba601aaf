"""Time stamps, and the intervals between them."""

from typing import Any, NamedTuple, cast

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ..errors import InputError
from ..numerics.arrays import Array, ArrayLike, concrete, is_traced, namespace
from ..numerics.checks import positive, real, unconverted

# Samples come in bursts if pauses of this many median intervals take up this share of the time.
_PAUSE, _PAUSED = 10, 0.9
_LONGEST_BURST, _FEWEST_BURSTS = 40, 8
# A channel is slow if its samples are this many times further apart than the fastest one's.
_FAR_SLOWER = 3.5
NANOSECONDS = 10**9
_PER_SECOND = {("ms", 1): 10**3, ("us", 1): 10**6, ("ns", 1): NANOSECONDS}
# Within this of the epoch, a difference in nanoseconds fits 64 bits.
_MOST_SECONDS = 2**62 / NANOSECONDS


class Stamps(NamedTuple):
    """Times in seconds, with what is known of their precision."""

    seconds: Float[np.ndarray, " samples"]
    # The relative rounding of the type that they came in.
    rounding: float = float(np.finfo(float).eps)
    # The same times as whole numbers, where they came so. Epoch seconds keep only 0.2 µs.
    ticks: Int[np.ndarray, " samples"] | None = None
    per_second: float = NANOSECONDS

    def at(self, rows: Any) -> "Stamps":
        ticks = None if self.ticks is None else self.ticks[rows]
        return self._replace(seconds=self.seconds[rows], ticks=ticks)

    def differenced(self) -> tuple[Array, float, float]:
        """The intervals, their sum, and how far rounding may have moved one."""
        t, ticks = self.seconds, self.ticks
        if ticks is None or self._were_floats(ticks):
            return np.diff(t), t[-1] - t[0], 2 * self.rounding * max(abs(t[0]), abs(t[-1]))
        tolerance = 1.5 / NANOSECONDS if self.per_second == NANOSECONDS else 0.0
        # Whole numbers are subtracted exactly, and only then turned into floats.
        steps = np.subtract(ticks[1:], ticks[:-1], out=np.empty(len(ticks) - 1))
        steps /= self.per_second
        return steps, (ticks[-1] - ticks[0]) / self.per_second, tolerance

    def _were_floats(self, ticks: np.ndarray) -> bool:
        """Whether the ticks were made from float epoch seconds, and so are no more precise."""
        if self.per_second != NANOSECONDS or np.spacing(abs(self.seconds[0])) < 1e-8:
            return False
        whole, rest = np.divmod(ticks[:1000], NANOSECONDS)
        return bool((np.abs((self.seconds[:1000] - whole) * NANOSECONDS - rest) <= 1).all())


class Timeline(eqx.Module):
    """Time stamps, checked and differenced in float64 so that epoch times survive float32."""

    t: Float[Array, " samples"]
    # intervals[k] leads up to sample k; the first is the nominal one.
    intervals: Float[Array, " samples"]
    dt: float | None = eqx.field(static=True)
    even: bool = eqx.field(static=True)

    def __init__(self, t: ArrayLike | Stamps, dt: float | None = None) -> None:
        given = t if isinstance(t, Stamps) else _stamps(t)
        if given.seconds.shape[1:] == (1,):
            given = given.at((slice(None), 0))
        stamps = given.seconds
        if stamps.ndim != 1:
            raise InputError(f"t must have shape (N,), but its shape is {stamps.shape}.")
        if len(stamps) < 2:
            raise InputError(f"A log needs at least two samples, but t has {len(stamps)}.")
        xp = namespace(stamps)
        self.t = stamps
        self.even = False
        self.dt = None if dt is None else float(positive(dt, "dt"))
        if is_traced(stamps):
            steps = xp.diff(stamps)
        else:
            steps, span, tolerance = given.differenced()
            _check_increasing(stamps, steps)
            found, even = _nominal_interval(steps, span, tolerance)
            self.dt = self.dt or found
            self.even = even and abs(self.dt - found) <= 1e-12 * found
        if self.even:
            self.intervals = np.full(len(stamps), self.dt)
        else:
            self.intervals = xp.concatenate([xp.asarray([self.dt or xp.median(steps)]), steps])

    @property
    def elapsed(self) -> Float[Array, " samples"]:
        """Seconds since the first sample."""
        xp = namespace(self.intervals)
        if self.even:
            return xp.arange(len(self.t)) * self.intervals[0]
        # Where NumPy has a longer type, the sum of a million intervals keeps its last digit.
        total = xp.cumsum(self.intervals[1:], dtype=np.longdouble if xp is np else None)
        return xp.concatenate([xp.zeros(1), total.astype(float)])

    @property
    def uneven_intervals(self) -> Float[Array, " samples"] | None:
        """The intervals, or None if each is the nominal one."""
        return None if self.even else self.intervals

    def with_nominal(self, dt: float) -> "Timeline":
        """The same stamps and intervals, with `dt` as the nominal interval."""
        return eqx.tree_at(lambda timeline: timeline.t, Timeline(self.elapsed, dt), self.t)

    def samples_in(self, skip: float) -> int:
        """How many samples the first `skip` seconds hold."""
        t = self.elapsed
        if not 0 <= skip <= t[-1]:
            raise InputError(f"skip must be between 0 and the {t[-1]:g} s logged, not {skip}.")
        return int(np.searchsorted(t, skip - 1e-6 * self.intervals[0]))


def usual_spacing(timeline: Timeline, missing: Bool[Array, "samples channels"]) -> Any:
    """The slowest channel's median time between samples, over the rows that `missing` covers."""
    dt = timeline.dt or timeline.intervals[0]
    return max([dt, *_spacings(timeline, missing).values()])


def slow_channels(timeline: Timeline, missing: Bool[Array, "samples channels"]) -> dict[int, float]:
    """The channels that are sampled far less often than the fastest, and by what factor."""
    spacings = _spacings(timeline, missing)
    ratios = {channel: spacing / min(spacings.values()) for channel, spacing in spacings.items()}
    return {channel: ratio for channel, ratio in ratios.items() if ratio > _FAR_SLOWER}


def _spacings(timeline: Timeline, missing: Bool[Array, "samples channels"]) -> dict[int, float]:
    """Each channel's median time between samples; empty if none is missing, or if traced."""
    values = concrete(timeline)
    if values is None or not missing.any():
        return {}
    elapsed = values.elapsed[: len(missing)]
    each = (np.diff(elapsed[~channel]) for channel in missing.T)
    return {channel: float(np.median(steps)) for channel, steps in enumerate(each) if len(steps)}


def _stamps(t: Any) -> Stamps:
    if is_traced(t):
        return Stamps(cast(np.ndarray, real(t, "t")), 0.0)
    given: Any = as_numpy_times(t) if has_times(t) else unconverted(t)
    if given.dtype.kind in "mM":
        return stamps_of_times(given)
    precision: Any = given.dtype if given.dtype.kind == "f" else float
    return Stamps(np.asarray(real(given, "t")), float(np.finfo(precision).eps))


def has_times(column: Any) -> bool:
    """Whether it is a pandas or NumPy column of dates or durations."""
    return getattr(getattr(column, "dtype", None), "kind", "") in ("m", "M")


def as_numpy_times(column: Any) -> np.ndarray:
    """A column of times as NumPy's. Left alone, pandas gives zoned and Arrow dates as objects."""
    if hasattr(column.dtype, "pyarrow_dtype"):
        return column.array.__arrow_array__().to_numpy()
    is_zoned = getattr(column.dtype, "tz", None) is not None
    return column.to_numpy("datetime64[ns]") if is_zoned else np.asarray(column)


def stamps_of_times(times: np.ndarray) -> Stamps:
    """The stamps of NumPy dates or durations, exact to the nanosecond where that fits 64 bits."""
    per_second = _PER_SECOND.get(np.datetime_data(times.dtype))
    if per_second and times.size and times.dtype.isnative:
        # NumPy's arithmetic on dates is several times slower. NaT is the least whole number.
        counts = times.view(np.int64)
        if max(int(counts.max()), -int(counts.min())) < _MOST_SECONDS * per_second:
            return Stamps(counts / per_second, ticks=counts * (NANOSECONDS // per_second))
    since = times - np.datetime64(0, "s") if times.dtype.kind == "M" else times
    seconds = since / np.timedelta64(1, "s")
    if not (np.nan_to_num(np.abs(seconds)) < _MOST_SECONDS).all():
        return Stamps(seconds)
    return Stamps(seconds, ticks=since.astype("timedelta64[ns]").astype(np.int64))


def _check_increasing(t: Array, steps: Array) -> None:
    is_finite = np.isfinite(t)
    if not is_finite.all():
        raise InputError(f"t is NaN or infinite at sample {is_finite.argmin()}. Drop that row.")
    if (steps <= 0).any():
        k = int((steps <= 0).argmax()) + 1
        at = f"at sample {k}: {t[k - 1]:.15g}, then {t[k]:.15g}"
        if steps[k - 1] == 0:
            remedy = "Drop the repeated row, or keep the stamps in float64 if they were rounded."
            raise InputError(f"Time repeats {at}. {remedy}")
        remedy = "Sort the rows by time, or split the log there."
        raise InputError(f"Time runs backwards {at}. {remedy}")


def _nominal_interval(steps: Array, span: float, tolerance: float) -> tuple[float, bool]:
    """The sample time, and whether the stamps are even to within their rounding, `tolerance`."""
    mean = span / len(steps)
    jitter = max(steps.max() - mean, mean - steps.min())
    even = bool(jitter <= min(max(tolerance, 1e-9 * mean), 0.25 * mean))
    dt = float(mean if even else _usual_interval(steps))
    uncertainty = float(tolerance / len(steps) if even else tolerance)
    # The shortest decimal that the stamps allow recovers 0.001 from epoch times.
    decimals = (float(f"{dt:.{digits}g}") for digits in range(1, 18))
    return next(c for c in decimals if abs(c - dt) <= min(uncertainty, 1e-3 * dt)), even


def _usual_interval(steps: Array) -> float:
    """The median interval; but where samples come in short bursts, the pause between bursts."""
    median = _median(steps)
    pauses = steps[steps > _PAUSE * median]
    are_many = len(pauses) >= max(len(steps) / _LONGEST_BURST, _FEWEST_BURSTS)
    return float(np.median(pauses) if are_many and pauses.sum() > _PAUSED * steps.sum() else median)


def _median(steps: Array) -> float:
    """`np.median`, sooner: steps between whole-number stamps repeat, so a few mostly give it."""
    guess = np.median(steps[:: len(steps) // 1000 + 1])
    beyond = max(np.count_nonzero(steps < guess), np.count_nonzero(steps > guess))
    return float(guess if 2 * beyond < len(steps) else np.median(steps))
