"""A stand-in for the truth: the smoothed states of a plant, from a log alone.

With no model, they come from the models that `differentiate` finds. With one, a Kalman smoother
runs on the plant itself, extended by the sensor's filtered noise and by the slope of d.
"""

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
from ...observers.kalman.diffuse import resolution
from ...observers.kalman.observer import KalmanObserver
from ...plants.base import AbstractPlant
from ...plants.linear import LinearPlant, as_linear
from ...plants.normal_forms import TriangularPlant
from ...plants.rest import at_rest
from ...running.estimate import estimate
from ...running.smooth import smooth
from ..diagnostics.survey import Survey
from ..signal_models.channels import observer_of
from ..signal_models.models import HIGHEST_ORDER, sampled
from .runs import by_channel

# x and then d, NaN where they are not known, from a log whose y is clean.
Smoother = Callable[[Log], Float[np.ndarray, "samples states"]]
# In units of what a few samples can resolve: the start's variance, and the first process noise.
_WIDE, _FIRST_NOISE = 1e4, 1e-6
# The search multiplies each variance by these factors, for as long as that gains this much.
_STRIDES, _MOST_STRIDES, _LEAST_GAIN = (30.0, 30.0, 3.0), 20, 0.1


def smoother_for(plant: AbstractPlant, log: Log, seen: Sequence[Survey]) -> Smoother:
    """Fitted to `log`, whose channels have been `seen`."""
    if isinstance(plant, TriangularPlant) and plant.phi is None and plant.order < HIGHEST_ORDER:
        derivatives = max(plant.order, 2)
        with jax.enable_x64(True):
            filters = [observer_of([survey.model(derivatives)], derivatives) for survey in seen]
        size = plant.states + plant.disturbances
        return lambda log: _known(by_channel(smooth, filters, log, log.y, derivatives))[:, :size]
    with jax.enable_x64(True):
        observer, x0 = _fitted(jax.tree.map(np.array, plant), log, seen)

    def smoothed(log: Log) -> np.ndarray:
        with jax.enable_x64(True):
            found = _known(smooth(observer, jax.tree.map(np.array, log), x0))
        return found[:, : plant.states + plant.disturbances]

    return smoothed


def _known(est: Estimate) -> np.ndarray:
    return np.where(np.asarray(est.valid)[:, None], np.asarray(est.x), np.nan)


class _Sensed(AbstractPlant):
    """Its state is the plant's x, its d, the slope of d, and the sensors' filtered noise."""

    plant: AbstractPlant
    noise: Float[Array, "k k"]
    heard: Float[Array, "p k"]
    states: int = eqx.field(static=True)
    inputs: int | None = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    disturbances: ClassVar[int] = 0

    def __init__(self, plant: AbstractPlant, noise: Array, heard: Array) -> None:
        self.plant, self.noise, self.heard = plant, noise, heard
        self.states = plant.states + 2 * plant.disturbances + len(noise)
        self.inputs, self.outputs, self.dt = plant.inputs, plant.outputs, plant.dt

    def dynamics(self, x: Array, u: Array, d: Array) -> Array:
        own, d, slope, noise = self._parts(x)
        stays = self.dt is not None
        parts = self.plant.dynamics(own, u, d), stays * d + slope, stays * slope, self.noise @ noise
        return jnp.concatenate(parts)

    def output(self, x: Array, u: Array, d: Array) -> Array:
        own, d, _, noise = self._parts(x)
        return jnp.asarray(self.plant.output(own, u, d)).reshape(-1) + self.heard @ noise

    def linearised(self, x: Array, u: Array) -> LinearPlant:
        A, B = jax.jacfwd(self.dynamics, (0, 1))(x, u, x[:0])
        C, D = jax.jacfwd(self.output, (0, 1))(x, u, x[:0])
        return LinearPlant(A, B, C, D, dt=self.dt)

    def _parts(self, x: Array) -> list[jax.Array]:
        return jnp.split(x, self.plant.states + self.plant.disturbances * np.arange(3))


