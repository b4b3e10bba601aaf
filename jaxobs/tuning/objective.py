"""The loss as a function of the tuning coordinates."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..interface.observer import AbstractObserver
from ..numerics.arrays import Array
from ..numerics.tracing import known, on_device
from .batches import Batch, Data
from .coordinates import Coordinates
from .descent import Problem
from .losses import Loss, over_first_axis

Values = dict[str, Any]
# A single run's standard error is judged from this many consecutive parts of it.
_PARTS = 8


class Objective:
    """Descent sees asinh(loss / floor): a logarithm, so that the loss's units do not matter."""

    def __init__(
        self, observer: AbstractObserver, coordinates: Coordinates, loss: Loss, data: Data
    ) -> None:
        self._observer, self._coordinates, self._loss = observer, coordinates, loss
        self._batches, self._interval = on_device(data.tuning), data.interval
        self._decode = eqx.filter_jit(eqx.filter_vmap(coordinates.decode))
        self._pull_back = jax.jit(jax.vmap(self._gradient_in_coordinates))
        self._floor = 1.0

    def values_at(self, z: Array) -> Values:
        batch = self._decode(z[None])
        return jax.tree.map(lambda a: np.asarray(a)[0] if eqx.is_array(a) else a, batch)

    def observer_with(self, values: Values) -> AbstractObserver:
        plain = jax.tree.map(_real_if_possible, values)
        return known(self._observer.with_parameters(plain)) or self._observer

    def allows(self, values: Values) -> bool:
        try:
            self.observer_with(values).check(self._interval)
        except ValueError:
            return False
        return True

    def loss_at(self, z: Array) -> float:
        values = self.values_at(z)
        return self.score(values).loss if self.allows(values) else np.inf

    def score(self, values: Values, batches: list[Batch] | None = None) -> "Score":
        total, parts = _score(values, self._observer, self._loss, batches or self._batches)
        return Score(float(total), parts)

    def problem(self, typical_loss: float) -> Problem:
        # A user's loss may pass through zero, where a logarithm would be too steep.
        self._floor = (abs(typical_loss) or 1.0) * (1e-12 if self._loss.function is None else 1e-3)
        bounds = self._coordinates.lower, self._coordinates.upper

        def value(z: Array) -> Array:
            values = self._coordinates.decode(jnp.clip(z, *bounds))
            loss = self._loss(self._observer.with_parameters(values), self._batches)
            return jnp.where(jnp.isfinite(loss), jnp.arcsinh(loss / self._floor), jnp.inf)

        def values_and_gradients(z: Array) -> tuple[Array, Array]:
            losses, slopes = _gradients(self._decode(z), self._observer, self._loss, self._batches)
            losses, g = np.asarray(losses, float), np.asarray(self._pull_back(z, slopes), float)
            with np.errstate(all="ignore"):
                return np.arcsinh(losses / self._floor), g / np.hypot(losses, self._floor)[:, None]

        return Problem(
            value, values_and_gradients, lambda z: self.allows(self.values_at(z)), *bounds
        )

    def loss_of(self, objective: Array) -> Array:
        return np.sinh(objective) * self._floor

    def _gradient_in_coordinates(self, z: Array, slopes: Values) -> Array:
        decode = self._coordinates.decode
        return jax.vjp(lambda z: eqx.filter(decode(z), eqx.is_inexact_array), z)[1](slopes)[0]


class Score:
    """A loss, with what is needed to say how far it would vary on other data."""

    def __init__(self, loss: float, parts: list[tuple[Array, Array]]) -> None:
        self.loss, self._parts = loss if np.isfinite(loss) else np.inf, parts

    @property
    def samples(self) -> int:
        return sum(int(np.sum(counted)) for _, counted in self._parts)

    def standard_error(self, tail: float | None) -> float | None:
        runs = [
            errors[counted]
            for batch in self._parts
            for errors, counted in zip(*map(np.asarray, batch), strict=True)
        ]
        if len(runs) < _PARTS and tail is None:
            runs = [part for errors in runs for part in np.array_split(errors, _PARTS)]
        means = np.array([errors.mean() for errors in runs if len(errors)])
        if len(means) < 2 or not np.isfinite(means).all():
            return None
        if tail is not None:
            means = np.maximum(means - np.quantile(means, 1 - tail), 0) / tail
        return float(means.std(ddof=1) / np.sqrt(len(means)))


def _real_if_possible(value: Any) -> Any:
    if not eqx.is_inexact_array(value):
        return value
    return np.asarray(value, complex) if np.imag(value).any() else np.asarray(value.real, float)


@eqx.filter_jit
def _score(
    values: Values, observer: AbstractObserver, loss: Loss, batches: list[Batch]
) -> tuple[Array, list[tuple[Array, Array]]]:
    parts = [loss.by_sample(observer.with_parameters(values), batch) for batch in batches]
    return loss.total(parts), parts


@eqx.filter_jit
def _gradients(
    values: Values, observer: AbstractObserver, loss: Loss, batches: list[Batch]
) -> tuple[Array, Values]:
    function = eqx.filter_value_and_grad(lambda v: loss(observer.with_parameters(v), batches))
    return over_first_axis(function, values)
