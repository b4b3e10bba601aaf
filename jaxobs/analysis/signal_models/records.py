"""One channel laid on an even grid, so that a model is sampled once whatever the stamps.

Each sample goes to its nearest grid point, and is read there through a Taylor series.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

# The grid's step is the usual mean of this many intervals, which evens out jitter and bursts.
_AVERAGED = 48
# Empty grid points may be this many times the samples. Past that, the longest holes are cut out.
_MOST_EMPTY = 2
# What lies beyond is the stamps' rounding, which would make an even log look uneven.
_OFFSET_DIGITS = 6


class Record(NamedTuple):
    """A row for each sample, and for each grid point that has none."""

    y: Float[np.ndarray, " rows"]
    # The sample's time less the grid point's.
    offset: Float[np.ndarray, " rows"]
    present: Bool[np.ndarray, " rows"]
    # Whether the row is at a new grid point, and whether the signal's past is lost there.
    moves: Bool[np.ndarray, " rows"]
    restarts: Bool[np.ndarray, " rows"]

    @staticmethod
    def of(t: Float[np.ndarray, " samples"], y: Float[np.ndarray, " samples"]) -> "Record":
        """`t` is in steps of the grid."""
        points = np.round(t)
        empty = np.maximum(np.diff(points, prepend=0) - 1, 0)
        by_length = np.argsort(empty, kind="stable")
        is_cut = np.zeros(len(t), bool)
        is_cut[by_length] = np.cumsum(empty[by_length]) > _MOST_EMPTY * len(t)
        rows = (np.cumsum(1 + empty * ~is_cut) - 1).astype(int)

        def spread(values: np.ndarray, elsewhere: float | bool) -> np.ndarray:
            result = np.full(rows[-1] + 1, elsewhere)
            result[rows] = values
            return result

        return Record(
            y=spread(y, 0.0),
            offset=spread(np.round(t - points, _OFFSET_DIGITS), 0.0),
            present=spread(np.ones(len(t), bool), False),
            moves=spread(np.diff(points, prepend=-1) > 0, True),
            restarts=spread(is_cut | (rows == 0), False),
        )

    def excerpt(self, stretches: int, length: int) -> "Record":
        """Evenly spread stretches of `length` rows, or all if that is not much more."""
        if len(self.y) <= 1.5 * stretches * length:
            return self
        firsts = np.linspace(0, len(self.y) - length, stretches).astype(int)
        rows = (firsts[:, None] + np.arange(length)).ravel()
        part = Record(*(field[rows] for field in self))
        return part._replace(restarts=part.restarts | np.isin(rows, firsts))

    def scored(self, order: int) -> Bool[np.ndarray, " rows"]:
        """The samples after the `order` that fix the signal, at the start and at each restart."""
        before = np.cumsum(self.present) - self.present
        return self.present & (before - np.maximum.accumulate(before * self.restarts) >= order)


def grid_step(t: Float[np.ndarray, " samples"]) -> float:
    span = min(_AVERAGED, max(len(t) // 8, 1))
    return float(np.median(t[span:] - t[:-span]) / span)
