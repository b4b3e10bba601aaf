"""What the plots share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError
from ..numerics.arrays import Array

# A band is drawn through at most this many points, each the envelope of its samples.
_BAND_POINTS = 4000


def panels(ax: Any, wanted: int, *, share_x: bool = True) -> list[Axes]:
    """The axes given, or a new figure with `wanted` of them in a column."""
    if ax is None:
        # pyplot picks a display backend, so it is loaded only when a window may be needed.
        import matplotlib.pyplot as plt

        size = (8, 1.6 + 1.9 * wanted)
        ax = plt.subplots(wanted, sharex=share_x, figsize=size, layout="constrained")[1]
    axes = list(np.ravel(ax))
    if len(axes) != wanted:
        raise InputError(f"This plot has {wanted} panel(s), but ax holds {len(axes)} axes.")
    return axes


def plain(text: str) -> str:
    """Keep a user's label from being read as mathematics."""
    return text.replace("$", r"\$")


def time_axis(t: Array) -> tuple[Array, str]:
    """The times to draw, and their label. Epoch stamps make unreadable ticks."""
    return (t - t[0], "time from the start (s)") if abs(t[0]) > 1e6 else (t, "time (s)")


def draw_band(axis: Axes, t: Array, value: Array, std: Array) -> None:
    """Shade 95 %. A wide start or hole runs off the panel, so as not to flatten the rest."""
    if not (is_finite := np.isfinite(std)).any():
        return
    usual = 1.96 * np.minimum(std, np.quantile(std[is_finite], 0.9))
    axis.update_datalim([(t[0], np.nanmin(value - usual)), (t[0], np.nanmax(value + usual))])
    axis.autoscale_view()
    limits, edges = axis.get_ylim(), np.arange(0, len(t), -(-len(t) // _BAND_POINTS))
    lower = np.maximum(np.minimum.reduceat(value - 1.96 * std, edges), limits[0])
    upper = np.minimum(np.maximum.reduceat(value + 1.96 * std, edges), limits[1])
    axis.fill_between(t[edges], lower, upper, color="C0", alpha=0.25, lw=0, label="95 % band")
    axis.set_ylim(limits)
