"""`jaxobs differentiate`."""

import argparse

import numpy as np
from matplotlib.figure import Figure

from ..analysis.differentiation.differentiate import Differentiation, differentiate
from ..data.frames import frame
from ..data.logs import Log
from ..numerics.arrays import Array
from ..plots.axes import draw_band, plain, time_axis
from ..storage.saving import save
from .outputs import prepare, write_all
from .reports import ESTIMATES, FIGURE, OBSERVER, channel_names, read_given_log, table_and_figure


def command(options: argparse.Namespace) -> None:
    prepare(options, ESTIMATES, FIGURE, OBSERVER)
    log = read_given_log(options)
    found, names = differentiate(log, options.derivatives), channel_names(options, log)
    print(found._summary(names))
    labels = [name + "′" * order for order in range(options.derivatives + 1) for name in names]
    table, figure = frame(_columns(found, log, labels)), _figure(found, log, labels)
    writers = table_and_figure(table, figure, log, names)
    write_all(options, writers | {OBSERVER: lambda path: save(path, found.observer)})


def _columns(found: Differentiation, log: Log, labels: list[str]) -> dict[str, Array]:
    columns = {"t": log.t}
    for kind, est in (("smoothed", found.smoothed), ("causal", found.causal)):
        for suffix, values in (("", est.x), (" std", est.x_std)):
            headings = (f"{kind} {label}{suffix}" for label in labels)
            columns.update(zip(headings, np.asarray(values).T, strict=True))
        columns[f"{kind} valid"] = est.valid
    return columns


def _figure(found: Differentiation, log: Log, labels: list[str]) -> Figure:
    figure = Figure(figsize=(10, min(2.1 * len(labels) + 1, 200)), layout="constrained")
    axes, (t, time_label) = figure.subplots(len(labels), sharex=True), time_axis(log.t)
    smoothed, std = np.asarray(found.smoothed.x), np.asarray(found.smoothed.x_std)
    for k, (axis, label) in enumerate(zip(axes, labels, strict=True)):
        if k < log.y.shape[1]:
            axis.plot(t, log.y[:, k], ".", color="0.6", ms=2, label="measured")
        axis.plot(t, smoothed[:, k], "C0", lw=1, label="smoothed", zorder=3)
        # The band fixes the limits, which the causal estimate's start would otherwise stretch.
        draw_band(axis, t, smoothed[:, k], std[:, k])
        if k >= log.y.shape[1]:
            causal = np.where(found.causal.valid, np.asarray(found.causal.x)[:, k], np.nan)
            axis.plot(t, causal, "C1", lw=0.6, alpha=0.7, label="causal")
        axis.set_ylabel(plain(label))
        axis.legend(loc="upper right", ncols=3, fontsize="small")
    axes[-1].set_xlabel(time_label)
    return figure
