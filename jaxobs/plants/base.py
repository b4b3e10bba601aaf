"""What every plant model offers."""

import abc

import equinox as eqx
from jaxtyping import Float

from ..numerics.arrays import Array
from ..numerics.printing import described


class AbstractPlant(eqx.Module):
    """A model with state x, known input u, unknown disturbance d and output y."""

    # None where any number will do.
    inputs: eqx.AbstractVar[int | None]
    states: eqx.AbstractVar[int]
    outputs: eqx.AbstractVar[int]
    disturbances: eqx.AbstractVar[int]
    # None in continuous time.
    dt: eqx.AbstractVar[float | None]

    def __repr__(self) -> str:
        return described(self)

    @abc.abstractmethod
    def dynamics(
        self, x: Float[Array, " n"], u: Float[Array, " m"], d: Float[Array, " q"]
    ) -> Float[Array, " n"]:
        """The derivative of x, or in discrete time its next value."""

    @abc.abstractmethod
    def output(
        self, x: Float[Array, " n"], u: Float[Array, " m"], d: Float[Array, " q"]
    ) -> Float[Array, " p"]:
        """What a perfect sensor reads."""
