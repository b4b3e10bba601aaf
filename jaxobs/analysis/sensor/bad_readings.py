"""Finding bad readings: spikes, and excursions.

A spike is a few samples without which the signal is smooth, as it is not at a step or a corner. An
excursion is a run that begins and ends with a jump: outliers, error codes, a stuck sensor.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from .noise import MEDIAN_SIZE, Flags, Inputs, Samples, deviation, differences, resolution

Rows = Int[np.ndarray, " rows"]
# The samples over which a local size is judged.
_BLOCK = 32

# For spikes:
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

# For excursions:
# A jump exceeds this many standard deviations of the steps nearby, and this many median steps.
_JUMP, _MEDIAN_STEPS = 10.0, 2.0
# A longer excursion is real, unless it is one value over and over.
_LONGEST = 20
# An excursion keeps the first share of its height, as no pulse does, then falls under the second.
_LEVEL, _BACK = 0.5, 0.25
# The steps on each side, in which a pulse would already be rising.
_FLANK = 3
# Outliers that make up more than this share of the samples are the signal.
_MOST_OUTLIERS = 0.25
# A sensor is stuck if it repeats itself this often, and the samples nearby make that unlikely.
_REPEATS, _NEARBY, _UNLIKELY = 8, 16, 1e-6
# An input may take this many samples to show in y.
_RESPONSE = 3
# A signal with fewer distinct values is a switch, or a flicker.
_FEWEST_LEVELS = 4


def find_spikes(t: Samples, y: Samples) -> Rows:
    """The rows of the spikes, or no rows if the spikes are too small to do harm."""
    if len(y) < 2 * _AROUND:
        return np.zeros(0, int)
    by_order = [differences(t, y, order) for order in _ORDERS]
    # Judged block by block, since a signal may rest for most of a log.
    by_block = [_block_medians(np.abs(d)) / MEDIAN_SIZE for d in by_order]
    sizes = np.array([part.mean() for part in by_block])
    # The lowest order that removes the signal spreads a spike over the fewest differences.
    order = _ORDERS[int((sizes <= 1.1 * sizes.min()).argmax())]
    d = by_order[order - 1]
    floor = max(deviation(d), resolution(y) / 2)
    nearby = np.repeat(np.maximum(by_block[order - 1] / 2, floor), _BLOCK)[: len(d)]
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


def _block_medians(values: Samples) -> Float[np.ndarray, " blocks"]:
    """The median of each block. The last overlaps the one before, and there must be a whole one."""
    whole = values[: (len(values) - 1) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
    return np.sort(np.vstack([whole, values[-_BLOCK:]]), axis=1)[:, _BLOCK // 2]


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


def find_excursions(t: Samples, y: Samples, u: Inputs) -> tuple[Rows, Rows]:
    """The rows of the outliers, and those at which the sensor is stuck."""
    is_outlier, is_stuck = np.zeros((2, len(y)), bool)
    if len(y) > 2 * _BLOCK:
        excess, is_jump = _jumps(t, y)
        for first, stop in _returning_runs(excess, is_jump):
            is_outlier[first:stop] = not _is_driven(u, first, stop)
        is_outlier |= np.isin(y, _error_codes(y, is_outlier))
        is_outlier &= is_outlier.mean() <= _MOST_OUTLIERS
        for first, stop in _constant_runs(y, is_jump):
            if _is_driven(u, first, stop):
                continue
            if first == 0 or is_jump[first - 1]:
                is_outlier[first:stop] = True
            else:
                # The first reading of a sensor that sticks is still good.
                is_stuck[first + 1 : stop] = True
    return np.flatnonzero(is_outlier), np.flatnonzero(is_stuck & ~is_outlier)


def _jumps(t: Samples, y: Samples) -> tuple[Samples, Flags]:
    """By how much each step departs from those nearby, and whether that is out of the ordinary."""
    steps, intervals = np.diff(y), np.diff(t)
    # Little is known of how far y may move across a hole.
    spans = np.maximum(intervals / np.median(intervals), 1.0)
    medians = _block_medians(steps / spans)
    excess = steps / spans - np.repeat(medians, _BLOCK)[: len(steps)]
    sizes = np.pad(_block_medians(np.abs(excess)) / MEDIAN_SIZE, 1)
    sizes = np.max([sizes[:-2], sizes[1:-1], sizes[2:]], axis=0)
    # A reading that is held between updates would otherwise jump at each.
    moving = np.abs(excess[(excess != 0) & (steps != 0)])
    floor = max(np.median(moving) if len(moving) else np.inf, resolution(y))
    least = np.maximum(_JUMP * np.maximum(sizes, floor), _MEDIAN_STEPS * np.abs(medians))
    is_jump = np.abs(excess) > np.repeat(least, _BLOCK)[: len(steps)]
    # At a corner, or on the flank of a pulse, a step is like the one beside it.
    bends = np.pad(np.abs(np.diff(excess)), 1, constant_values=np.inf)
    is_jump &= np.minimum(bends[:-1], bends[1:]) > _LEVEL * np.abs(excess)
    return excess * spans, is_jump


def _returning_runs(excess: Samples, is_jump: Flags) -> Iterator[tuple[int, int]]:
    """The rows between a jump away and the jump that soon brings y back."""
    jumps = np.flatnonzero(is_jump)
    ordinary = excess * ~is_jump
    stop = 0
    for k, opening in enumerate(jumps):
        if opening < stop:
            continue
        following = jumps[k : np.searchsorted(jumps, opening + _LONGEST + 1)]
        heights = np.abs(np.cumsum(excess[following]))
        is_back = heights < _BACK * np.maximum.accumulate(heights)
        if not is_back.any():
            continue
        stop = int(following[is_back.argmax()]) + 1
        profile = np.cumsum(excess[opening : stop - 1]) / excess[opening]
        flanks = ordinary[max(opening - _FLANK, 0) : opening], ordinary[stop : stop + _FLANK]
        is_sheer = max(abs(flank.sum()) for flank in flanks) < _LEVEL * heights[0]
        if is_sheer and profile.min() > _LEVEL * profile.max():
            yield int(opening) + 1, stop


def _constant_runs(y: Samples, is_jump: Flags) -> Iterator[tuple[int, int]]:
    """The runs of one value that end with a jump, and that a working sensor would not give."""
    if not is_jump.any():
        return
    edges = np.concatenate([[0], np.flatnonzero(np.diff(y)) + 1, [len(y)]])
    far_off = [value for value in (y.min(), y.max()) if _is_far_off(value, y[y != value])]
    for k in np.flatnonzero(np.diff(edges) >= _REPEATS):
        first, stop = edges[k], edges[k + 1]
        # At the log's end, only the way in can tell.
        has_jump = is_jump[stop - 1] if stop < len(y) else is_jump[first - 1]
        is_switched_on = first == 0 and y[0] == 0 and stop > _LONGEST
        if not has_jump or is_switched_on:
            continue
        sides = y[max(first - _NEARBY, 0) : first], y[stop : stop + _NEARBY]
        chances = (_chance_of_repeating(side) for side in sides if len(side) >= _REPEATS)
        if max(chances, default=1.0) ** (stop - first) < _UNLIKELY or y[first] in far_off:
            yield first, stop


def _is_far_off(value: float, others: Samples) -> bool:
    """Whether `others` are a varying signal, and `value` is over a whole range away from them."""
    distance = abs(value - np.clip(value, others.min(), others.max()))
    return bool(distance > np.ptp(others) and len(np.unique(others)) >= _FEWEST_LEVELS)


def _error_codes(y: Samples, is_outlier: Flags) -> Samples:
    """Values that recur far outside the signal's range. Where they crowd, some hide their jumps."""
    values, counts = np.unique(y[is_outlier], return_counts=True)
    common = values[counts >= _REPEATS]
    rest = y[~is_outlier & ~np.isin(y, common)]
    if not len(common) or not len(rest):
        return common[:0]
    return common[np.abs(common - np.clip(common, rest.min(), rest.max())) > _BACK * np.ptp(rest)]


def _chance_of_repeating(y: Samples) -> float:
    """How often a sample equals the last. It is 1 for a y with no noise, which may come to rest."""
    bends = np.diff(y, 2)
    is_noisy = bends.min() < 0 < bends.max() and len(np.unique(y)) > _FEWEST_LEVELS
    return float(np.mean(np.diff(y) == 0)) if is_noisy else 1.0


def _is_driven(u: Inputs, first: int, stop: int) -> bool:
    """Whether the input changes clearly more at both edges of a run than at most steps nearby."""
    if u is None or stop - first < 2:
        return False
    start = max(first - _NEARBY - _RESPONSE, 0)
    steps = np.abs(np.diff(u[start : stop + _NEARBY], axis=0))
    is_large = steps > _JUMP * np.median(steps, axis=0)
    edges = [row - start for row in (first, stop) if 0 < row < len(u)]
    return all(is_large[max(edge - _RESPONSE, 0) : edge].any() for edge in edges)
