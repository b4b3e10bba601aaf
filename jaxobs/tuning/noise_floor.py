"""The least sensor noise that a Kalman filter may be tuned to."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..analysis.sensor.noise import quantum
from ..data.logs import Log
from ..interface.observer import AbstractObserver


def rounding_bounds(observer: AbstractObserver, names: Sequence[str], data: Any) -> dict[str, Any]:
    """A lower bound on R, from the grid that y is rounded to, if R is tuned on logs.

    Where the process noise can explain every sample, the likelihood would take R to zero.
    """
    logs = [data] if isinstance(data, Log) else data
    is_logged = isinstance(logs, Sequence) and logs and all(isinstance(g, Log) for g in logs)
    if "R" not in names or not observer._traits.has_likelihood or not is_logged:
        return {}
    least, R = np.min([_rounding_variances(log) for log in logs], axis=0), observer.parameter("R")
    least = least.min() if np.ndim(R) == 0 else np.diag(least) if np.ndim(R) == 2 else least
    return {"R": (least, np.inf)} if np.any(least) else {}


def _rounding_variances(log: Log) -> np.ndarray:
    y = np.asarray(log.y)
    steps = np.array([quantum(column[~np.isnan(column)]) for column in y.T])
    usual = 1.0 if log.y_std is None else np.nanmedian(np.where(np.isnan(y), np.nan, log.y_std), 0)
    return steps**2 / 12 / np.where(usual > 0, usual, 1.0) ** 2
