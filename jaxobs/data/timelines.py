"""Time stamps, and the intervals between them."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..numerics.arrays import Array, ArrayLike
from ..numerics.checks import positive, real, unconverted
from ..numerics.tracing import is_traced, known, namespace

# Samples come in bursts if pauses of this many median intervals take up this share of the time.
_PAUSE, _PAUSED = 10, 0.9
_LONGEST_BURST, _FEWEST_BURSTS = 40, 8
_FAR_SLOWER = 3.5


class Timeline(eqx.Module):
    """Time stamps, checked and differenced in float64 so that epoch times survive float32."""

    t: Float[Array, " samples"]
    # intervals[k] leads up to sample k; the first is the nominal one.
    intervals: Float[Array, " samples"]
    dt: float | None = eqx.field(static=True)
    even: bool = eqx.field(static=True)

    def __init__(self, t: ArrayLike, dt: float | None = None) -> None:
        stamps, rounding = _seconds(t)
        if stamps.ndim == 2 and stamps.shape[1] == 1:
            stamps = stamps[:, 0]
        if stamps.ndim != 1:
            raise ValueError(f"t must have shape (N,), but its shape is {stamps.shape}.")
        if len(stamps) < 2:
            raise ValueError(f"A log needs at least two samples, but t has {len(stamps)}.")
        xp = namespace(stamps)
        steps = xp.diff(stamps)
        self.t, self.even = stamps, False
        self.dt = None if dt is None else float(positive(dt, "dt"))
        if not is_traced(stamps):
            _check_increasing(stamps, steps)
            found, even = _nominal_interval(stamps, steps, rounding)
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
        return xp.cumsum(self.intervals) - self.intervals[0]

    @property
    def uneven_intervals(self) -> Float[Array, " samples"] | None:
        """The intervals, or None if each is the nominal one."""
        return None if self.even else self.intervals

    def samples_in(self, skip: float) -> int:
        """How many samples the first `skip` seconds hold."""
        elapsed = self.elapsed
        if not 0 <= skip <= elapsed[-1]:
            raise ValueError(
                f"skip must be between 0 and the {elapsed[-1]:g} s logged, not {skip}."
            )
        return int(np.searchsorted(elapsed, skip - 1e-6 * self.intervals[0]))


def usual_spacing(timeline: Timeline, missing: Bool[Array, "samples channels"]) -> Any:
    """The median time between samples that are present, in the slowest channel.

    `missing` may cover only the first samples.
    """
    dt = timeline.dt or timeline.intervals[0]
    return max([dt, *_spacings(timeline, missing).values()])


def slow_channels(timeline: Timeline, missing: Bool[Array, "samples channels"]) -> dict[int, float]:
    """Those that are sampled far less often than the fastest, and by what factor."""
    spacings = _spacings(timeline, missing)
    ratios = {channel: spacing / min(spacings.values()) for channel, spacing in spacings.items()}
    return {channel: ratio for channel, ratio in ratios.items() if ratio > _FAR_SLOWER}


def _spacings(timeline: Timeline, missing: Bool[Array, "samples channels"]) -> dict[int, float]:
    if (values := known(timeline)) is None or not missing.any():
        return {}
    elapsed = values.elapsed[: len(missing)]
    each = (np.diff(elapsed[~channel]) for channel in missing.T)
    return {channel: float(np.median(steps)) for channel, steps in enumerate(each) if len(steps)}


def _seconds(t: Any) -> tuple[Array, float]:
    """The stamps as floats, and the relative rounding of the type they came in."""
    if is_traced(t):
        return real(t, "t"), 0.0
    # pandas hands out dates with a time zone as objects, unless it is asked for plain ones.
    is_zoned = getattr(getattr(t, "dtype", None), "tz", None) is not None
    given: Any = t.to_numpy("datetime64[ns]") if is_zoned else unconverted(t)
    if given.dtype.kind == "M":
        given = given - np.datetime64(0, "s")
    if given.dtype.kind == "m":
        given = given / np.timedelta64(1, "s")
    precision: Any = given.dtype if given.dtype.kind == "f" else float
    return real(given, "t"), float(np.finfo(precision).eps)


def _check_increasing(t: Array, steps: Array) -> None:
    if not np.isfinite(t).all():
        raise ValueError(
            f"t is NaN or infinite at sample {np.isfinite(t).argmin()}. Drop that row."
        )
    if (steps <= 0).any():
        k = int((steps <= 0).argmax()) + 1
        fault, remedy = (
            (
                "repeats",
                "Drop the repeated row, or keep the stamps in float64 if they were rounded.",
            )
            if steps[k - 1] == 0
            else ("runs backwards", "Sort the rows by time, or split the log there.")
        )
        raise ValueError(f"Time {fault} at sample {k}: {t[k - 1]:.15g}, then {t[k]:.15g}. {remedy}")


def _nominal_interval(t: Array, steps: Array, rounding: float) -> tuple[float, bool]:
    """The sample time, and whether the stamps are even to within their own rounding."""
    mean = (t[-1] - t[0]) / len(steps)
    blur = 2 * rounding * max(abs(t[0]), abs(t[-1]))
    even = np.abs(steps - mean).max() <= min(max(blur, 1e-9 * mean), 0.25 * mean)
    dt, uncertainty = (mean, blur / len(steps)) if even else (_usual_interval(steps), blur)
    # The shortest decimal that the stamps allow recovers 0.001 from epoch times.
    decimals = (float(f"{dt:.{digits}g}") for digits in range(1, 18))
    return next(c for c in decimals if abs(c - dt) <= min(uncertainty, 1e-3 * dt)), bool(even)


def _usual_interval(steps: Array) -> float:
    """The median; but where samples come in short bursts, the time from one to the next."""
    median = np.median(steps)
    pauses = steps[steps > _PAUSE * median]
    are_many = len(pauses) >= max(len(steps) / _LONGEST_BURST, _FEWEST_BURSTS)
    return float(np.median(pauses) if are_many and pauses.sum() > _PAUSED * steps.sum() else median)
