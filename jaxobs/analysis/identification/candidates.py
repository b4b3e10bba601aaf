"""The two kinds of model, each chosen on the fitted rows and then fitted again to all."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...plants.drive import DrivePlant
from ...plants.linear import LinearPlant
from .conversion import Units, plant_of
from .drive_regression import DriveFit, regressed_drive
from .drive_runs import drive_plant, drive_simulations, refined_drive
from .innovation_form import InnovationModel, Measure
from .least_squares import Effort
from .linear_search import chosen_model, held_out_error, simulation_error, usual_horizon
from .modes import without_alternating_modes, without_drift
from .moves import usual_steps
from .records import Records, Signals
from .refinement import refined

# A drive's constants are those of the regression, unless refining cuts the error by this factor.
_WORTH_REFINING = 0.7
# Refining may change the inertia by up to this factor.
_MOST_CHANGE = 1.5
# A linear model is not fitted again if that makes it this much worse on the rows that it gains.
_MUCH_WORSE = 1.1
# Lags are moved by these steps to be rid of a direct term, if the error rises by under this factor.
_LAG_STEPS, _AS_GOOD = (-1, 1, -2), 1.01
# The plant rests where the log began, and not at the mean input, if that cuts the error so much.
_WORTH_A_LEVEL = 0.98
# The first state may be off by this many times the size that it has in the log.
_FIRST_ERROR = 10.0


class Fitted(NamedTuple):
    """A plant of all the rows, with its noises and its first state's variance, each per sample."""

    plant: LinearPlant | DrivePlant
    Q: Float[np.ndarray, "n n"]
    R: Float[np.ndarray, "p p"]
    P0: Float[np.ndarray, " n"]
    simulated: list[Signals]
    standard_errors: dict[str, float]


class LinearCandidate:
    def __init__(self, records: Records, order: int | None, delay: np.ndarray | None) -> None:
        u, y = records.joined("u"), records.joined("y")
        spreads = (
            np.where(s > 0, s, 1.0)
            for s in (u.std(axis=0) * (np.ptp(u, axis=0) > 0), np.nanstd(y, axis=0))
        )
        self._units = units = Units(
            u.mean(axis=0), next(spreads), np.nanmean(y, axis=0), next(spreads)
        )
        self._delay = np.zeros(u.shape[1]) if delay is None else delay
        each = [
            record._replace(
                y=(record.y - units.y_mean) / units.y_spread,
                filled=(record.filled - units.y_mean) / units.y_spread,
                u=(record.u - units.u_mean) / units.u_spread * (np.ptp(u, axis=0) > 0),
            ).delayed(self._delay / records.dt)
            for record in records.each
        ]
        spoiled = int(np.ceil(self._delay.max() / records.dt))
        records = records._replace(each=each).starting_at(spoiled)
        self.choice = chosen_model(records, order, delay is not None)
        self.horizon, self._records = self.choice.horizon, self.choice.records

    def simulated(self, horizon: int | None, *, has_input: bool = True) -> list[Signals]:
        """By the model of the fitted rows. With no input, u stays at its mean."""
        model = self._plant_part(self.choice.model, self._records)
        return self._in_units(self.choice.predictor if horizon else model, horizon, has_input)

    def _plant_part(self, model: InnovationModel, records: Records) -> InnovationModel:
        is_kept = self.horizon is not None or len(self.choice.orders) == 1
        return model if is_kept else without_drift(model, records, "fitted")

    def _in_units(
        self, model: InnovationModel, horizon: int | None, has_input: bool
    ) -> list[Signals]:
        runs = [model.simulated(record, horizon, has_input) for record in self._records.each]
        return [self._units.y_mean + self._units.y_spread * run for run in runs]

    def fitted(self) -> Fitted:
        records, (model, predictor, *_) = self._records, self.choice
        whole = records._replace(each=[r._replace(split=len(r.y)) for r in records.each])
        error = functools.partial(simulation_error, records=records, horizon=self.horizon)
        errors = predictor.innovations(records.each, "all")
        model, again = (
            self._plant_part(m, whole)
            for m in (model, refined(model, whole.each, "all", Effort(2 * usual_steps(model))))
        )
        # With its start free, a fit may take the damping out of a mode that u hardly moves.
        if self.horizon or held_out_error(again, records) < _MUCH_WORSE * held_out_error(
            model, records
        ):
            model = again
        if len(self.choice.orders) > 1:
            model = without_alternating_modes(model, error)
        model, plant = self._plainest(model, whole, error)
        noise = np.diag(np.nanmean(errors**2, axis=0) + 1e-16)
        states = np.vstack([model.predicted(record)[0] for record in records.each])
        P0 = _FIRST_ERROR**2 * (np.mean(states**2, axis=0) + 1e-6 * np.mean(states**2) + 1e-12)
        R = noise * self._units.y_spread**2
        return Fitted(
            plant, model.K @ noise @ model.K.T, R, P0, self._in_units(model, self.horizon, True), {}
        )

    def _level(self, model: InnovationModel, whole: Records) -> Float[np.ndarray, " m"]:
        """Of u at the operating point. From there, a simulation of a step test starts as it did."""
        first = whole._replace(each=whole.each[:1])
        mean, start = np.zeros(len(model.lags)), model.rest_input(first.each[0])
        errors = [
            first.errors([model.from_rest(first.each[0], level)], "all").mean()
            for level in (start, mean)
        ]
        return start if self.horizon is None and errors[0] < _WORTH_A_LEVEL * errors[1] else mean

    def _plainest(
        self, model: InnovationModel, whole: Records, error: Measure
    ) -> tuple[InnovationModel, LinearPlant]:
        """The model and its plant. A direct term may only be making up for a lag that is off."""
        level = self._level(model, whole)
        convert = functools.partial(
            plant_of, units=self._units, dt=whole.dt, known=self._delay, level=level
        )
        plant, allowed = convert(model, error), _AS_GOOD * error(model)
        is_doubted = np.asarray(plant.D).any(axis=0) & (model.lags > 0)
        for step in _LAG_STEPS if is_doubted.any() else ():
            lags = np.where(is_doubted, np.maximum(model.lags + step, 1), model.lags)
            other = refined(
                model._replace(lags=lags), whole.each, "all", Effort(usual_steps(model))
            )
            plainer = convert(other, error)
            if error(other) <= allowed and not np.asarray(plainer.D)[:, is_doubted].any():
                return other, plainer
        return model, plant


