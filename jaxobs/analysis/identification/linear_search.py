"""Choosing a linear model's order and dead times, and what it is best fitted to.

Many starts are made, which is cheap. The most promising are refined as predictors. Where the plant
can be simulated for long, its states are then parted from those of its noise, and fitted again.
"""

from typing import NamedTuple

import numpy as np

from .innovation_form import InnovationModel
from .modes import has_slow_modes, without_drift
from .moves import Search, best_of_each_order, remembered
from .records import NEGLIGIBLE, Records
from .starts import SLOW_POLE, coarse_starts, grown, subspace_starts
from .subspace import dead_times, fitted_rows, has_feedback

# A further state must cut the error by the first factor, and a coarse start by the second.
_AS_GOOD, _CLEARLY = 1.01, 1.05
# Fine starts have missed the dead time if a coarse one has under this share of their error.
_MISSED = 0.7
# The fitted rows' weight in the error by which a model is chosen.
_FITTED_SHARE = 0.25
# A model with this much more information than the likeliest must win by all that luck could give,
# which is at most this share. These three were set on simulated processes with slow disturbances.
_UNLIKELY, _MOST_LUCK = 60.0, 0.08
# So many models are fitted again with no model of their noise.
_MOST_PLAIN = 2
# There are at least so many samples for each unknown.
_SAMPLES_EACH = 6
# A horizon is this share of the held-out samples, or so many time constants of a growing mode.
_HORIZON_SHARE, _TIME_CONSTANTS = 0.1, 2.0
# The time constants in the log of a mode that plainly grows, and of one that plainly decays.
_PLAINLY_UNSTABLE, _PLAINLY_STABLE = 20.0, 6.0


class NoModelError(Exception):
    """No subspace fit of the orders that were asked for could be made."""


class Choice(NamedTuple):
    """A model of the fitted rows, with a `predictor` that describes its noise."""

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


def chosen_model(records: Records, order: int | None, has_known_delay: bool) -> Choice:
    """For records whose signals have a mean of zero and a spread of one."""
    m, p = records.each[0].u.shape[1], records.each[0].y.shape[1]
    room = fitted_rows(records.each) * p // (_SAMPLES_EACH * (m + 1 + p))
    most = max(min(max(10, 4 * p), 16, room), 1)
    orders = range(1, most + 1) if order is None else range(order, order + 1)
    is_closed = has_feedback(records.each)
    search, starts = _starts(records, orders, has_known_delay)
    records, predictors = search.records, search.by_order(starts)
    horizon = _horizon(predictors[0], records)
    if np.log(max(predictors[0].radius, 1)) * records.longest < _PLAINLY_UNSTABLE:
        simulators = search.simulators(starts, predictors[0])
        # A predictor may seem to integrate only because its noise drifts, or the log is short.
        radius = without_drift(simulators[0], records, "fitted").radius
        if horizon is None or (1 - radius) * records.longest > _PLAINLY_STABLE:
            model = _best_simulator(search, [*simulators, *predictors], may_resize=order is None)
            return Choice(model, predictors[0], None, is_closed, orders, records)
    fitted = [search.polished(predictors[0]), *predictors]
    model = min(fitted, key=lambda model: simulation_error(model, records, horizon) * _price(model))
    return Choice(model, model, horizon, is_closed, orders, records)


