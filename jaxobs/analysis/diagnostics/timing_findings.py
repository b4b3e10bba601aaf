"""The finding that u and y are out of step, and by how much.

The observer is run again with u held still, which leaves what u adds to each prediction. Its
cross-correlation with the residuals points to a shift, and a run on the shifted log confirms it.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import scipy.signal
from jaxtyping import Bool, Float

from ...data.estimates import Estimate
from ...data.logs import Log
from ...errors import Message
from ...interface.observer import AbstractObserver
from ...plants.base import signal_sizes
from ...plants.delays import AbstractDelayedPlant
from ...running.estimate import Origin, origin_of
from .findings import Finding, channel_name

_Signal = Float[np.ndarray, " samples"]
_Rows = Bool[np.ndarray, " samples"]
# Shifts are sought up to this share of the log, and this many samples.
_WIDEST_SHARE, _WIDEST = 0.1, 2000
# A smooth input that is taken as held is half a sample off, which is no fault.
_LEAST_SHIFT = 0.75
# A shift must remove this share of the squared residuals, clearly so over this many parts.
_LEAST_GAIN, _CLEARLY, _PARTS = 0.1, 3.0, 16


def of_timing(est: Estimate, log: Log, rows: _Rows) -> Iterator[Finding]:
    """A finding for each channel that fits the model clearly better with u shifted."""
    origin = origin_of(est)
    if origin is None or log.u is None or est.y is None or not np.ptp(log.u, axis=0).any():
        return
    if signal_sizes(origin.observer.plant).inputs == 0:
        return
    level = np.tile(log.u.mean(axis=0), (len(log), 1))
    still = Log(log.timeline, log.y, level, smooth_input=log.smooth_input)
    unforced, predicted = _predictions(origin, still), np.asarray(est.y)
    y = np.asarray(est._as_taken(log.y))
    for channel in range(y.shape[1]):
        free, forced = (signal[:, channel] - unforced[:, channel] for signal in (y, predicted))
        used = rows & np.isfinite(free) & np.isfinite(forced)
        if used.sum() < 4 * _PARTS:
            continue
        samples = _likeliest_shift(free, forced, used)
        if abs(samples) < _LEAST_SHIFT:
            continue
        seconds = samples * float(log.timeline.intervals[0])
        shifted = _predictions(origin, log.shifted(u=seconds))[:, channel] - unforced[:, channel]
        if _is_clearly_better(*(_misfit(free[used], f[used]) for f in (shifted, forced))):
            yield _finding(origin.observer, log, channel, seconds, samples)


def _predictions(origin: Origin, log: Log) -> Float[np.ndarray, "samples outputs"]:
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(origin.run_on(log).y)


def _likeliest_shift(free: _Signal, forced: _Signal, used: _Rows) -> float:
    """The samples by which `forced` must be made later to explain most of `free`."""
    free, forced = (np.where(used, signal - signal[used].mean(), 0.0) for signal in (free, forced))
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


def _misfit(free: _Signal, forced: _Signal) -> _Signal:
    """The squared residuals, with a mere error in the model's gain or offset taken out."""
    free, forced = free - free.mean(), forced - forced.mean()
    return (free - forced * max(free @ forced, 0.0) / (forced @ forced or 1.0)) ** 2


def _is_clearly_better(new: _Signal, old: _Signal) -> bool:
    gains = np.array([part.mean() for part in np.array_split(old - new, _PARTS)])
    is_large = gains.mean() > _LEAST_GAIN * old.mean()
    # Where only a few steps of u make all the gain, the other parts tell what chance can do.
    chance = min(
        gains.std(ddof=1), np.sqrt(2 * np.mean(np.minimum(gains, 0) ** 2)) + new.mean() / 2
    )
    return bool(is_large and gains.mean() > _CLEARLY * chance / np.sqrt(_PARTS))


def _finding(
    observer: AbstractObserver, log: Log, channel: int, seconds: float, samples: float
) -> Finding:
    plant, name = observer.plant, channel_name(log, channel)
    cause = (
        f"u and {name} are out of step: {name} answers u about {abs(seconds):.2g} s "
        f"({abs(samples):.2g} samples) {'later' if seconds > 0 else 'sooner'} than the model says, "
        "which biases any fitted constant."
    )
    shifted = f"log.shifted(u={seconds:.2g})"
    by_hand = f"move the column of u {abs(seconds):.2g} s {'later' if seconds > 0 else 'earlier'}"
    remedy = "If the logger wrote u late, " + Message(f"use {shifted}", by_hand) + "."
    if seconds > 0:
        remedy = "To line them up, " + Message(f"use {shifted}", by_hand) + "."
    if isinstance(plant, AbstractDelayedPlant):
        late = np.broadcast_to(plant.output_delay, plant.outputs)[channel] + seconds
        if seconds > 0:
            which = "" if plant.outputs == 1 else " for this output"
            remedy = (
                f"Give the plant output_delay={late:.2g}{which}, and add it to "
                + Message("params", "--params")
                + " to refine it; or as much more input_delay, if it is the actuator that is late."
            )
        elif late + np.min(plant.input_delay) > 0.25 * seconds:
            remedy = f"Shorten the plant's delay by {-seconds:.2g} s. " + remedy
    return Finding("out of step", channel, None, cause, remedy)
