"""The likelihood of a model.

A search tries hundreds of models, and needs only their innovations. So this is not
`KalmanObserver` but a bare filter, into which every model is padded. It compiles once, for logs of
any length.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Float

from ...numerics.arrays import Array
from .models import HIGHEST_ORDER, Model, sampled
from .records import Record
from .settled import settled_innovations

_STATES, _BLOCK = HIGHEST_ORDER + 2, 256
# A gain has settled when a step changes it by less than this share.
_STILL = 1e-8
# The variance that stands for no knowledge of the signal.
_WIDE = 1e11
# A correction keeps this share of each variance, which covers its own rounding after a long hole.
_ROUNDING = 4e-15
_LAGS = range(1, 13)
# That of a standard normal variable.
_MEDIAN_SQUARE = 0.4549


class Residuals(NamedTuple):
    # Innovations, scaled so that the likeliest model has the least sum of squares.
    weighted: Float[np.ndarray, " samples"]
    # The sensor's variance, which the model counts as one.
    variance: float

    @property
    def mean_square(self) -> float:
        return float(np.nan_to_num(np.mean(self.weighted**2), nan=np.inf, posinf=np.inf))

    @property
    def steadiness(self) -> float:
        """One for Gaussian noise, and zero for pulses."""
        return float(np.median(self.weighted**2) / _MEDIAN_SQUARE / self.mean_square)

    @property
    def correlation(self) -> float:
        """The sum of the first squared autocorrelations, less what chance gives."""
        e = self.weighted
        return float(sum((e[k:] @ e[:-k] / (e @ e)) ** 2 - 1 / len(e) for k in _LAGS))


class _Padded(NamedTuple):
    """The signal's states come first, and the filtered noise's last."""

    F: Float[np.ndarray, "states states"]
    Q: Float[Array, "states states"]
    white: Float[Array, ""]
    # What a restart adds to the covariance.
    wide: Float[Array, "states states"]


class Likelihood:
    """Of one record. Every model is scored on the same samples, so that they compare."""

    def __init__(self, record: Record, highest_order: int) -> None:
        self._scored = np.flatnonzero(record.scored(highest_order))
        self.samples, powers = len(self._scored), np.arange(HIGHEST_ORDER)
        taylor = record.offset[:, None] ** powers / scipy.special.factorial(powers)
        H = np.hstack([taylor, np.tile([1.0, 0.0], (len(taylor), 1))])
        rows = np.column_stack([record.y, record.present, record.moves, record.restarts, H])
        rows = np.pad(rows, ((0, -len(rows) % _BLOCK), (0, 0)))
        is_regular = record.present & record.moves & ~record.restarts & (record.offset == 0)
        self._rows, self._y = rows, rows[:, 0].copy()
        # The first row of each block that needs the whole filter, and then the end.
        self._stops = np.append(np.flatnonzero(~is_regular) // _BLOCK * _BLOCK, len(rows))

    def __call__(self, model: Model) -> Residuals:
        innovations, variances = (part[self._scored] for part in self._filtered(model))
        with np.errstate(all="ignore"):
            standardised = innovations / np.sqrt(variances)
            typical = np.exp(np.log(variances).mean() / 2)
            return Residuals(standardised * typical, float(np.mean(standardised**2)))

    def _filtered(self, model: Model) -> Float[np.ndarray, "2 rows"]:
        """The innovations, and their variances."""
        (padded, P), x = _padded(model), np.zeros(_STATES)
        result, k = np.zeros((2, len(self._rows))), 0
        while k < len(self._rows):
            block, k = slice(k, k + _BLOCK), k + _BLOCK
            x, P, (before, gain), result[:, block] = map(
                np.asarray, _filter_block(padded, x, P, self._rows[block])
            )
            stop = self._stops[np.searchsorted(self._stops, k)]
            if stop > k and gain.any() and (np.abs(gain - before) <= _STILL * np.abs(gain)).all():
                H, y = self._rows[k, 4:], self._y[k:stop]
                x, result[0, k:stop] = settled_innovations(padded.F, H, gain, x, y)
                result[1, k:stop], k = result[1, k - 1], stop
        return result


def _padded(model: Model) -> tuple[_Padded, np.ndarray]:
    """Also returns the covariance before the first restart."""
    (F, Q, P, wide), m = np.zeros((4, _STATES, _STATES)), model.order
    F[:m, :m], Q[:m, :m] = sampled(*model.signal())
    if model.colour:
        F[-2:, -2:], Q[-2:, -2:] = sampled(*model.noise())
        P[-2:, -2:] = (1 - model.white) * np.eye(2)
    wide[:m, :m] = _WIDE * (1 + Q.max()) * np.eye(m)
    return _Padded(F, Q, np.asarray(model.white), wide), P


@jax.jit
def _filter_block(model: _Padded, x: Array, P: Array, block: Array) -> tuple[Array, ...]:
    """The last x and P, the last two gains, and the innovations above their variances."""

    def moved(x: Array, P: Array) -> tuple[Array, Array]:
        P = model.F @ P @ model.F.T + model.Q
        return model.F @ x, (P + P.T) / 2

    def step(state: tuple[Array, Array], row: Array) -> tuple[tuple, Array]:
        (y, present, moves, restarts), H = row[:4], row[4:]
        x, P = jax.lax.cond(moves > 0, moved, lambda *same: same, *state)
        shared = H @ (P := P + restarts * model.wide)
        innovation, variance = y - H @ x, shared @ H + model.white
        gain = shared * (present / variance)
        P = P * (1 + _ROUNDING * np.eye(_STATES)) - jnp.outer(gain, shared)
        return (x + gain * innovation, P), jnp.hstack([innovation, variance, gain])

    state, rows = jax.lax.scan(step, (x, P), block)
    return *state, rows[-2:, 2:], rows[:, :2].T
