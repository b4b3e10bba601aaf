"""Steady-state Kalman gains, from the algebraic Riccati equation.

SciPy's generalised Schur method solves it for known values. The matrix sign function of the
Hamiltonian, which has derivatives, solves it for traced ones.
"""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from ..errors import InputError
from ..numerics.arrays import Array, ArrayLike, concrete, is_traced, namespace, without_gradient
from ..numerics.checks import as_matrix, covariance
from ..numerics.matrices import balancing, least_squares, matrix_sign, rescaled
from ..plants.linear import LinearPlant, require_linear
from .observability import find_staircase, growth, hidden_modes, natural_units, power_of_two
from .placement import check_form


def kalman_gain(
    plant: LinearPlant, Q: ArrayLike, R: ArrayLike, *, form: str = "filter"
) -> Float[Array, "n p"]:
    """Find the gain of the steady-state Kalman filter, for `LuenbergerObserver`.

    `Q` and `R` are each a matrix, its diagonal or one number. In continuous time they are
    intensities.

    Args:
        plant: The plant. Its disturbances are taken for random walks.
        Q: The covariance of the process noise, on the states and then on the disturbances.
        R: The covariance of the sensor's noise.
        form: In discrete time, the "filter" gain corrects the present state. The "predictor" gain,
            A times that, corrects the next.

    Returns:
        The gain L, which is differentiable in the covariances and the plant.

    Examples:
        >>> import jaxobs as jo
        >>> walk = jo.LinearPlant(A=0, B=None, C=1)
        >>> jo.kalman_gain(walk, Q=9, R=1).round(9).tolist()
        [[3.0]]
    """
    check_form(form)
    plant = require_linear(plant, "kalman_gain").augmented()
    Q, R = covariances(Q, R, plant.states, plant.outputs)
    gain = optimal_gain(plant.A, plant.C, Q, R, plant.dt is not None)
    return plant.A @ gain if plant.dt is not None and form == "predictor" else gain


def covariances(Q: ArrayLike, R: ArrayLike, states: int, outputs: int) -> tuple[Array, Array]:
    """Q and R as checked matrices."""
    Q = covariance(Q, "Q", states)
    R = covariance(R, "R", outputs, definite=True)
    return as_matrix(Q, states), as_matrix(R, outputs)


def optimal_gain(A: Array, C: Array, Q: Array, R: Array, discrete: bool) -> Float[Array, "n p"]:
    """The Kalman gain of the pair (A, C), in the "filter" form if it is discrete."""
    # The outputs are scaled to units of each sensor's own noise.
    weights = without_gradient(namespace(R).diagonal(R) ** -0.5)
    C = C * weights[:, None]
    R = R * weights[:, None] * weights[None]
    # Under `grad` both solvers run: the first for its error messages, the second for derivatives.
    values = concrete((A, C, Q, R))
    P = None if values is None else _riccati_by_schur(*values, discrete)
    if P is None or is_traced(A, C, Q, R):
        P = _riccati_by_sign(A, C, Q, R, discrete)
    return _gain_from_covariance(P, C, R, discrete) * weights[None]


def _gain_from_covariance(P: Array, C: Array, R: Array, discrete: bool) -> Array:
    innovation = C @ P @ C.T + R if discrete else R
    return namespace(P, C, R).linalg.solve(innovation, C @ P).T


def _riccati_by_schur(A: Array, C: Array, Q: Array, R: Array, discrete: bool) -> Array:
    hidden = hidden_modes(A, C, find_staircase(A, C), discrete)
    if not hidden.detectable:
        raise InputError(f"There is no Kalman filter. {hidden} Add a sensor that does.")
    solve = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    scale = _riccati_units(A, C, Q)
    squares = np.outer(scale, scale)
    try:
        P = squares * solve(rescaled(A, scale).T, (C * scale).T, Q / squares, R)
        gain = _gain_from_covariance(P, C, R, discrete)
        modes = np.linalg.eigvals(A - gain @ (C @ A if discrete else C))
        if growth(modes, discrete).max() < 0:
            return P
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise InputError(
        "There is no stable Kalman filter, as happens when Q does not reach an undamped mode. "
        "Give every integrator, oscillator and disturbance some process noise."
    )


def _riccati_units(A: Array, C: Array, Q: Array) -> Float[Array, " n"]:
    """State scales in which the noise that enters and the information that leaves are alike."""
    scale = natural_units(A, C)[0]
    noise = np.abs(Q / np.outer(scale, scale)).max()
    information = np.abs(C * scale).max() ** 2
    return scale * power_of_two((noise / (information or 1.0)) ** 0.25)


def _riccati_by_sign(A: Array, C: Array, Q: Array, R: Array, discrete: bool) -> Array:
    """The Riccati solution P, from the Hamiltonian's stable subspace [I; P], in plain JAX."""
    n = len(A)
    S = C.T @ jnp.linalg.solve(R, C)
    identity, zero = jnp.eye(n), jnp.zeros((n, n))
    if discrete:
        # The Cayley transform takes the unit disc to the left half-plane.
        M = jnp.block([[A.T, zero], [-Q, identity]])
        N = jnp.block([[identity, S], [zero, A]])
        hamiltonian = jnp.linalg.solve(M + N, M - N)
    else:
        hamiltonian = jnp.block([[A.T, -S], [-Q, -A]])
    # A least-squares fit weighs its rows, so it too must be done on the balanced matrix.
    scale = balancing(hamiltonian)
    annihilator = matrix_sign(rescaled(hamiltonian, scale)) + jnp.eye(2 * n)
    P = -least_squares(annihilator[:, n:], annihilator[:, :n]) * scale[n:, None] / scale[None, :n]
    return (P + P.T) / 2
