"""Operations on single real numbers, with XLA's results where C leaves them undefined.

Operations on constants are worked out at once (constant folding). A product with zero is kept,
since the other factor may be NaN.
"""

import functools
from collections.abc import Callable
from operator import and_, eq, ge, gt, le, lshift, lt, ne, or_, rshift, xor
from typing import Any

import numpy as np
import scipy.special

from . import statements
from .statements import BOOL, INDEX, CLine, Constant, CVariable, Operand, c_type, computed, constant

_COMPARISONS = {"==": eq, "!=": ne, "<": lt, "<=": le, ">": gt, ">=": ge}
_CHOICE = "{0} ? {1} : {2}"
_IN_NUMPY = "sin cos tan sinh cosh tanh exp exp2 expm1 log log2 log1p sqrt cbrt floor ceil rint"
_IN_NUMPY += " fabs fmod hypot copysign"
_INVERSES = "sin cos tan tan2 sinh cosh tanh"
# The functions of math.h, and how each is worked out for constants.
MATH: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _IN_NUMPY.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _INVERSES.split()},
    "pow": np.power,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "round": lambda x: np.trunc(x) + np.sign(x) * (abs(x - np.trunc(x)) >= 0.5),
}


def _operation(text: str, fold: Callable[..., Any], dtype: np.dtype, *operands: Operand) -> Operand:
    """The C expression `text`, or the value that `fold` gives if every operand is constant."""
    values = [each.value for each in operands if isinstance(each, Constant)]
    if len(values) == len(operands):
        return constant(fold(*values), dtype)
    return computed(text, dtype, *operands)


def _is(operand: Operand, value: float) -> bool:
    return isinstance(operand, Constant) and operand.value == value


def like(operand: Operand, value: Any) -> Constant:
    return constant(value, operand.dtype)


def _between(sign: str) -> str:
    return f"{{0}} {sign} {{1}}"


def _cast(dtype: np.dtype) -> str:
    return f"({c_type(dtype)}){{0}}"


def _on_integers(sign: str, fold: Callable[..., Any], a: Operand, b: Operand) -> Operand:
    return _operation(f"({c_type(a.dtype)})({{0}} {sign} {{1}})", fold, a.dtype, a, b)


def _arithmetic(sign: str, fold: Callable[..., Any], a: Operand, b: Operand) -> Operand:
    text = _between(sign)
    if a.dtype.kind != "f":
        # Signed overflow is undefined in C, and anything narrower than int is promoted to int.
        wide = f"uint{max(8 * a.dtype.itemsize, 32)}_t"
        text = f"({c_type(a.dtype)})(({wide}){{0}} {sign} ({wide}){{1}})"
    return _operation(text, fold, a.dtype, a, b)


def add(a: Operand, b: Operand) -> Operand:
    if a.dtype == BOOL:
        return either(a, b)
    if _is(a, 0):
        return b
    return a if _is(b, 0) else _arithmetic("+", np.add, a, b)


def subtract(a: Operand, b: Operand) -> Operand:
    return a if _is(b, 0) else _arithmetic("-", np.subtract, a, b)


def multiply(a: Operand, b: Operand) -> Operand:
    if a.dtype == BOOL:
        return both(a, b)
    for mask, other in ((a, b), (b, a)):
        # XLA turns a product with a flag into a select, so that a masked NaN gives zero.
        if isinstance(mask, CVariable) and _is_a_flag(mask):
            return select(mask.operands[0], other, like(other, 0))
    if _is(a, 1):
        return b
    return a if _is(b, 1) else _arithmetic("*", np.multiply, a, b)


def _is_a_flag(a: CVariable) -> bool:
    return a.expression == _cast(a.dtype) and a.operands[0].dtype == BOOL


def negate(a: Operand) -> Operand:
    if a.dtype.kind != "f":
        return subtract(like(a, 0), a)
    return _operation("-{0}", np.negative, a.dtype, a)


