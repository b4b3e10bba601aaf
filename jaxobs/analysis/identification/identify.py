"""`identify`, from its arguments to its result."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np

from ...data.logs import Log
from ...errors import InputError, Message, argument
from ...interface.observer import AbstractObserver
from ...interface.validation import warn_of_unused_y_std
from ...numerics.arrays import ArrayLike, is_traced
from ...numerics.checks import count, vector
from ...observers.guarded.observer import GuardedObserver
from ...observers.kalman.observer import KalmanObserver
from ...plants.drive import DrivePlant
from ..diagnostics.findings import Findings
from .candidates import DriveCandidate, Fitted, LinearCandidate
from .findings import (
    is_set_by_position,
    of_angle_unit,
    of_drive,
    of_inputs,
    of_missed_response,
    of_simulation,
)
from .linear_search import NoModelError
from .load_observer import load_noise
from .model import Model
from .records import Records

Candidate = LinearCandidate | DriveCandidate
_FEWEST_SAMPLES = 40
# With no holdout, this share of the log still chooses the model.
_USUAL_HOLDOUT = 0.3
# A drive wins while its error is under this share of a linear model's: one that moves freely or
# swings, whose constants mean something; and one that is measured by speed, which any lag is like.
_WINS = {"position": 1.5, "speed": 0.8}
# A drive is not refined if its error is this many times a linear model's.
_HOPELESS = 5.0
# The share of the input's variance that a load gains in a sample, if no filter is found to settle.
_SLOW_LOAD = 1e-6


def identify(
    log: Log | Sequence[Log],
    kind: Literal["linear", "drive"] | None = None,
    order: int | None = None,
    delay: ArrayLike | None = None,
    gravity: bool | None = None,
    holdout: float = _USUAL_HOLDOUT,
) -> Model:
    """Fit a model to a log of u and y, with no starting guess, and build an observer of its load.

    Whatever is None is chosen from the log. Feedback, jitter, holes, spikes and wrapped angles are
    allowed for. The work is done in float64, whatever JAX's setting.

    Args:
        log: A log with an input, or several logs of the same plant.
        kind: "linear", for a state-space model with any numbers of inputs and outputs; or "drive".
        order: The number of states of a linear model. Giving it chooses that kind.
        delay: The seconds until u acts: one number, or one for each input.
        gravity: Whether a drive has gravity. True chooses that kind. y must then be in radians.
        holdout: The share at the end of each log that chooses and scores the model, which is then
            fitted again to every sample. With 0, the score is of the fitted samples.

    Returns:
        A `Model`, with its `plant`, its `observer`, its `score` and its `findings`.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> t = np.arange(2000) * 0.005
        >>> u = np.repeat(np.random.default_rng(0).uniform(-4, 4, 40), 50)
        >>> motor = jo.DrivePlant(inertia=0.2, viscous=0.5, coulomb=0.3)
        >>> log = jo.simulate(jo.Scenario(motor, t, u=u, noise=1e-5), key=0)
        >>> plant = jo.identify(log, kind="drive").plant
        >>> print(f"{plant.inertia:.2f}, {plant.viscous:.1f}, {plant.coulomb:.1f}")
        0.20, 0.5, 0.3
    """
    logs = _checked_logs(log)
    inputs, outputs = np.asarray(logs[0].u).shape[1], logs[0].y.shape[1]
    kind = _checked_kind(kind, order, gravity, inputs, outputs)
    delays = None if delay is None else np.asarray(vector(delay, "delay", inputs, broadcast=True))
    if delays is not None and not ((delays >= 0) & (delays < logs[0].elapsed[-1] / 2)).all():
        raise InputError(f"delay is in seconds, from 0 to half the log's length, and not {delay}.")
    if not 0 <= holdout <= 0.9:
        raise InputError(f"holdout must be from 0 to 0.9, not {holdout}.")
    with jax.enable_x64(True):
        records = Records.of(logs, holdout or _USUAL_HOLDOUT)
        linear = drive = None
        if kind != "linear":
            drive = DriveCandidate.of(
                records, gravity, None if delays is None else float(delays[0])
            )
        if kind != "drive":
            linear = _linear_candidate(records, order, delays)
        chosen, reason = _chosen(linear, drive, records)
        return _model(chosen, drive, records, [reason] if kind is None else [], bool(holdout))


def _checked_logs(given: Any) -> list[Log]:
    logs = [given] if isinstance(given, Log) else given
    if not isinstance(logs, Sequence) or not logs or not all(isinstance(g, Log) for g in logs):
        raise InputError(f"Expected a Log or a list of logs, not {given!r:.80}.")
    if is_traced(logs):
        raise InputError("identify searches on the host. Call it outside jit and vmap.")
    if any(log.u is None for log in logs):
        raise InputError(
            "A model needs the input that drove the plant, so give " + argument("u") + ". For a "
            "signal's derivatives with no input, use "
            + Message("differentiate", "jaxobs differentiate")
            + "."
        )
    if len({(log.y.shape[1], np.asarray(log.u).shape[1]) for log in logs}) > 1:
        raise InputError("The logs must all have the same channels of u and of y.")
    fewest = min(int((~np.isnan(log.y)).sum(axis=0).min()) for log in logs)
    if fewest < _FEWEST_SAMPLES:
        raise InputError(
            f"A log needs at least {_FEWEST_SAMPLES} samples of each output to give a model, but "
            f"one has {fewest}. Record for longer, or leave that log out."
        )
    if any(log.y_std is not None for log in logs):
        warn_of_unused_y_std("identify")
    return list(logs)


def _checked_kind(kind: Any, order: Any, gravity: Any, inputs: int, outputs: int) -> Any:
    if kind not in (None, "linear", "drive"):
        raise InputError(f"kind must be 'linear' or 'drive', not {kind!r}.")
    if gravity not in (None, True, False):
        raise InputError(
            f"gravity says whether to fit it, so it is True or False, not {gravity!r}."
        )
    implied = {kind} | {"linear" if order is not None else None, "drive" if gravity else None}
    if implied >= {"linear", "drive"}:
        raise InputError(
            argument("order") + " is of a linear model, and gravity of a drive. Choose one."
        )
    if order is not None:
        count(order, "order")
    if "drive" in implied and (inputs, outputs) != (1, 1):
        raise InputError(
            f"A drive has one input and one output, but the log has {inputs} and {outputs}. Keep "
            "one of each, or use " + argument("kind", "linear") + "."
        )
    return next(iter(implied - {None}), None if (inputs, outputs) == (1, 1) else "linear")


def _linear_candidate(
    records: Records, order: int | None, delays: np.ndarray | None
) -> LinearCandidate:
    try:
        return LinearCandidate(records, order, delays)
    except NoModelError:
        remedy = "" if order is None else " Or lower " + argument("order") + "."
        raise InputError(
            "The log has too few unbroken samples that move, to fit a model of this size. Record "
            "for longer, with u moving." + remedy
        ) from None


def _chosen(
    linear: LinearCandidate | None, drive: DriveCandidate | None, records: Records
) -> tuple[Candidate, str]:
    if linear is None:
        if drive is None:
            raise InputError(
                "The log has too few unbroken samples to fit a drive. Record for longer."
            )
        if drive.is_possible:
            drive.refine()
        return drive, ""
    if drive is None or not drive.is_possible:
        return linear, "linear, since no drive fits the log"
    horizon = min(drive.longest_horizon, linear.horizon or drive.longest_horizon)
    theirs = records.choice_error(linear.simulated(horizon))
    if records.choice_error(drive.simulated(horizon)) < _HOPELESS * theirs:
        drive.refine()
    ratio = records.choice_error(drive.simulated(horizon)) / theirs
    is_free = linear.horizon is not None or bool(drive.fit.values["gravity"])
    if ratio < (_WINS[drive.fit.measures] if is_free else _WINS["speed"]):
        return drive, f"a drive, since its error is {ratio:.2g} times the best linear model's"
    return linear, f"linear, since a drive's error is {ratio:.3g} times as large"


def _model(
    chosen: Candidate,
    drive: DriveCandidate | None,
    records: Records,
    reasons: list[str],
    is_held_out: bool,
) -> Model:
    horizon = chosen.horizon
    simulated, unforced = (chosen.simulated(horizon, has_input=flag) for flag in (True, False))
    fitted, part = chosen.fitted(), "held out" if is_held_out else "all"
    simulated = simulated if is_held_out else fitted.simulated
    scores = 100 * (1 - records.relative_errors(simulated, part))
    findings = [*of_inputs(records), *of_simulation(records, simulated, unforced, part)]
    if drive is not None and (drive is chosen or is_set_by_position(drive.regression)):
        findings += of_drive(drive.regression, records)
    if drive is not None:
        findings += of_angle_unit(drive.fit, records)
    if isinstance(chosen, LinearCandidate):
        if horizon is None and not findings:
            findings += of_missed_response(records, fitted.simulated)
        if len(chosen.choice.orders) > 1:
            reasons.append("the order that simulates best, where a state must gain 1 %")
        if chosen.choice.has_feedback:
            reasons.append("u depends on y, so the fit allows for feedback")
    if records.bad_readings:
        reasons.append(f"{records.bad_readings:,} spike(s) or held reading(s) were left out")
    observer, bandwidth = _observer(fitted, records)
    if np.isfinite(records.wrap).any():
        observer = GuardedObserver(observer, wrap=records.wrap)
        reasons.append("y was unwrapped, and the observer unwraps it too")
    return Model(
        kind="drive" if isinstance(chosen, DriveCandidate) else "linear",
        plant=fitted.plant,
        observer=observer,
        score=float(scores.mean()),
        scores=scores,
        horizon=horizon and horizon * records.dt,
        bandwidth=bandwidth,
        standard_errors=fitted.standard_errors,
        findings=Findings.ranked(findings),
        _reasons=reasons,
        _records=records,
        _simulated=simulated,
        _is_held_out=is_held_out,
    )


def _observer(fitted: Fitted, records: Records) -> tuple[AbstractObserver, float | None]:
    plant, Q, R, P0, *_ = fitted
    linear = plant.linear() if isinstance(plant, DrivePlant) else plant
    u, samples = records.joined("u"), records.longest
    loaded = [int(np.abs(linear.B - column[:, None]).sum(axis=0).argmin()) for column in linear.G.T]
    spreads = np.where(u.std(axis=0) > 0, u.std(axis=0), 1.0)[loaded]
    load = load_noise(linear, Q, R, spreads, records.dt, samples) if loaded else None
    variances = _SLOW_LOAD * spreads**2 if load is None else load.variances
    Q = np.pad(Q, (0, len(loaded))) + np.diag(np.append(np.zeros(len(Q)), variances))
    Q = Q / (records.dt if plant.dt is None else 1.0)
    Q = Q if np.any(Q - np.diag(np.diag(Q))) else np.diag(Q)
    P0 = np.append(P0, spreads**2)
    return KalmanObserver(plant, Q, np.diag(R), P0), None if load is None else load.bandwidth
