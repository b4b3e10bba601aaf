"""Calls, branches and loops, and the updating in place of what a loop carries.

These primitives hold jaxprs of their own, so each rule is first given the translator.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import scalars, statements, tensors
from .complex_numbers import Scalar
from .indices import Index, Place, as_index, as_operand, clamped, loop, minus
from .layout import reshaped, taken
from .statements import BOOL, CBlock, CLine, Constant, CVariable, Operand, Scope, constant
from .tensors import SMALL, ConstantTensor, Patched, Stored, Tensor, Unrolled, materialised

Translate = Callable[[Any, Sequence[Tensor]], list[Tensor]]
LoopBody = Callable[[Index, list[Tensor]], Sequence[Tensor]]
Scalars = tuple[Scalar, ...]
# A scan is unrolled if it has at most this many iterations, and equations in its body.
_FEW_ITERATIONS, _SHORT_BODY = 4, 100
# The most iterations of a loop over constants that are worked out at export.
MOST_FOLDED = 1000
_CALLS = "jit closed_call eval_jaxpr remat2 custom_jvp_call custom_vjp_call custom_vmap_call"


def overwrite(targets: Sequence[Stored], values: Sequence[Tensor]) -> None:
    """Assign all values at once, though they depend on the targets. Patches are made in place."""
    changing = {target.parts for target in targets}
    plans = []
    for target, value in zip(targets, values, strict=True):
        patches: list[Patched] = []
        while isinstance(value, Patched):
            patches.insert(0, value)
            value = value.base
        is_apart = isinstance(value, Stored) and value.parts not in changing
        is_same = isinstance(value, Stored) and value.parts == target.parts
        if not (is_apart or is_same or isinstance(value, Unrolled | ConstantTensor)):
            # The value might read a target that has been overwritten by then.
            value = tensors.stored(value)
        plans.append((target, None if is_same else value, patches))
    for target, value, patches in plans:
        if value is not None:
            target.write(value)
        for each in patches:
            _apply(each, target)


def _apply(patch: Patched, target: Stored) -> None:
    with statements.inside(statements.current().scope.nested()) as scope:
        target.write(patch.patch, patch.corner)
    if not isinstance(patch.condition, Constant):
        statements.append(CBlock("if ({0})", (patch.condition,), scope.body))
    elif patch.condition.value:
        statements.current().scope.body += scope.body


def repeat(
    iterations: int, carries: Sequence[Tensor], body: LoopBody, *, is_conditional: bool = False
) -> list[Tensor]:
    """A loop's final carries. One that `is_conditional` also stops when the first is false."""
    targets = [tensors.stored(carry) for carry in carries]
    condition: CVariable | None = targets[0].parts[0] if is_conditional else None
    with loop(iterations, condition) as index:
        overwrite(targets, body(index, [target.read() for target in targets]))
    return [target.read() for target in targets]


def fold(
    count: int, term: Callable[[Index], Scalars], combine: Callable[..., Scalars], empty: Scalars
) -> Scalars:
    """The total of `count` terms by `combine(*total, *term(k))`, for which `empty` is neutral."""
    if count > SMALL // 2:

        def body(index: Index, total: list[Tensor]) -> list[Tensor]:
            combined = combine(*(each.at(()) for each in total), *term(index))
            return list(map(tensors.single, combined))

        start = list(map(tensors.single, empty))
        return tuple(each.at(()) for each in repeat(count, start, body))
    total = term(0) if count else empty
    for index in range(1, count):
        total = combine(*total, *term(index))
    return total


def _call(translate: Translate, outs: Any, *operands: Tensor, **params: Any) -> list[Tensor]:
    name = next(name for name in ("jaxpr", "call_jaxpr", "call") if name in params)
    return translate(params[name], operands)


def _linear_solve(
    translate: Translate, outs: Any, *operands: Tensor, const_lengths: Any, jaxprs: Any
) -> list[Tensor]:
    """Only the `solve` jaxpr is translated. The others serve differentiation."""
    first = const_lengths.matvec + const_lengths.vecmat
    own = operands[first : first + const_lengths.solve]
    return translate(jaxprs.solve, own + operands[sum(const_lengths) :])


def _cond(
    translate: Translate, outs: Any, which: Tensor, *operands: Tensor, branches: Any, **_: Any
) -> list[Tensor]:
    chosen = as_index(which.real_at(()))
    if not isinstance(chosen, CVariable):
        return translate(branches[clamped(which.real_at(()), len(branches) - 1)], operands)
    operands = tuple(map(materialised, operands))

    def among(first: int, stop: int) -> list[Tensor]:
        """A binary search for the chosen branch."""
        if stop - first == 1:
            return translate(branches[first], operands)
        middle = (first + stop) // 2
        is_later = scalars.compare(">=", chosen, scalars.like(chosen, middle))
        return _branch(is_later, lambda: among(middle, stop), lambda: among(first, middle))

    return among(0, len(branches))


