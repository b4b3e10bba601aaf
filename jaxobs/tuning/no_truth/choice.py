"""Choosing a loss for logs that have no truth."""

import numpy as np

from ...analysis.sensor.motion import is_at_rest
from ...data.estimates import Estimate
from ...data.logs import Log
from ...interface.observer import AbstractObserver
from ...numerics.arrays import Array
from ...plants.base import AbstractPlant
from ...plants.normal_forms import TriangularPlant
from ..request import Request
from .recordings import Recording

_FEWEST_SAMPLES = 12
_STEPS = "y moves in coarse steps, and prediction error would reward following them"
_FILTERED = "the noise is filtered, and prediction error would reward following it"


def can_be_smoothed(observer: AbstractObserver, row: Estimate) -> bool:
    """The smoother knows nothing of tones, or of a periodic error."""
    has_tones = observer._traits().estimates_tones or row.output_disturbance is not None
    estimates = row.x is not None or row.d is not None
    return isinstance(observer.plant, AbstractPlant) and estimates and not has_tones


def chosen_loss(
    request: Request, recordings: list[Recording], is_smoothable: bool
) -> tuple[str, str]:
    """The request's usual loss unless that would mislead, and the reason."""
    if request.loss == "band":
        return "band", "it hears only the band, so a strong signal outside cannot steer it"
    if not is_smoothable:
        return request.loss, "there is no truth, and no smoother for this observer"
    if request.weights:
        return "smoothed", "the weights name signals of which the log has no truth"
    seen = [survey for each in recordings for survey in each.seen]
    if min(len(survey.y) for survey in seen) < _FEWEST_SAMPLES:
        return request.loss, "there is no truth, and a channel has too few samples to smooth"
    for survey in seen:
        if survey.coloured is None or survey.wrapping is not None:
            continue
        if survey.staircase is not None:
            return "smoothed", _STEPS
        return "smoothed", _FILTERED
    return request.loss, "there is no truth, and the noise looks white"


def relative_weights(
    plant: AbstractPlant, row: Estimate, recordings: list[Recording], logs: list[Log]
) -> dict[str, Array]:
    """Each against its own spread. In its own units, d would swamp the states."""
    is_measured = plant.states <= plant.outputs or row.x is None
    names = ["x"] * (row.x is not None) + ["d"] * (row.d is not None and is_measured)

    def spread_of(name: str) -> np.ndarray:
        pairs = zip(logs, recordings, strict=True)
        truth = np.vstack([getattr(log, name)[: each.stop] for log, each in pairs])
        return np.nan_to_num(np.nanvar(truth, axis=0))

    counts = np.ones(1, bool)
    if isinstance(plant, TriangularPlant):
        # An idle channel has next to no spread, and would drag a shared gain to zero.
        moves = ~np.all([[is_at_rest(survey.y) for survey in r.seen] for r in recordings], axis=0)
        counts = moves | ~moves.any()
    spreads = {name: spread_of(name) for name in names}
    return {
        name: np.resize(counts, len(spread)) / np.where(spread > 0, spread, np.inf)
        for name, spread in spreads.items()
    }
