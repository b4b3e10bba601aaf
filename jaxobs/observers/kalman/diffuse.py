"""Diffuse initialisation: a start that assumes nothing about some states.

Each such state gets a variance so wide that its effect on the estimate is mere rounding, which a
factored covariance can carry. Its unit comes from the model, so the user's units do not matter.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from ...numerics.arrays import Array
from ...numerics.precision import epsilon
from .equations import Belief
from .factored_covariance import FactoredCovariance, deviations, triangular

# As a power of one over the rounding unit. At 1 the belief biases an estimate as much as rounding
# does, and at 2 its own rounding is as large as the noise.
_WIDTH = 1.25


def resolution(F: Array, Q: Array, H: Array, R: Array) -> Float[Array, " n"]:
    """For each state, the variance to which n samples would fix it, were the others known."""
    seen = jax.lax.scan(lambda rows, _: (rows @ F, rows), H, length=len(F))[1]
    noise = jnp.diagonal(R) + jnp.einsum("kpi,ij,kpj->p", seen, Q, seen)
    information = (seen**2 / jnp.where(noise > 0, noise, 1.0)[None, :, None]).sum(axis=(0, 1))
    return 1 / jnp.where(information > 0, information, 1.0)


def first_belief(mean: Array, P0: Float[Array, "n n"], units: Array | None) -> Belief:
    """The belief before any sample. Given `units`, an infinite variance in `P0` is diffuse."""
    if units is None:
        return Belief(mean[:, None], triangular(FactoredCovariance.of(P0)))
    # The ceiling leaves room to grow in float32.
    wide = jnp.minimum(units * epsilon() ** -_WIDTH, float(jnp.finfo(units.dtype).max) ** 0.8)
    wide = jnp.diag(jnp.where(jnp.isinf(jnp.diagonal(P0)), wide, 0.0))
    P = triangular(FactoredCovariance.of(jnp.where(jnp.isinf(P0), wide, P0)))
    return Belief(jnp.hstack([mean[:, None], deviations(wide)]), P)


def is_still_diffuse(means: Float[Array, "rows columns"], variances: Array) -> Bool[Array, " rows"]:
    """The rows in which the diffuse start still has a share in the variance."""
    return (means[:, 1:] ** 2).sum(axis=1) > epsilon() ** 0.5 * variances
