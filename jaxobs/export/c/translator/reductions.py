"""The primitives that combine many entries into one."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from . import scalars
from .arrays import Array, settled, sums_of
from .complex_numbers import Scalar, convert, number
from .elementwise import converted, operation
from .indices import Index, Place, as_operand, unflattened
from .loops import fold
from .statements import Operand, constant


def _extremes(dtype: np.dtype) -> tuple[Any, Any]:
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (False, True) if dtype.kind == "b" else (-np.inf, np.inf)


def _combined(name: str, dtype: np.dtype, count: int, term: Callable[[Index], Scalar]) -> Scalar:
    least, most = _extremes(dtype)
    neutral = {"mul": 1, "and": -1, "max": least, "min": most}.get(name, 0)
    combine = operation(name, dtype)
    return fold(
        count, lambda k: (term(k),), lambda a, b: (combine(a, b),), (number(neutral, dtype),)
    )[0]


def _place(rank: int, given: dict[int, Index], others: Sequence[Index]) -> Place:
    """With the `others` on the axes that are not `given`, in order."""
    remaining = iter(others)
    return tuple(given[axis] if axis in given else next(remaining) for axis in range(rank))


def _reduce(name: str, out: Any, a: Array, *, axes: Sequence[int], **_: Any) -> Array:
    sizes = tuple(a.shape[axis] for axis in axes)

    def element(place: Place) -> Scalar:
        def term(k: Index) -> Scalar:
            given = dict(zip(axes, unflattened(k, sizes), strict=True))
            return a.at(_place(len(a.shape), given, place))

        return _combined(name, a.dtype, math.prod(sizes), term)

    return sums_of(out.shape, a.dtype, element, math.prod(sizes))


def _arg_extreme(sign: str, out: Any, a: Array, *, axes: Sequence[int], **_: Any) -> Array:
    """The first of several, and NaN before any number."""
    (axis,) = axes
    empty = constant(_extremes(a.dtype)[sign == "<"], a.dtype), as_operand(0)

    def better(
        best: Operand, where: Operand, value: Operand, index: Operand
    ) -> tuple[Operand, ...]:
        is_first_nan = scalars.both(scalars.is_nan(value), scalars.invert(scalars.is_nan(best)))
        wins = scalars.either(scalars.compare(sign, value, best), is_first_nan)
        return scalars.select(wins, value, best), scalars.select(wins, index, where)

    def element(place: Place) -> Scalar:
        def term(k: Index) -> tuple[Scalar, ...]:
            return a.at(_place(len(a.shape), {axis: k}, place)), as_operand(k)

        return convert(fold(a.shape[axis], term, better, empty)[1], out.dtype)

    return sums_of(out.shape, out.dtype, element, a.shape[axis])


def _dot_general(out: Any, a: Array, b: Array, *, dimension_numbers: Any, **_: Any) -> Array:
    operands = [settled(converted(each, out.dtype)) for each in (a, b)]
    summed, batched = dimension_numbers
    sizes, multiply = tuple(a.shape[axis] for axis in summed[0]), operation("mul", out.dtype)
    # The result's axes are the batched ones, a's others, and then b's.
    first, second = len(batched[0]), len(a.shape) - len(sizes)

    def element(place: Place) -> Scalar:
        def factor(side: int, inner: Place) -> Scalar:
            axes, own = (*batched[side], *summed[side]), (place[first:second], place[second:])[side]
            given = dict(zip(axes, (*place[:first], *inner), strict=True))
            return operands[side].at(_place(len(operands[side].shape), given, own))

        def term(k: Index) -> Scalar:
            return multiply(*(factor(side, unflattened(k, sizes)) for side in (0, 1)))

        return _combined("add", out.dtype, math.prod(sizes), term)

    return sums_of(out.shape, out.dtype, element, math.prod(sizes))


RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{name}": partial(_reduce, name) for name in ("max", "min", "and", "or", "xor")},
    "reduce_sum": partial(_reduce, "add"),
    "reduce_prod": partial(_reduce, "mul"),
    "argmax": partial(_arg_extreme, ">"),
    "argmin": partial(_arg_extreme, "<"),
    "dot_general": _dot_general,
}
