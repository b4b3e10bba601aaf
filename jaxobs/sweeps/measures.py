"""The errors of one run at every grid point, tallied as it goes so that no estimate is stored."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray, UInt32

from ..data.estimates import Estimate
from ..data.logs import SIGNALS, Log
from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..interface.samples import Sampling
from ..interface.starts import Start
from ..interface.step import Feed, ObserverState, advance, begin
from ..numerics.arrays import Array
from ..numerics.loops import row_of
from ..running.divergence import concluded, has_diverged, loop_has_diverged
from ..running.rollout import Environment, rollout
from ..simulation.run import SimulatedRun, from_words, run
from ..simulation.scenario import Scenario

MEASURES = ("rmse", "peak", "settling")
# A closed loop's output less its reference is measured like an error of estimation.
ERRORS = (*SIGNALS, "tracking")
# The share of a run's scored rows that were not valid. It is reported, but is no measure.
INVALID = "invalid"
Measures = dict[str, np.ndarray]


class _Step(NamedTuple):
    """A sample for the observer, with what its estimate is scored against."""

    feed: Feed
    truth: dict[str, Array]
    scored: Bool[Array, "*samples"]
    # The time of the next sample.
    until: Float[Array, "*samples"]


class _ChannelTally(NamedTuple):
    """The tally of one channel of one error."""

    squares: Array
    peak: Array
    # These two include the skipped samples.
    whole_peak: Array
    unsettled_until: Array

    def after(self, error: Array, step: _Step, settle: Array) -> "_ChannelTally":
        size = jnp.abs(error)
        whole_peak = jnp.maximum(self.whole_peak, size)
        kept = jnp.where(step.scored, size, 0.0)
        # The peak so far will do for the final one, since nothing has settled before that.
        unsettled = jnp.where(size > settle * whole_peak, step.until, self.unsettled_until)
        squares = self.squares + kept**2
        return _ChannelTally(squares, jnp.maximum(self.peak, kept), whole_peak, unsettled)


class _Tally(NamedTuple):
    """The running totals of one run's errors, its count of invalid rows, and its latest row."""

    # A tally for each channel keeps the runs of a batch side by side in memory.
    errors: dict[str, list[_ChannelTally]]
    invalid: Array
    last: Estimate

    @staticmethod
    def empty(row: Estimate, step: _Step) -> "_Tally":
        zero = _ChannelTally(*jnp.zeros(4))
        errors = {name: [zero] * len(error) for name, error in _errors(row, step.truth).items()}
        return _Tally(errors, jnp.zeros(()), _unscored(row, errors))

    def after(self, step: _Step, row: Estimate, settle: Array) -> "_Tally":
        errors = {
            name: [c.after(e, step, settle) for c, e in zip(self.errors[name], error, strict=True)]
            for name, error in _errors(row, step.truth).items()
        }
        return _Tally(errors, self.invalid + (step.scored & ~row.valid), _unscored(row, errors))


