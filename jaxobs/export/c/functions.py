"""An observer's start and its step, traced and translated into two C functions."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...data.estimates import Estimate
from ...data.logs import SIGNALS
from ...errors import InputError
from ...interface.observer import AbstractObserver
from ...interface.starts import FirstSample, initial_estimate
from ...interface.step import ObserverState, changing_part, with_changing_part
from ...interface.system import first_carry
from ...numerics.tracing import known
from .names import identifiers
from .request import Request
from .translator import scalars
from .translator.arrays import Array, Stored, Table, array_of, single
from .translator.elementwise import converted
from .translator.indices import Place, as_operand
from .translator.loops import overwrite
from .translator.printing import needed
from .translator.statements import (
    BOOL,
    Function,
    Operand,
    Statement,
    Variable,
    computed,
    constant,
    current,
    writing,
)
from .translator.translation import table_of, translate

FIELDS = (*SIGNALS, "y", "x_std", "d_std")
# A `while` loop may also run once for each slot of a buffer.
_MOST_ROUNDS = 10_000
_SINGLE = {"float64": "float32", "complex128": "complex64", "int64": "int32", "uint64": "uint32"}


class Member(NamedTuple):
    """Of the estimate's structure. `key` is its name in Python."""

    key: str
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    is_extra: bool = False


class Body(NamedTuple):
    statements: list[Statement]
    # The variables that matter to an estimate. Whatever sets another is left out.
    kept: set[Variable]


class Functions(NamedTuple):
    init: Body
    step: Body
    state: list[Variable]
    estimate: list[Member]


def functions_of(request: Request) -> Functions:
    with jax.enable_x64(True):
        start = request.observer.init(request.dt, request.x0, smooth_input=request.smooth_input)
        start, x0 = _promoted(start, request), initial_estimate(request.observer.plant, request.x0)
    if not request.uneven:
        start = dataclasses.replace(
            start, sampling=dataclasses.replace(start.sampling, _stamps="even")
        )
    with jax.enable_x64(not request.is_single):
        _check_precision(request)
        members = _members_of(start, request.is_single)
        unstarted = Stored.named((), BOOL, "state->unstarted")
        with writing(_function(request, start)) as init:
            _init(request, start, members, np.zeros(request.states) if _is_auto(x0) else x0)
            unstarted.put((), init.gave_up or constant(False, BOOL))
        with writing(_function(request, start)):
            has_failed = unstarted.real_at(()) if init.gave_up else constant(False, BOOL)
            estimate, results = _step(request, start, members, has_failed)
            step = current().outermost.body
    kept = needed(step, (part for each in results for part in each.parts))
    state = [part for each in (*members, unstarted) for part in each.parts if part in kept]
    init_body = Body(init.outermost.body, needed(init.outermost.body, state))
    return Functions(init_body, Body(step, kept), state, estimate)


def _promoted(start: ObserverState, request: Request) -> ObserverState:
    """A carry that starts as Python's 0 takes the type that steps give it, as in a scan."""
    leaves = jax.tree.leaves(start.carry)
    if not any(getattr(leaf, "weak_type", False) and leaf.dtype.kind != "f" for leaf in leaves):
        return start
    y, u = np.zeros(request.outputs), np.zeros(request.inputs)
    after = start
    for _ in range(2):
        after = eqx.filter_eval_shape(request.observer.step, after, y, u)[0]
    carry = jax.tree.map(lambda old, new: old.astype(new.dtype), start.carry, after.carry)
    return dataclasses.replace(start, carry=carry)


def _is_auto(x0: Any) -> bool:
    return isinstance(x0, FirstSample)


def _function(request: Request, start: ObserverState) -> Function:
    return Function(request.is_single, _MOST_ROUNDS + start.sampling.slots)


def _check_precision(request: Request) -> None:
    """Its design was sound in float64."""
    try:
        (known(request.observer) or request.observer).check(request.dt)
    except ValueError as error:
        raise InputError(f"This observer needs dtype='float64'. In float32: {error}") from error


def _narrowed(dtype: Any, is_single: bool) -> Any:
    return np.dtype(_SINGLE[str(dtype)]) if is_single and str(dtype) in _SINGLE else dtype


def _members_of(start: ObserverState, is_single: bool) -> list[Stored]:
    paths, leaves = zip(*jax.tree.leaves_with_path(changing_part(start)), strict=True)
    for leaf in leaves:
        if not isinstance(leaf.dtype, np.dtype) or leaf.dtype.kind not in "biufc":
            raise InputError(f"The observer's carry holds a {leaf.dtype}, which has no type in C.")
    # Numbered, so that no name is that of a work area or of half a complex array.
    words = [jax.tree_util.keystr(path[1:], simple=True, separator="_") for path in paths]
    names = identifiers(f"s{k}_{word}" for k, word in enumerate(words))
    return [
        Stored.named(leaf.shape, _narrowed(leaf.dtype, is_single), f"state->{name}")
        for leaf, name in zip(leaves, names, strict=True)
    ]


