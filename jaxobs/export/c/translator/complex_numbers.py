"""Complex numbers as pairs of real ones, since C++ and many small compilers lack C99's."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import scalars
from .scalars import add, divide, like, math, multiply, negate, subtract
from .statements import Operand, constant


class Complex(NamedTuple):
    real: Operand
    imag: Operand

    @property
    def dtype(self) -> np.dtype:
        return np.promote_types(self.real.dtype, np.complex64)


Scalar = Operand | Complex


def part_types(dtype: np.dtype) -> list[np.dtype]:
    return [np.dtype(np.finfo(dtype).dtype)] * 2 if dtype.kind == "c" else [dtype]


def parts_of(scalar: Scalar) -> tuple[Operand, ...]:
    return scalar if isinstance(scalar, Complex) else (scalar,)


def joined(real: Operand, imag: Operand | None = None) -> Scalar:
    return real if imag is None else Complex(real, imag)


def number(value: complex | np.generic, dtype: np.dtype) -> Scalar:
    return joined(*map(constant, (np.real(value), np.imag(value)), part_types(dtype)))


def select(condition: Operand, a: Scalar, b: Scalar) -> Scalar:
    pairs = zip(parts_of(a), parts_of(b), strict=True)
    return joined(*(scalars.select(condition, *pair) for pair in pairs))


def convert(a: Scalar, dtype: np.dtype) -> Scalar:
    parts = a if isinstance(a, Complex) else (a, like(a, 0))
    return joined(*map(scalars.convert, parts, part_types(dtype)))


def _multiply(a: Complex, b: Complex) -> Complex:
    real = subtract(multiply(a.real, b.real), multiply(a.imag, b.imag))
    return Complex(real, add(multiply(a.real, b.imag), multiply(a.imag, b.real)))


def _divide(a: Complex, b: Complex) -> Complex:
    """The quotient, by dividing twice by |b|, since |b|² might overflow."""
    size = math("hypot", *b)
    turned = _multiply(a, Complex(divide(b.real, size), negate(divide(b.imag, size))))
    return Complex(*(divide(part, size) for part in turned))


def _polar(size: Operand, angle: Operand) -> Complex:
    return Complex(multiply(size, math("cos", angle)), multiply(size, math("sin", angle)))


def _root(a: Complex) -> Complex:
    angle = math("atan2", a.imag, a.real)
    return _polar(math("sqrt", math("hypot", *a)), multiply(angle, like(angle, 0.5)))


def _equal(a: Complex, b: Complex) -> Operand:
    return scalars.both(*(scalars.compare("==", *pair) for pair in zip(a, b, strict=True)))


# The operations on complex operands, by the name of JAX's primitive.
OPERATIONS: dict[str, Callable[..., Scalar]] = {
    "add": lambda a, b: Complex(*map(add, a, b)),
    "add_any": lambda a, b: Complex(*map(add, a, b)),
    "sub": lambda a, b: Complex(*map(subtract, a, b)),
    "neg": lambda a: Complex(*map(negate, a)),
    "mul": _multiply,
    "square": lambda a: _multiply(a, a),
    "div": _divide,
    "real": lambda a: a.real,
    "imag": lambda a: a.imag,
    "conj": lambda a: Complex(a.real, negate(a.imag)),
    "abs": lambda a: math("hypot", *a),
    "exp": lambda a: _polar(math("exp", a.real), a.imag),
    "log": lambda a: Complex(math("log", math("hypot", *a)), math("atan2", a.imag, a.real)),
    "sqrt": _root,
    "eq": _equal,
    "ne": lambda a, b: scalars.invert(_equal(a, b)),
}
