"""What a guard must know of the plant: whether its output wraps, and what a jump in y moves."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...numerics.arrays import Array
from ...plants.base import AbstractPlant

# The operations by which a function can leap by a turn.
_LEAPS = re.compile(r"= (atan2|rem|floor|ceil|round|select_n)\b")
# The weight of each further derivative of y, in keeping it unchanged.
_LESS = 1e-2
_MOST_DERIVATIVES = 4


def _at_rest(plant: AbstractPlant) -> tuple[Array, Array]:
    # A phi does not say how many inputs it takes, and JAX clamps an index past the end.
    return jnp.zeros(1 if plant.inputs is None else plant.inputs), jnp.zeros(plant.disturbances)


def output_may_wrap(plant: Any) -> bool:
    """Whether the plant's own output may leap by a turn, as an `arctan2` does.

    If it cannot, it is best compared with the unwrapped samples, however far it is from them.
    """
    if not isinstance(plant, AbstractPlant):
        return False
    traced = jax.make_jaxpr(lambda x: plant.output(x, *_at_rest(plant)))(np.ones(plant.states))
    return bool(_LEAPS.search(str(traced)))


def jump_directions(plant: AbstractPlant) -> Float[Array, "n p"]:
    """For each output, the change of state that raises it by one and leaves its derivatives.

    It is zero for an output that is not linear in the state, which has no one such direction.
    """
    n, (u, d) = plant.states, _at_rest(plant)
    read = jax.jacfwd(lambda x: jnp.asarray(plant.output(x, u, d)).reshape(-1))
    C, elsewhere = (jnp.nan_to_num(read(size * np.linspace(1, 2, n))) for size in (1.0, -2.0))
    A = jnp.nan_to_num(jax.jacfwd(lambda x: plant.dynamics(x, u, d))(jnp.ones(n)))
    A = A if plant.dt is None else A - np.eye(n)

    def sizes(rows: Array) -> Array:
        norms = jnp.linalg.norm(rows, axis=1, keepdims=True)
        return jnp.where(norms > 0, norms, 1.0)

    rows = [C / sizes(C)]
    for k in range(1, min(n, _MOST_DERIVATIVES)):
        rows.append(_LESS**k * rows[-1] @ A / sizes(rows[-1] @ A))
    directions = jnp.linalg.pinv(jnp.vstack(rows))[:, : len(C)] / sizes(C).T
    reached = jnp.diagonal(C @ directions)
    is_sound = (elsewhere == C).all(axis=1) & (reached > 0)
    return directions * jnp.where(is_sound, 1 / jnp.where(is_sound, reached, 1.0), 0.0)[None]
