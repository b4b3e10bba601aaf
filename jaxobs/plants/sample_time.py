"""A discrete plant takes exactly one step a sample, give or take jitter in the stamps."""

import numpy as np
from jaxtyping import Bool, Float

from ..errors import InputError
from ..numerics.arrays import Array
from ..numerics.checks import positive
from ..numerics.tracing import namespace
from .base import AbstractPlant

# An interval further than this from the sample time, relatively, is no mere jitter.
_MOST_JITTER = 0.5
# A clock may run this much fast or slow.
_MOST_DRIFT = 1e-3


def as_sample_time(dt: float | None) -> float | None:
    if isinstance(dt, bool):
        raise InputError("dt must be the sample time in seconds, or None in continuous time.")
    return None if dt is None else float(positive(dt, "dt"))


def even_intervals(dt: Array | float) -> Float[Array, " 2"]:
    """Two intervals of `dt`, which stand for an even grid. One would be taken for a live step."""
    return dt * np.ones(2)


def keeps_sample_time(plant: AbstractPlant, intervals: Float[Array, " samples"]) -> Bool[Array, ""]:
    """Whether the intervals suit the plant's sample time, as any do in continuous time."""
    if plant.dt is None:
        return np.asarray(True)
    xp = namespace(intervals)
    ratios = intervals / plant.dt
    # One interval alone, as in a live step, cannot tell drift from jitter.
    drift = xp.maximum(_MOST_DRIFT, xp.ptp(ratios) / len(ratios) ** 0.5)
    if len(ratios) == 1:
        drift = _MOST_JITTER
    return (xp.abs(ratios.mean() - 1) <= drift) & (xp.abs(ratios - 1) <= _MOST_JITTER).all()


def check_sample_time(plant: AbstractPlant, intervals: Float[Array, " samples"]) -> None:
    intervals = np.atleast_1d(intervals)
    if plant.dt is None or keeps_sample_time(plant, intervals):
        return
    ratios = intervals / plant.dt
    if abs(np.median(ratios) - 1) < _MOST_JITTER / 2 and ratios.max() > 1 + _MOST_JITTER:
        raise InputError(
            f"The plant steps every {plant.dt:g} s, but the log skips {intervals.max():g} "
            f"s before sample {ratios.argmax() + 1}. Insert the lost rows with y = NaN."
        )
    raise InputError(
        f"The plant's sample time is {plant.dt:g} s, but the samples are "
        f"{intervals.mean():g} s apart, the closest {intervals.min():g} s. "
        "Discretise the plant at the log's sample time, or resample the log."
    )
