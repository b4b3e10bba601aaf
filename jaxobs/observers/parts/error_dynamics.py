"""How fast a linear observer's error decays, computed in JAX."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...interface.coasting import CoastingLimit, Limits
from ...numerics.arrays import Array

# An output is spare if the error decays at least this share as fast without it.
_SPARE_DECAY = 1 / 3


def decay_rate(error_matrix: Float[Array, "*batch n n"], dt: float | None = None) -> Array:
    """That of the slowest mode, in 1/s. `dt` is the sample time of a discrete error."""
    matrix = jnp.asarray(error_matrix)
    is_finite = jnp.isfinite(matrix).all(axis=(-2, -1), keepdims=True)
    # Discrete modes crowd near one, and keep their digits only as distances from it.
    shift = jnp.broadcast_to(jnp.eye(matrix.shape[-1]) * (dt is not None), matrix.shape)
    modes = jnp.linalg.eigvals(jnp.where(is_finite, matrix - shift, 0.0))
    if dt is None:
        return -modes.real.max(axis=-1)
    return -jnp.log1p(jnp.maximum(2 * modes.real + jnp.abs(modes) ** 2, -1)).max(axis=-1) / (2 * dt)


def linear_limits(A: Array, L: Array, C: Array, outputs: int, dt: float | None = None) -> Limits:
    """For the error matrix A − LC, where row k of C comes from output k modulo `outputs`."""
    masks = np.ones((1, len(C)))
    if outputs > 1:
        masks = np.vstack([masks, np.arange(len(C)) % outputs != np.arange(outputs)[:, None]])
    rates = decay_rate(jnp.stack([A - (L * mask[None]) @ C for mask in masks]), dt)
    spare = rates[1:] > _SPARE_DECAY * rates[0] if outputs > 1 else None
    return Limits(rates[0] > 0, CoastingLimit.of(rates[0], spare))
