"""Descent in a box from several starts at once, stepping back from bad trials."""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np
import optax
from jaxtyping import Bool, Float

from ...numerics.precision import epsilon
from ..objective import LogObjective, Points
from .directions import LBFGS, GivenOptimizer

_FIRST_RADIUS = 0.5
# Descent ends after this many steps in a row that each gain less than the problem's tolerance.
_PATIENCE = 3
# A user's optimiser may stand still for reasons of its own, so there the slope must vanish too.
_STILL, _FLAT = 1e-9, 1e-4
# Both in the logarithm of the loss.
_STEEP, _WORTH_A_RESTART = 0.3, 1e-3


class Progress(NamedTuple):
    """The best point that each start has reached."""

    points: Points
    values: Float[np.ndarray, " starts"]
    converged: Bool[np.ndarray, " starts"]
    # Whether the last trial that failed was invalid, so that the point rests on that limit.
    blocked: Bool[np.ndarray, " starts"]


def descend(
    problem: LogObjective, z: Points, optimizer: optax.GradientTransformation | None
) -> Generator[Progress, None, Progress]:
    """Yield after each evaluation, until every start has converged.

    The default is L-BFGS inside a trust radius, and takes only steps that lower the objective.
    Optax's own line search cannot do that here, because validity is checked on the host. A given
    optimiser is followed wherever it stays finite and valid.
    """
    while True:
        descent = _Descent(problem, z, optimizer)
        before = descent.best.values
        yield descent.best
        while not descent.best.converged.all():
            descent.step()
            yield descent.best
        # At a kink L-BFGS's memory can mislead it for good, while the slope is still steep.
        z, has_gained = descent.best.points, descent.best.values < before - _WORTH_A_RESTART
        if optimizer is not None or not (descent.is_steep & has_gained).any():
            return descent.best


class _Descent:
    """Each array has a row for each start."""

    def __init__(self, problem: LogObjective, z: Points, optimizer: Any) -> None:
        self._problem, self._monotone = problem, optimizer is None
        self._stepper = LBFGS(z) if optimizer is None else GivenOptimizer(optimizer, problem, z)
        f, g = problem.values_and_gradients(z)
        f = np.where(np.isfinite(f) & np.isfinite(g).all(axis=1), f, np.inf)
        self.best = Progress(z, f, np.isinf(f), np.zeros(len(z), bool))
        self._z: np.ndarray = z
        self._f: np.ndarray = f
        self._g: np.ndarray = g
        self._direction: np.ndarray = np.zeros_like(z)
        self._radius: np.ndarray = np.full(len(z), _FIRST_RADIUS if self._monotone else np.inf)
        self._moved: np.ndarray = np.isfinite(f)
        self._stalls: np.ndarray = np.zeros(len(z), int)

    @property
    def is_steep(self) -> Bool[np.ndarray, " starts"]:
        slopes = np.where(self._pinned(self._g), 0.0, self._g)
        return (np.abs(slopes).max(axis=1) > _STEEP) & ~self.best.blocked

    def _pinned(self, g: np.ndarray) -> np.ndarray:
        lower, upper = self._problem.box
        return (self._z <= lower) & (g > 0) | (self._z >= upper) & (g < 0)

    def step(self) -> None:
        problem, z, f, (lower, upper) = self._problem, self._z, self._f, self._problem.box
        (_, _, done, blocked), tolerance = self.best, float(problem.tolerance)
        g = np.where(done[:, None], 0.0, self._g)
        pinned = self._pinned(g)
        step, length, is_whole = self._proposal(g, pinned)
        trial = np.clip(z + step, lower, upper)
        f_trial, g_trial = problem.values_and_gradients(trial)
        sound = np.isfinite(f_trial) & np.isfinite(g_trial).all(axis=1)
        wanted = ~done & sound & ((f_trial < f) | (not self._monotone))
        moved = np.array([ok and problem.is_valid(t) for ok, t in zip(wanted, trial, strict=True)])
        blocked = np.where(wanted & ~moved, True, blocked & (done | ~is_whole & wanted))

        if self._monotone:
            gain = np.where(moved, f, 0.0) - np.where(moved, f_trial, 0.0)
            self._stalls = np.where(moved, (self._stalls + 1) * (gain < tolerance), self._stalls)
            self._radius = np.where(moved, np.maximum(self._radius, 2.5 * length), length / 4)
            # A refused step that promised less than the tolerance is not worth shortening.
            done = done | ~moved & (np.abs((g * step).sum(axis=1)) < tolerance / 100)
        else:
            is_flat = np.abs(np.where(pinned, 0.0, g)).max(axis=1) < _FLAT
            is_still = np.abs(trial - z).max(axis=1) < _STILL
            self._stalls = (self._stalls + 1) * (is_still & (is_flat | blocked))
            self._radius = np.where(moved, np.inf, length / 2)
        done = done | (self._stalls >= _PATIENCE) | (self._radius < 10 * epsilon())

        self._z, self._f = np.where(moved[:, None], trial, z), np.where(moved, f_trial, f)
        self._g, self._moved = np.where(moved[:, None], g_trial, g), moved & ~done
        points = np.where((self._f < self.best.values)[:, None], self._z, self.best.points)
        self.best = Progress(points, np.minimum(self._f, self.best.values), done, blocked)

    def _proposal(self, g: np.ndarray, pinned: np.ndarray) -> tuple[np.ndarray, ...]:
        """The next step, its length, and whether the radius left it whole."""
        if self._moved.any():
            fresh = self._stepper(self._z, self._f, g, pinned, self._moved, self._radius)
            self._direction = np.where(self._moved[:, None], fresh, self._direction)
        size = np.abs(self._direction).max(axis=1)
        stays = self.best.converged | ~np.isfinite(size)
        length = np.where(stays, 0.0, np.minimum(size, self._radius))
        share = length / np.where(length > 0, size, 1.0)
        return np.nan_to_num(self._direction) * share[:, None], length, ~(length < size)
