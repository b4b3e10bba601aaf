"""The reasons not to believe a model."""

from collections.abc import Iterator

import numpy as np
import scipy

from ...errors import Message, argument
from ..diagnostics.findings import Finding
from .drive_regression import DriveFit, regressed_drive
from .records import Records, Signals

# Inputs move together if a mixture of them has under this share of their spread.
_TOGETHER = 0.05
# An input is a sinusoid if this share of its power lies in one line of its spectrum.
_ONE_LINE, _LINE_WIDTH = 0.995, 3
_LOW_SCORE = 50.0
# The input explains little if the error with it is over this share of the error without.
_LITTLE = 0.8
# Held-out errors this many times those that were fitted mean that the model does not carry over.
_WORSE = 1.5
# Part of the response is missed if lags of u, with these time constants in samples, would cut the
# error by this factor; unless that error is under this share of y's spread.
_TIME_CONSTANTS, _MISSED, _TRIFLING = 2.0 ** np.arange(8), 1.06, 0.01
_FOLDS = 10
# y drifts if a cubic in time takes this share of its error away.
_DRIFT = 0.5
# The held-out rows are at rest if y has under this share of its spread there.
_AT_REST = 0.15
# A constant is not fixed if it is within two standard errors of being off by this share.
_LOOSE = 0.2
# A doubt of under this share of u's spread does not matter.
_SLIGHT = 0.1
# In the right unit, gravity must leave under this share of what was unexplained.
_FAR_LESS = 0.7
_EXCITE = (
    "Record a log in which each input takes steps or a sweep of its own, well above the noise."
)


def _input_name(k: int | np.integer, inputs: int) -> str:
    return "u" if inputs == 1 else f"u[{k}]"


def _output_name(k: int | np.integer, outputs: int) -> str:
    return "y" if outputs == 1 else f"y[{k}]"


def of_inputs(records: Records) -> Iterator[Finding]:
    u = records.joined("u")
    moves, inputs = np.ptp(u, axis=0) > 0, u.shape[1]
    causes = [
        f"{_input_name(k, inputs)} never moves, so its effect is unknown."
        for k in np.flatnonzero(~moves)
    ]
    for k in np.flatnonzero(moves):
        if len(records.each) == 1 and _is_one_sinusoid(u[:, k]):
            causes.append(
                f"{_input_name(k, inputs)} is one sinusoid, which tells of one frequency only."
            )
    if moves.sum() > 1:
        sizes, mixtures = np.linalg.eigh(np.corrcoef(u[:, moves].T))
        if sizes[0] < _TOGETHER**2:
            names = [
                _input_name(k, inputs) for k in np.flatnonzero(moves)[np.abs(mixtures[:, 0]) > 0.2]
            ]
            causes.append(
                f"{' and '.join(names)} move together, so their effects cannot be told apart."
            )
    for cause in causes:
        yield Finding("weak input", None, None, "The input excites too little: " + cause, _EXCITE)


def _is_one_sinusoid(u: np.ndarray) -> bool:
    power = np.abs(np.fft.rfft((u - u.mean()) * np.hanning(len(u)))) ** 2
    peak = int(power.argmax())
    # A step or a ramp has its power in the lowest lines too.
    line = power[max(peak - _LINE_WIDTH, 0) : peak + _LINE_WIDTH + 1]
    return peak > _LINE_WIDTH and line.sum() > _ONE_LINE * power.sum()


def of_simulation(
    records: Records, simulated: list[Signals], unforced: list[Signals], part: str
) -> Iterator[Finding]:
    """Findings on the `part` that is scored. `unforced` is simulated with u at its mean."""
    y, whole = records.joined("y", part), records.joined("y")
    is_at_rest = ~(np.nanstd(y, axis=0) > _AT_REST * np.nanstd(whole, axis=0))
    if is_at_rest.all():
        cause = "The held-out end of the log is at rest, so the score says nothing of the model."
        remedy = (
            "Check it on another log, or score the fitted samples with "
            + argument("holdout", 0)
            + "."
        )
        yield Finding("not validated", None, None, cause, remedy)
    errors, without = (
        np.where(
            is_at_rest, records.relative_errors(run, "all"), records.relative_errors(run, part)
        )
        for run in (simulated, unforced)
    )
    absolute = [records.errors(simulated, rows) for rows in ("fitted", part)]
    for k, error in enumerate(errors):
        name = _output_name(k, len(errors))
        if 100 * (1 - error) < _LOW_SCORE and (steady := _score_less_drift(records, simulated, k)):
            cause = (
                f"{name} drifts in a way that u does not explain, which spoils the score. Less "
                f"that drift it would be {steady:.0f} %."
            )
            remedy = (
                "The observer takes a drift for a load. If it is the sensor's, take it out of y."
            )
            yield Finding("poor model", k, None, cause, remedy)
        elif 100 * (1 - error) < _LOW_SCORE or error > _LITTLE * without[k]:
            share = max(1 - (error / max(without[k], 1e-300)) ** 2, 0)
            cause = f"The model explains little: u gives {100 * share:.0f} % of {name}'s variance."
            remedy = (
                "Check the columns, and look for a missing input or a load. For derivatives alone, "
                "use "
                + Message("differentiate", "jaxobs differentiate")
                + ", which needs no model."
            )
            yield Finding("poor model", k, None, cause, remedy)
        elif absolute[1][k] > _WORSE * absolute[0][k] and error > _LOOSE / 2:
            cause = (
                f"The model's error in {name} is {absolute[1][k] / absolute[0][k]:.2g} times as "
                "large on the held-out samples as on those that it was fitted to."
            )
            remedy = (
                "The plant may drift or be nonlinear. Use a longer log, or one of a narrower range."
            )
            yield Finding("poor model", k, None, cause, remedy)


