"""Measured or simulated records."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..numerics.arrays import Array, ArrayLike, is_traced, namespace
from ..numerics.checks import real, vector
from .shifting import held_later, later
from .timelines import Timeline

# The signals that an observer can estimate, and a log can hold the truth of.
SIGNALS = ("x", "d", "output_disturbance")


class Log(eqx.Module):
    """Samples of a plant's output and input, with the truth where it is known.

    Signals are shaped `(N,)` or `(N, channels)`, as lists or as NumPy, JAX, pandas or Polars
    arrays. They are kept, under the same names, as `(N, channels)`.

    Args:
        t: The times in seconds, or dates. It may instead be a whole data frame, whose columns the
            other arguments then name; the times are its column "time" or "t", or its index.
        y: The measurement. NaN or a masked value is a missing sample.
        u: The known input.
        x: The true state.
        d: The true disturbance on the dynamics.
        output_disturbance: The true disturbance on the sensor.
        smooth_input: Whether `u[k]` is joined to `u[k + 1]` by a straight line, and not held.
        dt: The nominal sample time, by default the median interval, or for stamps in short bursts
            the pause between them. Logs stack for `vmap` only if it is the same in all, so give it
            where the stamps jitter.
        y_std: The accuracy of each sample, for a `KalmanObserver`: that sample's variance is then
            R · y_std². One column serves every channel. It may be NaN where y is missing.

    Examples:
        >>> import jaxobs as jo
        >>> jo.Log([0.0, 0.1, 0.2], y=[1.0, float("nan"), 1.2])
        Log(3 samples over 0.2 s, 0.1 s apart, 1 missing; channels y: 1)
    """

    timeline: Timeline
    y: Float[Array, "samples outputs"]
    u: Float[Array, "samples inputs"] | None
    x: Float[Array, "samples states"] | None
    d: Float[Array, "samples disturbances"] | None
    output_disturbance: Float[Array, "samples outputs"] | None
    smooth_input: bool = eqx.field(static=True)
    y_std: Float[Array, "samples outputs"] | None

    def __init__(
        self,
        t: ArrayLike | Timeline,
        y: ArrayLike = "y",
        u: ArrayLike | None = None,
        x: ArrayLike | None = None,
        d: ArrayLike | None = None,
        output_disturbance: ArrayLike | None = None,
        *,
        smooth_input: bool = False,
        dt: float | None = None,
        y_std: ArrayLike | None = None,
    ) -> None:
        # A frame of one column is just the times, unless y names a column.
        columns = len(getattr(t, "columns", ()))
        if columns > 1 or (columns == 1 and isinstance(y, str)):
            named = y, u, x, d, output_disturbance, y_std
            t, y, u, x, d, output_disturbance, y_std = _from_frame(t, named)
        self.timeline = t if isinstance(t, Timeline) else Timeline(t, dt)
        samples = len(self.timeline.t)
        self.y = _columns(y, "y", samples)
        for name, signal in zip(("u", *SIGNALS), (u, x, d, output_disturbance), strict=True):
            setattr(self, name, None if signal is None else _columns(signal, name, samples))
        self.smooth_input = bool(smooth_input)
        if y_std is not None and np.ndim(y_std):
            y_std = _columns(y_std, "y_std", samples)
        self.y_std = None if y_std is None else accuracies(y_std, self.y)
        if not is_traced(self.y) and np.isnan(self.y).all(axis=0).any():
            raise InputError(
                f"Every sample of y is missing in channel {np.isnan(self.y).all(axis=0).argmax()}, "
                "so there is nothing to observe. Check that the right column was chosen."
            )
        if self.u is not None and not is_traced(self.u) and np.isnan(self.u).any():
            raise InputError(
                f"u is NaN at sample {np.isnan(self.u).any(axis=1).argmax()}. Only y may have "
                "missing samples: fill in the input that was applied, often the previous value."
            )

    @property
    def t(self) -> Float[Array, " samples"]:
        return self.timeline.t

    @property
    def elapsed(self) -> Float[Array, " samples"]:
        """Seconds since the first sample, by which observers step.

        Unlike `t`, it keeps every digit of whole-number and nanosecond stamps.
        """
        return self.timeline.elapsed

    @property
    def dt(self) -> float | None:
        """The nominal sample time; None if the stamps were traced and none was given."""
        return self.timeline.dt

    def shifted(self, u: ArrayLike = 0.0, y: ArrayLike = 0.0) -> "Log":
        """A copy with u or y moved in time, for a logger that wrote one of them out of step.

        The stamps and the truth stay. A fraction of a sample is interpolated. Where the shift runs
        off the log, u keeps its first or last value, and y is missing.

        Args:
            u: The seconds by which u is made later; negative moves it earlier. One number, or one
                for each channel.
            y: The same for y.

        Returns:
            The new log.

        Examples:
            >>> import jaxobs as jo
            >>> log = jo.Log([0, 1, 2, 3], y=[0, 0, 1, 2], u=[0, 0, 1, 1])
            >>> log.shifted(u=-1).u.ravel().tolist()
            [0.0, 1.0, 1.0, 1.0]
        """
        if is_traced(self, u, y):
            raise InputError(
                "shifted works on the host. Under jit, give the plant a delay instead."
            )
        if self.u is None and np.any(u):
            raise InputError("This log has no u to shift.")
        t, signals = np.asarray(self.elapsed), {n: getattr(self, n) for n in ("y", "u", *SIGNALS)}
        moves = {"u": later if self.smooth_input else held_later, "y": partial(later, edge=np.nan)}
        for name, given in (("u", u), ("y", y)):
            if signals[name] is None:
                continue
            columns = np.asarray(signals[name]).T
            shifts = vector(given, f"The shift of {name}", len(columns), broadcast=True)
            if (np.abs(shifts) >= t[-1]).any():
                raise InputError(
                    f"The shift of {name} is in seconds, and {given} is past the log's {t[-1]:g} s."
                )
            signals[name] = np.column_stack(list(map(partial(moves[name], t), columns, shifts)))
        if self.y_std is not None:
            shifts, columns = vector(y, "y", self.y.shape[1], broadcast=True), self.y_std.T
            signals["y_std"] = np.column_stack(list(map(partial(moves["y"], t), columns, shifts)))
        return self._with(**signals)

    def _with(self, **signals: Any) -> "Log":
        """A copy with these signals in place of its own."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return Log(fields.pop("timeline"), **fields | signals)

    def __repr__(self) -> str:
        if is_traced(self) or self.t.ndim > 1:
            return f"Log({len(self)} samples, traced or batched)"
        signals = [n for n in ("y", "y_std", "u", *SIGNALS) if getattr(self, n) is not None]
        widths = ", ".join(f"{name}: {getattr(self, name).shape[1]}" for name in signals)
        return (
            f"Log({len(self):,} samples over {self.timeline.intervals[1:].sum():g} s, "
            f"{'' if self.timeline.even else 'about '}{self.dt or 0:g} s apart, "
            f"{np.isnan(self.y).sum():,} missing; channels {widths})"
        )

    def __len__(self) -> int:
        return self.t.shape[-1]


