"""The state that explains one sample, if the output is as nearly at rest as the plant allows.

The conditions are h(x, u) = y, then y' = 0, then y'' = 0 and so on, for as long as each adds
something. Where an equilibrium gives y they find it, and unlike a least-squares compromise they do
not depend on units. Where none does, only the first few count: holding many derivatives of a moving
plant at zero takes an enormous state. What no output shows is left at zero, or at one if the
model has no usable slope at zero. Newton's method solves them, in one step for a linear plant.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..numerics.arrays import Array, epsilon, tiny
from ..numerics.matrices import balancing, rescaled
from .base import AbstractPlant, Input, Output
from .linear import as_linear
from .normal_forms import TriangularPlant

_NEWTON_STEPS = 12
# Without an equilibrium, so many conditions count for each output: y, y' and y''.
_FIRST_FEW = 3


def at_rest(plant: AbstractPlant, y: Output, u: Input) -> Float[Array, " n+q"]:
    """The x and then d that give the channels of y that are not NaN. If nonlinear, d is zero."""
    if isinstance(plant, TriangularPlant) and plant.phi is None:
        # The commonest case needs none of this, and so compiles sooner.
        return jnp.pad(jnp.nan_to_num(y), (0, plant.states))
    present = ~jnp.isnan(y)
    linear = as_linear(plant)
    model = plant if linear is None else linear.augmented()
    u = u[: model.inputs]
    d = jnp.zeros(model.disturbances)

    def conditions(x: Array) -> tuple[Array, Array]:
        is_discrete = model.dt is not None  # Then `dynamics` is the next x, and not its change.
        drift = model.dynamics(x, u, d) - x * is_discrete
        return drift, jnp.asarray(model.output(x, u, d)).reshape(-1) - jnp.where(present, y, 0.0)

    def improved(x: Array) -> Array:
        A, C = jax.jacfwd(conditions)(x)
        drift, mismatch = conditions(x)
        return x + _newton_step(A, C, drift, mismatch, present)

    def solved(guess: Array) -> Array:
        start = jnp.full(model.states, guess)
        return jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: improved(x), start)

    if linear is not None:
        return improved(jnp.zeros(model.states))
    # At zero a root or a square has no usable slope. The last step alone carries a derivative.
    from_zero, from_one = jax.lax.stop_gradient(jax.vmap(solved)(np.array([0.0, 1.0])))
    misses = [jnp.abs(conditions(x)[1] * present).sum() for x in (from_zero, from_one)]
    slack = epsilon() ** 0.5 * jnp.nansum(jnp.abs(y))
    is_sound = jnp.isfinite(from_zero).all() & ~(misses[0] > 2 * misses[1] + slack)
    found = improved(jnp.where(is_sound, from_zero, from_one))
    # If no state gives this sample, nothing is known of the start, as without "auto".
    return jnp.concatenate([jnp.where(jnp.isfinite(found).all(), found, 0.0), d])


def _newton_step(
    A: Array, C: Array, drift: Array, mismatch: Array, present: Bool[Array, " p"]
) -> Float[Array, " n"]:
    """The change in x that meets the linearised conditions in their order, by Arnoldi's process.

    Each condition that is new fixes one direction of x, and its derivative joins the queue.
    """
    p, n = C.shape
    scale = balancing(A)
    A, drift = rescaled(A, scale), drift / scale

    def fix(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
        # `unfixed` projects on the free directions. Each row of `waiting` is [row, row · step].
        step, unfixed, waiting = state
        row, wanted = waiting[0, :n], waiting[0, n]
        new = unfixed @ (unfixed @ row)  # Twice, against rounding.
        is_new = new @ new > epsilon() * (row @ row) + tiny()
        size = jnp.sqrt(jnp.where(is_new, new @ new, 1.0))
        new = jnp.asarray(is_new * new / size)
        following = jnp.append(new @ A, -new @ drift)
        step = step + new * (wanted - row @ step) / size
        return (step, unfixed - jnp.outer(new, new), jnp.vstack([waiting[1:], following])), step

    outputs = jnp.column_stack([C * scale[None], -mismatch]) * present[:, None]
    steps = jax.lax.scan(fix, (jnp.zeros(n), jnp.eye(n), outputs), length=n * p)[1]
    terms = jnp.abs(A) @ jnp.abs(steps[-1]) + jnp.abs(drift)
    is_equilibrium = jnp.abs(drift + A @ steps[-1]).max() <= epsilon() ** 0.4 * terms.max()
    return scale * jnp.where(is_equilibrium, steps[-1], steps[min(n, _FIRST_FEW) * p - 1])
