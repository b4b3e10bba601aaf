"""The primitives that read or write at run-time indices: dynamic slices, gather and scatter."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax

from . import scalars
from .complex_numbers import Scalar, number, select
from .control_flow import repeat
from .elementwise import mapped, operation
from .indices import Index, Place, Shape, clamped, plus, unflattened
from .layout import reshaped, sliced, view
from .statements import BOOL, Operand, constant
from .tensors import Tensor, materialised, patched, tensor_of

_Mode = jax.lax.GatherScatterMode
# A scatter of more windows than this is a loop.
_MOST_PATCHES = 4


def _corner(
    shape: Shape, window: Sequence[int], starts: dict[int, Operand]
) -> tuple[list[Index], Operand]:
    """The window's corner once it has been moved within bounds, and whether it was within them."""
    corner: list[Index] = [0] * len(shape)
    is_within: Operand = constant(True, BOOL)
    for axis, start in starts.items():
        corner[axis] = index = clamped(start, shape[axis] - window[axis])
        moved = constant(index, start.dtype) if isinstance(index, int) else index
        is_same = scalars.compare("==", scalars.convert(moved, start.dtype), start)
        is_within = scalars.both(is_within, is_same)
    return corner, is_within


def _given_corner(a: Tensor, window: Shape, starts: Sequence[Tensor]) -> list[Index]:
    return _corner(a.shape, window, {k: start.real_at(()) for k, start in enumerate(starts)})[0]


def _dynamic_slice(out: Any, a: Tensor, *starts: Tensor, **_: Any) -> Tensor:
    return sliced(a, out.shape, _given_corner(a, out.shape, starts))


def _dynamic_update_slice(out: Any, a: Tensor, patch: Tensor, *starts: Tensor) -> Tensor:
    return patched(a, patch, tuple(_given_corner(a, patch.shape, starts)), constant(True, BOOL))


def _gather(out: Any, a: Tensor, indices: Tensor, *, slice_sizes: Shape, **params: Any) -> Tensor:
    a, indices = materialised(a), materialised(indices)
    axes = params["dimension_numbers"]
    batched = list(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    dropped = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
    kept = [axis for axis in range(len(a.shape)) if axis not in dropped]

    def element(place: Place) -> Scalar:
        which = [index for k, index in enumerate(place) if k not in axes.offset_dims]
        starts = {axis: indices.real_at((*which, k)) for k, axis in enumerate(axes.start_index_map)}
        source, is_within = _corner(a.shape, slice_sizes, starts)
        for axis, k in batched:
            source[axis] = which[k]
        for axis, k in zip(kept, axes.offset_dims, strict=True):
            source[axis] = plus(source[axis], place[k])
        if params["mode"] != _Mode.FILL_OR_DROP:
            return a.at(tuple(source))
        return select(is_within, a.at(tuple(source)), number(params["fill_value"], a.dtype))

    return tensor_of(out.shape, a.dtype, element, 1)


def _scatter(
    combination: str | None, out: Any, a: Tensor, indices: Tensor, updates: Tensor, **params: Any
) -> Tensor:
    """One patch for each window. `combination` names the operation that joins old and new."""
    indices, updates = materialised(indices), materialised(updates)
    axes = params["dimension_numbers"]
    if combination is None and params["update_jaxpr"] is not None:
        raise NotImplementedError("with a function to apply")
    sizes = tuple(updates.shape[k] for k in axes.update_window_dims)
    batched = list(zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True))
    dropped = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    remaining = iter(sizes)
    window = tuple(1 if axis in dropped else next(remaining) for axis in range(out.ndim))

    def with_window(index: Index, carry: list[Tensor]) -> list[Tensor]:
        which = unflattened(index, indices.shape[:-1])

        def source(place: Place) -> list[Index]:
            inner, outer = iter(place), iter(which)
            is_inner = [k in axes.update_window_dims for k in range(len(updates.shape))]
            return [next(inner if flag else outer) for flag in is_inner]

        moved = enumerate(axes.scatter_dims_to_operand_dims)
        starts = {axis: indices.real_at((*which, k)) for k, axis in moved}
        corner, is_within = _corner(a.shape, window, starts)
        for axis, k in batched:
            corner[axis] = which[k]
        before = materialised(carry[0])
        patch = reshaped(view(updates, sizes, source), window)
        if combination is not None:
            old = sliced(before, window, corner)
            patch = mapped(operation(combination, a.dtype), patch, old, patch)
        is_made = constant(True, BOOL) if params["mode"] == _Mode.CLIP else is_within
        return [patched(before, patch, tuple(corner), is_made)]

    carry = [a]
    windows = math.prod(indices.shape[:-1])
    if windows > _MOST_PATCHES:
        return repeat(windows, carry, with_window)[0]
    for index in range(windows):
        carry = with_window(index, carry)
    return carry[0]


RULES: dict[str, Callable[..., Any]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": partial(_scatter, None),
    **{f"scatter-{name}": partial(_scatter, name) for name in ("add", "sub", "mul", "min", "max")},
}
