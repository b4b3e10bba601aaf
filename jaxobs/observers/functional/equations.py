"""The functional observer's equations, for v = L (x, d) = (L₀x, d).

    v̂[k + 1] = N v̂[k] + K y[k] + H u[k] + E y[k + 1],    N = F − Z M

y stands for y − Du. What v's next value needs of the other states is read off the samples,
which fixes part of [E, K]. The rest is the free gain Z, and moves the poles of N.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...numerics.arrays import Array
from ...numerics.tracing import namespace
from ...plants.linear import LinearPlant


class Pair(NamedTuple):
    """The error matrix is F − Z M, and [E, K] = exact + Z free."""

    L: Float[Array, "order n+q"]
    F: Float[Array, "order order"]
    M: Float[Array, "seen order"]
    exact: Float[Array, "order seen"]
    free: Float[Array, "seen seen"]
    # What v's next value needs of the other states, and the outputs do not give.
    missing: Float[Array, "order n+q"]


def functional_pair(plant: LinearPlant, functional: Array, form: str, cut: float) -> Pair:
    L, seen = selector(plant, functional), observed(plant, form)
    (inverse, rest), moved = outside(L), L @ plant.augmented().A
    sigma = seen @ rest
    sigma_inverse = pseudo_inverse(sigma, cut)
    exact, free = moved @ rest @ sigma_inverse, np.eye(len(seen)) - sigma @ sigma_inverse
    unexplained = moved - exact @ seen
    return Pair(L, unexplained @ inverse, free @ seen @ inverse, exact, free, unexplained @ rest)


def update(
    plant: LinearPlant, pair: Pair, Z: Array, form: str
) -> tuple[Array, Array, Array, Array]:
    """N, K, H and E."""
    model, p, on_y = plant.augmented(), plant.outputs, pair.exact + Z @ pair.free
    E = on_y[:, :p] * (form == "filter")
    return pair.F - Z @ pair.M, on_y[:, -p:], (pair.L - E @ model.C) @ model.B, E


def selector(plant: LinearPlant, functional: Array) -> Float[Array, "order n+q"]:
    """L."""
    xp, n, q = namespace(functional), plant.states, plant.disturbances
    return xp.concatenate([xp.pad(functional, ((0, 0), (0, q))), np.eye(q, n + q, k=n)])


def observed(plant: LinearPlant, form: str) -> Float[Array, "seen n+q"]:
    """What the samples that an update may use reveal of (x, d): y[k + 1] and y[k], or y[k]."""
    model = plant.augmented()
    return model.C if form == "predictor" else namespace(model).vstack([model.C @ model.A, model.C])


def outside(L: Array) -> tuple[Array, Array]:
    """L⁺, and the projector on what L does not see."""
    linalg = namespace(L).linalg
    Q, R = linalg.qr(L.T)
    return linalg.solve(R, Q.T).T, np.eye(L.shape[1]) - Q @ Q.T


def pseudo_inverse(M: Array, cut: float) -> Array:
    xp = namespace(M)
    return xp.linalg.pinv(M, rtol=cut) if cut else xp.zeros(M.T.shape)
