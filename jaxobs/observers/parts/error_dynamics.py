"""How fast a linear observer's error decays, computed in JAX."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...design.placement import Placement
from ...interface.coasting import CoastingLimit, Limits
from ...numerics.arrays import Array
from ...plants.linear import LinearPlant

# An output is spare if the error decays at least this share as fast without it.
SPARE_DECAY = 1 / 3


def decay_rate(error_matrix: Float[Array, "*batch n n"], dt: float | None = None) -> Array:
    """That of the slowest mode, in 1/s. `dt` is the sample time of a discrete error."""
    return decay_rates(error_matrix, dt).min(axis=-1)


def decay_rates(error_matrix: Float[Array, "*batch n n"], dt: float | None) -> Array:
    matrix = jnp.asarray(error_matrix)
    is_finite = jnp.isfinite(matrix).all(axis=(-2, -1), keepdims=True)
    # Discrete modes crowd near one, and keep their digits only as distances from it.
    shift = jnp.broadcast_to(jnp.eye(matrix.shape[-1]) * (dt is not None), matrix.shape)
    modes = jnp.linalg.eigvals(jnp.where(is_finite, matrix - shift, 0.0))
    if dt is None:
        return -modes.real
    return -jnp.log1p(jnp.maximum(2 * modes.real + jnp.abs(modes) ** 2, -1)) / (2 * dt)


def linear_limits(
    A: Array, L: Array, C: Array, plant: LinearPlant, placement: Placement | None
) -> Limits:
    """For the error matrix A − LC, where row k of C comes from output k modulo their number."""
    outputs, masks = plant.outputs, np.ones((1, len(C)))
    if outputs > 1:
        masks = np.vstack([masks, np.arange(len(C)) % outputs != np.arange(outputs)[:, None]])
    errors = [A - (L * mask[None]) @ C for mask in masks]
    rates = decay_rate(jnp.stack(errors), plant.dt)
    sound = rates[0] > 0
    if placement is not None and 0 < placement.stairs.order < len(A):
        # A mode that no sample corrects says nothing of how long samples may stay away.
        rates = decay_rate(jnp.stack([placement.movable(A, C, e) for e in errors]), plant.dt)
    spare = rates[1:] > SPARE_DECAY * rates[0] if outputs > 1 else None
    return Limits(sound, CoastingLimit.of(rates[0], spare))
