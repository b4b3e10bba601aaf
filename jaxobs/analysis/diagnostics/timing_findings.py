"""The finding that u and y are out of step, and by how much.

The observer is run again with u held still, which leaves what u adds to each prediction. Its
cross-correlation with the residuals points to a shift, and a run on the shifted log confirms it.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its `signal` takes over half a second, and loads only on use.
from jaxtyping import Bool, Float

from ...data.estimates import Estimate
from ...data.logs import Log
from ...errors import Message
from ...interface.observer import AbstractObserver
from ...numerics.printing import show
from ...plants.base import signal_sizes
from ...plants.delays import AbstractDelayedPlant
from ...running.estimate import origin_of
from .findings import Finding, channel_name

_Signal = Float[np.ndarray, " samples"]
_Rows = Bool[np.ndarray, " samples"]
# Shifts are sought up to this share of the log, and this many samples.
_WIDEST_SHARE, _WIDEST = 0.1, 2000
# A smooth input that is taken as held is half a sample off, which is no fault.
_LEAST_SHIFT = 0.75
# A shift must remove this share of the squared residuals, clearly so over this many parts.
_LEAST_GAIN, _CLEARLY, _PARTS = 0.1, 3.0, 16


class _Shift(NamedTuple):
    seconds: float
    # The one input that is shifted, or None for all.
    input: int | None
    misfit: _Signal


def of_timing(est: Estimate, log: Log, rows: _Rows) -> Iterator[Finding]:
    """A finding for each channel that fits clearly better with u, or one input, shifted."""
    origin = origin_of(est)
    if origin is None or log.u is None or est.y is None or not np.ptp(log.u, axis=0).any():
        return
    if signal_sizes(origin.observer.plant).inputs == 0:
        return
    y, u, dt = np.asarray(est._as_taken(log.y)), np.asarray(log.u), log.timeline.intervals[0]

    def predictions(y: np.ndarray, u: Any) -> Float[np.ndarray, "samples outputs"]:
        with warnings.catch_warnings(action="ignore"):
            # A bridged sample has no accuracy of its own.
            y_std = None if log.y_std is None else _bridged(np.asarray(log.y_std))
            other = Log(log.timeline, y, u, smooth_input=log.smooth_input, y_std=y_std)
            return np.asarray(origin.run_on(other).y)

    # Missing samples would leave the same marks in both signals, and so a peak at no shift.
    given, bridged = np.asarray(log.y), _bridged(y) if np.isnan(log.y).any() else np.asarray(log.y)
    whole = np.asarray(est.y) if not np.isnan(given).any() else predictions(bridged, u)
    shifts: list[list[_Shift]] = [[] for _ in y.T]
    for which in [None, *range(u.shape[1] if u.shape[1] > 1 else 0)]:
        moves = np.ones(u.shape[1], bool) if which is None else np.arange(u.shape[1]) == which
        still = predictions(bridged, np.where(moves, u.mean(axis=0), u))
        for channel, found in enumerate(shifts):
            free, forced = (signal[:, channel] - still[:, channel] for signal in (y, whole))
            used = rows & np.isfinite(free) & np.isfinite(forced)
            samples = _likeliest_shift(free, forced, used) if used.sum() > 4 * _PARTS else 0.0
            if abs(samples) < _LEAST_SHIFT:
                continue
            runs = np.where(moves, u.mean(axis=0), u), log.shifted(u=moves * samples * dt).u
            unforced, shifted = (predictions(given, each)[used, channel] for each in runs)
            free, forced = y[used, channel] - unforced, np.asarray(est.y)[used, channel] - unforced
            new = _misfit(free, shifted - unforced, least_gain=0.0)
            # A model with the wrong sign would gain from a shift by half a period.
            if _is_clearly_better(new, _misfit(free, forced, least_gain=-np.inf)):
                found.append(_Shift(float(samples * dt), which, new))
    for channel, found in enumerate(shifts):
        if found:
            best = min(found, key=lambda shift: shift.misfit.mean())
            yield _finding(origin.observer, log, channel, best)


def _bridged(y: np.ndarray) -> np.ndarray:
    rows = np.arange(len(y))
    return np.column_stack([np.interp(rows, rows[~np.isnan(c)], c[~np.isnan(c)]) for c in y.T])


def _likeliest_shift(free: _Signal, forced: _Signal, used: _Rows) -> float:
    """The samples by which `forced` must be made later to explain most of `free`."""
    # Rows with no sample stay in `forced`, or the holes would match best at no shift.
    free, forced = np.where(used, free - free[used].mean(), 0.0), forced - forced[used].mean()
    forced = np.where(np.isfinite(forced) & (np.cumsum(used) > 0), forced, 0.0)
    widest = max(min(int(_WIDEST_SHARE * len(free)), _WIDEST), 3)
    lags = slice(len(free) - 1 - widest, len(free) + widest)
    # A shift takes some of `forced` out of the rows that are used.
    power = scipy.signal.correlate(used * 1.0, forced**2, method="fft")[lags]
    match = scipy.signal.correlate(free, forced, method="fft")[lags]
    score = match / np.sqrt(np.maximum(power, 0.25 * power.max()) + np.finfo(float).tiny)
    best = int(score.argmax())
    if not 0 < best < 2 * widest:
        return 0.0
    before, peak, after = score[best - 1 : best + 2]
    return best - widest + float((before - after) / (2 * (before - 2 * peak + after) or 1.0))


def _misfit(free: _Signal, forced: _Signal, least_gain: float) -> _Signal:
    """The squared residuals, with a mere error in the model's gain or offset taken out."""
    free, forced = free - free.mean(), forced - forced.mean()
    return (free - forced * max(free @ forced / (forced @ forced or 1.0), least_gain)) ** 2


