"""The primitives that hold jaxprs of their own. Each rule is first given the translator."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import scalars
from .arrays import SMALL, Array, Patched, Stored, Table, array_of, patched, settled, single
from .complex_numbers import Scalar
from .indices import Index, Place, as_index, as_operand, clamped, minus
from .layout import reshaped, taken
from .loops import repeat
from .statements import (
    BOOL,
    Block,
    Line,
    Operand,
    Scope,
    Variable,
    append,
    constant,
    current,
    inside,
)

Translate = Callable[[Any, Sequence[Array]], list[Array]]
_FEW_ROUNDS, _SHORT_BODY = 4, 100
# The most rounds of a loop over constants that are worked out here.
MOST_FOLDED = 1000


def _call(translate: Translate, outs: Any, *operands: Array, **params: Any) -> list[Array]:
    name = next(name for name in ("jaxpr", "call_jaxpr", "call") if name in params)
    return translate(params[name], operands)


def _linear_solve(
    translate: Translate, outs: Any, *operands: Array, const_lengths: Any, jaxprs: Any
) -> list[Array]:
    first, all_constants = const_lengths.matvec + const_lengths.vecmat, sum(const_lengths)
    own = operands[first : first + const_lengths.solve]
    return translate(jaxprs.solve, own + operands[all_constants:])


def _cond(
    translate: Translate, outs: Any, which: Array, *operands: Array, branches: Any, **_: Any
) -> list[Array]:
    chosen = as_index(which.real_at(()))
    if not isinstance(chosen, Variable):
        return translate(branches[clamped(which.real_at(()), len(branches) - 1)], operands)
    operands = tuple(map(settled, operands))

    def among(first: int, stop: int) -> list[Array]:
        if stop - first == 1:
            return translate(branches[first], operands)
        middle = (first + stop) // 2
        is_later = scalars.compare(">=", chosen, scalars.like(chosen, middle))
        return _branch(is_later, lambda: among(middle, stop), lambda: among(first, middle))

    return among(0, len(branches))


def _branch(condition: Operand, *cases: Callable[[], list[Array]]) -> list[Array]:
    scopes, results = [current().scope.nested() for _ in cases], []
    for scope, case in zip(scopes, cases, strict=True):
        with inside(scope):
            results.append(case())
    # A branch that only replaces a result, as substeps do, is kept out of the usual path's way.
    text = "if (JAXOBS_RARELY({0}))" if not scopes[1].body else "if ({0})"
    # They can be read only after the branch.
    readers = [_merged(scopes, options) for options in zip(*results, strict=True)]
    append(Block(text, (condition,), *(scope.body for scope in scopes)))
    return [read() for read in readers]


def _merged(scopes: Sequence[Scope], options: Sequence[Array]) -> Callable[[], Array]:
    """What both branches leave as it was needs no variable."""
    first, second = options
    if first is second:
        return lambda: first
    for k, (changed, base) in enumerate((options, options[::-1])):
        if isinstance(changed, Patched) and changed.base is base:
            return _merged_patch(scopes, changed, k)
    small = first.places() if first.size <= SMALL else []
    shared = {place: first.at(place) for place in small if first.at(place) == second.at(place)}
    target = Stored.declared(first.shape, first.dtype)
    for scope, option in zip(scopes, options, strict=True):
        with inside(scope):
            target.write(option)

    def element(place: Place) -> Scalar:
        return shared[place] if place in shared else target.at(place)

    return lambda: array_of(first.shape, first.dtype, element) if shared else target.read()


def _merged_patch(scopes: Sequence[Scope], changed: Patched, side: int) -> Callable[[], Array]:
    """Only the patch leaves the branch, so that a ring stays in place."""
    with inside(scopes[side]):
        parts = [changed.patch, *map(single, (changed.condition, *map(as_operand, changed.corner)))]
    zeros = [Table(np.zeros(part.shape), part.dtype) for part in parts]
    readers = [
        _merged(scopes, pair[:: -1 if side else 1]) for pair in zip(parts, zeros, strict=True)
    ]

    def read() -> Array:
        patch, condition, *corner = (reader() for reader in readers)
        place = tuple(as_index(each.real_at(())) for each in corner)
        return patched(changed.base, patch, place, condition.real_at(()))

    return read


def _scan(
    translate: Translate, outs: Any, *operands: Array, jaxpr: Any, length: int, **params: Any
) -> list[Array]:
    # What is scanned over has one axis more than the body sees. JAX's own counts vary by release.
    scanned = sum(len(a.shape) > b.ndim for a, b in zip(operands, jaxpr.in_avals, strict=True))
    carried = sum(a.ndim == b.ndim for a, b in zip(outs, jaxpr.out_avals, strict=True))
    last, operands = len(operands) - scanned, tuple(map(settled, operands))
    fixed, inputs = operands[: last - carried], operands[last:]

    def body(index: Index, carries: list[Array]) -> list[Array]:
        index = minus(length - 1, index) if params["reverse"] else index
        results = translate(jaxpr, [*fixed, *carries[:carried], *(taken(a, index) for a in inputs)])

        def with_row(rows: Array, row: Array) -> Array:
            corner = (index, *(0 for _ in row.shape))
            return patched(rows, reshaped(row, (1, *row.shape)), corner, constant(True, BOOL))

        return [*results[:carried], *map(with_row, carries[carried:], results[carried:])]

    stacks = (Table(np.zeros(out.shape), out.dtype) for out in outs[carried:])
    carries = [*operands[last - carried : last], *stacks]
    # A short loop over small arrays is written out, which makes its indices constants.
    is_small = all(each.size <= 2 * SMALL for each in carries) and len(jaxpr.eqns) <= _SHORT_BODY
    is_known = all(isinstance(each, Table) for each in operands)
    if length > (MOST_FOLDED if is_known else _FEW_ROUNDS if is_small else 1):
        return repeat(length, carries, body)
    for index in range(length):
        carries = body(index, list(map(settled, carries)))
    return carries


def _while(translate: Translate, outs: Any, *operands: Array, **params: Any) -> list[Array]:
    function, operands = current(), tuple(map(settled, operands))
    split, end = params["cond_nconsts"], len(operands) - len(outs)

    def with_condition(carries: Sequence[Array]) -> list[Array]:
        carries = list(map(settled, carries))
        return [*translate(params["cond_jaxpr"], [*operands[:split], *carries]), *carries]

    def body(_: Index, carries: list[Array]) -> list[Array]:
        return with_condition(translate(params["body_jaxpr"], [*operands[split:end], *carries[1:]]))

    start = with_condition(operands[end:])
    goes_on, *results = repeat(function.most_rounds, start, body, is_conditional=True)
    if function.gave_up is None:
        function.gave_up = Variable(BOOL)
        function.outermost.body.insert(0, Line("bool {target} = false;", function.gave_up))
    append(Line("{target} = {target} || {0};", function.gave_up, (goes_on.real_at(()),)))
    return results


_CALLS = "jit closed_call eval_jaxpr remat2 custom_jvp_call custom_vjp_call custom_vmap_call"
RULES: dict[str, Callable[..., list[Array]]] = {
    **dict.fromkeys(_CALLS.split(), _call),
    "custom_linear_solve": _linear_solve,
    "cond": _cond,
    "scan": _scan,
    "while": _while,
}
