"""Which periods a mixing observer can use, and which modes count as fast."""

import numpy as np
import scipy.linalg

from ...errors import InputError, NoObserverError, argument
from ...numerics.arrays import Array
from ...numerics.matrices import balancing, rescaled
from ...numerics.precision import epsilon
from ...numerics.printing import show
from ...plants.linear import LinearPlant, require_linear

# The boundary between slow and fast modes is chosen among these decays a period, in nepers.
_FAST_FROM, _SLOW_UP_TO = 4, 8


def choose_fast_rate(A: Array | None, period: float) -> float | None:
    """A decay rate that parts the fast modes from the rest, clear of every mode; None if none."""
    if A is None:  # Traced, so any mode may be fast.
        return _SLOW_UP_TO / period
    decays = -np.linalg.eigvals(A).real * period
    if decays.max() < _SLOW_UP_TO:
        return None
    candidates = np.linspace(_FAST_FROM, _SLOW_UP_TO, 81)
    clearance = np.abs(candidates[:, None] - decays[None]).min(axis=1)
    return float(candidates[clearance.argmax()] / period)


def check_harmonics(A: Array, period: float, zero_mean: bool) -> None:
    """Refuse a mode that repeats with the period, since it cancels along with the disturbance."""
    balanced = rescaled(A, balancing(A))
    for mode in sorted(np.linalg.eigvals(A), key=abs):
        k = round(abs(mode.imag) * period / (2 * np.pi))
        harmonic = 2j * np.pi * k / period
        near = abs(complex(mode.real, abs(mode.imag)) - harmonic) * period < 1e-2
        if not near or (k == 0 and zero_mean):
            continue
        # Rounding scatters a repeated eigenvalue, but not the rank of A less it.
        if scipy.linalg.svdvals(balanced - harmonic * np.eye(len(A)))[-1] * period > 1e-6:
            continue
        remedy = "Use the disturbance's fundamental period if this is a multiple of it."
        if k == 0:
            remedy = "If the disturbance has zero mean, pass " + argument("zero_mean", True) + "."
        raise NoObserverError(
            f"A has the eigenvalue {show(harmonic)}, which is harmonic {k} of the period "
            f"{period:g}: that mode cannot be told from the disturbance. " + remedy
        )


def check_growth(A: Array, max_period: float, period: float) -> None:
    """Refuse an unstable plant whose forced response outgrows the precision between resets."""
    rate = np.linalg.eigvals(A).real.max()
    if 2 * rate * max_period > np.log(1e-3 / epsilon()):
        raise InputError(
            f"The mode at {rate:.4g} grows by e^{2 * rate * max_period:.0f} between resets, "
            f"which rounding does not survive. Lower max_period (it may equal {period:g}), use "
            "float64, or model the plant with its stabilising feedback."
        )


def bias_period(plant: LinearPlant) -> float:
    """Choose a period for `MixingObserver` when the disturbance is a constant bias.

    Any period would cancel a bias. This is the shortest over which every mode changes nearly as
    much as it can.

    Args:
        plant: A continuous plant with no integrator.

    Returns:
        The period in seconds.
    """
    A = np.asarray(require_linear(plant, "bias_period", discrete=False).A)
    sizes = scipy.linalg.svdvals(rescaled(A, balancing(A)))
    if sizes[-1] <= 1e-12 * sizes[0]:
        raise InputError(
            "A has the eigenvalue 0, and no period tells an integrator from a constant bias. "
            "Calibrate the sensor, or add one that has no bias."
        )
    modes = np.linalg.eigvals(A)
    periods = np.geomspace(0.1 / np.abs(modes).max(), 10 / np.abs(modes).min(), 4000)
    decayed = np.exp(np.outer(periods, -np.abs(modes.real) + 1j * modes.imag))
    change = np.minimum(np.abs(1 - decayed).min(axis=1), 1.0)
    return float(periods[np.argmax(change >= 0.8 * change.max())])
