"""`tune`, from its arguments to its result."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from ..analysis.diagnostics.findings import Findings
from ..data.estimates import Estimate
from ..data.logs import Log
from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..interface.parameters import optional_name, parameter_paths, read_parameter
from ..interface.starts import GivenStart
from ..numerics.arrays import Array, ArrayLike, on_device
from ..numerics.checks import count
from ..running.validation import require_observer, without_unused_y_std
from ..simulation.run import as_key
from ..simulation.scenario import Scenario
from .batches import Batcher, DefaultHoldout
from .closed_loop import Demands, LoopMargins, is_closed_loop
from .coordinates.vector import Coordinates
from .delays import ready_for_delays
from .fit import Fit
from .losses import WithController
from .no_truth.findings import findings, overfitted
from .noise_floor import rounding_bounds
from .objective import Objective
from .search.search import Search
from .search.starts import count_starts
from .task import TuneArguments, checked_weights, task_for

_HOLDOUT = DefaultHoldout(0.2)


def tune(
    observer: AbstractObserver,
    data: Log | Sequence[Log] | Scenario,
    params: Sequence[str] | str | None = None,
    skip: float | None = None,
    *,
    loss: str | Callable[[Estimate, Log], Array] | None = None,
    weights: dict[str, ArrayLike] | None = None,
    horizon: int = 1,
    bounds: dict[str, Any] | None = None,
    x0: GivenStart = None,
    key: PRNGKeyArray | int | None = None,
    runs: int = 16,
    tail: float | None = None,
    holdout: float = _HOLDOUT,
    validation: Log | Sequence[Log] | Scenario | None = None,
    starts: int | None = None,
    steps: int = 300,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool | None = None,
    solver: diffrax.AbstractSolver | None = None,
    delay_margin: float | None = None,
    peak_sensitivity: float | None = None,
) -> Fit:
    """Adjust an observer's parameters, by gradient descent, to minimise a loss on data.

    On the data that was tuned on, the result is never worse than `observer`, unless `observer`
    breaks `bounds` or a margin that is asked for. Held-out data only validates the result. Ctrl-C
    returns the best found so far.

    Args:
        observer: Any observer. Its present values are where the search starts.
        data: A log, several logs, or a scenario, which is simulated `runs` times from `key`.
        params: The names of the parameters to tune; by default `observer.tuned_by_default`. Those
            of a scenario's controller, if it is an Equinox module, are such as "controller.kp".
        skip: Seconds left out of the loss at the start. By default a tenth of each log, or
            the observer's buffer if that is longer; but none if all the motion is there.
        loss: "estimation" (against the truth), "smoothed" (against a smoother, in its place),
            "prediction" (of y, up to `horizon` samples ahead), "tracking" (of a closed loop's
            reference), "likelihood" (of y, for a `KalmanObserver`), "band" (for a narrow
            `SinusoidObserver`), or `loss(estimate, log)`, which returns one number or one per
            sample. By default tracking where there is a reference, else likelihood where it
            applies, else estimation where there is truth. With none, it is prediction unless the
            noise would mislead that, and spikes are left out.
        weights: The weight of each signal's squared error: `{"x": (1, 0.1), "d": 5}`, or
            `{"y": ...}`. Signals that are left out do not count. By default all have weight 1.
        horizon: How many samples ahead the prediction loss looks.
        bounds: `(lower, upper)` by parameter name. Poles are bounded in real part, or in modulus
            if discrete, or by a `Poles` region. A plant's delay is by default sought from 0 to its
            `max_delay`, or else to 50 samples (16 for each of several outputs) or twice its start.
        x0: The observer's initial estimate. By default zero, or "auto" on a log with no truth.
        key: A JAX key or a seed, for a scenario's runs and for scattered starts.
        runs: How many runs of a random scenario to tune on.
        tail: Minimise the mean of this share of the worst runs (CVaR) in place of the mean.
        holdout: The share at the end of each log that is kept for validation only.
        validation: Data to validate on, in place of the held-out ends or fresh runs.
        starts: Descents to run at once. By default four where the loss has many basins.
        steps: The most gradient evaluations to make.
        optimizer: Any optax optimiser. It sees coordinates of order one and the log of the loss.
            The default, L-BFGS in a trust radius, needs no learning rate.
        progress: Whether to show a progress bar; by default, on a terminal only.
        solver: A diffrax solver for the observer's flows, as for `estimate`.
        delay_margin: In a closed loop, the seconds of further delay that it must bear.
        peak_sensitivity: In a closed loop, the most that its peak sensitivity may be. With either
            margin there is one start. If no observer keeps them, a warning and a finding say so.

    Returns:
        A `Fit`, with the tuned `observer` and how far to trust it.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> t = np.arange(4000) * 0.002
        >>> y = np.sin(2 * t) + np.random.default_rng(0).normal(0, 0.01, len(t))
        >>> fit = jo.tune(jo.HighGainObserver(jo.TriangularPlant(2), theta=3.0), jo.Log(t, y))
        >>> print(f"theta = {fit.observer.theta:.0f}, by the {fit.loss_name} loss")
        theta = 17, by the prediction loss
    """
    require_observer(observer)
    data, validation = _with_usable_y_std(observer, data, validation)
    names = _names(observer, params)
    key = as_key(key)
    bounds = bounds or {}
    if not isinstance(bounds, dict):
        raise InputError(f"bounds must be a dict, such as {{{names[0]!r}: (lower, upper)}}.")
    demands = Demands.checked(delay_margin, peak_sensitivity, data)
    of_controller = _controller_values(observer, names, data)
    own = [name for name in names if name not in of_controller]
    observer, bounds = ready_for_delays(observer, own, bounds, data)
    if not 0 <= holdout < 1 or (tail is not None and not 0 < tail <= 1):
        raise InputError(f"holdout must be in [0, 1) and tail in (0, 1], not {holdout} and {tail}.")
    count(steps, "steps", least=0)
    batcher = Batcher(observer, solver, skip, count(runs, "runs"), whole_logs=callable(loss))
    checked = checked_weights(weights, loss)
    horizon = count(horizon, "horizon")
    tuned = tuple(of_controller), any(optional_name(observer, name) for name in own)
    arguments = TuneArguments(data, validation, holdout, loss, checked, horizon, tail, x0, *tuned)
    task = task_for(batcher, arguments, key)

    batches, held_out, dt = task.data
    kept_to = rounding_bounds(observer, names, data) | bounds
    coordinates = Coordinates.of(observer, names, kept_to, dt, of_controller)
    objective = Objective(observer, coordinates, task.loss, on_device(batches), np.asarray(dt))
    given = objective.evaluate(coordinates.given)
    if not given.samples:
        raise InputError("No sample is left to tune on. Lower skip or holdout.")
    if validation is None and not isinstance(data, Scenario) and not given.is_by_sample:
        # One number for a whole log cannot be split into a tuned and a held-out part.
        held_out = []
    initial_loss = given.loss if objective.allows(coordinates.given) else np.inf
    to_beat = np.inf if any(map(coordinates.starts_outside, kept_to)) else initial_loss

    validates_motion = task.no_truth is None or task.no_truth.window.validates_motion
    search = Search(objective, [initial_loss], to_beat, validates_motion)
    loop = None
    if isinstance(data, Scenario) and data.controller is not None:
        loop = LoopMargins(objective, data, solver, demands)
    try:
        if loop is not None and any(demands):
            search.run_within(loop, key, optimizer, steps, progress)
        else:
            search.run(count_starts(coordinates, starts), key, optimizer, steps, progress)
    except KeyboardInterrupt:
        search.interrupted = True
    fit = dataclasses.replace(search.fit(given, held_out), skip=task.batcher.skip)
    if task.no_truth is None:
        fit = fit if loop is None else loop.reported(fit)
        return dataclasses.replace(fit, findings=Findings.ranked([*fit.findings, *overfitted(fit)]))
    found = findings(fit, task.batcher, task.no_truth, search.objective, set(bounds))
    return dataclasses.replace(fit, loss_reason=task.no_truth.reason, findings=found)


def _with_usable_y_std(observer: AbstractObserver, data: Any, validation: Any) -> tuple[Any, Any]:
    usable = without_unused_y_std(observer, data)
    # One warning does for both.
    with warnings.catch_warnings(action="ignore" if usable is not data else None):
        return usable, without_unused_y_std(observer, validation)


def _controller_values(
    observer: AbstractObserver, names: tuple[str, ...], data: Any
) -> dict[str, Any]:
    """The present values of those `names` that are the controller's."""
    known = parameter_paths(observer)
    wanted = [name for name in names if name.split(".")[0] == "controller" and name not in known]
    if not wanted:
        return {}
    if not is_closed_loop(data):
        raise InputError(f"To tune {wanted[0]}, tune needs a Scenario with a controller.")
    holder = WithController(data.controller)
    known = [name for name in parameter_paths(holder) if name.startswith("controller")]
    for name in wanted:
        if name not in known:
            has = f"It has {', '.join(known)}." if known else ""
            remedy = has or "Write it as an Equinox module, with its gains as fields."
            raise InputError(f"The controller has no parameter {name!r}. {remedy}")
    return {name: read_parameter(holder, name) for name in wanted}


def _names(observer: AbstractObserver, params: Sequence[str] | str | None) -> tuple[str, ...]:
    params = observer.tuned_by_default if params is None else params
    names = (params,) if isinstance(params, str) else tuple(dict.fromkeys(params))
    if not names:
        raise InputError("There is nothing to tune. Name at least one parameter in params.")
    return names
