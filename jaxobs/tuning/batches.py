"""Turning logs and scenarios into stacked runs, split into tuning and held-out data."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from ..data.logs import SIGNALS, Log
from ..data.timelines import Timeline, usual_spacing
from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..interface.samples import Sampling
from ..numerics.arrays import Array
from ..numerics.padding import padded_length
from ..numerics.tracing import is_traced
from ..running.divergence import check_simulated
from ..running.validation import validate_log
from ..simulation.run import run
from ..simulation.scenario import Scenario
from ..simulation.simulate import validate_scenario
from .holes import unsettled_rows


class Batch(eqx.Module):
    """Runs on one time line: recorded `signals`, or the `keys` of a closed-loop `scenario`."""

    sampling: Sampling
    # None on an even grid.
    intervals: Float[Array, " samples"] | None
    signals: dict[str, Array] | None
    scenario: Scenario | None
    keys: PRNGKeyArray | None
    # The samples that count towards the loss.
    scored: Bool[Array, "runs samples"]
    # Where each run's padding begins, if any has some.
    lengths: Int[Array, " runs"] | None
    # Only a user's loss needs these two, and for the others they would compile each log anew.
    timeline: Timeline | None
    skipped: int = eqx.field(static=True)
    # Whether every run is known to have every channel in its first row.
    starts_at_once: bool = eqx.field(static=True, default=False)


class Data(NamedTuple):
    tuning: list[Batch]
    held_out: list[Batch]
    # The longest usual time between samples, which limits how fast the observer may be.
    interval: float


class Source(NamedTuple):
    """How data is to be read, whether it is for tuning or for validation."""

    observer: AbstractObserver
    solver: diffrax.AbstractSolver | None
    skip: float | None
    runs: int
    # A user's loss is shown each log as it is: not padded, and with its times.
    whole_logs: bool
    scores_holes: bool = True

    def gather(self, data: Any, validation: Any, holdout: float, key: PRNGKeyArray) -> Data:
        is_simulated = isinstance(data, Scenario) or isinstance(validation, Scenario)
        tuning_key, fresh_key = jax.random.split(key) if is_simulated else (key, key)
        if validation is None and isinstance(data, Scenario) and data.is_random:
            validation = data
        if validation is None:
            return self._read(data, holdout, tuning_key)
        held_out = self._read(validation, 0.0, fresh_key).tuning
        return self._read(data, 0.0, tuning_key)._replace(held_out=held_out)

    def span(self, log: Log, holdout: float) -> tuple[int, int]:
        """The first row that is tuned on, and the first that is held out."""
        # The default counts from the first sample that is present.
        start = self._skipped(log.timeline, int(np.isnan(log.y).argmin(0).max()))
        return start, start + math.ceil((1 - holdout) * (len(log) - start))

    def _read(self, data: Any, holdout: float, key: PRNGKeyArray) -> Data:
        if isinstance(data, Scenario):
            batch = self._simulated(data, key)
            return Data([batch], [], float(batch.sampling.dt))
        logs = [data] if isinstance(data, Log) else data
        if not isinstance(logs, Sequence) or not logs or not all(isinstance(g, Log) for g in logs):
            raise InputError(f"Expected a Log, a list of logs or a Scenario, not {data!r:.80}.")
        if is_traced(logs):
            raise InputError("tune runs its own loop on the host. Call it outside jit and vmap.")
        parts = [self._split(group, sampling, holdout) for group, sampling in self._groups(logs)]
        held_out = [batch for part in parts for batch in part.held_out if batch.scored.any()]
        return Data([part.tuning[0] for part in parts], held_out, max(p.interval for p in parts))

    def _groups(self, logs: Sequence[Log]) -> list[tuple[list[Log], Sampling]]:
        """Logs that differ only in length are padded into one batch, and so compile once."""
        groups: dict[Any, tuple[list[Log], Sampling]] = {}
        for index, log in enumerate(logs):
            sampling = validate_log(self.observer, log, self.solver).sampling
            widths = tuple((name, value.shape[1]) for name, value in _signals(log).items())
            alike = (jax.tree.structure(sampling), log.dt, widths)
            may_pad = log.timeline.even and not self.whole_logs
            groups.setdefault(alike if may_pad else index, ([], sampling))[0].append(log)
        return list(groups.values())

    def _split(self, logs: list[Log], sampling: Sampling, holdout: float) -> Data:
        timeline, ends = max(logs, key=len).timeline, np.array([len(log) for log in logs])
        starts, splits = np.transpose([self.span(log, holdout) for log in logs])
        # Logs of other lengths then mostly share the compilation.
        length = ends.max() if self.whole_logs else padded_length(int(ends.max()), 1, len(logs))
        rows, is_padded = np.arange(length), (splits < length).any() and not self.whole_logs

        def batch(first: np.ndarray, stops: np.ndarray) -> Batch:
            """Whatever follows a stop is replaced by padding, so that it can have no effect."""
            shown = np.minimum(rows, (ends if self.whole_logs else stops)[:, None] - 1)
            runs = [_signals(log) for log in logs]
            signals: dict[str, Array] = {
                name: np.stack([run[name][at] for run, at in zip(runs, shown, strict=True)])
                for name in runs[0]
            }
            scored = (rows >= first[:, None]) & (rows < stops[:, None])
            if not self.scores_holes:
                for own, log, stop in zip(scored, logs, stops, strict=True):
                    settled = own[:stop] & ~unsettled_rows(np.isnan(log.y[:stop]))
                    own[:stop] &= settled | ~settled.any()
            return Batch(
                sampling,
                intervals=None if timeline.even else timeline.intervals[shown[0]],
                signals=signals,
                scenario=None,
                keys=None,
                scored=scored,
                lengths=stops if is_padded else None,
                timeline=timeline if self.whole_logs else None,
                skipped=int(starts[0]) if self.whole_logs else 0,
                starts_at_once=not np.isnan(signals["y"][:, 0]).any(),
            )

        tuned = zip(logs, splits, strict=True)
        interval = max(usual_spacing(log.timeline, np.isnan(log.y[:stop])) for log, stop in tuned)
        return Data([batch(starts, splits)], [batch(splits, ends)] if holdout else [], interval)

    def _simulated(self, scenario: Scenario, key: PRNGKeyArray) -> Batch:
        sampling, timeline = (
            validate_scenario(self.observer, scenario, self.solver),
            scenario.timeline,
        )
        keys = jax.random.split(key, self.runs if scenario.is_random else 1)
        skipped, signals = self._skipped(timeline, 0), None
        if scenario.controller is None:
            signals = _simulate_runs(scenario, keys)
            if "x" in signals:
                check_simulated(signals["x"], scenario.t)
        return Batch(
            sampling,
            intervals=timeline.uneven_intervals,
            signals=signals,
            scenario=scenario if signals is None else None,
            keys=keys if signals is None else None,
            scored=np.tile(np.arange(len(scenario.t)) >= skipped, (len(keys), 1)),
            lengths=None,
            timeline=timeline if self.whole_logs else None,
            skipped=skipped if self.whole_logs else 0,
        )

    def _skipped(self, timeline: Timeline, first: int) -> int:
        if self.skip is not None:
            return timeline.samples_in(self.skip)
        start, buffer = timeline.elapsed[first], self.observer.max_delay or 0.0
        duration = timeline.elapsed[-1] - start
        return timeline.samples_in(float(start + min(max(duration / 10, buffer), duration / 2)))


def _signals(log: Log) -> dict[str, Array]:
    named = {name: getattr(log, name) for name in ("y", "u", *SIGNALS)}
    return {name: value for name, value in named.items() if value is not None}


@eqx.filter_jit
def _simulate_runs(scenario: Scenario, keys: PRNGKeyArray) -> dict[str, Array]:
    return jax.vmap(lambda key: run(scenario, key).signals())(keys)
