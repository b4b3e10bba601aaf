"""The primitives that work entry by entry."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from . import complex_numbers, scalars
from .complex_numbers import Complex, Scalar, convert, number, select
from .indices import Place, Shape
from .scalars import add, compare, divide, either, is_nan, like, math, subtract
from .statements import BOOL, Operand
from .tensors import SMALL, Tensor, materialised, patched_if, tensor_of


def _is_before(a: Operand, b: Operand) -> Operand:
    """Whether `a` comes before `b` in a sort, which puts NaN last."""
    return either(compare("<", a, b), scalars.both(is_nan(b), scalars.invert(is_nan(a))))


_SIGNS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_REAL: dict[str, Callable[..., Scalar]] = {
    **{name: partial(math, name) for name in scalars.MATH},
    **{name: partial(compare, sign) for name, sign in _SIGNS.items()},
    "lt_to": _is_before,
    "le_to": lambda a, b: scalars.invert(_is_before(b, a)),
    "eq_to": lambda a, b: scalars.invert(either(_is_before(a, b), _is_before(b, a))),
    "add": add,
    "add_any": add,
    "sub": subtract,
    "mul": scalars.multiply,
    "div": divide,
    "rem": scalars.remainder,
    "neg": scalars.negate,
    "abs": scalars.absolute,
    "sign": scalars.sign,
    "max": scalars.maximum,
    "min": scalars.minimum,
    "clamp": scalars.clamp,
    "and": scalars.both,
    "or": either,
    "xor": scalars.differ,
    "not": scalars.invert,
    "shift_left": partial(scalars.shift, "<<", "u"),
    "shift_right_logical": partial(scalars.shift, ">>", "u"),
    "shift_right_arithmetic": partial(scalars.shift, ">>", "i"),
    "is_finite": scalars.is_finite,
    "square": lambda a: scalars.multiply(a, a),
    "one_minus_square": lambda a: scalars.multiply(add(like(a, 1), a), subtract(like(a, 1), a)),
    "rsqrt": lambda a: divide(like(a, 1), math("sqrt", a)),
    "logistic": lambda a: divide(like(a, 1), add(like(a, 1), math("exp", scalars.negate(a)))),
    "pow": lambda a, b: math("pow", a, scalars.convert(b, a.dtype)),
    "complex": Complex,
    "conj": lambda a: Complex(a, like(a, 0)),
}


def operation(name: str, dtype: np.dtype) -> Callable[..., Scalar]:
    table = complex_numbers.OPERATIONS if dtype.kind == "c" else _REAL
    if name not in table:
        raise NotImplementedError("of complex numbers")
    return table[name]


def mapped(function: Callable[..., Scalar], out: Any, *operands: Tensor) -> Tensor:
    """`function` of each entry, with `out`'s shape and dtype. Axes of one entry are broadcast."""
    operands = tuple(each if each.shape == out.shape else materialised(each) for each in operands)

    def own(place: Place, shape: Shape) -> Place:
        return tuple(index if size > 1 else 0 for index, size in zip(place, shape, strict=False))

    def element(place: Place) -> Scalar:
        return function(*(each.at(own(place, each.shape)) for each in operands))

    return tensor_of(out.shape, out.dtype, element, 1 + sum(each.cost for each in operands))


def _plain(name: str, out: Any, *operands: Tensor, **params: Any) -> Tensor:
    if params.get("out_dtype") is not None:
        operands = tuple(converted(each, out.dtype) for each in operands)
    return mapped(operation(name, operands[0].dtype), out, *operands)


def converted(a: Tensor, dtype: np.dtype) -> Tensor:
    if a.dtype == dtype:
        return a
    return tensor_of(a.shape, dtype, lambda place: convert(a.at(place), dtype), 1 + a.cost)


def _integer_pow(out: Any, a: Tensor, *, y: int) -> Tensor:
    """A whole power, by repeated squaring."""
    multiply = operation("mul", a.dtype)
    one = number(1, a.dtype)

    def power(base: Scalar, exponent: int) -> Scalar:
        if exponent < 0:
            return operation("div", a.dtype)(one, power(base, -exponent))
        if exponent < 2:
            return base if exponent else one
        even = power(multiply(base, base), exponent // 2)
        return multiply(base, even) if exponent % 2 else even

    return mapped(lambda base: power(base, y), out, a)


def _select_n(out: Any, which: Tensor, *cases: Tensor) -> Tensor:
    # A write that depends on a flag stays in place.
    if which.dtype == BOOL and len(cases) == 2 and out.size > SMALL and which.is_uniform:
        flag = which.real_at((0,) * len(which.shape))
        kept = patched_if(flag, cases[1], cases[0]) or patched_if(scalars.invert(flag), *cases)
        if kept is not None:
            return kept

    def choose(which: Operand, *cases: Scalar) -> Scalar:
        if which.dtype == BOOL:
            return select(which, cases[-1], cases[0])
        chosen = cases[0]
        for k in range(1, len(cases)):
            chosen = select(compare(">=", which, like(which, k)), cases[k], chosen)
        return chosen

    return mapped(choose, out, which, *cases)


def _round(out: Any, a: Tensor, *, rounding_method: jax.lax.RoundingMethod) -> Tensor:
    is_away = rounding_method == jax.lax.RoundingMethod.AWAY_FROM_ZERO
    return mapped(partial(math, "round" if is_away else "rint"), out, a)


def _bitcast(out: Any, a: Tensor, **_: Any) -> Tensor:
    if a.dtype.itemsize != out.dtype.itemsize:
        raise NotImplementedError("between types of different sizes")
    return mapped(lambda value: scalars.reinterpret(value, out.dtype), out, a)


RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(_plain, name) for name in (*_REAL, *complex_numbers.OPERATIONS)},
    "convert_element_type": lambda out, a, **_: converted(a, out.dtype),
    "bitcast_convert_type": _bitcast,
    "integer_pow": _integer_pow,
    "select_n": _select_n,
    "round": _round,
}
