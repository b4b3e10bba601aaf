"""Arrays: their types, the limits of their precision, and whether they are known or traced.

Known values stay float64 NumPy arrays. They can then be checked on the host even inside
someone's `jit`, and keep their precision when JAX runs in float32.
"""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool


class Tabular(Protocol):
    """Whatever NumPy can convert, such as a pandas or Polars series or frame."""

    def __array__(self) -> np.ndarray: ...


# NumPy where the values are known, and JAX where they are traced or were computed by it.
Array: TypeAlias = jax.Array | np.ndarray
# What a user may pass for an array.
ArrayLike: TypeAlias = float | Sequence[Any] | Array | Tabular
# What a user may pass for poles.
ComplexLike: TypeAlias = complex | ArrayLike
# The result of a test, which NumPy gives as a scalar and a constant as a plain bool.
Flag: TypeAlias = Array | np.bool | bool
T = TypeVar("T")
# Users choose round numbers. A threshold is moved off them by this much, so that rounding never
# decides which side a case falls on.
OFF_ROUND = 0.137


def smoothstep(share: Array) -> Array:
    """A cubic that rises from 0 to 1 with `share`, and has no slope at either end."""
    return share**2 * (3 - 2 * share)


def epsilon() -> float:
    """The machine epsilon of the precision that JAX is running in."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def is_single_precision() -> bool:
    return not jax.enable_x64.value


def overflows(values: Array) -> Bool[Array, "..."]:
    """Whether each value is NaN, or so large that its square would soon overflow."""
    huge = float(jnp.finfo(jnp.result_type(float)).max) ** 0.5 / 1e3
    return ~(abs(values) < huge)


def tiny() -> float:
    """A size that counts as zero, yet whose reciprocal can still be squared."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.45


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """The array library to use: `jax.numpy` if traced, else NumPy, which compiles nothing."""
    return jnp if is_traced(trees) else np


def without_gradient(tree: T) -> T:
    """`stop_gradient` for a pytree that may hold functions too."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def concrete(tree: T) -> T | None:
    """`tree` with its values on the host, or None under `jit` and `vmap`."""
    # Under plain `grad` the values exist, and dropping the tangent uncovers them.
    bare = without_gradient(tree)
    if is_traced(bare):
        return None
    return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, bare)


def on_device(tree: T) -> T:
    """`tree` with its NumPy arrays copied to the device once, ahead of many calls."""
    return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) else a, tree)


def is_differentiated(value: Array) -> jax.Array:
    """Whether `value` is being differentiated. Unlike a test in Python, it sees through `jit`."""
    return _one_if_differentiated(value) > 0


@jax.custom_jvp
def _one_if_differentiated(value: Array) -> jax.Array:
    return jnp.zeros(())


@_one_if_differentiated.defjvp
def _(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return jnp.ones(()), jnp.zeros(())
