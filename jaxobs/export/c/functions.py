"""An observer's start and its step, traced and translated into two C functions."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...data.estimates import Estimate
from ...data.logs import SIGNALS
from ...errors import InputError, argument, message_of
from ...interface.delayed import with_delays
from ...interface.observer import AbstractObserver
from ...interface.starts import FirstSample, initial_estimate
from ...interface.step import ObserverState, changing_part, with_changing_part
from ...interface.system import first_carry
from ...numerics.arrays import concrete
from .settings import ExportSettings
from .translator import scalars, statements
from .translator.control_flow import overwrite
from .translator.elementwise import converted
from .translator.indices import Place, as_operand
from .translator.printing import identifiers, needed, pruned
from .translator.statements import BOOL, CVariable, FunctionBuilder, Operand, computed, constant
from .translator.tensors import ConstantTensor, Stored, Tensor, single, tensor_of
from .translator.translation import constant_tensor, translate

_FIELDS = (*SIGNALS, "y", "x_std", "d_std")
# A `while` loop may run this often, and once more for each slot of the observer's buffer.
_MAX_ITERATIONS = 10_000
_NARROW = {"float64": "float32", "complex128": "complex64", "int64": "int32", "uint64": "uint32"}


class EstimateField(NamedTuple):
    """A member of NAME_estimate. `key` is its name in Python, and `name` its name in C."""

    key: str
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    is_extra: bool = False


class TranslatedObserver(NamedTuple):
    init: list[statements.Statement]
    step: list[statements.Statement]
    state: list[CVariable]
    estimate: list[EstimateField]


def translate_observer(settings: ExportSettings) -> TranslatedObserver:
    """The bodies of NAME_init and of the step, and the members of the two structures."""
    observer = settings.observer
    # The design is computed in float64, whatever the precision of the code.
    with jax.enable_x64(True):
        start = observer.init(settings.dt, settings.x0, smooth_input=settings.smooth_input)
        start = _promoted(start, settings)
        x0 = initial_estimate(observer.plant, settings.x0)
    x0 = np.zeros(settings.states) if isinstance(x0, FirstSample) else x0
    if not settings.uneven:
        sampling = dataclasses.replace(start.sampling, _stamps="even")
        start = dataclasses.replace(start, sampling=sampling)
    max_iterations = _MAX_ITERATIONS + start.sampling.slots
    with jax.enable_x64(not settings.is_float32):
        _check_precision(settings)
        members = _state_members(start, settings)
        # If a loop in NAME_init gives up, every later step reports a divergence.
        unstarted = Stored.named((), BOOL, "state->unstarted")
        with statements.writing(FunctionBuilder(settings.is_float32, max_iterations)) as init:
            _write_init(settings, start, members, x0)
            unstarted.put((), init.gave_up or constant(False, BOOL))
        with statements.writing(FunctionBuilder(settings.is_float32, max_iterations)) as step:
            has_failed = unstarted.real_at(()) if init.gave_up else constant(False, BOOL)
            estimate, results = _write_step(settings, start, members, has_failed)
    # Only what an estimate depends on is kept, in the step and in the state.
    kept = needed(step.outermost.body, (part for each in results for part in each.parts))
    state = [part for each in (*members, unstarted) for part in each.parts if part in kept]
    init_body = list(pruned(init.outermost.body, needed(init.outermost.body, state)))
    return TranslatedObserver(init_body, list(pruned(step.outermost.body, kept)), state, estimate)


def _promoted(start: ObserverState, settings: ExportSettings) -> ObserverState:
    """A carry that starts as Python's 0 takes the type that steps give it, as in a scan."""
    leaves = jax.tree.leaves(start.carry)
    if not any(getattr(leaf, "weak_type", False) and leaf.dtype.kind != "f" for leaf in leaves):
        return start
    y, u = np.zeros(settings.outputs), np.zeros(settings.inputs)
    after = start
    for _ in range(2):
        after = eqx.filter_eval_shape(settings.observer.step, after, y, u)[0]
    carry = jax.tree.map(lambda old, new: old.astype(new.dtype), start.carry, after.carry)
    return dataclasses.replace(start, carry=carry)


def _check_precision(settings: ExportSettings) -> None:
    """Refuse an observer whose design is sound in float64, but not in the code's precision."""
    try:
        (concrete(settings.observer) or settings.observer).check(settings.dt)
    except ValueError as error:
        needs = "This observer needs " + argument("dtype", "float64")
        raise InputError(needs + ". In float32: " + message_of(error)) from error


def _narrowed(dtype: Any, settings: ExportSettings) -> Any:
    return np.dtype(_NARROW[str(dtype)]) if settings.is_float32 and str(dtype) in _NARROW else dtype


def _state_members(start: ObserverState, settings: ExportSettings) -> list[Stored]:
    """A member of NAME_state for each array that a step may change."""
    paths, leaves = zip(*jax.tree.leaves_with_path(changing_part(start)), strict=True)
    for leaf in leaves:
        if not isinstance(leaf.dtype, np.dtype) or leaf.dtype.kind not in "biufc":
            raise InputError(f"The observer's carry holds a {leaf.dtype}, which has no type in C.")
    # Numbered, so that no name is that of a work area or of half a complex array.
    words = [jax.tree_util.keystr(path[1:], simple=True, separator="_") for path in paths]
    names = identifiers(f"s{k}_{word}" for k, word in enumerate(words))
    pairs = zip(leaves, (f"state->{name}" for name in names), strict=True)
    return [Stored.named(leaf.shape, _narrowed(leaf.dtype, settings), name) for leaf, name in pairs]


