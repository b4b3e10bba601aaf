"""Descent in a box from several starts at once, stepping back from bad trials."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.stats
from jaxtyping import Bool, Float

from ..numerics.arrays import Array
from ..numerics.precision import epsilon

_MEMORY = 30
_FIRST_RADIUS = 0.5
# Descent ends after this many steps in a row that each gain less than this share of the loss.
_PATIENCE, _TOLERANCE = 3, 1e-6

Points = Float[Array, "starts coordinates"]


class Problem(NamedTuple):
    # The objective of one point, for optimisers that search along a line.
    value: Callable[[Array], Array]
    values_and_gradients: Callable[[Points], tuple[Array, Array]]
    is_valid: Callable[[Array], bool]
    lower: Array
    upper: Array


class Progress(NamedTuple):
    """The best point that each start has reached."""

    points: Points
    values: Float[Array, " starts"]
    converged: Bool[Array, " starts"]
    # Whether the last trial that failed was invalid, so that the point rests on that limit.
    blocked: Bool[Array, " starts"]


def scattered(start: Array, lower: Array, upper: Array, moving: Array, seed: int) -> Points:
    """Candidates spread evenly over the box along the `moving` coordinates."""
    low = np.where(np.isfinite(lower), lower, start - 3)[moving]
    high = np.where(np.isfinite(upper), upper, start + 3)[moving]
    cube = scipy.stats.qmc.Sobol(len(low), rng=seed).random(128 if len(low) == 1 else 256)
    points = np.tile(start, (len(cube), 1))
    points[:, moving] = low + (high - low) * cube
    return points


def best_apart(points: Points, values: Array, wanted: int) -> Points:
    """The best candidates that are not neighbours, and so likely lie in different basins."""
    reach = 0.1 * np.ptp(points, axis=0)
    chosen: list[Array] = []
    for index in np.argsort(values)[: np.isfinite(values).sum()]:
        if len(chosen) < wanted and all((abs(points[index] - c) > reach).any() for c in chosen):
            chosen.append(points[index])
    return np.reshape(chosen, (len(chosen), points.shape[1]))


def descend(
    problem: Problem, z: Points, optimizer: optax.GradientTransformation | None
) -> Iterator[Progress]:
    """Yield after each evaluation, until every start has converged.

    The default is L-BFGS inside a trust radius, and takes only steps that lower the objective.
    A given optimiser is followed wherever it stays finite and valid.
    """
    monotone = optimizer is None
    stepper = _LBFGS(z) if optimizer is None else _Given(optimizer, problem.value, z)
    f, g = problem.values_and_gradients(z)
    f = np.where(np.isfinite(f) & np.isfinite(g).all(axis=1), f, np.inf)
    done, blocked = np.isinf(f), np.zeros(len(z), bool)
    best = Progress(z, f, done, blocked)
    radius = np.full(len(z), _FIRST_RADIUS if monotone else np.inf)
    moved, stalls, direction = ~done, np.zeros(len(z), int), np.zeros_like(z)
    yield best
    while not done.all():
        g = np.where(done[:, None], 0.0, g)
        pinned = (z <= problem.lower) & (g > 0) | (z >= problem.upper) & (g < 0)
        if moved.any():
            direction = np.where(moved[:, None], stepper(z, f, g, pinned, moved, radius), direction)
        size = np.abs(direction).max(axis=1)
        length = np.where(done | ~np.isfinite(size), 0.0, np.minimum(size, radius))
        step = np.nan_to_num(direction) * (length / np.where(length > 0, size, 1.0))[:, None]
        trial = np.clip(z + step, problem.lower, problem.upper)
        f_trial, g_trial = problem.values_and_gradients(trial)
        sound = np.isfinite(f_trial) & np.isfinite(g_trial).all(axis=1)
        wanted = ~done & sound & ((f_trial < f) | (not monotone))
        moved = np.array([ok and problem.is_valid(t) for ok, t in zip(wanted, trial, strict=True)])
        blocked = np.where(wanted & ~moved, True, blocked & (done | (length < size) & wanted))
        if monotone:
            gain = np.where(moved, f, 0.0) - np.where(moved, f_trial, 0.0)
            stalls = np.where(moved, np.where(gain < _TOLERANCE, stalls + 1, 0), stalls)
            radius = np.where(moved, np.maximum(radius, 2.5 * length), length / 4)
            # A refused step that promised less than the tolerance is not worth shortening.
            spent = ~moved & (np.abs((g * step).sum(axis=1)) < _TOLERANCE / 100)
        else:
            stalls = np.where(length < 1e-9, stalls + 1, 0)
            radius, spent = np.where(moved, np.inf, length / 2), False
        done = done | (stalls >= _PATIENCE) | spent | (radius < 10 * epsilon())
        z, f = np.where(moved[:, None], trial, z), np.where(moved, f_trial, f)
        g, moved = np.where(moved[:, None], g_trial, g), moved & ~done
        better = f < best.values
        best = Progress(
            np.where(better[:, None], z, best.points), np.minimum(f, best.values), done, blocked
        )
        yield best


def _where(mask: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, otherwise)


_CURVATURE = optax.scale_by_lbfgs(memory_size=_MEMORY)


@jax.jit
@jax.vmap
def _lbfgs_step(state: Any, z: Array, g: Array, moved: Array, restart: Array) -> tuple[Any, Array]:
    fresh = _CURVATURE.init(z)
    scaled, updated = _CURVATURE.update(g, _where(restart, fresh, state), z)
    return _where(moved, updated, state), scaled


class _LBFGS:
    def __init__(self, z: Points) -> None:
        layout = jax.eval_shape(jax.vmap(_CURVATURE.init), z)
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
        self._z, self._g, self._pinned = (
            np.where(moved[:, None], new, old)
            for new, old in ((z, self._z), (g, self._g), (pinned, self._pinned))
        )
        direction = np.where(pinned, 0.0, -np.asarray(scaled, dtype=float))
        steepest = -g * (radius / np.maximum(np.abs(g).max(axis=1), 1e-300))[:, None]
        usable = ~restart & ((direction * g).sum(axis=1) < 0)
        return np.where(usable[:, None], direction, steepest)


class _Given:
    def __init__(
        self, optimizer: optax.GradientTransformation, value: Callable[[Array], Array], z: Points
    ) -> None:
        if not isinstance(optimizer, optax.GradientTransformation):
            raise ValueError(f"optimizer must be such as optax.adam(0.05), not {optimizer!r}.")
        extended = optax.with_extra_args_support(optimizer)

        def step(state: Any, z: Array, f: Array, g: Array, moved: Array) -> tuple[Any, Array]:
            update, updated = extended.update(g, state, z, value=f, grad=g, value_fn=value)
            return _where(moved, updated, state), jnp.asarray(update)

        self._state = jax.vmap(extended.init)(jnp.asarray(z))
        self._state = jax.tree.map(lambda a: jnp.asarray(a, a.dtype), self._state)
        self._step = jax.jit(jax.vmap(step))

    def __call__(
        self, z: Points, f: Array, g: Points, pinned: Array, moved: Array, radius: Array
    ) -> Points:
        self._state, update = self._step(self._state, z, f, np.where(pinned, 0.0, g), moved)
        return np.asarray(update, dtype=float)
