"""A channel's model in its own units, and the Kalman filter for one or several channels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ...errors import InputError
from ...observers.kalman.observer import KalmanObserver
from ...plants.linear import LinearPlant
from ..sensor.staircase import find_staircase
from .models import HIGHEST_ORDER, Model
from .records import grid_step
from .search import likeliest, likeliest_of_stairs

# A fit needs this many samples beyond those that fix the signal.
_SPARE_SAMPLES = 5


class Channel(NamedTuple):
    model: Model
    # The seconds that the model counts as one.
    step: float
    noise_std: float

    @staticmethod
    def fitted(t: np.ndarray, y: Float[np.ndarray, " samples"], derivatives: int) -> "Channel":
        t, y = t[~np.isnan(y)], y[~np.isnan(y)]
        lowest = derivatives + 1
        if len(y) < lowest + _SPARE_SAMPLES:
            raise InputError(
                f"{derivatives} derivative(s) need at least {lowest + _SPARE_SAMPLES} samples, and "
                f"a channel has {len(y)}. Use a longer log, or ask for fewer derivatives."
            )
        step, size = grid_step(t), float(np.ptp(y)) or 1.0
        points = (t - t[0]) / step, (y - y[0]) / size
        stairs = find_staircase(*points)
        if stairs is not None and len(y) // stairs.dwell < lowest + _SPARE_SAMPLES:
            stairs = None
        most = min(len(y) // (4 * (stairs.dwell if stairs else 1)), HIGHEST_ORDER)
        orders = range(lowest, max(lowest, most) + 1)
        found = (
            likeliest_of_stairs(*points, stairs, orders) if stairs else likeliest(*points, orders)
        )
        # A signal with no noise at all still has its rounding.
        least = np.finfo(float).eps * (np.abs(y).max() or 1.0)
        return Channel(found.model, step, max(size * found.variance**0.5, least))

    def __str__(self) -> str:
        model, hertz = self.model, 1 / (2 * np.pi * self.step)
        text = f"{model.order} integrators, bandwidth {model.bandwidth * hertz:.3g} Hz"
        if model.resonance:
            text += f", resonance at {model.resonance * hertz:.3g} Hz"
        if not model.colour:
            return f"{text}; white noise of {self.noise_std:.2g} RMS"
        return (
            f"{text}; noise of {self.noise_std:.2g} RMS, {1 - model.white:.0%} of its power "
            f"filtered at {model.cutoff * hertz:.3g} Hz"
        )

    def matrices(self) -> tuple[np.ndarray, ...]:
        """A, C, and the diagonals of Q, R and P0. Derivatives are per second."""
        model, variance, noises = self.model, self.noise_std**2, 2 * bool(self.model.colour)
        parts = [model.signal(), model.noise()][: 1 + bool(noises)]
        A, Q = (_joined(blocks) for blocks in zip(*parts, strict=True))
        units = np.append(self.step ** -np.arange(float(model.order)), np.ones(noises))
        return (
            A * np.outer(units, 1 / units) / self.step,
            np.isin(np.arange(len(A)), (0, model.order))[None].astype(float),
            variance * np.diagonal(Q) * units**2 / self.step,
            np.array([variance * model.white]),
            np.repeat([np.inf, variance * (1 - model.white)], [model.order, noises]),
        )


def observer_of(channels: Sequence[Channel], derivatives: int) -> KalmanObserver:
    """Its state starts with every channel's value, then every first derivative, and so on."""
    A, C, Q, R, P0 = zip(*(channel.matrices() for channel in channels), strict=True)
    rank = np.concatenate([np.minimum(np.arange(len(block)), derivatives + 1) for block in A])
    order = np.argsort(rank, kind="stable")
    A, C = _joined(A)[np.ix_(order, order)], _joined(C)[:, order]
    Q, R, P0 = map(np.concatenate, (Q, R, P0))
    return KalmanObserver(LinearPlant(A, None, C), Q[order], R, P0[order])


def _joined(blocks: Sequence[np.ndarray]) -> np.ndarray:
    return np.asarray(scipy.linalg.block_diag(*blocks))
