"""The statements of a C function, as they are collected."""

import contextlib
import contextvars
from collections import ChainMap
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)


@dataclass(frozen=True)
class Constant:
    value: Any = field(compare=False)
    dtype: np.dtype
    # Unlike the value, it tells -0.0 from 0.0, and NaN equals NaN.
    bits: bytes


@dataclass(eq=False)
class Variable:
    dtype: np.dtype
    # None for one number.
    length: int | None = None
    # Only arguments and the members of structures have one. The rest are numbered when printed.
    name: str = ""
    # Those of a table of constants.
    values: np.ndarray | None = None
    # For one that was `computed`.
    expression: str = ""
    operands: tuple["Operand", ...] = ()


Operand = Constant | Variable


@dataclass(eq=False)
class Line:
    """`text` is a format, with {0}, {1}, … for the operands, {target} and its {type}."""

    text: str
    target: Variable
    operands: tuple[Operand, ...] = ()


@dataclass(eq=False)
class Declaration:
    target: Variable


@dataclass(eq=False)
class Refusal:
    """Stands for what cannot be translated, which matters only if its result is used."""

    message: str
    target: Variable


@dataclass(eq=False)
class Block:
    """`text` and `operands` are those of its `for` or `if`."""

    text: str = ""
    operands: tuple[Operand, ...] = ()
    body: list["Statement"] = field(default_factory=list)
    otherwise: list["Statement"] = field(default_factory=list)


Statement = Line | Declaration | Refusal | Block


@dataclass
class Scope:
    body: list[Statement] = field(default_factory=list)
    # The expressions that have a variable here or further out.
    computed: ChainMap[Any, Variable] = field(default_factory=ChainMap[Any, Variable])

    def nested(self) -> "Scope":
        return Scope([], self.computed.new_child())


@dataclass
class Function:
    # If so, float32 constants are worked out in float64, and rounded only when they are printed.
    is_single: bool
    # A `while` loop gives up after this many rounds, and sets `gave_up`.
    most_rounds: int
    outermost: Scope = field(default_factory=Scope)
    gave_up: Variable | None = None

    def __post_init__(self) -> None:
        self.scope = self.outermost


_FUNCTION: contextvars.ContextVar[Function] = contextvars.ContextVar("function")
current = _FUNCTION.get


@contextlib.contextmanager
def writing(function: Function) -> Iterator[Function]:
    token = _FUNCTION.set(function)
    try:
        with np.errstate(all="ignore"):
            yield function
    finally:
        _FUNCTION.reset(token)


@contextlib.contextmanager
def inside(scope: Scope) -> Iterator[Scope]:
    function = current()
    before, function.scope = function.scope, scope
    try:
        yield scope
    finally:
        function.scope = before


def append(statement: Statement) -> None:
    current().scope.body.append(statement)


def computed(expression: str, dtype: np.dtype, *operands: Operand) -> Variable:
    """A variable that holds the expression. One that is in scope already is used again."""
    known, key = current().scope.computed, (expression, dtype, operands)
    if key not in known:
        known[key] = Variable(dtype, expression=expression, operands=operands)
        append(Line(f"const {{type}} {{target}} = {expression};", known[key], operands))
    return known[key]


def working_type(dtype: np.dtype) -> np.dtype:
    """That in which constants of this type are held."""
    is_widened = dtype.kind in "fc" and current().is_single
    return np.promote_types(dtype, np.float64) if is_widened else dtype


def constant(value: Any, dtype: np.dtype) -> Constant:
    number = np.asarray(value).astype(working_type(dtype))[()]
    return Constant(number, dtype, number.tobytes())


def c_type(dtype: np.dtype) -> str:
    return {"bool": "bool", "float32": "float", "float64": "double"}.get(dtype.name, f"{dtype}_t")
