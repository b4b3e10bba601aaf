"""What `tune` was asked to minimise, checked, and the usual loss where it was not told."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..interface.starts import GivenStart, initial_estimate
from ..numerics.arrays import Array
from ..numerics.checks import as_pytree, finite
from ..simulation.scenario import Scenario
from .losses import KINDS, Loss


class DefaultShare(float):
    """A `holdout` that the user did not choose, and that may therefore give way."""


class Request(NamedTuple):
    """`tune`'s arguments."""

    data: Any
    validation: Any
    holdout: float
    loss: Any
    weights: dict[str, Array] | None
    horizon: int
    tail: float | None
    x0: GivenStart

    @property
    def leaves_the_choice(self) -> bool:
        """Whether nothing in it implies a loss."""
        return self.loss is None and self.horizon == 1 and "y" not in (self.weights or {})

    def with_usual_loss(
        self, observer: AbstractObserver, closed_loop: Scenario | None, has_truth: bool
    ) -> "Request":
        """Unless it names one, which must then apply."""
        tracks = closed_loop is not None and closed_loop.reference is not None
        has_likelihood = (
            observer._traits().has_likelihood and closed_loop is None and self.weights is None
        )
        is_narrow = observer._traits().band_error is not None
        usual = {
            "likelihood": has_likelihood and self.horizon == 1,
            "band": is_narrow and not has_truth and self.weights is None and self.horizon == 1,
            "tracking": tracks,
            "estimation": has_truth and self.horizon == 1,
            "prediction": True,
        }
        loss = next(kind for kind in usual if usual[kind]) if self.loss is None else self.loss
        if not callable(loss) and loss not in KINDS:
            raise InputError(f"loss must be one of {KINDS} or a function, not {loss!r}.")
        if loss == "tracking" and not tracks:
            raise InputError(
                "The tracking loss needs a Scenario with a controller and a reference."
            )
        if loss == "likelihood" and not has_likelihood:
            raise InputError(
                "The likelihood needs a KalmanObserver and logged or open-loop data, and takes no "
                "weights. Otherwise use loss='prediction'."
            )
        if loss == "band" and not is_narrow:
            raise InputError("The band loss needs a SinusoidObserver with narrow=True.")
        if self.horizon > 1 and loss != "prediction":
            raise InputError("horizon applies to the prediction loss only.")
        return self._replace(loss=loss)

    def as_loss(self, observer: AbstractObserver) -> Loss:
        is_own = callable(self.loss)
        kind, function = (None, as_pytree(self.loss, "loss")) if is_own else (self.loss, None)
        x0 = initial_estimate(observer.plant, self.x0)
        return Loss(kind, function, self.weights, x0, self.horizon, self.tail)


def checked_weights(given: Any, loss: Any) -> dict[str, Array] | None:
    if given is None:
        return None
    if not isinstance(given, dict) or callable(loss):
        raise InputError("weights must be a dict such as {'d': 1}, for a built-in loss.")
    weights = {name: finite(value, "weights") for name, value in given.items()}
    if any((w < 0).any() for w in weights.values()) or not any(map(np.any, weights.values())):
        raise InputError("weights must not be negative, nor all zero.")
    return weights
