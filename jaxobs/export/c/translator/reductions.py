"""The primitives that combine many entries into one: sums, extremes and matrix products."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from . import scalars
from .complex_numbers import Scalar, convert, number
from .control_flow import Scalars, fold
from .elementwise import converted, operation
from .indices import Index, Place, as_operand, unflattened
from .statements import Operand, constant
from .tensors import Tensor, materialised, reduction_of


def _extremes(dtype: np.dtype) -> tuple[Any, Any]:
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (False, True) if dtype.kind == "b" else (-np.inf, np.inf)


def _combined(name: str, dtype: np.dtype, count: int, term: Callable[[Index], Scalar]) -> Scalar:
    """All `count` terms, combined by the operation of this `name`."""
    least, most = _extremes(dtype)
    neutral = number({"mul": 1, "and": -1, "max": least, "min": most}.get(name, 0), dtype)
    combine = operation(name, dtype)
    return fold(count, lambda k: (term(k),), lambda a, b: (combine(a, b),), (neutral,))[0]


def _place(rank: int, given: dict[int, Index], others: Sequence[Index]) -> Place:
    """A place with the `given` index on some axes, and the `others` on the rest, in order."""
    remaining = iter(others)
    return tuple(given[axis] if axis in given else next(remaining) for axis in range(rank))


def _reduce(name: str, out: Any, a: Tensor, *, axes: Sequence[int], **_: Any) -> Tensor:
    sizes = tuple(a.shape[axis] for axis in axes)

    def element(place: Place) -> Scalar:
        def term(k: Index) -> Scalar:
            given = dict(zip(axes, unflattened(k, sizes), strict=True))
            return a.at(_place(len(a.shape), given, place))

        return _combined(name, a.dtype, math.prod(sizes), term)

    return reduction_of(out.shape, a.dtype, element, math.prod(sizes))


def _arg_extreme(sign: str, out: Any, a: Tensor, *, axes: Sequence[int], **_: Any) -> Tensor:
    """argmax or argmin. The first of equal entries wins, and NaN wins over any number."""
    (axis,) = axes
    least, most = _extremes(a.dtype)
    empty = constant(most if sign == "<" else least, a.dtype), as_operand(0)

    def better(best: Operand, where: Operand, value: Operand, index: Operand) -> Scalars:
        is_first_nan = scalars.both(scalars.is_nan(value), scalars.invert(scalars.is_nan(best)))
        wins = scalars.either(scalars.compare(sign, value, best), is_first_nan)
        return scalars.select(wins, value, best), scalars.select(wins, index, where)

    def element(place: Place) -> Scalar:
        def term(k: Index) -> Scalars:
            return a.at(_place(len(a.shape), {axis: k}, place)), as_operand(k)

        return convert(fold(a.shape[axis], term, better, empty)[1], out.dtype)

    return reduction_of(out.shape, out.dtype, element, a.shape[axis])


def _dot_general(out: Any, a: Tensor, b: Tensor, *, dimension_numbers: Any, **_: Any) -> Tensor:
    operands = [materialised(converted(each, out.dtype)) for each in (a, b)]
    summed, batched = dimension_numbers
    sizes = tuple(a.shape[axis] for axis in summed[0])
    multiply = operation("mul", out.dtype)
    # The result's axes are the batched ones, a's others, and then b's.
    first, second = len(batched[0]), len(a.shape) - len(sizes)

    def element(place: Place) -> Scalar:
        def factor(side: int, inner: Place) -> Scalar:
            axes = (*batched[side], *summed[side])
            own = place[first:second] if side == 0 else place[second:]
            given = dict(zip(axes, (*place[:first], *inner), strict=True))
            return operands[side].at(_place(len(operands[side].shape), given, own))

        def term(k: Index) -> Scalar:
            return multiply(*(factor(side, unflattened(k, sizes)) for side in (0, 1)))

        return _combined("add", out.dtype, math.prod(sizes), term)

    return reduction_of(out.shape, out.dtype, element, math.prod(sizes))


RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{name}": partial(_reduce, name) for name in ("max", "min", "and", "or", "xor")},
    "reduce_sum": partial(_reduce, "add"),
    "reduce_prod": partial(_reduce, "mul"),
    "argmax": partial(_arg_extreme, ">"),
    "argmin": partial(_arg_extreme, "<"),
    "dot_general": _dot_general,
}
