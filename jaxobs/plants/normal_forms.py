"""Plants in the two nonlinear normal forms: triangular, and output feedback."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..numerics.arrays import Array, ArrayLike, is_traced
from ..numerics.checks import as_pytree, count, finite, vector
from .base import Disturbance, Input, Output, State
from .linear import AbstractNormalForm, LinearPlant
from .nonlinear import call_for_vector, check_indexing, explaining_errors


class TriangularPlant(AbstractNormalForm):
    """A chain of integrators with a known nonlinearity, measured at its first state.

        x' = shift(x) + phi(x, u) + eₙ d,   y = x₁

    Args:
        order: The number of integrators: 2 for a position and its velocity.
        phi: `phi(x, u)`, written with `jax.numpy`, returns one number for each state, of which the
            i-th depends on x₁ to xᵢ only. The arrays of an Equinox module can be tuned. None
            leaves the bare chain, which suits a signal that has no model.
        channels: The number of outputs. Each xᵢ is then a block: x lists every position, then
            every velocity, and so on.
        input_delay: The seconds until u acts, as for a `LinearPlant`.
        output_delay: The seconds by which the sensor is late.
        max_delay: The longest that a delay may be, which is needed if one is traced.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxobs as jo
        >>> pendulum = jo.TriangularPlant(2, lambda x, u: jnp.array([0, u[0] - jnp.sin(x[0])]))
        >>> pendulum.states, pendulum.outputs
        (2, 1)
    """

    order: int = eqx.field(static=True)
    phi: Callable[..., Any] | None
    channels: int = eqx.field(static=True)
    _saved_arguments: ClassVar[tuple[str, ...]] = ("order", "phi", "channels")
    dt: ClassVar[None] = None

    def __init__(
        self,
        order: int,
        phi: Callable[..., Any] | None = None,
        *,
        channels: int = 1,
        input_delay: ArrayLike = 0.0,
        output_delay: ArrayLike = 0.0,
        max_delay: float | None = None,
    ) -> None:
        self.order = count(order, "order")
        self.phi = None if phi is None else as_pytree(phi, "phi")
        self.channels = count(channels, "channels")
        self._set_optional(max_delay, input_delay=input_delay, output_delay=output_delay)

    @property
    def inputs(self) -> int | None:
        return 0 if self.phi is None else None

    @property
    def states(self) -> int:
        return self.order * self.channels

    @property
    def outputs(self) -> int:
        return self.channels

    @property
    def disturbances(self) -> int:
        return self.channels

    def known_part(self, x: State, u: Input) -> State:
        """phi(x, u), with its faults explained."""
        if self.phi is None:
            return jnp.zeros_like(x)
        with explaining_errors("phi", x, u):
            return call_for_vector(self.phi, "phi", self.states, x, u)

    def _check_functions(self, inputs: int) -> None:
        if self.phi is not None:
            check_indexing(self.phi, "phi", np.ones(self.states), np.ones(inputs))

    def _matrices(self) -> LinearPlant | None:
        n, p = self.states, self.channels
        chain = LinearPlant(np.eye(n, k=p), None, np.eye(p, n), G=np.eye(n, p, k=p - n))
        return chain if self.phi is None else None

    def dynamics(self, x: State, u: Input, d: Disturbance) -> State:
        # Added block by block, the runs of a batch can share vector instructions.
        shifted = [*jnp.split(x, self.order)[1:], d]
        phi = jnp.split(self.known_part(x, u), self.order)
        return jnp.concatenate([a + b for a, b in zip(shifted, phi, strict=True)])

    def output(self, x: State, u: Input, d: Disturbance) -> Output:
        return x[: self.channels]


class OutputFeedbackPlant(AbstractNormalForm):
    """A plant with one input and one output, whose nonlinearity depends on the output alone.

        x' = shift(x) + phi(y) + b (u − d),   y = x₁

    Args:
        b: How the input enters each state. The plant's zeros are the roots of b₁sⁿ⁻¹ + … + bₙ.
        phi: `phi(y)`, written with `jax.numpy`, takes a scalar and returns one number for each
            state. None is zero.
        input_delay: The seconds until u acts, as for a `LinearPlant`.
        output_delay: The seconds by which the sensor is late.
        max_delay: The longest that a delay may be, which is needed if one is traced.
    """

    b: Float[Array, " n"]
    phi: Callable[..., Any] | None
    _saved_arguments: ClassVar[tuple[str, ...]] = ("b", "phi")
    inputs: ClassVar[int] = 1
    outputs: ClassVar[int] = 1
    disturbances: ClassVar[int] = 1
    dt: ClassVar[None] = None

    def __init__(
        self,
        b: ArrayLike,
        phi: Callable[..., Any] | None = None,
        *,
        input_delay: ArrayLike = 0.0,
        output_delay: ArrayLike = 0.0,
        max_delay: float | None = None,
    ) -> None:
        self.b = vector(b, "b", finite(b, "b").size)
        self.phi = None if phi is None else as_pytree(phi, "phi")
        if not is_traced(self.b) and not self.b.any():
            raise InputError("b is zero, so neither u nor d reaches the plant. Check the model.")
        self._set_optional(max_delay, input_delay=input_delay, output_delay=output_delay)

    @property
    def states(self) -> int:
        return len(self.b)

    def _matrices(self) -> LinearPlant | None:
        n, b = self.states, self.b[:, None]
        return LinearPlant(np.eye(n, k=1), b, np.eye(1, n), G=-b) if self.phi is None else None

    def known_part(self, y: Float[Array, ""]) -> State:
        """phi(y), or zeros if there is no phi."""
        if self.phi is None:
            return jnp.zeros(self.states)
        return call_for_vector(self.phi, "phi", self.states, y)

    def dynamics(self, x: State, u: Input, d: Disturbance) -> State:
        return jnp.append(x[1:], 0.0) + self.known_part(x[0]) + self.b * (u[0] - d[0])

    def output(self, x: State, u: Input, d: Disturbance) -> Output:
        return x[:1]
