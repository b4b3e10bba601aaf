"""A discrete linear model with its noise, and its runs in NumPy, by which many are compared.

    x⁺ = Ax + Bv + Ke,   y = Cx + Dv + e

v is the input, each channel `lags` samples late, and then a constant one for the offsets.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # Its `signal` takes over half a second, and loads only on use.
from jaxtyping import Float, Int

from .records import Record, Signals

# The start of a simulation is fitted to at most so many samples.
_MOST_FOR_START = 2000
# The samples that a predictor is given to settle, after a start or a hole.
SETTLING = 5
# A mode that is down to this after one sample has no continuous form worth having.
GONE = 1e-4
_HUGE, _PRICE = 1e100, 1e-4


class InnovationModel(NamedTuple):
    A: Float[np.ndarray, "n n"]
    B: Float[np.ndarray, "n m+1"]
    C: Float[np.ndarray, "p n"]
    D: Float[np.ndarray, "p m+1"]
    K: Float[np.ndarray, "n p"]
    lags: Int[np.ndarray, " m"]
    # The inputs whose column of D may be other than zero.
    is_direct: np.ndarray

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.A)).max())

    @property
    def is_continuous(self) -> bool:
        """Whether it is some continuous model, sampled."""
        return all(has_logarithm(z.real, z.imag) for z in np.linalg.eigvals(self.A))

    def inputs(self, record: Record) -> Signals:
        return late_inputs(record, self.lags)

    def predicted(self, record: Record) -> tuple[Signals, Signals]:
        """The predictor's states and outputs. Its first state is fitted to the first samples."""
        v, y = self.inputs(record), record.filled
        A, driven = self.A - self.K @ self.C, v @ (self.B - self.K @ self.D).T + y @ self.K.T
        with np.errstate(all="ignore"):
            x = _response(A, driven)
            missed = (record.y - x @ self.C.T - v @ self.D.T)[: min(record.split, _MOST_FOR_START)]
            missed[: record.start] = np.nan
            start = _likeliest_start(A, self.C, missed)
            driven[0] += A @ start
            x = np.vstack([start, _response(A, driven)[1:]])
            return x, np.nan_to_num(x @ self.C.T + v @ self.D.T, nan=_HUGE).clip(-_HUGE, _HUGE)

    def simulated(self, record: Record, horizon: int | None, has_input: bool = True) -> Signals:
        """y from u alone: over the whole record, or from the predictor's state every `horizon`."""
        driven = record if has_input else record._replace(u=0 * record.u)
        if horizon is None:
            return self._replace(K=0 * self.K).predicted(driven)[1]
        v, x = self.inputs(driven), self.predicted(record)[0][::horizon]
        blocks = in_blocks(v, horizon)
        y = np.empty((*blocks.shape[:2], len(self.C)))
        with np.errstate(all="ignore"):
            for k, now in enumerate(blocks.swapaxes(0, 1)):
                y[:, k], x = x @ self.C.T + now @ self.D.T, x @ self.A.T + now @ self.B.T
        return from_blocks(np.nan_to_num(y, nan=_HUGE).clip(-_HUGE, _HUGE), record)

    def innovations(self, records: Sequence[Record], part: str) -> Signals:
        """The errors of prediction in one `part` of the records; NaN where they do not count."""
        errors = [
            (r.y - self.predicted(r)[1])[r.rows(part) & r.is_sound(SETTLING)] for r in records
        ]
        return np.vstack(errors)


def has_logarithm(real: float, imaginary: float) -> bool:
    """Whether a discrete mode neither changes sign at each sample, nor is gone after one."""
    return np.hypot(real, imaginary) > GONE and (real > 0 or abs(imaginary) > 1e-3 * -real)


def late_inputs(record: Record, lags: Int[np.ndarray, " m"]) -> Signals:
    rows = np.maximum(np.arange(len(record.u))[:, None] - lags[None], 0)
    return np.column_stack([np.take_along_axis(record.u, rows, axis=0), np.ones(len(rows))])


def in_blocks(signal: Signals, horizon: int) -> Float[np.ndarray, "blocks horizon channels"]:
    padded = np.pad(signal, ((0, -len(signal) % horizon), (0, 0)), mode="edge")
    return padded.reshape(-1, horizon, signal.shape[1])


def from_blocks(blocks: Float[np.ndarray, "blocks horizon p"], record: Record) -> Signals:
    """The blocks' rows in turn. A block that starts in or just after a hole is NaN."""
    starts_well = record.is_sound(SETTLING)[:: blocks.shape[1], None, None]
    return np.where(starts_well, blocks, np.nan).reshape(-1, blocks.shape[2])[: len(record.y)]


def _response(A: np.ndarray, driven: Signals) -> Signals:
    """x⁺ = Ax + driven, from zero. In Schur form each state is one first-order filter."""
    triangle, basis, *_ = scipy.linalg.schur(A, output="complex")
    driven, x = basis.conj().T @ driven.T, np.zeros((len(A), len(driven)), complex)
    for i in reversed(range(len(A))):
        pushed = driven[i] + triangle[i, i + 1 :] @ x[i + 1 :]
        x[i] = scipy.signal.lfilter([0, 1], [1, -triangle[i, i]], pushed)
    return np.real(basis @ x).T


def _likeliest_start(A: np.ndarray, C: np.ndarray, missed: Signals) -> Float[np.ndarray, " n"]:
    """The x whose free response comes nearest to `missed`."""
    seen, power = C[None], A
    while len(seen) < len(missed):
        seen, power = np.concatenate([seen, seen @ power]), power @ power
    seen, counts = seen[: len(missed)], np.isfinite(missed)
    if not np.isfinite(seen).all() or not counts.any():
        return np.zeros(len(A))
    # A little of a price keeps a mode that has all but decayed from starting enormous.
    seen = np.vstack([seen[counts], _PRICE * np.eye(len(A))])
    return np.linalg.lstsq(seen, np.append(missed[counts], np.zeros(len(A))))[0]
