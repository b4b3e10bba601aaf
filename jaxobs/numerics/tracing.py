"""Telling known (concrete) values from those that `jit`, `vmap` or `grad` is tracing.

Known values stay float64 NumPy arrays. They can then be checked on the host even inside
someone's `jit`, and keep their precision when JAX runs in float32.
"""

from typing import Any, TypeVar

import jax.core
import jax.numpy as jnp
import numpy as np

from .arrays import Array

T = TypeVar("T")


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
