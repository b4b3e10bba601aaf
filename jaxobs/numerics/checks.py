"""Turning what users pass into arrays, or into an error that says what is wrong."""

import sys
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..errors import InputError
from .arrays import Array, ArrayLike, concrete, epsilon, is_traced, namespace


def real(value: ArrayLike, name: str) -> Array:
    """A floating-point copy of `value`. Masked entries, None and pandas's NA become NaN."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = unconverted(value)
        pandas = sys.modules.get("pandas")  # Its NA cannot occur unless it has been imported.
        if array.dtype == object and pandas is not None:
            array = np.where(pandas.isna(array) | np.ma.getmaskarray(array), np.nan, array)
        if array.dtype.kind in "cmM":  # Complex numbers, durations and dates.
            raise TypeError(f"it holds {array.dtype.name}")
        return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(name + f" must be a rectangular array of real numbers: {error}") from None


def unconverted(value: ArrayLike) -> np.ndarray:
    """`value` as an array of its own dtype. Masks are kept, those of a list's rows too."""
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        return np.ma.stack([np.ma.asanyarray(row) for row in value])
    return np.asanyarray(value)


def finite(value: ArrayLike, name: str) -> Array:
    array = real(value, name)
    if not is_traced(array) and not np.isfinite(array).all():
        raise InputError(name + " must be finite, but it holds NaN or infinity.")
    return array


def positive(value: ArrayLike, name: str, *, scalar: bool = True) -> Array:
    array = finite(value, name)
    if scalar and array.ndim:
        raise InputError(name + f" must be one number, not an array of shape {array.shape}.")
    values = concrete(array)
    if values is not None and (values <= 0).any():
        raise InputError(name + f" must be positive, not {values}.")
    return array


def vector(value: ArrayLike, name: str, size: int, *, broadcast: bool = False) -> Array:
    array = finite(value, name)
    if broadcast and array.ndim == 0:
        return array * np.ones(size)
    if array.size != size or array.squeeze().ndim > 1:
        raise InputError(f"{name} must hold {size} number(s), but its shape is {array.shape}.")
    return array.reshape(size)


def matrix(value: ArrayLike, name: str, rows: int | None, columns: int | None) -> Array:
    """A matrix of the given size (None is any). A flat list serves as one row or column."""
    array = finite(value, name)
    given = array.shape
    if array.ndim < 2:
        is_row = rows == 1 or (rows is None and columns == array.size)
        array = array.reshape((1, array.size) if is_row else (array.size, 1))
    wanted = (rows, columns)
    if array.ndim != 2 or any(w not in (None, s) for w, s in zip(wanted, array.shape, strict=True)):
        shape = ", ".join("any" if size is None else str(size) for size in wanted)
        raise InputError(f"{name} must have shape ({shape}), but its shape is {given}.")
    return array


def limits_by_channel(value: ArrayLike | None, name: str, channels: int) -> Array | None:
    """Positive limits: one for all channels, or one for each, where None becomes infinity."""
    if value is None:
        return None
    array = real(value, name)
    shape = array.shape
    if shape not in ((), (channels,)):
        raise InputError(f"{name} must be one number or {channels}, but its shape is {shape}.")
    if is_traced(array):
        return array
    if (array <= 0).any():
        raise InputError(name + f" must be positive, or None for a channel without, not {value}.")
    return np.where(np.isnan(array), np.inf, array)


def count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(name + f" must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def as_pytree(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    """Wrap a plain function so that whatever holds it can pass through `jax.jit`."""
    if not callable(function):
        raise InputError(f"{name} must be a function, not {type(function).__name__}.")
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def limit_pair(pair: Any, name: str) -> Float[Array, " 2 *shape"]:
    """The limits (lower, upper), broadcast to one shape and stacked."""
    sides = [real(side, name) for side in pair] if np.iterable(pair) else []
    if len(sides) != 2 or len({side.shape for side in sides if side.size != 1}) > 1:
        raise InputError(
            f"{name} must be (lower, upper), each one number or equally many, not {pair}. "
            "Use ±inf where there is no limit."
        )
    if not np.all(sides[0] < sides[1]):
        raise InputError(f"In {name}, each lower limit must be below its upper limit.")
    return np.stack(np.broadcast_arrays(*sides))


def as_float_list(value: Any, name: str) -> list[float]:
    """`real(value)` as a flat list. The commonest forms take a short cut, for live steps."""
    if isinstance(value, float) or type(value) is int:
        return [value]
    if type(value) in (list, tuple) and all(type(item) is float for item in value):
        return list(value)
    is_plain = type(value) is np.ndarray and value.dtype.kind in "fiu"
    return (value if is_plain else real(value, name)).ravel().tolist()


def is_number(leaf: Any) -> bool:
    """Whether a pytree's leaf is a float or an array of them, real or complex."""
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def as_matrix(value: Array, size: int) -> Float[Array, "size size"]:
    """The symmetric matrix that a covariance stands for, be it a number, a diagonal or a matrix."""
    if value.ndim == 2:
        return (value + value.T) / 2
    return namespace(value).diag(value * np.ones(size))


def covariance(value: ArrayLike, name: str, size: int, *, definite: bool = False) -> Array:
    """`value` as an array of the form that it was given in, checked unless it is traced."""
    if value is None:
        raise InputError(f"{name} is needed. Give a guess at the variance, for tune to fit.")
    array = finite(value, name)
    if array.ndim == 1:
        array = vector(array, name, size)
    elif array.ndim > 1:
        array = matrix(array, name, size, size)
    values = concrete(array)
    if values is not None and not is_covariance(values, definite):
        kind = "positive definite" if definite else "positive semidefinite"
        raise InputError(f"{name} is a covariance, so it must be symmetric and {kind}.")
    return array


def is_covariance(value: Array, definite: bool = False) -> Bool[Array, ""]:
    xp = namespace(value)
    if value.ndim < 2:
        return xp.all(value > 0 if definite else value >= 0)
    # The test is made on the correlations, which are free of the units.
    std = xp.sqrt(xp.abs(xp.diagonal(value)))
    std = xp.where(std > 0, std, 1.0)
    correlations = value / xp.outer(std, std)
    least = xp.linalg.eigvalsh(correlations + correlations.T)[0]
    bound = 1e-14 if definite else -max(1e-9, 30 * epsilon())
    return (xp.abs(correlations - correlations.T).max() <= 1e-4) & (least >= bound)
