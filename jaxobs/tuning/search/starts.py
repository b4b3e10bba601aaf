"""Where descent starts: the best points of a Sobol sequence, and a coarse search of variances."""

import jax
import numpy as np
import scipy  # Its `stats` takes half a second, and loads only on use.
from jaxtyping import PRNGKeyArray

from ...numerics.arrays import Array
from ...numerics.checks import count
from ..coordinates.covariances import CovarianceCoordinates
from ..coordinates.vector import Coordinates, Part
from ..objective import Objective, Points

# The default number of starts where the loss has many basins.
_DEFAULT_STARTS = 4
# The coarse search multiplies a variance by 30 at each stride.
_STRIDE = np.log(30.0)
_MOST_STRIDES, _MOST_ROUNDS = 24, 3
# It stops where the loss has risen by the first share, and moves only for a gain of the second.
_RISE, _GAIN = 1e-2, 1e-4


def count_starts(coordinates: Coordinates, starts: int | None) -> int:
    if starts is not None:
        return count(starts, "starts")
    return _DEFAULT_STARTS if any(part.basins for part in coordinates.parts) else 1


def starting_points(objective: Objective, starts: int, key: PRNGKeyArray) -> tuple[Points, float]:
    """The given observer and the best of a scattered search, with a typical loss among them."""
    coordinates = objective.coordinates
    typical = objective.loss_at(coordinates.start)
    points = coordinates.start[None]
    if not np.isfinite(typical):
        points = points[:0]
    if len(points) < starts:
        basins = coordinates.flags(lambda part: part.basins)
        moving = basins if basins.any() else np.ones_like(basins)
        candidates = scattered(coordinates, moving, key)
        losses = np.array([objective.loss_at(z) for z in candidates])
        points = np.concatenate([points, _best_apart(candidates, losses, starts - len(points))])
        typical = min(typical, losses.min())
    return points, typical


def scattered(coordinates: Coordinates, moving: np.ndarray, key: PRNGKeyArray) -> Points:
    """Candidates spread evenly over the box along the `moving` coordinates."""
    start, (lower, upper) = coordinates.start, coordinates.box
    seed = int(jax.random.key_data(key)[-1])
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


def search_variances(objective: Objective, z: np.ndarray) -> np.ndarray:
    """The best point found from `z`, by moving all the variances together and then each alone.

    A variance that is far too small has no slope on its logarithmic scale, so descent leaves it
    there and looks converged. One that is far too large takes descent many steps.
    """
    is_variance = objective.coordinates.flags(_is_variance)
    if not is_variance.any():
        return z
    directions = list(np.eye(len(z))[is_variance])
    if len(directions) > 1:
        directions.insert(0, is_variance)
    loss = objective.loss_at(z)
    for _ in range(_MOST_ROUNDS):
        before = loss
        for direction in directions:
            for sign in (1, -1):
                z, loss = _line_search(objective, z, loss, sign * _STRIDE * direction)
        if not loss < before:
            break
    return z


def _line_search(
    objective: Objective, z: np.ndarray, loss: float, stride: np.ndarray
) -> tuple[np.ndarray, float]:
    trial = z
    for _ in range(_MOST_STRIDES):
        before = trial
        trial = np.clip(trial + stride, *objective.coordinates.box)
        found = objective.loss_at(trial)
        if np.isinf(found) or (trial == before).all():
            break
        rise = (found - loss) / objective.loss.unit(found)
        if rise < -_GAIN:
            z, loss = trial, found
        # Where the loss is flat, only a larger variance can change it.
        elif rise > _RISE or stride.sum() < 0:
            break
    return z, loss


def _is_variance(part: Part) -> np.ndarray:
    variances = len(part.variances) if isinstance(part, CovarianceCoordinates) else 0
    return np.arange(len(part.start)) < variances
