"""Finite differences, which remove a smooth signal and leave its noise, and robust sizes."""

import math

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

Samples = Float[np.ndarray, " samples"]
Flags = Bool[np.ndarray, " samples"]
Inputs = Float[np.ndarray, "samples inputs"] | None
# The median absolute value of a standard normal variable.
MEDIAN_SIZE = 0.6745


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
    is_single = np.array_equal(y, y.astype(np.float32))
    rounding = np.finfo(np.float32 if is_single else float).eps * 4 * np.median(np.abs(y))
    return float(max(least if eighth < 1.01 * least else 0.0, rounding))


def detrended(y: Samples) -> Samples:
    """y less its least-squares line. SciPy's `detrend` would take a second to import."""
    index = np.arange(len(y)) - (len(y) - 1) / 2
    y = y - y.mean()
    return y - index * (index @ y) / (index @ index or 1.0)
