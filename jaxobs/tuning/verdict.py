"""The findings on a tuning that had no truth."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..analysis.diagnose import findings_of
from ..analysis.findings import Finding, Findings
from ..analysis.sensor_findings import of_sensor, stops_at_a_gate
from ..analysis.survey import Survey
from ..data.logs import Log
from ..errors import AccuracyWarning
from ..interface.domains import Positive
from ..interface.parameters import is_number, parameter_path
from ..numerics.printing import entries
from ..running.estimate import estimate
from .batches import Source
from .fit import Fit
from .motion import Spans
from .objective import Objective
from .recordings import Recording
from .task import Blindness

# More numbers than this are a network's weights, which mean nothing one by one.
_MOST_CONSTANTS = 12


def findings(
    fit: Fit, source: Source, blindness: Blindness, objective: Objective, bounded: set[str]
) -> Findings:
    if fit.interrupted:
        return Findings()
    found = [*_of_logs(fit, source, blindness), *_not_fixed(fit, objective)]
    if fit.loss_name == "smoothed":
        # Their remedy is this very loss, which has found following y to be the lesser harm.
        found = [f for f in found if f.kind not in ("quantisation", "filtered noise")]
    if not any(finding.kind in ("wrapping", "not fixed") for finding in found):
        found += _on_bounds(fit, bounded, float(objective.interval))
    return Findings.ranked([*found, *_not_validated(fit, blindness.spans)])


def _of_logs(fit: Fit, source: Source, blindness: Blindness) -> Iterator[Finding]:
    """Each length would compile anew, so the observer is run on the longest log alone."""
    recordings, left_out = blindness.recordings, "Tuning left them out. " * blindness.ignores_spikes
    longest = max(recordings, key=lambda each: len(each.log))
    gates = np.broadcast_to(fit.observer._hints().get("gate", np.inf), len(longest.whole))

    def of_log(each: Recording) -> Iterator[Finding]:
        log = each.log
        if each is not longest:
            for channel, survey in enumerate(each.whole):
                yield from _of_sensor(log, channel, survey, left_out, np.isfinite(gates[channel]))
            return
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            est = estimate(fit.observer, log, blindness.x0, solver=source.solver, throw=False)
        yield from findings_of(est, log, source.span(log, 0.0)[0], each.whole, left_out)

    for index, each in enumerate(recordings):
        where = f"In log {index}: " * (len(recordings) > 1)
        yield from (dataclasses.replace(f, cause=where + f.cause) for f in of_log(each))


def _of_sensor(
    log: Log, channel: int, survey: Survey, left_out: str, is_gated: bool
) -> Iterator[Finding]:
    """For a log that the observer is not run on: a gate is trusted to stop what it can."""
    is_stopped = is_gated and stops_at_a_gate(log, channel, survey.spikes)
    found = of_sensor(log, channel, survey, left_out, is_gated)
    return (finding for finding in found if finding.kind != "spikes" or not is_stopped)


def _not_validated(fit: Fit, spans: Spans) -> Iterator[Finding]:
    if spans.has_lost_holdout:
        cause = "All the motion is in the end that is usually held out, so that was tuned on too."
    elif fit.validation_loss is not None and not spans.validates_motion:
        cause = "The held-out end of the log is at rest."
    else:
        return
    remedy = "Nothing that moves was left to validate on: give another log as validation=."
    yield Finding("not validated", None, None, cause, remedy)


def _on_bounds(fit: Fit, bounded: set[str], dt: float) -> Iterator[Finding]:
    """Poles rest on their damping, and a steady tone's memory on its limit, with no harm."""
    domains = fit.observer.domains(dt) if "band" not in fit.observer._hints() else {}
    for name in fit.at_bounds:
        cause = f"{name} rests on a bound, so it is not the best value."
        if name in bounded:
            yield Finding("bound", None, None, cause, "Widen its bounds.")
        elif isinstance(domains.get(name), Positive):
            remedy = "Check that the model suits the log, and that the log is sampled fast enough."
            yield Finding("bound", None, None, cause, remedy)


def _not_fixed(fit: Fit, objective: Objective) -> Iterator[Finding]:
    names = [name for name in fit.parameters if "plant" in parameter_path(fit.observer, name)]
    constants = [item for name in names for item in entries(name, fit.parameters[name])]
    if not 0 < sum(np.size(value) for _, value in constants) <= _MOST_CONSTANTS:
        return
    if fit.standard_errors is not None:
        errors = [item for name in names for item in entries(name, fit.standard_errors[name])]
        loose = [
            name
            for (name, value), (_, error) in zip(constants, errors, strict=True)
            if (error > np.abs(value)).any()
        ]
    else:
        values = jax.tree.map(lambda a: np.asarray(a) if is_number(a) else a, fit.parameters)
        loose = [label for name in names for label in _loose(objective, values, name)]
    if loose:
        yield Finding(
            "not fixed",
            None,
            None,
            f"The log does not fix {', '.join(dict.fromkeys(loose))}: other values fit it about "
            "as well, or the fit rests on one short stretch, as after an unmeasured shove.",
            "Do not trust the value. Leave it out of params, or tune on a log in which the input "
            "excites it and nothing else interferes.",
        )


def _loose(objective: Objective, values: dict[str, Any], name: str) -> Iterator[str]:
    """The constants that can be halved, or raised by half, at no clear cost."""
    numbers, rest = eqx.partition(values[name], eqx.is_inexact_array)
    (leaves, layout), base = jax.tree.flatten(numbers), objective.score(values)
    for k, (label, value) in enumerate(entries(name, values[name])):
        for entry in np.flatnonzero(value):
            for factor in (0.5, 1.5):
                moved = np.where(
                    np.arange(value.size).reshape(value.shape) == entry, factor * value, value
                )
                trial = eqx.combine(layout.unflatten([*leaves[:k], moved, *leaves[k + 1 :]]), rest)
                if not objective.score(values | {name: trial}).is_clearly_worse(base):
                    yield label
