"""Findings that the samples give by themselves, whatever the observer."""

import math
from collections.abc import Iterator

import numpy as np

from ..data.logs import Log
from .findings import Finding
from .survey import Survey

_LISTED = 3
# Within a burst, intervals are this much shorter than the nominal one.
_BURST = 10


def named(log: Log, channel: int) -> str:
    return "y" if log.y.shape[1] == 1 else f"y[{channel}]"


def of_sensor(log: Log, channel: int, survey: Survey, are_left_out: str = "") -> Iterator[Finding]:
    """`are_left_out` names what has ignored the spikes, if anything has."""
    name = named(log, channel)
    if (wrapping := survey.wrapping) is not None:
        time, modulus = float(log.t[survey.kept[wrapping.first]]), f"{wrapping.modulus:.10g}"
        if wrapping.modulus == 2 * math.pi:
            modulus = "6.283185307"
        elif wrapping.modulus % 1:
            modulus = f"{wrapping.modulus:.4g}"
        yield Finding(
            "wrapping",
            channel,
            time,
            f"{name} wraps with a modulus of {modulus}, first at t = {time:.12g}, and each wrap is "
            "taken for a real jump.",
            f"Give wrap={modulus} to GuardedObserver or to differentiate.",
        )
    if len(spikes := survey.spikes):
        sizes = np.abs(
            log.y[spikes, channel] - np.interp(spikes, survey.kept, log.y[survey.kept, channel])
        )
        times = ", ".join(f"{time:.12g}" for time in log.t[spikes[:_LISTED]])
        yield Finding(
            "spikes",
            channel,
            float(log.t[spikes[sizes.argmax()]]),
            f"{name} has {len(spikes)} spike(s) of up to {sizes.max():.3g}, at t = {times}"
            f"{' and later' * (len(spikes) > _LISTED)}.",
            f"{are_left_out}To keep them from the estimate, use GuardedObserver(observer, "
            "gate=6), or set them to NaN.",
        )
    if (row := _falsely_stamped(log, survey)) is not None:
        yield Finding(
            "bursts",
            channel,
            float(log.t[row]),
            f"The stamps come in bursts, but {name} changes as much within one as between two. "
            "They are the times at which samples arrived, and not those at which they were taken.",
            "Give even times instead, such as np.linspace(t[0], t[-1], len(t)), or read the file "
            "with rate=.",
        )


def _falsely_stamped(log: Log, survey: Survey) -> int | None:
    """The first row inside a burst, if y runs smoothly from row to row and not in time."""
    intervals, steps = np.diff(survey.t), np.diff(survey.y)
    is_short = intervals < (log.dt or 0) / _BURST
    if len(steps) < 20 or not 0.4 < is_short.mean() < 1:
        return None
    # With true stamps, the steps within a burst are only noise, whichever way the signal is going.
    burst = np.cumsum(~is_short)
    inside, across = np.bincount(burst, steps * is_short), np.bincount(burst, steps)
    trend = (np.roll(across, 1) + np.roll(across, -1))[2:-2] / 2
    if len(trend) < 8 or not trend.any():
        return None
    share = inside[2:-2] @ trend / (trend @ trend)
    doubt = np.std(inside[2:-2] - share * trend) / np.linalg.norm(trend)
    is_false = share - 3 * doubt > max(2 * intervals[is_short].sum() / intervals.sum(), 0.25)
    return int(survey.kept[is_short.argmax() + 1]) if is_false else None
