"""Values that change: the carries of loops, and the state between calls."""

from collections.abc import Callable, Sequence

from .arrays import SMALL, Array, Grid, Patched, Stored, Table, single, stored
from .complex_numbers import Scalar
from .indices import Index, loop
from .statements import Block, Constant, Variable, append, current, inside


def overwrite(targets: Sequence[Stored], values: Sequence[Array]) -> None:
    """All at once, though the values depend on the targets. Patches are applied in place."""
    changing, plans = {target.parts for target in targets}, []
    for target, value in zip(targets, values, strict=True):
        patches: list[Patched] = []
        while isinstance(value, Patched):
            patches, value = [value, *patches], value.base
        is_apart = isinstance(value, Stored) and value.parts not in changing
        is_same = isinstance(value, Stored) and value.parts == target.parts
        if not (is_apart or is_same or isinstance(value, Grid | Table)):
            value = stored(value)
        plans.append((target, None if is_same else value, patches))
    for target, value, patches in plans:
        if value is not None:
            target.write(value)
        for each in patches:
            _apply(each, target)


def _apply(patch: Patched, target: Stored) -> None:
    with inside(current().scope.nested()) as scope:
        target.write(patch.patch, patch.corner)
    if not isinstance(patch.condition, Constant):
        append(Block("if ({0})", (patch.condition,), scope.body))
    elif patch.condition.value:
        current().scope.body += scope.body


def repeat(
    rounds: int,
    carries: Sequence[Array],
    body: Callable[[Index, list[Array]], Sequence[Array]],
    *,
    is_conditional: bool = False,
) -> list[Array]:
    """If it `is_conditional`, it also stops when the first carry is false."""
    targets = [stored(carry) for carry in carries]
    condition: Variable | None = targets[0].parts[0] if is_conditional else None
    with loop(rounds, condition) as index:
        overwrite(targets, body(index, [target.read() for target in targets]))
    return [target.read() for target in targets]


def fold(
    count: int,
    term: Callable[[Index], tuple[Scalar, ...]],
    combine: Callable[..., tuple[Scalar, ...]],
    empty: tuple[Scalar, ...],
) -> tuple[Scalar, ...]:
    """`combine(*total, *term(k))` over all the terms, for which `empty` is neutral."""
    if count > SMALL // 2:

        def body(index: Index, total: list[Array]) -> list[Array]:
            return list(map(single, combine(*(each.at(()) for each in total), *term(index))))

        return tuple(each.at(()) for each in repeat(count, list(map(single, empty)), body))
    total = term(0) if count else empty
    for index in range(1, count):
        total = combine(*total, *term(index))
    return total
