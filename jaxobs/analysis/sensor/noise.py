"""Quick estimates, with no model, of white, filtered and quantisation noise, and of motion."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

Samples = Float[np.ndarray, " samples"]
Flags = Bool[np.ndarray, " samples"]
Inputs = Float[np.ndarray, "samples inputs"] | None
# The median absolute value of a standard normal variable.
MEDIAN_SIZE = 0.6745
_ORDER, _SPACINGS, _FEWEST = 6, (1, 2, 4, 8, 16, 32, 64), 20
# Ratios of variances: the least of filtered noise to white, and the most growth that is level.
_ABOVE_WHITE, _LEVEL = 2.0, 3.0
# A spectrum ends flat if its very end has this share of the power of its last quarter.
_FLAT = 0.25
# Anything with more than this share of y's variance is signal.
_MOST_NOISE = 0.2
# Noise that has levelled off at this spacing is too quick to be part of a slow signal.
_QUICK = 8
# The widest spacing of a short log.
_SHORT = 16
# The input drives y if this many of its lags explain this share of what y's own past leaves.
_LAGS, _EXPLAINED = 8, 0.3
_MOST_ROWS = 20_000
# With fewer samples on each step of a staircase, its error is as good as white noise.
_LEAST_DWELL = 8
_FEWEST_EDGES, _FEWEST_LEVELS = 8, 5
_BLOCKS, _FEWEST_BLOCKS, _FEWEST_SAMPLES = 50, 10, 8
# A block moves if its variance is this many times the noise's, which filtered noise does not reach.
_ABOVE_NOISE = 10.0
# At these lags, noise has no more autocorrelation than this.
_LONG_LAGS, _MOST_CORRELATION = range(16, 32), 0.4
_MOST_SAMPLES = 100_000
# A step is on a grid if it is off by under this share of a quantum. This share of steps must be.
_OFF_GRID, _ON_GRID = 0.1, 0.95


def differences(t: Samples, y: Samples, order: int) -> Float[np.ndarray, " samples-order"]:
    """Divided differences, scaled so that white noise keeps its size at any stamps."""
    steps = np.diff(t)
    if np.ptp(steps) < 1e-6 * steps[0]:
        return np.diff(y, order) / math.comb(2 * order, order) ** 0.5
    times, values = (sliding_window_view(a, order + 1).T for a in (t / steps.mean(), y))
    weights = [
        1 / np.prod([own - other for j, other in enumerate(times) if j != k], axis=0)
        for k, own in enumerate(times)
    ]
    weighted = np.array(weights) * (values - values[:1])
    return np.sum(weighted, axis=0) / np.linalg.norm(weights, axis=0)


def deviation(values: Samples) -> float:
    """A standard deviation from the median absolute deviation about zero, to ignore outliers."""
    return float(np.median(np.abs(values)) / MEDIAN_SIZE)


def resolution(y: Samples) -> float:
    """The quantisation step of y: its least step if that recurs eight times, else its rounding."""
    steps = np.abs(np.diff(y))
    steps = steps[steps > 0]
    if 0 < len(steps) < 8 and steps.min() == 1 and not (y % 1).any():
        return 1.0  # A counter that hardly moves.
    least, eighth = np.partition(steps, (0, 7))[[0, 7]] if len(steps) >= 8 else np.zeros(2)
    return float(max(least if eighth < 1.01 * least else 0.0, rounding(y)))


def rounding(y: Samples) -> float:
    """A few units in the last place of y, in float32 if it has been through that."""
    is_single = np.array_equal(y, y.astype(np.float32))
    return float(np.finfo(np.float32 if is_single else float).eps * 4 * np.median(np.abs(y)))


def quantum(y: Samples) -> float:
    """The step of a grid that y keeps to, even if it always moves by many; else zero."""
    steps = np.diff(y)
    sizes = np.abs(np.concatenate([steps, np.diff(steps)]))
    sizes = sizes[sizes > 8 * max(rounding(y), np.finfo(float).eps * np.abs(y).max(initial=0))]
    if len(sizes) < _FEWEST_EDGES:
        return 0.0
    # A file's decimals may be a finer grid than the sensor's, so the coarser is tried first.
    for least in np.quantile(sizes, (0.2, 0.05, 0.0), method="lower"):
        unit = sizes[np.abs(sizes / least - 1) < _OFF_GRID].mean()
        counts = steps[steps != 0] / unit
        if np.mean(np.abs(counts - np.round(counts)) < _OFF_GRID) > _ON_GRID:
            is_counted = np.abs(counts) > 0.5
            return float(unit) if is_counted.mean() > _ON_GRID else 0.0
    return 0.0


def detrended(y: Samples) -> Samples:
    """y less its least-squares line. SciPy's `detrend` would take a second to import."""
    index = np.arange(len(y)) - (len(y) - 1) / 2
    y = y - y.mean()
    return y - index * (index @ y) / (index @ index or 1.0)


