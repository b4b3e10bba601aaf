"""`jaxobs identify`."""

import argparse
import dataclasses
from typing import Any

from matplotlib.figure import Figure

from ..analysis.diagnostics.findings import Findings
from ..analysis.identification.identify import identify
from ..analysis.identification.model import Model
from ..data.logs import Log
from ..plots.axes import plain
from ..plots.models import plot_model
from ..storage.documents import laid_out
from ..storage.encoding import encoded
from ..storage.saving import save
from .figures import quantities
from .files import prepare, read_given_log, write_all
from .reports import OBSERVER

_PLANT, _FIGURE = "plant.json", "model.png"


def command(options: argparse.Namespace) -> None:
    prepare(options, _PLANT, OBSERVER, _FIGURE)
    log = read_given_log(options)
    given = {name: getattr(options, name) for name in ("kind", "order", "gravity", "holdout")}
    delay = options.delay[0] if options.delay and len(options.delay) == 1 else options.delay
    model = identified(options, log, delay=delay, **given)
    measured = quantities(options, log)
    figure = Figure(figsize=(9, 3.6 + 1.9 * len(measured)), layout="constrained")
    axes = plot_model(model, ax=figure.subplots(len(measured) + 1))
    for axis, quantity in zip(axes, measured, strict=False):
        axis.set_ylabel(plain(quantity.derivative(0)))
    plant = {name: value for name, value in encoded(model.plant).items() if value is not None}
    writers = {
        _PLANT: lambda path: path.write_text(laid_out(plant) + "\n", encoding="utf-8"),
        OBSERVER: lambda path: save(path, model.observer),
        _FIGURE: lambda path: figure.savefig(path, dpi=110),
    }
    write_all(options, writers)


def identified(options: argparse.Namespace, log: Log, **arguments: Any) -> Model:
    """The model, once it has been printed."""
    model = identify(log, **arguments)
    findings = Findings(model.findings).renamed([q.name for q in quantities(options, log)])
    print(dataclasses.replace(model, findings=findings))
    return model
