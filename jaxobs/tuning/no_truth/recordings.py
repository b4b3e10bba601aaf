"""Logs with no truth: which rows are tuned on, by which loss, and against which reference."""

from typing import NamedTuple

import numpy as np

from ...analysis.diagnostics.diagnose import harmful_breaks
from ...analysis.diagnostics.survey import Survey, holds_motion, surveys, unwrapped
from ...analysis.differentiation.reference_smoother import smoother_for
from ...analysis.sensor.breaks import Break, effect_of
from ...analysis.sensor.noise import is_at_rest
from ...data.estimates import Estimate
from ...data.logs import Log
from ...interface.observer import AbstractObserver
from ...numerics.arrays import Array
from ...plants.base import AbstractPlant
from ...plants.normal_forms import TriangularPlant
from ..batches import Batcher, DefaultHoldout

_FEWEST_SAMPLES = 12
_STEPS = "y moves in coarse steps, and prediction error would reward following them"
_FILTERED = "the noise is filtered, and prediction error would reward following it"


class Recording(NamedTuple):
    """A log, with a survey of each channel's sensor."""

    log: Log
    # The surveys of all the rows.
    whole: list[Survey]
    # The surveys of the rows before `stop`. Later rows are held out, and must decide nothing.
    tuned: list[Survey]
    stop: int

    @staticmethod
    def of(observer: AbstractObserver, log: Log) -> "Recording":
        whole = surveys(log, unwrapped(log, observer._traits.assumes.wrap))
        return Recording(log, whole, whole, len(log))

    def held_out_from(self, stop: int) -> "Recording":
        return self._replace(tuned=[survey.before(stop) for survey in self.whole], stop=stop)

    def without_spikes(self) -> Log:
        return self.log._with(y=np.where(np.isnan(self._clean()), np.nan, self.log.y))

    def breaks(self, row: Estimate) -> list[list[Break]]:
        """Each channel's steps and impacts that an observer with such a `row` does not expect."""
        return [
            [
                *harmful_breaks(row, tuned),
                *(b for b in harmful_breaks(row, whole) if b.row >= self.stop),
            ]
            for tuned, whole in zip(self.tuned, self.whole, strict=True)
        ]

    def without_breaks(self, observer: AbstractObserver, row: Estimate) -> "Recording":
        """Less most of their effect, if the plant is a bare chain, to which any motion is alike."""
        plant, breaks = observer.plant, self.breaks(row)
        if not any(breaks) or not isinstance(plant, TriangularPlant) or plant.phi is not None:
            return self
        effects = np.column_stack([effect_of(own, np.asarray(self.log.elapsed)) for own in breaks])
        # Without its bad readings, since a reading that was held would now move.
        y = np.where(np.isnan(self._clean()), np.nan, self.log.y - effects)
        return Recording.of(observer, self.log._with(y=y)).held_out_from(self.stop)

    def with_smoothed_truth(self, plant: AbstractPlant) -> Log:
        """The log without its spikes, and with the reference smoother's x and d as its truth."""
        is_tuned = np.arange(len(self.log))[:, None] < self.stop
        clean = self._clean()
        # A smoother looks ahead, so the held-out rows are hidden from it at first.
        tuned = self.log._with(y=np.where(is_tuned, clean, np.nan))
        if tuned.u is not None:
            tuned = tuned._with(u=np.where(is_tuned, tuned.u, tuned.u[self.stop - 1]))
        smoother = smoother_for(plant, tuned, self.tuned)
        truth = smoother(tuned)
        if not is_tuned.all():
            truth = np.where(is_tuned, truth, smoother(self.log._with(y=clean)))
        x, d = np.split(truth, [plant.states], axis=1)
        d = d if d.size else None
        return self.without_spikes()._with(x=x, d=d, output_disturbance=None)

    def _clean(self) -> np.ndarray:
        """y unwrapped, and with NaN for each spike."""
        columns = [
            np.append(tuned.without_spikes()[: self.stop], whole.without_spikes()[self.stop :])
            for tuned, whole in zip(self.tuned, self.whole, strict=True)
        ]
        return np.column_stack(columns)


