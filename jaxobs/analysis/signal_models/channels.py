"""A channel's model in its own units, and the Kalman filter for one or several channels."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float

from ...data.estimates import Estimate
from ...data.logs import Log
from ...errors import InputError, argument
from ...interface.observer import AbstractObserver
from ...numerics.arrays import Array
from ...observers.kalman.observer import KalmanObserver
from ...plants.linear import LinearPlant
from ...running.estimate import Job, Passes, run
from ..sensor.breaks import Break
from ..sensor.noise import Samples, find_staircase
from .likelihood import MOST_BANDWIDTH
from .models import HIGHEST_ORDER, SignalModel
from .selection import Noise, likeliest, likeliest_of_stairs, likeliest_with_white_noise

# A fit needs this many samples beyond those that fix the signal.
_SPARE_SAMPLES = 5
# The grid's step is the usual mean of this many intervals, which evens out jitter and bursts.
_AVERAGED = 48
# In steps for each sample. It is whole at any decimation, so that an even log stays so.
_LONG_HOLE = 64
# No sample counts as more accurate than this share of the usual y_std.
_LEAST_STD = 1e-3
# A bandwidth that was printed may be given back, though it was rounded.
_MOST_GIVEN, _MOST_RESONANCE = 1.01 * MOST_BANDWIDTH, 3.03


class ChannelModel(NamedTuple):
    """A `SignalModel`, which has no units, with a channel's scales of time and of noise."""

    model: SignalModel
    # The seconds that the model counts as one.
    step: float
    noise_std: float
    # The `y_std` of a sample that has that noise.
    usual_std: float = 1.0
    # The other reading, where a wiggle may be filtered noise or motion.
    rival: "ChannelModel | None" = None

    @staticmethod
    def fit(
        t: Samples,
        y: Samples,
        derivatives: int,
        noise: Noise = None,
        y_std: Samples | None = None,
        restarts: Sequence[int] | np.ndarray = (),
    ) -> "ChannelModel":
        """The likeliest model with that many derivatives. At `restarts` its past is forgotten."""
        lowest = derivatives + 1
        if len(y) < lowest + _SPARE_SAMPLES:
            raise InputError(
                f"{derivatives} derivative(s) need at least {lowest + _SPARE_SAMPLES} samples, and "
                f"a channel has {len(y)}. Use a longer log, or ask for fewer derivatives."
            )
        span = min(_AVERAGED, max(len(t) // 8, 1))
        step = float(np.median(t[span:] - t[:-span]) / span)
        size = float(np.ptp(y)) or 1.0
        # The grid starts again after so long a hole.
        holes = _LONG_HOLE * len(t) * np.searchsorted(restarts, np.arange(len(t)), side="right")
        scaled = (t - t[0]) / step + holes, (y - y[0]) / size

        def orders(samples: int) -> range:
            return range(lowest, max(lowest, min(samples // 4, HIGHEST_ORDER)) + 1)

        stairs, usual = find_staircase(*scaled), 1.0 if y_std is None else np.median(y_std) or 1.0
        if y_std is not None and np.ptp(y_std):
            variances = np.maximum(y_std / usual, _LEAST_STD) ** 2
            readings = [likeliest_with_white_noise(*scaled, orders(len(y)), variances)]
        elif stairs is None or len(y) // stairs.dwell < lowest + _SPARE_SAMPLES:
            readings = likeliest(*scaled, orders(len(y)), noise)
        else:
            readings = [likeliest_of_stairs(*scaled, stairs, orders(len(y) // stairs.dwell))]
        # A signal with no noise at all still has its rounding.
        least = np.finfo(float).eps * (np.abs(y).max() or 1.0)
        chosen, *rivals = (
            ChannelModel(
                each.model, step, max(size * each.noise_variance**0.5, least), float(usual)
            )
            for each in readings
        )
        return chosen._replace(rival=rivals[0] if rivals else None)

    def with_bandwidth(self, bandwidth: float) -> "ChannelModel":
        """With this one, in rad/s, and without a resonance that is far above it."""
        if bandwidth * self.step > _MOST_GIVEN:
            raise InputError(
                argument("bandwidth") + f" is in rad/s, and samples {self.step:.3g} s apart allow "
                f"at most {MOST_BANDWIDTH / self.step:.3g}, not {bandwidth:g}."
            )
        model = self.model._replace(bandwidth=bandwidth * self.step)
        is_within = model.resonance <= _MOST_RESONANCE * model.bandwidth
        return self._replace(
            model=model._replace(resonance=model.resonance * is_within), rival=None
        )

    def __str__(self) -> str:
        model = self.model
        hertz = 1 / (2 * np.pi * self.step)
        text = f"{model.order} integrators, bandwidth {model.bandwidth * hertz:.3g} Hz"
        if model.resonance:
            text += f", resonance at {model.resonance * hertz:.3g} Hz"
        if not model.colour:
            return f"{text}; white noise of {self.noise_std:.2g} RMS"
        return (
            f"{text}; noise of {self.noise_std:.2g} RMS, {1 - model.white_share:.0%} of its power "
            f"filtered at {model.cutoff * hertz:.3g} Hz"
        )

    def matrices(self) -> tuple[np.ndarray, ...]:
        """A, C, and the diagonals of Q, R and P0. Derivatives are per second."""
        model, variance = self.model, self.noise_std**2
        parts = [model.signal(), model.noise()] if model.colour else [model.signal()]
        A, Q = map(block_diagonal, zip(*parts, strict=True))
        noise_states = len(A) - model.order
        units = np.append(self.step ** -np.arange(float(model.order)), np.ones(noise_states))
        A = A * np.outer(units, 1 / units) / self.step
        C = np.isin(np.arange(len(A)), (0, model.order))[None].astype(float)
        Q = variance * np.diagonal(Q) * units**2 / self.step
        P0 = np.repeat([np.inf, variance * (1 - model.white_share)], [model.order, noise_states])
        return A, C, Q, np.array([variance * model.white_share / self.usual_std**2]), P0


def kalman_filter(channels: Sequence[ChannelModel], derivatives: int) -> KalmanObserver:
    """The filter whose state starts with every channel's value, then every derivative in turn."""
    A, C, Q, R, P0 = zip(*(channel.matrices() for channel in channels), strict=True)
    rank = np.concatenate([np.minimum(np.arange(len(block)), derivatives + 1) for block in A])
    order = np.argsort(rank, kind="stable")
    A, C = block_diagonal(A)[np.ix_(order, order)], block_diagonal(C)[:, order]
    Q, R, P0 = map(np.concatenate, (Q, R, P0))
    return KalmanObserver(LinearPlant(A, None, C), Q[order], R, P0[order])


def run_by_channel(
    passes: Passes,
    observers: Sequence[AbstractObserver],
    log: Log,
    y: Float[Array, "samples channels"],
    derivatives: int,
    breaks: Sequence[Sequence[Break]] = (),
) -> Estimate:
    """Run each channel's filter alone, since a filter's cost grows as the cube of its states.

    Each is told of its channel's `breaks`. The result's states are ordered as in `kalman_filter`.
    """

    def alone(k: int, observer: AbstractObserver) -> Estimate:
        own = Log(timeline, y[:, k], y_std=None if log.y_std is None else log.y_std[:, k])
        job = Job.validated(observer, own, None, None)
        if breaks and breaks[k]:
            kick = np.zeros((len(log), observer.plant.states))
            for row, leaps in breaks[k]:
                kick[row, : derivatives + 1][:3] = leaps[: derivatives + 1]
            job = job._replace(kick=kick)
        return jax.device_get(run(passes, job, own, throw=True))

    with jax.enable_x64(True):
        # A copy, since JAX confuses the precisions of an array that it has met in both.
        timeline = jax.tree.map(np.array, log.timeline)
        estimates = list(itertools.starmap(alone, enumerate(observers)))

    def interleaved(name: str) -> np.ndarray:
        columns = [getattr(est, name)[:, : derivatives + 1] for est in estimates]
        return np.stack(columns, axis=-1).reshape(len(log), -1)

    signals = {name: interleaved(name) for name in ("x", "x_std", "y")}
    valid = np.all([est.valid for est in estimates], axis=0)
    return dataclasses.replace(estimates[0], **signals, valid=valid, extra={})


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    return np.asarray(scipy.linalg.block_diag(*blocks))
