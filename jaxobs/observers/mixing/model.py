"""The linear system that mixing leaves once a periodic disturbance has cancelled."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ...errors import NoObserverError
from ...numerics.arrays import Array
from ...numerics.matrices import balancing, input_responses, matrix_sign, rescaled
from ...numerics.precision import epsilon
from ...numerics.printing import show
from ...numerics.tracing import namespace
from ...plants.linear import LinearPlant, require_linear


class MixedModel(NamedTuple):
    """The observed state holds the slow modes at t, and the fast stable ones at t − T.

    Running a fast mode backwards, by e^{−AT}, would swamp every other mode.
    """

    # The differences r(t) − r(t − T), then with `zero_mean` the means of r over the period.
    C: Float[Array, "mixed n"]
    slow: Float[Array, "n n"]
    # e^{AT} on the fast modes, and e^{−AT} on the slow; each the identity on the others.
    forward: Float[Array, "n n"]
    backward: Float[Array, "n n"]


def slow_projector(A: Array, fast_rate: float | None) -> Float[Array, "n n"]:
    identity = np.eye(len(A))
    return identity if fast_rate is None else (identity + matrix_sign(A + fast_rate * identity)) / 2


def mixed_model(
    plant: LinearPlant, period: Array, zero_mean: bool, fast_rate: float | None
) -> MixedModel:
    A, scale, identity = plant.A, balancing(plant.A), np.eye(plant.states)
    slow = slow_projector(A, fast_rate)
    backward, integral, _ = input_responses(-A @ slow, slow, period, scale)
    forward = identity
    if fast_rate is not None:
        forward, fast_integral, _ = input_responses(A - A @ slow, identity - slow, period, scale)
        integral = integral + fast_integral
    # A times the integral is forward − backward, without the cancellation.
    rows = [plant.C @ integral @ A, plant.C @ integral / period][: 1 + zero_mean]
    return MixedModel(namespace(rows).concatenate(rows), slow, forward, backward)


def choose_fast_rate(A: Array | None, period: float) -> float | None:
    """A decay rate that parts the fast modes from the rest, clear of every mode; None if none."""
    if A is None:  # Traced, so any mode may be fast.
        return 8 / period
    decays = -np.linalg.eigvals(A).real * period
    if decays.max() < 8:
        return None
    candidates = np.linspace(4, 8, 81)
    clearance = np.abs(candidates[:, None] - decays[None]).min(axis=1)
    return float(candidates[clearance.argmax()] / period)


def check_harmonics(A: Array, period: float, zero_mean: bool) -> None:
    """Theorem 1: a mode that repeats with the period cancels along with the disturbance."""
    balanced = rescaled(A, balancing(A))
    for mode in sorted(np.linalg.eigvals(A), key=abs):
        k = round(abs(mode.imag) * period / (2 * np.pi))
        harmonic = 2j * np.pi * k / period
        near = abs(complex(mode.real, abs(mode.imag)) - harmonic) * period < 1e-2
        # Rounding scatters a repeated eigenvalue, but not the rank of A less it.
        if not near or (k == 0 and zero_mean):
            continue
        if scipy.linalg.svdvals(balanced - harmonic * np.eye(len(A)))[-1] * period > 1e-6:
            continue
        remedy = (
            "If the disturbance has zero mean, pass zero_mean=True."
            if k == 0
            else "Use the disturbance's fundamental period if this is a multiple of it."
        )
        raise NoObserverError(
            f"A has the eigenvalue {show(harmonic)}, which is harmonic {k} of the period "
            f"{period:g}: that mode cannot be told from the disturbance. {remedy}"
        )


def check_growth(A: Array, max_period: float, period: float) -> None:
    rate = np.linalg.eigvals(A).real.max()
    if 2 * rate * max_period > np.log(1e-3 / epsilon()):
        raise ValueError(
            f"The mode at {rate:.4g} grows by e^{2 * rate * max_period:.0f} between resets, "
            f"which rounding does not survive. Lower max_period (it may equal {period:g}), use "
            "float64, or model the plant with its stabilising feedback."
        )


def bias_period(plant: LinearPlant) -> float:
    """A period for `MixingObserver` when the disturbance is a constant bias, and any would do.

    It is the shortest over which every mode changes nearly as much as it can.
    """
    A = np.asarray(require_linear(plant, "bias_period", discrete=False).A)
    sizes = scipy.linalg.svdvals(rescaled(A, balancing(A)))
    if sizes[-1] <= 1e-12 * sizes[0]:
        raise ValueError(
            "A has the eigenvalue 0, and no period tells an integrator from a constant bias. "
            "Calibrate the sensor, or add one that has no bias."
        )
    modes = np.linalg.eigvals(A)
    periods = np.geomspace(0.1 / np.abs(modes).max(), 10 / np.abs(modes).min(), 4000)
    decayed = np.exp(np.outer(periods, -np.abs(modes.real) + 1j * modes.imag))
    change = np.minimum(np.abs(1 - decayed).min(axis=1), 1.0)
    return float(periods[np.argmax(change >= 0.8 * change.max())])
