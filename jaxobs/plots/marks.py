"""Marking what is wrong with a log's samples."""

import numpy as np
from matplotlib.axes import Axes

from ..analysis.diagnostics.survey import Survey
from ..data.logs import Log
from ..interface.samples import GAP
from ..numerics.arrays import Array

_MOST_HOLES = 200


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
    """Along the top, with limits that they do not stretch. `y` and `rejected` are one channel's."""
    is_spike = np.array(rejected)
    is_spike[survey.spikes] = is_spike[survey.stuck] = True
    if not (is_spike & shown).any():
        return
    at, along_top = t[is_spike & shown], axis.get_xaxis_transform()
    axis.plot(at, np.full(len(at), 0.97), "C3v", ms=5, transform=along_top, label="spike")
    if np.isfinite(rest := y[shown & ~is_spike]).any() and (
        size := np.nanmax(rest) - np.nanmin(rest)
    ):
        axis.set_ylim(np.nanmin(rest) - 0.1 * size, np.nanmax(rest) + 0.1 * size)
