"""The findings on a tuning that had no truth."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ...analysis.diagnostics.diagnose import findings_of
from ...analysis.diagnostics.findings import Finding, Findings
from ...errors import AccuracyWarning, Message
from ...interface.parameters import Positive, optional_name, parameter_path
from ...interface.starts import GivenStart
from ...numerics.checks import is_number
from ...numerics.printing import named_arrays
from ...plants.delays import DELAYS, OFFSETS
from ...running.estimate import estimate
from ..batches import Batcher
from ..fit import Fit
from ..objective import Objective
from .recordings import Recording, TuningWindow

# More numbers than this are a network's weights, which mean nothing one by one.
_MOST_CONSTANTS = 12
# The factor on the held-out squared error, over the fitted one, that chance does not give.
_FAR_WORSE = 8.0
# In samples, the standard error that is too large however small the value. An offset has none.
_FLOORS: dict[Any, float] = dict.fromkeys(DELAYS, 1.0) | dict.fromkeys(OFFSETS, 1e100)


class NoTruthSetup(NamedTuple):
    """How a tuning with no truth was set up, which its findings depend on."""

    recordings: list[Recording]
    window: TuningWindow
    x0: GivenStart
    # Why the loss was chosen, unless the user chose it.
    reason: str | None
    ignores_spikes: bool


def findings(
    fit: Fit, batcher: Batcher, setup: NoTruthSetup, objective: Objective, bounded: set[str]
) -> Findings:
    """Every reason not to believe `fit`. `bounded` names the parameters that the user bounded."""
    if fit.interrupted:
        return Findings()
    found = [*_of_logs(fit, batcher, setup), *_not_fixed(fit, objective)]
    if fit.loss_name == "smoothed":
        # The remedy for these two is the smoothed loss, which has been used.
        found = [f for f in found if f.kind not in ("quantisation", "filtered noise")]
    if not any(finding.kind in ("wrapping", "not fixed") for finding in found):
        found += _on_bounds(fit, bounded, float(objective.dt))
    return Findings.ranked([*found, *_not_validated(fit, setup.window), *overfitted(fit)])


def _of_logs(fit: Fit, batcher: Batcher, setup: NoTruthSetup) -> Iterator[Finding]:
    """What `diagnose` finds in each log, with the tuned observer."""
    left_out = "Tuning left them out. " if setup.ignores_spikes else ""
    for index, recording in enumerate(setup.recordings):
        log = recording.log
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            est = estimate(fit.observer, log, setup.x0, solver=batcher.solver, throw=False)
        where = f"In log {index}: " if len(setup.recordings) > 1 else ""
        first, _ = batcher.span(log, 0.0)
        for finding in findings_of(est, log, first, recording.whole, left_out, is_tuned=True):
            yield dataclasses.replace(finding, cause=where + finding.cause)


def overfitted(fit: Fit) -> Iterator[Finding]:
    """A finding if tuning has gained far less on the held-out data than on the rest."""
    held_out, at_first = fit.validation_loss, fit.initial_validation_loss
    if held_out is None or at_first is None or fit.loss_name == "custom" or fit.interrupted:
        return
    with np.errstate(all="ignore"):
        losses = np.array([[held_out, fit.loss], [at_first, fit.initial_loss]])
        # The likelihood loss is half the logarithm of a variance.
        logs = 2 * losses if fit.loss_name == "likelihood" else np.log(losses)
        worse, was_worse = np.nan_to_num(logs[:, 0] - logs[:, 1], posinf=np.inf)
        # A held-out part that was harder from the start is no fault of the fit.
        is_overfitted = worse - max(was_worse, 0) > np.log(_FAR_WORSE)
    if is_overfitted:
        cause = (
            f"The fit does not carry over: its loss is {held_out:.3g} on the held-out data, and "
            f"{fit.loss:.3g} on the data that it was tuned on."
        )
        remedy = "Tune fewer parameters, or on a longer log that has every kind of motion in it."
        yield Finding("overfitted", None, None, cause, remedy)


def _not_validated(fit: Fit, window: TuningWindow) -> Iterator[Finding]:
    if window.has_lost_holdout:
        cause = "All the motion is in the end that is usually held out, so that was tuned on too."
    elif fit.validation_loss is not None and not window.validates_motion:
        cause = "The held-out end of the log is at rest."
    else:
        return
    another_log = Message("another log as validation=", "another log to jaxobs run")
    remedy = "Nothing that moves was left to validate on: give " + another_log + "."
    yield Finding("not validated", None, None, cause, remedy)


def _on_bounds(fit: Fit, bounded: set[str], dt: float) -> Iterator[Finding]:
    """Findings for the parameters that rest on a user's bound, or on a `Positive` domain's."""
    # Poles rest on their damping, and a steady tone's memory on its limit, with no harm.
    domains = {} if fit.observer._traits.estimates_tones else fit.observer.domains(dt)
    for name in fit.at_bounds:
        if optional_name(fit.observer, name) in DELAYS and not np.min(fit.parameters[name]):
            continue  # No delay at all is a fair result.
        cause = f"{name} rests on a bound, so it is not the best value."
        if name in bounded:
            yield Finding("bound", None, None, cause, "Widen its bounds.")
        elif isinstance(domains.get(name), Positive):
            remedy = "Check that the model suits the log, and that the log is sampled fast enough."
            yield Finding("bound", None, None, cause, remedy)


def _not_fixed(fit: Fit, objective: Objective) -> Iterator[Finding]:
    """A finding if any of the plant's tuned constants is not identifiable from the log."""
    names = [name for name in fit.parameters if "plant" in parameter_path(fit.observer, name)]
    constants = [item for name in names for item in named_arrays(name, fit.parameters[name])]
    if not 0 < sum(np.size(value) for _, value in constants) <= _MOST_CONSTANTS:
        return
    if fit.standard_errors is not None:
        errors = [item for name in names for item in named_arrays(name, fit.standard_errors[name])]
        pairs = zip(constants, errors, strict=True)
        # A delay or an offset may well be zero, so its own size is no yardstick.
        floors = {n: _FLOORS.get(optional_name(fit.observer, n), 0.0) * objective.dt for n in names}
        loose = [
            name
            for (name, value), (_, error) in pairs
            if (error > np.abs(value) + floors.get(name, 0.0)).any()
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
    """The labels of the constants that can be halved, or raised by half, at no clear cost."""
    numbers, rest = eqx.partition(values[name], eqx.is_inexact_array)
    leaves, layout = jax.tree.flatten(numbers)
    base = objective.evaluate(values)
    for k, (label, value) in enumerate(named_arrays(name, values[name])):
        for entry in np.flatnonzero(value):
            is_entry = np.arange(value.size).reshape(value.shape) == entry
            for factor in (0.5, 1.5):
                moved = np.where(is_entry, factor * value, value)
                trial = eqx.combine(layout.unflatten([*leaves[:k], moved, *leaves[k + 1 :]]), rest)
                if not objective.evaluate(values | {name: trial}).is_clearly_worse(base):
                    yield label
