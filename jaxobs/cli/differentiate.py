"""`jaxobs differentiate`."""

import argparse
import dataclasses

import numpy as np

from ..analysis.diagnostics.findings import Findings
from ..analysis.differentiation.differentiate import Differentiation, differentiate
from ..data.estimates import frame
from ..data.logs import Log
from ..numerics.arrays import Array
from ..storage.saving import save
from .figures import channel_names, derivatives_figure, quantities
from .files import prepare, read_given_log, write_all
from .observers import by_channel
from .reports import ESTIMATES, FIGURE, OBSERVER, table_and_figure


def command(options: argparse.Namespace) -> None:
    prepare(options, ESTIMATES, FIGURE, OBSERVER)
    log = read_given_log(options)
    wrap, bandwidth = by_channel(options.wrap), by_channel(options.bandwidth)
    found = differentiate(
        log, options.derivatives, wrap=wrap, noise=options.noise, bandwidth=bandwidth
    )
    names, measured = channel_names(options, log), quantities(options, log)
    findings = Findings(found.findings).renamed([q.name for q in measured])
    print(dataclasses.replace(found, findings=findings)._summary(names))
    labels = [q.derivative(order) for order in range(options.derivatives + 1) for q in measured]
    table, figure = frame(_columns(found, log, labels)), derivatives_figure(found, log, labels)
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
