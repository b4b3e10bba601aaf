"""Numbers and modules as text. Equinox's own `repr` would show only the shapes of arrays."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .arrays import ArrayLike, is_traced
from .checks import is_number


def module_repr(module: Any) -> str:
    """A module's `repr`: like its constructor's call, with large arrays reduced to their shape."""
    parts = []
    optional = getattr(module, "_optional_arguments", ())
    for field in sorted(dataclasses.fields(module), key=lambda field: field.name[1:] in optional):
        name, value = field.name.lstrip("_"), getattr(module, field.name)
        # A private field is printed only if a property makes it public.
        is_public = name == field.name or hasattr(type(module), name) or name in optional
        is_empty = value is None or not getattr(value, "size", 1)
        if is_public and not is_empty:
            parts.append(f"{name}={_value(value)}")
    line = f"{type(module).__name__}({', '.join(parts)})"
    if len(line) <= 100 and "\n" not in line:
        return line
    indented = (part.replace("\n", "\n  ") for part in parts)
    return f"{type(module).__name__}(\n" + "".join(f"  {part},\n" for part in indented) + ")"


def _value(value: Any) -> str:
    if eqx.is_array(value):
        if is_traced(value) or value.size > 16:
            return f"<array of shape {value.shape}>"
        return str(np.asarray(value).tolist()) if value.dtype == bool else show(value)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple):
        return "(" + ", ".join(map(_value, value)) + ")"
    if hasattr(value, "func"):  # A function that `as_pytree` wrapped.
        return getattr(value.func, "__name__", "<function>")
    return show(value) if isinstance(value, float) else repr(value)


def show(values: ArrayLike, digits: int = 6) -> str:
    """Numbers as a message prints them: `-2`, `0+1j` or `(1, -1)`."""
    array = np.asarray(values)
    if array.ndim:
        return "(" + ", ".join(show(item, digits) for item in array) + ")"
    number = complex(array)
    # A far smaller part is rounding. Adding zero turns -0 into 0.
    re, im = (0.0 if abs(p) < 1e-9 * abs(number) else p + 0.0 for p in (number.real, number.imag))
    return f"{re:.{digits}g}{im:+.{digits}g}j" if im else f"{re:.{digits}g}"


def named_arrays(name: str, value: Any) -> list[tuple[str, np.ndarray]]:
    """The arrays of numbers in a parameter, which may be a module, under their dotted names."""
    found = []
    for path, leaf in jax.tree.leaves_with_path(value):
        if is_number(leaf):
            inner = jax.tree_util.keystr(path, simple=True, separator=".")
            found.append((f"{name}.{inner}".rstrip("."), np.asarray(leaf)))
    return found
