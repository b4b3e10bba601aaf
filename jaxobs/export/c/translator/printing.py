"""From statements to text: only those that are needed, with large arrays in a work area."""

import itertools
import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from ....errors import InputError
from .statements import (
    Block,
    Constant,
    Declaration,
    Line,
    Operand,
    Refusal,
    Statement,
    Variable,
    c_type,
)

# A longer array is not put on the stack, which on a microcontroller is small.
_LONGEST_ON_STACK = 32
_INDENT = "    "


def literal(value: np.generic | float, dtype: np.dtype) -> str:
    with np.errstate(over="ignore"):
        number = dtype.type(value)
    if dtype.kind == "b":
        return "true" if number else "false"
    if dtype.kind == "f":
        if np.isfinite(number):
            # Unlike `str`, these do not follow NumPy's print options.
            is_plain = not number or 1e-4 <= abs(number) < 1e15
            write = np.format_float_positional if is_plain else np.format_float_scientific
            return write(number, unique=True, trim="0") + "f" * (dtype.itemsize == 4)
        name = "NAN" if np.isnan(number) else "INFINITY"
        return "-" * bool(number < 0) + "(double)" * (dtype.itemsize == 8) + name
    suffix = "u" * (dtype.kind == "u" and dtype.itemsize > 2) + "ll" * (dtype.itemsize == 8)
    is_least = dtype.kind == "i" and number == np.iinfo(dtype).min
    return f"{int(number) + 1}{suffix} - 1" if is_least else f"{int(number)}{suffix}"


def needed(body: list[Statement], results: Iterable[Variable]) -> set[Variable]:
    """The variables on which the results depend."""
    sources: dict[Variable, list[Operand]] = defaultdict(list)

    def collect(statements: list[Statement], conditions: tuple[Operand, ...]) -> None:
        for each in statements:
            if isinstance(each, Block):
                collect(each.body + each.otherwise, conditions + each.operands)
            elif not isinstance(each, Declaration):
                sources[each.target] += conditions + getattr(each, "operands", ())

    collect(body, ())
    found, waiting = set(), list(results)
    while waiting:
        if (variable := waiting.pop()) not in found:
            found.add(variable)
            waiting += [source for source in sources[variable] if isinstance(source, Variable)]
    return found


def _pruned(body: list[Statement], kept: set[Variable]) -> Iterator[Statement]:
    for each in body:
        if isinstance(each, Block):
            parts = [list(_pruned(part, kept)) for part in (each.body, each.otherwise)]
            if any(not isinstance(inner, Declaration) for part in parts for inner in part):
                yield Block(each.text, each.operands, *parts)
        elif each.target in kept:
            if isinstance(each, Refusal):
                raise InputError(each.message)
            yield each


def _mentioned(statement: Statement) -> Iterator[Operand]:
    yield from getattr(statement, "operands", ())
    if isinstance(statement, Block):
        for each in statement.body + statement.otherwise:
            yield from _mentioned(each)
    else:
        yield statement.target


class Printer:
    """For the functions of one file, which share its tables and the work area in `state`."""

    def __init__(self, prefix: str) -> None:
        self._prefix, self._numbers = prefix, itertools.count()
        self._names: dict[Variable, str] = {}
        self._tables: dict[tuple[str, str], str] = {}
        # The length of the work area for each type.
        self.work: Counter[np.dtype] = Counter()

    def function(
        self, heading: str, body: list[Statement], kept: set[Variable], arguments: list[str]
    ) -> str:
        self._numbers = itertools.count()
        lines = list(self._lines(list(_pruned(body, kept)), {}))
        unused = [" ".join(f"(void){name};" for name in arguments) + " /* Some may be unused. */"]
        return "\n".join([heading, "{", *(_INDENT + line for line in unused + lines), "}"])

    def tables(self) -> Iterator[str]:
        for (kind, values), name in self._tables.items():
            rows = textwrap.fill(values, 100, initial_indent=_INDENT, subsequent_indent=_INDENT)
            yield f"static const {kind} {name}[] = {{\n{rows}\n}};"

    def _lines(self, body: list[Statement], taken: dict[Variable, range]) -> Iterator[str]:
        """`taken` has the parts of the work area that are in use further out."""
        last_use = {each: k for k, statement in enumerate(body) for each in _mentioned(statement)}
        own: dict[Variable, range] = {}
        for k, each in enumerate(body):
            own = {array: part for array, part in own.items() if last_use[array] >= k}
            if isinstance(each, Block):
                yield each.text.format(*map(self._name, each.operands)) + " {"
                yield from (_INDENT + line for line in self._lines(each.body, taken | own))
                if each.otherwise:
                    yield "} else {"
                    yield from (_INDENT + line for line in self._lines(each.otherwise, taken | own))
                yield "}"
                continue
            target, kind = self._name(each.target), c_type(each.target.dtype)
            if isinstance(each, Line):
                yield each.text.format(*map(self._name, each.operands), target=target, type=kind)
            elif (length := each.target.length) is None:
                yield f"{kind} {target};"
            elif length <= _LONGEST_ON_STACK:
                yield f"{kind} {target}[{length}];"
            else:
                own[each.target] = part = self._free_part(each.target.dtype, length, taken | own)
                yield f"{kind} *const {target} = state->work_{each.target.dtype} + {part.start};"

    def _free_part(self, dtype: np.dtype, length: int, taken: dict[Variable, range]) -> range:
        start, parts = 0, [part for array, part in taken.items() if array.dtype == dtype]
        for part in sorted(parts, key=lambda part: part.start):
            if part.start - start >= length:
                break
            start = part.stop
        self.work[dtype] = max(self.work[dtype], start + length)
        return range(start, start + length)

    def _name(self, operand: Operand) -> str:
        if isinstance(operand, Constant):
            text = literal(operand.value, operand.dtype)
            return f"({text})" if text.startswith("-") else text
        if operand not in self._names:
            self._names[operand] = operand.name or self._new_name(operand)
        return self._names[operand]

    def _new_name(self, variable: Variable) -> str:
        if variable.values is None:
            return f"{'v' if variable.length is None else 'a'}{next(self._numbers)}"
        values = ", ".join(literal(value, variable.dtype) for value in variable.values)
        fresh = f"{self._prefix}_table_{len(self._tables)}"
        return self._tables.setdefault((c_type(variable.dtype), values), fresh)
