"""The loss as a function of the tuning coordinates."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..interface.delay_room import check_plant
from ..interface.observer import AbstractObserver
from ..numerics.arrays import Array, concrete, namespace
from ..numerics.loops import over_first_axis
from .batches import Batch
from .coordinates.vector import Coordinates
from .losses import Loss, SampleLosses

Values = dict[str, Any]
Points = Float[np.ndarray, "starts coordinates"]
# A single run's standard error is judged from this many consecutive parts of it.
_PARTS = 8
# A loss is clearly worse than another if it exceeds it by this many standard errors.
_CLEARLY = 2.0
# The relative gain in the loss that is worth another step.
_LEAST_GAIN = 1e-6
# The same for a whole log's likelihood, in which a gain of one is a move by one standard error.
_LEAST_TOTAL_GAIN = 1e-4


class Objective(eqx.Module):
    """The loss at a point `z` of the coordinates, or at the parameters' `Values`."""

    observer: AbstractObserver
    coordinates: Coordinates
    loss: Loss
    batches: list[Batch]
    # The sample time at which the observer must pass its own checks.
    dt: Float[np.ndarray, ""]

    def values_at(self, z: Array) -> Values:
        batch = _decoded(self.coordinates, np.asarray(z)[None])
        return jax.tree.map(lambda a: np.asarray(a)[0] if eqx.is_array(a) else a, batch)

    def observer_with(self, values: Values) -> AbstractObserver:
        plain = jax.tree.map(_real_if_possible, self.loss.of_observer(values))
        return concrete(self.observer.with_parameters(plain)) or self.observer

    def allows(self, values: Values) -> bool:
        try:
            observer = self.observer_with(values)
            check_plant(observer)
            observer.check(float(self.dt))
        except ValueError:
            return False
        return True

    def loss_at(self, z: Array) -> float:
        values = self.values_at(z)
        return self.evaluate(values).loss if self.allows(values) else np.inf

    def evaluate(self, values: Values, batches: list[Batch] | None = None) -> "Evaluation":
        batches = batches or self.batches
        parts = jax.device_get(_sample_losses(values, self.observer, self.loss, batches))
        # Summed on the host, since XLA is slow to compile a sum of flags.
        with np.errstate(all="ignore"):
            return Evaluation(float(self.loss.total(parts)), parts)

    def losses_and_gradients(self, z: Points) -> tuple[np.ndarray, np.ndarray]:
        # The chain rule is applied in a second program, so that the costly one, over the data,
        # does not depend on the coordinates.
        values = _decoded(self.coordinates, z)
        losses, slopes = _gradients(values, self.observer, self.loss, self.batches)
        gradients = _pulled_back(self.coordinates, z, slopes)
        return np.asarray(losses, float), np.asarray(gradients, float)


class LogObjective(eqx.Module):
    """What descent minimises: the logarithm of the loss, so that its units do not matter.

    It is asinh(loss / floor), except for a likelihood, which is a logarithm already.
    """

    objective: Objective
    floor: Float[np.ndarray, ""]
    # A gain that is not worth a step.
    tolerance: Float[np.ndarray, ""]

    def __init__(self, objective: Objective, typical_loss: float) -> None:
        loss = objective.loss
        tolerance = _LEAST_GAIN
        # A user's loss may pass through zero, where a logarithm would be too steep.
        depth = 1e-12 if loss.function is None else 1e-3
        if loss.is_likelihood:
            samples = sum(int(np.asarray(batch.scored).sum()) for batch in objective.batches)
            depth = 1.0
            tolerance = min(tolerance, _LEAST_TOTAL_GAIN / samples)
        self.objective = objective
        self.tolerance = np.asarray(tolerance)
        self.floor = np.asarray(loss.unit(typical_loss) * depth)

    @property
    def box(self) -> Float[np.ndarray, "2 coordinates"]:
        return self.objective.coordinates.box

    def value(self, z: Array) -> Float[Array, ""]:
        """The value at one point, computed in JAX for optimisers that search along a line."""
        objective = self.objective
        loss = objective.loss(
            objective.observer, objective.coordinates.decode(z), objective.batches
        )
        return jnp.where(jnp.isfinite(loss), self.of_loss(loss), jnp.inf)

    def values_and_gradients(self, z: Points) -> tuple[np.ndarray, np.ndarray]:
        losses, gradients = self.objective.losses_and_gradients(z)
        with np.errstate(all="ignore"):
            is_linear = self.objective.loss.is_likelihood
            # The slope of asinh is 1 / hypot. Multiplying by zero keeps a loss's NaN.
            sizes = np.hypot(0 * losses if is_linear else losses, self.floor)
            return self.of_loss(losses), gradients / sizes[:, None]

    def is_valid(self, z: Array) -> bool:
        return self.objective.allows(self.objective.values_at(z))

    def loss_of(self, value: Any) -> Any:
        return (value if self.objective.loss.is_likelihood else np.sinh(value)) * self.floor

    def of_loss(self, loss: Any) -> Any:
        ratio = loss / self.floor
        return ratio if self.objective.loss.is_likelihood else namespace(ratio).arcsinh(ratio)