def _branch(condition: Operand, *cases: Callable[[], list[Tensor]]) -> list[Tensor]:
    """An `if` and its `else`. Each case writes its statements, and returns its results."""
    scopes = [statements.current().scope.nested() for _ in cases]
    results = []
    for scope, case in zip(scopes, cases, strict=True):
        with statements.inside(scope):
            results.append(case())
    # A branch that only replaces a result, as substeps do, is kept out of the usual path's way.
    text = "if (JAXOBS_RARELY({0}))" if not scopes[1].body else "if ({0})"
    # The results are declared before the branch, and can be read only after it.
    readers = [_merged(scopes, options) for options in zip(*results, strict=True)]
    statements.append(CBlock(text, (condition,), *(scope.body for scope in scopes)))
    return [read() for read in readers]


def _merged(scopes: Sequence[Scope], options: Sequence[Tensor]) -> Callable[[], Tensor]:
    """A reader of one result of a branch. What both sides leave alike needs no variable."""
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
        with statements.inside(scope):
            target.write(option)

    def element(place: Place) -> Scalar:
        return shared[place] if place in shared else target.at(place)

    return lambda: tensors.tensor_of(first.shape, first.dtype, element) if shared else target.read()


def _merged_patch(scopes: Sequence[Scope], changed: Patched, side: int) -> Callable[[], Tensor]:
    """A reader of a result that one side patches. Only the patch leaves, so a ring stays put."""
    with statements.inside(scopes[side]):
        numbers = changed.condition, *map(as_operand, changed.corner)
        parts = [changed.patch, *map(tensors.single, numbers)]
    zeros = [ConstantTensor(np.zeros(part.shape), part.dtype) for part in parts]
    sides = (parts, zeros) if side == 0 else (zeros, parts)
    readers = [_merged(scopes, pair) for pair in zip(*sides, strict=True)]

    def read() -> Tensor:
        patch, condition, *corner = (reader() for reader in readers)
        place = tuple(as_index(each.real_at(())) for each in corner)
        return tensors.patched(changed.base, patch, place, condition.real_at(()))

    return read


def _scan(translate: Translate, outs: Any, *operands: Tensor, **params: Any) -> list[Tensor]:
    jaxpr, length = params["jaxpr"], params["length"]
    # What is scanned over has one axis more than the body sees. JAX's own counts vary by release.
    scanned = sum(len(a.shape) > b.ndim for a, b in zip(operands, jaxpr.in_avals, strict=True))
    carried = sum(a.ndim == b.ndim for a, b in zip(outs, jaxpr.out_avals, strict=True))
    operands = tuple(map(materialised, operands))
    last = len(operands) - scanned
    fixed, inputs = operands[: last - carried], operands[last:]

    def body(index: Index, carries: list[Tensor]) -> list[Tensor]:
        index = minus(length - 1, index) if params["reverse"] else index
        results = translate(jaxpr, [*fixed, *carries[:carried], *(taken(a, index) for a in inputs)])

        def with_row(rows: Tensor, row: Tensor) -> Tensor:
            patch = reshaped(row, (1, *row.shape))
            corner = (index, *(0 for _ in row.shape))
            return tensors.patched(rows, patch, corner, constant(True, BOOL))

        return [*results[:carried], *map(with_row, carries[carried:], results[carried:])]

    stacks = (ConstantTensor(np.zeros(out.shape), out.dtype) for out in outs[carried:])
    carries = [*operands[last - carried : last], *stacks]
    # A short loop over small arrays is unrolled, which makes its indices constants.
    is_small = all(each.size <= 2 * SMALL for each in carries) and len(jaxpr.eqns) <= _SHORT_BODY
    most_unrolled = _FEW_ITERATIONS if is_small else 1
    if all(isinstance(each, ConstantTensor) for each in operands):
        most_unrolled = MOST_FOLDED
    if length > most_unrolled:
        return repeat(length, carries, body)
    for index in range(length):
        carries = body(index, list(map(materialised, carries)))
    return carries


def _while(translate: Translate, outs: Any, *operands: Tensor, **params: Any) -> list[Tensor]:
    """A bounded loop, which sets the function's `gave_up` if it stops before its condition does."""
    function = statements.current()
    operands = tuple(map(materialised, operands))
    split, end = params["cond_nconsts"], len(operands) - len(outs)

    def with_condition(carries: Sequence[Tensor]) -> list[Tensor]:
        carries = list(map(materialised, carries))
        return [*translate(params["cond_jaxpr"], [*operands[:split], *carries]), *carries]

    def body(_: Index, carries: list[Tensor]) -> list[Tensor]:
        return with_condition(translate(params["body_jaxpr"], [*operands[split:end], *carries[1:]]))

    start = with_condition(operands[end:])
    goes_on, *results = repeat(function.max_iterations, start, body, is_conditional=True)
    if function.gave_up is None:
        function.gave_up = CVariable(BOOL)
        function.outermost.body.insert(0, CLine("bool {target} = false;", function.gave_up))
    is_unfinished = goes_on.real_at(())
    statements.append(CLine("{target} = {target} || {0};", function.gave_up, (is_unfinished,)))
    return results


RULES: dict[str, Callable[..., list[Tensor]]] = {
    **dict.fromkeys(_CALLS.split(), _call),
    "custom_linear_solve": _linear_solve,
    "cond": _cond,
    "scan": _scan,
    "while": _while,
}
