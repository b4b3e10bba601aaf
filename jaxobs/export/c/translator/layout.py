"""The primitives that only move entries about, in a way that is known beforehand."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import scalars
from .arrays import SMALL, Array, Stored, Table, array_of, settled
from .complex_numbers import Scalar, select
from .indices import (
    Index,
    Place,
    Shape,
    as_operand,
    divided,
    flat,
    is_below,
    minus,
    plus,
    times,
    unflattened,
    zero_unless,
)
from .statements import BOOL, constant

# Constants of up to this many entries get a table, so that what follows from them is constant too.
_TABULATED = 64


def view(a: Array, shape: Sequence[int], source: Callable[[Place], Sequence[Index]]) -> Array:
    """`source` gives the place in `a` of each entry."""
    return array_of(shape, a.dtype, lambda place: a.at(tuple(source(place))), a.cost)


def sliced(a: Array, shape: Sequence[int], corner: Sequence[Index]) -> Array:
    return view(a, shape, lambda place: list(map(plus, place, corner)))


def taken(a: Array, index: Index, axis: int = 0) -> Array:
    shape = a.shape[:axis] + a.shape[axis + 1 :]
    return view(a, shape, lambda place: (*place[:axis], index, *place[axis:]))


def reshaped(a: Array, shape: Shape) -> Array:
    if a.shape == shape:
        return a
    if isinstance(a, Table):
        return Table(a.values.reshape(shape), a.dtype)
    if isinstance(a, Stored):
        return Stored(shape, a.dtype, a.parts)
    if [size for size in a.shape if size != 1] != [size for size in shape if size != 1]:
        return view(a, shape, lambda place: unflattened(flat(place, shape), a.shape))

    def source(place: Place) -> list[Index]:
        kept = (index for index, size in zip(place, shape, strict=True) if size != 1)
        return [0 if size == 1 else next(kept) for size in a.shape]

    return view(a, shape, source)


def _transpose(out: Any, a: Array, *, permutation: Sequence[int]) -> Array:
    shape = [a.shape[axis] for axis in permutation]
    return view(a, shape, lambda place: [place[axis] for axis in np.argsort(permutation)])


def _reshape(out: Any, a: Array, *_: Array, dimensions: Any = None, **__: Any) -> Array:
    return reshaped(
        a if dimensions is None else _transpose(out, a, permutation=dimensions), out.shape
    )


def _broadcast(out: Any, a: Array, *, broadcast_dimensions: Sequence[int], **_: Any) -> Array:
    if a.size == out.size:
        return reshaped(a, out.shape)
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    if isinstance(a, Table) and (a.is_uniform or out.size <= _TABULATED):
        values = a.values.reshape([sizes.get(axis, 1) for axis in range(out.ndim)])
        return Table(np.broadcast_to(values, out.shape), a.dtype)
    result = view(settled(a), out.shape, lambda at: [at[k] if sizes[k] > 1 else 0 for k in sizes])
    if a.is_uniform:
        result.is_uniform = True
    return result


def _iota(out: Any, *, dimension: int, **_: Any) -> Array:
    if out.size <= _TABULATED:
        return Table(np.indices(out.shape)[dimension], out.dtype)
    return array_of(
        out.shape, out.dtype, lambda place: scalars.convert(as_operand(place[dimension]), out.dtype)
    )


def _slice(out: Any, a: Array, *, start_indices: Shape, strides: Shape | None, **_: Any) -> Array:
    steps = strides or (1,) * out.ndim
    return view(a, out.shape, lambda at: list(map(plus, map(times, at, steps), start_indices)))


def _rev(out: Any, a: Array, *, dimensions: Sequence[int]) -> Array:
    def source(place: Place) -> list[Index]:
        return [minus(a.shape[k] - 1, at) if k in dimensions else at for k, at in enumerate(place)]

    return view(a, a.shape, source)


def _tile(out: Any, a: Array, **_: Any) -> Array:
    def source(place: Place) -> list[Index]:
        return [divided(index, size)[1] for index, size in zip(place, a.shape, strict=True)]

    return view(settled(a), out.shape, source)


def _corners(shapes: Sequence[Shape], axis: int) -> list[Shape]:
    starts = itertools.accumulate((shape[axis] for shape in shapes[:-1]), initial=0)
    return [tuple(start * (k == axis) for k in range(len(shapes[0]))) for start in starts]


def _split(outs: list[Any], a: Array, *, axis: int, **_: Any) -> list[Array]:
    corners = _corners([out.shape for out in outs], axis)
    return [sliced(a, out.shape, corner) for out, corner in zip(outs, corners, strict=True)]


def _concatenate(out: Any, *pieces: Array, dimension: int) -> Array:
    placed = list(zip(pieces, _corners([piece.shape for piece in pieces], dimension), strict=True))
    if out.size <= SMALL:
        entries = {
            tuple(map(plus, place, corner)): piece.at(place)
            for piece, corner in placed
            for place in piece.places()
        }
        return array_of(out.shape, out.dtype, entries.__getitem__)
    result = Stored.declared(out.shape, out.dtype)
    for piece, corner in placed:
        result.write(piece, corner)
    return result


def _stack(out: Any, *pieces: Array, axis: int) -> Array:
    shape = (*out.shape[:axis], 1, *out.shape[axis + 1 :])
    return _concatenate(out, *(reshaped(piece, shape) for piece in pieces), dimension=axis)


def padded(shape: Shape, a: Array, filling: Scalar, padding_config: Sequence[Shape]) -> Array:
    def element(place: Place) -> Scalar:
        is_own, source = constant(a.size > 0, BOOL), []
        for index, size, (low, high, between) in zip(place, a.shape, padding_config, strict=True):
            index = minus(index, low)
            if low > 0 or high > 0:
                is_within = is_below(index, (size - 1) * (between + 1) + 1)
                is_own, index = scalars.both(is_own, is_within), zero_unless(is_within, index)
            index, rest = divided(index, between + 1)
            is_own = scalars.both(is_own, is_below(rest, 1))
            source.append(index)
        return select(is_own, a.at(tuple(source)), filling) if a.size else filling

    return array_of(shape, a.dtype, element, 1 + a.cost)


def _unchanged(out: Any, *operands: Array, **_: Any) -> Array | list[Array]:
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
    "pad": lambda out, a, filling, **params: padded(out.shape, a, filling.at(()), **params),
    "empty": lambda out, **_: Table(np.zeros(out.shape), out.dtype),
}
