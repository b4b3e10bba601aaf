"""Deciding, from `tune`'s arguments, which loss is minimised and on which data."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from ..data.estimates import Estimate
from ..data.logs import SIGNALS, Log
from ..errors import InputError, argument
from ..interface.observer import AbstractObserver
from ..interface.samples import Sampling
from ..interface.starts import GivenStart, initial_estimate
from ..interface.step import Feed, advance, begin
from ..numerics.arrays import Array
from ..numerics.checks import as_pytree, finite
from ..simulation.scenario import Scenario
from .batches import Batch, Batcher, DataSplit
from .losses import KINDS, Loss
from .no_truth.findings import NoTruthSetup
from .no_truth.recordings import Recording, can_smooth, choose_loss, choose_weights, choose_window


class TuneArguments(NamedTuple):
    """The arguments of `tune` that decide the data and the loss."""

    data: Any
    validation: Any
    holdout: float
    loss: Any
    weights: dict[str, Array] | None
    horizon: int
    tail: float | None
    x0: GivenStart
    of_controller: tuple[str, ...]
    # Whether a delay or an offset is tuned, which a smoother would take as known.
    tunes_delays: bool

    def as_loss(self, observer: AbstractObserver) -> Loss:
        kind = None if callable(self.loss) else self.loss
        function = as_pytree(self.loss, "loss") if callable(self.loss) else None
        x0 = initial_estimate(observer.plant, self.x0)
        return Loss(kind, function, self.weights, x0, self.horizon, self.tail, self.of_controller)


class Task(NamedTuple):
    """The loss to minimise, the data, and how that data was batched."""

    data: DataSplit
    loss: Loss
    batcher: Batcher
    no_truth: NoTruthSetup | None = None


def task_for(batcher: Batcher, given: TuneArguments, key: PRNGKeyArray) -> Task:
    observer = batcher.observer
    data = batcher.split(given.data, given.validation, given.holdout, key)
    batch = data.tuning[0]
    row = _row_shapes(observer, batch)
    has_truth = batch.signals is None or any(
        name in batch.signals and getattr(row, name) is not None for name in SIGNALS
    )
    args = given._replace(loss=_checked_loss(given, observer, batch, row, has_truth))
    if args.loss != "smoothed" and (has_truth or isinstance(given.data, Scenario)):
        return Task(data, args.as_loss(observer), batcher)
    # A horizon, or a weight on y, implies the prediction loss.
    may_choose = given.loss is None and given.horizon == 1 and "y" not in (given.weights or {})
    return _task_without_truth(batcher, args, row, key, may_choose)


def checked_weights(given: Any, loss: Any) -> dict[str, Array] | None:
    if given is None:
        return None
    if not isinstance(given, dict) or callable(loss):
        raise InputError("weights must be a dict such as {'d': 1}, for a built-in loss.")
    weights = {name: finite(value, "weights") for name, value in given.items()}
    if any((w < 0).any() for w in weights.values()) or not any(map(np.any, weights.values())):
        raise InputError("weights must not be negative, nor all zero.")
    return weights


def _checked_loss(
    args: TuneArguments, observer: AbstractObserver, batch: Batch, row: Estimate, has_truth: bool
) -> Any:
    """The loss that the user named, which must apply, or else the default one."""
    traits = observer._traits
    closed_loop = batch.scenario
    tracks = closed_loop is not None and closed_loop.reference is not None
    has_likelihood = traits.has_likelihood and closed_loop is None and args.weights is None
    has_band = traits.band_error is not None
    loss = args.loss
    if loss is None:
        # The default is the first of these that applies.
        applies = {
            "likelihood": has_likelihood and args.horizon == 1,
            "band": has_band and not has_truth and args.weights is None and args.horizon == 1,
            "tracking": tracks,
            "estimation": has_truth and args.horizon == 1,
            "prediction": True,
        }
        loss = next(kind for kind in applies if applies[kind])
    if not callable(loss) and loss not in KINDS:
        raise InputError(f"loss must be one of {KINDS} or a function, not {loss!r}.")
    if loss == "tracking" and not tracks:
        raise InputError("The tracking loss needs a Scenario with a controller and a reference.")
    if loss == "likelihood" and not has_likelihood:
        raise InputError(
            "The likelihood needs a KalmanObserver and logged or open-loop data, and takes no "
            "weights. Otherwise use " + argument("loss", "prediction") + "."
        )
    if loss == "band" and not has_band:
        narrow = argument("narrow", True)
        raise InputError("The band loss needs a SinusoidObserver with " + narrow + ".")
    if args.horizon > 1 and loss != "prediction":
        raise InputError("horizon applies to the prediction loss only.")
    is_simulated = isinstance(args.data, Scenario) or isinstance(args.validation, Scenario)
    if loss == "smoothed" and (is_simulated or not can_smooth(observer, row)):
        remedy = "A Scenario has truth, for " + argument("loss", "estimation")
        raise InputError(
            "The smoothed loss needs logs, and an observer of a plant's x or d with no tones or "
            "periodic error. " + remedy + "; else use 'prediction'."
        )
    return loss


def _task_without_truth(
    batcher: Batcher, args: TuneArguments, row: Estimate, key: PRNGKeyArray, may_choose: bool
) -> Task:
    observer = batcher.observer
    holdout = args.holdout if args.validation is None else 0.0
    window, recordings = choose_window(batcher, _recordings(observer, args.data), holdout)
    batcher = batcher._replace(skip=window.skip)
    reason = None
    if may_choose:
        loss, reason = choose_loss(args.loss, args.weights, recordings, can_smooth(observer, row))
        if loss == "smoothed" and args.tunes_delays and not args.weights:
            loss, reason = args.loss, "a smoother would take the delays and offsets as known"
        args = args._replace(loss=loss)
    ignores_spikes = may_choose or args.loss == "smoothed"
    if ignores_spikes:
        args, breaks = _with_cleaned_logs(observer, args, recordings, row)
        # A likelihood expects the larger errors after a gap.
        batcher = batcher._replace(scores_gaps=args.loss == "likelihood", breaks=breaks)
    if args.x0 is None:
        args = args._replace(x0="auto")
    data = batcher.split(args.data, args.validation, window.holdout, key)
    setup = NoTruthSetup(recordings, window, args.x0, reason, ignores_spikes)
    return Task(data, args.as_loss(observer), batcher, setup)


def _with_cleaned_logs(
    observer: AbstractObserver, args: TuneArguments, recordings: list[Recording], row: Estimate
) -> tuple[TuneArguments, list[tuple[Log, list[int]]]]:
    """Remove the logs' spikes, and for the smoothed loss add a smoother's estimate as truth.

    Each new log also comes with the rows of its breaks.
    """
    is_smoothed, breaks = args.loss == "smoothed", []

    def cleaned(given: Recording) -> Log:
        each = given.without_breaks(observer, row)
        log = each.with_smoothed_truth(observer.plant) if is_smoothed else each.without_spikes()
        breaks.append((log, sorted(b.row for own in given.breaks(row) for b in own)))
        return log

    args = args._replace(data=list(map(cleaned, recordings)))
    if args.validation is not None and not isinstance(args.validation, Scenario):
        args = args._replace(validation=list(map(cleaned, _recordings(observer, args.validation))))
    if is_smoothed and args.weights is None:
        args = args._replace(weights=choose_weights(observer.plant, row, recordings, args.data))
    return args, breaks


def _recordings(observer: AbstractObserver, data: Any) -> list[Recording]:
    logs = [data] if isinstance(data, Log) else data
    return [Recording.of(observer, log) for log in logs]


def _row_shapes(observer: AbstractObserver, batch: Batch) -> Estimate:
    """The shapes of one row, which show what the observer estimates. Empty for a closed loop."""
    signals = batch.signals
    if signals is None:
        return Estimate()
    y = np.zeros(signals["y"].shape[-1] if "y" in signals else 0)
    u = np.zeros(signals["u"].shape[-1] if "u" in signals else 0)
    x0 = initial_estimate(observer.plant, None)
    return eqx.filter_eval_shape(_step, observer, batch.sampling, x0, Feed(y, u, u, None))


@eqx.filter_jit
def _step(observer: AbstractObserver, sampling: Sampling, x0: Array, feed: Feed) -> Estimate:
    return advance(observer, begin(observer, sampling, x0), feed)[1]
