"""The Kalman filter that goes with a model, and how fast it follows a load.

A log with no load in it cannot say how fast one changes. So the filter is made as fast as it can
be while the noise in its estimate of the load stays a small share of the input's spread.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...design.kalman import optimal_gain
from ...numerics.matrices import balancing, expm_with
from ...plants.linear import LinearPlant

_NOISE_SHARE = 0.1
# The variances that are tried for a load's change in one sample, as shares of the input's.
_CHANGES = 2.0 ** -np.arange(50)
# However noisy it then is, a load is followed in this share of the log's length.
_SLOWEST = 0.02
_ANGLES = np.geomspace(1e-6, np.pi, 400)


class LoadNoise(NamedTuple):
    # For each load, the variance that it gains in one sample.
    variances: Float[np.ndarray, " q"]
    # In rad/s, where the slowest load's estimate has fallen to half its power.
    bandwidth: float


def load_noise(
    plant: LinearPlant, Q: np.ndarray, R: np.ndarray, spreads: np.ndarray, dt: float, samples: int
) -> LoadNoise | None:
    """For noises Q on the state and R on y, each per sample; None if no filter settles."""
    model, n = plant.augmented(), plant.states
    F, H = np.asarray(model.A), np.asarray(model.C)
    if plant.dt is None:
        F = np.asarray(expm_with(F * dt, balancing(F)))
    found = None
    for change in _CHANGES:
        variances = change * spreads**2
        # A load changes all through an interval, so half of that change has acted by its end.
        moving = np.diag(np.append(np.zeros(n), variances))
        noise = np.pad(Q, (0, len(spreads)))
        total = noise + (moving if plant.dt else (moving + F @ moving @ F.T) / 2)
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):
            gain = np.asarray(optimal_gain(F, H, total, R, discrete=True))
            deviations, angle = _response(F, H, gain, noise, R, n)
            if found is not None and angle * _SLOWEST * samples < 1:
                break
            found = LoadNoise(variances, angle / dt)
            if (deviations <= _NOISE_SHARE * spreads).all():
                break
    return found


def _response(
    F: np.ndarray, H: np.ndarray, gain: np.ndarray, Q: np.ndarray, R: np.ndarray, n: int
) -> tuple[Float[np.ndarray, " q"], float]:
    """The noise in each load's estimate, and the least of their bandwidths in radians a sample."""
    z, kept = np.exp(1j * _ANGLES)[:, None, None], np.eye(len(F)) - gain @ H
    errors = np.linalg.inv(z * np.eye(len(F)) - kept @ F)[:, n:]
    of_sensor, of_state = errors @ gain, errors @ kept
    power = sum(
        np.einsum("wij,jk,wik->wi", a, S, a.conj()) for a, S in ((of_sensor, R), (of_state, Q))
    )
    deviations = np.sqrt(np.trapezoid(np.real(power), _ANGLES, axis=0) / np.pi)
    followed = 1 - np.diagonal((z - 1) * of_state[:, :, n:], axis1=1, axis2=2)
    is_lost = (np.abs(followed) ** 2 < 0.5).any(axis=1)
    return deviations, float(_ANGLES[is_lost.argmax() if is_lost.any() else -1])
