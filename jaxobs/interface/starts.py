"""Where an estimate starts: at a given state, or where its first sample says."""

from typing import TYPE_CHECKING, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ..numerics.arrays import Array, ArrayLike
from ..numerics.checks import vector
from ..plants.base import sizes
from ..plants.rest import at_rest

if TYPE_CHECKING:
    from .observer import AbstractObserver


class FirstSample(eqx.Module):
    """x0="auto". Without `y`, that sample is still to come."""

    y: Float[Array, " p"] | None = None
    u: Float[Array, " m"] | None = None

    @staticmethod
    def in_first_row(
        y: Float[Array, "samples p"], u: Float[Array, "samples m"] | None
    ) -> "FirstSample":
        """Knowing that every channel is there spares the loop a branch."""
        return FirstSample(y[0], np.zeros(0) if u is None else u[0])


GivenStart = ArrayLike | Literal["auto"] | None
Start = Float[Array, " n"] | FirstSample


def initial_estimate(observer: "AbstractObserver", x0: GivenStart) -> Start:
    states = sizes(observer.plant).states
    if not isinstance(x0, str):
        return np.zeros(states) if x0 is None else vector(x0, "x0", states)
    if x0 != "auto":
        raise ValueError(f"x0 must be the initial state or 'auto', not {x0!r}.")
    return FirstSample() if states else np.zeros(0)


def first_state(observer: "AbstractObserver", x0: Start) -> Array:
    """x, and after it d if that is known and the observer can start from it."""
    states = sizes(observer.plant).states
    if not isinstance(x0, FirstSample):
        return jnp.asarray(x0)
    if x0.y is None or x0.u is None:
        return jnp.zeros(states)
    return at_rest(observer.plant, x0.y, x0.u)[: None if observer._starts_with_d else states]


def first_carry(observer: "AbstractObserver", design: PyTree, state: Array) -> PyTree:
    return jax.tree.map(jnp.asarray, observer.start(design, state))