class TuningWindow(NamedTuple):
    """How much of each log's start is skipped, and how much of its end is held out."""

    skip: float | None
    holdout: float
    # Whether the default holdout had to be given up.
    has_lost_holdout: bool = False
    # False if the default skip had to be given up, and the held-out end is at rest.
    validates_motion: bool = True


def choose_window(
    batcher: Batcher, recordings: list[Recording], holdout: float
) -> tuple[TuningWindow, list[Recording]]:
    """The window, and the recordings divided by it. A default that leaves out all motion gives way.

    The held-out rows are looked at only if all the others are at rest.
    """
    usual = _divided(batcher, recordings, holdout)
    moving = [each for each in usual if _moves(each.tuned)]
    if moving and batcher.skip is None:
        if not any(holds_motion(r.tuned, batcher.span(r.log, holdout)[0]) for r in moving):
            end_moves = any(_moves(r.whole) and holds_motion(r.whole, r.stop) for r in usual)
            window = TuningWindow(0.0, holdout, validates_motion=end_moves or not holdout)
            return window, _divided(batcher._replace(skip=0.0), recordings, holdout)
    elif not moving and isinstance(holdout, DefaultHoldout):
        rests = all(is_at_rest(survey.y) for each in usual for survey in each.tuned)
        if rests and any(_moves(each.whole) for each in usual):
            return TuningWindow(batcher.skip, 0.0, has_lost_holdout=True), recordings
    return TuningWindow(batcher.skip, holdout), usual


def _divided(batcher: Batcher, recordings: list[Recording], holdout: float) -> list[Recording]:
    return [each.held_out_from(batcher.span(each.log, holdout)[1]) for each in recordings]


def _moves(channels: list[Survey]) -> bool:
    return any(survey.motion[1].any() for survey in channels)


def can_smooth(observer: AbstractObserver, row: Estimate) -> bool:
    """Whether the smoothed loss applies. The smoother models no tones and no periodic error."""
    has_tones = observer._traits.estimates_tones or row.output_disturbance is not None
    estimates = row.x is not None or row.d is not None
    return isinstance(observer.plant, AbstractPlant) and estimates and not has_tones


def choose_loss(
    default: str, weights: dict[str, Array] | None, recordings: list[Recording], is_smoothable: bool
) -> tuple[str, str]:
    """The `default` loss, or the smoothed one where that would mislead; and the reason."""
    if default == "band":
        return "band", "it hears only the band, so a strong signal outside cannot steer it"
    if not is_smoothable:
        return default, "there is no truth, and no smoother for this observer"
    if weights:
        return "smoothed", "the weights name signals of which the log has no truth"
    surveys = [survey for each in recordings for survey in each.tuned]
    if min(len(survey.y) for survey in surveys) < _FEWEST_SAMPLES:
        return default, "there is no truth, and a channel has too few samples to smooth"
    for survey in surveys:
        if survey.coloured is not None and survey.wrapping is None:
            return "smoothed", _FILTERED if survey.staircase is None else _STEPS
    return default, "there is no truth, and the noise looks white"


def choose_weights(
    plant: AbstractPlant, row: Estimate, recordings: list[Recording], logs: list[Log]
) -> dict[str, Array]:
    """Weights of one over each signal's variance. In its own units, d would swamp the states."""
    names = []
    if row.x is not None:
        names.append("x")
    # d counts only where no state is hidden.
    if row.d is not None and (plant.states <= plant.outputs or row.x is None):
        names.append("d")
    counts = np.ones(1, bool)
    if isinstance(plant, TriangularPlant):
        # An idle channel has next to no variance, and would drag a shared gain to zero.
        is_idle = np.all([[is_at_rest(survey.y) for survey in r.tuned] for r in recordings], axis=0)
        counts = ~is_idle | is_idle.all()
    weights = {}
    for name in names:
        pairs = zip(logs, recordings, strict=True)
        truth = np.vstack([getattr(log, name)[: each.stop] for log, each in pairs])
        variance = np.nan_to_num(np.nanvar(truth, axis=0))
        weights[name] = np.resize(counts, len(variance)) / np.where(variance > 0, variance, np.inf)
    return weights
