"""The commands' figures."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy  # Its `signal` takes over half a second, and loads only on use.
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ..analysis.diagnostics.findings import Finding
from ..analysis.diagnostics.survey import Survey, surveys
from ..analysis.differentiation.differentiate import Differentiation
from ..data.estimates import Estimate
from ..data.frames import column_names
from ..data.logs import SIGNALS, Log
from ..numerics.arrays import Array
from ..plots.axes import draw_band, plain, time_axis
from ..plots.estimates import draw_estimate, plot_residuals
from ..plots.marks import mark_holes, mark_spikes

# A log with more rows than the first gets a close-up of the second many.
_LONG, _CLOSE_UP = 3000, 500
_HERTZ = 1 / (2 * np.pi)


def estimate_figure(
    est: Estimate,
    causal: Estimate,
    log: Log,
    labels: dict[str, str],
    findings: Sequence[Finding],
    seen: Sequence[Survey],
) -> Figure:
    shown = [name for name in ("y", *SIGNALS) if getattr(est, name) is not None]
    has_tones = "frequencies" in est.extra
    rows = sum(getattr(est, name).shape[1] for name in shown) + has_tones
    figure = Figure(figsize=(11, min(1.7 * rows + 3, 200)), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(rows, 1.4))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    settled = float(log.t[np.asarray(causal.valid).argmax()] - log.t[0] + np.ptp(log.t) / 200)

    def draw(axes: Sequence[Axes]) -> None:
        draw_estimate(est, log, shown, settled, labels, axes[: rows - has_tones], seen)
        if has_tones:
            frequencies = np.where(np.asarray(est.valid)[:, None], est.extra["frequencies"], np.nan)
            axes[-1].plot(time_axis(log.t)[0], _HERTZ * frequencies, lw=1)
            axes[-1].set(xlabel=axes[-2].get_xlabel(), ylabel="frequency (Hz)")
            axes[-1].ticklabel_format(axis="y", useOffset=False)
            axes[-2].set_xlabel("")

    # A sinusoid needs only enough rows to show some of its cycles.
    cycle = 2 * np.pi / np.asarray(est._assumes.band)[0] / (log.dt or 1) if has_tones else np.inf
    _with_close_up(top, rows, draw, log, findings, int(np.clip(8 * cycle, 40, _CLOSE_UP)))
    names = [labels[column] for column in column_names("y", log.y.shape[1])]
    if has_tones:
        _draw_spectra(bottom.subplots(), causal, log, names[0])
    else:
        plot_residuals(causal, log, skip=settled, names=names, ax=bottom.subplots(1, 2))
    return figure


def derivatives_figure(found: Differentiation, log: Log, labels: list[str]) -> Figure:
    figure = Figure(figsize=(11, min(2.1 * len(labels) + 1, 200)), layout="constrained")
    (t, time_label), est = time_axis(log.t), found.smoothed
    smoothed, std = np.asarray(est.x), np.asarray(est.x_std)
    causal = np.where(np.asarray(found.causal.valid)[:, None], np.asarray(found.causal.x), np.nan)
    y = log.y + est.extra.get("unwrapping", 0.0)
    seen, every_row = surveys(log, y), np.ones(len(t), bool)

    def draw(axes: Sequence[Axes]) -> None:
        for k, (axis, label) in enumerate(zip(axes, labels, strict=True)):
            axis.plot(t, smoothed[:, k], "C0", lw=1, label="smoothed", zorder=3)
            if k < y.shape[1]:
                axis.plot(t, y[:, k], ".", color="0.6", ms=2, label="measured")
            # The band fixes the limits, which the causal estimate's start would otherwise stretch.
            draw_band(axis, t, smoothed[:, k], std[:, k])
            if k < y.shape[1]:
                mark_spikes(axis, t, seen[k], y[:, k], ~every_row, every_row)
            else:
                axis.plot(t, causal[:, k], "C1", lw=0.6, alpha=0.7, label="causal")
            mark_holes(axis, t, log)
            axis.set_ylabel(plain(label))
            axis.legend(loc="upper right", ncols=5, fontsize="small")
        axes[-1].set_xlabel(time_label)

    _with_close_up(figure, len(labels), draw, log, found.findings, _CLOSE_UP)
    return figure


def _with_close_up(
    figure: Figure | SubFigure,
    rows: int,
    draw: Callable[[Any], None],
    log: Log,
    findings: Sequence[Finding],
    width: int,
) -> None:
    """It is of the gravest finding's time, or else of where y moves most."""
    is_long = len(log) > _LONG
    ratios = (2.5, 1)[: 1 + is_long]
    grid = figure.subplots(rows, len(ratios), sharex="col", squeeze=False, width_ratios=ratios)
    for column in grid.T:
        draw(column)
    if not is_long:
        return
    t, times = time_axis(log.t)[0], [f.time for f in findings if f.time is not None]
    blocks = np.nan_to_num(np.diff(log.y[:, 0]))[: (len(log) - 1) // width * width].reshape(
        -1, width
    )
    skipped = len(blocks) // 10
    busiest = (skipped + np.abs(blocks[skipped:]).sum(axis=1).argmax()) * width
    first = np.searchsorted(log.t, times[0]) - width // 2 if times else busiest
    window = t[np.clip(first, 0, len(t) - 1 - width) + np.array([0, width])]
    for whole, close in grid:
        whole.axvspan(*window, color="C2", alpha=0.15, lw=0)
        close.set_facecolor(("C2", 0.06))
        close.set(xlim=window, ylabel="")
        close.locator_params(axis="x", nbins=4)
        _fit_to_window(close, window)
        if (legend := close.get_legend()) is not None:
            legend.remove()
    grid[0, 1].set_title("close-up of the green stretch", fontsize="medium")


def _fit_to_window(axis: Axes, window: Array) -> None:
    lines = (np.asarray(line.get_xydata()) for line in axis.lines if line.get_label() != "spike")
    values = np.concatenate(
        [xy[(xy[:, 0] >= window[0]) & (xy[:, 0] <= window[1]), 1] for xy in lines]
    )
    values = np.clip(values[np.isfinite(values)], *axis.get_ylim())
    if len(values) and (size := np.ptp(values)):
        axis.set_ylim(values.min() - 0.1 * size, values.max() + 0.1 * size)


def _draw_spectra(axis: Axes, est: Estimate, log: Log, name: str) -> None:
    y, rows = np.asarray(est._as_taken(log.y))[:, 0], np.asarray(est.valid)
    removed = np.asarray(est.y if est.output_disturbance is None else est.output_disturbance)[:, 0]
    rows = rows & ~np.isnan(y)
    t = log.elapsed[rows]
    grid, step = np.linspace(t[0], t[-1], len(t), retstep=True)
    for label, values in ((plain(name), y), ("without the tones", y - removed)):
        even = np.interp(grid, t, values[rows])
        hertz, power = scipy.signal.welch(
            even, 1 / step, nperseg=min(len(even), max(len(even) // 4, 256), 8192)
        )
        axis.semilogy(hertz[1:], np.sqrt(power[1:]), lw=0.8, label=label)
    band = _HERTZ * np.asarray(est._assumes.band)
    axis.axvspan(*band, color="0.9", zorder=0, label="band")
    axis.set(
        xlabel="frequency (Hz)", ylabel="spectrum (per √Hz)", xlim=(0, min(4 * band[1], 0.5 / step))
    )
    axis.legend(loc="upper right", ncols=3, fontsize="small")
