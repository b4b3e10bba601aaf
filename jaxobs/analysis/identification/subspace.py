"""Closed-form starts for a linear model: its dead times, and predictor-based subspace fits (PBSID).

Both begin from a long regression of y on the past of u and y. That holds under feedback, which
misleads the methods that project on future inputs.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from .innovation_form import InnovationModel, late_inputs
from .records import Record, Signals

# Regressions use at most so many rows, and at least so many for each of their unknowns.
_MOST_ROWS, _ROWS_EACH = 20_000, 5
_OUTPUT_LAGS, _LONGEST_DEAD_TIME = 10, 120
# This share of each regressor's power is added to it, so that noise-free data has a solution.
_RIDGE = 1e-12
# What a lag must add to twice the log-likelihood. One that does nothing adds one, on average.
_PRICE = 5.0
# What a whole response must add beyond that, for its onset to be believed.
_FAINT = 30.0


def _rows(record: Record, past: int, most: int) -> Int[np.ndarray, " rows"]:
    """The fitted rows that have a sound past of this length, and a sound row after them."""
    rows = np.flatnonzero(record.is_sound(past, 1)[: record.split - 1])
    rows = rows[rows >= record.start + past]
    return rows[np.unique(np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(int))]


def _lagged(signal: Signals, rows: np.ndarray, lags: Sequence[int]) -> Signals:
    lagged = signal[rows[:, None] - np.array(lags, int)[None]]
    return lagged.reshape(len(rows), len(lags) * signal.shape[1])


def _gains(regressors: Signals, targets: Signals) -> Float[np.ndarray, " regressors"]:
    """For each regressor in turn, twice the log-likelihood that it adds to those before it."""
    both = np.hstack([regressors, targets])
    gram = both.T @ both
    lower = np.linalg.cholesky(gram + np.diag(_RIDGE * (np.diag(gram) + 1) * len(gram)))
    count = regressors.shape[1]
    left = np.cumsum(lower[count:, ::-1] ** 2, axis=1)[:, ::-1][:, : count + 1]
    return -len(both) * np.diff(np.log(left).sum(axis=0))


def fitted_rows(records: Sequence[Record]) -> int:
    return sum(len(_rows(record, 0, _MOST_ROWS)) for record in records)


def has_feedback(records: Sequence[Record]) -> bool:
    """Whether past outputs tell of an input more than the past inputs do (Granger's test)."""
    m, p = records[0].u.shape[1], records[0].y.shape[1]
    past = max(min(2 * _OUTPUT_LAGS, fitted_rows(records) // (2 * _ROWS_EACH * (m + p))), 1)
    lags, table = range(1, past + 1), []
    for record in records:
        rows = _rows(record, past, _MOST_ROWS // len(records))
        known = _lagged(record.u, rows, lags), _lagged(record.filled, rows, lags[:4])
        table.append(np.column_stack([np.ones(len(rows)), *known, record.u[rows]]))
    table = np.vstack(table)
    gains = _gains(table[:, :-m], table[:, -m:])[1 + m * past :]
    return bool(gains.sum() > len(gains) * m * np.log(len(table)) + 0.02 * len(table))


def dead_times(records: Sequence[Record], first: int) -> Int[np.ndarray, " inputs"]:
    """For each input, the least lag from `first` on at which it is seen in y."""
    m, p = records[0].u.shape[1], records[0].y.shape[1]
    shortest = min(record.split for record in records)
    room = fitted_rows(records) // _ROWS_EACH
    longest = max(min(_LONGEST_DEAD_TIME, room // (2 * m), shortest // 5), 2)
    past = range(1, max(min(_OUTPUT_LAGS, room // (2 * p), longest), 1) + 1)
    tables = []
    for record in records:
        rows = _rows(record, longest, _MOST_ROWS // len(records))
        inputs = [_lagged(u[:, None], rows, range(longest, first - 1, -1)) for u in record.u.T]
        fixed = np.column_stack([np.ones(len(rows)), _lagged(record.filled, rows, past)])
        tables.append([fixed, record.filled[rows], *inputs])
    fixed, y, *inputs = map(np.vstack, zip(*tables, strict=True))
    if len(y) <= fixed.shape[1] + m * longest:
        return np.full(m, first)
    found = []
    for k, own in enumerate(inputs):
        gains = _gains(np.hstack([fixed, *inputs[:k], *inputs[k + 1 :], own]), y)[::-1]
        # The response is the run of lags that gains most, beyond the price of each.
        totals = np.cumsum(np.append(0.0, gains[: own.shape[1]] - _PRICE * p**0.75))
        end = int((totals - np.minimum.accumulate(totals)).argmax())
        onset = int(totals[: end + 1].argmin())
        # A faint response is seen well after it begins, and no model makes up for too long a lag.
        is_faint = totals[end] - totals[onset] < _FAINT
        found.append(first + (onset // 3 if is_faint else onset))
    return np.array(found)


def subspace_models(
    records: Sequence[Record], lags: np.ndarray, is_direct: np.ndarray, past: int, orders: range
) -> Iterator[InnovationModel]:
    """Models of these `orders`, whose state is what `past` samples say of as many to come."""
    m, p, tables = len(lags), records[0].y.shape[1], []
    for record in records:
        rows, v = _rows(record, past, _MOST_ROWS // len(records)), late_inputs(record, lags)
        both, ago = np.hstack([v[:, :m], record.filled]), range(1, past + 1)
        histories = _lagged(both, rows, ago), _lagged(both, rows + 1, ago)
        tables.append([*histories, v[rows], record.filled[rows]])
    history, following, v, y = map(np.vstack, zip(*tables, strict=True))
    if len(y) < 2 * (history.shape[1] + m + 1):
        return
    direct = np.append(is_direct, True)
    weights, errors = _regressed(np.hstack([history, v * direct]), y)
    markov = weights[:, : history.shape[1]]
    # Row block i predicts the sample i ahead, from the part of its past that is known now.
    ahead = np.vstack(
        [np.pad(markov[:, i * (m + p) :], ((0, 0), (0, i * (m + p)))) for i in range(past)]
    )
    of_y = markov.reshape(p, past, m + p)[:, :, m:]
    chained = np.eye(past * p) - sum(
        np.kron(np.eye(past, k=-i), of_y[:, i - 1]) for i in range(1, past)
    )
    centred = history - history.mean(axis=0)
    spread = centred.T @ centred / len(y)
    sizes = np.tile(errors.std(axis=0) + 1e-6, past)[:, None]
    # The first weighs errors of prediction, and the second those of simulation.
    for outlook in (ahead / sizes, np.linalg.solve(chained, ahead)):
        if not np.isfinite(outlook).all():
            continue
        powers, directions = np.linalg.eigh(outlook @ spread @ outlook.T)
        powers, directions = powers[::-1], directions[:, ::-1]
        most = min(orders[-1], int((powers > 1e-15 * powers[0]).sum()))
        to_state = (directions[:, :most] / np.sqrt(powers[:most])).T @ outlook
        x, x_next = history @ to_state.T, following @ to_state.T
        for n in range(orders[0], most + 1):
            with contextlib.suppress(np.linalg.LinAlgError, ValueError):
                A, B, C, D, K = _matrices(x[:, :n], x_next[:, :n], v, y, direct)
                yield InnovationModel(A, B, C, D, K, lags, is_direct)


def _regressed(regressors: Signals, targets: Signals) -> tuple[np.ndarray, Signals]:
    gram = regressors.T @ regressors
    gram += np.diag(_RIDGE * (np.diag(gram) + 1))
    weights = np.linalg.solve(gram, regressors.T @ targets).T
    return weights, targets - regressors @ weights.T


def _matrices(
    x: Signals, x_next: Signals, v: Signals, y: Signals, direct: np.ndarray
) -> tuple[np.ndarray, ...]:
    """A, B, C, D and K. A regression's own K may be unstable, so it solves a Riccati equation."""
    n, width = x.shape[1], v.shape[1]
    of_output, e = _regressed(np.hstack([x, v * direct]), y)
    of_state, _ = _regressed(np.hstack([x, v, e]), x_next)
    A, B, C, D = of_state[:, :n], of_state[:, n : n + width], of_output[:, :n], of_output[:, n:]
    noises = np.hstack([x_next - x @ A.T - v @ B.T, e])
    joint = noises.T @ noises / len(noises)
    joint += np.diag(1e-8 * np.diag(joint) + 1e-20)
    Q, S, R = joint[:n, :n], joint[:n, n:], joint[n:, n:]
    size = np.trace(R)
    P = size * scipy.linalg.solve_discrete_are(A.T, C.T, Q / size, R / size, s=S / size)
    return A, B, C, D, np.linalg.solve(C @ P @ C.T + R, (A @ P @ C.T + S).T).T
