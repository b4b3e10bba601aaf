"""Plots of one run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..analysis.diagnostics.survey import Survey
from ..data.estimates import Estimate, column_names
from ..data.logs import SIGNALS, Log
from ..errors import InputError
from ..running.validation import require_pair
from .axes import draw_band, mark_holes, mark_spikes, panels, plain, time_axis


def plot_estimate(
    estimate: Estimate,
    log: Log | None = None,
    signals: Sequence[str] | str = SIGNALS,
    *,
    skip: float = 0.0,
    names: Mapping[str, str] | None = None,
    ax: Any = None,
) -> list[Axes]:
    """Plot an estimate against time, with a panel for each channel and any 95 % band.

    Holes in the log are shaded, and its spikes are marked in the panels of y.

    Args:
        estimate: What `estimate` returned.
        log: The log that it came from, whose truth is drawn where it has any.
        signals: Which to show. "y" is the prediction against the measurement.
        skip: Seconds to leave out at the start, where a transient can flatten all else.
        names: Labels in place of the usual ones, as in `{"x_0": "angle (rad)"}`.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.
    """
    require_pair(estimate, log)
    return draw_estimate(estimate, log, signals, skip, names, ax)


def draw_estimate(
    estimate: Estimate,
    log: Log | None,
    signals: Sequence[str] | str,
    skip: float,
    names: Mapping[str, str] | None,
    ax: Any,
    surveyed: Sequence[Survey] = (),
) -> list[Axes]:
    """`plot_estimate`, with the surveys of y if they have been made already."""
    signals = (signals,) if isinstance(signals, str) else signals
    if not set(signals) <= {*SIGNALS, "y"}:
        raise InputError(f"signals must be among {(*SIGNALS, 'y')}, not {signals}.")
    shown = [name for name in signals if getattr(estimate, name) is not None]
    channels = [(name, k) for name in shown for k in range(getattr(estimate, name).shape[1])]
    if not channels:
        raise InputError(f"This observer estimates none of {signals}.")
    t, label = time_axis(np.asarray(estimate.t))
    kept = t - t[0] >= skip
    axes = panels(ax, len(channels))
    for axis, (name, k) in zip(axes, channels, strict=True):
        value, truth = np.asarray(getattr(estimate, name)), getattr(log, name, None)
        if name == "y" and truth is not None:
            truth = truth + np.asarray(estimate.extra.get("unwrapping", 0.0))
        labels = ("measured", "predicted") if name == "y" else ("truth", "estimate")
        axis.plot(t[kept], value[kept, k], "C0", lw=1, label=labels[1])
        if truth is not None and truth.shape == value.shape:
            axis.plot(t[kept], truth[kept, k], "k--", lw=0.8, label=labels[0])
        std = getattr(estimate, f"{name}_std", None)
        if std is not None:
            draw_band(axis, t[kept], value[kept, k], np.asarray(std)[kept, k])
        if log is not None:
            mark_holes(axis, t, log)
        if name == "y" and log is not None and truth is not None:
            rejected = np.isnan(np.asarray(estimate._as_taken(log.y))) & ~np.isnan(log.y)
            y = truth[:, k]
            survey = surveyed[k].of_samples(y) if surveyed else Survey(log, y)
            mark_spikes(axis, t, survey, y, rejected[:, k], kept)
        if len(axis.get_legend_handles_labels()[0]) > 1:
            axis.legend(loc="upper right", ncols=5, fontsize="small")
        column = column_names(name, value.shape[1])[k]
        axis.set_ylabel(plain((names or {}).get(column, column)))
    axes[-1].set_xlabel(label)
    return axes


def plot_residuals(
    estimate: Estimate,
    log: Log,
    *,
    lags: int = 50,
    skip: float = 0.0,
    names: Sequence[str] | None = None,
    ax: Any = None,
) -> list[Axes]:
    """Plot each valid sample less its prediction, and the autocorrelation of that, in two panels.

    White residuals, inside the shaded 95 % band, mean that nothing predictable is left.

    Args:
        estimate: What `estimate` returned.
        log: The log that it came from.
        lags: How many samples the autocorrelation spans.
        skip: Seconds to leave out at the start.
        names: A label for each channel of y.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.
    """
    require_pair(estimate, log)
    if estimate.y is None:
        raise InputError("This observer does not predict y, so it has no residuals.")
    kept = np.asarray(estimate.valid) & (log.t - log.t[0] >= skip)
    if kept.sum() < 2:
        raise InputError("Fewer than two valid samples are left. Lower skip, or use a longer log.")
    residuals = np.where(kept[:, None], np.asarray(estimate._as_taken(log.y) - estimate.y), np.nan)
    t, label = time_axis(log.t)
    series, correlation = panels(ax, 2, share_x=False)
    for k, residual in enumerate(residuals.T):
        series.plot(t, residual, lw=0.6, label=plain(names[k]) if names else f"y_{k}")
        centred = np.nan_to_num(residual - np.nanmean(residual))
        products = np.correlate(np.pad(centred, (0, min(lags, len(centred) - 1))), centred)
        correlation.plot(products / (products[0] or 1.0), ".-", lw=0.8)
    band = 1.96 / np.sqrt(kept.sum())
    correlation.axhspan(-band, band, color="0.85", zorder=0)
    series.set(xlabel=label, ylabel="residual")
    series.legend(handles=series.lines, loc="upper right", fontsize="small")
    correlation.set(xlabel="lag (samples)", ylabel="autocorrelation")
    return [series, correlation]
