"""`simulate`, and the checks on a scenario."""

from typing import Any

import equinox as eqx
from diffrax import AbstractSolver
from jaxtyping import PRNGKeyArray

from ..data.logs import Log
from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..interface.samples import Sampling
from ..interface.starts import GivenStart, initial_estimate
from ..interface.step import ObserverState, begin
from ..interface.validation import check_channels, check_if_known
from ..numerics.arrays import is_traced
from ..plants.base import check_sample_time, even_intervals, signal_sizes
from ..running.divergence import check_simulated
from ..running.validation import require_observer, validate_timeline, without_unused_y_std
from .run import SimulatedRun, as_key, run
from .scenario import Scenario


def simulate(
    scenario: Scenario,
    key: PRNGKeyArray | int | None = None,
    *,
    observer: AbstractObserver | None = None,
    x0: GivenStart = None,
    solver: AbstractSolver | None = None,
) -> Log:
    """Run a scenario once.

    Args:
        scenario: The experiment.
        key: A JAX key or a seed, needed if anything in it is random.
        observer: The observer that feeds the controller, in a closed loop only.
        x0: That observer's initial estimate, by default zero; or "auto".
        solver: A diffrax solver for that observer's flows. The plant's is the scenario's.

    Returns:
        The run's `Log`, with the truth in it.

    Raises:
        DivergenceError: If the plant's state overflows.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> scenario = jo.Scenario(jo.TriangularPlant(2), np.arange(100) * 0.01, d=1.0, noise=0.01)
        >>> jo.simulate(scenario, key=0)
        Log(100 samples over 0.99 s, 0.01 s apart, 0 missing; channels y: 1, x: 2, d: 1)
    """
    drawn = _checked(scenario)
    if key is None and scenario.is_random:
        raise InputError("This scenario is random, so give a key: key=jax.random.key(0).")
    if (observer is None) != (scenario.controller is None):
        raise InputError(
            "Pass observer= exactly when the scenario has a controller. In open loop, run the "
            "observer on the log with estimate()."
        )
    state = None
    if observer is not None:
        sampling = _sampling(observer, without_unused_y_std(observer, scenario), drawn, solver)
        check_if_known(observer, sampling.dt)
        state = begin(observer, sampling, initial_estimate(observer.plant, x0))
    result = _simulate(scenario, as_key(key), observer, state)
    if not is_traced(result):
        check_simulated(result.x, scenario.t, result)
    return Log(scenario.timeline, **result.signals(), smooth_input=drawn.u.function is not None)


def validate_scenario(
    observer: AbstractObserver, scenario: Scenario, solver: AbstractSolver | None
) -> Sampling:
    """Check that the observer fits the scenario, and describe its sampling."""
    return _sampling(observer, scenario, _checked(scenario), solver)


def _checked(scenario: Any) -> Scenario:
    """Check a scenario, and return one draw of it, in which random arrays are only shapes."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"Expected a jaxobs.Scenario, not {type(scenario).__name__}.")
    plant, timeline = scenario.plant, scenario.timeline
    if plant is not None and (timeline.even or not is_traced(timeline)):
        dt = timeline.dt if timeline.even else None
        intervals = timeline.intervals[1:] if dt is None else even_intervals(dt)
        check_sample_time(plant, intervals)
    drawn = scenario
    if scenario.randomize is not None:
        drawn = eqx.filter_eval_shape(Scenario.draw, scenario, as_key(0))
    check_channels(plant, signal_sizes(plant).outputs, drawn.u.samples.shape[1])
    return drawn


def _sampling(
    observer: AbstractObserver, scenario: Scenario, drawn: Scenario, solver: AbstractSolver | None
) -> Sampling:
    require_observer(observer)
    inputs, timeline = drawn.u.samples.shape[1], scenario.timeline
    check_channels(observer.plant, signal_sizes(scenario.plant).outputs, inputs)
    complete = drawn.dropout is None
    smooth_input = drawn.u.function is not None
    return validate_timeline(observer, timeline, inputs, complete, smooth_input, solver).sampling


@eqx.filter_jit
def _simulate(
    scenario: Scenario,
    key: PRNGKeyArray,
    observer: AbstractObserver | None,
    state: ObserverState | None,
) -> SimulatedRun:
    return run(scenario, key, observer, state)._replace(rows=None)
