"""What a command reads from a log, and writes about its estimate."""

import argparse
import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from ..data.estimates import Estimate
from ..data.frames import columns_of
from ..data.logs import SIGNALS, Log
from ..interface.observer import AbstractObserver
from ..plants.base import sizes
from ..plots.axes import plain
from ..plots.estimates import plot_estimate, plot_residuals
from ..readers.read_log import read_log
from ..running.estimate import estimate
from ..running.smooth import smooth
from .observers import first_estimate
from .options import COLUMNS, READING
from .outputs import Writers

if TYPE_CHECKING:
    import pandas

ESTIMATES, FIGURE, OBSERVER = "estimates.csv", "estimates.png", "observer.json"


def read_given_log(options: argparse.Namespace) -> Log:
    given = {name: value for name, value in vars(options).items() if name in (*COLUMNS, *READING)}
    log = read_log(options.log, **given)
    missing = int(np.isnan(log.y).sum())
    print(
        f"Read {len(log):,} samples, {log.dt:g} s apart" + f", {missing:,} missing" * bool(missing)
    )
    return log


def check_input_is_used(observer: AbstractObserver, log: Log) -> None:
    if log.u is not None and sizes(observer.plant).inputs == 0:
        raise ValueError(
            "This observer's plant has no input, so --u would be ignored. Leave it out, and its "
            "effect becomes part of d; or choose an observer with a --plant that has B."
        )


def channel_names(options: argparse.Namespace, log: Log) -> list[str]:
    names = [name.strip() for name in options.y or []]
    names = [f"column {name}" if name.isdecimal() else name for name in names]
    return names if len(names) == log.y.shape[1] else list(columns_of({"y": log.y}))


def estimate_files(
    options: argparse.Namespace, observer: AbstractObserver, log: Log, *, smoothed: bool = False
) -> Writers:
    x0, names = options.x0 or first_estimate(observer, log), channel_names(options, log)
    est = shown = estimate(observer, log, x0)
    if est.y is None or np.sum(est.valid) < 2:
        raise ValueError("The log ends before the observer has a valid estimate. Use a longer one.")
    residuals = np.asarray(log.y - est.y)[np.asarray(est.valid)]
    for name, column in zip(names, residuals[len(residuals) // 10 :].T, strict=True):
        print(f"RMS error in predicting {name}: {np.sqrt(np.nanmean(column**2)):.3g}")
    if smoothed:
        # The column and the panel of y stay what they are called: a prediction.
        shown = dataclasses.replace(smooth(observer, log, x0), y=est.y)
    return table_and_figure(shown.to_frame(), _figure(shown, est, log, names), log, names)


def table_and_figure(
    table: "pandas.DataFrame", figure: Figure, log: Log, names: list[str]
) -> Writers:
    """The measurements go into the table, after its times."""
    for k, name in enumerate(names):
        # A heading that starts with our own word cannot be a spreadsheet formula.
        table.insert(1 + k, f"measured {name}", log.y[:, k], allow_duplicates=True)
    return {
        ESTIMATES: lambda path: table.to_csv(path, index=False),
        FIGURE: lambda path: figure.savefig(path, dpi=110),
    }


def _figure(est: Estimate, causal: Estimate, log: Log, names: list[str]) -> Figure:
    shown = [name for name in ("y", *SIGNALS) if getattr(est, name) is not None]
    rows = sum(getattr(est, name).shape[1] for name in shown)
    figure = Figure(figsize=(10, min(1.7 * rows + 3, 200)), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(rows, 1.4))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    settled = float(log.t[np.asarray(causal.valid).argmax()] - log.t[0] + np.ptp(log.t) / 200)
    axes = plot_estimate(est, log, shown, skip=settled, ax=top.subplots(rows, sharex=True))
    for axis, name in zip(axes, names, strict=False):
        axis.set_ylabel(plain(name))
    plot_residuals(causal, log, skip=settled, names=names, ax=bottom.subplots(1, 2))
    return figure
