"""Calling the functions that a user wrote for a plant, with their faults explained."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..numerics.arrays import Array


class _UntraceableError(InputError):
    """Its message needs nothing added."""


@contextlib.contextmanager
def explained(name: str, x: Array, u: Array, *d: Array) -> Iterator[None]:
    try:
        yield
    except _UntraceableError:
        raise
    except (IndexError, TypeError, ValueError) as error:
        remedy = "give u in the log or scenario" if name == "phi" else "give the plant inputs=1"
        cause = f"x has shape {x.shape} and " + (
            f"u has shape {u.shape}, so a single input is u[0]"
            if len(u)
            else f"there is no input: if {name} needs one, {remedy}"
        )
        if "positional argument" in str(error):
            cause = "it must take just those arguments, used or not, and no time"
            cause += (
                "" if d or name == "phi" else ". It gets d only if the plant has disturbances=1"
            )
        called = f"{name}(x, u, d)" if d else f"{name}(x, u)"
        raise InputError(f"{called} failed; {cause}. {error}") from error


def call(
    function: Callable[..., Any], name: str, size: int | None, *arguments: Array
) -> Float[Array, " size"]:
    """The result as a vector, which must have `size` entries unless that is None."""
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
    """JAX clamps an index past the end, so u[1] of one input would silently be u[0]."""

    def probe() -> None:
        try:
            with np.errstate(all="ignore"):
                function(*arguments)
        except IndexError:
            raise
        except Exception:  # The function may need JAX arrays, and then cannot be probed.
            return

    with explained(name, *arguments):
        jax.eval_shape(probe)
