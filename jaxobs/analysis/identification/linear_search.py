"""Choosing a linear model's order and dead times, and what it is best fitted to.

Many subspace fits are made, which is cheap. The most promising are refined, and the simplest of
those that simulate about as well as the best is chosen.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .innovation_form import InnovationModel
from .records import NEGLIGIBLE, Records
from .refinement import refined
from .subspace import dead_times, fitted_rows, has_feedback, subspace_models

Measure = Callable[[InnovationModel], float]
_PASTS = (2, 6, 15, 40)
# A further state must cut the error by this factor. So many more than the best are tried.
_AS_GOOD, _FURTHER = 1.01, 2
_MOST_SHIFTS = 8
# A mode that outlasts the log can follow its noise, and costs as much as this many states.
_DRIFTING = 20
# The poles with which a further state is tried, which a subspace fit may have missed.
_FURTHER_POLES = (0.97, 0.7)
# A horizon is this share of the held-out samples, or so many time constants of a growing mode.
_HORIZON_SHARE, _TIME_CONSTANTS = 0.1, 2.0


class Choice(NamedTuple):
    """A model of the fitted rows, with the `predictor` that has its order and its noise."""

    model: InnovationModel
    predictor: InnovationModel
    # The samples after which a simulation starts again from y, or None if it never needs to.
    horizon: int | None
    has_feedback: bool
    orders: range
    # As given, but for the rows at each start that the dead time spoils.
    records: Records


def usual_horizon(records: Records, growth: float) -> int:
    """For a plant whose fastest mode grows at this rate, per sample."""
    held_out = max(len(record.y) - record.split for record in records.each)
    return max(int(min(_HORIZON_SHARE * held_out, _TIME_CONSTANTS / max(growth, 1e-12))), 3)


class _Search(NamedTuple):
    """What was found from one guess at the dead times."""

    best: InnovationModel
    predictors: list[InnovationModel]
    starts: list[InnovationModel]


def chosen_model(records: Records, order: int | None, has_known_delay: bool) -> Choice:
    """For records whose signals have a mean of zero and a spread of one."""
    each = records.each
    inputs, outputs = each[0].u.shape[1], each[0].y.shape[1]
    most = max(min(max(10, 4 * outputs), 16, fitted_rows(each) // (10 * (inputs + outputs))), 1)
    orders = range(1, most + 1) if order is None else range(order, order + 1)
    is_closed = has_feedback(each)
    is_prompt, onsets = dead_times(each, first=0) == 0, dead_times(each, first=1)
    each = [record._replace(start=max(record.start, onsets.max() + 3)) for record in each]
    records = records._replace(each=each)
    # u may act at once, or feedback may make it seem so. Prediction cannot tell; simulation can.
    guesses = [np.where(is_prompt, 0, onsets), onsets] if is_prompt.any() else [onsets]
    searches = [_searched(records, orders, guess, has_known_delay) for guess in guesses]
    searches = [search for search in searches if search is not None]
    if not searches:
        raise NoModelError
    horizon = _horizon(searches[-1].best, records)
    error = _remembered(lambda model: simulation_error(model, records, horizon))

    # Each entry is a model, and the predictor that describes its noise.
    fitted = [(model, model) for search in searches for model in search.predictors]
    if horizon is None and not is_closed:
        for best, predictors, starts in searches:
            for start in _simulating_well([*starts, *predictors], best, error):
                fitted += [(refined(start._replace(K=0 * start.K), each, "fitted"), best)]

    def cost(model: InnovationModel) -> float:
        doubts = (not model.is_continuous) + (0 in model.lags)
        doubts += _DRIFTING * (horizon is None and drifts(model, records))
        return error(model) * _AS_GOOD ** (model.order + doubts)

    model, predictor = min(fitted, key=lambda pair: cost(pair[0]))
    return Choice(model, predictor, horizon, is_closed, orders, records)


def _searched(
    records: Records, orders: range, onsets: np.ndarray, has_known_delay: bool
) -> _Search | None:
    """The predictors whose lags are near these `onsets`; None if no subspace fit can be made."""
    starts = [
        start
        for lags in ([0 * onsets] if has_known_delay else _likely_lags(onsets))
        for past in sorted({*_PASTS, orders[0] + 1})
        for start in subspace_models(
            records.each, lags, (onsets == 0) | (not has_known_delay), past, orders
        )
    ]
    if not starts:
        return None
    information = _remembered(lambda model: _information(model, records))
    predictors = _predictors(starts, records, information)
    best = _grown(min(predictors, key=information), records, orders, information)
    if not has_known_delay:
        best = _with_best_lags(best, records, information)
    return _Search(best, [best, *predictors], starts)


def _likely_lags(onsets: np.ndarray) -> np.ndarray:
    """A response that rises slowly is seen late, and one under feedback early."""
    tried = np.array([onsets, onsets + 1, onsets - 1, 3 * onsets // 4, 0 * onsets])
    return np.unique(np.where(onsets > 0, np.maximum(tried, 1), 0), axis=0)


def drifts(model: InnovationModel, records: Records) -> bool:
    """Whether a mode takes over a third of the log to decay."""
    return np.log(model.radius + 1e-300) * max(len(record.y) for record in records.each) > -3


def _grown(
    model: InnovationModel, records: Records, orders: range, information: Measure
) -> InnovationModel:
    """With further states, for as long as each predicts clearly better."""
    for pole in _FURTHER_POLES * 2:
        if model.order == orders[-1]:
            break
        B, K = (np.pad(matrix, ((0, 1), (0, 0))) for matrix in (model.B, model.K))
        C = np.pad(model.C, ((0, 0), (0, 1)), constant_values=0.1)
        larger = model._replace(A=scipy.linalg.block_diag(model.A, pole), B=B, C=C, K=K)
        larger = refined(larger, records.each, "fitted")
        if information(larger) < information(model):
            model = larger
        elif pole == _FURTHER_POLES[-1]:
            break
    return model


def _predictors(
    starts: list[InnovationModel], records: Records, information: Measure
) -> list[InnovationModel]:
    """The best start of each order, refined: the most promising, and those to either side of it."""
    ranked = sorted(starts, key=information)
    best_of = {start.order: start for start in reversed(ranked)}
    found = [refined(ranked[0], records.each, "fitted")]
    for step in (-1, 1):
        order = ranked[0].order + step
        while order in best_of and step * (order - min(found, key=information).order) <= _FURTHER:
            found.append(refined(best_of[order], records.each, "fitted"))
            order += step
    return found


class NoModelError(Exception):
    """No subspace fit of the orders that were asked for could be made."""


def simulation_error(model: InnovationModel, records: Records, horizon: int | None) -> float:
    return records.choice_error([model.simulated(record, horizon) for record in records.each])


def _remembered(measure: Measure) -> Measure:
    known: dict[int, tuple[InnovationModel, float]] = {}

    def looked_up(model: InnovationModel) -> float:
        if id(model) not in known:
            known[id(model)] = model, measure(model)
        return known[id(model)][1]

    return looked_up


def _information(model: InnovationModel, records: Records) -> float:
    """The Bayesian information criterion of the predictor, on the fitted rows."""
    errors = model.innovations(records.each, "fitted")
    counts, (p, width) = (~np.isnan(errors)).sum(axis=0), model.D.shape
    variances = np.nansum(errors**2, axis=0) / np.maximum(counts, 1) + NEGLIGIBLE**2
    return float(counts @ np.log(variances) + model.order * (width + 2 * p) * np.log(counts.sum()))


def _with_best_lags(
    model: InnovationModel, records: Records, information: Measure
) -> InnovationModel:
    """Move each input's lag by a sample at a time, for as long as that predicts clearly better."""
    if len(model.lags) > 2:
        return model  # Each trial costs a refinement, and the starts have tried the likeliest.
    for channel in np.eye(len(model.lags), dtype=int):
        for step in (-channel, channel):
            for _ in range(_MOST_SHIFTS):
                if min(model.lags @ channel, (model.lags + step) @ channel) < 1:
                    break
                moved = refined(model._replace(lags=model.lags + step), records.each, "fitted")
                if information(moved) > information(model) - 2:
                    break
                model = moved
    return model


