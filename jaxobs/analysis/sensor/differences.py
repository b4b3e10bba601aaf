"""Differences, which remove a smooth signal and leave its noise."""

import math

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

Samples = Float[np.ndarray, " samples"]
# The median size of a standard normal variable.
_MEDIAN_SIZE = 0.6745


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
    return np.sum(np.array(weights) * (values - values[:1]), axis=0) / np.linalg.norm(
        weights, axis=0
    )


def deviation(values: Samples) -> float:
    """A standard deviation about zero, which outliers do not move."""
    return float(np.median(np.abs(values)) / _MEDIAN_SIZE)


def detrended(y: Samples) -> Samples:
    """SciPy's own would add a second of imports to a first answer."""
    index = np.arange(len(y)) - (len(y) - 1) / 2
    y = y - y.mean()
    return y - index * (index @ y) / (index @ index or 1.0)
