"""Array indices, and loops over them. Index arithmetic cannot overflow, and so is plain C."""

import contextlib
from collections.abc import Iterator, Sequence

from . import scalars, statements
from .statements import INDEX, CBlock, Constant, CVariable, Operand, computed, constant

# An index is known now, or only at run time. A place has an index for each axis.
Index = int | CVariable
Place = tuple[Index, ...]
Shape = tuple[int, ...]


def as_operand(index: Index) -> Operand:
    return index if isinstance(index, CVariable) else constant(index, INDEX)


def as_index(operand: Operand) -> Index:
    return int(operand.value) if isinstance(operand, Constant) else operand


def _combined(sign: str, a: Index, b: Index) -> CVariable:
    return computed(f"{{0}} {sign} {{1}}", INDEX, as_operand(a), as_operand(b))


def plus(a: Index, b: Index) -> Index:
    if not isinstance(a, CVariable) and not isinstance(b, CVariable):
        return a + b
    if a == 0:
        return b
    return a if b == 0 else _combined("+", a, b)


def minus(a: Index, b: Index) -> Index:
    return _combined("-", a, b) if isinstance(b, CVariable) else plus(a, -b)


def times(a: Index, factor: int) -> Index:
    if isinstance(a, CVariable):
        return a if factor == 1 else _combined("*", a, factor)
    return a * factor


def divided(a: Index, divisor: int) -> tuple[Index, Index]:
    """The quotient and the remainder of an index that is not negative."""
    if isinstance(a, CVariable):
        return (a, 0) if divisor == 1 else (_combined("/", a, divisor), _combined("%", a, divisor))
    return divmod(a, divisor)


def flat(place: Place, shape: Shape) -> Index:
    """The offset of `place` in row-major order."""
    total: Index = 0
    for index, size in zip(place, shape, strict=True):
        total = plus(times(total, size), index if size > 1 else 0)
    return total


def unflattened(index: Index, shape: Shape) -> Place:
    place: list[Index] = []
    for size in shape[:0:-1]:
        index, inner = divided(index, size)
        place.append(inner)
    return (index, *place[::-1])[: len(shape)]


def clamped(start: Operand, most: int) -> Index:
    """`start`, clamped between 0 and `most`, as JAX treats an index that is out of bounds."""
    if start.dtype.itemsize < INDEX.itemsize:
        start = scalars.convert(start, INDEX)
    within = scalars.clamp(scalars.like(start, 0), start, scalars.like(start, most))
    return as_index(scalars.convert(within, INDEX)) if most else 0


def is_below(index: Index, stop: int) -> Operand:
    """Whether 0 ≤ index < stop."""
    value, zero = as_operand(index), as_operand(0)
    if stop == 1:
        return scalars.compare("==", value, zero)
    is_not_negative = scalars.compare(">=", value, zero)
    return scalars.both(is_not_negative, scalars.compare("<", value, as_operand(stop)))


def zero_unless(condition: Operand, index: Index) -> Index:
    """`index`, or else 0, which keeps a read within bounds where its value will not be used."""
    return as_index(scalars.select(condition, as_operand(index), as_operand(0)))


@contextlib.contextmanager
def loop(iterations: int, condition: CVariable | None = None) -> Iterator[Index]:
    """Put the statements of the `with` into a `for`, which also stops once `condition` is false."""
    counter = CVariable(INDEX)
    with statements.inside(statements.current().scope.nested()) as scope:
        yield counter
    test, operands = f"{{0}} < {iterations}", (counter,)
    if condition is not None:
        test, operands = test + " && {1}", (counter, condition)
    statements.append(CBlock(f"for (int32_t {{0}} = 0; {test}; ++{{0}})", operands, scope.body))


@contextlib.contextmanager
def loops_over(shape: Sequence[int]) -> Iterator[Place]:
    with contextlib.ExitStack() as stack:
        yield tuple(0 if size == 1 else stack.enter_context(loop(size)) for size in shape)
