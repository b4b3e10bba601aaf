"""Skipping the covariance's update once it has stopped changing.

For a linear plant the covariance does not depend on the samples' values. On even, complete
samples it converges, and from then on a step is only a Luenberger observer's.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Bool

from ...numerics.arrays import Array, Flag
from ...numerics.loops import in_any_run
from ...numerics.tracing import T, is_differentiated
from .spread import Spread

# The relative change in one step that counts as none. In float32 that is no change at all.
_STILL = 1e-13


def is_unchanged(new: Spread, old: Spread) -> Bool[Array, ""]:
    """For two triangular spreads."""
    variances = jnp.diagonal(new.sources)
    total = (new.loading**2 * variances[None]).sum(axis=1, keepdims=True)
    is_still = (jnp.abs(variances - jnp.diagonal(old.sources)) <= _STILL * variances).all()
    is_still &= ((new.loading - old.loading) ** 2 * variances[None] <= _STILL**2 * total).all()
    # Their derivatives need not have settled with them.
    return is_still & ~is_differentiated(variances)


def unless_settled(is_settled: Flag, compute: Callable[[], T], known: T) -> T:
    if is_settled is False:
        return compute()
    return jax.lax.cond(in_any_run(jnp.logical_not(is_settled)), compute, lambda: known)
