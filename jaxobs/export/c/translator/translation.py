"""Walking a jaxpr, and choosing how each equation is translated."""

import functools
import sysconfig
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from . import control_flow, elementwise, indexing, layout, reductions
from .arrays import SMALL, Array, Table, array_of, settled
from .complex_numbers import Scalar, joined, part_types
from .expansions import EXPANSIONS
from .statements import Refusal, Variable, append, current, working_type

_RULES = elementwise.RULES | layout.RULES | indexing.RULES | reductions.RULES
_TYPES = {"bool", "float32", "float64", "complex64", "complex128"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# Their results are no constants, whatever they are given.
_CALLBACKS = ("pure_callback", "io_callback")
_LIBRARIES = ("jax", "equinox", "diffrax", "jaxtyping")


def translate(
    jaxpr: Any, operands: Sequence[Array], callers: tuple[JaxprEqn, ...] = ()
) -> list[Array]:
    """Append the jaxpr's work to the current function, and return its results."""
    constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    read = [*jaxpr.outvars, *(variable for eqn in jaxpr.eqns for variable in eqn.invars)]
    uses, values = Counter(each for each in read if not isinstance(each, Literal)), {}

    def keep(variables: Sequence[Any], arrays: Sequence[Array]) -> None:
        for variable, array in zip(variables, arrays, strict=True):
            values[variable] = settled(array) if uses[variable] > 1 else array

    def value(atom: Any) -> Array:
        return table_of(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    pairs = zip(constants, jaxpr.constvars, strict=True)
    keep(jaxpr.constvars, [table_of(given, variable.aval) for given, variable in pairs])
    keep(jaxpr.invars, operands)
    for eqn in jaxpr.eqns:
        if any(uses[variable] for variable in eqn.outvars):
            keep(eqn.outvars, _results(eqn, list(map(value, eqn.invars)), (eqn, *callers)))
    return list(map(value, jaxpr.outvars))


def table_of(value: Any, aval: Any) -> Array:
    if str(aval.dtype) in _TYPES:
        return Table(value, aval.dtype)
    return _refused(aval, f"The observer holds an array of {aval.dtype}, which has no type in C.")


def _results(eqn: JaxprEqn, operands: list[Array], callers: tuple[JaxprEqn, ...]) -> list[Array]:
    outs: list[Any] = [variable.aval for variable in eqn.outvars]
    try:
        avals: list[Any] = [*outs, *(atom.aval for atom in eqn.invars)]
        if strange := {str(getattr(aval, "dtype", "token")) for aval in avals} - _TYPES:
            raise NotImplementedError(f"on {min(strange)}")
        known = [each for each in operands if isinstance(each, Table)]
        if len(known) == len(operands) and _is_left_to_jax(eqn, known):
            return _evaluated(eqn, known)
        return _translated(eqn, outs, operands, functools.partial(translate, callers=callers))
    except NotImplementedError as error:
        what = f"`{eqn.primitive.name}` {error}".strip()
        message = (
            f"JAX's primitive {what} cannot be translated to C{_whereabouts(callers)}. Write that "
            "line with other operations, or compute its result beforehand if it is a constant."
        )
        return [_refused(out, message) for out in outs]


def _translated(
    eqn: JaxprEqn, outs: list[Any], operands: list[Array], inner: control_flow.Translate
) -> list[Array]:
    name, params = eqn.primitive.name, eqn.params
    if not any(out.size for out in outs):
        return [Table(np.zeros(out.shape), out.dtype) for out in outs]
    if name in control_flow.RULES:
        return control_flow.RULES[name](inner, outs, *operands, **params)
    if name in _RULES:
        if eqn.primitive.multiple_results:
            return _RULES[name](outs, *operands, **params)
        return [_RULES[name](outs[0], *operands, **params)]
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in operands]
    results = inner(jax.make_jaxpr(_expansion(eqn))(*shapes), operands)
    return [elementwise.converted(a, out.dtype) for a, out in zip(results, outs, strict=True)]


def _expansion(eqn: JaxprEqn) -> Callable[..., Any]:
    if eqn.primitive.name in EXPANSIONS:
        return functools.partial(EXPANSIONS[eqn.primitive.name], **eqn.params)
    # Newer releases of JAX have primitives that come with their own.
    for each in eqn.params.values():
        if hasattr(each, "expand"):
            return lambda *flat, own=each: own.expand(*own.in_tree.unflatten(flat))
    raise NotImplementedError


def _is_left_to_jax(eqn: JaxprEqn, operands: list[Table]) -> bool:
    """Of work on constants. Where that is small, the rules are quicker than a compilation."""
    name = eqn.primitive.name
    if name in _RULES:
        return name != "broadcast_in_dim" and any(each.size > SMALL // 2 for each in operands)
    # JAX would run a float32 scan in float32. Written out, it is folded in float64.
    is_exact = name == "scan" and not (
        current().is_single and eqn.params["length"] <= control_flow.MOST_FOLDED
    )
    is_call = name in control_flow.RULES and name != "while" and not is_exact
    return not is_call and name not in _CALLBACKS and not eqn.effects


def _evaluated(eqn: JaxprEqn, operands: list[Table]) -> list[Array]:
    """In the operands' working type, unless the equation has a type or a jaxpr of its own."""
    params, outs = dict(eqn.params), [variable.aval for variable in eqn.outvars]
    is_typed = bool(list(jaxprs_in_params(params))) or eqn.primitive.name.startswith("bitcast")
    for key in () if is_typed else {"new_dtype", "preferred_element_type", "dtype"} & set(params):
        params[key] = None if params[key] is None else working_type(np.dtype(params[key]))
    values = (each.values.astype(each.dtype) if is_typed else each.values for each in operands)
    with jax.enable_x64(not is_typed or not current().is_single):
        results: Any = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(params))
    return list(map(table_of, results if eqn.primitive.multiple_results else [results], outs))


def _refused(aval: Any, message: str) -> Array:
    is_plain = str(getattr(aval, "dtype", "")) in _TYPES
    dtype = aval.dtype if is_plain else np.dtype(np.float32)

    def element(_: Any) -> Scalar:
        parts = [Variable(kind) for kind in part_types(dtype)]
        for part in parts:
            append(Refusal(message, part))
        return joined(*parts)

    return array_of(getattr(aval, "shape", ()), dtype, element)


def _whereabouts(callers: tuple[JaxprEqn, ...]) -> str:
    """The innermost line that is the user's own."""
    ours = Path(__file__).parents[3]
    packages, standard = Path(jax.__file__).parents[1], Path(sysconfig.get_path("stdlib"))
    foreign = {ours, *(packages / name for name in _LIBRARIES)}
    for eqn in callers:
        for frame in getattr(eqn.source_info.traceback, "frames", ()):
            path = Path(frame.file_name)
            if path.parent != standard and not foreign & set(path.parents):
                return f", in {frame.function_name} at {path}:{frame.line_num}"
    return ""
