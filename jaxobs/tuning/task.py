"""Deciding what `tune` minimises, and on which data."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from ..data.estimates import Estimate
from ..data.logs import SIGNALS, Log
from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..interface.samples import Sampling
from ..interface.starts import initial_estimate
from ..interface.step import Feed, advance, begin
from ..numerics.arrays import Array
from ..simulation.scenario import Scenario
from .batches import Batch, Data, Source
from .losses import Loss
from .no_truth.choice import can_be_smoothed, chosen_loss, relative_weights
from .no_truth.findings import NoTruth
from .no_truth.motion import spans_with_motion
from .no_truth.recordings import Recording
from .request import Request


class Task(NamedTuple):
    data: Data
    loss: Loss
    source: Source
    without_truth: NoTruth | None = None


def task_for(source: Source, asked: Request, key: PRNGKeyArray) -> Task:
    observer = source.observer
    data = source.gather(asked.data, asked.validation, asked.holdout, key)
    batch = data.tuning[0]
    row = _first_row(observer, batch)
    has_truth = batch.signals is None or any(
        name in batch.signals and getattr(row, name) is not None for name in SIGNALS
    )
    request = asked.with_usual_loss(observer, batch.scenario, has_truth)
    if request.loss == "smoothed":
        _check_smoothable(observer, row, request)
    elif has_truth or isinstance(asked.data, Scenario):
        return Task(data, request.as_loss(observer), source)
    return _task_without_truth(source, request, row, key, is_free=asked.leaves_the_choice)


def _task_without_truth(
    source: Source, request: Request, row: Estimate, key: PRNGKeyArray, *, is_free: bool
) -> Task:
    observer, reason = source.observer, None
    spans, recordings = spans_with_motion(source, _recorded(observer, request.data), request)
    source = source._replace(skip=spans.skip)
    if is_free:
        loss, reason = chosen_loss(request, recordings, can_be_smoothed(observer, row))
        request = request._replace(loss=loss)
    if ignores_spikes := is_free or request.loss == "smoothed":
        request = _with_prepared_logs(observer, request, recordings, row)
        # A likelihood expects the larger errors after a hole.
        source = source._replace(scores_holes=request.loss == "likelihood")
    request = request._replace(x0="auto" if request.x0 is None else request.x0)
    data = source.gather(request.data, request.validation, spans.holdout, key)
    without_truth = NoTruth(recordings, spans, request.x0, reason, ignores_spikes)
    return Task(data, request.as_loss(observer), source, without_truth)


def _with_prepared_logs(
    observer: AbstractObserver, request: Request, recordings: list[Recording], row: Estimate
) -> Request:
    """They lose their spikes, and for the smoothed loss gain a truth."""
    is_smoothed = request.loss == "smoothed"
    validation, weights = request.validation, request.weights

    def prepared(each: Recording) -> Log:
        return each.with_smoothed_truth(observer.plant) if is_smoothed else each.without_spikes()

    logs = list(map(prepared, recordings))
    if validation is not None and not isinstance(validation, Scenario):
        validation = list(map(prepared, _recorded(observer, validation)))
    if is_smoothed and weights is None:
        weights = relative_weights(observer.plant, row, recordings, logs)
    return request._replace(data=logs, validation=validation, weights=weights)


def _recorded(observer: AbstractObserver, data: Any) -> list[Recording]:
    return [Recording.of(observer, log) for log in ([data] if isinstance(data, Log) else data)]


def _check_smoothable(observer: AbstractObserver, row: Estimate, request: Request) -> None:
    is_simulated = isinstance(request.data, Scenario) or isinstance(request.validation, Scenario)
    if is_simulated or not can_be_smoothed(observer, row):
        raise InputError(
            "The smoothed loss needs logs, and an observer of a plant's x or d with no tones or "
            "periodic error. A Scenario has truth, for loss='estimation'; else use 'prediction'."
        )


def _first_row(observer: AbstractObserver, batch: Batch) -> Estimate:
    """As shapes, which show what the observer estimates. It is empty for a closed loop."""
    if (signals := batch.signals) is None:
        return Estimate()
    y, u = (np.zeros(signals[name].shape[-1] if name in signals else 0) for name in "yu")
    x0 = initial_estimate(observer.plant, None)
    return eqx.filter_eval_shape(_step, observer, batch.sampling, x0, Feed(y, u, u, None))


@eqx.filter_jit
def _step(observer: AbstractObserver, sampling: Sampling, x0: Array, feed: Feed) -> Estimate:
    return advance(observer, begin(observer, sampling, x0), feed)[1]
