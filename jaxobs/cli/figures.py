"""The commands' figures, labelled with the user's own names and units."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its `signal` takes over half a second, and loads only on use.
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ..analysis.diagnostics.findings import Finding
from ..analysis.diagnostics.survey import Survey, surveys
from ..analysis.differentiation.differentiate import Differentiation
from ..data.estimates import Estimate, column_names
from ..data.logs import SIGNALS, Log
from ..plants.drive import DrivePlant
from ..plants.linear import LinearPlant, as_linear
from ..plants.normal_forms import OutputFeedbackPlant, TriangularPlant
from ..plots.axes import draw_band, fit_limits, mark_holes, mark_spikes, plain, time_axis
from ..plots.estimates import draw_estimate, plot_residuals

# A log with more than `_LONG` rows gets a close-up of `_CLOSE_UP` of them.
_LONG, _CLOSE_UP = 3000, 500
_HERTZ = 1 / (2 * np.pi)
# A heading such as "angle (rad)". A number in brackets is no unit, but a matrix's column.
_WITH_UNIT = re.compile(r"(.+?)\s*[(\[]\s*(?!\d+\s*[)\]])([^()\[\]]+?)\s*[)\]]")
_PER_SECOND = ("", "/s", "/s²", "/s³", "/s⁴")


def estimate_figure(
    est: Estimate,
    causal: Estimate,
    log: Log,
    labels: dict[str, str],
    findings: Sequence[Finding],
    surveyed: Sequence[Survey],
) -> Figure:
    """A panel for each signal of `est`, above the residuals or the spectrum of `causal`."""
    shown = [name for name in ("y", *SIGNALS) if getattr(est, name) is not None]
    has_tones = "frequencies" in est.extra
    channels = sum(getattr(est, name).shape[1] for name in shown)
    rows = channels + 1 if has_tones else channels
    figure = Figure(figsize=(11, min(1.7 * rows + 3, 200)), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(rows, 1.4))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    settled = float(log.t[np.asarray(causal.valid).argmax()] - log.t[0] + np.ptp(log.t) / 200)

    def draw(axes: Sequence[Axes]) -> None:
        draw_estimate(est, log, shown, settled, labels, axes[:channels], surveyed)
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
    t, time_label = time_axis(log.t)
    smoothed, std = np.asarray(found.smoothed.x), np.asarray(found.smoothed.x_std)
    causal = np.where(np.asarray(found.causal.valid)[:, None], np.asarray(found.causal.x), np.nan)
    y = log.y + found.smoothed.extra.get("unwrapping", 0.0)
    surveyed = surveys(log, y)
    every_row = np.ones(len(t), bool)

    def draw(axes: Sequence[Axes]) -> None:
        for k, (axis, label) in enumerate(zip(axes, labels, strict=True)):
            axis.plot(t, smoothed[:, k], "C0", lw=1, label="smoothed", zorder=3)
            if k < y.shape[1]:
                axis.plot(t, y[:, k], ".", color="0.6", ms=2, label="measured")
            # The band fixes the limits, which the causal estimate's start would otherwise stretch.
            draw_band(axis, t, smoothed[:, k], std[:, k])
            if k < y.shape[1]:
                mark_spikes(axis, t, surveyed[k], y[:, k], ~every_row, every_row)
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
    """Draw the panels, and for a long log a close-up: of the gravest finding, else of motion."""
    ratios = (2.5, 1) if len(log) > _LONG else (2.5,)
    grid = figure.subplots(rows, len(ratios), sharex="col", squeeze=False, width_ratios=ratios)
    for column in grid.T:
        draw(column)
    if len(log) <= _LONG:
        return
    t = time_axis(log.t)[0]
    times = [finding.time for finding in findings if finding.time is not None]
    steps = np.nan_to_num(np.diff(log.y[:, 0]))
    blocks = steps[: len(steps) // width * width].reshape(-1, width)
    skipped = len(blocks) // 10
    busiest = (skipped + np.abs(blocks[skipped:]).sum(axis=1).argmax()) * width
    first = np.searchsorted(log.t, times[0]) - width // 2 if times else busiest
    window = t[np.clip(first, 0, len(t) - 1 - width) + np.array([0, width])]
    for whole, close in grid:
        whole.axvspan(*window, color="C2", alpha=0.15, lw=0)
        close.set_facecolor(("C2", 0.06))
        close.set(xlim=window, ylabel="")
        close.locator_params(axis="x", nbins=4)
        lines = (line for line in close.lines if line.get_label() != "spike")
        at, values = np.vstack([line.get_xydata() for line in lines]).T
        is_inside = (at >= window[0]) & (at <= window[1]) & np.isfinite(values)
        fit_limits(close, np.clip(values[is_inside], *close.get_ylim()))
        if close.get_legend() is not None:
            close.get_legend().remove()
    grid[0, 1].set_title("close-up of the green stretch", fontsize="medium")


def _draw_spectra(axis: Axes, est: Estimate, log: Log, name: str) -> None:
    """Draw the spectrum of y, with its tones and without, by Welch's method."""
    y = np.asarray(est._as_taken(log.y))[:, 0]
    removed = np.asarray(est.y if est.output_disturbance is None else est.output_disturbance)[:, 0]
    rows = np.asarray(est.valid) & ~np.isnan(y)
    t = log.elapsed[rows]
    grid, step = np.linspace(t[0], t[-1], len(t), retstep=True)
    for label, values in ((plain(name), y), ("without the tones", y - removed)):
        even = np.interp(grid, t, values[rows])
        segment = min(len(even), max(len(even) // 4, 256), 8192)
        hertz, power = scipy.signal.welch(even, 1 / step, nperseg=segment)
        axis.semilogy(hertz[1:], np.sqrt(power[1:]), lw=0.8, label=label)
    band = _HERTZ * np.asarray(est._assumes.band)
    axis.axvspan(*band, color="0.9", zorder=0, label="band")
    highest = min(4 * band[1], 0.5 / step)
    axis.set(xlabel="frequency (Hz)", ylabel="spectrum (per √Hz)", xlim=(0, highest))
    axis.legend(loc="upper right", ncols=3, fontsize="small")


class Quantity(NamedTuple):
    name: str
    unit: str

    def derivative(self, order: int) -> str:
        per = _PER_SECOND[order] if order < len(_PER_SECOND) else f"/s^{order}"
        return self.name + "′" * order + (f" ({self.unit}{per})" if self.unit else "")


def channel_names(options: argparse.Namespace, log: Log) -> list[str]:
    """The channels' names as the user typed them."""
    names = [name.strip() for name in options.y or []]
    names = [f"column {name}" if name.isdecimal() else name for name in names]
    return names if len(names) == log.y.shape[1] else column_names("y", log.y.shape[1])


def quantities(options: argparse.Namespace, log: Log) -> list[Quantity]:
    """The channels' names and units from the file's headings, or as typed if those repeat."""
    texts = typed = channel_names(options, log)
    if len(options.headings) == len(typed):
        headed = [heading or name for heading, name in zip(options.headings, typed, strict=True)]
        texts = headed if len(set(headed)) == len(headed) else typed
    matches = ((text, _WITH_UNIT.fullmatch(text)) for text in texts)
    return [Quantity(*match.groups()) if match else Quantity(text, "") for text, match in matches]


def labels(plant: object, measured: list[Quantity]) -> dict[str, str]:
    """Labels for the columns of an estimate that are measured, or derivatives of what is."""
    p = len(measured)
    found = dict(zip(column_names("y", p), (q.derivative(0) for q in measured), strict=True))
    for column, quantity in zip(column_names("output_disturbance", p), measured, strict=True):
        found[column] = f"disturbance in\n{quantity.derivative(0)}"
    if isinstance(plant, TriangularPlant):
        for k, column in enumerate(column_names("x", plant.states) + column_names("d", p)):
            found[column] = measured[k % p].derivative(k // p)
    if isinstance(plant, DrivePlant):
        found["d"], plant = "load, in the units of u", plant.linear()
    linear = as_linear(plant) if isinstance(plant, LinearPlant | OutputFeedbackPlant) else None
    if linear is not None:
        states = column_names("x", linear.states)
        for row, quantity in zip(np.hstack([linear.C, linear.D, linear.G2]), measured, strict=True):
            # Follow the chain of integrators, for as long as each row picks out a single state.
            for order in range(linear.states if linear.dt is None else 1):
                if np.count_nonzero(row) > 1 or row[: linear.states].sum() != 1:
                    break
                found[states[row.argmax()]] = quantity.derivative(order)
                row = np.hstack([linear.A, linear.B, linear.G])[row.argmax()]
    return found
