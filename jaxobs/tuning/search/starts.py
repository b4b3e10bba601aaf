"""Where descent starts from."""

import jax
import numpy as np
import scipy  # Its `stats` takes half a second, and loads only on use.
from jaxtyping import PRNGKeyArray

from ...numerics.arrays import Array
from ...numerics.checks import count
from ..coordinates.vector import Coordinates
from ..objective import Objective, Points

# Where the loss has many basins.
_DEFAULT_STARTS = 4


def how_many(coordinates: Coordinates, starts: int | None) -> int:
    if starts is not None:
        return count(starts, "starts")
    return _DEFAULT_STARTS if any(part.basins for part in coordinates.parts) else 1


def starting_points(objective: Objective, starts: int, key: PRNGKeyArray) -> tuple[Points, float]:
    """The given observer and the best of a scattered search, with a typical loss among them."""
    coordinates = objective.coordinates
    typical = objective.loss_at(coordinates.start)
    points = coordinates.start[None][: int(np.isfinite(typical))]
    if len(points) < starts:
        basins, seed = coordinates.flags(lambda part: part.basins), jax.random.key_data(key)[-1]
        moving = basins | ~basins.any()
        candidates = _scattered(coordinates.start, coordinates.box, moving, int(seed))
        losses = np.array([objective.loss_at(z) for z in candidates])
        points = np.concatenate([points, _best_apart(candidates, losses, starts - len(points))])
        typical = min(typical, losses.min())
    return points, typical


def _scattered(start: np.ndarray, box: np.ndarray, moving: np.ndarray, seed: int) -> Points:
    """Candidates spread evenly over the box along the `moving` coordinates."""
    lower, upper = box
    low = np.where(np.isfinite(lower), lower, start - 3)[moving]
    high = np.where(np.isfinite(upper), upper, start + 3)[moving]
    cube = scipy.stats.qmc.Sobol(len(low), rng=seed).random(128 if len(low) == 1 else 256)
    points = np.tile(start, (len(cube), 1))
    points[:, moving] = low + (high - low) * cube
    return points


def _best_apart(points: Points, values: np.ndarray, wanted: int) -> Points:
    """The best candidates that are not neighbours, and so likely lie in different basins."""
    reach = 0.1 * np.ptp(points, axis=0)
    chosen: list[Array] = []
    for index in np.argsort(values)[: np.isfinite(values).sum()]:
        if len(chosen) < wanted and all((abs(points[index] - c) > reach).any() for c in chosen):
            chosen.append(points[index])
    return np.reshape(chosen, (len(chosen), points.shape[1]))
