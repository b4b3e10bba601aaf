"""Stepping from a plain Python loop, with as little overhead as JAX allows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from ..data.estimates import Estimate
from ..interface.observer import AbstractObserver
from ..interface.starts import GivenStart
from ..interface.step import Feed, changing_part, finished_step, with_changing_part
from ..interface.validation import SampleReader, report_step
from ..numerics.arrays import Array, ArrayLike, concrete, is_single_precision
from .validation import require_observer

# Larger parts of the carry stay on the device, and are updated in place.
_SMALL = 64


class _Compiled(NamedTuple):
    """A step from (state, sample) to (state, results), each packed into one flat vector."""

    function: Callable[..., Any]
    vector: np.ndarray
    # Where each result lies in the vector that comes back, and whether it is a flag.
    places: list[tuple[Any, bool]]
    layout: Any


class LiveObserver:
    """An observer that keeps its own state, for a plain Python loop.

    It gives the numbers of `observer.step` as NumPy arrays, many times faster, because one
    flat vector crosses to the compiled step and one comes back. The first step compiles, as
    does the first with a `dt`, so take those before timing matters and then `reset`.

    Args:
        observer: Any observer.
        dt: The nominal sample time in seconds.
        x0: The initial estimate, by default zero. "auto" takes it from the first sample.
        smooth_input: Whether the input is a straight line between samples, and not held.
        solver: A diffrax solver for the flows, in place of the observer's default.

    Examples:
        >>> import jaxobs as jo
        >>> observer = jo.HighGainObserver(jo.TriangularPlant(order=2), theta=20.0)
        >>> live = jo.LiveObserver(observer, dt=0.01)
        >>> for k in range(300):
        ...     now = live.step(y=0.03 * k)
        >>> print(f"speed {now.x[1]:.2f}")
        speed 3.00
    """

    def __init__(
        self,
        observer: AbstractObserver,
        dt: float,
        x0: GivenStart = None,
        *,
        smooth_input: bool = False,
        solver: diffrax.AbstractSolver | None = None,
    ) -> None:
        require_observer(observer)
        self._observer, self._reader = observer, SampleReader(observer)
        self._start = observer.init(dt, x0, smooth_input=smooth_input, solver=solver)
        self._remedy = observer._traits.remedy
        self._compiled: dict[tuple[int, int, int, bool], _Compiled] = {}
        self.reset()

    def reset(self) -> None:
        """Return to the state before the first sample."""
        small, large = _split(changing_part(self._start))
        self._small, self._large = np.asarray(_packed(small)), [jnp.array(a) for a in large]
        self._first = True

    def step(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        dt: float | None = None,
        *,
        u_now: ArrayLike | None = None,
        y_std: ArrayLike | None = None,
    ) -> Estimate:
        """Take in one sample; the arguments are those of the observer's `step`."""
        outputs, held, now = self._reader.read(y, u, u_now, dt, self._first)
        stds = self._reader.read_y_std(y_std, outputs)
        shape = len(outputs), len(held), len(stds), dt is None
        if shape not in self._compiled:
            self._compiled[shape] = self._compile(*shape)
        function, vector, places, layout = self._compiled[shape]
        size = len(self._small)
        vector[:size] = self._small
        vector[size:] = [*outputs, *held, *now, *stds, dt or 0.0]
        result, self._large = function(vector, self._large)
        result = np.asarray(result)
        self._small, self._first = result[:size], False
        row, coarse = layout.unflatten(
            [result[at] != 0 if is_flag else result[at] for at, is_flag in places]
        )
        report_step(row, coarse, self._remedy)
        return row

    def _compile(self, outputs: int, inputs: int, stds: int, nominal: bool) -> _Compiled:
        start, size = concrete(self._start) or self._start, len(self._small)
        leaves, state_layout = jax.tree.flatten(changing_part(start))

        def unpacked_step(vector: Array, large: list[Array]) -> tuple[Any, Any]:
            edges = np.cumsum([size, outputs, inputs, inputs, stds])
            flat, y, u, u_now, y_std, dt = jnp.split(vector, edges)
            parts = iter(jnp.split(flat, np.cumsum([a.size for a in leaves if _is_small(a)])))
            kept = iter(large)
            values = [
                next(parts).reshape(a.shape).astype(a.dtype) if _is_small(a) else next(kept)
                for a in leaves
            ]
            state = with_changing_part(start, state_layout.unflatten(values))
            feed = Feed(y, u, u_now, None if nominal else dt[0], y_std if stds else None)
            state, row, coarse = finished_step(self._observer, state, feed)
            return changing_part(state), (row, coarse)

        def packed_step(vector: Array, large: list[Array]) -> tuple[Array, list[Array]]:
            state, results = unpacked_step(vector, large)
            small, large = _split(state)
            return _packed(small + jax.tree.leaves(results)), large

        vector = np.zeros(size + outputs + 2 * inputs + stds + 1, self._small.dtype)
        shapes, layout = jax.tree.flatten(jax.eval_shape(unpacked_step, vector, self._large)[1])
        places, end = [], size
        for shape in shapes:
            where = np.arange(end, end + shape.size).reshape(shape.shape)
            at = slice(end, end + shape.size) if shape.ndim == 1 else where[()]
            places.append((at, shape.dtype == bool))
            end += shape.size
        return _Compiled(jax.jit(packed_step, donate_argnums=1), vector, places, layout)


def _is_small(leaf: Array) -> bool:
    """Whether it travels in the flat vector. Whole numbers do only if it cannot round them."""
    is_exact = leaf.dtype == np.int32 and not is_single_precision()
    return leaf.size <= _SMALL and (leaf.dtype.kind in "fb" or is_exact)


def _split(tree: Any) -> tuple[list[Array], list[Array]]:
    leaves = jax.tree.leaves(tree)
    return [a for a in leaves if _is_small(a)], [a for a in leaves if not _is_small(a)]


def _packed(arrays: list[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(array).astype(float) for array in arrays])
