"""`differentiate`, and its result."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from ...data.estimates import Estimate
from ...data.logs import Log
from ...errors import InputError
from ...interface.observer import AbstractObserver
from ...numerics.arrays import Array, ArrayLike, is_traced
from ...numerics.checks import count, limits_by_channel
from ...observers.guarded.observer import GuardedObserver
from ...observers.kalman.observer import KalmanObserver
from ...running.estimate import estimate
from ...running.smooth import smooth
from ...running.validation import require_log
from ..diagnostics.findings import Finding, Findings
from ..diagnostics.sensor_findings import of_sensor, stops_at_a_gate
from ..diagnostics.survey import USUAL_GATE, surveys, unwrapped
from ..signal_models.channels import ChannelModel, kalman_filter, run_by_channel
from ..signal_models.models import HIGHEST_ORDER

_GATED = "They were left out, and the observer has a gate against them. Check the sensor."
_UNGATED = "They were left out, but no gate can stop them: in a live loop, pass NaN for them."


@dataclasses.dataclass(frozen=True, repr=False)
class Differentiation:
    """What `differentiate` returns. Printing it says which model was chosen for each channel.

    In both estimates, `x` and `x_std` hold every channel's value, then every channel's first
    derivative, and so on.

    Attributes:
        smoothed: The estimate from the whole log, which is the more accurate.
        causal: The estimate from each row's past alone, as a live loop would have had it. Runs of
            bad samples that are too long for a gate count as missing.
        observer: The filter that gives `causal`, as its first states. It is a `KalmanObserver`,
            behind a `GuardedObserver` if y wraps or has spikes.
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
    log: Log, derivatives: int = 2, *, wrap: ArrayLike | None = None
) -> Differentiation:
    """Find a noisy signal's value, derivatives and their uncertainties, with nothing to choose.

    Each channel is modelled as a chain of up to five integrators, perhaps with a resonance, under
    white or filtered noise. The likeliest such model gives a Kalman filter and its smoother.
    Spikes are left out. The work is done in float64, whatever JAX's setting.

    Args:
        log: The samples, which may be uneven and have holes. Only its times and y are used.
        derivatives: How many to find, from 1 to 4.
        wrap: The modulus at which y wraps, as for `GuardedObserver`. The estimates are unwrapped.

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
    wraps = limits_by_channel(wrap, "wrap", log.y.shape[1])
    y = unwrapped(log, wraps)
    surveyed = surveys(log, y)
    channels = tuple(survey.model(derivatives) for survey in surveyed)
    cleaned = np.column_stack([survey.without_spikes() for survey in surveyed])
    moduli = np.broadcast_to(np.inf if wraps is None else wraps, len(surveyed))
    gates = np.array([USUAL_GATE if len(survey.spikes) else np.inf for survey in surveyed])
    is_gated = [
        not len(survey.stuck) and stops_at_a_gate(log, k, survey.spikes)
        for k, survey in enumerate(surveyed)
    ]
    # The causal filters get the raw samples, less the bad readings that a gate cannot stop.
    live = np.where(np.isnan(cleaned) & ~np.array(is_gated), np.nan, log.y)
    with jax.enable_x64(True):
        observer = _guarded(kalman_filter(channels, derivatives), moduli, gates)
        plain = [kalman_filter([channel], derivatives) for channel in channels]
        guarded = list(map(_guarded, plain, moduli, gates))
    # Most of either run's time goes to compiling it, which the two can do at once.
    with ThreadPoolExecutor() as pool:
        pending = pool.submit(run_by_channel, estimate, guarded, log, live, derivatives)
        smoothed = run_by_channel(smooth, plain, log, cleaned, derivatives)
    extra = {}
    if isinstance(observer, GuardedObserver):
        extra["unwrapping"] = np.nan_to_num(y - log.y)
        extra["rejected"] = np.isnan(cleaned) & ~np.isnan(y)
    smoothed = dataclasses.replace(smoothed, extra=extra)
    causal = dataclasses.replace(pending.result(), extra=extra)
    findings = []
    for k, survey in enumerate(surveyed):
        remedy = _GATED if is_gated[k] else _UNGATED
        for finding in of_sensor(log, k, survey):
            findings += [dataclasses.replace(finding, remedy=remedy) if finding.rows else finding]
    return Differentiation(smoothed, causal, observer, Findings.ranked(findings), channels)


def _guarded(observer: KalmanObserver, wrap: Array, gate: Array) -> AbstractObserver:
    """The observer behind a guard, unless every modulus and every gate is infinite."""
    wanted = (None if np.isinf(limit).all() else limit for limit in (wrap, gate))
    return observer if np.isinf([wrap, gate]).all() else GuardedObserver(observer, *wanted)
