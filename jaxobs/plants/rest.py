"""The state that explains one sample, if the output is as nearly at rest as the plant allows.

The conditions are h(x, u) = y, then y' = 0, then y'' = 0 and so on, for as long as each adds
something. Where an equilibrium gives y they find it, and unlike a least-squares compromise they do
not depend on units. What no output shows is left at zero.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..numerics.arrays import Array
from ..numerics.matrices import balancing, rescaled
from ..numerics.precision import epsilon, tiny
from .base import AbstractPlant

_NEWTON_STEPS = 12


def at_rest(
    plant: AbstractPlant, y: Float[Array, " p"], u: Float[Array, " m"]
) -> Float[Array, " n+q"]:
    """x and then d, from the channels of y that are not NaN. A nonlinear plant's d is zero."""
    present, linear = ~jnp.isnan(y), plant._as_linear()
    model = plant if linear is None else linear.augmented()
    u, d = u[: model.inputs], jnp.zeros(model.disturbances)

    def conditions(x: Array) -> tuple[Array, Array]:
        drift = model.dynamics(x, u, d) - x * (model.dt is not None)
        return drift, jnp.asarray(model.output(x, u, d)).reshape(-1) - jnp.where(present, y, 0.0)

    def improved(x: Array) -> Array:
        return x + _step(*jax.jacfwd(conditions)(x), *conditions(x), present)

    def solved(guess: float) -> Array:
        start = jnp.full(model.states, guess)
        return jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: improved(x), start)

    if linear is not None:
        return improved(jnp.zeros(model.states))
    # At zero a root or a square has no usable slope. The last step alone carries a derivative.
    from_zero, from_one = jax.lax.stop_gradient(jax.vmap(solved)(np.array([0.0, 1.0])))
    misses = [jnp.abs(conditions(x)[1] * present).sum() for x in (from_zero, from_one)]
    slack = epsilon() ** 0.5 * jnp.nansum(jnp.abs(y))
    is_sound = jnp.isfinite(from_zero).all() & ~(misses[0] > 2 * misses[1] + slack)
    return jnp.concatenate([improved(jnp.where(is_sound, from_zero, from_one)), d])


def _step(
    A: Array, C: Array, drift: Array, mismatch: Array, present: Bool[Array, " p"]
) -> Float[Array, " n"]:
    """Arnoldi's process: each row that is new fixes one direction, and its derivative follows."""
    scale, (p, n) = balancing(A), C.shape
    A, drift = rescaled(A, scale), drift / scale

    def fix(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        step, unfixed, waiting = state
        row, wanted = waiting[0, :n], waiting[0, n]
        new = unfixed @ (unfixed @ row)
        is_new = new @ new > epsilon() * (row @ row) + tiny()
        size = jnp.sqrt(jnp.where(is_new, new @ new, 1.0))
        new = is_new * new / size
        following = jnp.append(new @ A, -new @ drift)
        step = step + new * (wanted - row @ step) / size
        return (step, unfixed - jnp.outer(new, new), jnp.vstack([waiting[1:], following])), None

    outputs = jnp.column_stack([C * scale[None], -mismatch]) * present[:, None]
    return scale * jax.lax.scan(fix, (jnp.zeros(n), jnp.eye(n), outputs), length=n * p)[0][0]
