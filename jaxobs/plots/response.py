"""A linear observer's error against frequency."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Complex, Float
from matplotlib.axes import Axes

from ..data.frames import columns_of
from ..export.systems import linear_system
from ..interface.observer import AbstractObserver
from ..numerics.arrays import Array, ArrayLike
from ..numerics.checks import positive
from ..plants.linear import LinearPlant
from .axes import panels


def plot_frequency_response(
    observer: AbstractObserver,
    dt: float | None = None,
    *,
    frequencies: ArrayLike | None = None,
    ax: Any = None,
) -> list[Axes]:
    """The gain from sensor noise to each error of x̂ and d̂; and from d, if it is estimated.

    `dt` is as for `to_scipy`, and `frequencies` are in rad/s. Several channels of noise or
    disturbance are combined as the root of the sum of squares.
    """
    system, plant = linear_system(observer, dt), observer.plant
    if frequencies is None:
        top = 3.1 / system.dt if system.dt else 100 * np.abs(np.linalg.eigvals(system.A)).max()
        frequencies = np.geomspace(top / 3000, top, 600)
    omega = positive(frequencies, "frequencies", scalar=False).ravel()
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
    labels = list(columns_of({name: np.zeros((1, width)) for name, width in widths.items()}))
    axes = panels(ax, len(gains))
    for axis, (source, gain) in zip(axes, gains.items(), strict=True):
        for label, size in zip(labels, np.linalg.norm(gain, axis=2).T, strict=True):
            axis.loglog(omega, size, lw=1, label=label)
        axis.set_ylabel(f"error per unit of\n{source}")
    axes[0].legend(fontsize="small")
    axes[-1].set_xlabel("frequency (rad/s)")
    return axes


def _resolved(
    A: Array, B: Array, omega: Float[Array, " w"], dt: float | None
) -> Complex[Array, "w n m"]:
    """(sI − A)⁻¹B, sparse because a delay line makes A large and nearly empty."""
    sparse, identity = scipy.sparse.csc_array(A), scipy.sparse.eye_array(len(A), format="csc")
    points = 1j * omega if dt is None else np.exp(1j * omega * dt)
    return np.stack([scipy.sparse.linalg.splu(s * identity - sparse).solve(B + 0j) for s in points])
