"""Which way each start steps next: by L-BFGS, or as the user's optimiser says."""

import contextlib
import functools
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from ...errors import InputError
from ...numerics.arrays import Array
from ...numerics.loops import select
from ..objective import LogObjective, Points

_MEMORY = 30

_CURVATURE = optax.scale_by_lbfgs(memory_size=_MEMORY)


@jax.jit
@jax.vmap
def _lbfgs_step(state: Any, z: Array, g: Array, moved: Array, restart: Array) -> tuple[Any, Any]:
    fresh = _CURVATURE.init(z)
    scaled, updated = _CURVATURE.update(g, select(restart, fresh, state), z)
    return select(moved, updated, state), scaled


class LBFGS:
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


class GivenOptimizer:
    def __init__(self, optimizer: Any, problem: LogObjective, z: Points) -> None:
        if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
            raise InputError(f"optimizer must be such as optax.adam(0.05), not {optimizer!r}.")
        if not isinstance(optimizer, optax.GradientTransformation):
            # `optax.MultiSteps` is a class with the two methods.
            optimizer = optax.GradientTransformation(optimizer.init, optimizer.update)
        self._step, self._arguments = _compiled_step(optimizer), (problem, problem.box)
        with _refused_by_name():
            state = jax.vmap(optimizer.init)(jnp.asarray(z))
        self._state = jax.tree.map(lambda a: jnp.asarray(a, a.dtype), state)

    def __call__(
        self, z: Points, f: Array, g: Points, pinned: Array, moved: Array, radius: Array
    ) -> Points:
        with _refused_by_name():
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
def _refused_by_name() -> Iterator[None]:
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
