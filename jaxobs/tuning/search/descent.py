"""Projected L-BFGS in a trust radius, or a user's optax optimiser, from several starts at once.

Throughout, z is a point, f the objective there and g its gradient, with a row for each start.
"""

import contextlib
import functools
import traceback
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Bool, Float

from ...errors import InputError
from ...numerics.arrays import Array, epsilon
from ...numerics.loops import select
from ..objective import LogObjective, Points

Optimizer = optax.GradientTransformation | None
_FIRST_RADIUS = 0.5
# Descent ends after this many steps in a row that each gain less than the problem's tolerance.
_PATIENCE = 3
# A user's optimiser may stand still for reasons of its own, so there the slope must vanish too.
_STILL, _FLAT = 1e-9, 1e-4
# Descent restarts where the log of the loss is still this steep, and fell by this much last time.
_STEEP, _WORTH_A_RESTART = 0.3, 1e-3
_LBFGS = optax.scale_by_lbfgs(memory_size=30)


class BestPoints(NamedTuple):
    """The best point that each start has reached."""

    points: Points
    values: Float[np.ndarray, " starts"]
    converged: Bool[np.ndarray, " starts"]
    # Whether the last trial that failed was invalid, so that the point rests on that limit.
    blocked: Bool[np.ndarray, " starts"]


def descend(
    problem: LogObjective, z: Points, optimizer: Optimizer
) -> Generator[BestPoints, None, BestPoints]:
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
        z = descent.best.points
        has_gained = descent.best.values < before - _WORTH_A_RESTART
        if optimizer is not None or not (descent.is_steep & has_gained).any():
            return descent.best


class _Descent:
    """One descent from every start, which steps back from trials that are worse or invalid."""

    def __init__(self, problem: LogObjective, z: Points, optimizer: Any) -> None:
        self._problem = problem
        self._monotone = optimizer is None
        self._stepper = _QuasiNewton(z) if self._monotone else _UserOptimizer(optimizer, problem, z)
        f, g = problem.values_and_gradients(z)
        f = np.where(np.isfinite(f) & np.isfinite(g).all(axis=1), f, np.inf)
        self.best = BestPoints(z, f, np.isinf(f), np.zeros(len(z), bool))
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
        """The active set: coordinates on a bound that the gradient pushes them against."""
        lower, upper = self._problem.box
        return ((self._z <= lower) & (g > 0)) | ((self._z >= upper) & (g < 0))

    def step(self) -> None:
        """Evaluate one trial for each start, take those that are good, and adapt the radius."""
        problem, z, f = self._problem, self._z, self._f
        done = self.best.converged
        g = np.where(done[:, None], 0.0, self._g)
        pinned = self._pinned(g)
        step, length, is_cut = self._proposal(g, pinned)
        trial = np.clip(z + step, *problem.box)
        f_trial, g_trial = problem.values_and_gradients(trial)

        wanted = ~done & np.isfinite(f_trial) & np.isfinite(g_trial).all(axis=1)
        if self._monotone:
            wanted &= f_trial < f
        moved = np.array([ok and problem.is_valid(t) for ok, t in zip(wanted, trial, strict=True)])
        # A start stays blocked while it creeps up to the limit in steps that the radius cuts short.
        still_blocked = self.best.blocked & (done | (is_cut & wanted))
        blocked = (wanted & ~moved) | still_blocked

        if self._monotone:
            tolerance = float(problem.tolerance)
            gain = np.where(moved, f, 0.0) - np.where(moved, f_trial, 0.0)
            stalls = np.where(gain < tolerance, self._stalls + 1, 0)
            self._stalls = np.where(moved, stalls, self._stalls)
            self._radius = np.where(moved, np.maximum(self._radius, 2.5 * length), length / 4)
            # A refused step that promised less than the tolerance is not worth shortening.
            done = done | (~moved & (np.abs((g * step).sum(axis=1)) < tolerance / 100))
        else:
            is_flat = np.abs(np.where(pinned, 0.0, g)).max(axis=1) < _FLAT
            is_still = np.abs(trial - z).max(axis=1) < _STILL
            self._stalls = np.where(is_still & (is_flat | blocked), self._stalls + 1, 0)
            self._radius = np.where(moved, np.inf, length / 2)
        done = done | (self._stalls >= _PATIENCE) | (self._radius < 10 * epsilon())

        self._z = np.where(moved[:, None], trial, z)
        self._f = np.where(moved, f_trial, f)
        self._g = np.where(moved[:, None], g_trial, g)
        self._moved = moved & ~done
        points = np.where((self._f < self.best.values)[:, None], self._z, self.best.points)
        self.best = BestPoints(points, np.minimum(self._f, self.best.values), done, blocked)

    def _proposal(self, g: np.ndarray, pinned: np.ndarray) -> tuple[np.ndarray, ...]:
        """The next step, its length, and whether the radius cut it short."""
        if self._moved.any():
            fresh = self._stepper(self._z, self._f, g, pinned, self._moved, self._radius)
            self._direction = np.where(self._moved[:, None], fresh, self._direction)
        size = np.abs(self._direction).max(axis=1)
        stays = self.best.converged | ~np.isfinite(size)
        length = np.where(stays, 0.0, np.minimum(size, self._radius))
        share = length / np.where(length > 0, size, 1.0)
        return np.nan_to_num(self._direction) * share[:, None], length, length < size


