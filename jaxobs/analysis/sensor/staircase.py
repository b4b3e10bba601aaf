"""A reading that stays put for many samples: a slow encoder, or a slow sensor that is held."""

from typing import NamedTuple

import numpy as np

from .differences import Samples

# With fewer samples on a step, its error is as good as noise.
_LEAST_DWELL = 8
_FEWEST_EDGES, _FEWEST_LEVELS = 8, 5


class Staircase(NamedTuple):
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
    if len(dwells) < _FEWEST_EDGES / 2 or (dwell := int(np.median(dwells))) < _LEAST_DWELL:
        return None
    middles = ((a[edges] + a[edges + 1]) / 2 for a in (t, y))
    return Staircase(float(np.median(np.abs(rises))), dwell, *middles)
