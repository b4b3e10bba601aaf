"""What a command writes about its estimate."""

import argparse
import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow
import pyarrow.csv
from matplotlib.figure import Figure

from ..analysis.diagnostics.diagnose import findings_of, usual_skip
from ..analysis.diagnostics.findings import Finding, Findings
from ..analysis.diagnostics.survey import surveys
from ..data.estimates import Estimate
from ..data.logs import Log
from ..errors import InputError, SlowSensorWarning
from ..interface.observer import AbstractObserver
from ..running.estimate import estimate
from ..running.smooth import smooth
from ..tuning.no_truth.recordings import Recording
from .figures import channel_names, estimate_figure, labels, quantities
from .files import Writers, first_estimate

if TYPE_CHECKING:
    import pandas

ESTIMATES, FIGURE, OBSERVER = "estimates.csv", "estimates.png", "observer.json"


def despiked(options: argparse.Namespace, observer: AbstractObserver, log: Log) -> Log:
    return Recording.of(observer, log).without_spikes() if options.despike else log


def estimate_files(
    options: argparse.Namespace,
    observer: AbstractObserver,
    log: Log,
    skip: float | None,
    findings: Sequence[Finding] | None = None,
) -> Writers:
    """Print a report on the estimate, and return its writers. Given `findings` are not printed."""
    x0, names = first_estimate(options), channel_names(options, log)
    measured = quantities(options, log)
    raw, log = log, despiked(options, observer, log)
    with warnings.catch_warnings(action="ignore", category=SlowSensorWarning):
        est = shown = estimate(observer, log, x0)
    seen = surveys(log, est._as_taken(log.y))
    skipped = usual_skip(log, seen) if skip is None else log.timeline.samples_in(skip)
    rows = np.asarray(est.valid) & (np.arange(len(log)) >= skipped)
    if est.y is None or rows.sum() < 2:
        raise InputError("The log ends before the observer has a valid estimate. Use a longer one.")
    if options.despike:
        print(f"Left out {np.isnan(log.y).sum() - np.isnan(raw.y).sum():,} bad sample(s)")
    errors = np.asarray(est._as_taken(log.y) - est.y)[rows].T
    for quantity, column in zip(measured, errors, strict=True):
        print(f"RMS error in predicting {quantity.name}: {np.sqrt(np.nanmean(column**2)):.3g}")
    _print_extras(est, rows)
    if findings is None:
        findings = Findings.ranked(findings_of(est, log, skipped, seen))
        findings = findings.renamed([quantity.name for quantity in measured])
        if findings:
            print(findings)
    if getattr(options, "smooth", False):
        # The column and the panel of y stay what they are called: a prediction.
        shown = dataclasses.replace(smooth(observer, log, x0), y=est.y)
    figure = estimate_figure(shown, est, log, labels(observer.plant, measured), findings, seen)
    return table_and_figure(shown.to_frame(), figure, raw, names)


def _print_extras(est: Estimate, rows: np.ndarray) -> None:
    if "frequencies" in est.extra:
        hertz, sizes = (np.asarray(est.extra[n])[rows].T for n in ("frequencies", "amplitudes"))
        for tone, size in zip(hertz / (2 * np.pi), sizes, strict=True):
            low, middle, high = np.quantile(tone, [0.05, 0.5, 0.95])
            print(
                f"Tone at {middle:.5g} Hz (mostly {low:.5g} to {high:.5g}), amplitude "
                f"{np.median(size):.3g}"
            )
    rejected = int(np.sum(est.extra.get("rejected", 0)))
    if rejected:
        print(f"The gate rejected {rejected:,} sample(s)")


def table_and_figure(
    table: "pandas.DataFrame", figure: Figure, log: Log, names: list[str]
) -> Writers:
    """The writers of both files. The measurements join the table, after its times."""
    for k, name in enumerate(names):
        # A heading that starts with our own word cannot be a spreadsheet formula.
        table.insert(1 + k, f"measured {name}", log.y[:, k], allow_duplicates=True)
    return {
        ESTIMATES: lambda path: _write_table(table, path),
        FIGURE: lambda path: figure.savefig(path, dpi=110),
    }


def _write_table(table: "pandas.DataFrame", path: Path) -> None:
    """Write CSV in UTF-8, through Arrow, which is ten times faster than pandas."""
    columns = [table.iloc[:, k].to_numpy() for k in range(table.shape[1])]
    columns = [np.where(each, "True", "False") if each.dtype == bool else each for each in columns]
    cells = [pyarrow.array(each, from_pandas=True) for each in columns]
    with path.open("wb") as file:
        file.write(table[:0].to_csv(index=False, lineterminator="\n").encode())
        style = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
        pyarrow.csv.write_csv(pyarrow.table(cells, list(map(str, range(len(cells))))), file, style)