@jax.jit
@jax.vmap
def _lbfgs_step(state: Any, z: Array, g: Array, moved: Array, restart: Array) -> tuple[Any, Any]:
    scaled, updated = _LBFGS.update(g, select(restart, _LBFGS.init(z), state), z)
    return select(moved, updated, state), scaled


class _QuasiNewton:
    """L-BFGS's direction in the free coordinates, or steepest descent where that is no use."""

    def __init__(self, z: Points) -> None:
        layout = jax.eval_shape(jax.vmap(_LBFGS.init), z)
        self._state = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), layout)
        self._z, self._g, self._pinned = z, np.zeros_like(z), np.zeros(z.shape, bool)

    def __call__(
        self, z: Points, f: Array, g: Points, pinned: Array, moved: Array, radius: Array
    ) -> Points:
        g = np.where(pinned, 0.0, g)
        # The memory is misleading where the loss curves down, or another bound has come to act.
        curvature = ((z - self._z) * (g - self._g)).sum(axis=1)
        restart = (curvature <= 0) | (pinned != self._pinned).any(axis=1)
        self._state, scaled = _lbfgs_step(self._state, z, g, moved, restart)
        self._z = np.where(moved[:, None], z, self._z)
        self._g = np.where(moved[:, None], g, self._g)
        self._pinned = np.where(moved[:, None], pinned, self._pinned)
        direction = np.where(pinned, 0.0, -np.asarray(scaled, dtype=float))
        steepest = -g * (radius / np.maximum(np.abs(g).max(axis=1), 1e-300))[:, None]
        usable = ~restart & ((direction * g).sum(axis=1) < 0)
        return np.where(usable[:, None], direction, steepest)


class _UserOptimizer:
    """The update that a user's optimiser makes at each start."""

    def __init__(self, optimizer: Any, problem: LogObjective, z: Points) -> None:
        if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
            raise InputError(f"optimizer must be such as optax.adam(0.05), not {optimizer!r}.")
        if not isinstance(optimizer, optax.GradientTransformation):
            # `optax.MultiSteps` is a class with the two methods.
            optimizer = optax.GradientTransformation(optimizer.init, optimizer.update)
        self._step = _compiled_step(optimizer)
        self._arguments = problem, problem.box
        with _explaining_optax_errors():
            state = jax.vmap(optimizer.init)(jnp.asarray(z))
        # Weak types would change at the first update, which would then compile again.
        self._state = jax.tree.map(lambda a: jnp.asarray(a, a.dtype), state)

    def __call__(
        self, z: Points, f: Array, g: Points, pinned: Array, moved: Array, radius: Array
    ) -> Points:
        with _explaining_optax_errors():
            inputs = self._state, z, f, np.where(pinned, 0.0, g), moved
            self._state, update = self._step(*self._arguments, inputs)
        return np.asarray(update, dtype=float)


# An optimiser is made of closures, so each new one compiles. Only the latest are kept.
@functools.lru_cache(maxsize=4)
def _compiled_step(optimizer: optax.GradientTransformation) -> Callable[..., Any]:
    extended = optax.with_extra_args_support(optimizer)

    def steps(problem: LogObjective, box: Array, inputs: tuple[Any, ...]) -> tuple[Any, Array]:
        def value(z: Array) -> Array:
            return problem.value(jnp.clip(z, *box))

        def step(state: Any, z: Array, f: Array, g: Array, moved: Array) -> tuple[Any, Array]:
            update, updated = extended.update(g, state, z, value=f, grad=g, value_fn=value)
            return select(moved, updated, state), jnp.asarray(update)

        return jax.vmap(step)(*inputs)

    return eqx.filter_jit(steps)


@contextlib.contextmanager
def _explaining_optax_errors() -> Iterator[None]:
    try:
        yield
    except (AttributeError, TypeError, ValueError) as error:
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        inside = [f for f in frames if f.f_globals.get("__name__", "").startswith("optax")]
        if not inside:
            raise
        name = inside[-1].f_code.co_qualname.split(".")[0]
        raise InputError(
            f"tune cannot drive this optimizer: optax's {name} failed ({error}). It gets one "
            "vector of parameters, their gradient, value and value_fn. Use one that needs no "
            "more, such as optax.adam, or leave optimizer out."
        ) from error
