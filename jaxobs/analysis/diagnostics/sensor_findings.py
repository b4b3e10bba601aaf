"""Findings that the samples give by themselves, whatever the observer."""

import math
from collections.abc import Iterator

import numpy as np

from ...data.logs import Log
from ...observers.guarded.equations import MOST_REJECTED, WARM_UP
from .findings import Finding
from .survey import Survey

_LISTED = 3
# Within a burst, intervals are this much shorter than the nominal one.
_BURST = 10
# A spike of over this share of the modulus is a wrap and back.
_A_WRAP = 0.75
_USE_A_GATE = "To keep them from the estimate, use GuardedObserver(observer, gate=6)."
_SET_TO_NAN = "To keep them from the estimate, set this finding's rows of y to NaN."


def named(log: Log, channel: int) -> str:
    return "y" if log.y.shape[1] == 1 else f"y[{channel}]"


def moment(log: Log, row: int) -> str:
    """Its time, to about a tenth of an interval."""
    return f"{round(float(log.t[row]), 1 - math.floor(math.log10(log.dt or 1.0))):.15g}"


def of_sensor(
    log: Log, channel: int, survey: Survey, are_left_out: str = "", is_gated: bool = False
) -> Iterator[Finding]:
    """`are_left_out` names what has ignored the bad samples, if anything has."""
    name = named(log, channel)
    if (wrapping := survey.wrapping) is not None:
        modulus = f"{wrapping.modulus:.{4 if wrapping.modulus % 1 else 10}g}"
        modulus = "6.283185307" if wrapping.modulus == 2 * math.pi else modulus
        cause = (
            f"{name} wraps with a modulus of {modulus}, first at t = "
            f"{moment(log, wrapping.first)}, and each wrap is taken for a real jump."
        )
        remedy = f"Give wrap={modulus} to GuardedObserver or to differentiate."
        yield Finding("wrapping", channel, float(log.t[wrapping.first]), cause, remedy)
    yield from _of_spikes(log, channel, survey, are_left_out, is_gated)
    if len(stuck := survey.stuck):
        cause = f"{name} is stuck at one value for {len(stuck)} samples, {_places(log, stuck)}."
        remedy, rows = are_left_out + _SET_TO_NAN, stuck.tolist()
        yield Finding("stuck", channel, float(log.t[stuck[0]]), cause, remedy, rows)
    if (row := _falsely_stamped(log, survey)) is not None:
        cause = (
            f"The stamps come in bursts, but {name} changes as much within one as between two. "
            "They are the times at which samples arrived, and not those at which they were taken."
        )
        remedy = (
            "Give even times instead, such as np.linspace(t[0], t[-1], len(t)), or read the file "
            "with rate=."
        )
        yield Finding("bursts", channel, float(log.t[row]), cause, remedy)


def stops_at_a_gate(log: Log, channel: int, spikes: np.ndarray) -> bool:
    """Whether no more of them come in a row than a gate rejects."""
    among = np.searchsorted(np.flatnonzero(~np.isnan(log.y[:, channel])), spikes)
    return not (among[MOST_REJECTED:] - among[:-MOST_REJECTED] == MOST_REJECTED).any()


def _of_spikes(
    log: Log, channel: int, survey: Survey, are_left_out: str, is_gated: bool
) -> Iterator[Finding]:
    # A gate passes the first few samples, whose effect is that of a poor start.
    spikes = survey.spikes[survey.spikes >= WARM_UP * is_gated]
    sizes = survey.sizes_of(spikes)
    if survey.wrapping is not None:
        is_real = sizes < _A_WRAP * survey.wrapping.modulus
        spikes, sizes = spikes[is_real], sizes[is_real]
    if not len(spikes):
        return
    name, places = named(log, channel), _places(log, spikes)
    cause = f"{name} has {len(spikes)} spike(s) of up to {sizes.max():.3g}, {places}."
    if len(spikes) > 1 and np.ptp(values := log.y[spikes, channel]) == 0:
        cause += f" All read {values[0]:.10g}."
    if not stops_at_a_gate(log, channel, spikes):
        remedy = f"More come in a row than a gate can stop. {_SET_TO_NAN}"
    elif is_gated:
        remedy = f"The gate lets them through. {_SET_TO_NAN}"
    else:
        remedy = _USE_A_GATE
    time = float(log.t[spikes[sizes.argmax()]])
    yield Finding("spikes", channel, time, cause, are_left_out + remedy, spikes.tolist())


def _places(log: Log, rows: np.ndarray) -> str:
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    times = (
        " to ".join(moment(log, row) for row in sorted({run[0], run[-1]})) for run in runs[:_LISTED]
    )
    return f"at t = {', '.join(times)}{' and later' * (len(runs) > _LISTED)}"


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
    standard_error = np.std(inside[2:-2] - share * trend) / np.linalg.norm(trend)
    is_false = share - 3 * standard_error > max(
        2 * intervals[is_short].sum() / intervals.sum(), 0.25
    )
    return int(survey.kept[is_short.argmax() + 1]) if is_false else None
