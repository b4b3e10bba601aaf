"""Deciding what `tune` minimises, and on which data."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from ..data.estimates import Estimate
from ..data.logs import SIGNALS, Log
from ..interface.observer import AbstractObserver
from ..interface.samples import Sampling
from ..interface.starts import GivenStart, initial_estimate
from ..interface.step import Feed, advance, begin
from ..numerics.arrays import Array, ArrayLike
from ..numerics.checks import as_pytree, finite
from ..simulation.scenario import Scenario
from . import no_truth
from .batches import Batch, Data, Source
from .losses import KINDS, Loss
from .no_truth import Recording


class DefaultShare(float):
    """A `holdout` that the user did not choose, and that may therefore give way."""


class Request(NamedTuple):
    """`tune`'s arguments."""

    data: Any
    validation: Any
    holdout: float
    loss: Any
    weights: dict[str, ArrayLike] | None
    horizon: int
    tail: float | None
    x0: GivenStart


class Task(NamedTuple):
    data: Data
    loss: Loss
    # Why that loss, if it was chosen here for want of truth.
    reason: str | None
    source: Source
    x0: GivenStart
    # The user's logs, if they have no truth.
    blind: list[Log]
    ignores_spikes: bool
    lost_holdout: bool
    validates_motion: bool


def task_for(source: Source, request: Request, key: PRNGKeyArray) -> Task:
    observer, (data, validation, holdout, loss, _, horizon, tail, x0) = source.observer, request
    gathered = source.gather(data, validation, holdout, key)
    weights, batch = _weights(request.weights, loss), gathered.tuning[0]
    row = _first_row(observer, batch)
    has_truth = batch.signals is None or any(
        name in batch.signals and getattr(row, name) is not None for name in SIGNALS
    )
    kind, reason = _kind(observer, batch, request, has_truth), None
    is_blind = not isinstance(data, Scenario) and (not has_truth or kind == "smoothed")
    is_free = is_blind and loss is None and horizon == 1 and "y" not in (weights or {})
    is_smoothable = no_truth.can_be_smoothed(observer, row)
    if kind == "smoothed" and not (
        is_blind and is_smoothable and not isinstance(validation, Scenario)
    ):
        raise ValueError(
            "The smoothed loss needs logs, and an observer of a plant's x or d with no tones or "
            "periodic error. A Scenario has truth, for loss='estimation'; else use 'prediction'."
        )
    logs, share, validates = _listed(data) if is_blind else [], holdout, True
    if is_blind:
        x0 = "auto" if x0 is None else x0
        may_drop = isinstance(holdout, DefaultShare) and validation is None
        source, share, validates = no_truth.spans_with_motion(
            source, logs, holdout * (validation is None), may_drop
        )
    if ignores_spikes := is_free or kind == "smoothed":
        recordings = [Recording.of(observer, log, source.span(log, share)[1]) for log in logs]
        if is_free:
            kind, reason = _chosen(kind, recordings, is_smoothable, weights)

        def prepared(each: Recording) -> Log:
            return (
                each.with_smoothed_truth(observer.plant)
                if kind == "smoothed"
                else each.without_spikes()
            )

        data = list(map(prepared, recordings))
        if validation is not None and not isinstance(validation, Scenario):
            validation = [prepared(Recording.of(observer, g, len(g))) for g in _listed(validation)]
        if kind == "smoothed" and weights is None:
            weights = no_truth.relative_weights(observer.plant, row, recordings, data)
    if is_blind:
        gathered = source.gather(data, validation, share, key)
    name, function = (None, as_pytree(kind, "loss")) if callable(kind) else (kind, None)
    measure = Loss(name, function, weights, initial_estimate(observer, x0), horizon, tail)
    lost_holdout = is_blind and validation is None and share < holdout
    return Task(
        gathered, measure, reason, source, x0, logs, ignores_spikes, lost_holdout, validates
    )


def _kind(observer: AbstractObserver, batch: Batch, request: Request, has_truth: bool) -> Any:
    """The loss that was asked for, or else the usual one."""
    loss, horizon, scenario = request.loss, request.horizon, batch.scenario
    tracks = scenario is not None and scenario.reference is not None
    has_likelihood = observer._has_likelihood and scenario is None and request.weights is None
    is_narrow = bool(observer._hints().get("narrow", False))
    if loss is None and horizon == 1 and has_likelihood:
        loss = "likelihood"
    elif loss is None and horizon == 1 and is_narrow and not has_truth and request.weights is None:
        loss = "band"
    elif loss is None:
        loss = (
            "tracking" if tracks else "estimation" if has_truth and horizon == 1 else "prediction"
        )
    if not callable(loss) and loss not in KINDS:
        raise ValueError(f"loss must be one of {KINDS} or a function, not {loss!r}.")
    if loss == "tracking" and not tracks:
        raise ValueError("The tracking loss needs a Scenario with a controller and a reference.")
    if loss == "likelihood" and not has_likelihood:
        raise ValueError(
            "The likelihood needs a KalmanObserver and logged or open-loop data, and takes no "
            "weights. Otherwise use loss='prediction'."
        )
    if loss == "band" and not is_narrow:
        raise ValueError("The band loss needs a SinusoidObserver with narrow=True.")
    if horizon > 1 and loss != "prediction":
        raise ValueError("horizon applies to the prediction loss only.")
    return loss


def _chosen(
    usual: str, recordings: list[Recording], is_smoothable: bool, weights: dict | None
) -> tuple[str, str]:
    if usual == "band":
        return usual, "it hears only the band, so a strong signal outside cannot steer it"
    if not is_smoothable:
        return usual, "there is no truth, and no smoother for this observer"
    if weights:
        return "smoothed", "the weights name signals of which the log has no truth"
    if (against := no_truth.against_prediction(recordings)) is not None:
        return "smoothed", against
    return usual, "there is no truth, and the noise looks white"


def _listed(data: Any) -> list[Log]:
    return [data] if isinstance(data, Log) else list(data)


def _weights(given: Any, loss: Any) -> dict[str, Array] | None:
    if given is None:
        return None
    if not isinstance(given, dict) or callable(loss):
        raise ValueError("weights must be a dict such as {'d': 1}, for a built-in loss.")
    weights = {name: finite(value, "weights") for name, value in given.items()}
    if any((w < 0).any() for w in weights.values()) or not any(map(np.any, weights.values())):
        raise ValueError("weights must not be negative, nor all zero.")
    return weights


def _first_row(observer: AbstractObserver, batch: Batch) -> Estimate:
    """As shapes, which show what the observer estimates. It is empty for a closed loop."""
    if (signals := batch.signals) is None:
        return Estimate()
    y, u = (np.zeros(signals[name].shape[-1] if name in signals else 0) for name in "yu")
    x0 = initial_estimate(observer, None)
    return eqx.filter_eval_shape(_step, observer, batch.sampling, x0, Feed(y, u, u, None))


@eqx.filter_jit
def _step(observer: AbstractObserver, sampling: Sampling, x0: Array, feed: Feed) -> Estimate:
    return advance(observer, begin(observer, sampling, x0), feed)[1]
