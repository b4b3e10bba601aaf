"""Two earlier disturbance observers, translated into the functional observer's parameters."""

import numpy as np
from jaxtyping import Float

from ...errors import InputError
from ...numerics.arrays import Array, ArrayLike, namespace
from ...numerics.checks import matrix
from ...plants.linear import LinearPlant, require_linear
from .structure import in_sound_units


def chang(plant: LinearPlant, L1: ArrayLike, L2: ArrayLike) -> Float[Array, "n+q p"]:
    """The gain Z that gives Chang's observer, with L₀ = I in the predictor form."""
    require_linear(plant, "Chang's observer", discrete=True)
    L1 = matrix(L1, "L1", plant.states, plant.outputs)
    L2 = matrix(L2, "L2", plant.disturbances, plant.outputs)
    return namespace(L1, L2).concatenate([L1, L2])


def kim_rew(
    plant: LinearPlant, K: ArrayLike, V: ArrayLike | None, Q: ArrayLike | None, R: ArrayLike | None
) -> tuple[Array, Array, Array]:
    """The L₀, B and Z that give Kim and Rew's observer."""
    require_linear(plant, "Kim and Rew's observer", discrete=True)
    if plant.G2.any():
        raise InputError("Kim and Rew's observer has no disturbance in the output: G2 must be 0.")
    A, C, G, n, q = plant.A, plant.C, plant.G, plant.states, plant.disturbances
    K = matrix(K, "K", q, n)
    C_inverse = np.linalg.pinv(C)
    needed = np.vstack([K, K @ (A - np.eye(n))]) @ (np.eye(n) - C_inverse @ C)
    L0 = np.zeros((0, n)) if V is None else matrix(V, "V", n, None).T
    h = len(L0)
    fault = "V must span the unmeasured states that K and K(A − I) use."
    H1, H2 = np.split(_factor(needed, L0, K, fault), 2)
    if not h:
        Q, R = np.zeros((0, len(C))), np.zeros((0, 0))
    if Q is None or R is None:
        raise InputError("Give Q and R, the gain and the dynamics of the observer of Vᵀx.")
    gain, R = matrix(Q, "Q", h, len(C)), matrix(R, "R", h, h)
    T = L0 - gain @ C
    S = _factor(T @ A - R @ T, C, T, "No S solves (Vᵀ − QC)A − R(Vᵀ − QC) = SC. Change Q or R.")

    B = np.block([[np.eye(h), np.zeros((h, q))], [H1, -np.eye(q)]])
    E = np.vstack([gain, K @ C_inverse + H1 @ gain])
    N = np.block([[R + T @ G @ H1, -T @ G], [K @ G @ H1 + H2, np.eye(q) - K @ G]])
    J = np.vstack([S + T @ G @ E[h:], K @ G @ E[h:] + K @ (A - np.eye(n)) @ C_inverse + H2 @ gain])
    on_y = np.linalg.solve(B, E)
    found = in_sound_units(plant, L0, "filter", has_Z=True)
    exact = np.linalg.solve(B, found.pair.exact * found.structure.units.of_gain("filter"))
    return L0, B, np.hstack([on_y, J - N @ on_y]) - exact


def _factor(target: Array, rows: Array, scale: Array, fault: str) -> Array:
    """X with X · rows = target. If there is none, `fault` is raised."""
    X = target @ np.linalg.pinv(rows)
    if np.linalg.norm(X @ rows - target) > 1e-8 * (np.linalg.norm(scale) + np.linalg.norm(target)):
        raise InputError(fault)
    return X
