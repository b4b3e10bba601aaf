"""`sweep`, from its arguments to its result."""

import itertools
import math
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, UInt32

from ..data.estimates import Estimate
from ..data.logs import Log
from ..errors import InputError, NoObserverError, UnstableError
from ..interface.delay_room import check_plant, with_buffer
from ..interface.observer import AbstractObserver
from ..interface.starts import GivenStart, initial_estimate
from ..numerics.arrays import Array, ArrayLike, is_single_precision
from ..numerics.checks import as_pytree, count, positive
from ..running.divergence import report_invalid_rows
from ..running.validation import require_observer, without_unused_y_std
from ..simulation.run import as_key, run, to_words
from ..simulation.scenario import SENSOR_LEVELS, Scenario
from ..simulation.simulate import validate_scenario
from ..storage.atomic import PathLike
from ..storage.migrations import as_in_checkpoint_format_1
from .checkpoints import format_1_key
from .measures import INVALID, Plan
from .result import Sweep
from .schedule import from_first_process, run_all

# The default chunk, and the most samples that it may hold in all.
_CPU_CHUNK, _ACCELERATOR_CHUNK, _CHUNK_SAMPLES = 128, 16_384, 2**24
# The share of scored rows that may be invalid, at any grid point, without a warning.
_INVALID_ROWS = 0.01


def sweep(
    observer: AbstractObserver,
    scenario: Scenario,
    key: PRNGKeyArray | int,
    runs: int = 1000,
    grid: dict[str, ArrayLike] | None = None,
    skip: float = 0.0,
    *,
    x0: GivenStart = None,
    metric: Callable[[Estimate, Log], Array] | None = None,
    settle: float = 0.05,
    chunk: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    solver: diffrax.AbstractSolver | None = None,
) -> Sweep:
    """Simulate a scenario many times, and measure the observer's errors in each run.

    It uses every JAX device, including those of other processes under `jax.distributed`. A
    run's result depends only on `key` and its index.

    Args:
        observer: Any observer.
        scenario: The experiment, in open or closed loop.
        key: A JAX key or a seed.
        runs: How many runs to make.
        grid: Values of observer parameters, by name. Every combination sees the same runs. A
            combination with no stable observer has all its runs marked as diverged.
        skip: Seconds left out of the RMS and peak errors. You are warned if over 1 % of the rows
            after that are not valid.
        x0: The observer's initial estimate, by default zero; or "auto".
        metric: `metric(estimate, log)` returns an array for one whole run.
        settle: An error has settled once it stays within this share of its peak.
        chunk: Runs per device at a time, which bounds the memory.
        checkpoint: A folder in which to keep finished runs, so that a rerun resumes.
        progress: Whether to show a progress bar; by default, for long sweeps on a terminal.
        solver: A diffrax solver for the observer's flows. The plant's is the scenario's.

    Returns:
        A `Sweep`, with each run's measures.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> plant = jo.LinearPlant(A=0, B=None, C=1)
        >>> scenario = jo.Scenario(plant, np.arange(500) * 0.01, noise=1.0)
        >>> observer = jo.LuenbergerObserver(plant, poles=-1)
        >>> runs = jo.sweep(observer, scenario, key=0, runs=200, grid={"poles": [-2, -20]})
        >>> runs.summary("rmse_x").mean.round(1).ravel().tolist()
        [0.1, 0.3]
    """
    require_observer(observer)
    axes = {name: _axis(name, values) for name, values in (grid or {}).items()}
    observer = with_buffer(
        observer, {name: np.real(axis).max(axis=0) for name, axis in axes.items()}
    )
    sampling = validate_scenario(observer, without_unused_y_std(observer, scenario), solver)
    runs = count(runs, "runs")
    if checkpoint is not None:
        is_format_1 = from_first_process(np.array(format_1_key(checkpoint) is not None))
        if is_format_1:
            observer, scenario = as_in_checkpoint_format_1(observer, scenario, checkpoint)
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    unstable = np.array([_is_unstable(observer, point, float(sampling.dt)) for point in points])
    plan = Plan(
        observer=observer,
        scenario=scenario,
        sampling=sampling,
        key=_key_words(key, checkpoint),
        x0=initial_estimate(observer.plant, x0),
        points={name: np.stack([point[name] for point in points]) for name in axes},
        truth=_shared_truth(scenario),
        settle=positive(settle, "settle"),
        metric=None if metric is None else as_pytree(metric, "metric"),
        skipped=scenario.timeline.samples_in(skip),
    )
    if chunk is None:
        chunk = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
        chunk = max(min(chunk, _CHUNK_SAMPLES // (len(scenario.t) + sampling.slots)), 1)
    chunk = min(count(chunk, "chunk"), math.ceil(runs / jax.device_count()))
    measures = run_all(plan, runs, chunk, checkpoint, progress)
    invalid = measures.pop(INVALID)
    counted = ~measures["diverged"] & ~unstable
    shares = (invalid * counted).sum(axis=0) / np.maximum(counted.sum(axis=0), 1)
    report_invalid_rows(shares.max(), _INVALID_ROWS)
    shape = [len(values) for values in axes.values()]
    for name, values in measures.items():
        values[:, unstable] = np.inf  # In `diverged`, this is True.
        measures[name] = np.moveaxis(values, 0, 1).reshape(*shape, runs, *values.shape[2:])
    return Sweep(plan, axes, measures)


def _key_words(key: PRNGKeyArray | int, folder: PathLike | None) -> UInt32[np.ndarray, " 2"]:
    words = to_words(as_key(key))
    if folder is None or not isinstance(key, int | np.integer) or not is_single_precision():
        return words
    # A format 1 checkpoint made in float32 knew only a seed's lower word, and goes on with that.
    lower = np.array([0, words[1]], np.uint32)
    return from_first_process(lower if format_1_key(folder) == lower.tolist() else words)


def _axis(name: str, values: ArrayLike) -> Array:
    axis = np.asarray(values)
    if axis.ndim == 0 or not len(axis) or axis.dtype.kind not in "iufc":
        raise InputError(f"grid[{name!r}] must list one or more values of {name}, all one shape.")
    return axis.astype(complex if axis.dtype.kind == "c" else float)


def _is_unstable(observer: AbstractObserver, point: dict[str, Array], dt: float) -> bool:
    try:
        changed = observer.with_parameters(point)
        check_plant(changed)
        changed.check(dt)
    except (UnstableError, NoObserverError):
        if not point:
            raise
        return True
    return False


@eqx.filter_jit
def _shared_truth(scenario: Scenario) -> Array | None:
    """The true states, if only the sensor is random: they are then simulated once for all."""
    drawn = set() if scenario.randomize is None else set(scenario.randomize(as_key(0)))
    moving = drawn - {*SENSOR_LEVELS, "output_disturbance", "reference"}
    if moving or scenario.process_noise is not None or scenario.controller is not None:
        return None
    return run(scenario, as_key(0)).x
