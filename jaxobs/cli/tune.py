"""`jaxobs tune`."""

import argparse
import dataclasses
import warnings

from ..analysis.diagnostics.findings import Findings
from ..errors import SlowSensorWarning
from ..running.validation import without_unused_y_std
from ..storage.saving import save
from ..tuning.tune import tune
from .figures import quantities
from .files import check_input_is_used, first_estimate, prepare, read_given_log, write_all
from .observers import described_observer, guarded
from .reports import ESTIMATES, FIGURE, OBSERVER, despiked, estimate_files


def command(options: argparse.Namespace) -> None:
    prepare(options, ESTIMATES, FIGURE, OBSERVER)
    log = read_given_log(options)
    observer = described_observer(options, log)
    observer = guarded(options, observer)
    check_input_is_used(observer, log)
    log = without_unused_y_std(observer, log)
    settings = {"x0": first_estimate(options), "horizon": options.horizon, "loss": options.loss}
    if options.holdout is not None:
        settings["holdout"] = options.holdout
    with warnings.catch_warnings(action="ignore", category=SlowSensorWarning):
        cleaned = despiked(options, observer, log)
        fit = tune(observer, cleaned, options.params, options.skip, **settings)
    findings = Findings(fit.findings).renamed([q.name for q in quantities(options, log)])
    print(dataclasses.replace(fit, findings=findings))
    # Where the log has a truth, `tune` looks for no findings, so the report does.
    printed = None if fit.loss_name == "estimation" else fit.findings
    writers = estimate_files(options, fit.observer, log, fit.skip, printed)
    write_all(options, writers | {OBSERVER: lambda path: save(path, fit.observer)})
