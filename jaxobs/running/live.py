"""Stepping from a plain Python loop, with as little overhead as JAX allows."""

import math
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from ..data.estimates import Estimate
from ..errors import DivergenceError
from ..interface.observer import (
    REMEDY,
    AbstractObserver,
    ObserverState,
    checked_sample,
    finished_step,
)
from ..numerics.arrays import Array, ArrayLike
from ..numerics.tracing import known
from .estimate import require_observer

# Larger parts of the carry stay on the device, and are updated in place.
_SMALL = 64


class LiveObserver:
    """An observer that keeps its own state: `now = live.step(y, u)`.

    It gives the numbers of `observer.step` as NumPy arrays, many times faster, because one
    flat vector crosses to the compiled step and one comes back. The first step compiles, as
    does the first with a `dt`, so take those before timing matters and then `reset`.
    """

    def __init__(
        self,
        observer: AbstractObserver,
        dt: float,
        x0: ArrayLike | None = None,
        *,
        smooth_input: bool = False,
        solver: diffrax.AbstractSolver | None = None,
    ) -> None:
        require_observer(observer)
        self._observer = observer
        self._start = observer.init(dt, x0, smooth_input=smooth_input, solver=solver)
        self._compiled: dict[tuple[int, int, bool], Any] = {}
        self.reset()

    def reset(self) -> None:
        """Return to the state before the first sample."""
        small, large = _split((self._start.carry, self._start.first))
        self._small, self._large = np.asarray(_packed(small)), [jnp.array(a) for a in large]
        self._first = True

    def step(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        dt: float | None = None,
        *,
        u_now: ArrayLike | None = None,
    ) -> Estimate:
        """Take in one sample; the arguments are those of the observer's `step`."""
        outputs, held = _numbers(y), _numbers(u)
        now = held if u_now is None else _numbers(u_now)
        shape = len(outputs), len(held), dt is None
        # A cheap test lets the usual sample past the full checks.
        usual = dt is None and len(now) == len(held) and math.isfinite(sum(outputs + held + now))
        if not usual or shape not in self._compiled:
            checked_sample(self._observer, outputs, held, now, dt, self._first)
            if shape not in self._compiled:
                self._compiled[shape] = self._compile(*shape)
        function, vector, size, fields, layout = self._compiled[shape]
        vector[:size] = self._small
        vector[size:] = [*outputs, *held, *now, dt or 0.0]
        result, self._large = function(vector, self._large)
        result = np.asarray(result)
        self._small, self._first = result[:size], False
        row = layout.unflatten(
            [result[at] != 0 if is_flag else result[at] for at, is_flag in fields]
        )
        if row.diverged:
            raise DivergenceError(f"The estimate diverged at this step. {REMEDY}", result=row)
        return row

    def _compile(self, outputs: int, inputs: int, nominal: bool) -> tuple[Any, ...]:
        start, size = self._start, len(self._small)
        leaves, carry_layout = jax.tree.flatten((start.carry, start.first))
        design, sampling = known((start.design, start.sampling)) or (None, start.sampling)

        def unpacked_step(vector: Array, large: list[Array]) -> tuple[Any, Estimate]:
            edges = np.cumsum([size, outputs, inputs, inputs])
            flat, y, u, u_now, dt = jnp.split(vector, edges)
            parts = iter(jnp.split(flat, np.cumsum([a.size for a in leaves if _is_small(a)])))
            kept = iter(large)
            carry = [
                next(parts).reshape(a.shape).astype(a.dtype) if _is_small(a) else next(kept)
                for a in leaves
            ]
            state = ObserverState(design, sampling, *carry_layout.unflatten(carry))
            state, row = finished_step(
                self._observer, state, y, u, u_now, None if nominal else dt[0]
            )
            return (state.carry, state.first), row

        def packed_step(vector: Array, large: list[Array]) -> tuple[Array, list[Array]]:
            carry, row = unpacked_step(vector, large)
            small, large = _split(carry)
            return _packed(small + jax.tree.leaves(row)), large

        vector = np.zeros(size + outputs + 2 * inputs + 1, self._small.dtype)
        shapes, layout = jax.tree.flatten(jax.eval_shape(unpacked_step, vector, self._large)[1])
        fields, end = [], size
        for shape in shapes:
            where = np.arange(end, end + shape.size).reshape(shape.shape)
            fields.append(
                (
                    slice(end, end + shape.size) if shape.ndim == 1 else where[()],
                    shape.dtype == bool,
                )
            )
            end += shape.size
        return jax.jit(packed_step, donate_argnums=1), vector, size, fields, layout


def _numbers(value: ArrayLike) -> list[float]:
    if isinstance(value, float):
        return [value]
    return [] if value is None else np.asarray(value, float).ravel().tolist()


def _is_small(leaf: Array) -> bool:
    """Whether it travels in the flat vector. Whole numbers do not: float32 would round them."""
    return leaf.size <= _SMALL and leaf.dtype.kind in "fb"


def _split(tree: Any) -> tuple[list[Array], list[Array]]:
    leaves = jax.tree.leaves(tree)
    return [a for a in leaves if _is_small(a)], [a for a in leaves if not _is_small(a)]


def _packed(arrays: list[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(array).astype(float) for array in arrays])
