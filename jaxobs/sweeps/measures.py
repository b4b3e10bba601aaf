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
from ..simulation.keys import from_words
from ..simulation.run import Run, run
from ..simulation.scenario import Scenario

MEASURES = ("rmse", "peak", "settling")
# A closed loop's output less its reference is measured like an error of estimation.
ERRORS = (*SIGNALS, "tracking")
# The share of a run's scored rows that were not valid. It is reported, but is no measure.
INVALID = "invalid"
Measures = dict[str, np.ndarray]


class _Channel(NamedTuple):
    """The tally of one channel of one error."""

    squares: Array
    peak: Array
    # These two include the skipped samples.
    whole_peak: Array
    unsettled_until: Array

    def after(self, error: Array, item: "_Item", settle: Array) -> "_Channel":
        size = jnp.abs(error)
        whole_peak, kept = jnp.maximum(self.whole_peak, size), jnp.where(item.scored, size, 0.0)
        # The peak so far serves for the final one: the final peak is itself unsettled.
        unsettled = jnp.where(size > settle * whole_peak, item.until, self.unsettled_until)
        return _Channel(self.squares + kept**2, jnp.maximum(self.peak, kept), whole_peak, unsettled)


class _Item(NamedTuple):
    feed: Feed
    truth: dict[str, Array]
    scored: Bool[Array, "*samples"]
    # The time of the next sample.
    until: Float[Array, "*samples"]


class _Tally(NamedTuple):
    # A tally for each channel keeps the runs of a batch side by side in memory.
    errors: dict[str, list[_Channel]]
    invalid: Array
    last: Estimate

    @staticmethod
    def none(row: Estimate, item: _Item) -> "_Tally":
        zero = _Channel(*jnp.zeros(4))
        errors = {name: [zero] * len(error) for name, error in _errors(row, item.truth).items()}
        return _Tally(errors, jnp.zeros(()), _unjudged(row, errors))

    def after(self, item: _Item, row: Estimate, settle: Array) -> "_Tally":
        errors = {
            name: [c.after(e, item, settle) for c, e in zip(self.errors[name], error, strict=True)]
            for name, error in _errors(row, item.truth).items()
        }
        return _Tally(errors, self.invalid + (item.scored & ~row.valid), _unjudged(row, errors))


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
        key, closed = self.key_of(index), self.scenario.controller is not None
        complete = self.scenario.draw(key).dropout is None
        shared = None if closed else run(self.scenario, key, x=self.truth)

        def at(point: dict[str, Array]) -> dict[str, Array]:
            observer = self.observer.with_parameters(point)
            state = begin(observer, self.sampling, self.x0, complete=complete)
            result = shared or run(self.scenario, key, observer, state)
            return self._measure(observer, state, result)

        if not self.points:
            return jax.tree.map(lambda value: value[None], at({}))
        return jax.lax.map(at, self.points)

    def _measure(
        self, observer: AbstractObserver, state: ObserverState, result: Run
    ) -> dict[str, Array]:
        items, rows = self._items(result), result.rows
        if rows is None and self.metric is not None:
            rows = rollout(observer, state, items.feed, in_blocks=False).kept
        first, tally = self._tallied(observer, state, items, rows)

        measures, peaks, scored = {}, [jnp.zeros(1)], items.scored.sum()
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
            causes = [
                result.y[:2],
                result.d,
                *([] if result.reference is None else [result.reference]),
            ]
            diverged |= loop_has_diverged(result.x, causes)
        measures = {name: jnp.where(diverged, jnp.inf, value) for name, value in measures.items()}
        return {**measures, "diverged": diverged, INVALID: tally.invalid / scored}

    def _items(self, result: Run) -> _Item:
        timeline = self.scenario.timeline
        truth = {name: value for name, value in result.signals().items() if name in SIGNALS}
        if result.reference is not None and result.rows is not None:
            truth["tracking"] = result.output - result.reference
        return _Item(
            Feed.of_log(result.y, result.u, timeline.uneven_intervals),
            truth,
            scored=jnp.arange(len(result.y)) >= self.skipped,
            until=jnp.append(timeline.elapsed[1:], jnp.inf),
        )

    def _tallied(
        self, observer: AbstractObserver, state: ObserverState, items: _Item, rows: Estimate | None
    ) -> tuple[Estimate, _Tally]:
        """The first row, and the tally: of the `rows` if they exist, and else as they are made."""
        item, first = row_of((items, rows), 0)
        first = advance(observer, state, item.feed)[1] if first is None else first

        def count(tally: _Tally, item: _Item, row: Estimate) -> tuple[_Tally, None]:
            return tally.after(item, row, self.settle), None

        empty = _Tally.none(first, item)
        if rows is not None:
            return first, jax.lax.scan(lambda t, both: count(t, *both), empty, (items, rows))[0]
        tallying = Environment(empty, lambda _, item: item.feed, count)
        return first, rollout(observer, state, items, tallying, in_blocks=False).memory


def _errors(row: Estimate, truth: dict[str, Array]) -> dict[str, Array]:
    errors = {name: value for name, value in truth.items() if name == "tracking"}
    for name in set(truth) & set(SIGNALS):
        estimate = getattr(row, name)
        # An observer whose model has other states than the plant cannot be compared with it there.
        if estimate is not None and estimate.shape == truth[name].shape:
            errors[name] = estimate - truth[name]
    return dict(sorted(errors.items()))


def _unjudged(row: Estimate, errors: dict[str, Any]) -> Estimate:
    """The part of a row that no error's peak speaks for."""
    return Estimate(
        y=row.y,
        valid=row.valid,
        **{name: getattr(row, name) for name in SIGNALS if name not in errors},
    )
