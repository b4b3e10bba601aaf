"""Findings that come from an estimate's residuals."""

from collections.abc import Iterator

import numpy as np

from ...data.estimates import Estimate
from ...data.logs import Log
from ...errors import argument
from ..sensor.noise import Flags, Samples, Staircase, detrended
from .findings import Finding, channel_name, time_text
from .survey import Survey

FEWEST_ROWS = 30
# An observer that leaves less than this share of the noise's variance is following the noise.
_FOLLOWING = 0.6
# Residuals under these shares of y's spread do no harm: beside repeating a sample, and at all.
_SMALL, _LARGE = 0.01, 0.1
# Variances within this factor of the noise's are the noise.
_NEAR_NOISE = 4.0
# Residuals with more autocorrelation than this, at a lag of one sample, are not noise.
_CORRELATED = 0.7
# Innovations this many times their standard deviation belie it.
_OVERCONFIDENT = 3.0
# The worst share of the rows is left out, so that a few real steps decide nothing.
_TRIMMED = 0.03
# A start harms if it is off by this many times y's range, and outside that for this many rows.
_FAR_OFF, _LINGERING = 10.0, 3
_SMOOTH_IT = "Tune it with " + argument("loss", "smoothed") + ", or use differentiate."


def of_residuals(
    est: Estimate, log: Log, channel: int, survey: Survey, rows: Flags, is_idle: bool
) -> Iterator[Finding]:
    """The first finding on a channel's residuals, of which any later one would be a symptom.

    An idle channel is noise alone, beside one that moves. A good estimate does not follow it.
    """
    if est.y is None or rows[survey.kept].sum() < FEWEST_ROWS:
        return
    residuals = _Residuals(est, log, channel, survey, rows)
    checks = [residuals.following_steps, residuals.following_noise]
    if not is_idle:
        checks += [residuals.worse_than_repeating, residuals.structured]
    for check in [*checks, residuals.overconfident]:
        finding = check()
        if finding is not None:
            yield finding
            return


def of_start(est: Estimate, log: Log, channel: int, survey: Survey) -> Iterator[Finding]:
    """A finding on a start far from y, which ruins the first rows. The other checks skip those."""
    if est.y is None or len(survey.y) < FEWEST_ROWS or not np.ptp(survey.y):
        return
    spread = np.ptp(survey.y)
    errors = np.abs(survey.y - np.asarray(est.y)[survey.kept, channel])
    spoilt = survey.kept[(errors > spread) & np.asarray(est.valid)[survey.kept]]
    if errors[0] > _FAR_OFF * spread and len(spoilt) >= _LINGERING:
        cause = (
            f"The estimate starts {errors[0]:.3g} away from {channel_name(log, channel)}, which "
            f"varies by only {spread:.3g}, and is far off until t = {time_text(log, spoilt[-1])} "
            "at least."
        )
        remedy = "Give " + argument("x0", "auto") + ", which starts from the first sample."
        yield Finding("far start", channel, float(log.t[spoilt[0]]), cause, remedy)


