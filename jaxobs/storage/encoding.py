"""Observers as plain data: their constructor's arguments, and no code.

A class of ours lists those arguments in `_saved_arguments`. Each is kept in the field of its name,
or in that with an underscore before it, unless `_saved_otherwise()` gives it. A plant's delays and
offsets are written only if it has them.
"""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

import jaxobs

from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..numerics.checks import is_number


def _our_class(name: str) -> type | None:
    kind = getattr(jaxobs, name) if name in dir(jaxobs) else None
    return kind if isinstance(kind, type) and "_saved_arguments" in vars(kind) else None


def arguments_of(value: Any) -> dict[str, Any] | None:
    """The arguments that would build `value` again, or None if it is of no class of ours."""
    if _our_class(type(value).__name__) is not type(value):
        return None
    fields = vars(value)
    arguments = {name: fields.get(name, fields.get(f"_{name}")) for name in value._saved_arguments}
    optional = getattr(value, "_given_optional", dict)()
    return arguments | optional | getattr(value, "_saved_otherwise", dict)()


def encoded(value: Any) -> Any:
    arguments = arguments_of(value)
    if arguments is not None:
        return {"type": type(value).__name__} | encoded(arguments)
    if isinstance(value, AbstractObserver) or callable(value):
        numbers = {name: encoded(np.asarray(leaf)) for name, leaf in _numbers(value).items()}
        if isinstance(value, AbstractObserver):
            return {"type": "custom", "class": type(value).__name__, "numbers": numbers}
        return {"type": "function", "numbers": numbers}
    if isinstance(value, eqx.Module):
        raise InputError(
            f"A {type(value).__name__} is your own class, which a built-in observer's file cannot "
            "hold. Build the observer on the jaxobs class that it derives from."
        )
    if eqx.is_array(value):
        if np.iscomplexobj(value):
            return {"real": encoded(np.real(value)), "imag": encoded(np.imag(value))}
        return encoded(value.tolist())
    if isinstance(value, dict):
        return {name: encoded(item) for name, item in value.items()}
    if hasattr(value, "_asdict"):
        return encoded(value._asdict())
    if isinstance(value, tuple | list):
        return [encoded(item) for item in value]
    # JSON has no infinity or NaN.
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def decoded(value: Any, supplied: dict[str, Any], **overrides: Any) -> Any:
    """The objects that `encoded` data describes, with the user's code that is `supplied` by name.

    `overrides` are arguments for the outermost object.
    """
    if isinstance(value, list):
        return [decoded(item, supplied) for item in value]
    if not isinstance(value, dict):
        return float(value) if value in ("inf", "-inf", "nan") else value
    if "real" in value:
        return np.array(value["real"]) + 1j * np.array(value["imag"])
    if value["type"] == "custom":
        return _filled(value, "like", supplied["like"])
    kind = _our_class(value["type"])
    if kind is None:
        raise InputError(f"It holds a {value['type']!r}, which is unknown here. Upgrade jaxobs.")
    arguments = {
        name: _filled(item, name, supplied[name]) if _is_function(item) else decoded(item, supplied)
        for name, item in value.items()
        if name != "type"
    }
    return kind(**arguments | overrides)


def _is_function(value: Any) -> bool:
    return isinstance(value, dict) and value.get("type") == "function"


def _numbers(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {_name(path): leaf for path, leaf in leaves if is_number(leaf) or eqx.is_array(leaf)}


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _filled(saved: dict[str, Any], argument: str, template: Any) -> Any:
    """The user's own code, with the saved numbers in it."""
    what = saved["class"] if argument == "like" else "function"
    if template is None or (argument == "like" and type(template).__name__ != what):
        raise InputError(
            f"It needs your {what}, since no code is saved: load(path, {argument}=...)."
        )
    numbers = {name: np.asarray(decoded(item, {})) for name, item in saved["numbers"].items()}
    theirs = _numbers(template)
    if {n: v.size for n, v in numbers.items()} != {n: np.size(v) for n, v in theirs.items()}:
        shapes = {name: value.shape for name, value in numbers.items()}
        raise InputError(f"{argument} must hold the same arrays as the one saved: {shapes}.")

    def restored(path: Any, leaf: Any) -> Any:
        number = numbers.get(_name(path))
        if number is None:
            return leaf
        return float(number) if isinstance(leaf, float) else number.reshape(leaf.shape)

    filled = jax.tree.map_with_path(restored, template)
    return jax.tree.map(
        lambda a, old: jax.numpy.asarray(a) if isinstance(old, jax.Array) else a, filled, template
    )
