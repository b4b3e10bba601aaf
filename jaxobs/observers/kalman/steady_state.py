"""The filter's steady state: noticing that it has come, and how long it remembers a sample.

For a linear plant the covariance does not depend on the samples' values. On even, complete
samples it converges, and from then on a step is only a Luenberger observer's.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...interface.coasting import CoastingLimit
from ...numerics.arrays import Array, Flag
from ...numerics.loops import in_any_run
from ...numerics.matrices import rescaled
from ...numerics.precision import epsilon
from ...numerics.tracing import T, is_differentiated
from ..parts.linear_dynamics import SPARE_DECAY, decay_rates
from .diffuse import resolution
from .factored_covariance import FactoredCovariance

# The relative change in one step that counts as none. In float32 that is no change at all.
_STILL = 1e-13
# The filter is followed for 2²⁴ samples.
_DOUBLINGS = 24
# A mode that lasts over a million samples counts as never forgotten.
_SLOWEST_DECAY = 1e-6


def is_unchanged(new: FactoredCovariance, old: FactoredCovariance) -> Bool[Array, ""]:
    """Whether two covariances, both as L D Lᵀ, are the same to within rounding."""
    variances = jnp.diagonal(new.weights)
    total = (new.factor**2 * variances[None]).sum(axis=1, keepdims=True)
    is_still = (jnp.abs(variances - jnp.diagonal(old.weights)) <= _STILL * variances).all()
    is_still &= ((new.factor - old.factor) ** 2 * variances[None] <= _STILL**2 * total).all()
    # The covariance's derivatives need not have settled with it.
    return is_still & ~is_differentiated(variances)


def unless_settled(is_settled: Flag, compute: Callable[[], T], known: T) -> T:
    """`compute()`, or else the `known` result. A plain False compiles no branch."""
    if is_settled is False:
        return compute()
    return jax.lax.cond(in_any_run(jnp.logical_not(is_settled)), compute, lambda: known)


def coasting_limit(F: Array, Q: Array, H: Array, R: Array, dt: Array) -> CoastingLimit:
    """How long the filter may coast, from the slowest mode that its steady state forgets."""
    p = len(H)
    scale = jnp.sqrt(resolution(F, Q, H, R))
    F, Q, H = rescaled(F, scale), Q / jnp.outer(scale, scale), H * scale[None]
    # Doubling needs some noise in every sensor, and correlations hardly move a time constant.
    noise = jnp.diagonal(R) + epsilon() ** 0.5 * (H**2).sum(axis=1)
    # The first row uses every sensor, and each further one leaves a sensor out.
    is_used = np.vstack([np.ones(p), 1 - np.eye(p)]) if p > 1 else np.ones((1, 1))
    weights = is_used / noise[None]
    errors = jax.vmap(lambda w: _settled_error(F, Q, H.T @ (w[:, None] * H)))(weights)
    rates = decay_rates(errors, dt=1.0)
    is_forgotten = (rates > _SLOWEST_DECAY) & jnp.isfinite(errors).all(axis=(1, 2))[:, None]
    slowest = jnp.where(is_forgotten, rates, jnp.inf).min(axis=1)
    modes = is_forgotten.sum(axis=1)
    spare = (modes[1:] >= modes[0]) & (slowest[1:] > SPARE_DECAY * slowest[0]) if p > 1 else None
    return CoastingLimit.of(jnp.where(modes[0] > 0, slowest[0] / dt, 0.0), spare)


def _settled_error(F: Array, Q: Array, information: Array) -> Float[Array, "n n"]:
    """F (I − KH), by doubling the Riccati recursion. Unlike `kalman_gain`, it takes any Q."""
    identity = jnp.eye(len(F))

    def double(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        A, G, P = state
        inverse = jnp.linalg.inv(identity + P @ G)
        return A @ inverse @ A, G + A.T @ G @ inverse @ A, P + A @ inverse @ P @ A.T

    P = jax.lax.fori_loop(0, _DOUBLINGS, double, (F, information, Q))[2]
    return F @ jnp.linalg.inv(identity + P @ information)
