"""What the plots share: panels, labels, confidence bands, and marks for holes and spikes."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from ..analysis.diagnostics.survey import Survey
from ..data.logs import Log
from ..errors import InputError
from ..interface.samples import GAP
from ..numerics.arrays import Array

# A band is drawn through at most this many points, each the envelope of its samples.
_BAND_POINTS = 4000
_MOST_HOLES = 200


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
    """Shade the 95 % band. Its widest parts run off the panel, so as not to flatten the rest."""
    is_finite = np.isfinite(std)
    if not is_finite.any():
        return
    usual = 1.96 * np.minimum(std, np.quantile(std[is_finite], 0.9))
    axis.update_datalim([(t[0], np.nanmin(value - usual)), (t[0], np.nanmax(value + usual))])
    axis.autoscale_view()
    limits = axis.get_ylim()
    edges = np.arange(0, len(t), math.ceil(len(t) / _BAND_POINTS))
    lower = np.maximum(np.minimum.reduceat(value - 1.96 * std, edges), limits[0])
    upper = np.minimum(np.maximum.reduceat(value + 1.96 * std, edges), limits[1])
    axis.fill_between(t[edges], lower, upper, color="C0", alpha=0.25, lw=0, label="95 % band")
    axis.set_ylim(limits)


def mark_holes(axis: Axes, t: Array, log: Log) -> None:
    """Shade the longest stretches in which some channel, however slow, misses its samples."""
    spans = []
    for channel in log.y.T:
        times = np.asarray(t)[~np.isnan(channel)]
        usual = max(np.median(np.diff(times)) if len(times) > 1 else 0.0, log.dt or 0.0)
        edges = np.concatenate([t[:1], times, t[-1:]])
        spans += [(edges[k], edges[k + 1]) for k in np.flatnonzero(np.diff(edges) > GAP * usual)]
    for k, span in enumerate(sorted(spans, key=lambda span: span[0] - span[1])[:_MOST_HOLES]):
        axis.axvspan(*span, color="0.85", lw=0, zorder=0, label=None if k else "no samples")


def mark_spikes(
    axis: Axes, t: Array, survey: Survey, y: Array, rejected: Array, shown: Array
) -> None:
    """Mark one channel's bad readings along the top, and fit the limits to the rest of it."""
    is_spike = np.array(rejected)
    is_spike[survey.spikes] = is_spike[survey.held] = True
    if not (is_spike & shown).any():
        return
    at, along_top = t[is_spike & shown], axis.get_xaxis_transform()
    axis.plot(at, np.full(len(at), 0.97), "C3v", ms=5, transform=along_top, label="spike")
    fit_limits(axis, np.asarray(y)[shown & ~is_spike])


def fit_limits(axis: Axes, values: Float[np.ndarray, " values"]) -> None:
    """Set the vertical limits a little beyond the values that are not NaN, if those vary."""
    values = values[~np.isnan(values)]
    size = np.ptp(values) if len(values) else 0.0
    if size:
        axis.set_ylim(values.min() - 0.1 * size, values.max() + 0.1 * size)
