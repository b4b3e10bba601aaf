"""Steady-state Kalman gains."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from ..numerics.arrays import Array, ArrayLike
from ..numerics.checks import finite, matrix, vector
from ..numerics.matrices import least_squares, matrix_sign
from ..numerics.tracing import is_traced, known, namespace
from ..plants.linear import LinearPlant, require_linear
from .observability import find_staircase, growth, hidden_modes
from .placement import check_form


def kalman_gain(
    plant: LinearPlant, Q: ArrayLike, R: ArrayLike, *, form: str = "filter"
) -> Float[Array, "n p"]:
    """The gain of the steady-state Kalman filter, for `LuenbergerObserver`.

    `Q` is the process noise's covariance and `R` the sensor's (in continuous time, their
    intensities): each a matrix, its diagonal, or one number. For a plant with disturbances, Q
    covers the states and then the disturbances, as random walks. In discrete time the "filter"
    gain corrects the present state, and the "predictor" gain, A times that, the next.
    """
    check_form(form)
    plant = require_linear(plant, "kalman_gain").augmented()
    Q, R = covariances(Q, R, plant.states, plant.outputs)
    gain = optimal_gain(plant.A, plant.C, Q, R, plant.dt is not None)
    return plant.A @ gain if plant.dt is not None and form == "predictor" else gain


def covariances(Q: ArrayLike, R: ArrayLike, states: int, outputs: int) -> tuple[Array, Array]:
    return _covariance(Q, "Q", states, definite=False), _covariance(R, "R", outputs, definite=True)


def optimal_gain(A: Array, C: Array, Q: Array, R: Array, discrete: bool) -> Float[Array, "n p"]:
    values = known((A, C, Q, R))
    P = None if values is None else _solve_on_host(*values, discrete)
    if P is None or is_traced(A, C, Q, R):
        P = _solve_by_sign(A, C, Q, R, discrete)
    return _gain(P, C, R, discrete)


def _gain(P: Array, C: Array, R: Array, discrete: bool) -> Array:
    return namespace(P, C, R).linalg.solve(C @ P @ C.T + R if discrete else R, C @ P).T


def _solve_on_host(A: Array, C: Array, Q: Array, R: Array, discrete: bool) -> Array:
    hidden = hidden_modes(A, C, find_staircase(A, C), discrete)
    if not hidden.detectable:
        raise ValueError(f"There is no Kalman filter. {hidden} Add a sensor that does.")
    solve = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    try:
        P = solve(A.T, C.T, Q, R)
        modes = np.linalg.eigvals(A - _gain(P, C, R, discrete) @ (C @ A if discrete else C))
        if growth(modes, discrete).max() < 0:
            return P
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise ValueError(
        "There is no stable Kalman filter, as happens when Q does not reach an undamped mode. "
        "Give every integrator, oscillator and disturbance some process noise."
    )


def _solve_by_sign(A: Array, C: Array, Q: Array, R: Array, discrete: bool) -> Array:
    """The Riccati solution P, from the Hamiltonian's stable subspace [I; P], in plain JAX."""
    n = len(A)
    S, identity, zero = C.T @ jnp.linalg.solve(R, C), jnp.eye(n), jnp.zeros((n, n))
    if discrete:
        # The Cayley transform takes the unit disc to the left half-plane.
        M, N = jnp.block([[A.T, zero], [-Q, identity]]), jnp.block([[identity, S], [zero, A]])
        hamiltonian = jnp.linalg.solve(M + N, M - N)
    else:
        hamiltonian = jnp.block([[A.T, -S], [-Q, -A]])
    annihilator = matrix_sign(hamiltonian) + jnp.eye(2 * n)
    P = -least_squares(annihilator[:, n:], annihilator[:, :n])
    return (P + P.T) / 2


def _covariance(value: ArrayLike, name: str, size: int, definite: bool) -> Array:
    array = finite(value, name)
    if array.ndim < 2:
        array = np.eye(size) * vector(array, name, size, broadcast=True)[None]
    array = matrix(array, name, size, size)
    symmetric = (array + array.T) / 2
    if (values := known(array)) is not None:
        roots = np.sqrt(np.abs(np.diagonal(values)))
        scaled = values / np.outer(*[np.where(roots > 0, roots, 1.0)] * 2)
        least = np.linalg.eigvalsh(scaled + scaled.T)[0]
        if np.abs(scaled - scaled.T).max() > 1e-4 or least < (1e-14 if definite else -1e-9):
            kind = "positive definite" if definite else "positive semidefinite"
            raise ValueError(f"{name} is a covariance, so it must be symmetric and {kind}.")
    return symmetric
