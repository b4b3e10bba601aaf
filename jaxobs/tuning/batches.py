"""Turning logs and scenarios into stacked runs, split into tuning and held-out data."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from ..data.logs import SIGNALS, Log
from ..data.timelines import Timeline
from ..errors import DivergenceError
from ..interface.observer import AbstractObserver
from ..interface.samples import Sampling
from ..numerics.arrays import Array
from ..numerics.tracing import is_traced
from ..running.estimate import prepare, usual_interval
from ..simulation.scenario import Scenario
from ..simulation.simulate import run, scenario_sampling


class Batch(eqx.Module):
    """Runs on one time line: recorded `signals`, or the `keys` of a closed-loop `scenario`."""

    sampling: Sampling
    timeline: Timeline
    signals: dict[str, Array] | None
    scenario: Scenario | None
    keys: PRNGKeyArray | None
    # The samples that count towards the loss.
    scored: Bool[Array, "runs samples"]
    skipped: int = eqx.field(static=True)


class Data(NamedTuple):
    tuning: list[Batch]
    held_out: list[Batch]
    # The longest usual time between samples, which limits how fast the observer may be.
    interval: float
    # Whether the held-out samples are the ends of the same logs.
    shared: bool


def gather(
    observer: AbstractObserver,
    data: Any,
    validation: Any,
    *,
    skip: float | None,
    holdout: float,
    runs: int,
    key: PRNGKeyArray,
    may_pad: bool,
) -> Data:
    tuning_key, fresh_key = jax.random.split(key)

    def batches(source: Any, key: PRNGKeyArray) -> tuple[list[Batch], float]:
        if isinstance(source, Scenario):
            batch = _from_scenario(observer, source, key, runs, skip)
            return [batch], float(batch.sampling.dt)
        logs = [source] if isinstance(source, Log) else source
        if not isinstance(logs, Sequence) or not logs or not all(isinstance(g, Log) for g in logs):
            raise ValueError(f"Expected a Log, a list of logs or a Scenario, not {source!r:.80}.")
        if is_traced(logs):
            raise ValueError("tune runs its own loop on the host. Call it outside jit and vmap.")
        return _from_logs(observer, logs, skip, may_pad), max(map(usual_interval, logs))

    tuning, interval = batches(data, tuning_key)
    if validation is None and isinstance(data, Scenario):
        if data.is_random:
            validation = data
        else:
            return Data(tuning, [], interval, shared=False)
    if validation is not None:
        return Data(tuning, batches(validation, fresh_key)[0], interval, shared=False)
    if not holdout:
        return Data(tuning, [], interval, shared=False)
    early = [_early_part(batch.scored, 1 - holdout) for batch in tuning]
    late = [batch.scored & ~mask for batch, mask in zip(tuning, early, strict=True)]
    rescored = (
        [eqx.tree_at(lambda b: b.scored, b, mask) for b, mask in zip(tuning, masks, strict=True)]
        for masks in (early, late)
    )
    tuning, held_out = rescored
    return Data(tuning, held_out if any(m.any() for m in late) else [], interval, shared=True)


def _early_part(scored: Array, fraction: float) -> Array:
    return scored & (scored.cumsum(axis=1) <= np.ceil(fraction * scored.sum(axis=1, keepdims=True)))


def _skipped(
    observer: AbstractObserver, timeline: Timeline, skip: float | None, first: int = 0
) -> int:
    """The default counts from the `first` sample that is present."""
    start = timeline.elapsed[first]
    duration = timeline.elapsed[-1] - start
    if skip is None:
        return timeline.samples_in(
            start + min(max(duration / 10, observer.max_delay or 0.0), duration / 2)
        )
    return timeline.samples_in(skip)


def _from_logs(
    observer: AbstractObserver, logs: Sequence[Log], skip: float | None, may_pad: bool
) -> list[Batch]:
    """Logs that differ only in length are padded into one batch, and so compile once."""
    groups = collections.defaultdict(list)
    for index, log in enumerate(logs):
        named = {name: getattr(log, name) for name in ("y", "u", *SIGNALS)}
        signals = {name: value for name, value in named.items() if value is not None}
        sampling = prepare(observer, log)
        widths = tuple((name, value.shape[1]) for name, value in signals.items())
        alike = (jax.tree.structure(sampling), log.dt, widths)
        groups[alike if may_pad and log.timeline.even else index].append((log, signals, sampling))
    batches = []
    for group in groups.values():
        longest, names, sampling = max(group, key=lambda member: len(member[0]))
        rows = np.arange(len(longest))
        skipped = [
            _skipped(observer, log.timeline, skip, np.isnan(log.y).argmin(axis=0).max())
            for log, _, _ in group
        ]
        padded = {
            name: np.stack([s[name][np.minimum(rows, len(log) - 1)] for log, s, _ in group])
            for name in names
        }
        lengths = np.array([len(log) for log, _, _ in group])
        scored = (rows >= np.array(skipped)[:, None]) & (rows < lengths[:, None])
        batches.append(Batch(sampling, longest.timeline, padded, None, None, scored, min(skipped)))
    return batches


def _from_scenario(
    observer: AbstractObserver, scenario: Scenario, key: PRNGKeyArray, runs: int, skip: float | None
) -> Batch:
    sampling, timeline = scenario_sampling(observer, scenario), scenario.timeline
    keys = jax.random.split(key, runs if scenario.is_random else 1)
    skipped = _skipped(observer, timeline, skip)
    scored = np.tile(np.arange(len(scenario.t)) >= skipped, (len(keys), 1))
    if scenario.controller is not None:
        return Batch(sampling, timeline, None, scenario, keys, scored, skipped)
    signals = _simulate_runs(scenario, keys)
    if "x" in signals and not np.isfinite(signals["x"]).all():
        raise DivergenceError("The simulated plant diverged in some runs. Check the scenario.")
    return Batch(sampling, timeline, signals, None, None, scored, skipped)


@eqx.filter_jit
def _simulate_runs(scenario: Scenario, keys: PRNGKeyArray) -> dict[str, Array]:
    return jax.vmap(lambda key: run(scenario, key).signals())(keys)
