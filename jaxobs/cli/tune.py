"""`jaxobs tune`."""

import argparse

from ..storage.saving import save
from ..tuning.tune import tune
from .observers import described_observer, first_estimate
from .outputs import prepare, write_all
from .reports import (
    ESTIMATES,
    FIGURE,
    OBSERVER,
    check_input_is_used,
    estimate_files,
    read_given_log,
)


def command(options: argparse.Namespace) -> None:
    prepare(options, ESTIMATES, FIGURE, OBSERVER)
    log = read_given_log(options)
    observer = described_observer(options, log)
    check_input_is_used(observer, log)
    x0 = options.x0 or first_estimate(observer, log)
    fit = tune(observer, log, options.params, options.skip, x0=x0, horizon=options.horizon)
    print(fit)
    writers = estimate_files(options, fit.observer, log)
    write_all(options, writers | {OBSERVER: lambda path: save(path, fit.observer)})
