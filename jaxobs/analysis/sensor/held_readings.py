"""Finding readings that tell nothing new: repeated by a logger, frozen, or at a sensor's limit.

A plant at rest gives one value too. What gives a fault away is noise that stops with it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .bad_readings import Rows
from .noise import Samples, deviation, quantum, rounding

# Each run's first row, and the row after its last.
_Runs = Int[np.ndarray, "runs 2"]
_NONE: Rows = np.zeros(0, int)
# A logger repeats at least this share of its rows, between at least so many readings.
_REPEATED, _FEWEST_READINGS = 0.15, 20
# Fewer levels are a switch, and more readings than this are no list of set points.
_FEWEST_LEVELS, _MANY = 5, 200
# This share of the readings last the usual time, and the usual step is this many quanta or more.
_REGULAR, _STEP_QUANTA = 0.8, 2.5
# Runs of two also come by chance, but not where the usual step is this many quanta.
_BEYOND_CHANCE = 10.0
# Noise is judged on so many samples beside a run, and must be this many quanta.
_BESIDE, _FEWEST_BESIDE, _NOISE_QUANTA = 40, 12, 0.55
# Noise turns its third differences over at least this often, as no smooth signal does.
_TURNS = 0.35
_LEAST_FROZEN, _LEAST_SATURATED = 12, 6
# A limit holds this many times as many samples as any of the next few levels inside it.
_CROWDED, _NEXT_LEVELS = 4, 5
# A step is ordinary up to this many times the upper quartile.
_ORDINARY = 3.0
# Over its last few strides y keeps this share of its earlier pace, as it does not if it brakes. It
# then stays for as long as this many strides took.
_LAST, _EARLIER, _SAME_PACE, _STAYS = 3, 12, 0.72, 12
# A reading that flickers changes many times in a stride.
_MOST_CHANGES = 200
# The ends of a converter's range.
_FULL_SCALES = {end for bits in range(7, 25) for end in (2**bits - 1, -(2**bits))}


class HeldReadings(NamedTuple):
    """The rows of each kind. The first reading of a run that is repeated or frozen is good."""

    repeated: Rows = _NONE
    frozen: Rows = _NONE
    saturated: Rows = _NONE
    # Those of them that may be true: a plant can stop dead, and a speed or a light can be zero.
    in_doubt: Rows = _NONE


def find_held_readings(y: Samples) -> HeldReadings:
    edges = np.concatenate([[0], np.flatnonzero(np.diff(y)) + 1, [len(y)]])
    firsts, lengths = edges[:-1], np.diff(edges)
    if lengths.max(initial=0) < 2 or len(firsts) < _FEWEST_READINGS:
        return HeldReadings()
    step = max(quantum(y), rounding(y[firsts]))
    repeated = _repeated_rows(y[firsts], edges, step)
    if len(repeated):
        return HeldReadings(repeated)
    is_saturated, is_frozen, is_in_doubt = np.zeros((3, len(y)), bool)
    for value in y.min(), y.max():
        runs = np.flatnonzero(y[firsts] == value)
        if not _is_crowded(value, y, edges[np.c_[runs, runs + 1]]):
            continue
        is_certain = value in _FULL_SCALES or _is_noisy(y, edges[np.c_[runs, runs + 1]], step)
        if is_certain or (value and np.mean([_stops_dead(y, edges, int(k)) for k in runs]) > 0.5):
            is_saturated |= y == value
            is_in_doubt |= (y == value) & (value == 0 or not is_certain)
    # A sensor that reads exactly zero to the end has usually been switched off, with its plant.
    if lengths[-1] >= _LEAST_FROZEN and y[-1] != 0 and not is_saturated[-1]:
        is_certain = _is_noisy(y, edges[None, -2:], step)
        is_frozen[firsts[-1] + 1 :] = is_certain or _stops_dead(y, edges, len(firsts) - 1)
        is_in_doubt |= is_frozen & (not is_certain)
    return HeldReadings(_NONE, *map(np.flatnonzero, (is_frozen, is_saturated, is_in_doubt)))


def _repeated_rows(readings: Samples, edges: Rows, step: float) -> Rows:
    rows, lengths = np.arange(edges[-1]), np.diff(edges)
    # A switch or a list of set points is held too, but its values do not follow on.
    follows_on = np.mean(np.diff(readings) ** 2) < readings.var()
    if len(np.unique(readings)) < _FEWEST_LEVELS or not (follows_on or len(readings) > _MANY):
        return _NONE
    if _is_read_slowly(readings, lengths, step):
        return np.delete(rows, edges[:-1])
    # A coarse sensor often reads the same again, but it changes only when it is read.
    period = np.gcd.reduce(lengths[1:-1])
    is_periodic = np.ptp(lengths[1:-1]) and len(readings) > 2 * _FEWEST_READINGS
    return np.flatnonzero((rows - edges[1]) % period) if is_periodic else _NONE


def _is_read_slowly(readings: Samples, lengths: Rows, step: float) -> bool:
    """Whether y is held for regular times, and then leaps by more than a quantiser would."""
    usual = np.median(lengths)
    is_regular = np.abs(lengths - usual) <= max(usual / 2, 1)
    repeats = (lengths - 1)[is_regular].sum() / lengths.sum()
    quanta = _STEP_QUANTA if usual > 2 else _BEYOND_CHANCE
    leaps = np.median(np.abs(np.diff(readings))) > quanta * step
    return bool(is_regular.mean() > _REGULAR and repeats > _REPEATED and leaps)


def _is_crowded(value: float, y: Samples, runs: _Runs) -> bool:
    """Whether samples crowd at this extreme `value`, to which y comes by ordinary steps."""
    samples = np.diff(runs).sum()
    # One run at an end of the log is a sensor that has frozen, or has yet to start.
    if samples < _LEAST_SATURATED or (len(runs) == 1 and np.isin(runs, (0, len(y))).any()):
        return False
    levels, counts = np.unique(y[y != value], return_counts=True)
    nearest = counts[np.argsort(np.abs(levels - value))[:_NEXT_LEVELS]]
    # To an error code, y jumps.
    steps = np.abs(np.diff(y))
    at_ends = np.median(steps[np.clip(runs.ravel() - 1, 0, len(steps) - 1)])
    is_reached = at_ends < _ORDINARY * np.quantile(steps[steps > 0], 0.75)
    return bool(is_reached and samples >= _CROWDED * nearest.max())


def _is_noisy(y: Samples, runs: _Runs, step: float) -> bool:
    """Whether y has noise beside these runs that is too large to hide within one quantum."""
    sides = [y[max(first - _BESIDE, 0) : first] for first in runs[:, 0]]
    sides += [y[stop : stop + _BESIDE] for stop in runs[:, 1]]
    sides = [side[side != y[runs[0, 0]]] for side in sides]
    thirds = [np.diff(side, 3) / 20**0.5 for side in sides if len(side) >= _FEWEST_BESIDE]
    if not thirds:
        return False
    turns = np.concatenate([part[1:] * part[:-1] < 0 for part in thirds]).mean()
    return bool(turns > _TURNS and deviation(np.concatenate(thirds)) > _NOISE_QUANTA * step)


def _stops_dead(y: Samples, edges: Rows, run: int) -> bool:
    """Whether y keeps its pace up to this run, and then stays for far longer than it was taking."""
    # Back from the change before the last, which may have been cut short.
    rows = edges[max(run - _MOST_CHANGES, 0) : run][::-1]
    if len(rows) <= _EARLIER:
        return False
    distances = np.maximum.accumulate(np.abs(y[rows] - y[rows[0]]))
    stride = np.median(np.abs(np.diff(y[rows[: _EARLIER + 1]])))
    marks = np.searchsorted(distances, 0.99 * stride * np.array([0, _LAST, _EARLIER]))
    if marks[-1] == len(rows) or marks[1] == marks[2]:
        return False
    last, earlier = np.diff(distances[marks]) / -np.diff(rows[marks])
    return bool(
        last > _SAME_PACE * earlier and (edges[run + 1] - edges[run]) * last > _STAYS * stride
    )
