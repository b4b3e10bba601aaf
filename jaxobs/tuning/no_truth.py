"""Preparing logs that have no truth: which rows to tune on, which samples, and by what loss."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..analysis.stand_in import smoother_for
from ..analysis.survey import Survey, surveys
from ..analysis.unwrapping import unwrapped
from ..data.estimates import Estimate
from ..data.logs import Log
from ..interface.observer import AbstractObserver
from ..numerics.arrays import Array
from ..plants.base import AbstractPlant
from ..plants.normal_forms import OutputFeedbackPlant
from .batches import Source
from .motion import holds_motion


class Recording(NamedTuple):
    """A log, and what its rows before `stop` show. The later ones are held out, and have no say."""

    log: Log
    stop: int
    seen: list[Survey]
    # Unwrapped, and with NaN for each spike.
    clean: np.ndarray

    @staticmethod
    def of(observer: AbstractObserver, log: Log, stop: int) -> "Recording":
        y, is_tuned = unwrapped(log, _wrap(observer)), np.arange(len(log))[:, None] < stop
        seen, later = (surveys(log, np.where(rows, y, np.nan)) for rows in (is_tuned, ~is_tuned))
        parts = (np.column_stack([s.without_spikes() for s in part]) for part in (seen, later))
        return Recording(log, stop, seen, np.where(is_tuned, *parts))

    def without_spikes(self) -> Log:
        return _replaced(self.log, y=np.where(np.isnan(self.clean), np.nan, self.log.y))

    def with_smoothed_truth(self, plant: AbstractPlant) -> Log:
        is_tuned = np.arange(len(self.log))[:, None] < self.stop
        tuned = _replaced(self.log, y=np.where(is_tuned, self.clean, np.nan))
        if tuned.u is not None:
            tuned = _replaced(tuned, u=np.where(is_tuned, tuned.u, tuned.u[self.stop - 1]))
        smoother = smoother_for(plant, tuned, self.seen)
        truth = smoother(tuned)
        if not is_tuned.all():
            truth = np.where(is_tuned, truth, smoother(_replaced(self.log, y=self.clean)))
        x, d = np.split(truth, [plant.states], axis=1)
        return _replaced(
            self.without_spikes(), x=x, d=d if d.size else None, output_disturbance=None
        )


def spans_with_motion(
    source: Source, logs: list[Log], holdout: float, may_drop_holdout: bool
) -> tuple[Source, float, bool]:
    """The defaults for `skip` and `holdout`, unless they leave out all that moves.

    The last result is false if the motion had to be rescued, and none is left in the held-out end.
    """
    skips = [source] + [source._replace(skip=0.0)] * (source.skip is None)
    choices = [(s, share) for share in [holdout] + [0.0] * may_drop_holdout for s in skips]
    if len(choices) == 1:
        return source, holdout, True
    seen = [surveys(log, unwrapped(log, _wrap(source.observer))) for log in logs]
    for choice, share in choices:
        spans = [(each, *choice.span(log, share)) for each, log in zip(seen, logs, strict=True)]
        if any(holds_motion(*span) for span in spans):
            ends = any(holds_motion(each, stop, np.iinfo(int).max) for each, _, stop in spans)
            return choice, share, choice is source or not share or ends
    return source, holdout, True


def can_be_smoothed(observer: AbstractObserver, row: Estimate) -> bool:
    """The smoother knows nothing of tones, or of a periodic error."""
    plant = observer.plant
    has_tones = isinstance(plant, OutputFeedbackPlant) and "band" in observer._hints()
    estimates = row.x is not None or row.d is not None
    return (
        isinstance(plant, AbstractPlant)
        and estimates
        and not has_tones
        and row.output_disturbance is None
    )


def against_prediction(recordings: list[Recording]) -> str | None:
    """Why prediction error would mislead, if it would."""
    for survey in (survey for each in recordings for survey in each.seen):
        if survey.wrapping is None and survey.coloured is not None:
            if survey.staircase is not None:
                return "y moves in coarse steps, and prediction error would reward following them"
            return "the noise is filtered, and prediction error would reward following it"
    return None


def relative_weights(
    plant: AbstractPlant, row: Estimate, recordings: list[Recording], logs: list[Log]
) -> dict[str, Array]:
    """Each against its own spread. In its own units, d would swamp the states."""
    is_measured = plant.states <= plant.outputs or row.x is None
    names = ["x"] * (row.x is not None) + ["d"] * (row.d is not None and is_measured)
    weights = {}
    for name in names:
        truth = np.vstack(
            [getattr(log, name)[: each.stop] for log, each in zip(logs, recordings, strict=True)]
        )
        spread = np.nan_to_num(np.nanvar(truth, axis=0))
        weights[name] = (spread > 0) / np.where(spread > 0, spread, 1.0)
    return weights


def _wrap(observer: AbstractObserver) -> Any:
    return observer._hints().get("wrap")


def _replaced(log: Log, **signals: Any) -> Log:
    fields = {field.name: getattr(log, field.name) for field in dataclasses.fields(log)}
    return Log(fields.pop("timeline"), **fields | signals)
