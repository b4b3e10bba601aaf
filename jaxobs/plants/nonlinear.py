"""Plants in the two nonlinear normal forms."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..numerics.arrays import Array, ArrayLike
from ..numerics.checks import as_pytree, count, finite, vector
from ..numerics.tracing import is_traced
from .base import AbstractPlant


class TriangularPlant(AbstractPlant):
    """A chain of integrators with a known nonlinearity, measured at its first state.

        x' = shift(x) + phi(x, u) + eₙ d,   y = x₁

    Args:
        order: The number of integrators: 2 for a position and its velocity.
        phi: `phi(x, u)`, written with `jax.numpy`, returns one number for each state, of which the
            i-th depends on x₁ to xᵢ only. The arrays of an Equinox module can be tuned. None
            leaves the bare chain, which suits a signal that has no model.
        channels: The number of outputs. Each xᵢ is then a block: x lists every position, then
            every velocity, and so on.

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
    _saved: ClassVar[tuple[str, ...]] = ("order", "phi", "channels")
    dt: ClassVar[None] = None

    def __init__(
        self, order: int, phi: Callable[..., Any] | None = None, *, channels: int = 1
    ) -> None:
        self.order = count(order, "order")
        self.phi = None if phi is None else as_pytree(phi, "phi")
        self.channels = count(channels, "channels")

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

    def known_part(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, " n"]:
        """phi(x, u), with its faults explained."""
        if self.phi is None:
            return jnp.zeros_like(x)
        with _explained(x, u):
            return _call_phi(self.phi, self.states, x, u)

    def _check_functions(self, inputs: int) -> None:
        if self.phi is not None:
            with _explained(x := np.ones(self.states), u := np.ones(inputs)):
                _check_indexing(self.phi, x, u)

    def dynamics(
        self, x: Float[Array, " n"], u: Float[Array, " m"], d: Float[Array, " q"]
    ) -> Float[Array, " n"]:
        return jnp.concatenate([x[self.channels :], d]) + self.known_part(x, u)

    def output(
        self, x: Float[Array, " n"], u: Float[Array, " m"], d: Float[Array, " q"]
    ) -> Float[Array, " p"]:
        return x[: self.channels]


class OutputFeedbackPlant(AbstractPlant):
    """A plant with one input and one output, whose nonlinearity depends on the output alone.

        x' = shift(x) + phi(y) + b (u − d),   y = x₁

    Args:
        b: How the input enters each state. The plant's zeros are the roots of b₁sⁿ⁻¹ + … + bₙ.
        phi: `phi(y)`, written with `jax.numpy`, takes a scalar and returns one number for each
            state. None is zero.
    """

    b: Float[Array, " n"]
    phi: Callable[..., Any] | None
    _saved: ClassVar[tuple[str, ...]] = ("b", "phi")
    inputs: ClassVar[int] = 1
    outputs: ClassVar[int] = 1
    disturbances: ClassVar[int] = 1
    dt: ClassVar[None] = None

    def __init__(self, b: ArrayLike, phi: Callable[..., Any] | None = None) -> None:
        self.b = vector(b, "b", finite(b, "b").size)
        self.phi = None if phi is None else as_pytree(phi, "phi")
        if not is_traced(self.b) and not self.b.any():
            raise ValueError("b is zero, so neither u nor d reaches the plant. Check the model.")

    @property
    def states(self) -> int:
        return len(self.b)

    def known_part(self, y: Float[Array, ""]) -> Float[Array, " n"]:
        return jnp.zeros(self.states) if self.phi is None else _call_phi(self.phi, self.states, y)

    def dynamics(
        self, x: Float[Array, " n"], u: Float[Array, " m"], d: Float[Array, " q"]
    ) -> Float[Array, " n"]:
        return jnp.append(x[1:], 0.0) + self.known_part(x[0]) + self.b * (u[0] - d[0])

    def output(
        self, x: Float[Array, " n"], u: Float[Array, " m"], d: Float[Array, " q"]
    ) -> Float[Array, " p"]:
        return x[:1]


@contextlib.contextmanager
def _explained(x: Array, u: Array) -> Iterator[None]:
    try:
        yield
    except (IndexError, TypeError, ValueError) as error:
        cause = (
            f"u has shape {u.shape}, so a single input is u[0]"
            if len(u)
            else "there is no input: if phi needs one, give u in the log or scenario"
        )
        raise ValueError(f"phi(x, u) failed; x has shape {x.shape} and {cause}. {error}") from error


def _call_phi(phi: Callable[..., Any], states: int, *arguments: Array) -> Float[Array, " n"]:
    try:
        value = jnp.asarray(phi(*arguments), dtype=float)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "phi must be written with jax.numpy, and with jnp.where in place of if."
        ) from error
    if value.size != states or value.squeeze().ndim > 1:
        raise ValueError(f"phi must return shape ({states},), but it returned {value.shape}.")
    return value.reshape(states)


def _check_indexing(phi: Callable[..., Any], *arguments: Array) -> None:
    """JAX clamps an index past the end, so u[1] of one input would silently be u[0]."""

    def probe() -> None:
        try:
            with np.errstate(all="ignore"):
                phi(*arguments)
        except IndexError:
            raise
        except Exception:  # phi may need JAX arrays, and then cannot be probed.
            return

    jax.eval_shape(probe)
