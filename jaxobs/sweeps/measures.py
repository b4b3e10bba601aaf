"""The errors of one run at every grid point, tallied as it goes so that no estimate is stored."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray

from ..data.estimates import Estimate
from ..data.logs import SIGNALS, Log
from ..interface.observer import AbstractObserver, begin
from ..interface.samples import Sampling
from ..numerics.arrays import Array
from ..numerics.precision import huge
from ..running.estimate import RUNAWAY, conclude, is_far, make_feed, stepper
from ..simulation.scenario import Scenario
from ..simulation.simulate import Run, run

MEASURES = ("rmse", "peak", "settling")
# A closed loop's output less its reference is measured like an error of estimation.
ERRORS = (*SIGNALS, "tracking")


class _Tally(NamedTuple):
    """Of one channel of one error."""

    squares: Array
    peak: Array
    # These two include the skipped samples.
    whole_peak: Array
    unsettled_until: Array


class Plan(eqx.Module):
    """All that the result of a run depends on, apart from its index."""

    observer: AbstractObserver
    scenario: Scenario
    sampling: Sampling
    key: Array
    x0: Float[Array, " n"]
    # Each swept parameter's value at every grid point.
    points: dict[str, Array]
    # The true states, where every run has the same.
    truth: Float[Array, "samples n"] | None
    settle: Float[Array, ""]
    metric: Callable[..., Any] | None
    skipped: int = eqx.field(static=True)

    def key_of(self, index: Array | int) -> PRNGKeyArray:
        return jax.random.fold_in(jax.random.wrap_key_data(self.key), index)

    def measure(self, index: Array) -> dict[str, Array]:
        """The measures of run `index`, each with a leading axis of grid points."""
        key, closed = self.key_of(index), self.scenario.controller is not None
        shared = None if closed else run(self.scenario, key, x=self.truth)

        def at(point: dict[str, Array]) -> dict[str, Array]:
            observer = self.observer.with_parameters(point)
            state = begin(observer, self.sampling, self.x0)
            return self._measure(
                observer, state, shared or run(self.scenario, key, observer, state)
            )

        if not self.points:
            return jax.tree.map(lambda value: value[None], at({}))
        return jax.lax.map(at, self.points)

    def _measure(self, observer: AbstractObserver, state: Any, result: Run) -> dict[str, Array]:
        timeline, truth = self.scenario.timeline, result.signals()
        feed = make_feed(result.y, result.u, timeline.uneven_intervals)
        (body, carry), rows = stepper(observer, state), result.rows
        if rows is None and self.metric is not None:
            rows = jax.lax.scan(body, carry, feed)[1]
        truth = {name: truth[name] for name in SIGNALS if name in truth}
        if result.reference is not None and result.rows is not None:
            truth["tracking"] = result.output - result.reference

        def errors_at(carry: Any, item: Any) -> tuple[Any, dict[str, Array], Array | None]:
            sample, row, truth = item
            carry, row = body(carry, sample) if row is None else (carry, row)
            errors = {n: e for n in truth if (e := _error(row, n, truth[n])) is not None}
            return carry, errors, row.y

        items = (feed, rows, truth)
        _, layout, predicted = errors_at(carry, jax.tree.map(lambda a: a[0], items))
        # A tally per channel keeps the runs of a batch side by side in memory.
        tallies = {name: [_Tally(*jnp.zeros(4))] * len(e) for name, e in layout.items()}

        def step(both: Any, item: Any) -> tuple[Any, None]:
            carry, errors, predicted = errors_at(both[0], item[0])
            tallies = {
                name: [
                    self._tallied(t, e, *item[1:])
                    for t, e in zip(both[1][name], errors[name], strict=True)
                ]
                for name in errors
            }
            return (carry, tallies, predicted), None

        counted = jnp.arange(len(result.y)) >= self.skipped
        until = jnp.append(timeline.elapsed[1:], jnp.inf)
        _, tallies, last = jax.lax.scan(step, (carry, tallies, predicted), (items, counted, until))[
            0
        ]
        measures, diverged = {}, self._plant_ran_away(result)
        if last is not None:
            diverged |= is_far(last, result.y, predicted)
        for name, channels in tallies.items():
            tally = jax.tree.map(lambda *values: jnp.stack(values), *channels)
            measures[f"rmse_{name}"] = jnp.sqrt(tally.squares / counted.sum())
            measures[f"peak_{name}"] = tally.peak
            measures[f"settling_{name}"] = tally.unsettled_until
            diverged |= ~(tally.whole_peak < huge()).all() | jnp.isnan(tally.squares).any()
        if self.metric is not None and rows is not None:
            est = dataclasses.replace(
                conclude(observer, state.design, rows, feed.y)[0], t=timeline.t
            )
            log = Log(timeline, **result.signals(), smooth_input=self.sampling.smooth_input)
            measures["metric"] = jnp.asarray(self.metric(est, log), dtype=float)
        elif not tallies:
            raise ValueError(
                "The observer estimates nothing that the scenario has the truth of. Pass a metric."
            )
        measures = {name: jnp.where(diverged, jnp.inf, value) for name, value in measures.items()}
        return {**measures, "diverged": diverged}

    def _tallied(self, tally: _Tally, error: Array, counted: Array, until: Array) -> _Tally:
        size = jnp.abs(error)
        whole_peak, kept = jnp.maximum(tally.whole_peak, size), jnp.where(counted, size, 0.0)
        # The peak so far serves for the final one: the final peak is itself unsettled.
        unsettled = jnp.where(size > self.settle * whole_peak, until, tally.unsettled_until)
        return _Tally(tally.squares + kept**2, jnp.maximum(tally.peak, kept), whole_peak, unsettled)

    def _plant_ran_away(self, result: Run) -> Array:
        """An unstable loop can carry the plant off while the estimate keeps up with it."""
        if result.rows is None:
            return jnp.asarray(False)
        causes = (result.x[:2], result.y[:2], result.d, result.reference)
        scale = sum(jnp.nanmax(jnp.abs(c), initial=0.0) for c in causes if c is not None)
        early, end = jnp.abs(result.x[: len(result.x) // 2]).max(), jnp.abs(result.x[-1]).max()
        return (scale > 0) & ~(end < jnp.maximum(RUNAWAY * scale, 10 * early))


def _error(row: Estimate, name: str, truth: Array) -> Array | None:
    if name == "tracking":
        return truth
    estimate = getattr(row, name)
    # An observer whose model has other states than the plant cannot be compared with it there.
    return estimate - truth if estimate is not None and estimate.shape == truth.shape else None
