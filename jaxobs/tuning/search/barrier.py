"""Descent under constraints that are computed on the host, by a logarithmic barrier.

    minimise  log loss − weight · Σ log spare

The weight falls from one descent to the next. Every point that is taken keeps the constraints, so
the search can be stopped at any step.
"""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from jaxtyping import PRNGKeyArray

from ..objective import LogObjective, Objective, Points, Values
from .descent import BestPoints, Optimizer, descend

# The share by which each constraint is met, which is negative if it is not.
Spare = Callable[[Values], np.ndarray]
# With the last weight, the loss is within about that share of the best.
_WEIGHTS = (0.1, 0.01, 0.001)
_DIFFERENCE = 1e-4


class Limits(Protocol):
    def spare(self, values: Values) -> np.ndarray: ...

    def first_point(self, objective: Objective, key: PRNGKeyArray) -> tuple[np.ndarray, bool]:
        """A point that keeps the constraints, and True; or else the nearest miss, and False."""
        ...


class _Barrier(LogObjective):
    spare: Spare
    weight: np.ndarray

    def __init__(self, problem: LogObjective, spare: Spare, weight: float) -> None:
        self.objective, self.floor = problem.objective, problem.floor
        self.spare, self.weight = spare, np.asarray(weight)
        self.tolerance = np.asarray(weight / 100)

    def values_and_gradients(self, z: Points) -> tuple[np.ndarray, np.ndarray]:
        """For one start. The constraints' slopes are finite differences, taken inside the box."""
        spare = self.spare(self.objective.values_at(z[0]))
        if (spare <= 0).any():
            return np.full(1, np.inf), np.zeros_like(z)
        steps = np.where(z[0] + _DIFFERENCE > self.box[1], -_DIFFERENCE, _DIFFERENCE)
        moved = np.array([self.spare(self.objective.values_at(z[0] + s)) for s in np.diag(steps)])
        # A margin may fall off a cliff, where a new crossover appears. That is no slope.
        slopes = np.where(np.abs(moved - spare) < 0.1, moved - spare, 0.0) / steps[:, None]
        value, gradient = super().values_and_gradients(z)
        value = value - self.weight * np.log(spare).sum()
        return value, gradient - self.weight * (slopes / spare).sum(axis=1)


def constrained_descents(
    problem: LogObjective, spare: Spare, z: Points, optimizer: Optimizer
) -> Iterator[BestPoints]:
    """As `descend`, from one point that keeps the constraints. Its values leave out the barrier."""
    for weight in _WEIGHTS:
        for reached in descend(_Barrier(problem, spare, weight), z, optimizer):
            z = reached.points
            loss = problem.objective.loss_at(z[0])
            converged = reached.converged & (weight == _WEIGHTS[-1])
            yield BestPoints(z, np.array([problem.of_loss(loss)]), converged, np.zeros(1, bool))
