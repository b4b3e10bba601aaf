"""Findings that the samples give by themselves, whatever the observer."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...data.logs import Log
from ...errors import Message
from ...observers.guarded.equations import MOST_REJECTED, WARM_UP
from ..sensor.breaks import Break
from .findings import Finding, channel_name, time_text
from .survey import Survey

# A cause gives the times of this many runs of bad readings.
_LISTED = 3
# Within a burst, intervals are this much shorter than the nominal one.
_BURST = 10
# A spike of over this share of the modulus is a wrap and back.
_A_WRAP = 0.75
_TO_KEEP_OUT = "To keep them from the estimate, "
_USE_A_GATE = _TO_KEEP_OUT + Message("use GuardedObserver(observer, gate=6).", "use --gate 6.")
_SET_TO_NAN = _TO_KEEP_OUT + Message("set this finding's rows of y to NaN.", "use --despike.")
_MAY_BE_TRUE = (
    "They are kept, as the plant may really have stopped there. If it did not, "
    + Message("set this finding's rows of y to NaN.", "empty those cells of the file.")
)
_GIVE_RATE = "or read the file " + Message("with rate=.", "with --rate.")


def of_sensor(
    log: Log, channel: int, survey: Survey, preface: str = "", is_gated: bool = False
) -> Iterator[Finding]:
    """The findings on a channel's sensor. `preface` goes before each remedy for bad readings."""
    name = channel_name(log, channel)
    wrapping = survey.wrapping
    if wrapping is not None:
        is_exact = wrapping.modulus % 1 == 0 or wrapping.modulus == 2 * math.pi
        modulus = f"{wrapping.modulus:.10g}" if is_exact else f"{wrapping.modulus:.4g}"
        cause = (
            f"{name} wraps with a modulus of {modulus}, first at t = "
            f"{time_text(log, wrapping.first)}, and each wrap is taken for a real jump."
        )
        in_python = f"Give wrap={modulus} to GuardedObserver or to differentiate."
        remedy = Message(in_python, f"Give --wrap {modulus}.")
        yield Finding("wrapping", channel, float(log.t[wrapping.first]), cause, remedy)
    yield from _of_spikes(log, channel, survey, preface, is_gated)
    yield from _of_held_readings(log, channel, survey, preface)
    row = _falsely_stamped(log, survey)
    if row is not None:
        cause = (
            f"The stamps come in bursts, but {name} changes as much within one as between two. "
            "They are the times at which samples arrived, and not those at which they were taken."
        )
        remedy = "Give even times instead, such as np.linspace(t[0], t[-1], len(t)), " + _GIVE_RATE
        yield Finding("bursts", channel, float(log.t[row]), cause, remedy)


def _of_held_readings(log: Log, channel: int, survey: Survey, preface: str) -> Iterator[Finding]:
    name = channel_name(log, channel)
    for kind in ("stuck", "saturated", "repeated"):
        rows = getattr(survey, kind)
        if not len(rows):
            continue
        is_in_doubt = not np.isin(rows, survey.held).all()
        if kind == "stuck" and not np.isin(rows, survey.held).any():
            kind = "impact"
            cause = f"{name} stops dead, and keeps one value in the rows {_places(log, rows)}."
        elif kind == "stuck":
            cause = f"{name} is stuck at one value for {len(rows)} samples, {_places(log, rows)}."
        elif kind == "repeated":
            each = 1 + len(rows) / len(survey.kept)
            cause = f"{name} is read only once in {each:.3g} rows, and repeated in the others."
        else:
            limits = " and ".join(f"{value:.6g}" for value in np.unique(log.y[rows, channel]))
            cause = f"{name} saturates at {limits} for {len(rows)} samples, {_places(log, rows)}."
        remedy = _MAY_BE_TRUE if is_in_doubt else preface + _SET_TO_NAN
        yield Finding(kind, channel, float(log.t[rows[0]]), cause, remedy, rows.tolist())


def of_breaks(
    log: Log, channel: int, breaks: Sequence[Break], remedies: tuple[str, str]
) -> Iterator[Finding]:
    """A finding on the steps and one on the impacts, with these two `remedies`."""
    for kind, remedy in zip(("step", "impact"), remedies, strict=True):
        own = [each for each in breaks if each.is_impact == (kind == "impact")]
        if not own:
            continue
        size = max((each.leaps[each.is_impact] for each in own), key=abs)
        change = "changes its speed suddenly" if kind == "impact" else "jumps and stays there"
        amount = (
            f"by {size:.3g}" if len(own) == 1 else f"{len(own)} times, by up to {abs(size):.3g}"
        )
        rows = np.array([each.row for each in own])
        cause = f"{channel_name(log, channel)} {change}, {amount}, {_places(log, rows)}."
        yield Finding(kind, channel, float(log.t[rows[0]]), cause, remedy)


def stops_at_a_gate(log: Log, channel: int, spikes: np.ndarray) -> bool:
    """Whether a gate can reject all these spikes: it rejects only so many samples in a row."""
    among = np.searchsorted(np.flatnonzero(~np.isnan(log.y[:, channel])), spikes)
    return not (among[MOST_REJECTED:] - among[:-MOST_REJECTED] == MOST_REJECTED).any()


def _of_spikes(
    log: Log, channel: int, survey: Survey, preface: str, is_gated: bool
) -> Iterator[Finding]:
    # A gate passes the first few samples, whose effect is that of a poor start.
    spikes = survey.spikes[survey.spikes >= WARM_UP] if is_gated else survey.spikes
    sizes = survey.sizes_of(spikes)
    if survey.wrapping is not None:
        is_real = sizes < _A_WRAP * survey.wrapping.modulus
        spikes, sizes = spikes[is_real], sizes[is_real]
    if not len(spikes):
        return
    name, places = channel_name(log, channel), _places(log, spikes)
    cause = f"{name} has {len(spikes)} spike(s) of up to {sizes.max():.3g}, {places}."
    values = log.y[spikes, channel]
    if len(spikes) > 1 and np.ptp(values) == 0:
        cause += f" All read {values[0]:.10g}."
    if not stops_at_a_gate(log, channel, spikes):
        remedy = "More come in a row than a gate can stop. " + _SET_TO_NAN
    elif is_gated:
        remedy = "The gate lets them through. " + _SET_TO_NAN
    else:
        remedy = _USE_A_GATE
    time = float(log.t[spikes[sizes.argmax()]])
    yield Finding("spikes", channel, time, cause, preface + remedy, spikes.tolist())


def _places(log: Log, rows: np.ndarray) -> str:
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    ends = (sorted({run[0], run[-1]}) for run in runs[:_LISTED])
    times = ", ".join(" to ".join(time_text(log, row) for row in pair) for pair in ends)
    return f"at t = {times} and later" if len(runs) > _LISTED else f"at t = {times}"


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
    # By regression, the share of y's motion that takes place within the bursts.
    share = inside[2:-2] @ trend / (trend @ trend)
    standard_error = np.std(inside[2:-2] - share * trend) / np.linalg.norm(trend)
    share_of_time = intervals[is_short].sum() / intervals.sum()
    is_false = share - 3 * standard_error > max(2 * share_of_time, 0.25)
    return int(survey.kept[is_short.argmax() + 1]) if is_false else None