def _starts(
    records: Records, orders: range, has_known_delay: bool
) -> tuple[Search, list[InnovationModel]]:
    """The starts for the best guess at the dead times, and a search of the rows they allow."""
    each = records.each
    onsets = dead_times(each, first=1)
    # An input that is seen at once, and then not for a while, is a controller's answer to y.
    is_prompt = (dead_times(each, first=0) == 0) & (onsets <= 2)
    search = Search(records.starting_at(onsets.max() + 3), orders, has_known_delay)
    guesses = [onsets, np.where(is_prompt, 0, onsets)] if is_prompt.any() else [onsets]
    families = [subspace_starts(search.records.each, orders, g, has_known_delay) for g in guesses]
    families = [starts for starts in families if starts]
    if not families:
        raise NoModelError

    # u may act at once, or feedback may make it seem so. Prediction cannot tell; simulation can.
    def error(starts: list[InnovationModel]) -> float:
        best = best_of_each_order(starts, search.information)
        horizon = usual_horizon(records, np.log(max(best[0].radius, 1)))
        return min(simulation_error(m, search.records, horizon) * _price(m) for m in best)

    starts = min(families, key=error) if len(families) > 1 else families[0]
    fine = best_of_each_order(starts, search.information)
    coarse = best_of_each_order(coarse_starts(each, orders, has_known_delay), search.error)
    least = min(map(search.error, fine))
    if not coarse or search.error(coarse[0]) * _CLEARLY > least:
        return search, starts
    longest = coarse[0].lags.max()
    # Fine starts predict better until refined. They would crowd out those whose lags are right.
    is_missed = longest > 2 * fine[0].lags.max() and search.error(coarse[0]) < _MISSED * least
    starts = [] if is_missed else starts
    starts += [start for start in coarse if start.lags.max() <= longest]
    return Search(search.records.starting_at(longest), orders, has_known_delay), starts


def _price(model: InnovationModel) -> float:
    """The factor by which its error counts. Two oddities cost as much as a state each."""
    return _AS_GOOD ** (model.order + (not model.is_continuous) + (0 in model.lags))


def _best_simulator(
    search: Search, models: list[InnovationModel], may_resize: bool
) -> InnovationModel:
    """The one that simulates best. Among those that luck could put first, the likeliest.

    Where the plant is not quite linear, a fit to the simulated output itself may be best. But such
    a fit also follows a disturbance, above all with a slow mode.
    """
    records, each = search.records, search.records.each
    information = remembered(lambda model: search.information(model.with_whitening(each, "fitted")))

    @remembered
    def error(model: InnovationModel) -> float:
        plant = without_drift(model, records, "fitted") if may_resize else model
        fitted, held_out = search.error(plant), held_out_error(plant, records)
        both = fitted**_FITTED_SHARE * held_out ** (1 - _FITTED_SHARE)
        return (both + NEGLIGIBLE) * _price(plant)

    ranked = sorted(models, key=error)
    likeliest, luck = min(ranked, key=information), _luck(ranked[0], records)
    starts = best_of_each_order(ranked, error)[:_MOST_PLAIN]
    # Whitening can hide a slow mode of the plant, as if it were the noise's.
    starts += [grown(ranked[0], SLOW_POLE)] * may_resize
    plain = [search.refined(start.simulator()) for start in starts]

    def cost(model: InnovationModel) -> float:
        doubt = min((information(model) - information(likeliest)) / _UNLIKELY, 1.0)
        is_plain = model.whitening is None and not model.K.any()
        return error(model) * np.exp(luck * (doubt + is_plain / 4))

    may_be_slow = has_slow_modes(likeliest, records)
    steady = [m for m in (*ranked, *plain) if may_be_slow or not has_slow_modes(m, records)]
    return min(steady, key=cost)


def _luck(model: InnovationModel, records: Records) -> float:
    """The share by which a held-out error may be off: more, the longer its errors persist."""
    errors = np.nan_to_num(model.simulator().innovations(records.each, "fitted"))
    power = np.abs(np.fft.rfft(errors, axis=0)) ** 2 + NEGLIGIBLE**2
    # The sum of the squared autocorrelations, doubled by the scatter of a periodogram.
    persistence = np.mean(np.mean(power**2, axis=0) / np.mean(power, axis=0) ** 2)
    return min(np.sqrt(persistence / max(len(records.joined("y", "held out")), 1)), _MOST_LUCK)


def held_out_error(model: InnovationModel, records: Records) -> float:
    """From rest, as a user would simulate it, so that no mode can live on its start."""
    runs = [model.from_rest(record, model.rest_input(record)) for record in records.each]
    return float(records.errors(runs, "held out").mean())


def simulation_error(model: InnovationModel, records: Records, horizon: int | None) -> float:
    return records.choice_error([model.simulated(record, horizon) for record in records.each])


def _horizon(model: InnovationModel, records: Records) -> int | None:
    """None, unless the model's response to a step is still growing at the log's length."""
    samples, growth = records.longest, np.log(max(model.radius, 1))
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