class NoiseVariances(NamedTuple):
    white: float
    # None if nothing looks like filtered noise.
    filtered: float | None


def find_noise(t: Samples, y: Samples, u: Inputs) -> NoiseVariances:
    """Estimate the noise from differences of samples that are further and further apart.

    White noise is the same size at every spacing. Filtered noise grows until the samples are far
    enough apart to be independent, and then levels off. A signal goes on growing.
    """
    if len(y) <= _ORDER + 1:
        return NoiseVariances(0.0, None)
    spacings = [k for k in _SPACINGS if k == 1 or len(y) >= k * _FEWEST]
    white, *wider = (_variance(t, y, spacing) for spacing in spacings)
    if 2 < spacings[-1] <= _SHORT and wider[-2] < _LEVEL * white:
        # A moving average shows only at its own length, and a short log ends before it levels off.
        wider.append(wider[-1])
    for k, (here, further) in enumerate(itertools.pairwise(wider)):
        # On a short log a slow signal is little more than its trend.
        most = _MOST_NOISE * np.var(y if spacings[k + 1] <= _QUICK else detrended(y))
        if _ABOVE_WHITE * white < here < most and further < _LEVEL * here and not _follows(y, u):
            return NoiseVariances(white, max(here, further))
    return NoiseVariances(white, None)


def noise_floor(y: Samples) -> tuple[float, bool]:
    """The variance of white noise as strong as y's fastest changes, and whether they are white."""
    fast, fastest = (
        deviation(np.diff(y, order)) ** 2 / math.comb(2 * order, order)
        for order in (_ORDER, min(4 * _ORDER, len(y) // 2))
    )
    return fastest, fastest > _FLAT * fast


def _variance(t: Samples, y: Samples, spacing: int) -> float:
    phases = range(0, spacing, max(spacing // 4, 1))
    parts = [differences(t[k::spacing], y[k::spacing], _ORDER) for k in phases]
    return deviation(np.concatenate(parts)) ** 2


def _follows(y: Samples, u: Inputs) -> bool:
    """Whether u explains y's quick changes, which are then no noise: an ARX fit against an AR."""
    if u is None:
        return False
    changes = (np.diff(a[:_MOST_ROWS], axis=0) for a in (y, u))
    past, inputs = (sliding_window_view(a, _LAGS + 1, 0) for a in changes)

    def residual(terms: np.ndarray) -> float:
        terms = terms / (np.linalg.norm(terms, axis=0) + np.finfo(float).tiny)
        return float(np.var(past[:, -1] - terms @ np.linalg.lstsq(terms, past[:, -1])[0]))

    both = np.hstack([past[:, :-1], inputs.reshape(len(past), -1)])
    return residual(both) < (1 - _EXPLAINED) * residual(past[:, :-1])


class Staircase(NamedTuple):
    """A reading that stays put for many samples: a slow encoder, or a slow sensor that is held."""

    height: float
    # The usual number of samples on a step.
    dwell: int
    # The times of the edges, and the values halfway up them.
    t: Samples
    y: Samples

    @property
    def variance(self) -> float:
        return self.height**2 / 12


def find_staircase(t: Samples, y: Samples) -> Staircase | None:
    edges = np.flatnonzero(np.diff(y))
    if not _FEWEST_EDGES <= len(edges) <= len(y) / 2 or len(np.unique(y)) < _FEWEST_LEVELS:
        return None
    rises = y[edges + 1] - y[edges]
    # A reading that flickers at an edge goes to and fro, which says nothing of its pace.
    dwells = np.diff(edges)[rises[1:] * rises[:-1] > 0]
    if len(dwells) < _FEWEST_EDGES / 2 or np.median(dwells) < _LEAST_DWELL:
        return None
    middles = ((a[edges] + a[edges + 1]) / 2 for a in (t, y))
    return Staircase(float(np.median(np.abs(rises))), int(np.median(dwells)), *middles)


def find_motion(y: Samples) -> Float[np.ndarray, " blocks"]:
    """The variance of y in each of up to 50 equal blocks, or zero where y is at rest."""
    blocks = min(len(y) // _FEWEST_SAMPLES, _BLOCKS)
    if blocks < _FEWEST_BLOCKS:
        return np.zeros(0)
    parts = np.array_split(y, blocks)
    variances = np.array([np.var(part) for part in parts])
    noise = np.median([np.var(detrended(part)) for part in parts])
    return np.where(variances > _ABOVE_NOISE * noise, variances, 0.0)


def is_at_rest(y: Samples) -> bool:
    """Whether y is noise alone. A tone's variance is as steady, but it correlates at long lags."""
    if find_motion(y).any() or len(y) < 4 * _LONG_LAGS.stop:
        return False
    y = detrended(y[:_MOST_SAMPLES])
    return all(abs(y[lag:] @ y[:-lag]) <= _MOST_CORRELATION * (y @ y) for lag in _LONG_LAGS)
