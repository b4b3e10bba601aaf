"""The driver of one tuning: it finds starts, descends from them, and builds the `Fit`."""

import dataclasses
import itertools
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from ...errors import DivergenceError, argument, warn
from ...running.divergence import report_invalid_rows
from ..batches import Batch
from ..fit import Fit
from ..objective import Evaluation, LogObjective, Objective, Points, Values
from .barrier import Limits, constrained_descents
from .descent import BestPoints, Optimizer, descend
from .scaling import rescaled
from .standard_errors import standard_errors
from .starts import search_variances, starting_points

# Held-out data that gets worse by the first share draws a warning, unless that may be chance; by
# the second, it does so anyway.
_WORSE, _FAR_WORSE = 0.05, 0.5
# Invalid rows are fair to score while they are few, since tuning can shorten their settling.
_INVALID_ROWS = 0.5


@dataclasses.dataclass
class Search:
    """The state of a tuning. `fit` can report it at any step, as after Ctrl-C."""

    objective: Objective
    # The best loss after each step, starting with the given observer's.
    history: list[float]
    # The given observer's loss, or infinity if it cannot be the result.
    to_beat: float
    # If False, the held-out data is at rest, where any slower observer would do better.
    validates_motion: bool = True
    reached: BestPoints | None = None
    start_losses: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    interrupted: bool = False

    def run(
        self, starts: int, key: PRNGKeyArray, optimizer: Optimizer, steps: int, verbose: bool | None
    ) -> None:
        if steps:
            coordinates = self.objective.coordinates
            start = search_variances(self.objective, coordinates.start)
            moved = dataclasses.replace(self.objective, coordinates=coordinates.starting_at(start))
            self.objective = rescaled(moved, starts)
        points, typical = starting_points(self.objective, starts, key)
        if not len(points):
            self.objective.observer.check(float(self.objective.dt))
            remedy = self.objective.observer._traits.remedy
            raise DivergenceError("No start was found that has a finite loss. " + remedy)
        problem = LogObjective(self.objective, typical)
        self._follow(problem, _descents(problem, points, optimizer), steps, verbose)

    def run_within(
        self,
        limits: Limits,
        key: PRNGKeyArray,
        optimizer: Optimizer,
        steps: int,
        verbose: bool | None,
    ) -> None:
        """`run` from one start, under constraints. If none keeps them, it ends at the nearest."""
        if (limits.spare(self.objective.coordinates.given) <= 0).any():
            self.to_beat = np.inf
        if not steps:
            return
        # The loss of a start that is unstable says nothing of the units.
        z, is_within = limits.first_point(self.objective, key)
        moved = self.objective.coordinates.starting_at(z)
        self.objective = rescaled(dataclasses.replace(self.objective, coordinates=moved), 1)
        z = self.objective.coordinates.start
        loss = self.objective.loss_at(z)
        problem = LogObjective(self.objective, loss if np.isfinite(loss) else 1.0)
        nearest = BestPoints(
            z[None], np.array([problem.of_loss(loss)]), *np.array([[True], [False]])
        )
        trail = constrained_descents(problem, limits.spare, z[None], optimizer)
        self._follow(problem, trail if is_within else iter([nearest]), steps, verbose)

    def _follow(
        self,
        problem: LogObjective,
        descents: Iterator[BestPoints],
        steps: int,
        verbose: bool | None,
    ) -> None:
        trail = itertools.islice(descents, steps)
        hidden = None if verbose is None else not verbose
        if sys.stderr is None:  # A windowed program on Windows has no console.
            hidden = True
        with tqdm(trail, "tuning", steps, leave=False, disable=hidden) as bar:
            for reached in bar:
                self.reached, self.start_losses = reached, np.sort(problem.loss_of(reached.values))
                self.history.append(min(self.to_beat, float(self.start_losses[0])))
                bar.set_postfix(loss=f"{self.history[-1]:.4g}", refresh=False)

    def fit(self, given: Evaluation, held_out: list[Batch]) -> Fit:
        """The best point as a `Fit`, or the given observer if nothing beat it."""
        objective, reached = self.objective, self.reached
        coordinates = objective.coordinates
        point, values, result = coordinates.start, coordinates.given, given
        resting, converged = (), False
        if reached is not None:
            best = int(reached.values.argmin())
            if np.isinf(reached.values[best]):
                raise DivergenceError(
                    "The loss has no finite gradient at any start. Look for a square root or a "
                    "norm of zero in phi or in the loss."
                )
            z = reached.points[best]
            found = objective.values_at(z)
            tuned = objective.evaluate(found)
            if tuned.loss < self.to_beat:
                point, values, result = z, found, tuned
            resting = coordinates.resting(z)
            if not resting and reached.blocked[best]:
                # The observer's own check stopped descent, and does not say for which parameter.
                resting = coordinates.names
            converged = bool(reached.converged[best])
        report_invalid_rows(result.invalid_share, _INVALID_ROWS)
        observer, own = objective.observer_with(values), objective.loss.of_observer(values)
        return Fit(
            observer=observer,
            parameters={
                name: observer.parameter(name) if name in own else values[name]
                for name in coordinates.names
            },
            loss_name=objective.loss.kind or "custom",
            loss=self.history[0] if result is given else result.loss,
            initial_loss=self.history[0],
            history=np.array(self.history),
            start_losses=self.start_losses,
            at_bounds=resting,
            converged=converged,
            interrupted=self.interrupted,
            standard_errors=None if self.interrupted else standard_errors(objective, point),
            **self._validation(values, held_out),
        )

    def _validation(self, values: Values, held_out: list[Batch]) -> dict[str, Any]:
        """The three validation fields of a `Fit`. It warns if tuning made that loss worse."""
        names = ("validation_loss", "initial_validation_loss", "validation_error")
        objective = self.objective
        after = objective.evaluate(values, held_out) if held_out else None
        if after is None or not after.samples:
            return dict.fromkeys(names)
        before = objective.evaluate(objective.coordinates.given, held_out)
        rise = (after.loss - before.loss) / objective.loss.unit(before.loss)
        is_worse = rise > _FAR_WORSE or (rise > _WORSE and after.is_clearly_worse(before))
        if np.isfinite(self.to_beat) and is_worse and self.validates_motion:
            remedy = "Tune on more, or on all with " + argument("holdout", 0) + "."
            warn(
                f"On the held-out data the tuned observer is worse than the one given: its loss is "
                f"{after.loss:.4g} against {before.loss:.4g}. That data differs from what was "
                "tuned on, or there was too little. " + remedy
            )
        error = after.standard_error(objective.loss.tail)
        return dict(zip(names, (after.loss, before.loss, error), strict=True))


def _descents(problem: LogObjective, points: Points, optimizer: Optimizer) -> Iterator[BestPoints]:
    """Descend, and go on from wherever a variance proves to have been stuck."""
    while True:
        reached = yield from descend(problem, points, optimizer)
        best = reached.values.argmin()
        points = reached.points.copy()
        if np.isfinite(reached.values[best]):
            points[best] = search_variances(problem.objective, points[best])
        if (points == reached.points).all():
            return
