"""The mixing observer's equations, for a sensor error of period T.

    z' = Az + Bu,    r = y − Cz − Du
    m  = r(t) − r(t − T) + C̄z = C̄x,    C̄ = C (I − e^{−AT})
    x̂' = Ax̂ + Bu + L (m − C̄x̂)

With `zero_mean`, the mean of r over the period is a second such measurement. Running a fast
stable mode backwards would swamp the others, so the observed state holds those at t − T.

The plant decides which periods can be used, and which modes count as fast.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from ...errors import InputError, NoObserverError, argument
from ...numerics.arrays import Array, epsilon, namespace
from ...numerics.matrices import balancing, input_responses, matrix_sign, product, rescaled
from ...numerics.printing import show
from ...plants.linear import LinearPlant, require_linear

# The boundary between slow and fast modes is chosen among these decays a period, in nepers.
_FAST_FROM, _SLOW_UP_TO = 4, 8


class MixedModel(NamedTuple):
    """How the mixed measurement m depends on the state, and the split into slow and fast modes."""

    # C̄: a row for each difference, then with `zero_mean` one for each mean.
    C: Float[Array, "mixed n"]
    # The projector on the slow modes, e^{AT} on the fast ones, and e^{−AT} on the slow.
    slow: Float[Array, "n n"]
    forward: Float[Array, "n n"] | None
    backward: Float[Array, "n n"]

    def slow_part(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        return z if self.forward is None else product(self.slow, z)

    def measurement(self, change: Float[Array, "kinds p"], z: Array) -> Float[Array, " mixed"]:
        """m, from the `change` of r over the period."""
        return change.ravel() + product(self.C, self.slow_part(z))

    def state(self, observed: Float[Array, " n"], z: Array) -> Float[Array, " n"]:
        """x̂, with the fast modes carried forward by a period."""
        if self.forward is None:
            return observed
        return product(self.forward, observed) + z - self.slow_part(z)


def mixed_model(
    plant: LinearPlant, period: Array, zero_mean: bool, fast_rate: float | None
) -> MixedModel:
    """The model for this period. Modes that decay faster than `fast_rate` count as fast."""
    A, identity = plant.A, np.eye(plant.states)
    scale = balancing(A)
    slow, forward = identity, None
    if fast_rate is not None:
        # The matrix sign function gives the spectral projector, with no eigenvectors.
        slow = (identity + matrix_sign(A + fast_rate * identity)) / 2
    backward, integral, _ = input_responses(-A @ slow, slow, period, scale)
    if fast_rate is not None:
        forward, fast_integral, _ = input_responses(A - A @ slow, identity - slow, period, scale)
        integral = integral + fast_integral
    # A times the integral is forward − backward, without the cancellation.
    difference, mean = plant.C @ integral @ A, plant.C @ integral / period
    rows = [difference, mean] if zero_mean else [difference]
    return MixedModel(namespace(rows).concatenate(rows), slow, forward, backward)


def residuals(C: Float[Array, "p n"], measured: Array, z: Array) -> Float[Array, "kinds p"]:
    """r, from `measured` = y − Du; with `zero_mean`, also its integral, kept at z's end."""
    n = C.shape[1]
    r = measured - product(C, z[:n])
    return jnp.stack([r, -z[n:]]) if len(z) > n else r[None]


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
