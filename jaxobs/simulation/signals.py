"""A scenario's signals: constants, samples, or functions of time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..numerics.arrays import Array
from ..numerics.checks import as_pytree, finite
from ..numerics.tracing import is_traced, namespace

# Where in each interval a function is probed: off any round period, and just before the end.
_PROBES = (0.318, 0.999)


class Signal(eqx.Module):
    """Values at the sample times, held between them unless there is a `function`."""

    samples: Float[Array, "samples channels"]
    function: Callable[..., Any] | None

    def __init__(
        self, value: Any, name: str, t: Float[Array, " samples"], channels: int | None, hold: bool
    ) -> None:
        self.function = None
        if callable(value):
            function = as_pytree(value, name)
            traceable = _is_traceable(function)
            samples = finite(_tabulate(function, traceable, t, name), name)
            if not hold and not _steps_at_samples(function, traceable, t, samples):
                self.function = function if traceable else _OnHost(function, samples.shape[1])
        else:
            samples = finite(np.zeros(channels or 0) if value is None else value, name)
            if samples.ndim == 0:
                width = 1 if channels is None else channels
                samples = namespace(samples).broadcast_to(samples, (len(t), width))
            elif samples.ndim == 1 and len(samples) != len(t):  # A constant for each channel.
                samples = namespace(samples).broadcast_to(samples, (len(t), len(samples)))
            elif samples.ndim == 1:
                samples = samples[:, None]
        if samples.shape != (len(t), samples.shape[-1] if channels is None else channels):
            remedy = " The plant has no way in for it: give it B, G or phi."
            raise InputError(
                f"{name} must give {channels} number(s) at each of the {len(t)} times, but its "
                f"shape is {samples.shape}.{remedy if channels == 0 else ''}"
            )
        self.samples = samples

    def between(self, t: Float[Array, ""], held: Float[Array, " channels"]) -> Array:
        """The value at `t`, in the interval that began with the sample `held`."""
        if self.function is None:
            return held
        return jnp.asarray(self.function(t), dtype=float).reshape(held.shape)


class _OnHost(eqx.Module):
    """A NumPy or SciPy function, called back from compiled code. Correct, but slow."""

    function: Callable[..., Any]
    channels: int = eqx.field(static=True)

    def __call__(self, t: Float[Array, ""]) -> Float[Array, " channels"]:
        def evaluate(t: Array) -> Array:
            return np.asarray(self.function(float(t)), t.dtype).reshape(self.channels)

        t = jax.lax.stop_gradient(jnp.asarray(t, dtype=float))
        shape = jax.ShapeDtypeStruct((self.channels,), t.dtype)
        return jax.pure_callback(evaluate, shape, t, vmap_method="sequential")


def _is_traceable(function: Callable[..., Any]) -> bool:
    try:
        jax.eval_shape(lambda t: jnp.asarray(function(t)), 0.0)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return False
    return True


def _tabulate(function: Callable[..., Any], traceable: bool, t: Array, name: str) -> Array:
    if traceable:
        return jax.vmap(lambda t: jnp.asarray(function(t), dtype=float).reshape(-1))(t)
    if is_traced(t):
        raise InputError(f"A random {name} must be written with jax.numpy.")
    return np.array([function(time) for time in t]).reshape(len(t), -1)


def _steps_at_samples(
    function: Callable[..., Any], traceable: bool, t: Array, samples: Array
) -> bool:
    """Whether the function is constant over every interval, and so is really a held signal."""
    if is_traced(t, samples):
        return False
    inside = (t[:-1] + part * np.diff(t) for part in _PROBES)
    return all(np.array_equal(_tabulate(function, traceable, s, ""), samples[:-1]) for s in inside)