def _is_clearly_better(new: _Signal, old: _Signal) -> bool:
    gains = np.array([part.mean() for part in np.array_split(old - new, _PARTS)])
    is_large = gains.mean() > _LEAST_GAIN * old.mean()
    # Where only a few steps of u make all the gain, the other parts tell what chance can do.
    chance = min(
        gains.std(ddof=1), np.sqrt(2 * np.mean(np.minimum(gains, 0) ** 2)) + new.mean() / 2
    )
    return bool(is_large and gains.mean() > _CLEARLY * chance / np.sqrt(_PARTS))


def _finding(observer: AbstractObserver, log: Log, channel: int, shift: _Shift) -> Finding:
    plant, name, dt = observer.plant, channel_name(log, channel), float(log.timeline.intervals[0])
    seconds, u = shift.seconds, "u" if shift.input is None else f"u[{shift.input}]"
    moves = 1.0 if shift.input is None else np.eye(np.asarray(log.u).shape[1])[shift.input]

    def text(times: Any) -> str:
        """To a fifth of a sample or better."""
        return show(np.round(times, -math.floor(math.log10(dt / 5))), 12)

    cause = (
        f"{u} and {name} are out of step: {name} answers {u} about {text(abs(seconds))} s "
        f"({abs(seconds) / dt:.1f} samples) {'later' if seconds > 0 else 'sooner'} than the model "
        "says, which biases any fitted constant. A wrong time constant looks the same."
    )
    by_hand = f"move that column {text(abs(seconds))} s {'later' if seconds > 0 else 'earlier'}"
    shifted = Message(f"use log.shifted(u={text(seconds * moves)})", by_hand) + "."
    remedy = ("To line them up, " if seconds > 0 else "If the logger wrote u late, ") + shifted
    if not isinstance(plant, AbstractDelayedPlant):
        return Finding("out of step", channel, None, cause, remedy)
    if shift.input is not None:
        argument, delay = "input_delay", plant.input_delay + seconds * moves
    else:
        is_own = plant.outputs > 1 and observer._traits.holds_the_past
        outputs = np.arange(plant.outputs) == channel if is_own else 1.0
        argument, delay = "output_delay", plant.output_delay + seconds * outputs
    if seconds > 0:
        room = " and as large a max_delay" if np.max(delay) > (plant.max_delay or np.inf) else ""
        remedy = f"Give the plant {argument}={text(delay)}{room}, and add it to "
        remedy += Message("params", "--params") + " to refine it."
        if shift.input is None:
            remedy += " If it is the actuator that is late, add the shift to input_delay instead."
            if plant.outputs > 1 and not observer._traits.holds_the_past:
                remedy += " If the other outputs are not as late, that needs a KalmanObserver."
    elif np.min(plant.input_delay) + np.min(plant.output_delay) > -0.75 * seconds:
        remedy = f"Shorten the plant's delay by {text(-seconds)} s. " + remedy
    return Finding("out of step", channel, None, cause, remedy)
