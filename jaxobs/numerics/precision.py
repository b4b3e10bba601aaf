"""The limits of the floating-point type that JAX is running in."""

import jax.numpy as jnp


def epsilon() -> float:
    """The rounding unit of the precision that JAX is running in."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def huge() -> float:
    """A size past which a value has blown up: its square would soon overflow."""
    return float(jnp.finfo(jnp.result_type(float)).max) ** 0.5 / 1e3


def tiny() -> float:
    """A size that counts as zero, yet whose reciprocal can still be squared."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.45
