"""Where an estimate starts: at a given state, or where its first sample says."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..numerics.arrays import Array, ArrayLike
from ..numerics.checks import vector
from ..plants.base import AbstractPlant, signal_sizes
from ..plants.rest import at_rest


class FirstSample(eqx.Module):
    """The start for x0="auto". Without `y`, the first sample is still to come."""

    y: Float[Array, " p"] | None = None
    u: Float[Array, " m"] | None = None

    @staticmethod
    def in_first_row(
        y: Float[Array, "samples p"], u: Float[Array, "samples m"] | None
    ) -> "FirstSample":
        """The start for a log whose first row has every channel, which spares the loop a branch."""
        return FirstSample(y[0], np.zeros(0) if u is None else u[0])


GivenStart = ArrayLike | Literal["auto"] | None
Start = Float[Array, " n"] | FirstSample


def initial_estimate(plant: AbstractPlant | None, x0: GivenStart) -> Start:
    states = signal_sizes(plant).states
    if not isinstance(x0, str):
        return np.zeros(states) if x0 is None else vector(x0, "x0", states)
    if x0 != "auto":
        raise InputError(f"x0 must be the initial state or 'auto', not {x0!r}.")
    return FirstSample() if states else np.zeros(0)


def first_state(plant: Any, x0: Start, with_d: bool) -> Array:
    """The state to start from. `with_d` appends d, where the first sample tells it."""
    states = signal_sizes(plant).states
    if not isinstance(x0, FirstSample):
        return jnp.asarray(x0)
    if x0.y is None or x0.u is None:
        return jnp.zeros(states)
    rest = at_rest(plant, x0.y, x0.u)
    return rest if with_d else rest[:states]