def _score_less_drift(records: Records, simulated: list[Signals], k: int) -> float | None:
    """Of output `k` over every row, if that score is good and the drift is most of the error."""
    rows = []
    for record, run in zip(records.each, simulated, strict=True):
        t = np.flatnonzero(record.rows("all") & np.isfinite(record.y[:, k] - run[:, k]))
        # A simulation's start is fitted, and so takes up some of a drift.
        t = t[len(t) // 20 :]
        if len(t) < 8:
            return None
        y, error = record.y[t, k], (record.y - run)[t, k]
        drift = np.polynomial.Polynomial.fit(t, error, 3)(t)
        rows.append([error, error - drift, y - drift - np.mean(y - drift)])
    error, left, spread = np.linalg.norm(np.hstack(rows), axis=1)
    is_drift = left < _DRIFT * error and left < _DRIFT * (1 - _LOW_SCORE / 100) * spread
    return 100 * (1 - left / spread) if is_drift else None


def of_missed_response(records: Records, simulated: list[Signals]) -> Iterator[Finding]:
    """Whether the errors still follow u. Each stretch is judged by a fit to the others."""
    u, poles = records.joined("u"), np.exp(-1 / _TIME_CONSTANTS)
    lagged, errors = [], []
    for record, run in zip(records.each, simulated, strict=True):
        changes = (record.u - u.mean(axis=0)) / np.where(u.std(axis=0) > 0, u.std(axis=0), 1.0)
        bank = [scipy.signal.lfilter([0, 1 - a], [1, -a], changes, axis=0) for a in poles]
        rows = record.rows("all") & np.isfinite(record.y - run).all(axis=1)
        lagged.append(np.column_stack([np.ones(len(run)), *bank])[rows])
        errors.append((record.y - run)[rows])
    lagged, errors = np.vstack(lagged), np.vstack(errors)
    left, fold = errors.copy(), np.arange(len(errors)) * _FOLDS // len(errors)
    for own in fold == np.arange(_FOLDS)[:, None]:
        weights = np.linalg.lstsq(lagged[~own].T @ lagged[~own], lagged[~own].T @ errors[~own])[0]
        left[own] -= lagged[own] @ weights
    before, after = (np.sqrt(np.mean(e**2, axis=0)) for e in (errors, left))
    matters = before > _TRIFLING * np.nanstd(records.joined("y"), axis=0)
    for k in np.flatnonzero(matters & (before > _MISSED * after)):
        cause = (
            f"The model misses part of the response: {100 * (1 - after[k] / before[k]):.0f} % of "
            f"its error in {_output_name(k, len(before))} follows u."
        )
        remedy = (
            "Under feedback, a disturbance does that too. Otherwise try a higher "
            + argument("order")
            + ", or record longer steps."
        )
        yield Finding("poor model", int(k), None, cause, remedy)


def is_set_by_position(fit: DriveFit) -> bool:
    """Whether u only cancels gravity, while something else moves the drive."""
    return bool(fit.values["gravity"]) and fit.unexplained < 1e-3 and fit.inertial < 1e-3


def of_angle_unit(fit: DriveFit, records: Records) -> Iterator[Finding]:
    """Whether gravity would explain far more of u than `fit` does, were y in another unit."""
    turns = {360.0, float(records.wrap[0])} - {np.inf, 2 * np.pi}
    for turn in sorted(turns):
        size = 2 * np.pi / turn
        each = [r._replace(y=size * r.y, filled=size * r.filled) for r in records.each]
        in_radians = records._replace(each=each, noise=size**2 * records.noise)
        other = regressed_drive(in_radians, "position", None, 0.0, "fitted")
        if other and other.values["gravity"] and other.unexplained < _FAR_LESS * fit.unexplained:
            cause = f"y looks like an angle under gravity, with {turn:g} to the turn."
            remedy = f"A drive's gravity needs radians, so multiply y by {size:.8g}."
            yield Finding("units", 0, None, cause, remedy)
            return


def of_drive(fit: DriveFit, records: Records) -> Iterator[Finding]:
    values, errors = fit.values, fit.errors
    moved = "If something other than u moved the drive, the log cannot give a model. "
    if values["inertia"] <= 0:
        cause = f"The inertia comes out as {values['inertia']:.3g}, which is impossible."
        remedy = moved + "If y falls when u is positive, change the sign of one of them."
        yield Finding("impossible", None, None, cause, remedy)
        return
    # What a unit of each constant adds to u.
    speed = np.concatenate([motion.speed for motion in fit.motions]).std()
    effects, spread = {"viscous": speed, "coulomb": 1.0, "gravity": 1.0}, records.joined("u").std()
    loose = [
        name
        for name, effect in effects.items()
        if 2 * errors.get(name, 0.0)
        > max(_LOOSE * values[name], _SLIGHT * spread / (effect or 1.0))
    ]
    cause = ""
    if fit.gap**0.5 > 1 + _LOOSE or 2 * errors["inertia"] > _LOOSE * values["inertia"]:
        loose = list(dict.fromkeys(["inertia", *["gravity"] * bool(values["gravity"]), *loose]))
        low, high = values["inertia"] / fit.gap**0.5, values["inertia"] * fit.gap**0.5
        cause = f" The inertia could be from {low:.2g} to {high:.2g}, and the others with it."
    if loose:
        cause = f"The log does not fix {', '.join(loose)}.{cause}"
        remedy = (
            moved
            + "Otherwise record one in which u speeds it up hard, both ways and to several speeds."
        )
        yield Finding("not fixed", None, None, cause, remedy)
