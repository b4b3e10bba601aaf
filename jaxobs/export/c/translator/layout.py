"""The primitives that rearrange entries in a fixed way: reshape, slice, concatenate, pad."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import indices, scalars
from .complex_numbers import Scalar, select
from .indices import Index, Place, Shape, as_operand, flat, minus, plus, times, unflattened
from .statements import BOOL, constant
from .tensors import SMALL, ConstantTensor, Stored, Tensor, materialised, tensor_of

# Constants of up to this many entries get a table, so that what follows from them is constant too.
_TABULATED = 64


def view(a: Tensor, shape: Sequence[int], source: Callable[[Place], Sequence[Index]]) -> Tensor:
    """A rearrangement of `a`. For each place in the result, `source` gives the place in `a`."""
    return tensor_of(shape, a.dtype, lambda place: a.at(tuple(source(place))), a.cost)


def sliced(a: Tensor, shape: Sequence[int], corner: Sequence[Index]) -> Tensor:
    return view(a, shape, lambda place: list(map(plus, place, corner)))


def taken(a: Tensor, index: Index, axis: int = 0) -> Tensor:
    shape = a.shape[:axis] + a.shape[axis + 1 :]
    return view(a, shape, lambda place: (*place[:axis], index, *place[axis:]))


def reshaped(a: Tensor, shape: Shape) -> Tensor:
    if a.shape == shape:
        return a
    if isinstance(a, ConstantTensor):
        return ConstantTensor(a.values.reshape(shape), a.dtype)
    if isinstance(a, Stored):
        return Stored(shape, a.dtype, a.parts)
    if [size for size in a.shape if size != 1] != [size for size in shape if size != 1]:
        return view(a, shape, lambda place: unflattened(flat(place, shape), a.shape))

    # Only axes of one entry come or go, which needs no division.
    def source(place: Place) -> list[Index]:
        kept = (index for index, size in zip(place, shape, strict=True) if size != 1)
        return [0 if size == 1 else next(kept) for size in a.shape]

    return view(a, shape, source)


def _transpose(out: Any, a: Tensor, *, permutation: Sequence[int]) -> Tensor:
    shape = [a.shape[axis] for axis in permutation]
    return view(a, shape, lambda place: [place[axis] for axis in np.argsort(permutation)])


def _reshape(out: Any, a: Tensor, *_: Tensor, dimensions: Any = None, **__: Any) -> Tensor:
    a = a if dimensions is None else _transpose(out, a, permutation=dimensions)
    return reshaped(a, out.shape)


def _broadcast(out: Any, a: Tensor, *, broadcast_dimensions: Sequence[int], **_: Any) -> Tensor:
    if a.size == out.size:
        return reshaped(a, out.shape)
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    if isinstance(a, ConstantTensor) and (a.is_uniform or out.size <= _TABULATED):
        values = a.values.reshape([sizes.get(axis, 1) for axis in range(out.ndim)])
        return ConstantTensor(np.broadcast_to(values, out.shape), a.dtype)
    source = materialised(a)
    result = view(source, out.shape, lambda at: [at[k] if sizes[k] > 1 else 0 for k in sizes])
    if a.is_uniform:
        result.is_uniform = True
    return result


def _iota(out: Any, *, dimension: int, **_: Any) -> Tensor:
    if out.size <= _TABULATED:
        return ConstantTensor(np.indices(out.shape)[dimension], out.dtype)
    shape, dtype = out.shape, out.dtype
    return tensor_of(shape, dtype, lambda at: scalars.convert(as_operand(at[dimension]), dtype))


def _slice(out: Any, a: Tensor, *, start_indices: Shape, strides: Shape | None, **_: Any) -> Tensor:
    steps = strides or (1,) * out.ndim
    return view(a, out.shape, lambda at: list(map(plus, map(times, at, steps), start_indices)))


def _rev(out: Any, a: Tensor, *, dimensions: Sequence[int]) -> Tensor:
    def source(place: Place) -> list[Index]:
        return [minus(a.shape[k] - 1, at) if k in dimensions else at for k, at in enumerate(place)]

    return view(a, a.shape, source)


def _tile(out: Any, a: Tensor, **_: Any) -> Tensor:
    def source(place: Place) -> list[Index]:
        return [indices.divided(index, size)[1] for index, size in zip(place, a.shape, strict=True)]

    return view(materialised(a), out.shape, source)


def _corners(shapes: Sequence[Shape], axis: int) -> list[Shape]:
    """Where each piece starts, when pieces of these shapes are joined along `axis`."""
    starts = itertools.accumulate((shape[axis] for shape in shapes[:-1]), initial=0)
    return [tuple(start if k == axis else 0 for k in range(len(shapes[0]))) for start in starts]


def _split(outs: list[Any], a: Tensor, *, axis: int, **_: Any) -> list[Tensor]:
    corners = _corners([out.shape for out in outs], axis)
    return [sliced(a, out.shape, corner) for out, corner in zip(outs, corners, strict=True)]


def _concatenate(out: Any, *pieces: Tensor, dimension: int) -> Tensor:
    placed = list(zip(pieces, _corners([piece.shape for piece in pieces], dimension), strict=True))
    if out.size <= SMALL:
        entries = {
            tuple(map(plus, place, corner)): piece.at(place)
            for piece, corner in placed
            for place in piece.places()
        }
        return tensor_of(out.shape, out.dtype, entries.__getitem__)
    result = Stored.declared(out.shape, out.dtype)
    for piece, corner in placed:
        result.write(piece, corner)
    return result


def _stack(out: Any, *pieces: Tensor, axis: int) -> Tensor:
    shape = (*out.shape[:axis], 1, *out.shape[axis + 1 :])
    return _concatenate(out, *(reshaped(piece, shape) for piece in pieces), dimension=axis)


def _pad(out: Any, a: Tensor, value: Tensor, *, padding_config: Sequence[Shape]) -> Tensor:
    filling = value.at(())

    def element(place: Place) -> Scalar:
        is_own = constant(a.size > 0, BOOL)
        source = []
        for index, size, (low, high, between) in zip(place, a.shape, padding_config, strict=True):
            index = minus(index, low)
            if low > 0 or high > 0:
                is_within = indices.is_below(index, (size - 1) * (between + 1) + 1)
                is_own = scalars.both(is_own, is_within)
                index = indices.zero_unless(is_within, index)
            index, rest = indices.divided(index, between + 1)
            is_own = scalars.both(is_own, indices.is_below(rest, 1))
            source.append(index)
        return select(is_own, a.at(tuple(source)), filling) if a.size else filling

    return tensor_of(out.shape, a.dtype, element, 1 + a.cost)


def _unchanged(out: Any, *operands: Tensor, **_: Any) -> Tensor | list[Tensor]:
    return list(operands) if isinstance(out, list) else operands[0]


_IDENTITIES = "copy stage stop_gradient name device_put optimization_barrier sharding_constraint"
RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_IDENTITIES.split(), _unchanged),
    "reshape": _reshape,
    "squeeze": lambda out, a, **_: reshaped(a, out.shape),
    "transpose": _transpose,
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "slice": _slice,
    "rev": _rev,
    "tile": _tile,
    "split": _split,
    "unstack": lambda outs, a, axis: [taken(a, k, axis) for k in range(len(outs))],
    "concatenate": _concatenate,
    "stack": _stack,
    "pad": _pad,
    "empty": lambda out, **_: ConstantTensor(np.zeros(out.shape), out.dtype),
}
