"""Turning what users pass into arrays, and telling known values from traced ones.

Known values stay float64 NumPy arrays. They can then be checked on the host even inside
someone's `jit`, and keep their precision when JAX runs in float32.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

T = TypeVar("T")

# A NumPy array where the values are known, a JAX array where they are traced.
Array = Any
# Anything a user may pass for an array: a number, nested lists, NumPy or JAX.
ArrayLike = Any


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """NumPy for known values, which spares a compilation, and `jax.numpy` for traced ones."""
    return jnp if is_traced(trees) else np


def frozen(tree: T) -> T:
    """`stop_gradient` for a pytree that may hold functions too."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def known(tree: T) -> T | None:
    """`tree` with its values on the host, or None under `jit` and `vmap`."""
    # Under plain `grad` the values exist, and dropping the tangent uncovers them.
    bare = frozen(tree)
    if is_traced(bare):
        return None
    return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, bare)


def on_device(tree: T) -> T:
    """`tree` with its arrays moved once, ahead of many calls."""
    return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) else a, tree)


def real(value: ArrayLike, name: str) -> Array:
    """A floating-point copy of `value`. Masked entries become NaN."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asanyarray(value)
        if array.dtype == object and hasattr(value, "isna"):
            array = np.where(value.isna(), np.nan, array)  # pandas's own missing value
        if array.dtype.kind in "cmMSU":
            raise TypeError(f"it holds {array.dtype.name}")
        return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None


def finite(value: ArrayLike, name: str) -> Array:
    array = real(value, name)
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but it holds NaN or infinity.")
    return array


def positive(value: ArrayLike, name: str, *, scalar: bool = True) -> Array:
    array = finite(value, name)
    if scalar and array.ndim:
        raise ValueError(f"{name} must be one number, not an array of shape {array.shape}.")
    if (values := known(array)) is not None and (values <= 0).any():
        raise ValueError(f"{name} must be positive, not {values}.")
    return array


def vector(value: ArrayLike, name: str, size: int, *, broadcast: bool = False) -> Array:
    array = finite(value, name)
    if broadcast and array.ndim == 0:
        return array * np.ones(size)
    if array.size != size or array.squeeze().ndim > 1:
        raise ValueError(f"{name} must hold {size} number(s), but its shape is {array.shape}.")
    return array.reshape(size)


def matrix(value: ArrayLike, name: str, rows: int | None, columns: int | None) -> Array:
    """A matrix of the given size (None is any). A flat list serves as one row or column."""
    array = finite(value, name)
    given = array.shape
    if array.ndim < 2:
        is_row = rows == 1 or (rows is None and columns == array.size)
        array = array.reshape((1, array.size) if is_row else (array.size, 1))
    wanted = (rows, columns)
    if array.ndim != 2 or any(w not in (None, s) for w, s in zip(wanted, array.shape, strict=True)):
        shape = ", ".join("any" if size is None else str(size) for size in wanted)
        raise ValueError(f"{name} must have shape ({shape}), but its shape is {given}.")
    return array


def count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def as_pytree(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    """Wrap a plain function so that whatever holds it can pass through `jax.jit`."""
    if not callable(function):
        raise ValueError(f"{name} must be a function, not {type(function).__name__}.")
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """`jnp.where` over pytrees. Leaves that both share, such as buffers, are not copied."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


@jax.custom_batching.custom_vmap
def batch_maximum(value: Int[Array, ""]) -> Int[Array, ""]:
    """The largest value in a `vmap` batch. Branching on it stays a branch, not a `where`."""
    return value


@batch_maximum.def_vmap
def _(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return batch_maximum(values.max()), False


def in_any_run(condition: Array) -> Array:
    """Whether `condition` holds anywhere in a `vmap` batch."""
    return batch_maximum(jnp.asarray(condition, jnp.int32)) > 0


def epsilon() -> float:
    """The rounding unit of the precision that JAX is running in."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def huge() -> float:
    """A size past which a value has blown up: its square would soon overflow."""
    return float(jnp.finfo(jnp.result_type(float)).max) ** 0.5 / 1e3


def tiny() -> float:
    """A size that counts as zero, yet whose reciprocal can still be squared."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.45


def show(values: ArrayLike, digits: int = 6) -> str:
    """Numbers as a message prints them: `-2`, `0+1j` or `(1, -1)`."""
    array = np.asarray(values)
    if array.ndim:
        return "(" + ", ".join(show(item, digits) for item in array) + ")"
    number = complex(array)
    parts = [0.0 if abs(p) < 1e-9 * abs(number) else p + 0.0 for p in (number.real, number.imag)]
    return f"{parts[0]:.{digits}g}" + (f"{parts[1]:+.{digits}g}j" if parts[1] else "")