class Evaluation:
    """A total loss with its samples, which tell how far it would vary on other data."""

    def __init__(self, loss: float, parts: list[SampleLosses]) -> None:
        self.loss = loss if np.isfinite(loss) else np.inf
        self._parts = parts

    @property
    def samples(self) -> int:
        return sum(int(np.sum(part.counted)) for part in self._parts)

    @property
    def is_by_sample(self) -> bool:
        return self._parts[0].losses.shape[1] > 1

    @property
    def counted_losses(self) -> Float[np.ndarray, " samples"]:
        return np.hstack([part.losses[part.counted] for part in self._parts])

    @property
    def invalid_share(self) -> float:
        invalid = np.hstack([(part.scored & ~part.valid).sum(axis=1) for part in self._parts])
        scored = np.hstack([part.scored.sum(axis=1) for part in self._parts])
        return float((invalid / np.maximum(scored, 1)).mean())

    def is_clearly_worse(self, other: "Evaluation") -> bool:
        """Whether this loss exceeds `other`, on the same data, by more than chance explains."""
        if np.isinf([self.loss, other.loss]).any() or not self.is_by_sample:
            return self.loss > other.loss
        ours, theirs = self.counted_losses, other.counted_losses
        if len(ours) != len(theirs) or len(ours) < _PARTS:
            return self.loss > other.loss
        rises = [part.mean() for part in np.array_split(ours - theirs, _PARTS)]
        return bool(np.mean(rises) > _CLEARLY * np.std(rises, ddof=1) / np.sqrt(_PARTS))

    def standard_error(self, tail: float | None) -> float | None:
        """The standard error of the loss, from its runs, or by batch means if they are few."""
        runs = [run[part.counted[k]] for part in self._parts for k, run in enumerate(part.losses)]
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
def _decoded(coordinates: Coordinates, z: Points) -> Values:
    return eqx.filter_vmap(lambda z: coordinates.decode(z))(z)


@eqx.filter_jit
def _pulled_back(coordinates: Coordinates, z: Points, slopes: Values) -> Array:
    def numbers(z: Array) -> Values:
        return eqx.filter(coordinates.decode(z), eqx.is_inexact_array)

    return jax.vmap(lambda z, slopes: jax.vjp(numbers, z)[1](slopes)[0])(z, slopes)


@eqx.filter_jit
def _sample_losses(
    values: Values, observer: AbstractObserver, loss: Loss, batches: list[Batch]
) -> list[SampleLosses]:
    return loss.parts(observer, values, batches)


@eqx.filter_jit
def _gradients(
    values: Values, observer: AbstractObserver, loss: Loss, batches: list[Batch]
) -> tuple[Array, Values]:
    function = eqx.filter_value_and_grad(lambda v: loss(observer, v, batches))
    return over_first_axis(function, values)
