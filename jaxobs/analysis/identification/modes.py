"""Taking modes out of a fitted model: those that are a drift, and those with no continuous form."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .innovation_form import InnovationModel, Measure, has_logarithm
from .records import Records

# A plainer model is taken if its error is within this factor of the fitted one's.
_AS_GOOD = 1.015
# A mode is slow if under so many of its time constants, or radians, fit into the log.
_SLOW = 6.0
# Slow modes are a drift if u brings about under this share of their motion.
_FORCED = 0.3

_IsKept = Callable[[float, float], bool]


def _split(model: InnovationModel, is_kept: _IsKept) -> tuple[InnovationModel, int]:
    """In a basis whose first so many states are the modes that are kept, apart from the rest."""
    T, basis, *counts = scipy.linalg.schur(model.A, sort=is_kept)
    k, coupling = int(counts[0]), np.eye(model.order)
    if 0 < k < model.order:
        coupling[:k, k:] = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
    basis, T[:k, k:] = basis @ coupling, 0.0
    B, K = (np.linalg.solve(basis, matrix) for matrix in (model.B, model.K))
    return model._replace(A=T, B=B, C=model.C @ basis, K=K), k


def _first(model: InnovationModel, k: int) -> InnovationModel:
    return model._replace(A=model.A[:k, :k], B=model.B[:k], C=model.C[:, :k], K=model.K[:k])


def without_alternating_modes(model: InnovationModel, error: Measure) -> InnovationModel:
    """Less any modes with no continuous form, if it does as well with their static gain alone."""
    split, k = _split(model, has_logarithm)
    if k in (0, model.order):
        return model
    A, B, C, D = split[:4]
    static = C[:, k:] @ np.linalg.solve(np.eye(model.order - k) - A[k:, k:], B[k:])
    reduced = _first(split, k)._replace(D=D + static * np.append(model.is_direct, True))
    return reduced if error(reduced) <= _AS_GOOD * error(model) else model


def _is_quick(records: Records) -> _IsKept:
    return lambda real, imaginary: np.hypot(min(real - 1, 0), imaginary) * records.longest > _SLOW


def has_slow_modes(model: InnovationModel, records: Records) -> bool:
    return not all(_is_quick(records)(z.real, z.imag) for z in np.linalg.eigvals(model.A))


def without_drift(model: InnovationModel, records: Records, part: str) -> InnovationModel:
    """A simulator less its slow modes, if they move from their start and not with u.

    Such modes keep a drift from biasing the fit, but they are no part of the plant.
    """
    if not has_slow_modes(model, records):
        return model
    split, k = _split(model.simulator(), _is_quick(records))
    moved, forced = (
        np.vstack([(states(r)[:, k:] @ split.C[:, k:].T).var(axis=0) for r in records.each]).sum()
        for states in (lambda record: split.predicted(record)[0], split.forced_states)
    )
    is_drift = k > 0 and forced < _FORCED**2 * moved
    return _first(split, k).centred(records.each, part) if is_drift else model
