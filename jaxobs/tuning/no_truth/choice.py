"""Choosing a loss for logs that have no truth."""

import numpy as np

from ...analysis.sensor.motion import is_at_rest
from ...data.estimates import Estimate
from ...data.logs import Log
from ...interface.observer import AbstractObserver
from ...numerics.arrays import Array
from ...plants.base import AbstractPlant
from ...plants.normal_forms import TriangularPlant
from .recordings import Recording

_FEWEST_SAMPLES = 12
_STEPS = "y moves in coarse steps, and prediction error would reward following them"
_FILTERED = "the noise is filtered, and prediction error would reward following it"


def can_be_smoothed(observer: AbstractObserver, row: Estimate) -> bool:
    """Whether the smoothed loss applies. The smoother models no tones and no periodic error."""
    has_tones = observer._traits().estimates_tones or row.output_disturbance is not None
    estimates = row.x is not None or row.d is not None
    return isinstance(observer.plant, AbstractPlant) and estimates and not has_tones


def choose_loss(
    default: str, weights: dict[str, Array] | None, recordings: list[Recording], is_smoothable: bool
) -> tuple[str, str]:
    """The `default` loss, or the smoothed one where that would mislead; and the reason."""
    if default == "band":
        return "band", "it hears only the band, so a strong signal outside cannot steer it"
    if not is_smoothable:
        return default, "there is no truth, and no smoother for this observer"
    if weights:
        return "smoothed", "the weights name signals of which the log has no truth"
    surveys = [survey for each in recordings for survey in each.tuned]
    if min(len(survey.y) for survey in surveys) < _FEWEST_SAMPLES:
        return default, "there is no truth, and a channel has too few samples to smooth"
    for survey in surveys:
        if survey.coloured is None or survey.wrapping is not None:
            continue
        if survey.staircase is not None:
            return "smoothed", _STEPS
        return "smoothed", _FILTERED
    return default, "there is no truth, and the noise looks white"


def relative_weights(
    plant: AbstractPlant, row: Estimate, recordings: list[Recording], logs: list[Log]
) -> dict[str, Array]:
    """Weights of one over each signal's variance. In its own units, d would swamp the states."""
    names = []
    if row.x is not None:
        names.append("x")
    # d counts only where no state is hidden.
    if row.d is not None and (plant.states <= plant.outputs or row.x is None):
        names.append("d")
    counts = np.ones(1, bool)
    if isinstance(plant, TriangularPlant):
        # An idle channel has next to no variance, and would drag a shared gain to zero.
        is_idle = np.all([[is_at_rest(survey.y) for survey in r.tuned] for r in recordings], axis=0)
        counts = ~is_idle | is_idle.all()
    weights = {}
    for name in names:
        pairs = zip(logs, recordings, strict=True)
        truth = np.vstack([getattr(log, name)[: each.stop] for log, each in pairs])
        variance = np.nan_to_num(np.nanvar(truth, axis=0))
        weights[name] = np.resize(counts, len(variance)) / np.where(variance > 0, variance, np.inf)
    return weights
