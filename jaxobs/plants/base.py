"""What every plant model must provide.

Any plant has the five attributes and two methods of `AbstractPlant`. A built-in one also:
- checks its arguments with `numerics.checks`, and keeps numbers as arrays, so that they can be
  tuned, and sizes and `dt` as static fields;
- lists its constructor's arguments in `_saved_arguments`, and is named in `jaxobs/__init__.pyi`,
  which is how `save` and `load` find it;
- derives from `AbstractNormalForm` if it can be linear, so that the Kalman filter is then exact;
- calls any function of the user's as `nonlinear.py` does, so that its faults are explained.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Float

from ..numerics.arrays import Array
from ..numerics.printing import described


class AbstractPlant(eqx.Module):
    """A model with state x, known input u, unknown disturbance d and output y.

        x' = dynamics(x, u, d),   y = output(x, u, d)

    Subclass it to simulate a plant of your own in a `Scenario`, or to give your own observer its
    sizes. Write the two methods with `jax.numpy`, and set the attributes as fields, properties
    or class variables.

    Attributes:
        states: The length of x.
        inputs: The length of u, or None if any will do.
        outputs: The length of y.
        disturbances: The length of d.
        dt: The sample time in seconds, or None in continuous time.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxobs as jo
        >>> class Tank(jo.AbstractPlant):
        ...     states, inputs, outputs, disturbances, dt = 1, 1, 1, 0, None
        ...     def dynamics(self, x, u, d):
        ...         return u - jnp.sqrt(x)
        ...     def output(self, x, u, d):
        ...         return x
        >>> log = jo.simulate(jo.Scenario(Tank(), t=[0, 1, 2], x0=4.0))
        >>> log.y.round(3).ravel().tolist()
        [4.0, 2.25, 1.0]
    """

    inputs: eqx.AbstractVar[int | None]
    states: eqx.AbstractVar[int]
    outputs: eqx.AbstractVar[int]
    disturbances: eqx.AbstractVar[int]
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

    def _check_functions(self, inputs: int) -> None:
        """Refuse a fault that tracing would not show in the user's functions, once u has a size."""


class Sizes(NamedTuple):
    states: int
    inputs: int | None
    outputs: int
    disturbances: int


def sizes(plant: Any) -> Sizes:
    """The lengths of the plant's signals. Without a plant there is one bare signal."""
    if isinstance(plant, AbstractPlant):
        return Sizes(plant.states, plant.inputs, plant.outputs, plant.disturbances)
    return Sizes(states=0, inputs=0, outputs=1, disturbances=0)
