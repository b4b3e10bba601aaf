"""Plants in the two nonlinear normal forms."""

from collections.abc import Callable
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
    """x' = shift(x) + phi(x, u) + eₙ d, y = x₁, where phiᵢ depends on x₁ … xᵢ only.

    `phi(x, u)` returns one number per state; None is a chain of integrators. With several
    `channels` each xᵢ is a block: x lists every position, then every velocity, and so on.
    """

    order: int = eqx.field(static=True)
    phi: Callable[..., Any] | None
    channels: int = eqx.field(static=True)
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
        try:
            return _call_phi(self.phi, self.states, x, u)
        except (IndexError, TypeError, ValueError) as error:
            cause = (
                f"u has shape {u.shape}, so a single input is u[0]"
                if len(u)
                else "there is no input: if phi needs one, give u in the log or scenario"
            )
            raise ValueError(
                f"phi(x, u) failed; x has shape {x.shape} and {cause}. {error}"
            ) from error

    def dynamics(
        self, x: Float[Array, " n"], u: Float[Array, " m"], d: Float[Array, " q"]
    ) -> Float[Array, " n"]:
        return jnp.concatenate([x[self.channels :], d]) + self.known_part(x, u)

    def output(
        self, x: Float[Array, " n"], u: Float[Array, " m"], d: Float[Array, " q"]
    ) -> Float[Array, " p"]:
        return x[: self.channels]


class OutputFeedbackPlant(AbstractPlant):
    """x' = shift(x) + phi(y) + b (u − d), y = x₁, with one input and one output.

    `phi(y)` takes a scalar and returns one number per state; None is zero. The plant's zeros
    are the roots of b₁sⁿ⁻¹ + … + bₙ.
    """

    b: Float[Array, " n"]
    phi: Callable[..., Any] | None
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


def _call_phi(phi: Callable[..., Any], states: int, *arguments: Array) -> Float[Array, " n"]:
    try:
        value = jnp.asarray(phi(*arguments), dtype=float)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "phi must be written with jax.numpy, and with jnp.where in place of if."
        ) from error
    if value.size != states or value.squeeze().ndim > 1:
        raise ValueError(f"phi must return shape ({states},), but it returned {value.shape}.")
    _check_indexing(phi, arguments)
    return value.reshape(states)


def _check_indexing(phi: Callable[..., Any], arguments: tuple[Array, ...]) -> None:
    """JAX clamps an index past the end, so u[1] of one input would silently be u[0]."""

    def probe() -> None:
        try:
            with np.errstate(all="ignore"):
                phi(*(np.ones(argument.shape) for argument in arguments))
        except IndexError:
            raise
        except Exception:  # phi may need JAX arrays, and then cannot be probed.
            return

    jax.eval_shape(probe)
