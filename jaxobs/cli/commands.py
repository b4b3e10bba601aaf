"""What the three commands do."""

import argparse
import contextlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..config import configure
from ..data.estimates import Estimate
from ..data.frames import columns_of
from ..data.logs import SIGNALS, Log
from ..interface.observer import AbstractObserver, sizes
from ..plots.axes import plain
from ..plots.estimates import plot_estimate, plot_residuals
from ..readers.read_log import read_log
from ..running.estimate import estimate
from ..storage.atomic import replacing
from ..storage.saving import save
from ..tuning.tune import tune as tune_observer
from . import demo as demonstration
from .demo import load
from .observers import described_observer, first_estimate
from .options import COLUMNS, READING

_ESTIMATES, _FIGURE, _OBSERVER = "estimates.csv", "estimates.png", "observer.json"
Writers = dict[str, Callable[[Path], object]]


def demo(options: argparse.Namespace) -> None:
    _start(options, "demo.png")
    figure = demonstration.run()
    _write(options, {"demo.png": lambda path: figure.savefig(path, dpi=110)})


def tune(options: argparse.Namespace) -> None:
    _start(options, _ESTIMATES, _FIGURE, _OBSERVER)
    log = _read(options)
    observer = described_observer(options, log)
    _check_input_is_used(observer, log)
    x0 = options.x0 or first_estimate(observer, log)
    fit = tune_observer(observer, log, options.params, options.skip, x0=x0, horizon=options.horizon)
    print(fit)
    writers = _results(options, fit.observer, log)
    _write(options, writers | {_OBSERVER: lambda path: save(path, fit.observer)})


def run(options: argparse.Namespace) -> None:
    _start(options, _ESTIMATES, _FIGURE)
    observer, log = load(options.saved), _read(options)
    _check_input_is_used(observer, log)
    _write(options, _results(options, observer, log))


def _start(options: argparse.Namespace, *names: str) -> None:
    """Refuse now, not after the work, what could not be written."""
    _check_free(options, *names)
    configure()


def _check_free(options: argparse.Namespace, *names: str) -> None:
    if options.out.exists() and not options.out.is_dir():
        raise ValueError(f"--out must be a folder, but {options.out} is a file.")
    for path in (options.out / name for name in names):
        if path.exists() and "log" in options and path.samefile(options.log):
            raise ValueError(f"{path} is the log itself. Choose another --out.")
        if (path.exists() or path.is_symlink()) and not options.force:
            raise ValueError(f"{path} exists. Choose another --out, or pass --force to replace it.")


def _read(options: argparse.Namespace) -> Log:
    log = read_log(options.log, **{name: getattr(options, name) for name in (*COLUMNS, *READING)})
    missing = int(np.isnan(log.y).sum())
    print(
        f"Read {len(log):,} samples, {log.dt:g} s apart" + f", {missing:,} missing" * bool(missing)
    )
    return log


def _check_input_is_used(observer: AbstractObserver, log: Log) -> None:
    if log.u is not None and sizes(observer)[1] == 0:
        raise ValueError(
            "This observer's plant has no input, so --u would be ignored. Leave it out, and its "
            "effect becomes part of d; or choose an observer with a --plant that has B."
        )


def _results(options: argparse.Namespace, observer: AbstractObserver, log: Log) -> Writers:
    est = estimate(observer, log, options.x0 or first_estimate(observer, log))
    if est.y is None or np.sum(est.valid) < 2:
        raise ValueError("The log ends before the observer has a valid estimate. Use a longer one.")
    names = [name.strip() for name in options.y or []]
    names = [f"column {name}" if name.isdecimal() else name for name in names]
    if len(names) != log.y.shape[1]:
        names = list(columns_of({"y": log.y}))
    residuals = np.asarray(log.y - est.y)[np.asarray(est.valid)]
    for name, column in zip(names, residuals[len(residuals) // 10 :].T, strict=True):
        print(f"RMS error in predicting {name}: {np.sqrt(np.nanmean(column**2)):.3g}")
    table, figure = est.to_frame(), _figure(est, log, names)
    for k, name in enumerate(names):
        # A heading that starts with our own word cannot be a spreadsheet formula.
        table.insert(1 + k, f"measured {name}", log.y[:, k], allow_duplicates=True)
    return {
        _ESTIMATES: lambda path: table.to_csv(path, index=False),
        _FIGURE: lambda path: figure.savefig(path, dpi=110),
    }


def _figure(est: Estimate, log: Log, names: list[str]) -> Figure:
    shown = [name for name in ("y", *SIGNALS) if getattr(est, name) is not None]
    rows = sum(getattr(est, name).shape[1] for name in shown)
    figure = Figure(figsize=(10, min(1.7 * rows + 3, 200)), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(rows, 1.4))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    settled = log.t[np.asarray(est.valid).argmax()] - log.t[0] + (log.t[-1] - log.t[0]) / 200
    axes = plot_estimate(est, log, shown, skip=settled, ax=top.subplots(rows, sharex=True))
    for axis, name in zip(axes, names, strict=False):
        axis.set_ylabel(plain(name))
    plot_residuals(est, log, skip=settled, names=names, ax=bottom.subplots(1, 2))
    return figure


def _write(options: argparse.Namespace, writers: Writers) -> None:
    """All the files take their places together, once every one is complete."""
    options.out.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        for name, write in writers.items():
            write(stack.enter_context(replacing(options.out / name)))
        _check_free(options, *writers)
    print("Wrote " + ", ".join(str(options.out / name) for name in writers))