def _horizon(model: InnovationModel, records: Records) -> int | None:
    """None, unless the model's response to a step is still growing at the log's length."""
    samples, growth = max(len(record.y) for record in records.each), np.log(max(model.radius, 1))
    horizon = usual_horizon(records, growth)
    if samples * growth > _TIME_CONSTANTS:
        return horizon
    n, m = model.order, len(model.lags)
    held = np.block([[model.A, model.B[:, :m]], [np.zeros((m, n)), np.eye(m)]])
    early, late = (
        model.C @ np.linalg.matrix_power(held, k)[:n, n:] for k in (samples // 4, samples)
    )
    is_growing = np.linalg.norm(late) > 1.5 * np.linalg.norm(early) and np.linalg.norm(late) > 3
    return horizon if is_growing else None


def _simulating_well(
    models: list[InnovationModel], best: InnovationModel, error: Measure
) -> list[InnovationModel]:
    """The model of each order that simulates best, up to that of the `best` predictor and one more.

    Those with the predictor's own lags are preferred, since extra states can imitate a delay.
    """

    def rank(model: InnovationModel) -> float:
        return error(model) * (1.0 if (model.lags == best.lags).all() else 1.1)

    orders = {model.order for model in models if model.order <= best.order + 1}
    each = [min((model for model in models if model.order == n), key=rank) for n in sorted(orders)]
    least = min(map(error, each))
    return [model for model in each if error(model) < 2 * least]
