"""A channel's model in its own units, and the Kalman filter for one or several channels."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float

from ...data.estimates import Estimate
from ...data.logs import Log
from ...errors import InputError
from ...interface.observer import AbstractObserver
from ...numerics.arrays import Array
from ...observers.kalman.observer import KalmanObserver
from ...plants.linear import LinearPlant
from ..sensor.noise import Samples, find_staircase
from .models import HIGHEST_ORDER, SignalModel
from .selection import likeliest, likeliest_of_stairs

# A fit needs this many samples beyond those that fix the signal.
_SPARE_SAMPLES = 5
# The grid's step is the usual mean of this many intervals, which evens out jitter and bursts.
_AVERAGED = 48


class ChannelModel(NamedTuple):
    """A `SignalModel`, which has no units, with a channel's scales of time and of noise."""

    model: SignalModel
    # The seconds that the model counts as one.
    step: float
    noise_std: float

    @staticmethod
    def fit(t: Samples, y: Samples, derivatives: int) -> "ChannelModel":
        """The likeliest model that has that many derivatives."""
        t, y = t[~np.isnan(y)], y[~np.isnan(y)]
        lowest = derivatives + 1
        if len(y) < lowest + _SPARE_SAMPLES:
            raise InputError(
                f"{derivatives} derivative(s) need at least {lowest + _SPARE_SAMPLES} samples, and "
                f"a channel has {len(y)}. Use a longer log, or ask for fewer derivatives."
            )
        span = min(_AVERAGED, max(len(t) // 8, 1))
        step = float(np.median(t[span:] - t[:-span]) / span)
        size = float(np.ptp(y)) or 1.0
        scaled = (t - t[0]) / step, (y - y[0]) / size

        def orders(samples: int) -> range:
            return range(lowest, max(lowest, min(samples // 4, HIGHEST_ORDER)) + 1)

        stairs = find_staircase(*scaled)
        if stairs is None or len(y) // stairs.dwell < lowest + _SPARE_SAMPLES:
            found = likeliest(*scaled, orders(len(y)))
        else:
            found = likeliest_of_stairs(*scaled, stairs, orders(len(y) // stairs.dwell))
        # A signal with no noise at all still has its rounding.
        least = np.finfo(float).eps * (np.abs(y).max() or 1.0)
        return ChannelModel(found.model, step, max(size * found.noise_variance**0.5, least))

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
        return A, C, Q, np.array([variance * model.white_share]), P0


def kalman_filter(channels: Sequence[ChannelModel], derivatives: int) -> KalmanObserver:
    """The filter whose state starts with every channel's value, then every derivative in turn."""
    A, C, Q, R, P0 = zip(*(channel.matrices() for channel in channels), strict=True)
    rank = np.concatenate([np.minimum(np.arange(len(block)), derivatives + 1) for block in A])
    order = np.argsort(rank, kind="stable")
    A, C = block_diagonal(A)[np.ix_(order, order)], block_diagonal(C)[:, order]
    Q, R, P0 = map(np.concatenate, (Q, R, P0))
    return KalmanObserver(LinearPlant(A, None, C), Q[order], R, P0[order])


def run_by_channel(
    run: Callable[..., Estimate],
    observers: Sequence[AbstractObserver],
    log: Log,
    y: Float[Array, "samples channels"],
    derivatives: int,
) -> Estimate:
    """Run each channel's filter alone, since a filter's cost grows as the cube of its states.

    `run` is `estimate` or `smooth`. The result's states are ordered as in `kalman_filter`.
    """
    with jax.enable_x64(True):
        # A copy, since JAX confuses the precisions of an array that it has met in both.
        timeline = jax.tree.map(np.array, log.timeline)
        logs = (Log(timeline, column) for column in y.T)
        estimates = [jax.device_get(run(*pair)) for pair in zip(observers, logs, strict=True)]

    def interleaved(name: str) -> np.ndarray:
        columns = [getattr(est, name)[:, : derivatives + 1] for est in estimates]
        return np.stack(columns, axis=-1).reshape(len(log), -1)

    signals = {name: interleaved(name) for name in ("x", "x_std", "y")}
    valid = np.all([est.valid for est in estimates], axis=0)
    return dataclasses.replace(estimates[0], **signals, valid=valid, extra={})


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    return np.asarray(scipy.linalg.block_diag(*blocks))
