"""A log with no truth, and what stands in for that."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ...analysis.diagnostics.survey import Survey, surveys
from ...analysis.differentiation.reference_smoother import smoother_for
from ...analysis.differentiation.unwrapping import unwrapped
from ...data.logs import Log
from ...interface.observer import AbstractObserver
from ...plants.base import AbstractPlant


class Recording(NamedTuple):
    log: Log
    # What each channel shows in all its rows, and in those before `stop`. The later ones are held
    # out, and have no say.
    whole: list[Survey]
    seen: list[Survey]
    stop: int

    @staticmethod
    def of(observer: AbstractObserver, log: Log) -> "Recording":
        whole = surveys(log, unwrapped(log, observer._traits().assumes.wrap))
        return Recording(log, whole, whole, len(log))

    def held_out_from(self, stop: int) -> "Recording":
        return self._replace(seen=[survey.before(stop) for survey in self.whole], stop=stop)

    def without_spikes(self) -> Log:
        return _replaced(self.log, y=np.where(np.isnan(self._clean()), np.nan, self.log.y))

    def with_smoothed_truth(self, plant: AbstractPlant) -> Log:
        is_tuned, clean = np.arange(len(self.log))[:, None] < self.stop, self._clean()
        tuned = _replaced(self.log, y=np.where(is_tuned, clean, np.nan))
        if tuned.u is not None:
            tuned = _replaced(tuned, u=np.where(is_tuned, tuned.u, tuned.u[self.stop - 1]))
        smoother = smoother_for(plant, tuned, self.seen)
        truth = smoother(tuned)
        if not is_tuned.all():
            truth = np.where(is_tuned, truth, smoother(_replaced(self.log, y=clean)))
        x, d = np.split(truth, [plant.states], axis=1)
        return _replaced(
            self.without_spikes(), x=x, d=d if d.size else None, output_disturbance=None
        )

    def _clean(self) -> np.ndarray:
        """y unwrapped, and with NaN for each spike."""
        columns = [
            np.append(seen.without_spikes()[: self.stop], whole.without_spikes()[self.stop :])
            for seen, whole in zip(self.seen, self.whole, strict=True)
        ]
        return np.column_stack(columns)


def _replaced(log: Log, **signals: Any) -> Log:
    fields = {field.name: getattr(log, field.name) for field in dataclasses.fields(log)}
    return Log(fields.pop("timeline"), **fields | signals)
