"""Keeping the part of a log that moves."""

import numpy as np

from ..analysis.sensor.differences import detrended
from ..analysis.survey import Survey

_BLOCKS, _FEWEST = 50, 8
# Rows that hold less than this share of the motion show nothing of it.
_NEGLIGIBLE = 0.02
# A block moves if its variance is this many times the noise's, which filtered noise does not reach.
_ABOVE_NOISE = 10.0


def holds_motion(seen: list[Survey], first: int, stop: int) -> bool:
    """Whether those rows hold a fair share of the motion, of some channel that has any."""
    shares = [share for survey in seen if (share := _share(survey, first, stop)) is not None]
    return not shares or max(shares) > _NEGLIGIBLE


def _share(survey: Survey, first: int, stop: int) -> float | None:
    if (blocks := min(len(survey.y) // _FEWEST, _BLOCKS)) < 10:
        return None
    parts = np.array_split(survey.y, blocks)
    variances = np.array([np.var(part) for part in parts])
    noise = np.median([np.var(detrended(part)) for part in parts])
    motion = np.where(variances > _ABOVE_NOISE * noise, variances, 0.0)
    middles = np.array([rows[len(rows) // 2] for rows in np.array_split(survey.kept, blocks)])
    inside = (middles >= first) & (middles < stop)
    return float(motion[inside].sum() / motion.sum()) if motion.any() else None