def divide(a: Operand, b: Operand) -> Operand:
    if a.dtype.kind == "f":
        return a if _is(b, 1) else _arithmetic("/", np.divide, a, b)
    quotient = _integer_division("/", lambda a, b: (a - np.fmod(a, b)) // b, a, b)
    return select(compare("==", b, like(b, 0)), like(a, -1), quotient)


def remainder(a: Operand, b: Operand) -> Operand:
    """The remainder of a / b, which has the sign of `a`."""
    if a.dtype.kind == "f":
        return math("fmod", a, b)
    return select(compare("==", b, like(b, 0)), a, _integer_division("%", np.fmod, a, b))


def _integer_division(sign: str, fold: Callable[..., Any], a: Operand, b: Operand) -> Operand:
    """`a / b` or `a % b`, with a divisor of one where the processor would trap."""
    traps = compare("==", b, like(b, 0))
    if a.dtype.kind == "i":
        is_least = compare("==", a, like(a, np.iinfo(a.dtype).min))
        traps = either(traps, both(is_least, compare("==", b, like(b, -1))))
    return _on_integers(sign, fold, a, select(traps, like(b, 1), b))


def math(name: str, *operands: Operand) -> Operand:
    """A call of a function of math.h, such as sin for a double and sinf for a float."""
    dtype = operands[0].dtype
    suffix = "f" if dtype.itemsize == 4 else ""
    arguments = ", ".join(f"{{{k}}}" for k in range(len(operands)))
    return _operation(f"{name}{suffix}({arguments})", MATH[name], dtype, *operands)


def absolute(a: Operand) -> Operand:
    return math("fabs", a) if a.dtype.kind == "f" else maximum(a, negate(a))


def sign(a: Operand) -> Operand:
    positive = select(compare(">", a, like(a, 0)), like(a, 1), a)
    return select(compare("<", a, like(a, 0)), like(a, -1), positive)


def is_nan(a: Operand) -> Operand:
    if a.dtype.kind != "f":
        return constant(False, BOOL)
    return _operation("isnan({0})", np.isnan, BOOL, a)


def is_finite(a: Operand) -> Operand:
    return _operation("isfinite({0})", np.isfinite, BOOL, a)


def compare(sign: str, a: Operand, b: Operand) -> Operand:
    fold = _COMPARISONS[sign]
    if a.dtype == BOOL:
        a, b = convert(a, INDEX), convert(b, INDEX)
    if a is b:
        if a.dtype.kind != "f" or sign in "<>":
            return constant(fold(0, 0), BOOL)
        return is_nan(a) if sign == "!=" else invert(is_nan(a))
    if a.dtype.kind != "f" and sign not in ("==", "!="):
        # Compilers warn of a comparison that the type alone decides.
        limits = np.iinfo(a.dtype).min, np.iinfo(a.dtype).max
        left, right = ([each.value] if isinstance(each, Constant) else limits for each in (a, b))
        outcomes = {bool(fold(i, j)) for i in left for j in right}
        if len(outcomes) == 1:
            return constant(outcomes.pop(), BOOL)
    return _operation(_between(sign), fold, BOOL, a, b)


def select(condition: Operand, a: Operand, b: Operand) -> Operand:
    if isinstance(condition, Constant) or a == b:
        return b if _is(condition, 0) else a
    return computed(_CHOICE, a.dtype, condition, _given(condition, 1, a), _given(condition, 2, b))


def _given(condition: CVariable, side: int, value: Operand) -> Operand:
    """`value` without its own selects on `condition`, as when a missing sample is masked twice."""

    def chosen(each: Operand) -> Operand:
        if isinstance(each, CVariable) and each.expression == _CHOICE:
            return each.operands[side] if each.operands[0] is condition else each
        return each

    if isinstance(value, CVariable) and value.expression in map(_between, "+-"):
        operands = tuple(map(chosen, value.operands))
        if operands != value.operands:
            return computed(value.expression, value.dtype, *operands)
    return chosen(value)


def _extreme(sign: str, a: Operand, b: Operand) -> Operand:
    """The maximum or the minimum. It is NaN if either operand is, unlike C's fmax and fmin."""
    if isinstance(a, Constant):
        a, b = b, a
    return select(either(compare(sign, b, a), is_nan(b)), b, a)


maximum = functools.partial(_extreme, ">")
minimum = functools.partial(_extreme, "<")


def clamp(lower: Operand, a: Operand, upper: Operand) -> Operand:
    return minimum(maximum(a, lower), upper)


def both(a: Operand, b: Operand) -> Operand:
    if a.dtype != BOOL:
        return _on_integers("&", and_, a, b)
    if isinstance(a, Constant) or a is b:
        return a if _is(a, 0) else b
    return both(b, a) if isinstance(b, Constant) else computed("{0} && {1}", BOOL, a, b)


def either(a: Operand, b: Operand) -> Operand:
    if a.dtype != BOOL:
        return _on_integers("|", or_, a, b)
    if isinstance(a, Constant) or a is b:
        return a if _is(a, 1) else b
    return either(b, a) if isinstance(b, Constant) else computed("{0} || {1}", BOOL, a, b)


def differ(a: Operand, b: Operand) -> Operand:
    return compare("!=", a, b) if a.dtype == BOOL else _on_integers("^", xor, a, b)


def invert(a: Operand) -> Operand:
    text = "!{0}" if a.dtype == BOOL else f"({c_type(a.dtype)})~{{0}}"
    return _operation(text, np.invert, a.dtype, a)


def shift(sign: str, kind: str, a: Operand, b: Operand) -> Operand:
    """`a`, read as signed or unsigned by `kind`, shifted. A long shift leaves only the sign."""
    amount = convert(b, np.dtype(f"u{a.dtype.itemsize}"))
    value = convert(a, np.dtype(f"{kind}{a.dtype.itemsize}"))
    most = like(amount, 8 * a.dtype.itemsize - 1)
    fold = lshift if sign == "<<" else rshift
    moved = _on_integers(sign, fold, value, convert(minimum(amount, most), value.dtype))
    if kind == "u":
        moved = select(compare(">", amount, most), like(moved, 0), moved)
    return convert(moved, a.dtype)


def convert(a: Operand, dtype: np.dtype) -> Operand:
    if a.dtype == dtype:
        return a
    if dtype == BOOL:
        return compare("!=", a, like(a, 0))
    if a.dtype.kind != "f" or dtype.kind == "f":
        return _operation(_cast(dtype), lambda value: value, dtype, a)
    # Float to integer saturates, and NaN gives zero. Both bounds are powers of two, and so exact.
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    is_low, is_high = compare("<", a, like(a, least)), compare(">=", a, like(a, most + 1.0))
    safe = select(either(either(is_low, is_high), is_nan(a)), like(a, 0), a)
    whole = _operation(_cast(dtype), np.trunc, dtype, safe)
    return select(is_low, constant(least, dtype), select(is_high, constant(most, dtype), whole))


def reinterpret(a: Operand, dtype: np.dtype) -> Operand:
    """The bits of `a`, read as another type."""
    if isinstance(a, Constant):
        return constant(a.dtype.type(a.value).view(dtype), dtype)
    result = CVariable(dtype)
    text = "{type} {target}; memcpy(&{target}, &{0}, sizeof {target});"
    statements.append(CLine(text, result, (a,)))
    return result
