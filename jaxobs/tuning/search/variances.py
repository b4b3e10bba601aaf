"""Moving variances by whole decades.

A variance that is far too small has no slope on its logarithmic scale, so descent leaves it there
and looks converged. One that is far off in the other direction takes descent many steps.
"""

import numpy as np

from ..coordinates.covariances import CovarianceCoordinates
from ..coordinates.vector import Part
from ..objective import Objective

_STRIDE, _MOST_STRIDES, _MOST_ROUNDS = np.log(30.0), 24, 3
# A walk ends where the loss has risen by this share, and must lower it by the second to count.
_RISE, _GAIN = 1e-2, 1e-4


def walked(objective: Objective, z: np.ndarray) -> np.ndarray:
    """The best point found from `z`, by moving all the variances together and then each alone."""
    is_variance = objective.coordinates.flags(_is_variance)
    if not is_variance.any():
        return z
    directions = [is_variance, *np.eye(len(z))[is_variance]][int(is_variance.sum() == 1) :]
    loss = objective.loss_at(z)
    for _ in range(_MOST_ROUNDS):
        before = loss
        for direction in directions:
            for sign in (1, -1):
                z, loss = _along(objective, z, loss, sign * _STRIDE * direction)
        if not loss < before:
            break
    return z


def _along(
    objective: Objective, z: np.ndarray, loss: float, stride: np.ndarray
) -> tuple[np.ndarray, float]:
    trial = z
    for _ in range(_MOST_STRIDES):
        before, trial = trial, np.clip(trial + stride, *objective.coordinates.box)
        found = objective.loss_at(trial)
        if np.isinf(found) or (trial == before).all():
            break
        rise = (found - loss) / objective.loss.unit(found)
        if rise < -_GAIN:
            z, loss = trial, found
        # Flat ground is worth crossing only upwards.
        elif rise > _RISE or stride.sum() < 0:
            break
    return z, loss


def _is_variance(part: Part) -> np.ndarray:
    count = len(part.variances) if isinstance(part, CovarianceCoordinates) else 0
    return np.arange(len(part.start)) < count
