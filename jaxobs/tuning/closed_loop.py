"""Tuning in a closed loop: the controller's own parameters, and the margins that must be kept."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import diffrax
import numpy as np
import scipy.optimize
from jaxtyping import Float, PRNGKeyArray

from ..analysis.diagnostics.findings import Finding, Findings
from ..analysis.linear.closed_loop import QuietLoop
from ..analysis.linear.margins import Margins, NoLinearisationError, margins_and_radius
from ..errors import InputError, warn
from ..numerics.checks import positive
from ..simulation.scenario import Scenario
from .fit import Fit
from .objective import Objective, Values
from .search.starts import scattered

# A loop past either of these is fragile.
_USUAL_PEAK, _USUAL_SAMPLES = 2.0, 2.0
# The search for a first loop that keeps the margins stops at this much to spare, or this effort.
_ENOUGH, _MOST_TRIALS = 0.05, 300
# It moves no coordinate further than this, since a loop with no gain keeps any margin.
_FURTHEST = 6.0
# With no reserve, a loop that met just the delay that it was tuned to bear would ring for ever.
_RESERVE = 0.01


class Demands(NamedTuple):
    """The margins that the user asked for."""

    delay_margin: float | None
    peak_sensitivity: float | None

    @staticmethod
    def checked(delay_margin: Any, peak_sensitivity: Any, data: Any) -> "Demands":
        given = zip((delay_margin, peak_sensitivity), Demands._fields, strict=True)
        demands = Demands(*(None if v is None else float(positive(v, name)) for v, name in given))
        if any(demands) and not is_closed_loop(data):
            raise InputError(
                "delay_margin and peak_sensitivity are margins of a loop, so tune needs a Scenario "
                "with a controller."
            )
        if (demands.peak_sensitivity or np.inf) <= 1:
            raise InputError("peak_sensitivity must be over 1, as it is in any loop. 2 is usual.")
        return demands

    def spare(self, found: Margins) -> Float[np.ndarray, " demands"]:
        """For each demand, the share by which it is met: under 1, and negative if it is not."""
        shares = []
        if self.delay_margin is not None:
            shares.append(self.delay_margin / max(found.delay, 1e-6 * self.delay_margin))
        if self.peak_sensitivity is not None:
            shares.append(min(found.peak_sensitivity / self.peak_sensitivity, 1e6))
        return 1 - np.array(shares)

    def __str__(self) -> str:
        return " and ".join(f"{k}={v:g}" for k, v in self._asdict().items() if v is not None)


def is_closed_loop(data: Any) -> bool:
    return isinstance(data, Scenario) and data.controller is not None


class LoopMargins:
    """The margins of a scenario's loop, as a function of what is tuned."""

    def __init__(
        self,
        objective: Objective,
        scenario: Scenario,
        solver: diffrax.AbstractSolver | None,
        demands: Demands,
    ) -> None:
        self._loop, self.demands = QuietLoop.of(objective.observer, scenario, solver), demands
        self._objective = objective

    def _at(self, values: Values, *, looks_back: bool) -> tuple[Margins, float]:
        objective = self._objective
        controller = objective.loss.controller_with(self._loop.scenario.controller, values)
        loop, observer = self._loop.with_controller(controller), objective.observer_with(values)
        return margins_and_radius(loop, observer, objective.loss.x0, looks_back=looks_back)

    def spare(self, values: Values) -> Float[np.ndarray, " demands"]:
        """`Demands.spare` less a reserve. It goes on falling as an unstable loop gets worse."""
        radius = np.inf
        if self._objective.allows(values):
            try:
                found, radius = self._at(values, looks_back=False)
            except NoLinearisationError:
                pass
            else:
                if found.stable:
                    return self.demands.spare(found) - _RESERVE
        return np.full(sum(map(bool, self.demands)), -1e6 * min(radius, 1e3))

    def first_point(self, objective: Objective, key: PRNGKeyArray) -> tuple[np.ndarray, bool]:
        """The start, or else the best point found that keeps the margins, or the nearest miss."""
        coordinates = objective.coordinates

        def shortfall(z: np.ndarray) -> float:
            return -min(float(self.spare(objective.values_at(z)).min()), _ENOUGH)

        def stop_if_met(intermediate_result: Any) -> None:
            if intermediate_result.fun <= -_ENOUGH:
                raise StopIteration

        def improved(z: np.ndarray) -> np.ndarray:
            lower, upper = np.clip(coordinates.box, z - _FURTHEST, z + _FURTHEST)
            steps = np.diag(np.where(z - 0.5 < lower, 0.5, -0.5))
            options = {"maxfev": _MOST_TRIALS, "initial_simplex": np.vstack([z, z + steps])}
            return scipy.optimize.minimize(
                shortfall,
                z,
                method="Nelder-Mead",
                bounds=scipy.optimize.Bounds(lower, upper),
                callback=stop_if_met,
                options=options | {"xatol": 1e-3, "fatol": 1e-4},
            ).x

        start = coordinates.start
        if shortfall(start) < 0:
            return start, True
        others = scattered(coordinates, np.ones(len(start), bool), key)
        points = [improved(start), *others]
        shortfalls = list(map(shortfall, points))
        if min(shortfalls) >= 0:
            points.append(improved(others[int(np.argmin(shortfalls[1:]))]))
            shortfalls.append(shortfall(points[-1]))
        within = [z for z, missed in zip(points, shortfalls, strict=True) if missed < 0]
        if within:
            return min(within, key=objective.loss_at), True
        return points[int(np.argmin(shortfalls))], False

    def reported(self, fit: Fit) -> Fit:
        """`fit` with its controller, its margins and the findings on them."""
        loss = self._objective.loss
        controller = loss.controller_with(self._loop.scenario.controller, fit.parameters)
        fit = dataclasses.replace(fit, controller=controller)
        if fit.interrupted:
            return fit
        try:
            found, _ = self._at(fit.parameters, looks_back=True)
        except InputError as error:
            found = None
            findings = [Finding("no margins", None, None, "No margins were found.", str(error))]
        else:
            findings = list(self._findings(found))
        if any(self.demands) and (found is None or (self.demands.spare(found) < 0).any()):
            cause = f"No observer was found that keeps {self.demands}. This one comes nearest."
            remedy = "Ask for less, widen the bounds, or tune the controller's gains too."
            findings.insert(0, Finding("margins", None, None, cause, remedy))
            warn(f"{cause} {remedy}")
        return dataclasses.replace(fit, margins=found, findings=Findings.ranked(findings))

    def _findings(self, found: Margins) -> Iterator[Finding]:
        """A finding on a margin that is small, unless the user asked for no more."""
        delay, peak = self.demands
        least = _USUAL_SAMPLES * found.dt
        faults, asks = [], []
        if peak is None and found.peak_sensitivity > _USUAL_PEAK:
            faults.append(f"its peak sensitivity is {found.peak_sensitivity:.3g}")
            asks.append(f"peak_sensitivity={_USUAL_PEAK:g}")
        if delay is None and found.delay < least:
            faults.append(f"its delay margin is {found.delay:.3g} s, which is under two samples")
            asks.append(f"delay_margin={least:.3g}")
        if faults:
            cause = f"The loop is fragile: {' and '.join(faults)}."
            remedy = f"Tune with {' and '.join(asks)}, or with the margins that your plant needs."
            yield Finding("margins", None, None, cause if found.stable else _UNSTABLE, remedy)


_UNSTABLE = "The loop is unstable, and has no margin."
