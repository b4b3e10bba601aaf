"""A reference for tuning where there is no truth: a plant's smoothed states, from a log alone.

With no model, they come from the models that `differentiate` finds. With one, a Kalman smoother
runs on the plant itself, augmented with d, the slope of d, and the sensor's filtered noise.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from ...data.estimates import Estimate
from ...data.logs import Log
from ...numerics.arrays import Array
from ...observers.kalman.equations import resolvable_variances
from ...observers.kalman.observer import KalmanObserver
from ...plants.base import AbstractPlant
from ...plants.delays import AbstractDelayedPlant, PlantDelays, without_delays
from ...plants.linear import LinearPlant, as_linear
from ...plants.normal_forms import TriangularPlant
from ...plants.rest import at_rest
from ...running.estimate import estimate
from ...running.smooth import forward_and_back, smooth
from ..diagnostics.survey import Survey
from ..signal_models.channels import block_diagonal, kalman_filter, run_by_channel
from ..signal_models.models import HIGHEST_ORDER, discretised

# In units of what a few samples can resolve: the start's variance, and the first process noise.
_WIDE, _FIRST_NOISE = 1e4, 1e-6
# The search multiplies each variance by these factors, for as long as that gains this much.
_STRIDES, _MOST_STRIDES, _LEAST_GAIN = (30.0, 30.0, 3.0), 20, 0.1


def smoother_for(
    plant: AbstractPlant, log: Log, surveyed: Sequence[Survey]
) -> Callable[[Log], Float[np.ndarray, "samples states"]]:
    """Fit a smoother to `log`. From any log with no bad readings, it gives x and then d."""
    size = plant.states + plant.disturbances
    is_bare = getattr(plant, "phi", ...) is None and not PlantDelays.of(plant).has_any
    if isinstance(plant, TriangularPlant) and is_bare and plant.order < HIGHEST_ORDER:
        order = max(plant.order, 2)
        with jax.enable_x64(True):
            filters = [kalman_filter([survey.model(order)], order) for survey in surveyed]
        run = functools.partial(run_by_channel, forward_and_back, filters)
        return lambda log: _valid_x(run(log, log.y, order))[:, :size]
    with jax.enable_x64(True):
        observer, x0 = _fit_filter(jax.tree.map(np.array, plant), log, surveyed)

    def smoothed(log: Log) -> np.ndarray:
        with jax.enable_x64(True):
            return _valid_x(smooth(observer, jax.tree.map(np.array, log), x0))[:, :size]

    return smoothed


def _valid_x(est: Estimate) -> np.ndarray:
    return np.where(np.asarray(est.valid)[:, None], np.asarray(est.x), np.nan)


class _AugmentedPlant(AbstractDelayedPlant):
    """A plant whose state is another's x, its d, the slope of d, and the filtered noises."""

    plant: AbstractPlant
    noise_A: Float[Array, "k k"]
    noise_C: Float[Array, "p k"]
    states: int = eqx.field(static=True)
    inputs: int | None = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    disturbances: ClassVar[int] = 0

    def __init__(self, plant: AbstractPlant, noise_A: Array, noise_C: Array) -> None:
        self.plant, self.noise_A, self.noise_C = plant, noise_A, noise_C
        self.states = plant.states + 2 * plant.disturbances + len(noise_A)
        self.inputs, self.outputs, self.dt = plant.inputs, plant.outputs, plant.dt

    def dynamics(self, x: Array, u: Array, d: Array) -> Array:
        own, d, slope, noise = self._parts(x)
        # An integrator's pole is 1 in discrete time, and 0 in continuous time.
        pole = 0 if self.dt is None else 1
        parts = self.plant.dynamics(own, u, d), pole * d + slope, pole * slope, self.noise_A @ noise
        return jnp.concatenate(parts)

    def output(self, x: Array, u: Array, d: Array) -> Array:
        own, d, _, noise = self._parts(x)
        return jnp.asarray(self.plant.output(own, u, d)).reshape(-1) + self.noise_C @ noise

    def linearised(self, x: Array, u: Array) -> LinearPlant:
        A, B = jax.jacfwd(self.dynamics, (0, 1))(x, u, x[:0])
        C, D = jax.jacfwd(self.output, (0, 1))(x, u, x[:0])
        return LinearPlant(A, B, C, D, dt=self.dt)

    def _parts(self, x: Array) -> list[jax.Array]:
        return jnp.split(x, self.plant.states + self.plant.disturbances * np.arange(3))


