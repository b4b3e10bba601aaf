"""The likelihood of a signal model, from a Kalman filter's innovations, and its maximum.

A search tries hundreds of models, and needs only their innovations. So this is not
`KalmanObserver` but a bare filter, into which every model is padded. It compiles once, for logs of
any length. It runs on an even grid, so that a model is discretised once whatever the stamps: each
sample goes to its nearest grid point, and is read there through a Taylor series.

With the noise's size concentrated out, that is a bounded nonlinear least-squares problem.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special
from jaxtyping import Bool, Float

from ...numerics.arrays import Array
from ..sensor.noise import Samples
from .models import HIGHEST_ORDER, Matrix, SignalModel, discretised

State = Float[np.ndarray, " states"]
# Empty grid points may be this many times the samples. Past that, the longest holes are cut out.
_MOST_EMPTY = 2
# Further digits of an offset are the stamps' rounding, which would make an even log look uneven.
_OFFSET_DIGITS = 6
_STATES = HIGHEST_ORDER + 2
# The rows that the whole filter takes at once, and the steady-state one. Both are powers of two.
_BLOCK, _STRIDE = 256, 128
# A gain has settled when a step changes it by less than this share.
_SETTLED = 1e-8
# The variance that stands for no knowledge of the signal.
_DIFFUSE = 1e11
# A correction keeps this share of each variance, which covers its own rounding after a long hole.
_ROUNDING = 4e-15
_LAGS = range(1, 13)
# The median square of a standard normal variable.
_MEDIAN_SQUARE = 0.4549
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


class GriddedSamples(NamedTuple):
    """One channel on an even grid: a row for each sample, and for each grid point that has none."""

    y: Float[np.ndarray, " rows"]
    # The sample's time less the grid point's.
    offset: Float[np.ndarray, " rows"]
    present: Bool[np.ndarray, " rows"]
    # Whether the row is at a new grid point, and whether the signal's past is lost there.
    moves: Bool[np.ndarray, " rows"]
    restarts: Bool[np.ndarray, " rows"]
    # The sample's variance, over the usual one.
    variance: Float[np.ndarray, " rows"]

    @staticmethod
    def of(t: Samples, y: Samples, variance: Samples | float = 1.0) -> "GriddedSamples":
        """Lay samples on the grid, in whose steps `t` is counted."""
        points = np.round(t)
        empty = np.maximum(np.diff(points, prepend=0) - 1, 0)
        by_length = np.argsort(empty, kind="stable")
        is_cut = np.zeros(len(t), bool)
        is_cut[by_length] = np.cumsum(empty[by_length]) > _MOST_EMPTY * len(t)
        rows = (np.cumsum(1 + empty * ~is_cut) - 1).astype(int)

        def scattered(values: np.ndarray | float, elsewhere: float | bool) -> np.ndarray:
            result = np.full(rows[-1] + 1, elsewhere)
            result[rows] = values
            return result

        return GriddedSamples(
            y=scattered(y, 0.0),
            offset=scattered(np.round(t - points, _OFFSET_DIGITS), 0.0),
            present=scattered(np.ones(len(t), bool), False),
            moves=scattered(np.diff(points, prepend=-1) > 0, True),
            restarts=scattered(is_cut | (rows == 0), False),
            variance=scattered(variance, 1.0),
        )

    def excerpt(self, stretches: int, length: int) -> "GriddedSamples":
        """Evenly spread stretches of `length` rows, or all the rows if that is not much more."""
        if len(self.y) <= 1.5 * stretches * length:
            return self
        firsts = np.linspace(0, len(self.y) - length, stretches).astype(int)
        rows = (firsts[:, None] + np.arange(length)).ravel()
        part = GriddedSamples(*(field[rows] for field in self))
        return part._replace(restarts=part.restarts | np.isin(rows, firsts))

    def scored(self, order: int) -> Bool[np.ndarray, " rows"]:
        """The samples that count: all but the first `order` after a restart, which fix a state."""
        before = np.cumsum(self.present) - self.present
        return self.present & (before - np.maximum.accumulate(before * self.restarts) >= order)


class ScaledInnovations(NamedTuple):
    # Scaled so that the likeliest model has the least sum of squares.
    weighted: Samples
    # The sensor's variance, which the model counts as one.
    variance: float

    @property
    def mean_square(self) -> float:
        return float(np.nan_to_num(np.mean(self.weighted**2), nan=np.inf, posinf=np.inf))

    @property
    def steadiness(self) -> float:
        """The median square over the mean one, scaled to 1 for Gaussian noise. Pulses give 0."""
        return float(np.median(self.weighted**2) / _MEDIAN_SQUARE / self.mean_square)

    @property
    def correlation(self) -> float:
        """The sum of the first squared autocorrelations, less what chance gives."""
        e = self.weighted
        return float(sum((e[k:] @ e[:-k] / (e @ e)) ** 2 - 1 / len(e) for k in _LAGS))


class _PaddedModel(NamedTuple):
    """A model with `_STATES` states: the signal's first, and the filtered noise's last."""

    F: Matrix
    Q: Float[Array, "states states"]
    R: Float[Array, ""]
    # What a restart adds to the covariance.
    diffuse: Float[Array, "states states"]


class Likelihood:
    """Scores models on one channel. Every model gets the same samples, so that they compare."""

    def __init__(self, grid: GriddedSamples, highest_order: int) -> None:
        self._scored = np.flatnonzero(grid.scored(highest_order))
        self.samples = len(self._scored)
        powers = np.arange(HIGHEST_ORDER)
        taylor = grid.offset[:, None] ** powers / scipy.special.factorial(powers)
        H = np.hstack([taylor, np.tile([1.0, 0.0], (len(taylor), 1))])
        rows = np.column_stack([grid.y, grid.present, grid.moves, grid.restarts, grid.variance, H])
        rows = np.pad(rows, ((0, -len(rows) % _BLOCK), (0, 0)))
        is_regular = grid.present & grid.moves & ~grid.restarts & (grid.offset == 0)
        is_regular &= grid.variance == 1
        self._rows, self._y = rows, rows[:, 0].copy()
        # The first row of each block that needs the whole filter, and then the end.
        self._stops = np.append(np.flatnonzero(~is_regular) // _BLOCK * _BLOCK, len(rows))

    def __call__(self, model: SignalModel) -> ScaledInnovations:
        innovations, variances = (part[self._scored] for part in self._filtered(model))
        with np.errstate(all="ignore"):
            standardised = innovations / np.sqrt(variances)
            # The geometric mean carries the likelihood's determinant into the sum of squares.
            typical = np.exp(np.log(variances).mean() / 2)
            return ScaledInnovations(standardised * typical, float(np.mean(standardised**2)))

    def _filtered(self, model: SignalModel) -> Float[np.ndarray, "2 rows"]:
        """The innovations, and their variances."""
        padded, P = _padded(model)
        x = np.zeros(_STATES)
        result = np.zeros((2, len(self._rows)))
        k = 0
        while k < len(self._rows):
            block = slice(k, k + _BLOCK)
            outputs = _filter_block(padded, x, P, self._rows[block])
            x, P, (before, gain), result[:, block] = map(np.asarray, outputs)
            k += _BLOCK
            stop = self._stops[np.searchsorted(self._stops, k)]
            if stop > k and gain.any() and (np.abs(gain - before) <= _SETTLED * np.abs(gain)).all():
                H, y = self._rows[k, 5:], self._y[k:stop]
                x, result[0, k:stop] = _steady_filter(padded.F, H, gain, x, y)
                result[1, k:stop] = result[1, k - 1]
                k = stop
        return result


def _padded(model: SignalModel) -> tuple[_PaddedModel, Matrix]:
    """The model in the filter's fixed shape, and its covariance before the first restart."""
    F, Q, P, diffuse = np.zeros((4, _STATES, _STATES))
    m = model.order
    F[:m, :m], Q[:m, :m] = discretised(*model.signal())
    if model.colour:
        F[-2:, -2:], Q[-2:, -2:] = discretised(*model.noise())
        P[-2:, -2:] = (1 - model.white_share) * np.eye(2)
    diffuse[:m, :m] = _DIFFUSE * (1 + Q.max()) * np.eye(m)
    return _PaddedModel(F, Q, np.asarray(model.white_share), diffuse), P


