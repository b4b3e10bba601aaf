"""How long the settled filter remembers a sample, which is how long it may coast."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...interface.coasting import CoastingLimit
from ...numerics.arrays import Array
from ...numerics.matrices import rescaled
from ...numerics.precision import epsilon
from ..parts.error_dynamics import SPARE_DECAY, decay_rates
from .diffuse import resolution

# The filter is followed for 2²⁴ samples, and a mode that lasts over a million is not forgotten.
_DOUBLINGS, _SLOWEST_DECAY = 24, 1e-6


def coasting_limit(F: Array, Q: Array, H: Array, R: Array, dt: Array) -> CoastingLimit:
    scale, p = jnp.sqrt(resolution(F, Q, H, R)), len(H)
    F, Q, H = rescaled(F, scale), Q / jnp.outer(scale, scale), H * scale[None]
    # Doubling needs some noise in every sensor, and correlations hardly move a time constant.
    noise = jnp.diagonal(R) + epsilon() ** 0.5 * (H**2).sum(axis=1)
    weights = np.vstack([np.ones((1, p)), 1 - np.eye(p)][: 1 + (p > 1)]) / noise[None]
    errors = jax.vmap(lambda w: _settled_error(F, Q, H.T @ (w[:, None] * H)))(weights)
    rates = decay_rates(errors, dt=1.0)
    is_forgotten = (rates > _SLOWEST_DECAY) & jnp.isfinite(errors).all(axis=(1, 2))[:, None]
    slowest, modes = jnp.where(is_forgotten, rates, jnp.inf).min(axis=1), is_forgotten.sum(axis=1)
    spare = (modes[1:] >= modes[0]) & (slowest[1:] > SPARE_DECAY * slowest[0]) if p > 1 else None
    return CoastingLimit.of(jnp.where(modes[0] > 0, slowest[0] / dt, 0.0), spare)


def _settled_error(F: Array, Q: Array, information: Array) -> Float[Array, "n n"]:
    """F (I − KH), by the doubling algorithm. Unlike `kalman_gain`, it takes any Q."""
    identity = jnp.eye(len(F))

    def double(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        A, G, P = state
        inverse = jnp.linalg.inv(identity + P @ G)
        return A @ inverse @ A, G + A.T @ G @ inverse @ A, P + A @ inverse @ P @ A.T

    P = jax.lax.fori_loop(0, _DOUBLINGS, double, (F, information, Q))[2]
    return F @ jnp.linalg.inv(identity + P @ information)