def _fit_filter(
    plant: AbstractPlant, log: Log, surveyed: Sequence[Survey]
) -> tuple[KalmanObserver, Array]:
    """The augmented plant's Kalman filter, with the likeliest variances, and its first state."""
    log = jax.tree.map(np.array, log)
    dt = float(log.timeline.intervals[0])
    noise_A, noise_C, noise_Q, R = _noise_model(surveyed, plant.dt)
    augmented = _AugmentedPlant(without_delays(plant), noise_A, noise_C)
    n = augmented.states - len(noise_A)
    u = np.zeros(0) if log.u is None or plant.inputs == 0 else log.u[0]
    rest = eqx.filter_jit(at_rest)(plant, np.array([survey.y[0] for survey in surveyed]), u)
    x0 = np.pad(rest, (0, augmented.states - len(rest)))
    linear: Any = jax.device_get(eqx.filter_jit(augmented.linearised)(x0, u))
    F = linear.A if plant.dt else scipy.linalg.expm(linear.A * dt)
    sizes = np.array([max(s.noise_variance, r) for s, r in zip(surveyed, R, strict=True)])
    units = np.asarray(resolvable_variances(F, 0 * F, linear.C, np.diag(sizes)))
    P0 = np.append(_WIDE * units[:n], sizes @ np.repeat(noise_C[:, ::2], 2, axis=1))
    model = augmented if as_linear(plant) is None else linear
    if isinstance(plant, AbstractDelayedPlant):
        model = model._with_optional(**plant._given_optional())
    is_white = ~noise_C.any(axis=1)

    def observer(variances: np.ndarray) -> KalmanObserver:
        """`variances` holds Q for the n states before the noises, then R for each white channel."""
        Q = block_diagonal([np.diag(variances[:n]), noise_Q])
        sensors = R.copy()
        sensors[is_white] = variances[n:]
        return KalmanObserver(model, Q, sensors, P0)

    def likelihood(variances: np.ndarray) -> float:
        est = estimate(observer(variances), log, x0, throw=False)
        total = np.asarray(est.extra["log_likelihood"])[len(log) // 50 :].sum()
        return -np.inf if est.diverged or np.isnan(total) else float(total)

    first = np.append(_FIRST_NOISE * units[:n] / (1.0 if plant.dt else dt), R[is_white])
    return observer(_coordinate_search(likelihood, first)), x0


def _noise_model(surveyed: Sequence[Survey], dt: float | None) -> tuple[np.ndarray, ...]:
    """A, C and Q of the filtered noises, and the variances of the white ones."""
    blocks, R = [], []
    for survey in surveyed:
        found = survey.coloured
        if found is None:
            rounding = np.finfo(float).eps * (np.abs(survey.y).max() or 1.0)
            blocks.append((np.zeros((0, 0)), np.zeros((1, 0)), np.zeros((0, 0))))
            R.append(max(survey.noise.white, (1e3 * rounding) ** 2))
            continue
        A, Q = (part / found.step for part in found.model.noise())
        if dt is not None:
            A, Q = discretised(A * dt, Q * dt)
        blocks.append((A, np.eye(1, 2), Q * found.noise_std**2))
        R.append(found.noise_std**2 * found.model.white_share)
    return *map(block_diagonal, zip(*blocks, strict=True)), np.array(R)


def _coordinate_search(height: Callable[[np.ndarray], float], variances: np.ndarray) -> np.ndarray:
    """Roughly maximise `height`, a variance at a time. A gradient would take longer to compile."""
    best = height(variances)
    for stride in _STRIDES:
        # The smoothest explanations come last in the state, and are tried first.
        for chosen in np.eye(len(variances), dtype=bool)[::-1]:
            for factor in (stride, 1 / stride):
                trial = variances
                for _ in range(_MOST_STRIDES):
                    trial = np.where(chosen, factor * trial, trial)
                    found = height(trial)
                    if found > best + _LEAST_GAIN:
                        variances, best = trial, found
                    # A variance that is far too small has no effect yet, so flat ground is crossed.
                    elif found < best - _LEAST_GAIN or factor < 1:
                        break
    return variances
