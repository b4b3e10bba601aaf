"""Where in a log the signal moves."""

import numpy as np
from jaxtyping import Float

from .differences import Samples, detrended

_BLOCKS, _FEWEST_BLOCKS, _FEWEST_SAMPLES = 50, 10, 8
# A block moves if its variance is this many times the noise's, which filtered noise does not reach.
_ABOVE_NOISE = 10.0
# At these lags, noise has no more autocorrelation than this.
_LONG_LAGS, _MOST_CORRELATION = range(16, 32), 0.4
_MOST_SAMPLES = 100_000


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
