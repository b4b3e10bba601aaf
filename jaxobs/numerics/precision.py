"""The limits of the floating-point type that JAX is running in."""

import jax
import jax.numpy as jnp
from jaxtyping import Bool

from .arrays import Array

# Users choose round numbers. A threshold is moved off them by this much, so that rounding never
# decides which side a case falls on.
OFF_ROUND = 0.137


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
