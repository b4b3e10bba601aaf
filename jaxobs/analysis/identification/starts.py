"""The models from which a search for a linear one starts, all found in closed form."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

from .innovation_form import InnovationModel
from .records import Record
from .subspace import dead_times, fitted_rows, subspace_models

_PASTS = (2, 6, 15, 40)
# A slow plant or a long dead time shows best in the means of so many samples, if enough remain.
_COARSER, _FEWEST_COARSE_ROWS = (6, 36, 216), 150
# Such means must keep this share of the outputs' variance.
_KEPT = 0.7
# The poles with which a further state is tried, which a subspace fit may have missed.
SLOW_POLE, QUICK_POLE = 0.97, 0.7


def subspace_starts(
    records: Sequence[Record], orders: range, onsets: np.ndarray, has_known_delay: bool
) -> list[InnovationModel]:
    """Fits of all these `orders`, with several pasts, and with lags near these `onsets`."""
    is_direct = (onsets == 0) | (not has_known_delay)
    return [
        start
        for lags in ([0 * onsets] if has_known_delay else _likely_lags(onsets))
        for past in sorted({*_PASTS, orders[0] + 1})
        for start in subspace_models(records, lags, is_direct, past, orders)
    ]


def _likely_lags(onsets: np.ndarray) -> np.ndarray:
    """A response that rises slowly is seen late, and one under feedback early."""
    tried = np.array([onsets, onsets + 1, onsets - 1, 3 * onsets // 4, 0 * onsets])
    return np.unique(np.where(onsets > 0, np.maximum(tried, 1), 0), axis=0)


def coarse_starts(
    records: Sequence[Record], orders: range, has_known_delay: bool
) -> Iterator[InnovationModel]:
    """Fits to the means of several samples, which reach further back, at the records' own rate."""
    variance = np.vstack([record.filled for record in records]).var(axis=0).sum()
    for factor in _COARSER:
        if min(record.split for record in records) < 20 * factor:
            return
        coarse = [record.coarser(factor) for record in records]
        kept = np.vstack([record.filled for record in coarse]).var(axis=0).sum()
        if fitted_rows(coarse) < _FEWEST_COARSE_ROWS or kept < _KEPT * variance:
            return
        lags = dead_times(coarse, first=1) * (not has_known_delay)
        coarse = [record._replace(start=max(record.start, lags.max())) for record in coarse]
        is_direct = np.full(len(lags), not has_known_delay)
        for past in _PASTS[1:3]:
            for model in subspace_models(coarse, lags, is_direct, past, orders):
                if model.is_continuous:
                    yield _finer(model, factor)


def _finer(model: InnovationModel, factor: int) -> InnovationModel:
    with warnings.catch_warnings(action="ignore"):
        A = np.real(scipy.linalg.fractional_matrix_power(model.A, 1 / factor))
    held = sum(np.linalg.matrix_power(A, k) for k in range(factor))
    B, K = (np.linalg.solve(held, matrix) for matrix in (model.B, model.K))
    # The means of u and y are each half an interval off. A lag is safer too short than too long.
    lags = np.where(model.lags > 0, np.maximum(factor * (model.lags - 1), 1), 0)
    return model._replace(A=A, B=B, K=K, lags=lags)


def truncations(model: InnovationModel, records: Sequence[Record]) -> Iterator[InnovationModel]:
    """The model at each lower order, with the states that pass on most of this log's u to y.

    This is balanced truncation, with the states' spread in the log as one of its Gramians. It
    leaves out a predictor's states that describe only its noise.
    """
    (A, B, C, D, K), runs = model[:5], []
    # Just inside the unit circle, a mode that drifts or grows has a Gramian too.
    shrunk = A / max(1.0, model.radius + 3 / max(len(record.y) for record in records))
    with contextlib.suppress(np.linalg.LinAlgError, ValueError):
        for record in records:
            runs.append(model._replace(A=shrunk).forced_states(record)[: record.split])
        with warnings.catch_warnings(action="ignore"):
            seen = _root(scipy.linalg.solve_discrete_lyapunov(shrunk.T, C.T @ C))
        moved = _root(np.atleast_2d(np.cov(np.vstack(runs).T)))
        left, sizes, right = np.linalg.svd(seen.T @ moved)
        for n in range(1, min(model.order, int((sizes > 1e-10 * sizes[0]).sum()) + 1)):
            into = (seen @ left[:, :n] / sizes[:n] ** 0.5).T
            back = moved @ right[:n].T / sizes[:n] ** 0.5
            yield model._replace(A=into @ shrunk @ back, B=into @ B, C=C @ back, D=D, K=into @ K)


def _root(matrix: np.ndarray) -> np.ndarray:
    """L, with L Lᵀ = `matrix`."""
    powers, directions = np.linalg.eigh(matrix)
    return directions * np.sqrt(np.maximum(powers, 0))


def grown(model: InnovationModel, pole: float) -> InnovationModel:
    """With one more state, which has no effect yet."""
    B, K = (np.pad(matrix, ((0, 1), (0, 0))) for matrix in (model.B, model.K))
    C = np.pad(model.C, ((0, 0), (0, 1)), constant_values=0.1)
    return model._replace(A=scipy.linalg.block_diag(model.A, pole), B=B, C=C, K=K)
