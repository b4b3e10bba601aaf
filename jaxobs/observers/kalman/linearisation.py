"""Making a nonlinear function affine about a belief: by its Jacobian, or by sigma points.

Both carry a matrix of `probes` through the function, beside the mean. A flow is linearised by
doing that to its vector field, and integrating the two together.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...numerics.arrays import Array
from ...numerics.matrices import product
from .equations import Affine
from .spread import Spread, root, triangular

Function = Callable[[Array], Array]
# Sigma points this many variances out have the Gaussian's fourth moment. With them, this is the
# scaled unscented transform with α = 1, β = 2 and κ = 3 − n.
_REACH = 3.0


class Extended(NamedTuple):
    """The probes are infinitesimal steps along each state."""

    probes: Float[Array, "n n"]

    @staticmethod
    def about(spread: Spread) -> "Extended":
        return Extended(jnp.eye(len(spread.loading)))

    def through(self, function: Function, mean: Array, probes: Array) -> tuple[Array, Array]:
        return function(mean), product(jax.jacfwd(function)(mean), probes)

    def affine(self, value: Array, probes: Array, noise: Array) -> Affine:
        return Affine(value, probes, noise)


class Unscented(NamedTuple):
    """The probes are the sigma points less the mean: all on one side, then those on the other."""

    probes: Float[Array, "n 2*n"]
    # The inverse of the first half, as far as the belief has any width.
    inverse: Float[Array, "n n"]

    @staticmethod
    def about(spread: Spread) -> "Unscented":
        lower, variances = triangular(spread)
        reach, inverse = root(_REACH * jnp.diagonal(variances)), jnp.eye(len(lower))
        for k, column in enumerate((lower - np.eye(len(lower))).T):
            inverse = inverse - column[:, None] * inverse[k : k + 1]
        side = lower * reach[None]
        inverse = inverse * ((reach > 0) / jnp.where(reach > 0, reach, 1.0))[:, None]
        return Unscented(jnp.hstack([side, -side]), inverse)

    def through(self, function: Function, mean: Array, probes: Array) -> tuple[Array, Array]:
        points = jnp.hstack([mean[:, None], mean[:, None] + probes])
        values = jax.vmap(function, in_axes=1, out_axes=1)(points)
        return values[:, 0], values[:, 1:] - values[:, :1]

    def affine(self, value: Array, probes: Array, noise: Array) -> Affine:
        ahead, behind = jnp.split(jnp.asarray(probes), 2, axis=1)
        slopes, bends = (ahead - behind) / 2, (ahead + behind) / 2
        shift = bends.sum(axis=1) / _REACH
        # What the line misses counts as noise.
        missed = product(bends, bends.T) / _REACH + jnp.outer(shift, shift)
        return Affine(value + shift, product(slopes, self.inverse), noise + missed)


METHODS = {"extended": Extended, "unscented": Unscented}
