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
from .complex_numbers import Scalar, joined, part_types
from .expansions import EXPANSIONS
from .statements import CVariable, Untranslatable, append, current, working_type
from .tensors import SMALL, ConstantTensor, Tensor, materialised, tensor_of

_RULES = elementwise.RULES | layout.RULES | indexing.RULES | reductions.RULES
_INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_TYPES = {"bool", "float32", "float64", "complex64", "complex128", *_INTEGERS}
# A callback's results are never constants, whatever it is given.
_CALLBACKS = ("pure_callback", "io_callback")
_LIBRARIES = ("jax", "equinox", "diffrax", "jaxtyping")


def translate(
    jaxpr: Any, operands: Sequence[Tensor], callers: tuple[JaxprEqn, ...] = ()
) -> list[Tensor]:
    """Append the jaxpr's work to the current function, and return its results."""
    constants = getattr(jaxpr, "consts", ())
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    read = [*jaxpr.outvars, *(variable for eqn in jaxpr.eqns for variable in eqn.invars)]
    uses = Counter(each for each in read if not isinstance(each, Literal))
    values = {}

    def keep(variables: Sequence[Any], arrays: Sequence[Tensor]) -> None:
        for variable, array in zip(variables, arrays, strict=True):
            values[variable] = materialised(array) if uses[variable] > 1 else array

    def value(atom: Any) -> Tensor:
        return constant_tensor(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    pairs = zip(constants, jaxpr.constvars, strict=True)
    keep(jaxpr.constvars, [constant_tensor(given, variable.aval) for given, variable in pairs])
    keep(jaxpr.invars, operands)
    for eqn in jaxpr.eqns:
        if any(uses[variable] for variable in eqn.outvars):
            keep(eqn.outvars, _results(eqn, list(map(value, eqn.invars)), (eqn, *callers)))
    return list(map(value, jaxpr.outvars))


def constant_tensor(value: Any, aval: Any) -> Tensor:
    if str(aval.dtype) in _TYPES:
        return ConstantTensor(value, aval.dtype)
    return _refused(aval, f"The observer holds an array of {aval.dtype}, which has no type in C.")


def _results(eqn: JaxprEqn, operands: list[Tensor], callers: tuple[JaxprEqn, ...]) -> list[Tensor]:
    outs: list[Any] = [variable.aval for variable in eqn.outvars]
    try:
        avals: list[Any] = [*outs, *(atom.aval for atom in eqn.invars)]
        unsupported = {str(getattr(aval, "dtype", "token")) for aval in avals} - _TYPES
        if unsupported:
            raise NotImplementedError(f"on {min(unsupported)}")
        known = [each for each in operands if isinstance(each, ConstantTensor)]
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
    eqn: JaxprEqn, outs: list[Any], operands: list[Tensor], inner: control_flow.Translate
) -> list[Tensor]:
    name, params = eqn.primitive.name, eqn.params
    if not any(out.size for out in outs):
        return [ConstantTensor(np.zeros(out.shape), out.dtype) for out in outs]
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
    # Newer releases of JAX have primitives that come with their own expansion.
    for each in eqn.params.values():
        if hasattr(each, "expand"):
            return lambda *flat, own=each: own.expand(*own.in_tree.unflatten(flat))
    raise NotImplementedError


def _is_left_to_jax(eqn: JaxprEqn, operands: list[ConstantTensor]) -> bool:
    """Whether JAX should evaluate an equation whose operands are all constants."""
    name = eqn.primitive.name
    if name in _RULES:
        # On small operands the rules are quicker than a compilation.
        return name != "broadcast_in_dim" and any(each.size > SMALL // 2 for each in operands)
    if name == "scan":
        # JAX would run a float32 scan in float32. Unrolled, it is folded in float64.
        if current().is_float32 and eqn.params["length"] <= control_flow.MOST_FOLDED:
            return False
    elif name in control_flow.RULES and name != "while":
        return False
    return name not in _CALLBACKS and not eqn.effects


def _evaluated(eqn: JaxprEqn, operands: list[ConstantTensor]) -> list[Tensor]:
    """JAX's results on constants: in their working type, unless the equation fixes the types."""
    params = dict(eqn.params)
    is_typed = bool(list(jaxprs_in_params(params))) or eqn.primitive.name.startswith("bitcast")
    for key in ("new_dtype", "preferred_element_type", "dtype"):
        if not is_typed and params.get(key) is not None:
            params[key] = working_type(np.dtype(params[key]))
    values = (each.values.astype(each.dtype) if is_typed else each.values for each in operands)
    with jax.enable_x64(not is_typed or not current().is_float32):
        results: Any = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(params))
    results = results if eqn.primitive.multiple_results else [results]
    return [constant_tensor(a, out.aval) for a, out in zip(results, eqn.outvars, strict=True)]


def _refused(aval: Any, message: str) -> Tensor:
    """A tensor that raises `message` if any result of the function depends on it."""
    is_plain = str(getattr(aval, "dtype", "")) in _TYPES
    dtype = aval.dtype if is_plain else np.dtype(np.float32)

    def element(_: Any) -> Scalar:
        parts = [CVariable(kind) for kind in part_types(dtype)]
        for part in parts:
            append(Untranslatable(message, part))
        return joined(*parts)

    return tensor_of(getattr(aval, "shape", ()), dtype, element)


def _whereabouts(callers: tuple[JaxprEqn, ...]) -> str:
    """Words that name the innermost line of the user's own code, if there is one."""
    ours = Path(__file__).parents[3]
    packages = Path(jax.__file__).parents[1]
    standard = Path(sysconfig.get_path("stdlib"))
    foreign = {ours, *(packages / name for name in _LIBRARIES)}
    for eqn in callers:
        for frame in getattr(eqn.source_info.traceback, "frames", ()):
            path = Path(frame.file_name)
            if path.parent != standard and not foreign & set(path.parents):
                return f", in {frame.function_name} at {path}:{frame.line_num}"
    return ""
