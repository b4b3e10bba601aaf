"""A coordinate for each entry of a parameter, on a linear or a logarithmic scale."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ...errors import InputError
from ...interface.parameters import Positive, Real
from ...numerics.arrays import Array

# Between finite bounds, a unit is at most this share of the range.
_SHARE_OF_RANGE = 0.1
_EQUILIBRATIONS = 20
# Columns whose sizes differ by more than this factor are taken to have different units.
_WIDE_SPREAD = 30


class EntryCoordinates(eqx.Module):
    """The coordinates of a parameter that is any pytree of arrays. Zero is its given value."""

    given: PyTree
    origin: Float[Array, " entries"]
    # The change of each entry for a unit of its coordinate; None on a logarithmic scale.
    sizes: Float[Array, " entries"] | None
    limits: Float[Array, "2 entries"]
    basins: bool = eqx.field(static=True)
    # Whether the sizes are only a guess from the entries themselves.
    is_guessed: bool = eqx.field(static=True)

    def __init__(self, value: PyTree, domain: Real | Positive, declared: Any, name: str) -> None:
        """`declared` is the observer's own domain, which the user's bounds made into `domain`."""
        leaves = jax.tree.leaves(eqx.filter(value, eqx.is_inexact_array))

        def by_entry(side: Any) -> np.ndarray:
            return np.concatenate([shaped_bound(side, a.shape, name).ravel() for a in leaves])

        self.given = value
        self.origin = np.concatenate([np.ravel(leaf) for leaf in leaves])
        self.limits = np.stack([by_entry(domain.lower), by_entry(domain.upper)]).astype(float)
        self.basins = domain.basins
        self.sizes = None
        self.is_guessed = False
        if isinstance(domain, Positive):
            if (self.origin <= 0).any():
                raise InputError(f"{name} is tuned on a log scale, so it must start positive.")
            return
        most = _SHARE_OF_RANGE * (self.limits[1] - self.limits[0])
        # The observer's own range tells the scale. A user's bounds may be far too wide for that.
        span = np.subtract(declared.upper, declared.lower) if isinstance(declared, Real) else np.inf
        if np.isfinite(span).all() or (domain.basins and np.isfinite(most).all()):
            self.sizes = most
        elif domain.scale is not None:
            self.sizes = np.minimum(by_entry(domain.scale), most)
        else:
            typical = np.concatenate([_typical_size(np.asarray(leaf)).ravel() for leaf in leaves])
            self.sizes = np.minimum(typical, most)
            self.is_guessed = True

    @property
    def start(self) -> np.ndarray:
        return np.zeros(len(self.origin))

    @property
    def box(self) -> Float[np.ndarray, "2 entries"]:
        if self.sizes is not None:
            return np.asarray((self.limits - self.origin) / self.sizes)
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(self.limits, 0) / self.origin)

    def decode(self, z: Array) -> PyTree:
        values = self.origin * jnp.exp(z) if self.sizes is None else self.origin + self.sizes * z
        # Rounding must not carry a value past its bound, nor a clip cut the gradient there.
        values += jax.lax.stop_gradient(jnp.clip(values, *self.limits) - values)
        numbers, rest = eqx.partition(self.given, eqx.is_inexact_array)
        leaves, layout = jax.tree.flatten(numbers)
        parts = jnp.split(values, np.cumsum([leaf.size for leaf in leaves])[:-1])
        shaped = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
        return eqx.combine(layout.unflatten(shaped), rest)

    def clips(self, z: Array) -> bool:
        return False


def shaped_bound(bound: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    try:
        return np.broadcast_to(bound, shape)
    except ValueError:
        raise InputError(f"Each bound of {name} must be one number, or shaped like it.") from None


def _typical_size(value: np.ndarray) -> np.ndarray:
    """Each entry's size; in a matrix its row's, since a row is in one state's units."""
    squares = np.abs(value) ** 2
    if squares.ndim >= 2:
        columns = _column_scales(squares)
        squares = columns * (squares / columns).mean(axis=-1, keepdims=True)
    nonzero = squares > 1e-24 * squares.max(initial=0.0)
    usual = np.median(squares[nonzero]) if nonzero.any() else 1.0
    return np.sqrt(np.where(nonzero, squares, usual))


def _column_scales(squares: np.ndarray) -> np.ndarray:
    """Each column's squared scale, by row and column equilibration; ones if they are alike."""

    def mean(values: np.ndarray, axis: int) -> np.ndarray:
        means = values.mean(axis=axis, keepdims=True)
        return np.where(means > 0, means, means.max() or 1.0)

    columns = mean(squares, -2)
    for _ in range(_EQUILIBRATIONS):
        columns = mean(squares / mean(squares / columns, -1), -2)
    return columns if columns.max() > _WIDE_SPREAD**2 * columns.min() else np.ones_like(columns)
