"""Measured or simulated records."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .arrays import Array, ArrayLike, is_traced, namespace, positive, real

# The signals that an observer can estimate, and a log can hold the truth of.
SIGNALS = ("x", "d", "output_disturbance")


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


class Log(eqx.Module):
    """Samples of a plant's output `y` and input `u` at the times `t`, in seconds.

    Signals are shaped `(N,)` or `(N, channels)`. NaN in `y` is a missing sample. `x`, `d` and
    `output_disturbance` are the truth, where it is known. `u[k]` is held until the next
    sample, or joined to it by a straight line if `smooth_input` is true. `dt` is the nominal
    sample time, by default the median interval.

    Each signal may be a pandas or Polars series or frame. Or `t` is a whole frame and the others
    name its columns, `Log(frame, "angle")`, with the times in a column "time" or "t" or the index.
    """

    timeline: Timeline
    y: Float[Array, "samples outputs"]
    u: Float[Array, "samples inputs"] | None
    x: Float[Array, "samples states"] | None
    d: Float[Array, "samples disturbances"] | None
    output_disturbance: Float[Array, "samples outputs"] | None
    smooth_input: bool = eqx.field(static=True)

    def __init__(
        self,
        t: ArrayLike,
        y: ArrayLike = "y",
        u: ArrayLike | None = None,
        x: ArrayLike | None = None,
        d: ArrayLike | None = None,
        output_disturbance: ArrayLike | None = None,
        *,
        smooth_input: bool = False,
        dt: float | None = None,
    ) -> None:
        if hasattr(t, "columns") and (len(t.columns) > 1 or isinstance(y, str)):
            signals = (y, u, x, d, output_disturbance)
            t, y, u, x, d, output_disturbance = _from_frame(t, signals)
        self.timeline = t if isinstance(t, Timeline) else Timeline(t, dt)
        samples = len(self.timeline.t)
        self.y = _columns(y, "y", samples)
        self.u = None if u is None else _columns(u, "u", samples)
        self.x = None if x is None else _columns(x, "x", samples)
        self.d = None if d is None else _columns(d, "d", samples)
        self.output_disturbance = (
            None
            if output_disturbance is None
            else _columns(output_disturbance, "output_disturbance", samples)
        )
        self.smooth_input = bool(smooth_input)
        if not is_traced(self.y) and (empty := np.isnan(self.y).all(axis=0)).any():
            raise ValueError(
                f"Every sample of y is missing in channel {empty.argmax()}, so there is nothing "
                "to observe. Check that the right column was chosen."
            )
        if self.u is not None and not is_traced(self.u) and np.isnan(self.u).any():
            raise ValueError(
                f"u is NaN at sample {np.isnan(self.u).any(axis=1).argmax()}. Only y may have "
                "missing samples: fill in the input that was applied, often the previous value."
            )

    @property
    def t(self) -> Float[Array, " samples"]:
        return self.timeline.t

    @property
    def dt(self) -> float | None:
        """The nominal sample time; None if the stamps were traced and none was given."""
        return self.timeline.dt

    def __repr__(self) -> str:
        if is_traced(self) or self.t.ndim > 1:
            return f"Log({len(self)} samples, traced or batched)"
        signals = [n for n in ("y", "u", *SIGNALS) if getattr(self, n) is not None]
        widths = ", ".join(f"{name}: {getattr(self, name).shape[1]}" for name in signals)
        return (
            f"Log({len(self):,} samples over {self.t[-1] - self.t[0]:g} s, "
            f"{'' if self.timeline.even else 'about '}{self.dt or 0:g} s apart, "
            f"{np.isnan(self.y).sum():,} missing; channels {widths})"
        )

    def __len__(self) -> int:
        return self.t.shape[-1]


def _from_frame(frame: Any, signals: tuple[Any, ...]) -> list[Any]:
    names = list(frame.columns)

    def chosen(signal: Any) -> Any:
        wanted = [signal] if isinstance(signal, str) else signal
        if not isinstance(wanted, list | tuple) or not all(isinstance(n, str) for n in wanted):
            return signal
        if unknown := [name for name in wanted if name not in names]:
            raise ValueError(f"The frame has no column {unknown[0]!r}. It has {names}.")
        return frame[list(wanted)]

    times = [frame[name] for name in names if str(name).lower() in ("time", "t")]
    index = getattr(frame, "index", None)
    if not times and (index is None or index.dtype.kind not in "fmM"):
        raise ValueError("The frame has no column 'time' or 't'. Use read_log(frame, time=...).")
    return [times[0] if times else index, *map(chosen, signals)]


def _seconds(t: ArrayLike) -> tuple[Array, float]:
    """The stamps as floats, and the relative rounding of the type they came in."""
    if is_traced(t):
        return real(t, "t"), 0.0
    # pandas hands out dates with a time zone as objects, unless it is asked for plain ones.
    is_zoned = getattr(getattr(t, "dtype", None), "tz", None) is not None
    given: Array = t.to_numpy("datetime64[ns]") if is_zoned else np.asarray(t)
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
    dt, doubt = (mean, blur / len(steps)) if even else (np.median(steps), blur)
    # The shortest decimal that the stamps allow recovers 0.001 from epoch times.
    decimals = (float(f"{dt:.{digits}g}") for digits in range(1, 18))
    return next(c for c in decimals if abs(c - dt) <= min(doubt, 1e-3 * dt)), bool(even)


def _columns(value: ArrayLike, name: str, samples: int) -> Float[Array, "samples channels"]:
    array = real(value, name)
    if array.ndim not in (1, 2) or len(array) != samples or array.size == 0:
        hint = " Transpose it." if array.ndim == 2 and array.shape[1] == samples else ""
        raise ValueError(
            f"{name} must have shape ({samples},) or ({samples}, channels), a row per time stamp, "
            f"but its shape is {array.shape}.{hint}"
        )
    array = array.reshape(samples, -1)
    if not is_traced(array) and np.isinf(array).any():
        raise ValueError(
            f"{name} is infinite at sample {np.isinf(array).any(axis=1).argmax()}. Correct the "
            "value; a bad sample of y can be marked as missing with NaN."
        )
    return array
