"""A linear observer's error against frequency."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..analysis.linear.state_space import error_gains, linear_system
from ..data.estimates import column_names
from ..interface.observer import AbstractObserver
from ..numerics.arrays import ArrayLike
from ..numerics.checks import positive
from .axes import panels


def plot_frequency_response(
    observer: AbstractObserver,
    dt: float | None = None,
    *,
    frequencies: ArrayLike | None = None,
    ax: Any = None,
) -> list[Axes]:
    """Plot a linear observer's gain from sensor noise, and from d, to each error of x̂ and d̂.

    Several channels of noise or disturbance are combined as the root of the sum of squares.

    Args:
        observer: An observer that is linear in its samples.
        dt: As for `to_scipy`.
        frequencies: In rad/s.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.
    """
    system = linear_system(observer, dt)
    if frequencies is None:
        top = 3.1 / system.dt if system.dt else 100 * np.abs(np.linalg.eigvals(system.A)).max()
        frequencies = np.geomspace(top / 3000, top, 600)
    omega = positive(frequencies, "frequencies", scalar=False).ravel()
    gains = error_gains(system, observer.plant, omega)
    widths = {name: system.outputs.get(name, 0) for name in "xd"}
    labels = [column for signal in widths.items() for column in column_names(*signal)]
    axes = panels(ax, len(gains))
    for axis, (source, gain) in zip(axes, gains.items(), strict=True):
        for label, size in zip(labels, np.linalg.norm(gain, axis=2).T, strict=True):
            axis.loglog(omega, size, lw=1, label=label)
        axis.set_ylabel(f"error per unit of\n{source}")
    axes[0].legend(fontsize="small")
    axes[-1].set_xlabel("frequency (rad/s)")
    return axes
