"""`diagnose`, which gathers the findings on a sensor and on an estimate."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from ...data.estimates import Estimate
from ...data.logs import Log
from ...data.timelines import slow_channels
from ...errors import InputError, Message
from ...numerics.arrays import is_traced
from ...running.validation import require_log, require_pair, slow_sensor
from ..sensor.breaks import Break
from ..sensor.noise import is_at_rest
from .findings import Finding, Findings, channel_name
from .residual_findings import FEWEST_ROWS, of_residuals, of_start
from .sensor_findings import of_breaks, of_sensor
from .survey import Survey, holds_motion, surveys
from .timing_findings import of_timing
from .tone_findings import of_tones

_STEP = (
    "The estimate's derivatives have a false peak there. To take up a jump without one, use "
    + Message("GuardedObserver(observer, gate=6).", "--gate 6.")
)
_GATED_STEP = "A gate holds the estimate back for three samples there. Check the sensor."
_IMPACT = (
    "The estimate lags for a while after it. For a finished log, "
    + Message("differentiate", "jaxobs differentiate")
    + " keeps that local."
)


def diagnose(estimate: Estimate, log: Log) -> Sequence[Finding]:
    """Look for reasons not to believe an estimate, with no need of the truth.

    It reports only what harms the answer, so an ordinary good estimate has no findings. To tell
    whether u and y are out of step it runs the observer again, for which `estimate` must have been
    called outside `jit`.

    Args:
        estimate: What `estimate` or `smooth` returned.
        log: The log that it came from.

    Returns:
        A sequence of `Finding`, the gravest first. Printing it gives each cause and its remedy.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> t = np.arange(2000) * 0.001
        >>> log = jo.Log(t, 1000 * t % 360)
        >>> est = jo.estimate(jo.HighGainObserver(jo.TriangularPlant(2), theta=50.0), log)
        >>> print(jo.diagnose(est, log)[0].remedy)
        Give wrap=360 to GuardedObserver or to differentiate.
    """
    if is_traced(estimate, log):
        raise InputError("diagnose works on the host. Call it outside jit and vmap.")
    require_log(log)
    require_pair(estimate, log)
    if log.y.ndim != 2 or np.ndim(estimate.valid) != 1:
        raise InputError("diagnose takes one log and its estimate, not a batch of them.")
    surveyed = surveys(log, np.asarray(estimate._as_taken(log.y)))
    return Findings.ranked(findings_of(estimate, log, usual_skip(log, surveyed), surveyed))


def usual_skip(log: Log, surveyed: Sequence[Survey]) -> int:
    """How many rows to skip as the start's transient: a tenth, unless all the motion is there."""
    return len(log) // 10 if holds_motion(surveyed, len(log) // 10) else 0


def findings_of(
    est: Estimate,
    log: Log,
    skipped: int,
    earlier: Sequence[Survey],
    preface: str = "",
    is_tuned: bool = False,
) -> Iterator[Finding]:
    """The findings on an estimate past its first `skipped` rows, unranked.

    `earlier` surveys are used again unless a gate changed y. `preface` is as in `of_sensor`.
    """
    given, est = est, jax.device_get(est)
    y = est._as_taken(log.y)
    rows = np.asarray(est.valid) & (np.arange(len(log)) >= skipped)
    slow = slow_channels(log.timeline, np.isnan(y)) if est._assumes.fixed_gain else {}
    surveyed = list(map(Survey.of_samples, earlier, y.T))
    yield from _not_valid(est)
    gate = est._assumes.gate
    gates = np.broadcast_to(np.inf if gate is None else gate, y.shape[1])
    rests = [len(surveyed) > 1 and is_at_rest(survey.y) for survey in surveyed]
    timing = [] if est.diverged else list(of_timing(given, log, rows))
    # A filter that weighs its sensors together passes one's fault on to the others' residuals.
    is_misled = est.x_std is not None and any(len(survey.held) for survey in surveyed)
    for channel, (survey, whole) in enumerate(zip(surveyed, earlier, strict=True)):
        is_gated = np.isfinite(gates[channel])
        found = list(of_sensor(log, channel, survey, preface, is_gated))
        # Any observer lags after an impact. That is news only where it has steered a fit.
        breaks = [each for each in harmful_breaks(est, whole) if is_tuned or not each.is_impact]
        found += of_breaks(log, channel, breaks, (_GATED_STEP if is_gated else _STEP, _IMPACT))
        if channel in slow:
            text = slow_sensor(channel_name(log, channel), slow[channel])
            found.append(Finding("slow sensor", channel, None, *text))
        found += [finding for finding in timing if finding.channel == channel]
        # Such a fault spoils the residuals too, so those are judged only without one.
        if found or is_misled or est.diverged or rows.sum() < FEWEST_ROWS:
            yield from found
        elif est._assumes.band is not None:
            yield from of_tones(est, log, survey, rows)
        else:
            is_idle = rests[channel] and not all(rests)
            yield from of_residuals(est, log, channel, survey, rows, is_idle)
            yield from of_start(est, log, channel, survey)


def harmful_breaks(rows: Estimate, survey: Survey) -> list[Break]:
    """Those that an observer with such `rows` does not expect."""
    if rows.x is None or rows.output_disturbance is not None or "frequencies" in rows.extra:
        return []
    # Where y is the whole state, a load changes its speed at once.
    has_speed = rows.y is not None and rows.x.shape[-1] > rows.y.shape[-1]
    return [each for each in survey.notable_breaks if has_speed or not each.is_impact]


def _not_valid(est: Estimate) -> Iterator[Finding]:
    if est.diverged and est.diverged_at is not None:
        time = float(est.diverged_at)
        remedy = "Lower the gain, start nearer the true state, or check the plant model."
        yield Finding("not valid", None, time, f"The estimate diverged at t = {time:.12g}.", remedy)
    elif not np.any(est.valid):
        remedy = "Use a longer log, or one that misses fewer samples."
        yield Finding("not valid", None, None, "No row of the estimate is valid.", remedy)
