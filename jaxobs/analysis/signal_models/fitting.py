"""Fitting one kind of model by maximum likelihood.

With the noise's size concentrated out, that is a bounded nonlinear least-squares problem.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float

from .likelihood import Likelihood
from .models import SignalModel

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
    """A fitted model. Candidates compare by their first field, so `min` gives the best."""

    # The Bayesian information criterion, less a constant.
    criterion: float
    model: SignalModel
    noise_variance: float
    # These two are as in `ScaledInnovations`.
    steadiness: float = 1.0
    correlation: float = 0.0


def fit(likelihood: Likelihood, starts: Sequence[SignalModel], least_bandwidth: float) -> Candidate:
    """The optimum nearest to the best of the `starts`, which are all of one kind."""
    kind, samples = starts[0], likelihood.samples
    bounds = _bounds(kind, least_bandwidth)
    points = (np.clip(_coordinates(model), *bounds) for model in starts)
    square, *start = min((likelihood(_model(kind, z)).mean_square, *z) for z in points)
    if not 0 < square < np.inf:  # A perfect fit, or a hopeless one.
        return Candidate(np.inf if square else -np.inf, _model(kind, np.array(start)), 0.0)
    # SciPy's first step is as long as its start is far from zero, so the start is moved to one.
    origin = np.array(start) - 1

    @functools.lru_cache(maxsize=1)
    def weighted(*z: float) -> np.ndarray:
        return likelihood(_model(kind, origin + z)).weighted / square**0.5

    def jacobian(z: np.ndarray) -> np.ndarray:
        here = weighted(*z)
        moved = [weighted(*(z + step)) for step in _STEP * np.eye(len(z))]
        return np.nan_to_num(np.transpose(moved) - here[:, None]) / _STEP

    found = scipy.optimize.least_squares(
        lambda z: weighted(*z),
        np.clip(1.0, *(bounds - origin)),
        jacobian,  # pyright: ignore[reportArgumentType]
        bounds=bounds - origin,
        ftol=_LEAST_GAIN / samples,
        max_nfev=_MOST_STEPS,
    )
    model = _model(kind, origin + found.x)
    best = likelihood(model)
    criterion = samples * np.log(best.mean_square) + len(origin) * np.log(samples)
    return Candidate(criterion, model, best.variance, best.steadiness, best.correlation)


def _bounds(kind: SignalModel, least_bandwidth: float) -> Float[np.ndarray, "2 coordinates"]:
    sides = [(least_bandwidth, MOST_BANDWIDTH_PER_CUTOFF if kind.colour else MOST_BANDWIDTH)]
    if kind.resonance:
        sides += [_RESONANCE_PER_BANDWIDTH]
    if kind.colour:
        sides += [_CUTOFF, _DAMPING, _COLOUR]
    return np.log(sides).T


def _coordinates(model: SignalModel) -> Float[np.ndarray, " coordinates"]:
    """The logarithms of a model's nonzero parameters, or of the ratios that `_bounds` limits."""
    bandwidth = model.bandwidth / (model.cutoff or 1.0)
    resonance = model.resonance / model.bandwidth
    values = np.array(model._replace(bandwidth=bandwidth, resonance=resonance)[1:])
    return np.log(values[values > 0])


def _model(kind: SignalModel, z: Float[np.ndarray, " coordinates"]) -> SignalModel:
    """The inverse of `_coordinates`, for a model with the same parts as `kind`."""
    values = np.zeros(len(kind) - 1)
    values[np.array(kind[1:]) > 0] = np.exp(z)
    ratios = SignalModel(kind.order, *values.tolist())
    bandwidth = ratios.bandwidth * (ratios.cutoff or 1.0)
    resonance = min(ratios.resonance * bandwidth, _HIGHEST_RESONANCE)
    return ratios._replace(bandwidth=bandwidth, resonance=resonance)
