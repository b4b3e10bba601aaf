"""The moves of a search for a linear model: to other orders and lags, each refined in turn."""

from collections.abc import Iterable

import numpy as np

from .innovation_form import InnovationModel, Measure
from .least_squares import Effort
from .records import NEGLIGIBLE, Records
from .refinement import refined
from .starts import QUICK_POLE, SLOW_POLE, grown, truncations

# So many orders to either side of the best are tried, and so many lags for each input.
_FURTHER, _MOST_LAGS = 2, 16
# Beside a model with so many unknowns, only the next orders are tried, and no other lags.
_LARGE = 90
# What another lag must gain in the information criterion.
_CLEARLY = 2.0
# A refinement in the search only has to rank its model, and the chosen one is refined in full.
_STEPS_TIMES_UNKNOWNS, _STEPS, _TOLERANCE = 800, (8, 40), 5e-4


class Search:
    """It fits and ranks by the fitted rows alone."""

    def __init__(self, records: Records, orders: range, has_known_delay: bool) -> None:
        self.records, self._orders, self._has_known_delay = records, orders, has_known_delay
        self.information = remembered(self._information)
        self.error = remembered(self._error)

    def _information(self, model: InnovationModel) -> float:
        """The Bayesian information criterion of its errors of prediction."""
        errors = model.innovations(self.records.each, "fitted")
        counts = (~np.isnan(errors)).sum(axis=0)
        variances = np.nansum(errors**2, axis=0) / np.maximum(counts, 1) + NEGLIGIBLE**2
        return float(counts @ np.log(variances) + _unknowns(model) * np.log(max(counts.sum(), 1)))

    def _error(self, model: InnovationModel) -> float:
        runs = [model.simulated(record, None) for record in self.records.each]
        return float(self.records.errors(runs, "fitted").mean())

    def refined(self, model: InnovationModel, to_beat: float = np.inf) -> InnovationModel:
        """It is given up early if it will not reach this information."""
        samples = np.isfinite(self.records.joined("y", "fitted")).sum()
        goal = np.exp(min((to_beat - self.information(model)) / samples, 1.0))
        return refined(
            model, self.records.each, "fitted", Effort(usual_steps(model), _TOLERANCE, goal)
        )

    def by_order(self, starts: Iterable[InnovationModel]) -> list[InnovationModel]:
        """The best start refined, and those of the orders to either side; the best result first."""
        ranked = best_of_each_order(starts, self.information)
        by_order, found = {start.order: start for start in ranked}, [self.refined(ranked[0])]
        further = 1 if _unknowns(ranked[0]) > _LARGE else _FURTHER
        for step in (-1, 1):
            order = ranked[0].order + step
            while order in by_order and step * (order - found[0].order) <= further:
                found = sorted([*found, self.refined(by_order[order])], key=self.information)
                order += step
        return found

    def simulators(
        self, starts: list[InnovationModel], predictor: InnovationModel
    ) -> list[InnovationModel]:
        """Models with no states for their noise, which is whitened instead; the best first."""
        each = self.records.each
        stable = [start for start in starts if start.radius < 1]
        starts = [
            *(start for start in [predictor] if start.radius < 1 or not stable),
            *self._lowered(predictor),
            *best_of_each_order(stable, self.error),
            *best_of_each_order(stable, self.information),
        ]
        found = self.by_order(start.with_whitening(each, "fitted") for start in starts)
        best = self.polished(found[0])
        if (best.lags != found[0].lags).any():
            lower = (start.with_whitening(each, "fitted") for start in self._lowered(best))
            return sorted([*self.by_order([best, *lower]), *found], key=self.information)
        return found if best is found[0] else [best, *found]

    def _lowered(self, model: InnovationModel) -> list[InnovationModel]:
        each = self.records.each
        lower = [start for start in truncations(model, each) if start.order in self._orders]
        return [start.centred(each, "fitted") for start in lower]

    def polished(self, model: InnovationModel) -> InnovationModel:
        """With other lags, and then further states, for as long as each predicts clearly better."""
        may_shift = not self._has_known_delay and _unknowns(model) <= _LARGE
        for channel in np.flatnonzero(model.lags * may_shift):
            model = self._with_best_lag(model, int(channel))
        for pole in (SLOW_POLE, QUICK_POLE) * 2:
            if model.order == self._orders[-1]:
                break
            larger = self.refined(grown(model, pole), self.information(model))
            if self.information(larger) < self.information(model):
                model = larger
            elif pole == QUICK_POLE:
                break
        return model

    def _with_best_lag(self, model: InnovationModel, channel: int) -> InnovationModel:
        """A pattern search, whose step is halved when neither way gains."""
        step, tried = max(model.lags[channel] // 8, 1), {0, model.lags[channel]}
        while step and len(tried) < _MOST_LAGS:
            for lag in sorted({max(model.lags[channel] + way, 0) for way in (-step, step)} - tried):
                tried.add(lag)
                lags = np.where(np.arange(len(model.lags)) == channel, lag, model.lags)
                moved = self.refined(model._replace(lags=lags), self.information(model))
                if self.information(moved) < self.information(model) - _CLEARLY:
                    model = moved
                    break
            else:
                step //= 2
        return model


def usual_steps(model: InnovationModel) -> int:
    """Fewer for a large model, whose steps are costly."""
    return int(np.clip(_STEPS_TIMES_UNKNOWNS / _unknowns(model), *_STEPS))


def _unknowns(model: InnovationModel) -> int:
    """Those that grow with its order."""
    outputs, width = model.D.shape
    return model.order * (width + outputs + outputs * bool(model.K.any()))


def best_of_each_order(
    models: Iterable[InnovationModel], measure: Measure
) -> list[InnovationModel]:
    """The best of all comes first."""
    best: dict[int, InnovationModel] = {}
    for model in sorted(models, key=measure):
        best.setdefault(model.order, model)
    return list(best.values())


def remembered(measure: Measure) -> Measure:
    known: dict[int, tuple[InnovationModel, float]] = {}

    def looked_up(model: InnovationModel) -> float:
        if id(model) not in known:
            known[id(model)] = model, float(np.nan_to_num(measure(model), nan=np.inf))
        return known[id(model)][1]

    return looked_up