@jax.jit
def _filter_block(model: _PaddedModel, x: Array, P: Array, block: Array) -> tuple[Array, ...]:
    """The last x and P, the last two gains, and the innovations above their variances."""

    def predict(x: Array, P: Array) -> tuple[Array, Array]:
        P = model.F @ P @ model.F.T + model.Q
        return model.F @ x, (P + P.T) / 2

    def step(state: tuple[Array, Array], row: Array) -> tuple[tuple, Array]:
        (y, present, moves, restarts, share), H = row[:5], row[5:]
        x, P = jax.lax.cond(moves > 0, predict, lambda *same: same, *state)
        P = P + restarts * model.diffuse
        HP = H @ P
        innovation, variance = y - H @ x, HP @ H + share * model.R
        gain = HP * jnp.where(present > 0, 1 / variance, 0.0)
        P = P * (1 + _ROUNDING * np.eye(_STATES)) - jnp.outer(gain, HP)
        return (x + gain * innovation, P), jnp.hstack([innovation, variance, gain])

    state, rows = jax.lax.scan(step, (x, P), block)
    return *state, rows[-2:, 2:], rows[:, :2].T


def _steady_filter(F: Matrix, H: State, gain: State, x: State, y: Samples) -> tuple[State, Samples]:
    """The last x and the innovations of the steady-state filter x ← F x + gain (y − H F x)."""
    # By doubling: how a stride's first x reaches each prediction, and each y reaches its last x.
    power = F - np.outer(gain, H @ F)
    from_x, from_y = (H @ F)[None], gain[None]
    while len(from_x) < _STRIDE:
        from_x = np.vstack([from_x, from_x @ power])
        from_y = np.vstack([from_y @ power.T, from_y])
        power = power @ power
    strides = y.reshape(-1, _STRIDE)
    states = [x]
    for forced in strides @ from_y:
        states.append(power @ states[-1] + forced)
    within = scipy.linalg.toeplitz(np.zeros(_STRIDE), np.append(0.0, from_x[:-1] @ gain))
    return states[-1], (strides - strides @ within - states[:-1] @ from_x.T).ravel()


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

    bounds = bounds - origin
    first = np.clip(1.0, *bounds)
    options = {"jac": jacobian, "ftol": _LEAST_GAIN / samples, "max_nfev": _MOST_STEPS}
    found = scipy.optimize.least_squares(lambda z: weighted(*z), first, bounds=bounds, **options)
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
