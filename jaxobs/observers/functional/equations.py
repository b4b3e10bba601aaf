"""The functional observer's equations, for v = L (x, d) = (L₀x, d).

    v̂[k + 1] = N v̂[k] + K y[k] + H u[k] + E y[k + 1],    N = F − Z M

y stands for y − Du. What v's next value needs of the other states is read off the samples,
which fixes part of [E, K]. The rest is the free gain Z, and moves the poles of N.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...numerics.arrays import Array, namespace
from ...plants.linear import LinearPlant


class FunctionalPair(NamedTuple):
    """The pair (F, M) whose poles Z places: N = F − Z M, and [E, K] = exact + Z free."""

    L: Float[Array, "order n+q"]
    F: Float[Array, "order order"]
    M: Float[Array, "seen order"]
    exact: Float[Array, "order seen"]
    free: Float[Array, "seen seen"]
    # What v's next value needs of the other states, and the outputs do not give.
    missing: Float[Array, "order n+q"]


def functional_pair(plant: LinearPlant, functional: Array, form: str, cut: float) -> FunctionalPair:
    """The pair for L₀ = `functional`. `cut` is the relative tolerance of the pseudo-inverse."""
    L = selector(plant, functional)
    seen = observed(plant, form)
    inverse, rest = inverse_and_complement(L)
    moved = L @ plant.augmented().A
    sigma = seen @ rest
    sigma_inverse = pseudo_inverse(sigma, cut)
    exact = moved @ rest @ sigma_inverse
    free = np.eye(len(seen)) - sigma @ sigma_inverse
    unexplained = moved - exact @ seen
    F, M = unexplained @ inverse, free @ seen @ inverse
    return FunctionalPair(L, F, M, exact, free, unexplained @ rest)


def update(
    plant: LinearPlant, pair: FunctionalPair, Z: Array, form: str
) -> tuple[Array, Array, Array, Array]:
    """N, K, H and E for the gain Z."""
    model, p = plant.augmented(), plant.outputs
    on_y = pair.exact + Z @ pair.free
    # A predictor does not use y[k + 1].
    E = on_y[:, :p] * (1.0 if form == "filter" else 0.0)
    return pair.F - Z @ pair.M, on_y[:, -p:], (pair.L - E @ model.C) @ model.B, E


def selector(plant: LinearPlant, functional: Array) -> Float[Array, "order n+q"]:
    """L, which takes (x, d) to v."""
    xp, n, q = namespace(functional), plant.states, plant.disturbances
    return xp.concatenate([xp.pad(functional, ((0, 0), (0, q))), np.eye(q, n + q, k=n)])


def observed(plant: LinearPlant, form: str) -> Float[Array, "seen n+q"]:
    """What the samples that an update may use reveal of (x, d): y[k + 1] and y[k], or y[k]."""
    model = plant.augmented()
    return model.C if form == "predictor" else namespace(model).vstack([model.C @ model.A, model.C])


def inverse_and_complement(L: Array) -> tuple[Array, Array]:
    """L⁺, and the projector on what L does not see."""
    linalg = namespace(L).linalg
    Q, R = linalg.qr(L.T)
    return linalg.solve(R, Q.T).T, np.eye(L.shape[1]) - Q @ Q.T


def pseudo_inverse(M: Array, cut: float) -> Array:
    """M⁺ with the relative tolerance `cut`; or zero, if a `cut` of 0 marks M as mere rounding."""
    xp = namespace(M)
    return xp.linalg.pinv(M, rtol=cut) if cut else xp.zeros(M.T.shape)
