"""`sweep`, from its arguments to its result."""

import itertools
import time
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from ..data.estimates import Estimate
from ..data.logs import Log
from ..errors import NoObserverError, UnstableError
from ..interface.observer import AbstractObserver, initial_estimate
from ..numerics.arrays import Array, ArrayLike
from ..numerics.checks import as_pytree, count, positive
from ..running.estimate import require_observer
from ..simulation.scenario import Scenario
from ..simulation.simulate import as_key, run, scenario_sampling
from ..storage.atomic import PathLike
from .checkpoints import Checkpoint, Measures, store
from .measures import Plan
from .result import Sweep
from .sharding import blocks, from_first_process

# The default chunk, and the most samples that it may hold in all.
_CPU_CHUNK, _ACCELERATOR_CHUNK, _CHUNK_SAMPLES = 128, 16_384, 2**24
_SECONDS_BETWEEN_SAVES = 2.0


def sweep(
    observer: AbstractObserver,
    scenario: Scenario,
    key: PRNGKeyArray | int,
    runs: int = 1000,
    grid: dict[str, ArrayLike] | None = None,
    skip: float = 0.0,
    *,
    x0: ArrayLike | None = None,
    metric: Callable[[Estimate, Log], Array] | None = None,
    settle: float = 0.05,
    chunk: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Simulate `scenario` `runs` times, and measure the observer's errors in each run.

    It uses every JAX device, including those of other processes under `jax.distributed`. A
    run's result depends only on `key` and its index.

    Args:
        grid: Values of observer parameters, by name. Every combination sees the same runs. A
            combination with no stable observer has all its runs marked as diverged.
        skip: Seconds left out of the RMS and peak errors.
        x0: The observer's initial estimate.
        metric: `metric(estimate, log)` returns an array for one whole run.
        settle: An error has settled once it stays within this share of its peak.
        chunk: Runs per device at a time, which bounds the memory.
        checkpoint: A folder in which to keep finished runs, so that a rerun resumes.
        progress: Whether to show a progress bar; by default, for long sweeps on a terminal.
    """
    require_observer(observer)
    sampling, runs = scenario_sampling(observer, scenario), count(runs, "runs")
    axes = {name: _axis(name, values) for name, values in (grid or {}).items()}
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    unstable = np.array([_is_unstable(observer, point, float(sampling.dt)) for point in points])
    plan = Plan(
        observer=observer,
        scenario=scenario,
        sampling=sampling,
        key=np.asarray(jax.random.key_data(as_key(key))),
        x0=initial_estimate(observer, x0),
        points={name: np.stack([point[name] for point in points]) for name in axes},
        truth=_shared_truth(scenario),
        settle=positive(settle, "settle"),
        metric=None if metric is None else as_pytree(metric, "metric"),
        skipped=scenario.timeline.samples_in(skip),
    )
    if chunk is None:
        chunk = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
        chunk = max(min(chunk, _CHUNK_SAMPLES // (len(scenario.t) + sampling.slots)), 1)
    chunk = min(count(chunk, "chunk"), -(-runs // jax.device_count()))
    measures = _run_all(plan, runs, chunk, checkpoint, progress)
    shape = [len(values) for values in axes.values()]
    for name, values in measures.items():
        values[:, unstable] = np.inf
        measures[name] = np.moveaxis(values, 0, 1).reshape(*shape, runs, *values.shape[2:])
    return Sweep(plan, axes, measures)


def _axis(name: str, values: ArrayLike) -> Array:
    axis = np.asarray(values)
    if axis.ndim == 0 or not len(axis) or axis.dtype.kind not in "iufc":
        raise ValueError(f"grid[{name!r}] must list one or more values of {name}, all one shape.")
    return axis.astype(complex if axis.dtype.kind == "c" else float)


def _is_unstable(observer: AbstractObserver, point: dict[str, Array], dt: float) -> bool:
    try:
        observer.with_parameters(point).check(dt)
    except (UnstableError, NoObserverError):
        if not point:
            raise
        return True
    return False


@eqx.filter_jit
def _shared_truth(scenario: Scenario) -> Array | None:
    """The true states, if only the sensor is random: they are then simulated once for all."""
    drawn = set() if scenario.randomize is None else set(scenario.randomize(as_key(0)))
    moving = drawn - {"noise", "dropout", "output_disturbance", "reference"}
    if moving or scenario.process_noise is not None or scenario.controller is not None:
        return None
    return run(scenario, as_key(0)).x


def _run_all(
    plan: Plan, runs: int, chunk: int, folder: PathLike | None, progress: bool | None
) -> Measures:
    """Every run's measures, shaped (runs, points, ...)."""
    first = next(blocks(plan, 0, min(runs, chunk * jax.device_count()), chunk))
    measures = {name: np.zeros((runs, *v.shape[1:]), v.dtype) for name, v in first.items()}
    is_first_process = jax.process_index() == 0
    checkpoint = Checkpoint(folder, plan, runs) if folder is not None and is_first_process else None
    saved = 0 if folder is None else _resume(checkpoint, first, measures)
    done, saved_at = max(saved, store(measures, first, 0)), -np.inf
    hidden = True if not is_first_process else None if progress is None else not progress
    delay = 0 if progress else 2
    try:
        with tqdm(
            desc="sweep", total=runs, initial=done, unit="run", disable=hidden, delay=delay
        ) as bar:
            for block in blocks(plan, done, runs, chunk):
                done = store(measures, block, done)
                bar.update(len(block["diverged"]))
                if checkpoint and time.monotonic() > saved_at + _SECONDS_BETWEEN_SAVES:
                    checkpoint.save(measures, saved, done)
                    saved, saved_at = done, time.monotonic()
    finally:
        if checkpoint:
            checkpoint.save(measures, saved, done)
    return measures


def _resume(checkpoint: Checkpoint | None, first: Measures, measures: Measures) -> int:
    """Only the first process reads the folder. The others learn from it, a refusal included."""
    saved = -1
    try:
        saved = checkpoint.resume(first, measures) if checkpoint else 0
    finally:
        saved = int(from_first_process(np.int32(saved)))
    if saved < 0:
        raise ValueError("The first process refused the checkpoint; its message says why.")
    for values in measures.values() if saved else ():
        values[:saved] = from_first_process(values[:saved])
    return saved
