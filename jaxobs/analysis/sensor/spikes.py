"""Spikes: a few samples without which the signal is smooth, as it is not at a step or a corner."""

import numpy as np
from jaxtyping import Int

from .differences import Samples, deviation, differences

_ORDERS = (1, 2, 3, 4)
# In standard deviations of the differences: what is looked into, and what may be left after.
_SUSPECT, _SMOOTH = 10.0, 4.5
# Or else what is left must be smaller by this factor.
_RELIEF = 30.0
# Spikes matter if one is this many standard deviations, or all add this share to the variance.
_HARMFUL, _HARMFUL_SHARE = 25.0, 0.3
_LONGEST_RUN, _MOST_RUNS, _AROUND = 3, 3, 20
# With more suspects than this share, they are the signal.
_MOST_SUSPECTS = 0.4


def find_spikes(t: Samples, y: Samples) -> Int[np.ndarray, " spikes"]:
    if len(y) < 2 * _AROUND:
        return np.zeros(0, int)
    each = [differences(t, y, order) for order in _ORDERS]
    sizes = np.array([deviation(d) for d in each])
    order = _ORDERS[int((sizes <= 1.1 * sizes.min()).argmax())]
    d, floor = each[order - 1], max(sizes.min(), _resolution(y) / 2)
    suspects, found = np.flatnonzero(np.abs(d) > _SUSPECT * floor), []
    if not 0 < len(suspects) <= _MOST_SUSPECTS * len(y):
        return np.zeros(0, int)
    for group in np.split(
        suspects, np.flatnonzero(np.diff(suspects) > 2 * order + _LONGEST_RUN) + 1
    ):
        first, last = group[0], group[-1]
        if len(group) > _MOST_RUNS * (order + _LONGEST_RUN):
            continue
        local = max(floor, deviation(d[max(first - _AROUND, 0) : last + _AROUND + 1]))
        if (peak := np.abs(d[group]).max()) > _SUSPECT * local:
            margin = max(order + 1, _LONGEST_RUN + 2)
            rows = np.arange(max(first - margin, 0), min(last + order + margin + 1, len(y)))
            found += _culprits(
                t, y, rows, order, max(_SMOOTH * local, min(peak / _RELIEF, 3 * _SUSPECT * local))
            )
    spikes = np.array(sorted(found), int)
    return spikes if _do_harm(t, y, spikes, order, floor) else spikes[:0]


def _do_harm(t: Samples, y: Samples, spikes: np.ndarray, order: int, noise: float) -> bool:
    """Many real sensors have a few small outliers, which add nothing to speak of to their noise."""
    whole, kept = (
        differences(t, y, order),
        differences(np.delete(t, spikes), np.delete(y, spikes), order),
    )
    added = whole @ whole - kept @ kept
    return bool(
        added > _HARMFUL_SHARE * len(y) * noise**2 or np.abs(whole).max() > _HARMFUL * noise
    )


def _culprits(t: Samples, y: Samples, rows: np.ndarray, order: int, allowed: float) -> list[int]:
    """The short runs among `rows` whose removal leaves no difference above `allowed`, if any."""

    def roughness(kept: np.ndarray) -> np.ndarray:
        return np.abs(differences(t[kept], y[kept], order))

    kept = rows
    for _ in range(_MOST_RUNS):
        worst, best = int(roughness(kept).argmax()), None
        for length in range(1, min(_LONGEST_RUN + 1, len(kept) - order - 1)):
            firsts = range(max(worst - length + 1, 0), min(worst + order, len(kept) - length) + 1)
            trials = [np.delete(kept, slice(first, first + length)) for first in firsts]
            trial = min(trials, key=lambda trial: np.sum(roughness(trial) ** 2))
            if roughness(trial).max() < allowed and _stands_out(t, y, kept, trial):
                return np.setdiff1d(rows, trial).tolist()
            # A longer run must do clearly better, or it would take good samples with it.
            if best is None or np.sum(roughness(trial) ** 2) < np.sum(roughness(best) ** 2) / 4:
                best = trial
        if best is None or not _stands_out(t, y, kept, best):
            break
        kept = best
    return []


def _stands_out(t: Samples, y: Samples, before: np.ndarray, kept: np.ndarray) -> bool:
    """Whether the run that was taken out is far from where each side points, as a step is not."""
    run = np.setdiff1d(before, kept)
    at = int(np.searchsorted(kept, run[0]))
    sides = [side for side in (kept[max(at - 2, 0) : at], kept[at : at + 2]) if len(side) == 2]
    misses = [y[run] - y[a] - (y[b] - y[a]) * (t[run] - t[a]) / (t[b] - t[a]) for a, b in sides]
    nearest, furthest = (extreme(np.abs(misses), axis=0) for extreme in (np.min, np.max))
    return bool(nearest.max() > furthest.max() / 2)


def _resolution(y: Samples) -> float:
    """The least step that occurs again and again, or else y's rounding."""
    steps = np.sort(np.abs(np.diff(y)))
    steps = steps[steps > 0]
    is_quantised = len(steps) >= 8 and steps[7] < 1.01 * steps[0]
    is_single = np.array_equal(y, y.astype(np.float32))
    rounding = np.finfo(np.float32 if is_single else float).eps * 4 * np.median(np.abs(y))
    return float(max(steps[0] * is_quantised if len(steps) else 0.0, rounding))
