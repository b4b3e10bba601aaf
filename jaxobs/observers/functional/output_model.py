"""A model of all that y and v reveal, kept beside the observer to predict y and bridge holes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...design.kalman import optimal_gain
from ...numerics.arrays import Array
from ...numerics.matrices import product
from ...plants.linear import LinearPlant
from .equations import inverse_and_complement, pseudo_inverse, selector
from .structure import Structure

# The measurement noise of the filter for what is not read off directly, for unit process noise.
_NEARLY_EXACT = 1e-4


class OutputModel(NamedTuple):
    """The plant in staircase form: level 0 is read off (y, v), and a Kalman filter has the rest.

    Modes that neither reveals are left out, since they may be unstable.
    """

    A: Float[Array, "r r"]
    B: Float[Array, "r m"]
    # From (x, d) to the model's state, and from that to (y, v).
    enter: Float[Array, "r n+q"]
    reads: Float[Array, "p+order r"]
    # From (y, v) to (x, d), and to level 0.
    lift: Float[Array, "n+q p+order"]
    direct: Float[Array, "r0 p+order"]
    gain: Float[Array, "r-r0 r0"]

    @staticmethod
    def of(plant: LinearPlant, functional: Array, structure: Structure) -> "OutputModel":
        units, (_, cut), stairs = structure
        plant, functional = units.applied(plant, functional)
        model = plant.augmented()
        L = selector(plant, functional)
        first = len(stairs.picks[0])
        both = jnp.vstack([model.C, L])
        scale = np.array(stairs.state_scale)[None]
        basis, H, _ = stairs.reduced(model.A, both)
        enter = basis / scale
        inverse, rest = inverse_and_complement(L)
        # Where y and v overlap, v has the last word: it is the filtered one.
        from_y = pseudo_inverse(model.C @ rest, cut)
        lift = jnp.hstack([from_y, inverse - from_y @ model.C @ inverse])
        gain = jnp.zeros((0, first))
        hidden = H[first:, first:]
        if len(hidden):
            noises = jnp.eye(len(hidden)), _NEARLY_EXACT * jnp.eye(first)
            gain = hidden @ optimal_gain(hidden, H[:first, first:], *noises, discrete=True)
        state, read = np.array([units.state]), np.array([units.output + units.functional])
        return OutputModel(
            A=H,
            B=enter @ model.B,
            enter=enter / state,
            reads=read.T * (both @ (basis * scale).T),
            lift=state.T * lift / read,
            direct=enter[:first] @ lift / read,
            gain=gain,
        )

    def corrected(self, state: Float[Array, " r"], y_and_v: Array) -> Float[Array, " r"]:
        first = len(self.direct)
        direct = product(self.direct, y_and_v)
        return jnp.concatenate([direct, state[first:] + product(self.gain, direct - state[:first])])
