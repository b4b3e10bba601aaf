"""Spikes: a few samples without which the signal is smooth, as it is not at a step or a corner."""

import numpy as np
from jaxtyping import Int

from .differences import (
    BLOCK,
    Samples,
    block_deviations,
    deviation,
    differences,
    in_blocks,
    resolution,
)

_ORDERS = (1, 2, 3, 4)
# In standard deviations: a difference that is suspect, and the most that removing a spike leaves.
_SUSPECT, _SMOOTH = 10.0, 4.5
# The removal of a large spike may leave more, if it shrinks the difference by this factor.
_RELIEF = 30.0
# Spikes matter if one is this many standard deviations, or all add this share to the variance.
_HARMFUL, _HARMFUL_SHARE = 25.0, 0.3
# A standard normal variable is larger than this once in a hundred times.
_ONE_IN_A_HUNDRED = 2.576
_LONGEST_RUN, _MOST_RUNS, _AROUND = 3, 3, 20
# Suspects that make up more than this share of the samples are the signal.
_MOST_SUSPECTS = 0.4


def find_spikes(t: Samples, y: Samples) -> Int[np.ndarray, " spikes"]:
    """The rows of the spikes, or no rows if the spikes are too small to do harm."""
    if len(y) < 2 * _AROUND:
        return np.zeros(0, int)
    by_order = [differences(t, y, order) for order in _ORDERS]
    # Judged block by block, since a signal may rest for most of a log.
    by_block = [block_deviations(in_blocks(d)) for d in by_order]
    sizes = np.array([part.mean() for part in by_block])
    # The lowest order that removes the signal spreads a spike over the fewest differences.
    order = _ORDERS[int((sizes <= 1.1 * sizes.min()).argmax())]
    d = by_order[order - 1]
    floor = max(deviation(d), resolution(y) / 2)
    nearby = np.repeat(np.maximum(by_block[order - 1] / 2, floor), BLOCK)[: len(d)]
    suspects = np.flatnonzero(np.abs(d) > _SUSPECT * nearby)
    if not 0 < len(suspects) <= _MOST_SUSPECTS * len(y):
        return np.zeros(0, int)
    gaps = np.flatnonzero(np.diff(suspects) > 2 * order + _LONGEST_RUN)
    margin = max(order + 1, _LONGEST_RUN + 2)
    found = []
    for group in np.split(suspects, gaps + 1):
        first, last = group[0], group[-1]
        if len(group) > _MOST_RUNS * (order + _LONGEST_RUN):
            continue
        local = max(floor, deviation(d[max(first - _AROUND, 0) : last + _AROUND + 1]))
        peak = np.abs(d[group]).max()
        if peak > _SUSPECT * local:
            rows = np.arange(max(first - margin, 0), min(last + order + margin + 1, len(y)))
            if rows[0] > 0 and rows[-1] < len(y) - 1 and _is_a_step(t[rows], y[rows]):
                continue
            allowed = max(_SMOOTH * local, min(peak / _RELIEF, 3 * _SUSPECT * local))
            found += _culprits(t, y, rows, order, allowed)
    spikes = np.array(sorted(found), int)
    return spikes if found and _do_harm(t, y, spikes, order, floor) else spikes[:0]


def _is_a_step(t: Samples, y: Samples) -> bool:
    """Whether y leaps one way only. That spares a search, of which a log may need thousands."""
    steps, intervals = np.diff(y), np.diff(t)
    steps = np.sort(steps) - np.sort(steps)[len(steps) // 2]
    smaller, larger = sorted((-steps[0], steps[-1]))
    return bool(smaller < larger / 4 and intervals.max() < 2 * intervals.min())


def _do_harm(t: Samples, y: Samples, spikes: np.ndarray, order: int, noise: float) -> bool:
    """Whether the spikes add much to the noise. Many real sensors have a few that do not."""
    whole = differences(t, y, order)
    kept = differences(np.delete(t, spikes), np.delete(y, spikes), order)
    added = whole @ whole - kept @ kept
    # Heavy tails are part of the noise, though the median does not show them.
    noise = max(noise, float(np.quantile(np.abs(kept), 0.99)) / _ONE_IN_A_HUNDRED)
    add_variance = added > _HARMFUL_SHARE * len(y) * noise**2
    return bool(add_variance or np.abs(whole).max() > _HARMFUL * noise)


def _culprits(t: Samples, y: Samples, rows: np.ndarray, order: int, allowed: float) -> list[int]:
    """The short runs among `rows` whose removal leaves no difference above `allowed`, if any."""

    def roughness(kept: np.ndarray) -> np.ndarray:
        return np.abs(differences(t[kept], y[kept], order))

    kept = rows
    for _ in range(_MOST_RUNS):
        worst = int(roughness(kept).argmax())
        best = None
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
    return bool(np.abs(misses).min(axis=0).max() > np.abs(misses).max() / 2)