def _fitted(plant: AbstractPlant, log: Log, seen: Sequence[Survey]) -> tuple[KalmanObserver, Array]:
    log, (noise, heard, driven, R) = jax.tree.map(np.array, log), _noises(seen, plant.dt)
    moving, dt = plant.states + 2 * plant.disturbances, float(log.timeline.intervals[0])
    sensed = _Sensed(plant, noise, heard)
    u = np.zeros(0) if log.u is None or plant.inputs == 0 else log.u[0]
    rest = eqx.filter_jit(at_rest)(plant, np.array([survey.y[0] for survey in seen]), u)
    x0 = np.pad(rest, (0, sensed.states - len(rest)))
    linear: Any = jax.device_get(eqx.filter_jit(sensed.linearised)(x0, u))
    F = linear.A if plant.dt else scipy.linalg.expm(linear.A * dt)
    sizes = np.array([max(s.noise_variance, r) for s, r in zip(seen, R, strict=True)])
    units = np.asarray(resolution(F, 0 * F, linear.C, np.diag(sizes)))
    P0 = np.append(_WIDE * units[:moving], sizes @ np.repeat(heard[:, ::2], 2, axis=1))
    is_white = ~heard.any(axis=1)

    def observer(variances: np.ndarray) -> KalmanObserver:
        Q = np.asarray(scipy.linalg.block_diag(np.diag(variances[:moving]), driven))
        sensors = R.copy()
        sensors[is_white] = variances[moving:]
        return KalmanObserver(sensed if as_linear(plant) is None else linear, Q, sensors, P0)

    def likelihood(variances: np.ndarray) -> float:
        est = estimate(observer(variances), log, x0, throw=False)
        total = np.asarray(est.extra["log_likelihood"])[len(log) // 50 :].sum()
        return -np.inf if est.diverged or np.isnan(total) else float(total)

    first = np.append(_FIRST_NOISE * units[:moving] / (1.0 if plant.dt else dt), R[is_white])
    return observer(_climbed(likelihood, first)), x0


def _noises(seen: Sequence[Survey], dt: float | None) -> tuple[np.ndarray, ...]:
    """A, C and Q of the filtered noises, and the variances of the white ones."""
    A, C, Q, R = [np.zeros((0, 0))], [np.zeros((0, 0))], [np.zeros((0, 0))], []
    for survey in seen:
        if (found := survey.coloured) is None:
            rounding = np.finfo(float).eps * (np.abs(survey.y).max() or 1.0)
            C, R = [*C, np.zeros((1, 0))], [*R, max(survey.noise.white, (1e3 * rounding) ** 2)]
            continue
        pair = (part / found.step for part in found.model.noise())
        own, driven = pair if dt is None else sampled(*(part * dt for part in pair))
        A, C, Q = [*A, own], [*C, np.eye(1, 2)], [*Q, driven * found.noise_std**2]
        R.append(found.noise_std**2 * found.model.white)
    return *(np.asarray(scipy.linalg.block_diag(*blocks)) for blocks in (A, C, Q)), np.array(R)


def _climbed(height: Callable[[np.ndarray], float], variances: np.ndarray) -> np.ndarray:
    """A gradient would take longer to compile than this takes to run, and a rough top will do."""
    best = height(variances)
    for stride in _STRIDES:
        # The smoothest explanations come last in the state, and are tried first.
        for chosen in np.eye(len(variances), dtype=bool)[::-1]:
            for factor in (stride, 1 / stride):
                trial = variances
                for _ in range(_MOST_STRIDES):
                    trial = np.where(chosen, factor * trial, trial)
                    if (found := height(trial)) > best + _LEAST_GAIN:
                        variances, best = trial, found
                    # A variance that is far too small has no effect yet, so flat ground is crossed.
                    elif found < best - _LEAST_GAIN or factor < 1:
                        break
    return variances
