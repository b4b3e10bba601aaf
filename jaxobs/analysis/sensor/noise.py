"""A quick look at the noise, from differences of samples further and further apart.

White noise is the same size at every spacing. Filtered noise grows until the samples are far enough
apart to be independent, and then levels off. A signal goes on growing.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from .differences import Samples, detrended, deviation, differences

_ORDER, _SPACINGS, _FEWEST = 6, (1, 2, 4, 8, 16, 32, 64), 20
# Ratios of variances: that of filtered noise to the white, and the most growth that is level.
_MORE, _LEVEL = 2.0, 3.0
# Anything with more than this share of y's variance is signal.
_MOST_NOISE = 0.2
# Noise that has levelled off at this spacing is too quick to be part of a slow signal.
_QUICK = 8
# The widest spacing of a short log.
_SHORT = 16
_LAGS, _MOST_ROWS, _EXPLAINED = 8, 20_000, 0.3


class Noise(NamedTuple):
    """Variances."""

    white: float
    # None if nothing looks like filtered noise.
    filtered: float | None


def find_noise(t: Samples, y: Samples, u: Float[np.ndarray, "samples inputs"] | None) -> Noise:
    if len(y) <= _ORDER + 1:
        return Noise(0.0, None)
    spacings = [k for k in _SPACINGS if k == 1 or len(y) >= k * _FEWEST]
    white, *wider = (_variance(t, y, spacing) for spacing in spacings)
    if 2 < spacings[-1] <= _SHORT and wider[-2] < _LEVEL * white:
        # A moving average shows only at its own length, and a short log ends before it levels off.
        wider.append(wider[-1])
    for k, (here, further) in enumerate(itertools.pairwise(wider)):
        # On a short log a slow signal is little more than its trend.
        most = _MOST_NOISE * np.var(y if spacings[k + 1] <= _QUICK else detrended(y))
        if _MORE * white < here < most and further < _LEVEL * here and not _follows(y, u):
            return Noise(white, max(here, further))
    return Noise(white, None)


def _variance(t: Samples, y: Samples, spacing: int) -> float:
    phases = range(0, spacing, max(spacing // 4, 1))
    parts = [differences(t[k::spacing], y[k::spacing], _ORDER) for k in phases]
    return deviation(np.concatenate(parts)) ** 2


def _follows(y: Samples, u: Float[np.ndarray, "samples inputs"] | None) -> bool:
    """Whether the input explains y's quick changes, which are then no noise."""
    if u is None:
        return False
    past, inputs = (
        sliding_window_view(np.diff(a[:_MOST_ROWS], axis=0), _LAGS + 1, 0) for a in (y, u)
    )

    def residual(terms: np.ndarray) -> float:
        terms = terms / (np.linalg.norm(terms, axis=0) + np.finfo(float).tiny)
        return float(np.var(past[:, -1] - terms @ np.linalg.lstsq(terms, past[:, -1])[0]))

    both = np.hstack([past[:, :-1], inputs.reshape(len(past), -1)])
    return residual(both) < (1 - _EXPLAINED) * residual(past[:, :-1])
