"""A plant of any form, and how any plant calls the user's functions and explains their faults."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..numerics.arrays import Array, ArrayLike
from ..numerics.checks import as_pytree, count
from .base import Disturbance, Input, Output, State, as_sample_time
from .delays import AbstractDelayedPlant


class NonlinearPlant(AbstractDelayedPlant):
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
        input_delay: The seconds until u acts, as for a `LinearPlant`.
        output_delay: The seconds by which the sensor is late.
        max_delay: The longest that a delay may be, which is needed if one is traced.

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
    _saved_arguments: ClassVar[Sequence[str]] = ("f", "h", "states", "inputs", "disturbances", "dt")

    def __init__(
        self,
        f: Callable[..., Any],
        h: Callable[..., Any],
        states: int,
        inputs: int = 0,
        *,
        disturbances: int = 0,
        dt: float | None = None,
        input_delay: ArrayLike = 0.0,
        output_delay: ArrayLike = 0.0,
        max_delay: float | None = None,
    ) -> None:
        self.f, self.h = as_pytree(f, "f"), as_pytree(h, "h")
        self.dt = as_sample_time(dt)
        self.states = count(states, "states")
        self.inputs = count(inputs, "inputs", least=0)
        self.disturbances = count(disturbances, "disturbances", least=0)
        x, u, d = (np.ones(size) for size in (self.states, self.inputs, self.disturbances))
        arguments = (x, u, d) if len(d) else (x, u)
        check_indexing(f, "f", *arguments)
        check_indexing(h, "h", *arguments)
        # Tracing each once shows its faults here, and not in the middle of a run.
        jax.eval_shape(lambda *point: _evaluate(f, "f", len(x), *point), x, u, d)
        self.outputs = jax.eval_shape(lambda *point: _evaluate(h, "h", None, *point), x, u, d).size
        self._set_optional(max_delay, input_delay=input_delay, output_delay=output_delay)

    def dynamics(self, x: State, u: Input, d: Disturbance) -> State:
        return _evaluate(self.f, "f", self.states, x, u, d)

    def output(self, x: State, u: Input, d: Disturbance) -> Output:
        return _evaluate(self.h, "h", self.outputs, x, u, d)


def _evaluate(
    function: Callable[..., Any], name: str, size: int | None, x: Array, u: Array, d: Array
) -> Float[Array, " size"]:
    arguments = (x, u, d) if len(d) else (x, u)
    with explaining_errors(name, *arguments):
        return call_for_vector(function, name, size, *arguments)


class _UntraceableError(InputError):
    """A function that JAX cannot trace. The message says all, so nothing is added to it."""


@contextlib.contextmanager
def explaining_errors(name: str, x: Array, u: Array, *d: Array) -> Iterator[None]:
    """Turn an error from the user's function `name` into one that gives the likely cause."""
    try:
        yield
    except _UntraceableError:
        raise
    except (IndexError, TypeError, ValueError) as error:
        if "positional argument" in str(error):
            cause = "it must take just those arguments, used or not, and no time"
            if not d and name != "phi":
                cause += ". It gets d only if the plant has disturbances=1"
        elif len(u):
            cause = f"x has shape {x.shape} and u has shape {u.shape}, so a single input is u[0]"
        else:
            remedy = "give u in the log or scenario" if name == "phi" else "give the plant inputs=1"
            cause = f"x has shape {x.shape} and there is no input: if {name} needs one, {remedy}"
        called = f"{name}(x, u, d)" if d else f"{name}(x, u)"
        raise InputError(f"{called} failed; {cause}. {error}") from error


def call_for_vector(
    function: Callable[..., Any], name: str, size: int | None, *arguments: Array
) -> Float[Array, " size"]:
    """`function(*arguments)` as a vector, which must have `size` entries unless that is None."""
    try:
        value = jnp.asarray(function(*arguments), dtype=float)
    except jax.errors.JAXTypeError as error:
        raise _UntraceableError(
            f"{name} must be written with jax.numpy, and with jnp.where in place of if."
        ) from error
    if size not in (None, value.size) or value.squeeze().ndim > 1 or not value.size:
        wanted = "a vector" if size is None else f"shape ({size},)"
        raise InputError(f"{name} must return {wanted}, but it returned {value.shape}.")
    return value.reshape(-1)


def check_indexing(function: Callable[..., Any], name: str, *arguments: Array) -> None:
    """Try `function` on NumPy arrays, which refuse an index past the end where JAX clamps it."""

    def probe() -> None:
        try:
            with np.errstate(all="ignore"):
                function(*arguments)
        except IndexError:
            raise
        except Exception:  # The function may need JAX arrays, and then cannot be probed.
            return

    with explaining_errors(name, *arguments):
        jax.eval_shape(probe)
