"""The checks on a whole log, made once before it is run."""

import dataclasses
import math
from typing import Any, NamedTuple, cast

import diffrax
import numpy as np

from ..data.estimates import Estimate
from ..data.logs import Log
from ..data.timelines import Timeline, slow_channels, usual_spacing
from ..errors import InputError, Message, SlowSensorWarning, warn
from ..interface.observer import AbstractObserver
from ..interface.resolution import check_resolution
from ..interface.samples import KERNEL_MARGIN, STEADY_RUN, Sampling
from ..interface.validation import (
    check_channels,
    sampling_for,
    validate_intervals,
    warn_of_unused_y_std,
)
from ..numerics.arrays import Array, Flag, T, concrete, is_single_precision, is_traced
from ..plants.base import even_intervals

# Sample times are grouped by the preferred numbers 1, 1.25, 1.6, 2, 2.5, …: ten to a decade.
_GROUP_RATIO = 10**0.1


class Validation(NamedTuple):
    sampling: Sampling
    # Whether the intervals suit the observer. It can be false only where they are traced.
    accepted: Flag
    # The usual time between samples that are present, which limits the observer's speed.
    spacing: Array | float


def require_observer(observer: Any) -> None:
    if not isinstance(observer, AbstractObserver):
        hint = " Pass its .observer." if hasattr(observer, "observer") else ""
        raise InputError(f"Expected an observer, not {type(observer).__name__}.{hint}")


def require_log(log: Any) -> None:
    if not isinstance(log, Log):
        raise InputError(f"Expected a log, such as jaxobs.Log(t, y), not {type(log).__name__}.")


def require_pair(estimate: Any, log: Any) -> None:
    """Refuse an `estimate` that is not of a whole log, or not of this one if one is given."""
    if not isinstance(estimate, Estimate) or estimate.t is None:
        raise InputError("The first argument must be what estimate() returned, and then the log.")
    if log is not None and not np.array_equal(estimate.t, log.t):
        raise InputError("The estimate has other times than this log. Pass the log it came from.")


def without_unused_y_std(observer: Any, data: T) -> T:
    """Logs less a `y_std` that the observer cannot use. It warns once, of a scenario's too."""
    require_observer(observer)
    parts = data if isinstance(data, list | tuple) else [data]
    weighted = [getattr(part, "y_std", None) is not None for part in parts]
    if observer._traits.takes_y_std or not any(weighted):
        return data
    warn_of_unused_y_std(type(observer).__name__)
    parts = [p._with(y_std=None) if isinstance(p, Log) else p for p in parts]
    return cast(T, parts if isinstance(data, list | tuple) else parts[0])


def validate_log(
    observer: AbstractObserver, log: Log, solver: diffrax.AbstractSolver | None = None
) -> Validation:
    """Check that the observer fits the log, and describe the log's sampling to it."""
    require_observer(observer)
    require_log(log)
    inputs = 0 if log.u is None else log.u.shape[-1]
    check_channels(observer.plant, log.y.shape[-1], inputs)
    y = concrete(log.y)
    if y is not None and is_single_precision():
        check_resolution(y)
    missing = None if y is None else np.isnan(y)
    complete = missing is not None and not missing.any()
    validation = validate_timeline(
        observer, log.timeline, inputs, complete, log.smooth_input, solver
    )
    if complete or missing is None:
        return validation
    has_fixed_gain = observer._traits.assumes.fixed_gain
    slow = slow_channels(log.timeline, missing) if has_fixed_gain else {}
    if slow:
        cause, remedy = slow_sensor(f"y[{min(slow)}]", slow[min(slow)])
        warn(f"{cause} " + remedy, SlowSensorWarning)
    return validation._replace(spacing=usual_spacing(log.timeline, missing))


def slow_sensor(name: str, ratio: float) -> tuple[str, str]:
    """The cause and the remedy, for a channel that is too slow for a fixed gain."""
    kalman = Message("a KalmanObserver", "--observer kalman")
    return (
        f"{name} is sampled {ratio:.3g} times less often than the fastest channel, but this "
        "observer's gain counts on having it at every step.",
        "Use " + kalman + ", which weighs each sample as it comes.",
    )


def validate_timeline(
    observer: AbstractObserver,
    timeline: Timeline,
    inputs: int,
    complete: bool,
    smooth_input: bool,
    solver: diffrax.AbstractSolver | None,
) -> Validation:
    traits = observer._traits
    # A buffer is faster if no sample is missing, which a gate cannot promise.
    has_ungated_buffer = observer.max_delay is not None and traits.assumes.gate is None
    sampling = sampling_for(
        observer,
        timeline.dt or timeline.intervals[0],
        inputs,
        None if timeline.even else lambda seconds: _rows_in(seconds, timeline, spare=2) + 3,
        regular=(traits.is_faster_if_regular or has_ungated_buffer) and complete and timeline.even,
        smooth_input=smooth_input,
        solver=solver,
        _stamps=_kind_of_stamps(observer, timeline),
    )
    intervals = even_intervals(sampling.dt) if timeline.even else timeline.intervals[1:]
    accepted = validate_intervals(observer, intervals)
    if observer.max_delay and not timeline.even:
        slots = _rows_in(observer.max_delay, timeline, KERNEL_MARGIN // 2) + KERNEL_MARGIN
        sampling = dataclasses.replace(sampling, slots=slots)
    return Validation(sampling, accepted, sampling.dt)


def _kind_of_stamps(observer: AbstractObserver, timeline: Timeline) -> str:
    if timeline.even:
        return "even"
    # Only a buffer cares, and another kind would compile anew.
    if not observer.max_delay or is_traced(timeline.intervals):
        return "unknown"
    t = np.cumsum(timeline.intervals) / (timeline.dt or 1.0)
    return "steady" if (t[STEADY_RUN:] - t[:-STEADY_RUN] >= STEADY_RUN - 1).all() else "unknown"


def _rows_in(seconds: float, timeline: Timeline, spare: int) -> int:
    """The uneven intervals in `seconds`, all but a `spare` few where the stamps crowd together.

    It is rounded up, so that logs of like rates share a compilation.
    """
    assert timeline.dt is not None
    samples = seconds / _GROUP_RATIO ** (round(math.log(timeline.dt, _GROUP_RATIO)) - 0.5)
    if not is_traced(timeline.intervals):
        t = timeline.elapsed
        span = (np.arange(len(t)) - np.searchsorted(t, t - seconds)).max()
        while samples + spare < span:
            samples *= _GROUP_RATIO
    return math.ceil(samples)
