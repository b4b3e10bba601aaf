"""`differentiate`, and its result."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Literal

import jax
import numpy as np

from ...data.estimates import Estimate
from ...data.logs import Log
from ...errors import InputError, argument
from ...interface.observer import AbstractObserver
from ...numerics.arrays import Array, ArrayLike, is_traced
from ...numerics.checks import count, limits_by_channel
from ...observers.guarded.observer import GuardedObserver
from ...observers.kalman.observer import KalmanObserver
from ...running.estimate import filter_pass
from ...running.smooth import forward_and_back
from ...running.validation import require_log
from ..diagnostics.findings import Finding, Findings, channel_name
from ..diagnostics.sensor_findings import of_breaks, of_sensor, stops_at_a_gate
from ..diagnostics.survey import USUAL_GATE, Survey, surveys, unwrapped
from ..signal_models.channels import ChannelModel, kalman_filter, run_by_channel
from ..signal_models.models import HIGHEST_ORDER
from ..signal_models.selection import Noise

_GATED = "They were left out, and the observer has a gate against them. Check the sensor."
_UNGATED = "They were left out, but no gate can stop them: in a live loop, pass NaN for them."
_HELD = "They were left out. Where many are in a row, the estimate is a guess, and is not valid."
_STEP = "The derivatives pass over it, and the observer has a gate that takes it up."
_IMPACT = "The estimates start afresh there, but in a live loop the observer will lag after it."
# Two readings differ if their first derivatives do, by this share of their spread.
_MATTERS = 0.15


@dataclasses.dataclass(frozen=True, repr=False)
class Differentiation:
    """What `differentiate` returns. Printing it says which model was chosen for each channel.

    In both estimates, `x` and `x_std` hold every channel's value, then every channel's first
    derivative, and so on.

    Attributes:
        smoothed: The estimate from the whole log, which is the more accurate.
        causal: The estimate from each row's past alone, as a live loop would have had it. Runs of
            bad samples that are too long for a gate count as missing, and it is told of impacts.
        observer: The filter that gives `causal`, as its first states. It is a `KalmanObserver`,
            behind a `GuardedObserver` if y wraps, or has spikes or steps.
        findings: What is wrong with the samples, as from `diagnose`.
    """

    smoothed: Estimate
    causal: Estimate
    observer: AbstractObserver
    findings: Sequence[Finding]
    _channels: tuple[ChannelModel, ...]

    def __repr__(self) -> str:
        return self._summary([f"channel {k}" for k in range(len(self._channels))])

    def _summary(self, names: Sequence[str]) -> str:
        lines = [f"  {name}: {c}" for name, c in zip(names, self._channels, strict=True)]
        return "\n".join(["The likeliest model:", *lines, *Findings(self.findings).lines()])


def differentiate(
    log: Log,
    derivatives: int = 2,
    *,
    wrap: ArrayLike | None = None,
    noise: Literal["white", "filtered"] | None = None,
    bandwidth: ArrayLike | None = None,
) -> Differentiation:
    """Find a noisy signal's value, derivatives and their uncertainties, with nothing to choose.

    Each channel is modelled as a chain of up to five integrators, perhaps with a resonance, under
    white or filtered noise. The likeliest such model gives a Kalman filter and its smoother.
    Spikes and held readings are left out, and a step or an impact affects only the rows near it.
    The work is done in float64, whatever JAX's setting.

    Args:
        log: The samples, which may be uneven and have holes. Its u is not used.
        derivatives: How many to find, from 1 to 4.
        wrap: The modulus at which y wraps, as for `GuardedObserver`. The estimates are unwrapped.
        noise: "white" takes every smooth wiggle for motion, and "filtered" takes the quickest for
            the sensor's noise. None chooses.
        bandwidth: The bandwidth that the result prints, but in rad/s: one, or one for each channel.
            None fits it.

    Returns:
        A `Differentiation`, with the `smoothed` and the `causal` estimate, and the `observer`.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> t = np.arange(1001) * 0.01
        >>> y = t**2 + np.random.default_rng(0).normal(0, 0.1, len(t))
        >>> value, velocity, acceleration = jo.differentiate(jo.Log(t, y)).smoothed.x[500]
        >>> print(f"{value:.1f}, {velocity:.1f}, {acceleration:.1f}")
        25.0, 10.0, 2.0
    """
    require_log(log)
    if is_traced(log):
        raise InputError("differentiate searches on the host. Call it outside jit and vmap.")
    if count(derivatives, "derivatives") >= HIGHEST_ORDER:
        raise InputError(f"derivatives must be at most {HIGHEST_ORDER - 1}, not {derivatives}.")
    if noise not in (None, "white", "filtered"):
        raise InputError(argument("noise") + f" must be 'white' or 'filtered', not {noise!r}.")
    bandwidths = limits_by_channel(bandwidth, argument("bandwidth"), log.y.shape[1])
    wraps = limits_by_channel(wrap, "wrap", log.y.shape[1])
    y = unwrapped(log, wraps)
    surveyed = surveys(log, y)
    given = np.broadcast_to(np.inf if bandwidths is None else bandwidths, len(surveyed))
    channels = tuple(_model(s, derivatives, noise, b) for s, b in zip(surveyed, given, strict=True))
    breaks = [survey.breaks for survey in surveyed]
    impacts = [[each for each in own if each.is_impact] for own in breaks]
    cleaned = np.column_stack([survey.without_spikes() for survey in surveyed])
    moduli = np.broadcast_to(np.inf if wraps is None else wraps, len(surveyed))
    has_jumps = [len(s.spikes) or not all(b.is_impact for b in s.breaks) for s in surveyed]
    gates = np.where(has_jumps, USUAL_GATE, np.inf)
    is_gated = [
        not len(survey.held) and stops_at_a_gate(log, k, survey.spikes)
        for k, survey in enumerate(surveyed)
    ]
    # The causal filters get the raw samples, less the bad readings that a gate cannot stop.
    live = np.where(np.isnan(cleaned) & ~np.array(is_gated), np.nan, log.y)
    with jax.enable_x64(True):
        observer = _guarded(kalman_filter(channels, derivatives), moduli, gates)
        plain = [kalman_filter([channel], derivatives) for channel in channels]
        guarded = list(map(_guarded, plain, moduli, gates))
    # Most of either run's time goes to compiling it, which the two can do at once.
    with warnings.catch_warnings(), ThreadPoolExecutor() as pool:
        if any(len(survey.held) for survey in surveyed):
            # The estimate runs off where the sensor has frozen, and a finding says why.
            warnings.filterwarnings("ignore", "The log ends with predictions")
        pending = pool.submit(run_by_channel, filter_pass, guarded, log, live, derivatives, impacts)
        smoothed = run_by_channel(forward_and_back, plain, log, cleaned, derivatives, breaks)
    extra = {}
    if isinstance(observer, GuardedObserver):
        extra["unwrapping"] = np.nan_to_num(y - log.y)
        extra["rejected"] = np.isnan(cleaned) & ~np.isnan(y)
    smoothed = dataclasses.replace(smoothed, extra=extra)
    causal = dataclasses.replace(pending.result(), extra=extra)
    findings, speeds = [], np.asarray(smoothed.x)[:, len(surveyed) :]
    for k, survey in enumerate(surveyed):
        for finding in of_sensor(log, k, survey):
            remedy = _GATED if is_gated[k] else _UNGATED
            remedy = _HELD if finding.kind in ("stuck", "saturated") else remedy
            is_left_out = finding.rows and np.isnan(cleaned[finding.rows, k]).all()
            findings += [dataclasses.replace(finding, remedy=remedy) if is_left_out else finding]
        findings += of_breaks(log, k, survey.notable_breaks, (_STEP, _IMPACT))
        findings += _of_rival(log, k, survey, channels[k], speeds[:, k])
    return Differentiation(smoothed, causal, observer, Findings.ranked(findings), channels)


def _model(survey: Survey, derivatives: int, noise: Noise, bandwidth: float) -> ChannelModel:
    found = survey.model(derivatives, noise)
    if np.isinf(bandwidth):
        return found
    # Motion that reaches the noise's cutoff is what the fit took for that noise.
    if noise is None and 0 < found.model.cutoff < bandwidth * found.step:
        found = survey.model(derivatives, "white")
    return found.with_bandwidth(bandwidth)


def _of_rival(
    log: Log, channel: int, survey: Survey, chosen: ChannelModel, speed: Array
) -> Iterator[Finding]:
    """A finding if the other reading of the samples gives a clearly different `speed`."""
    if chosen.rival is None:
        return
    with jax.enable_x64(True):
        rival = [kalman_filter([chosen.rival], 1)]
    y, bare = survey.without_spikes()[:, None], Log(log.timeline, survey.without_spikes())
    other = run_by_channel(forward_and_back, rival, bare, y, 1, [survey.breaks]).x
    speed, other = speed[survey.kept], np.asarray(other)[survey.kept, 1]
    difference = np.sqrt(np.mean((other - speed) ** 2))
    calm, lively = sorted((speed.std(), other.std()))
    if difference > _MATTERS * lively:
        is_noise = bool(chosen.model.colour)
        size = (chosen if is_noise else chosen.rival).noise_std
        taken, other_way = ("filtered noise", "motion")[:: 1 if is_noise else -1]
        cause = (
            f"{channel_name(log, channel)} has a smooth wiggle of {size:.2g} RMS, which was taken "
            f"for {taken} but may be {other_way}. The first derivative's spread is {lively:.3g} "
            f"with it and {calm:.3g} without, and the two differ by {difference:.3g} RMS."
        )
        as_motion, as_noise = (argument("noise", kind) for kind in ("white", "filtered"))
        remedy = "If it is motion, give " + as_motion + "; if the sensor's, " + as_noise + "."
        yield Finding("noise or motion", channel, None, cause, remedy)


def _guarded(observer: KalmanObserver, wrap: Array, gate: Array) -> AbstractObserver:
    """The observer behind a guard, unless every modulus and every gate is infinite."""
    wanted = (None if np.isinf(limit).all() else limit for limit in (wrap, gate))
    return observer if np.isinf([wrap, gate]).all() else GuardedObserver(observer, *wanted)
