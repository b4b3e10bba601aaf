"""A plant of any form."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..numerics.arrays import Array
from ..numerics.checks import as_pytree, count
from .base import AbstractPlant
from .functions import call, check_indexing, explained
from .sample_time import as_sample_time


class NonlinearPlant(AbstractPlant):
    """Any plant, given by two functions. In discrete time, x' is the next x.

        x' = f(x, u),   y = h(x, u)

    Write both with `jax.numpy`. The numbers of an Equinox module can be tuned, as in "f.mass".

    Args:
        f: The derivative of the state. `u` is empty if there is no input.
        h: What a perfect sensor reads: one number, or one for each output.
        states: The length of x.
        inputs: The length of u.
        disturbances: The length of d. If there are any, the functions are `f(x, u, d)` and
            `h(x, u, d)`.
        dt: The sample time in seconds, or None in continuous time.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxobs as jo
        >>> def swing(x, u):
        ...     return jnp.array([x[1], -9.8 * jnp.sin(x[0])])
        >>> def bob(x, u):
        ...     return jnp.array([jnp.sin(x[0]), -jnp.cos(x[0])])
        >>> jo.NonlinearPlant(swing, bob, states=2).outputs
        2
    """

    f: Callable[..., Any]
    h: Callable[..., Any]
    states: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    disturbances: int = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    _saved_arguments: ClassVar[tuple[str, ...]] = (
        "f",
        "h",
        "states",
        "inputs",
        "disturbances",
        "dt",
    )

    def __init__(
        self,
        f: Callable[..., Any],
        h: Callable[..., Any],
        states: int,
        inputs: int = 0,
        *,
        disturbances: int = 0,
        dt: float | None = None,
    ) -> None:
        self.f, self.h, self.dt = as_pytree(f, "f"), as_pytree(h, "h"), as_sample_time(dt)
        self.states, self.inputs = count(states, "states"), count(inputs, "inputs", least=0)
        self.disturbances = count(disturbances, "disturbances", least=0)
        x, u, d = (np.ones(size) for size in (self.states, self.inputs, self.disturbances))
        for name, function in (("f", f), ("h", h)):
            check_indexing(function, name, x, u, *([d] if len(d) else []))
        jax.eval_shape(lambda *point: _called(f, "f", len(x), *point), x, u, d)
        self.outputs = jax.eval_shape(lambda *point: _called(h, "h", None, *point), x, u, d).size

    def dynamics(
        self, x: Float[Array, " n"], u: Float[Array, " m"], d: Float[Array, " q"]
    ) -> Float[Array, " n"]:
        return _called(self.f, "f", self.states, x, u, d)

    def output(
        self, x: Float[Array, " n"], u: Float[Array, " m"], d: Float[Array, " q"]
    ) -> Float[Array, " p"]:
        return _called(self.h, "h", self.outputs, x, u, d)


def _called(
    function: Callable[..., Any], name: str, size: int | None, x: Array, u: Array, d: Array
) -> Float[Array, " size"]:
    arguments = (x, u, d) if len(d) else (x, u)
    with explained(name, *arguments):
        return call(function, name, size, *arguments)
