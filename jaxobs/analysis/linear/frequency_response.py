"""A linear observer's error against frequency."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Complex, Float

from ...numerics.arrays import Array
from ...plants.linear import LinearPlant
from .state_space import System


def error_gains(
    system: System, plant: Any, omega: Float[Array, " w"]
) -> dict[str, Complex[Array, "w estimates sources"]]:
    """From sensor noise to each error of x̂ and d̂; and from d, if that is estimated."""
    widths = {name: system.outputs.get(name, 0) for name in "xd"}
    rows, p = sum(widths.values()), plant.outputs
    noise = system.C[:rows] @ _resolved(system.A, system.B[:, :p], omega, system.dt)
    gains = {"sensor noise": noise + system.D[None, :rows, :p]}
    if widths["d"]:
        if not isinstance(plant, LinearPlant):
            n = plant.states
            plant = LinearPlant(np.eye(n, k=p), None, np.eye(p, n), G=np.eye(n, p, k=p - n))
        x = _resolved(plant.A, plant.G, omega, plant.dt)
        d = np.broadcast_to(np.eye(widths["d"]), (len(omega), widths["d"], widths["d"]))
        truth = np.concatenate([x[:, : widths["x"]], d], axis=1)
        gains["disturbance"] = gains["sensor noise"] @ (plant.C @ x + plant.G2) - truth
    return gains


def _resolved(
    A: Array, B: Array, omega: Float[Array, " w"], dt: float | None
) -> Complex[Array, "w n m"]:
    """(sI − A)⁻¹B, sparse because a delay line makes A large and nearly empty."""
    sparse, identity = scipy.sparse.csc_array(A), scipy.sparse.eye_array(len(A), format="csc")
    points = 1j * omega if dt is None else np.exp(1j * omega * dt)
    return np.stack([scipy.sparse.linalg.splu(s * identity - sparse).solve(B + 0j) for s in points])