class _Residuals:
    """One channel's residuals, on the rows that are valid and sound, and the checks on them."""

    def __init__(self, est: Estimate, log: Log, channel: int, survey: Survey, rows: Flags) -> None:
        self.est, self.channel, self.survey = est, channel, survey
        self.name = channel_name(log, channel)
        self.rows, self.y = survey.kept[rows[survey.kept]], survey.y[rows[survey.kept]]
        self.predicted = np.asarray(est.y)[self.rows, channel]
        self.values = self.y - self.predicted
        self.mean_square = _trimmed_mean_square(self.values)
        worst = int(self.rows[np.abs(self.values).argmax()])
        self.worst_time, self.worst_text = float(log.t[worst]), time_text(log, worst)

    def following_steps(self) -> Finding | None:
        stairs = self.survey.staircase
        if stairs is None or self._models_the_noise() or not _leaps(self.predicted, stairs):
            return None
        cause = (
            f"{self.name} moves in steps of {stairs.height:.3g}, about one in {stairs.dwell} "
            "samples, and the observer follows each, so its derivatives leap at every step."
        )
        if_held = " If a slow sensor's reading is being repeated, set the repeats to NaN."
        return Finding("quantisation", self.channel, None, cause, _SMOOTH_IT + if_held)

    def following_noise(self) -> Finding | None:
        survey = self.survey
        if survey.noise.filtered is None or self._models_the_noise():
            return None
        # The quick estimate spares fitting a model, but may see only part of the noise.
        is_suspect = self.mean_square < _FOLLOWING * survey.noise_variance
        if not is_suspect and self.mean_square >= 2 * _trimmed_mean_square(np.diff(self.y)):
            return None
        model = survey.coloured
        share = _FOLLOWING if is_suspect else _FOLLOWING / 2
        if model is None or self.mean_square >= share * model.noise_std**2:
            return None
        cause = (
            f"{self.name} has filtered noise of {model.noise_std:.2g} RMS, and the observer "
            "follows it as if it were signal."
        )
        return Finding("filtered noise", self.channel, None, cause, _SMOOTH_IT)

    def worse_than_repeating(self) -> Finding | None:
        repeating = _trimmed_mean_square(np.diff(self.y))
        if self.mean_square <= repeating:
            return None
        harmless = max(_SMALL**2 * np.var(detrended(self.y)), _SMALL**4 * np.var(self.y))
        if self.mean_square <= harmless or self._is_only_noise():
            return None
        cause = (
            f"The prediction of {self.name} errs by {self.mean_square**0.5:.3g} RMS, where "
            f"repeating the last sample would err by {repeating**0.5:.3g}."
        )
        remedy = (
            "The model or a parameter is wrong, or the observer too slow: check the plant and any "
            "period, tune from another start, or use differentiate."
        )
        if np.asarray(self.est.y).shape[1] > 1:
            remedy += " Channels that differ much need a gain each, such as a theta for each."
        return Finding("no better than repeating", self.channel, self.worst_time, cause, remedy)

    def structured(self) -> Finding | None:
        if not self.mean_square > _LARGE**2 * np.var(self.y) > 0:
            return None
        correlation = float(self.values[1:] @ self.values[:-1] / (self.values @ self.values))
        if correlation <= _CORRELATED or self._is_only_noise():
            return None
        cause = (
            f"The residuals of {self.name} are {(self.mean_square / np.var(self.y)) ** 0.5:.0%} of "
            f"its spread and are not noise; they are largest at t = {self.worst_text}."
        )
        remedy = (
            "Something that the model lacks moves it, or the observer is too slow: tune it, or "
            "give the plant a disturbance."
        )
        return Finding("residuals", self.channel, self.worst_time, cause, remedy)

    def overconfident(self) -> Finding | None:
        extra = self.est.extra
        if "innovation" not in extra or "innovation_std" not in extra:
            return None
        ratios = (extra["innovation"] / extra["innovation_std"])[self.rows, self.channel]
        ratio = _trimmed_mean_square(ratios) ** 0.5
        if ratio <= _OVERCONFIDENT:
            return None
        cause = (
            f"The residuals of {self.name} are {ratio:.2g} times what Q and R allow, so x_std is "
            "too small."
        )
        remedy = "Fit Q and R with tune, or check the model."
        return Finding("residuals", self.channel, self.worst_time, cause, remedy)

    def _is_only_noise(self) -> bool:
        if self.mean_square <= _NEAR_NOISE * self.survey.noise_variance:
            return True
        model = self.survey.coloured
        return model is not None and self.mean_square <= _NEAR_NOISE * model.noise_std**2

    def _models_the_noise(self) -> bool:
        """Whether the filter predicts the noise too, but keeps it out of its first states."""
        x, noise = self.est.x, self.survey.noise_variance
        if self.est.x_std is None or x is None or x.shape[1] <= self.channel:
            return False
        kept_out = np.var(self.y - x[self.rows, self.channel])
        return bool(noise / _NEAR_NOISE < kept_out < _NEAR_NOISE * noise)


def _leaps(predicted: Samples, stairs: Staircase) -> bool:
    """Whether the prediction's slope mostly varies within a step by more than its mean."""
    slopes = np.diff(predicted)
    steps = slopes[: len(slopes) // stairs.dwell * stairs.dwell].reshape(-1, stairs.dwell)
    return len(steps) > 0 and bool(np.median(steps.std(axis=1) - np.abs(steps.mean(axis=1))) > 0)


def _trimmed_mean_square(values: Samples) -> float:
    kept = len(values) - int(_TRIMMED * len(values))
    return float(np.partition(values**2, kept - 1)[:kept].mean())
