"""C text: literals, safe names and comments, and functions without their dead code."""

import itertools
import re
import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from ....errors import InputError
from . import statements
from .statements import CBlock, CLine, Constant, CVariable, Declaration, Operand, Statement, c_type

# A longer array is not put on the stack, which on a microcontroller is small.
_LONGEST_ON_STACK = 32
_INDENT = "    "
_RESERVED = """
alignas alignof and and_eq asm auto bitand bitor bool break case catch char class compl complex
concept const const_cast consteval constexpr constinit continue decltype default delete do double
dynamic_cast else enum errno explicit export extern false float for friend goto if imaginary inline
int linux long math_errhandling mutable namespace new noexcept not not_eq nullptr operator or or_eq
private protected public register reinterpret_cast requires restrict return short signed sizeof
static static_assert static_cast stderr stdin stdout struct switch template this thread_local throw
true try typedef typeid typename typeof union unix unsigned using virtual void volatile while xor
xor_eq co_await co_return co_yield
"""


def identifiers(texts: Iterable[str]) -> list[str]:
    """A different C identifier for each text. They are in lower case, to avoid macros."""
    taken: list[str] = []
    for text in texts:
        name = "_".join(re.findall(r"[a-z0-9]+", text.lower())) or "value"
        if name in _RESERVED.split() or name[0].isdigit() or name.endswith("_t"):
            name = f"of_{name}_value"
        candidates = [name, *(f"{name}_{k}" for k in range(2, len(taken) + 2))]
        taken.append(next(each for each in candidates if each not in taken))
    return taken


def comment(text: str) -> str:
    """The text, changed so that it cannot close or open a comment, or hold a trigraph or a \\."""
    plain = re.sub(r"[^ -\[\]-~\n]", "_", text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)


def literal(value: np.generic | float, dtype: np.dtype) -> str:
    """The shortest C literal that gives exactly `value` in this type."""
    with np.errstate(over="ignore"):
        number = dtype.type(value)
    if dtype.kind == "b":
        return "true" if number else "false"
    if dtype.kind == "f":
        return _float_literal(number)
    suffix = "u" if dtype.kind == "u" and dtype.itemsize > 2 else ""
    if dtype.itemsize == 8:
        suffix += "ll"
    # C reads the least integer as the negative of one that does not fit.
    is_least = dtype.kind == "i" and number == np.iinfo(dtype).min
    return f"{int(number) + 1}{suffix} - 1" if is_least else f"{int(number)}{suffix}"


def _float_literal(number: np.floating) -> str:
    is_double = number.itemsize == 8
    if np.isfinite(number):
        # Unlike `str`, these do not follow NumPy's print options.
        is_plain = not number or 1e-4 <= abs(number) < 1e15
        write = np.format_float_positional if is_plain else np.format_float_scientific
        return write(number, unique=True, trim="0") + ("" if is_double else "f")
    sign = "-" if number < 0 else ""
    cast = "(double)" if is_double else ""
    return sign + cast + ("NAN" if np.isnan(number) else "INFINITY")


def needed(body: list[Statement], results: Iterable[CVariable]) -> set[CVariable]:
    """The variables on which the results depend."""
    sources: dict[CVariable, list[Operand]] = defaultdict(list)

    def collect(block: list[Statement], conditions: tuple[Operand, ...]) -> None:
        for each in block:
            if isinstance(each, CBlock):
                collect(each.body + each.otherwise, conditions + each.operands)
            elif not isinstance(each, Declaration):
                sources[each.target] += conditions + getattr(each, "operands", ())

    collect(body, ())
    found = set()
    waiting = list(results)
    while waiting:
        variable = waiting.pop()
        if variable not in found:
            found.add(variable)
            waiting += [source for source in sources[variable] if isinstance(source, CVariable)]
    return found


def pruned(body: list[Statement], kept: set[CVariable]) -> Iterator[Statement]:
    """Dead-code elimination: the statements that set a variable which is `kept`."""
    for each in body:
        if isinstance(each, CBlock):
            parts = [list(pruned(part, kept)) for part in (each.body, each.otherwise)]
            if any(not isinstance(inner, Declaration) for part in parts for inner in part):
                yield CBlock(each.text, each.operands, *parts)
        elif each.target in kept:
            if isinstance(each, statements.Untranslatable):
                raise InputError(each.message)
            yield each


def _mentioned(statement: Statement) -> Iterator[Operand]:
    yield from getattr(statement, "operands", ())
    if isinstance(statement, CBlock):
        for each in statement.body + statement.otherwise:
            yield from _mentioned(each)
    else:
        yield statement.target


class Printer:
    """Prints the functions of one file, which share its tables and the work area in `state`."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._numbers = itertools.count()
        self._names: dict[CVariable, str] = {}
        self._tables: dict[tuple[str, str], str] = {}
        # The length of the work area for each type.
        self.work: Counter[np.dtype] = Counter()

    def function(self, heading: str, body: list[Statement], arguments: list[str]) -> str:
        self._numbers = itertools.count()
        lines = list(self._lines(body, {}))
        unused = [" ".join(f"(void){name};" for name in arguments) + " /* Some may be unused. */"]
        return "\n".join([heading, "{", *(_INDENT + line for line in unused + lines), "}"])

    def tables(self) -> Iterator[str]:
        for (kind, values), name in self._tables.items():
            rows = textwrap.fill(values, 100, initial_indent=_INDENT, subsequent_indent=_INDENT)
            yield f"static const {kind} {name}[] = {{\n{rows}\n}};"

    def _lines(self, body: list[Statement], taken: dict[CVariable, range]) -> Iterator[str]:
        """The lines of one scope. `taken` has the parts of the work area in use further out."""
        last_use = {each: k for k, statement in enumerate(body) for each in _mentioned(statement)}
        own: dict[CVariable, range] = {}
        for k, each in enumerate(body):
            own = {array: part for array, part in own.items() if last_use[array] >= k}
            if isinstance(each, CBlock):
                yield each.text.format(*map(self._name, each.operands)) + " {"
                yield from (_INDENT + line for line in self._lines(each.body, taken | own))
                if each.otherwise:
                    yield "} else {"
                    yield from (_INDENT + line for line in self._lines(each.otherwise, taken | own))
                yield "}"
                continue
            target = self._name(each.target)
            kind, length = c_type(each.target.dtype), each.target.length
            if isinstance(each, CLine):
                yield each.text.format(*map(self._name, each.operands), target=target, type=kind)
            elif length is None:
                yield f"{kind} {target};"
            elif length <= _LONGEST_ON_STACK:
                yield f"{kind} {target}[{length}];"
            else:
                own[each.target] = part = self._free_part(each.target.dtype, length, taken | own)
                yield f"{kind} *const {target} = state->work_{each.target.dtype} + {part.start};"

    def _free_part(self, dtype: np.dtype, length: int, taken: dict[CVariable, range]) -> range:
        """First-fit allocation in the work area, which grows if no gap is long enough."""
        parts = [part for array, part in taken.items() if array.dtype == dtype]
        start = 0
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

    def _new_name(self, variable: CVariable) -> str:
        if variable.values is None:
            return f"{'v' if variable.length is None else 'a'}{next(self._numbers)}"
        values = ", ".join(literal(value, variable.dtype) for value in variable.values)
        fresh = f"{self._prefix}_table_{len(self._tables)}"
        return self._tables.setdefault((c_type(variable.dtype), values), fresh)
