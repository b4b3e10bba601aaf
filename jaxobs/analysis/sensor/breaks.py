"""Finding breaks: a step in y, as when a counter is reset, or an impact, which is a step in speed.

A place is suspect where fourth differences stand out, of single samples or of the means of several.
It is a break if a cubic on each side fits the samples there, and the two do not meet smoothly.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .noise import MEDIAN_SIZE, Inputs, Samples, differences, quantum, rounding

# Means of so many samples show a break that noise hides from single ones.
_SCALES, _ORDER = (1, 2, 4, 8, 16, 32, 64), 4
# In such means: the reach of a local size, each cubic's length, and how far the break may be off.
_NEARBY, _SIDE, _SLACK = 65, 12, 3
# In standard deviations: a difference that is suspect, a break that is clear, and a fit that holds.
_SUSPECT, _CLEAR, _FITS = 5.5, 9.0, 2.0
# A break must explain this many times the squares of the errors that persist.
_ABOVE_MISFIT = 8.0
# Any errors will do if the break explains this many times as much, in a close view.
_DWARFS = 60.0
# Across a hole of so many means, a cubic says little.
_HOLE = 3.5
# More suspects than this, or one in fewer samples than that, are the signal's own character.
_MOST_SUSPECTS, _FEWEST_BETWEEN = 300, 40
_FEWEST_ON_A_SIDE, _PLACES = 6, 12
# An input that leaps this many usual steps may cause a step at once, or an impact after a delay.
_LEAP, _AT_ONCE, _DELAY = 10.0, 3, 128


class Break(NamedTuple):
    # The first sample after it.
    row: int
    # How much the value, the slope and the curvature change. The last two are zero in a step.
    leaps: tuple[float, float, float]

    @property
    def is_impact(self) -> bool:
        return bool(self.leaps[1])


class _Cubics(NamedTuple):
    """A fit to the samples on both sides of row `at`."""

    squares: float
    at: int
    leaps: np.ndarray
    errors: Samples


def effect_of(breaks: Sequence[Break], t: Samples) -> Samples:
    """What the changes of value and slope add to y, roughly."""
    total = np.zeros(len(t))
    for row, (step, kink, _) in breaks:
        total[row:] += step + kink * (t[row:] - t[row])
    return total


def find_breaks(t: Samples, y: Samples, u: Inputs) -> list[Break]:
    found: list[Break] = []
    floor = max(quantum(y) / 12**0.5, rounding(y))
    # A place is looked at no more coarsely than this, once it has stood out at some scale.
    coarsest = np.full(len(y), _SCALES[-1])
    for scale in _SCALES:
        suspects = list(_suspects(t, y, scale, floor)) if len(y) >= 3 * _SIDE * scale else []
        if len(suspects) > min(_MOST_SUSPECTS, len(y) / _FEWEST_BETWEEN):
            break
        for row, noise in suspects:
            near = slice(max(row - _SLACK * scale, 0), row + _SLACK * scale)
            is_new = all(abs(row - each.row) > _SIDE * scale for each in found)
            if is_new and scale <= coarsest[near].min():
                coarsest[near] = np.minimum(coarsest[near], 4 * scale)
                found += _fitted(t, y, row, scale, noise)
    return sorted(each for each in found if not _is_driven(u, each))


def _suspects(t: Samples, y: Samples, scale: int, floor: float) -> Iterator[tuple[int, float]]:
    """Each one's row, and the white noise that would give the differences around it."""
    t, y = (a[: len(a) // scale * scale].reshape(-1, scale).mean(axis=1) for a in (t, y))
    sizes = np.abs(differences(t, y, _ORDER))
    usual = np.maximum(scipy.ndimage.median_filter(sizes, _NEARBY) / MEDIAN_SIZE, floor)
    # Beside a rest, the side that moves sets the size.
    usual = scipy.ndimage.maximum_filter1d(usual, _NEARBY // 2)
    is_peak = sizes == scipy.ndimage.maximum_filter1d(sizes, 2 * _SIDE + 1)
    for k in np.flatnonzero(is_peak & (sizes > _SUSPECT * usual)).tolist():
        yield (k + 2) * scale, usual[k] * scale**0.5


def _fitted(t: Samples, y: Samples, row: int, scale: int, noise: float) -> list[Break]:
    """The break near `row`, if there is one."""
    first, stop = max(row - _SIDE * scale, 0), min(row + _SIDE * scale, len(y))
    span, values = t[stop - 1] - t[first], y[first:stop] - y[row]
    since = (t[first:stop] - t[row]) / span
    lowest = max(row - first - _SLACK * scale, _FEWEST_ON_A_SIDE)
    highest = min(row - first + _SLACK * scale, len(values) - _FEWEST_ON_A_SIDE)
    if lowest > highest:
        return []

    def fit(at: int, changing: Sequence[int]) -> _Cubics:
        """A cubic whose `changing` terms change from row `at` on."""
        powers = np.vander(since - since[at], 4, increasing=True)
        terms = np.hstack([powers, powers[:, changing] * (np.arange(len(values)) >= at)[:, None]])
        weights = np.linalg.lstsq(terms, values)[0]
        errors = values - terms @ weights
        return _Cubics(float(errors @ errors), at, weights[4:], errors)

    def best(changing: Sequence[int]) -> _Cubics:
        stride = max((highest - lowest) // _PLACES, 1)
        at = min(range(lowest, highest + 1, stride), key=lambda at: fit(at, changing).squares)
        near = range(max(at - stride + 1, lowest), min(at + stride, highest + 1))
        return min((fit(at, changing) for at in near), key=lambda found: found.squares)

    squares, at, leaps, errors = best([0, 1, 2, 3])
    # Errors that persist, from filtered noise or from a poor fit, could also feign a break.
    sums = np.add.reduceat(errors, np.arange(0, len(errors), scale))
    clear = squares + max((_CLEAR * noise) ** 2, _ABOVE_MISFIT * (sums @ sums) / scale)
    smooth = best([2, 3]).squares
    does_fit = squares < max(len(values) * (_FITS * noise) ** 2, smooth / _DWARFS * (scale <= 4))
    if not does_fit or smooth < clear:
        return []
    step, kink, bend = leaps[:3] * [1, 1 / span, 2 / span**2]
    at, dt = first + at, np.median(np.diff(t[first:stop]))
    has_hole = np.diff(t[first:stop]).max() > _HOLE * scale * dt
    if fit(at - first, [0, 2, 3]).squares < clear and abs(step) > abs(kink) * dt * _SLACK * scale:
        is_plain = not has_hole or (scale == 1 and squares < smooth / _DWARFS**2)
        return [Break(at, (float(fit(at - first, [0]).leaps[0]), 0.0, 0.0))] * bool(is_plain)
    # A change of acceleration between two samples leaves a little kink.
    if has_hole or abs(kink) < _SLACK * abs(bend) * dt * scale:
        return []
    if abs(step) < abs(kink) * dt * _SLACK * scale:
        # The two sides meet at the impact.
        met = t[at] - step / kink
        at = int(np.searchsorted(t, met - dt / 10))
        step = kink * (t[at] - met)
    return [Break(at, (float(step), float(kink), float(bend)))]


def _is_driven(u: Inputs, found: Break) -> bool:
    if u is None:
        return False
    steps = np.abs(np.diff(u[max(found.row - _DELAY, 0) : found.row + _AT_ONCE], axis=0))
    has_leapt = steps > _LEAP * np.median(steps, axis=0)
    return bool(has_leapt.any() if found.is_impact else has_leapt[-2 * _AT_ONCE :].any())