class DriveCandidate:
    def __init__(self, records: Records, fit: DriveFit, delay: float | None) -> None:
        self._records, self.fit, self._delay = records, fit, delay
        self.regression, self._is_refined = fit, False

    @staticmethod
    def of(records: Records, gravity: bool | None, delay: float | None) -> "DriveCandidate | None":
        """Measured by position or by speed, whichever explains more of u."""
        kinds = ("position",) if gravity else ("position", "speed")
        fits = [regressed_drive(records, measures, gravity, delay, "fitted") for measures in kinds]
        found = [fit for fit in fits if fit is not None]
        if not found:
            return None
        return DriveCandidate(records, min(found, key=lambda fit: fit.unexplained), delay)

    @property
    def is_possible(self) -> bool:
        return self.fit.values["inertia"] > 0

    @property
    def horizon(self) -> int | None:
        values, samples = self.fit.values, self._records.longest
        settles = abs(values["inertia"]) < values["viscous"] * samples * self._records.dt / 4
        return None if self.fit.measures == "speed" and settles else self.longest_horizon

    @property
    def longest_horizon(self) -> int:
        """An arm that stands upright is unstable, and falls at a rate that gravity sets."""
        values = self.regression.values
        rate = np.sqrt(values["gravity"] / (abs(values["inertia"]) or 1.0)) * self._records.dt
        return usual_horizon(self._records, rate)

    def _refined(self, fit: DriveFit, part: str) -> DriveFit:
        """Under a load or feedback, simulation favours a huge inertia, which is not accepted."""
        found = refined_drive(fit, self._records, self.longest_horizon, part)
        change = found.values["inertia"] / fit.values["inertia"]
        return found if 1 / _MOST_CHANGE < change < _MOST_CHANGE else fit

    def refine(self) -> None:
        records, horizon = self._records, self.longest_horizon
        better = self._refined(self.fit, "fitted")
        new, old = (
            records.choice_error(drive_simulations(f, records, horizon)) for f in (better, self.fit)
        )
        if new < _WORTH_REFINING * old:
            self.fit, self._is_refined = better, True

    def simulated(self, horizon: int | None, *, has_input: bool = True) -> list[Signals]:
        """As for a `LinearCandidate`."""
        records, mean = self._records, self._records.joined("u").mean()
        if not has_input:
            records = records._replace(each=[r._replace(u=0 * r.u + mean) for r in records.each])
        return drive_simulations(self.fit, records, horizon)

    def fitted(self) -> Fitted:
        records, has_gravity = self._records, bool(self.fit.values["gravity"])
        delay = self._delay if self.fit.values["input_delay"] else 0.0
        fit = regressed_drive(records, self.fit.measures, has_gravity, delay, "all") or self.fit
        self.regression = fit
        if self._is_refined:
            start = fit if fit.values["inertia"] > 0 else self.fit
            fit = self._refined(start, "all")
        plant = drive_plant(fit)
        sizes = [np.abs(np.concatenate(signal)).max() for signal in zip(*fit.motions, strict=True)]
        P0 = (_FIRST_ERROR * np.array(sizes[:2][-plant.states :])) ** 2 + records.noise
        Q, simulated = np.zeros((plant.states,) * 2), drive_simulations(fit, records, self.horizon)
        return Fitted(plant, Q, np.diag(records.noise), P0, simulated, fit.errors)
