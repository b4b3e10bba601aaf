"""The intermediate representation: operands, statements, and the function that collects them."""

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
class CVariable:
    dtype: np.dtype
    # The length of a C array, or None for one number.
    length: int | None = None
    # Only arguments and the members of structures are named. The rest are numbered when printed.
    name: str = ""
    # The contents, if the variable is a table of constants.
    values: np.ndarray | None = None
    # How `computed` made the variable, which lets later operations simplify it.
    expression: str = ""
    operands: tuple["Operand", ...] = ()


Operand = Constant | CVariable


@dataclass(eq=False)
class CLine:
    """An assignment. Its `text` has {0}, {1}, … for the operands, and {target} and its {type}."""

    text: str
    target: CVariable
    operands: tuple[Operand, ...] = ()


@dataclass(eq=False)
class Declaration:
    target: CVariable


@dataclass(eq=False)
class Untranslatable:
    """A placeholder for an operation with no translation. It is an error if `target` is used."""

    message: str
    target: CVariable


@dataclass(eq=False)
class CBlock:
    """A `for` or an `if`. `text` and `operands` make its heading, and `otherwise` is its `else`."""

    text: str = ""
    operands: tuple[Operand, ...] = ()
    body: list["Statement"] = field(default_factory=list)
    otherwise: list["Statement"] = field(default_factory=list)


Statement = CLine | Declaration | Untranslatable | CBlock


@dataclass
class Scope:
    body: list[Statement] = field(default_factory=list)
    # The expressions that have a variable here or further out.
    computed: ChainMap[Any, CVariable] = field(default_factory=ChainMap[Any, CVariable])

    def nested(self) -> "Scope":
        return Scope([], self.computed.new_child())


@dataclass
class FunctionBuilder:
    """The C function that is being written. `scope` is where the next statement goes."""

    # In float32 code, constants are worked out in float64, and rounded only when they are printed.
    is_float32: bool
    # A `while` loop gives up after this many iterations, and sets `gave_up`.
    max_iterations: int
    outermost: Scope = field(default_factory=Scope)
    gave_up: CVariable | None = None

    def __post_init__(self) -> None:
        self.scope = self.outermost


_FUNCTION: contextvars.ContextVar[FunctionBuilder] = contextvars.ContextVar("function")
current = _FUNCTION.get


@contextlib.contextmanager
def writing(function: FunctionBuilder) -> Iterator[FunctionBuilder]:
    """Make `function` the one that `current()` returns."""
    token = _FUNCTION.set(function)
    try:
        with np.errstate(all="ignore"):
            yield function
    finally:
        _FUNCTION.reset(token)


@contextlib.contextmanager
def inside(scope: Scope) -> Iterator[Scope]:
    function = current()
    before = function.scope
    function.scope = scope
    try:
        yield scope
    finally:
        function.scope = before


def append(statement: Statement) -> None:
    current().scope.body.append(statement)


def computed(expression: str, dtype: np.dtype, *operands: Operand) -> CVariable:
    """A variable that holds the expression. Common subexpressions in scope are used again."""
    known = current().scope.computed
    key = (expression, dtype, operands)
    if key not in known:
        known[key] = CVariable(dtype, expression=expression, operands=operands)
        append(CLine(f"const {{type}} {{target}} = {expression};", known[key], operands))
    return known[key]


def working_type(dtype: np.dtype) -> np.dtype:
    """The type in which constants of this `dtype` are held until they are printed."""
    is_widened = dtype.kind in "fc" and current().is_float32
    return np.promote_types(dtype, np.float64) if is_widened else dtype


def constant(value: Any, dtype: np.dtype) -> Constant:
    number = np.asarray(value).astype(working_type(dtype))[()]
    return Constant(number, dtype, number.tobytes())


def c_type(dtype: np.dtype) -> str:
    return {"bool": "bool", "float32": "float", "float64": "double"}.get(dtype.name, f"{dtype}_t")