def _translated(
    function: Callable[..., PyTree], settings: ExportSettings, start: ObserverState, *given: Tensor
) -> PyTree:
    """Trace and translate `function(observer, start, *given)`, with its constants unrounded."""
    numbers, rest = eqx.partition((settings.observer, start), eqx.is_array)
    leaves, layout = jax.tree.flatten(numbers)
    shapes = [jax.ShapeDtypeStruct(a.shape, _narrowed(a.dtype, settings)) for a in leaves]

    def flat(leaves: list[Any], given: list[Any]) -> PyTree:
        return function(*eqx.combine(layout.unflatten(leaves), rest), *given)

    variable = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in given]
    jaxpr, result = jax.make_jaxpr(flat, return_shape=True)(shapes, variable)
    arrays = translate(jaxpr, [*map(constant_tensor, leaves, shapes), *given])
    return jax.tree.structure(result).unflatten(arrays)


def _new_state(members: list[Stored], values: PyTree) -> list[Tensor]:
    arrays = jax.tree.leaves(values)
    if [a.shape for a in arrays] != [a.shape for a in members]:
        raise InputError("The observer's carry must keep the shapes that its start gives it.")
    return [converted(a, member.dtype) for a, member in zip(arrays, members, strict=True)]


def _write_init(
    settings: ExportSettings, start: ObserverState, members: list[Stored], exported: Any
) -> None:
    def begun(observer: AbstractObserver, start: ObserverState, x0: Any, is_given: Any) -> PyTree:
        # A caller's x0 takes the place of x0="auto".
        last = None if start._last_sample is None else jnp.where(is_given, 0.0, start._last_sample)
        carry = first_carry(with_delays(observer), start.design, x0)
        return changing_part(dataclasses.replace(start, carry=carry, _last_sample=last))

    is_given = computed("x0 != NULL", BOOL)
    default = ConstantTensor(exported, settings.dtype)

    def entry(place: Place) -> CVariable:
        operands = is_given, as_operand(place[0]), default.real_at(place)
        return computed("{0} ? x0[{1}] : {2}", settings.dtype, *operands)

    given = tensor_of(default.shape, settings.dtype, entry), single(is_given)
    values = _new_state(members, _translated(begun, settings, start, *given))
    for member, value in zip(members, values, strict=True):
        member.write(value)


def _write_step(
    settings: ExportSettings, start: ObserverState, members: list[Stored], has_failed: Operand
) -> tuple[list[EstimateField], list[Stored]]:
    layout = jax.tree.structure(changing_part(start))

    def stepped(observer: AbstractObserver, start: ObserverState, *given: Any) -> PyTree:
        *leaves, y, y_std, u, u_now, dt = given
        dt, y_std = dt if settings.uneven else None, y_std if settings.takes_y_std else None
        before = with_changing_part(start, layout.unflatten(leaves))
        after, row = observer.step(before, y, u, dt, u_now=u_now, y_std=y_std)
        return changing_part(after), row

    p, m = settings.outputs, settings.inputs
    shapes = {"y": (p,), "y_std": (p,), "u": (m,), "u_now": (m,), "dt": ()}
    arguments = [Stored.named(shape, settings.dtype, name) for name, shape in shapes.items()]
    given = [each.read() for each in members + arguments]
    after, row = _translated(stepped, settings, start, *given)
    fields = _fields(settings, row, has_failed)
    results = []
    for field in fields:
        owner = "now->extra." if field.is_extra else "now->"
        results.append(Stored.named(field.shape, field.dtype, owner + field.name))
    overwrite([*members, *results], [*_new_state(members, after), *fields.values()])
    return list(fields), results


def _fields(settings: ExportSettings, row: Any, has_failed: Operand) -> dict[EstimateField, Tensor]:
    """Each field of NAME_estimate, with its value."""
    assert isinstance(row, Estimate)
    signals = {name: getattr(row, name) for name in _FIELDS if getattr(row, name) is not None}
    # An empty signal has no member in C. As an array of flags it adds no padding in NumPy either.
    fields: dict[str, Any] = {
        name: converted(a, settings.dtype if a.size else BOOL) for name, a in signals.items()
    }
    valid, diverged = (getattr(row, name).real_at(()) for name in ("valid", "diverged"))
    has_failed = scalars.either(has_failed, statements.current().gave_up or constant(False, BOOL))
    valid = scalars.both(valid, scalars.invert(has_failed))
    diverged = scalars.either(diverged, has_failed)
    fields |= {"valid": single(valid), "diverged": single(diverged)}
    arrays = {key: a for key, a in row.extra.items() if settings.extra and isinstance(a, Tensor)}
    extra = {key: a for key, a in arrays.items() if a.size and a.dtype.kind != "c"}
    found = {EstimateField(name, name, a.shape, a.dtype): a for name, a in fields.items()}
    for (key, a), name in zip(extra.items(), identifiers(map(str, extra)), strict=True):
        found[EstimateField(key, name, a.shape, a.dtype, is_extra=True)] = a
    return found
