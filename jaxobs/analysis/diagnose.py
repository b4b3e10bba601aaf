"""`diagnose`, and the findings that come from an estimate's residuals."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Bool

from ..data.estimates import Estimate
from ..data.logs import Log
from ..data.timelines import slow_channels
from ..numerics.tracing import is_traced
from .findings import Finding, Findings
from .sensor.differences import Samples, detrended
from .sensor.staircase import Staircase
from .sensor_findings import named, of_sensor
from .survey import Survey, surveys
from .tone_findings import of_tones

_FEWEST_ROWS = 30
# An observer that leaves less than this share of the noise's variance is following the noise.
_FOLLOWING = 0.6
# Residuals under these shares of y's spread do no harm: beside repeating a sample, and at all.
_SMALL, _LARGE = 0.01, 0.1
_CORRELATED = 0.7
# Innovations this many times their standard deviation belie it.
_OVERCONFIDENT = 3.0
# The worst share of the rows is left out, so that a few real steps decide nothing.
_TRIMMED = 0.03


def diagnose(estimate: Estimate, log: Log) -> Sequence[Finding]:
    """Look for reasons not to believe an estimate, with no need of the truth.

    It reports only what harms the answer, so an ordinary good estimate has no findings.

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
    if not isinstance(estimate, Estimate) or estimate.t is None or not isinstance(log, Log):
        raise ValueError("diagnose needs what estimate() returned, and then the log.")
    if is_traced(estimate, log):
        raise ValueError("diagnose works on the host. Call it outside jit and vmap.")
    if not np.array_equal(estimate.t, log.t) or log.y.ndim != 2:
        raise ValueError("The estimate has other times than this log. Pass the log it came from.")
    return Findings.ranked(findings_of(estimate, log, len(log) // 10))


def findings_of(est: Estimate, log: Log, skipped: int, are_left_out: str = "") -> Iterator[Finding]:
    est = jax.device_get(est)
    y, rows = est._as_taken(log.y), np.asarray(est.valid) & (np.arange(len(log)) >= skipped)
    slow = slow_channels(log.timeline, np.isnan(y)) if "fixed_gain" in est._hints else {}
    for channel, survey in enumerate(surveys(log, y)):
        found = list(of_sensor(log, channel, survey, are_left_out))
        if channel in slow:
            found.append(_slow_sensor(log, channel, slow[channel]))
        if not found and rows.sum() >= _FEWEST_ROWS:
            if "band" in est._hints:
                found += of_tones(est, log, survey, rows)
            elif est.y is not None:
                found += _of_residuals(est, log, channel, survey, rows)
        yield from found


def _slow_sensor(log: Log, channel: int, ratio: float) -> Finding:
    return Finding(
        "slow sensor",
        channel,
        None,
        f"{named(log, channel)} is sampled {ratio:.3g} times less often than the fastest channel, "
        "but the gain counts on having it at every step.",
        "Use a KalmanObserver, which weighs each sample as it comes.",
    )


def _of_residuals(
    est: Estimate, log: Log, channel: int, survey: Survey, rows: Bool[np.ndarray, " samples"]
) -> Iterator[Finding]:
    """At most one: each would be a symptom of those before it."""
    assert est.y is not None
    counts, name = rows[survey.kept], named(log, channel)
    if counts.sum() < _FEWEST_ROWS:
        return
    at, y = survey.kept[counts], survey.y[counts]
    residuals, spread = y - np.asarray(est.y)[at, channel], np.var(y)
    size, worst = _mean_square(residuals), float(log.t[at[np.abs(residuals).argmax()]])
    # A filter with a model of the noise predicts it too, but keeps it out of its first states.
    kept_out = (
        np.inf if est.x is None or est.x.shape[1] <= channel else np.var(y - est.x[at, channel])
    )
    noise = survey.noise_variance
    is_modelled = est.x_std is not None and noise / 4 < kept_out < 4 * noise
    may_follow = survey.noise.filtered is not None and size < _FOLLOWING * noise and not is_modelled
    stairs = survey.staircase

    def finding(kind: str, time: float | None, cause: str, remedy: str) -> Finding:
        return Finding(kind, channel, time, cause, remedy)

    if stairs is not None and not is_modelled and _leaps(np.asarray(est.y)[at, channel], stairs):
        yield finding(
            "quantisation",
            None,
            f"{name} moves in steps of {stairs.height:.3g}, about one in {stairs.dwell} samples, "
            "and the observer follows each, so its derivatives leap at every step.",
            "Tune it with loss='smoothed', or use differentiate. If a slow sensor's reading is "
            "being repeated, set the repeats to NaN.",
        )
    elif may_follow and (model := survey.coloured) and size < _FOLLOWING * model.noise_std**2:
        yield finding(
            "filtered noise",
            None,
            f"{name} has filtered noise of {model.noise_std:.2g} RMS, and the observer follows it "
            "as if it were signal.",
            "Tune it with loss='smoothed', or use differentiate.",
        )
    elif size > max(
        _mean_square(np.diff(y)), 4 * noise, _SMALL**2 * np.var(detrended(y)), _SMALL**4 * spread
    ):
        yield finding(
            "no better than repeating",
            worst,
            f"The prediction of {name} errs by {size**0.5:.3g} RMS, where repeating the last "
            f"sample would err by {_mean_square(np.diff(y)) ** 0.5:.3g}.",
            "The model or a parameter is wrong, or the observer too slow: check the plant and "
            "any period, tune from another start, or use differentiate.",
        )
    elif size > max(4 * noise, _LARGE**2 * spread) and _correlation(residuals) > _CORRELATED:
        yield finding(
            "residuals",
            worst,
            f"The residuals of {name} are {(size / spread) ** 0.5:.0%} of its spread and are not "
            f"noise; they are largest at t = {worst:.12g}.",
            "Something that the model lacks moves it, or the observer is too slow: tune it, or "
            "give the plant a disturbance.",
        )
    elif "innovation" in est.extra:
        ratios = est.extra["innovation"][at, channel] / est.extra["innovation_std"][at, channel]
        if (ratio := _mean_square(ratios) ** 0.5) > _OVERCONFIDENT:
            yield finding(
                "residuals",
                worst,
                f"The residuals of {name} are {ratio:.2g} times what Q and R allow, so x_std is "
                "too small.",
                "Fit Q and R with tune, or check the model.",
            )


def _leaps(predicted: Samples, stairs: Staircase) -> bool:
    """Whether the prediction's slope mostly varies within a step by more than its mean."""
    slopes = np.diff(predicted)
    steps = slopes[: len(slopes) // stairs.dwell * stairs.dwell].reshape(-1, stairs.dwell)
    return len(steps) > 0 and bool(np.median(steps.std(axis=1) - np.abs(steps.mean(axis=1))) > 0)


def _mean_square(values: Samples) -> float:
    return float(np.sort(values**2)[: len(values) - int(_TRIMMED * len(values))].mean())


def _correlation(values: Samples) -> float:
    return float(values[1:] @ values[:-1] / (values @ values))
