"""Fitting one kind of model. With the noise's size taken out, that is a least-squares problem."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float

from .likelihood import Likelihood
from .models import Model

MOST_BANDWIDTH = 4.0
# A resonance may not dwarf the bandwidth, or the filter would follow that one tone and no other.
_RESONANCE_PER_BANDWIDTH, _HIGHEST_RESONANCE = (1e-2, 3.0), 2.5
# Noise must be faster than the signal, and never ring: left free, the two trade places.
MOST_BANDWIDTH_PER_CUTOFF = 0.6
_CUTOFF, _DAMPING, _COLOUR = (0.02, 3.0), (0.5, 2.0), (1e-2, 1e5)
# A forward difference costs less than a derivative, in time and in compilation.
_STEP, _MOST_STEPS = 1e-3, 20
# In twice the log-likelihood.
_LEAST_GAIN = 2.0


class Candidate(NamedTuple):
    # The Bayesian information criterion, less a constant.
    criterion: float
    model: Model
    # That of the sensor's noise.
    variance: float
    # Those of its `Residuals`.
    steadiness: float = 1.0
    correlation: float = 0.0


def fitted(likelihood: Likelihood, starts: Sequence[Model], least_bandwidth: float) -> Candidate:
    """The optimum nearest to the best of the `starts`, which are all of one kind."""
    kind, samples = starts[0], likelihood.samples
    box = _box(kind, least_bandwidth)
    points = (np.clip(_coordinates(model), *box) for model in starts)
    square, *start = min((likelihood(_model(kind, z)).mean_square, *z) for z in points)
    if not 0 < square < np.inf:
        return Candidate(np.inf if square else -np.inf, _model(kind, np.array(start)), 0.0)
    # SciPy's first step is as long as its start is far from zero, so the start is moved to one.
    origin = np.array(start) - 1

    @functools.lru_cache(maxsize=1)
    def weighted(*z: float) -> np.ndarray:
        return likelihood(_model(kind, origin + z)).weighted / square**0.5

    def slopes(z: np.ndarray) -> np.ndarray:
        here = weighted(*z)
        moved = [weighted(*(z + step)) for step in _STEP * np.eye(len(z))]
        return np.nan_to_num(np.transpose(moved) - here[:, None]) / _STEP

    found = scipy.optimize.least_squares(
        lambda z: weighted(*z),
        np.clip(1.0, *(box - origin)),
        slopes,  # pyright: ignore[reportArgumentType]
        bounds=box - origin,
        ftol=_LEAST_GAIN / samples,
        max_nfev=_MOST_STEPS,
    )
    best = likelihood(model := _model(kind, origin + found.x))
    criterion = samples * np.log(best.mean_square) + len(origin) * np.log(samples)
    return Candidate(criterion, model, best.variance, best.steadiness, best.correlation)


def _box(kind: Model, least_bandwidth: float) -> Float[np.ndarray, "2 coordinates"]:
    sides = [(least_bandwidth, MOST_BANDWIDTH_PER_CUTOFF if kind.colour else MOST_BANDWIDTH)]
    sides += [_RESONANCE_PER_BANDWIDTH] * bool(kind.resonance)
    sides += [_CUTOFF, _DAMPING, _COLOUR] * bool(kind.colour)
    return np.log(sides).T


def _coordinates(model: Model) -> Float[np.ndarray, " coordinates"]:
    """Logarithms, of ratios where it is those that are bounded."""
    bandwidth, resonance = (
        model.bandwidth / (model.cutoff or 1.0),
        model.resonance / model.bandwidth,
    )
    values = np.array(model._replace(bandwidth=bandwidth, resonance=resonance)[1:])
    return np.log(values[values > 0])


def _model(kind: Model, z: Float[np.ndarray, " coordinates"]) -> Model:
    values = np.zeros(len(kind) - 1)
    values[np.array(kind[1:]) > 0] = np.exp(z)
    ratios = Model(kind.order, *values.tolist())
    bandwidth = ratios.bandwidth * (ratios.cutoff or 1.0)
    resonance = min(ratios.resonance * bandwidth, _HIGHEST_RESONANCE)
    return ratios._replace(bandwidth=bandwidth, resonance=resonance)
