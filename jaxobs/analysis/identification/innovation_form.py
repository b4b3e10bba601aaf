"""A discrete linear model with its noise, and its runs in NumPy, by which many are compared.

    x⁺ = Ax + Bv + Ke,   y = Cx + Dv + e

v is the input, each channel `lags` samples late, and then a constant one for the offsets. In a
predictor, e is white. A simulator has no K, and its e is white or else autoregressive.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # Its `signal` takes over half a second, and loads only on use.
from jaxtyping import Bool, Float, Int

from .records import Record, Signals

# The samples that a predictor is given to settle, after a start or a hole.
SETTLING = 5
# A mode that is down to this after one sample has no continuous form worth having.
GONE = 1e-4
# An autoregression has at most so many lags, and at least so many rows for each.
MOST_LAGS, _ROWS_EACH = 12, 40
# Before a log, u may have been this many of its spreads from its mean, or anywhere in its range.
_FAR = 3.0
_HUGE, _PRICE, _FIRST_WEIGHT = 1e100, 1e-4, 0.1


class InnovationModel(NamedTuple):
    A: Float[np.ndarray, "n n"]
    B: Float[np.ndarray, "n m+1"]
    C: Float[np.ndarray, "p n"]
    D: Float[np.ndarray, "p m+1"]
    K: Float[np.ndarray, "n p"]
    lags: Int[np.ndarray, " m"]
    # The inputs whose column of D may be other than zero.
    is_direct: np.ndarray
    # For each output, the weights of its present and past errors in a sum that is white.
    whitening: Float[np.ndarray, "1+lags p"] | None = None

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
        v, y, first = self.inputs(record), record.filled, record.first_rows
        A, driven = self.A - self.K @ self.C, v @ (self.B - self.K @ self.D).T + y @ self.K.T
        with np.errstate(all="ignore"):
            missed = y[first] - _response(A, driven[first]) @ self.C.T - v[first] @ self.D.T
            start = self._likeliest_start(A, missed, record, np.eye(self.order))
            driven[0] += A @ start
            x = np.vstack([start, _response(A, driven)[1:]])
            return x, bounded(x @ self.C.T + v @ self.D.T)

    def _likeliest_start(
        self, A: np.ndarray, missed: Signals, record: Record, basis: np.ndarray
    ) -> np.ndarray:
        """The mixture of the states in `basis` whose free response comes nearest to `missed`."""
        seen, power, size = self.C[None], A, basis.shape[1]
        while len(seen) < len(missed):
            seen, power = np.concatenate([seen, seen @ power]), power @ power
        counts = self.counts(record, "fitted", settling=0)[: len(missed)]
        plain = np.dstack([seen[: len(missed)] @ basis, missed])
        # Whitening may hide a mode, so the rows that it only looks back on count a little too.
        is_first = self.simulator().counts(record, "fitted", settling=0)[: len(missed)] & ~counts
        table = np.vstack([self._whitened(plain)[counts], _FIRST_WEIGHT * plain[is_first]])
        if not np.isfinite(table).all():
            return np.zeros(size)
        # A little of a price keeps a mode that has all but decayed from starting enormous.
        table = np.vstack([table, _PRICE * np.eye(size, size + 1)])
        return np.linalg.lstsq(table[:, :-1], table[:, -1])[0]

    def _whitened(self, errors: Float[np.ndarray, "samples p k"]) -> np.ndarray:
        if self.whitening is None:
            return errors
        white = errors.copy()
        for lag, weights in enumerate(self.whitening[1:], 1):
            white[lag:] += weights[:, None] * errors[:-lag]
        return white

    def forced_states(self, record: Record) -> Signals:
        """The states that the changes of u bring about."""
        v = self.inputs(record)
        return _response(self.A, (v - v[0]) @ self.B.T)

    def from_rest(self, record: Record, level: Float[np.ndarray, " m"]) -> Signals:
        """y from u alone, after u has long been at this `level`."""
        v, before = self.inputs(record), np.append(level, 1.0)
        with np.errstate(all="ignore"):
            x = self._settled() @ before + _response(self.A, (v - before) @ self.B.T)
            return bounded(x @ self.C.T + v @ self.D.T)

    def rest_input(self, record: Record) -> Float[np.ndarray, " m"]:
        """The level of u at which the record most likely began at rest."""
        m = len(self.lags)
        missed = (record.filled - self.from_rest(record, np.zeros(m)))[record.first_rows]
        with np.errstate(all="ignore"):
            level = self.simulator()._likeliest_start(
                self.A, missed, record, self._settled()[:, :m]
            )
        return level.clip(record.u.min(axis=0, initial=-_FAR), record.u.max(axis=0, initial=_FAR))

    def _settled(self) -> Float[np.ndarray, "n m+1"]:
        """From a constant v to its state."""
        return np.linalg.lstsq(np.eye(self.order) - self.A, self.B, rcond=None)[0]

    def simulated(self, record: Record, horizon: int | None, has_input: bool = True) -> Signals:
        """y from u alone: over the whole record, or from the predictor's state every `horizon`."""
        driven = record if has_input else record._replace(u=0 * record.u)
        if horizon is None:
            return self.simulator().predicted(driven)[1]
        v, x = self.inputs(driven), self.predicted(record)[0][::horizon]
        blocks = in_blocks(v, horizon)
        y = np.empty((*blocks.shape[:2], len(self.C)))
        with np.errstate(all="ignore"):
            for k, now in enumerate(blocks.swapaxes(0, 1)):
                y[:, k], x = x @ self.C.T + now @ self.D.T, x @ self.A.T + now @ self.B.T
        return from_blocks(bounded(y), record)

    def _errors(self, record: Record) -> Signals:
        return record.filled - self.predicted(record)[1]

    def innovations(self, records: Sequence[Record], part: str) -> Signals:
        """The errors of prediction in one `part` of the records; NaN where they do not count."""
        runs = [self._whitened(self._errors(record)[..., None])[..., 0] for record in records]
        counts = [self.counts(record, part) for record in records]
        return np.where(np.vstack(counts), np.vstack(runs), np.nan)

    def counts(
        self, record: Record, part: str, settling: int = SETTLING
    ) -> Bool[np.ndarray, "samples p"]:
        """Where there is an error of prediction in this `part`."""
        memory = 0 if self.whitening is None else len(self.whitening) - 1
        rows = record._replace(start=record.start + memory).rows(part)
        return (rows & record.is_sound(max(settling, memory)))[:, None] & ~np.isnan(record.y)

    def simulator(self) -> "InnovationModel":
        """With no gain, and errors that are taken to be white."""
        return self._replace(K=0 * self.K, whitening=None)

    def centred(self, records: Sequence[Record], part: str) -> "InnovationModel":
        """With no gain, and the offset that leaves its errors no mean."""
        model = self._replace(K=0 * self.K)
        errors = [np.where(self.counts(r, part), model._errors(r), np.nan) for r in records]
        offset = self.D[:, -1] + np.nanmean(np.vstack(errors), axis=0)
        return model._replace(D=np.column_stack([self.D[:, :-1], offset]))

    def with_whitening(self, records: Sequence[Record], part: str) -> "InnovationModel":
        """With no gain, and an autoregression fitted to each output's errors."""
        samples = np.isfinite(np.vstack([r.y[r.rows("fitted")] for r in records])).sum(axis=0).min()
        lags, outputs = int(np.clip(samples // _ROWS_EACH, 1, MOST_LAGS)), len(self.C)
        model = self.simulator()._replace(whitening=np.eye(1 + lags, 1) * np.ones(outputs))
        grams = np.zeros((outputs, 1 + lags, 1 + lags))
        for record in records:
            errors = np.pad(self._replace(K=model.K)._errors(record), ((lags, 0), (0, 0)))
            windows = np.lib.stride_tricks.sliding_window_view(errors, 1 + lags, axis=0)[..., ::-1]
            for k, rows in enumerate(model.counts(record, part).T):
                grams[k] += windows[rows, k].T @ windows[rows, k]
        weights = [np.linalg.lstsq(g[1:, 1:], -g[1:, 0], rcond=1e-10)[0] for g in grams]
        return model._replace(whitening=np.vstack([np.ones(outputs), np.transpose(weights)]))


Measure = Callable[[InnovationModel], float]


def bounded(y: np.ndarray) -> np.ndarray:
    """With a run that has blown up as a huge error, since NaN would mean that it does not count."""
    return np.nan_to_num(y, nan=_HUGE).clip(-_HUGE, _HUGE)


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