def _translated(
    function: Callable[..., PyTree], request: Request, start: ObserverState, given: Sequence[Array]
) -> PyTree:
    """`function(observer, start, *given)`. Their numbers reach the translator unrounded."""
    numbers, rest = eqx.partition((request.observer, start), eqx.is_array)
    leaves, layout = jax.tree.flatten(numbers)
    shapes = [jax.ShapeDtypeStruct(a.shape, _narrowed(a.dtype, request.is_single)) for a in leaves]

    def flat(leaves: list[Any], given: list[Any]) -> PyTree:
        return function(*eqx.combine(layout.unflatten(leaves), rest), *given)

    variable = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in given]
    jaxpr, result = jax.make_jaxpr(flat, return_shape=True)(shapes, variable)
    arrays = translate(jaxpr, [*map(table_of, leaves, shapes), *given])
    return jax.tree.structure(result).unflatten(arrays)


def _new_state(members: list[Stored], values: PyTree) -> list[Array]:
    arrays = jax.tree.leaves(values)
    if [a.shape for a in arrays] != [a.shape for a in members]:
        raise InputError("The observer's carry must keep the shapes that its start gives it.")
    return [converted(a, member.dtype) for a, member in zip(arrays, members, strict=True)]


def _init(request: Request, start: ObserverState, members: list[Stored], exported: Any) -> None:
    def begun(observer: AbstractObserver, start: ObserverState, x0: Any, is_given: Any) -> PyTree:
        last_sample = (
            None if start._last_sample is None else jnp.where(is_given, 0.0, start._last_sample)
        )
        carry = first_carry(observer, start.design, x0)
        return changing_part(dataclasses.replace(start, carry=carry, _last_sample=last_sample))

    is_given, default = computed("x0 != NULL", BOOL), Table(exported, request.dtype)

    def entry(place: Place) -> Variable:
        operands = is_given, as_operand(place[0]), default.real_at(place)
        return computed("{0} ? x0[{1}] : {2}", request.dtype, *operands)

    given = array_of(default.shape, request.dtype, entry), single(is_given)
    for member, value in zip(
        members, _new_state(members, _translated(begun, request, start, given)), strict=True
    ):
        member.write(value)


def _step(
    request: Request, start: ObserverState, members: list[Stored], has_failed: Operand
) -> tuple[list[Member], list[Stored]]:
    layout = jax.tree.structure(changing_part(start))

    def stepped(observer: AbstractObserver, start: ObserverState, *given: Any) -> PyTree:
        *leaves, y, u, u_now, dt = given
        before = with_changing_part(start, layout.unflatten(leaves))
        after, row = observer.step(before, y, u, dt if request.uneven else None, u_now=u_now)
        return changing_part(after), row

    shapes = {"y": (request.outputs,), "u": (request.inputs,), "u_now": (request.inputs,), "dt": ()}
    arguments = [Stored.named(shape, request.dtype, name) for name, shape in shapes.items()]
    after, row = _translated(stepped, request, start, [each.read() for each in members + arguments])
    fields, values = zip(*_reported(request, row, has_failed), strict=True)
    results = [
        Stored.named(each.shape, each.dtype, f"now->{'extra.' * each.is_extra}{each.name}")
        for each in fields
    ]
    overwrite([*members, *results], [*_new_state(members, after), *values])
    return list(fields), results


def _reported(request: Request, row: Any, has_failed: Operand) -> list[tuple[Member, Array]]:
    assert isinstance(row, Estimate)
    signals = {name: a for name in FIELDS if (a := getattr(row, name)) is not None}
    # One that is empty has no member in C, and as flags it asks for no alignment.
    fields: dict[str, Any] = {
        name: converted(a, request.dtype if a.size else BOOL) for name, a in signals.items()
    }
    valid, diverged = (getattr(row, name).real_at(()) for name in ("valid", "diverged"))
    if (gave_up := current().gave_up) is not None:
        has_failed = scalars.either(has_failed, gave_up)
    valid = scalars.both(valid, scalars.invert(has_failed))
    diverged = scalars.either(diverged, has_failed)
    fields |= {"valid": single(valid), "diverged": single(diverged)}
    extra = {
        key: a
        for key, a in row.extra.items()
        if request.extra and isinstance(a, Array) and a.size and a.dtype.kind != "c"
    }
    named = zip(extra.items(), identifiers(map(str, extra)), strict=True)
    return [
        *((Member(name, name, a.shape, a.dtype), a) for name, a in fields.items()),
        *((Member(key, name, a.shape, a.dtype, is_extra=True), a) for (key, a), name in named),
    ]
