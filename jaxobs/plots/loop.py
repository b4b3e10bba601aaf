"""The frequency response of a closed loop, with its margins."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..analysis.linear.margins import Margins
from ..data.estimates import column_names
from ..errors import InputError
from .axes import panels

# Frequencies are shown from this far below the lowest at which the loop gain is near one.
_BELOW = 30


def plot_margins(found: Margins, *, ax: Any = None) -> list[Axes]:
    """Plot the loop gain's magnitude and phase, and the sensitivity, at each of the plant's inputs.

    Dots on the magnitude mark the gain margins, and dots on the phase the phase margins.

    Args:
        found: What `margins` returned.
        ax: Three axes to draw on, by default those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(found, Margins):
        raise InputError(f"Expected what margins() returns, not {type(found).__name__}.")
    if not found.loop_gain.size:
        raise InputError("This loop diverged before it could be linearised, so it has no response.")
    magnitude, phase, sensitivity = axes = panels(ax, 3)
    sizes = np.abs(found.loop_gain)
    is_near_one = (np.abs(np.log(sizes + 1e-300) - np.log(sizes[:1] + 1e-300)) > 0.3) & (sizes < 3)
    shown = found.frequencies >= found.frequencies[is_near_one.any(axis=1).argmax()] / _BELOW
    shown[-1] = False  # L may be zero at the Nyquist frequency, where it has no phase.
    omega = found.frequencies[shown]
    for label, L in zip(column_names("u", sizes.shape[1]), found.loop_gain[shown].T, strict=True):
        if not L.any():
            continue
        degrees = np.degrees(np.unwrap(np.angle(L)))
        crossovers = np.flatnonzero(np.diff(np.abs(L) > 1))
        at = crossovers[0] if len(crossovers) else 0
        degrees -= 360 * np.ceil((degrees[at] - 1) / 360)
        reversals = np.flatnonzero(np.diff((degrees + 180) // 360))
        marks = {"lw": 1, "marker": "o", "ms": 4, "label": label}
        magnitude.loglog(omega, np.abs(L), markevery=reversals.tolist(), **marks)
        phase.semilogx(omega, degrees, markevery=crossovers.tolist(), **marks)
        sensitivity.loglog(omega, 1 / np.abs(1 + L), lw=1)
    for axis, level in zip(axes, (1, -180, 2), strict=True):
        axis.axhline(level, color="0.5", lw=0.7, ls="--")
    magnitude.set_ylim(max(magnitude.get_ylim()[0], 1e-3), min(magnitude.get_ylim()[1], 1e3))
    phase.set_ylim(max(phase.get_ylim()[0], -540), None)
    sensitivity.set_ylim(max(sensitivity.get_ylim()[0], 0.02), None)
    magnitude.set(ylabel="loop gain", title=_title(found))
    phase.set_ylabel("phase (degrees)")
    sensitivity.set(ylabel="sensitivity", xlabel="frequency (rad/s)")
    if sizes.shape[1] > 1:
        magnitude.legend(fontsize="small")
    return axes


def _title(found: Margins) -> str:
    if not found.stable:
        return "The loop is unstable"
    return (
        f"gain {found.gain[0]:.2g} to {found.gain[1]:.2g}, phase {found.phase:.0f}°, "
        f"delay {found.delay:.2g} s, peak sensitivity {found.peak_sensitivity:.2f}"
    )
