"""`tune`, from its arguments to its result."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from ..data.estimates import Estimate
from ..data.logs import SIGNALS, Log
from ..errors import DivergenceError
from ..interface.observer import REMEDY, AbstractObserver, initial_estimate
from ..interface.samples import Sampling
from ..numerics.arrays import Array, ArrayLike
from ..numerics.checks import as_pytree, count, finite
from ..running.estimate import require_observer, row_layout
from ..simulation.scenario import Scenario
from ..simulation.simulate import as_key
from .batches import Data, gather
from .coordinates import Coordinates
from .descent import Progress, best_apart, descend, scattered
from .fit import Fit
from .losses import KINDS, Loss
from .objective import Objective, Values

_DEFAULT_STARTS = 4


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
    x0: ArrayLike | None = None,
    key: PRNGKeyArray | int | None = None,
    runs: int = 16,
    tail: float | None = None,
    holdout: float = 0.2,
    validation: Log | Sequence[Log] | Scenario | None = None,
    starts: int | None = None,
    steps: int = 300,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool | None = None,
) -> Fit:
    """Adjust the parameters named in `params` to minimise a loss on `data`.

    The result is never worse than `observer`, unless that breaks `bounds`. Ctrl-C returns the
    best found so far.

    Args:
        data: A log, several logs, or a scenario, which is simulated `runs` times from `key`.
        params: By default, the observer's `tuned_by_default`.
        skip: Seconds left out of the loss at the start. By default a tenth of each log, or
            the observer's buffer if that is longer.
        loss: "estimation" (against the truth), "prediction" (of y, up to `horizon` samples
            ahead), "tracking" (of a closed loop's reference), or `loss(estimate, log)`, which
            returns one number or one per sample. By default tracking where there is a
            reference, else estimation where there is truth, else prediction.
        weights: Of the squared errors, by signal: `{"x": (1, 0.1), "d": 5}`, or `{"y": ...}`.
            Signals that it leaves out do not count. By default all count with weight 1.
        bounds: `(lower, upper)` by parameter name. Poles are bounded in real part, or in modulus
            if discrete, or by a `Poles` region.
        x0: The observer's initial estimate.
        tail: Minimise the mean of this share of the worst runs (CVaR) in place of the mean.
        holdout: The share at the end of each log that is kept for validation only.
        validation: Data to validate on, in place of the held-out ends or fresh runs.
        starts: Descents to run at once. By default four where the loss has many basins.
        steps: The most gradient evaluations to make.
        optimizer: Any optax optimiser. It sees coordinates of order one and the log of the loss.
            The default, L-BFGS in a trust radius, needs no learning rate.
        progress: Whether to show a progress bar; by default, on a terminal only.
    """
    require_observer(observer)
    names = _names(observer, params)
    if not 0 <= holdout < 1 or tail is not None and not 0 < tail <= 1:
        raise ValueError(f"holdout must be in [0, 1) and tail in (0, 1], not {holdout} and {tail}.")
    count(steps, "steps", least=0)
    key = as_key(key)
    split = gather(
        observer,
        data,
        validation,
        skip=skip,
        holdout=holdout,
        runs=count(runs, "runs"),
        key=key,
        may_pad=not callable(loss),
    )
    measure = _loss(observer, split, loss, weights, count(horizon, "horizon"), tail, x0)
    if split.shared and callable(loss):
        per_sample = eqx.filter_eval_shape(measure.by_sample, observer, split.tuning[0])[0].shape[1]
        # One number for a whole log cannot be split into a tuned and a held-out part.
        split = split if per_sample > 1 else split._replace(held_out=[])
    coordinates = Coordinates(observer, names, bounds or {}, split.interval)
    objective = Objective(observer, coordinates, measure, split)
    if (widened := coordinates.widened(objective.loss_at)) is not coordinates:
        coordinates, objective = widened, Objective(observer, widened, measure, split)
    given = objective.score(coordinates.given)
    if not given.samples:
        raise ValueError("No sample is left to tune on. Lower skip or holdout.")
    given_is_valid = objective.allows(coordinates.given)
    initial_loss = given.loss if given_is_valid else np.inf
    fallback = initial_loss if coordinates.given_in_bounds else np.inf

    reached, history, interrupted = None, [initial_loss], False
    try:
        points, typical = _starting_points(objective, coordinates, starts, key)
        if not len(points):
            observer.check(split.interval)
            raise DivergenceError(f"No start was found that has a finite loss. {REMEDY}")
        trail = itertools.islice(descend(objective.problem(typical), points, optimizer), steps)
        hidden = None if progress is None else not progress
        with tqdm(trail, "tuning", steps, leave=False, disable=hidden) as bar:
            for reached in bar:
                history.append(min(fallback, float(objective.loss_of(reached.values.min()))))
                bar.set_postfix(loss=f"{history[-1]:.4g}", refresh=False)
    except KeyboardInterrupt:
        interrupted = True
    return _conclude(
        objective, coordinates, split, measure, reached, history, fallback, interrupted
    )


def _names(observer: AbstractObserver, params: Sequence[str] | str | None) -> tuple[str, ...]:
    params = observer.tuned_by_default if params is None else params
    names = (params,) if isinstance(params, str) else tuple(dict.fromkeys(params))
    if not names:
        raise ValueError("There is nothing to tune. Name at least one parameter in params.")
    return names


def _loss(
    observer: AbstractObserver,
    data: Data,
    loss: Any,
    weights: dict[str, ArrayLike] | None,
    horizon: int,
    tail: float | None,
    x0: ArrayLike | None,
) -> Loss:
    scenario, signals = data.tuning[0].scenario, data.tuning[0].signals
    tracks = scenario is not None and scenario.reference is not None
    if weights is not None:
        if not isinstance(weights, dict) or callable(loss):
            raise ValueError("weights must be a dict such as {'d': 1}, for a built-in loss.")
        weights = {name: finite(value, "weights") for name, value in weights.items()}
        if any((w < 0).any() for w in weights.values()) or not any(map(np.any, weights.values())):
            raise ValueError("weights must not be negative, nor all zero.")
    start = initial_estimate(observer, x0)
    if loss is None:
        has_truth = signals is None or _has_truth(observer, data.tuning[0].sampling, signals)
        loss = (
            "tracking" if tracks else "estimation" if has_truth and horizon == 1 else "prediction"
        )
    if not callable(loss) and loss not in KINDS:
        raise ValueError(f"loss must be one of {KINDS} or a function, not {loss!r}.")
    if loss == "tracking" and not tracks:
        raise ValueError("The tracking loss needs a Scenario with a controller and a reference.")
    if horizon > 1 and loss != "prediction":
        raise ValueError("horizon applies to the prediction loss only.")
    kind, function = (None, as_pytree(loss, "loss")) if callable(loss) else (loss, None)
    return Loss(kind, function, weights, start, horizon, tail)


def _has_truth(observer: AbstractObserver, sampling: Sampling, signals: dict[str, Array]) -> bool:
    row = row_layout(observer, sampling, signals["u"].shape[-1] if "u" in signals else 0)
    return any(name in signals and getattr(row, name) is not None for name in SIGNALS)


def _starting_points(
    objective: Objective, coordinates: Coordinates, starts: int | None, key: PRNGKeyArray
) -> tuple[Array, float]:
    """The given observer and the best of a scattered search, with a typical loss among them."""
    has_basins = coordinates.basins.any()
    starts = (_DEFAULT_STARTS if has_basins else 1) if starts is None else count(starts, "starts")
    typical = objective.loss_at(coordinates.start)
    points = coordinates.start[None][: int(np.isfinite(typical))]
    if len(points) < starts:
        moving = coordinates.basins | (not has_basins)
        seed = int(jax.random.key_data(key).ravel()[-1])
        candidates = scattered(
            coordinates.start, coordinates.lower, coordinates.upper, moving, seed
        )
        losses = np.array([objective.loss_at(z) for z in candidates])
        points = np.concatenate([points, best_apart(candidates, losses, starts - len(points))])
        typical = min(typical, losses.min())
    return points, typical


def _conclude(
    objective: Objective,
    coordinates: Coordinates,
    data: Data,
    measure: Loss,
    reached: Progress | None,
    history: list[float],
    fallback: float,
    interrupted: bool,
) -> Fit:
    def held_out(values: Values) -> Any:
        return objective.score(values, data.held_out) if data.held_out else None

    values, loss, resting = coordinates.given, history[0], ()
    before = held_out(values)
    after: Any = before
    best = 0 if reached is None else int(reached.values.argmin())
    if reached is not None and np.isinf(reached.values[best]):
        raise DivergenceError(
            "The loss has no finite gradient at any start. Look for a square root or a norm of "
            "zero in phi or in the loss."
        )
    if reached is not None:
        found = objective.values_at(reached.points[best])
        score, check = objective.score(found), held_out(found)
        gain = (fallback - score.loss) * score.samples
        if data.shared and check is not None and check.samples and np.isfinite(gain):
            # It must be no worse over the whole log either.
            gain = min(gain, gain + (before.loss - check.loss) * check.samples)
        if gain > 0:
            values, loss, after = found, score.loss, check
        if gain > 0 or score.loss >= fallback:
            resting = coordinates.resting(reached.points[best])
            resting = resting or tuple(coordinates.charts) * bool(reached.blocked[best])
    observer = objective.observer_with(values)
    validated = bool(data.held_out) and after.samples > 0
    return Fit(
        observer=observer,
        parameters={name: observer.parameter(name) for name in values},
        loss_name=measure.kind or "custom",
        loss=loss,
        initial_loss=history[0],
        history=np.array(history),
        validation_loss=after.loss if validated else None,
        initial_validation_loss=before.loss if validated else None,
        validation_error=after.standard_error(measure.tail) if validated else None,
        start_losses=np.zeros(0) if reached is None else np.sort(objective.loss_of(reached.values)),
        at_bounds=resting,
        converged=reached is not None and bool(reached.converged[best]),
        interrupted=interrupted,
    )