class Plan(eqx.Module):
    """All that the result of a run depends on, apart from its index."""

    observer: AbstractObserver
    scenario: Scenario
    sampling: Sampling
    key: UInt32[Array, " 2"]
    x0: Start
    # Each swept parameter's value at every grid point.
    points: dict[str, Array]
    # The true states, where every run has the same.
    truth: Float[Array, "samples n"] | None
    settle: Float[Array, ""]
    metric: Callable[..., Any] | None
    skipped: int = eqx.field(static=True)

    def key_of(self, index: Array | int) -> PRNGKeyArray:
        return jax.random.fold_in(from_words(self.key), index)

    def measure(self, index: Array) -> dict[str, Array]:
        """The measures of run `index`, each with a leading axis of grid points."""
        key = self.key_of(index)
        is_closed = self.scenario.controller is not None
        complete = self.scenario.draw(key).dropout is None
        # In open loop, every grid point sees the same simulated run.
        shared = None if is_closed else run(self.scenario, key, x=self.truth)

        def at(point: dict[str, Array]) -> dict[str, Array]:
            observer = self.observer.with_parameters(point)
            state = begin(observer, self.sampling, self.x0, complete=complete)
            result = run(self.scenario, key, observer, state) if shared is None else shared
            return self._measure(observer, state, result)

        if not self.points:
            return jax.tree.map(lambda value: value[None], at({}))
        return jax.lax.map(at, self.points)

    def _measure(
        self, observer: AbstractObserver, state: ObserverState, result: SimulatedRun
    ) -> dict[str, Array]:
        steps = self._steps(result)
        rows = result.rows
        if rows is None and self.metric is not None:
            rows = rollout(observer, state, steps.feed, in_blocks=False).kept
        first, tally = self._tallied(observer, state, steps, rows)

        measures = {}
        peaks = [jnp.zeros(1)]
        scored = steps.scored.sum()
        for name, channels in tally.errors.items():
            total = jax.tree.map(lambda *values: jnp.stack(values), *channels)
            measures[f"rmse_{name}"] = jnp.sqrt(total.squares / scored)
            measures[f"peak_{name}"] = total.peak
            measures[f"settling_{name}"] = total.unsettled_until
            peaks += [total.whole_peak, measures[f"rmse_{name}"]]
        if self.metric is not None and rows is not None:
            timeline = self.scenario.timeline
            est = concluded(observer, state.design, rows, result.y)
            log = Log(timeline, **result.signals(), smooth_input=self.sampling.smooth_input)
            value = self.metric(dataclasses.replace(est, t=timeline.t), log)
            measures["metric"] = jnp.asarray(value, dtype=float)
        elif not measures:
            raise InputError(
                "The observer estimates nothing that the scenario has the truth of. Pass a metric."
            )

        diverged = has_diverged(first, tally.last, jnp.concatenate(peaks).sum(), result.y)
        if result.rows is not None:
            causes = [result.y[:2], result.d]
            if result.reference is not None:
                causes.append(result.reference)
            diverged |= loop_has_diverged(result.x, causes)
        measures = {name: jnp.where(diverged, jnp.inf, value) for name, value in measures.items()}
        return {**measures, "diverged": diverged, INVALID: tally.invalid / scored}

    def _steps(self, result: SimulatedRun) -> _Step:
        timeline = self.scenario.timeline
        truth = {name: value for name, value in result.signals().items() if name in SIGNALS}
        if result.reference is not None and result.rows is not None:
            truth["tracking"] = result.output - result.reference
        feed = Feed.of_log(result.y, result.u, timeline.uneven_intervals, result.y_std)
        scored = jnp.arange(len(result.y)) >= self.skipped
        return _Step(feed, truth, scored, until=jnp.append(timeline.elapsed[1:], jnp.inf))

    def _tallied(
        self, observer: AbstractObserver, state: ObserverState, steps: _Step, rows: Estimate | None
    ) -> tuple[Estimate, _Tally]:
        """The first row, and the tally: of the `rows` if they exist, and else as they are made."""
        step, first = row_of((steps, rows), 0)
        if first is None:
            _, first = advance(observer, state, step.feed)

        def count(tally: _Tally, step: _Step, row: Estimate) -> tuple[_Tally, None]:
            return tally.after(step, row, self.settle), None

        empty = _Tally.empty(first, step)
        if rows is not None:
            return first, jax.lax.scan(lambda t, both: count(t, *both), empty, (steps, rows))[0]
        tallying = Environment(empty, lambda _, step: step.feed, count)
        return first, rollout(observer, state, steps, tallying, in_blocks=False).memory


def _errors(row: Estimate, truth: dict[str, Array]) -> dict[str, Array]:
    errors = {name: value for name, value in truth.items() if name == "tracking"}
    for name in set(truth) & set(SIGNALS):
        estimate = getattr(row, name)
        # An observer whose model has other states than the plant cannot be compared with it there.
        if estimate is not None and estimate.shape == truth[name].shape:
            errors[name] = estimate - truth[name]
    return dict(sorted(errors.items()))


def _unscored(row: Estimate, errors: dict[str, Any]) -> Estimate:
    """The part of a row that has no truth, so that no error would show its divergence."""
    signals = {name: getattr(row, name) for name in SIGNALS if name not in errors}
    return Estimate(y=row.y, valid=row.valid, **signals)