def accuracies(given: ArrayLike, y: Float[Array, "*samples p"]) -> Float[Array, "*samples p"]:
    """The `given` y_std in the shape of `y`, checked wherever y has a sample."""
    y_std = real(given, "y_std")
    if y_std.shape[-1:] not in ((), (1,), y.shape[-1:]) or y_std.ndim > y.ndim:
        raise InputError(
            f"y_std must have one channel or as many as y, which has {y.shape[-1]}, but its shape "
            f"is {y_std.shape}."
        )
    y_std = namespace(y_std).broadcast_to(y_std, y.shape)
    if is_traced(y_std):
        return y_std
    is_bad = (y_std < 0) | np.isinf(y_std)
    if not is_traced(y):
        is_bad = (is_bad | np.isnan(y_std)) & ~np.isnan(y)
    if is_bad.any():
        where = f" at sample {is_bad.any(axis=1).argmax()}" if y.ndim > 1 else ""
        raise InputError(
            f"y_std is {y_std[is_bad][0]:g}{where}, but it is a standard deviation, so it must be "
            "finite and not negative. Correct it, or mark that sample as missing with NaN in y."
        )
    return y_std


def _from_frame(frame: Any, signals: tuple[Any, ...]) -> list[Any]:
    """A frame's times, and then the `signals`, with its columns in place of their names."""
    names = list(frame.columns)

    def chosen(signal: Any) -> Any:
        wanted = [signal] if isinstance(signal, str) else signal
        if not isinstance(wanted, list | tuple) or not all(isinstance(n, str) for n in wanted):
            return signal
        for name in wanted:
            if name not in names:
                raise InputError(f"The frame has no column {name!r}. It has {names}.")
        return frame[list(wanted)]

    times = [frame[name] for name in names if str(name).lower() in ("time", "t")]
    index = getattr(frame, "index", None)
    if not times and (index is None or index.dtype.kind not in "fmM"):  # Floats, durations, dates.
        raise InputError("The frame has no column 'time' or 't'. Use read_log(frame, time=...).")
    return [times[0] if times else index, *map(chosen, signals)]


def _columns(value: ArrayLike, name: str, samples: int) -> Float[Array, "samples channels"]:
    array = real(value, name)
    if array.ndim not in (1, 2) or len(array) != samples or array.size == 0:
        hint = " Transpose it." if array.ndim == 2 and array.shape[1] == samples else ""
        raise InputError(
            f"{name} must have shape ({samples},) or ({samples}, channels), a row per time stamp, "
            f"but its shape is {array.shape}.{hint}"
        )
    array = array.reshape(samples, -1)
    if not is_traced(array) and np.isinf(array).any():
        raise InputError(
            f"{name} is infinite at sample {np.isinf(array).any(axis=1).argmax()}. Correct the "
            "value; a bad sample of y can be marked as missing with NaN."
        )
    return array
