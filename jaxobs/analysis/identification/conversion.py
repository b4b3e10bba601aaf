"""From a fitted discrete model to a `LinearPlant`: continuous time, fractions of delay, and loads.

A continuous plant whose input is late by a fraction of a sample is, sampled, one that is late by
the next whole number and has a direct term. So a fitted direct term tells that fraction.
"""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ...plants.linear import LinearPlant
from .innovation_form import GONE, InnovationModel, Measure

# A plainer form is taken if its error is within this factor of the fitted model's.
_AS_GOOD = 1.005
_FRACTIONS = np.linspace(0, 1, 201)
# An operating point further than this many spreads from the data is an integrator's artefact.
_FAR = 3.0
# A load can be told from the others if at least this share of its effect is its own.
_DISTINCT = 0.03


class Units(NamedTuple):
    """The means and spreads by which the signals were normalised."""

    u_mean: Float[np.ndarray, " m"]
    u_spread: Float[np.ndarray, " m"]
    y_mean: Float[np.ndarray, " p"]
    y_spread: Float[np.ndarray, " p"]


def plant_of(
    model: InnovationModel,
    error: Measure,
    units: Units,
    dt: float,
    known: np.ndarray,
    level: np.ndarray,
) -> LinearPlant:
    """The plant in the log's units, with the same state.

    `known` seconds add to its delays, and it rests where u is at this `level`, if it can.
    """
    n, m = model.order, len(model.lags)
    is_continuous = model.is_continuous
    A, B, lags = model.A, model.B[:, :m].copy(), model.lags.astype(float)
    # For each fraction f: the matrix from the fitted B to the plant's, and to the direct term.
    fractions, to_B, to_D = np.zeros(1), np.eye(n)[None], np.zeros((1, *model.C.shape))
    if is_continuous:
        with warnings.catch_warnings(action="ignore"):
            A = np.real(np.asarray(scipy.linalg.logm(model.A)))
        both = np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]])
        fractions, steps = _FRACTIONS, scipy.linalg.expm(_FRACTIONS[:, None, None] * both)[:, :n]
        to_B = np.linalg.inv(steps[:, :, :n] @ steps[-1, :, n:])
        to_D = model.C @ steps[:, :, n:] @ to_B
    elif np.linalg.cond(A) < 1 / GONE:
        fractions, to_B = np.array([0.0, 1.0]), np.stack([np.eye(n), np.linalg.inv(A)])
        to_D = np.stack([0 * model.C, model.C @ to_B[1]])
    D, allowed = model.D[:, :m].copy(), _AS_GOOD * error(model)
    for j in range(m):
        implied = (to_D @ B[:, j])[: len(fractions) if lags[j] else 1]
        nearest = int(np.linalg.norm(implied - D[:, j], axis=1).argmin())
        # A whole number of samples is plainer than a fraction, and that than a direct term.
        for k in (0 if fractions[nearest] < 0.5 else len(implied) - 1, nearest):
            trial = model._replace(D=np.where(np.arange(m + 1) == j, implied[k][:, None], model.D))
            if error(trial) <= allowed:
                model, D[:, j], lags[j] = trial, 0.0, lags[j] - fractions[k]
                break
        else:
            k = 0
        B[:, j] = to_B[k] @ B[:, j]
    u_offset, y_offset = _operating_point(model, level)
    rate = 1 / dt if is_continuous else 1.0
    loads = _distinct_loads(A, B, model.C, D, is_continuous)
    B, D = rate * B / units.u_spread, units.y_spread[:, None] * D / units.u_spread
    delays = lags * dt + known
    return LinearPlant(
        rate * A,
        B,
        units.y_spread[:, None] * model.C,
        D,
        G=B[:, loads] if loads else None,
        G2=D[:, loads] if loads else None,
        dt=None if is_continuous else dt,
        input_delay=delays if np.ptp(delays) else delays[0],
        u_offset=units.u_mean + units.u_spread * u_offset,
        y_offset=units.y_mean + units.y_spread * y_offset,
    )


def _operating_point(model: InnovationModel, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An equilibrium's u and y: at this `level`, unless the plant integrates what that is off."""
    n, m = model.order, len(model.lags)
    balance = np.hstack([np.eye(n) - model.A, -model.B[:, :m]])
    output = np.hstack([model.C, model.D[:, :m]])

    def least(price: float) -> tuple[np.ndarray, np.ndarray]:
        """The equilibrium with the least ‖y‖² + ‖price · (u − level)‖²."""
        point = np.linalg.lstsq(balance, model.B[:, m], rcond=None)[0]
        others = scipy.linalg.null_space(balance)
        cost = np.vstack([output, price * np.eye(m, n + m, k=n)])
        missed = cost @ point + np.append(model.D[:, m], -price * level)
        point = point - others @ np.linalg.lstsq(cost @ others, missed, rcond=None)[0]
        return point[n:], output @ point + model.D[:, m]

    u, y = least(1e6)
    return (u, y) if level.any() or np.abs(y).max() < _FAR else least(1.0)


def _distinct_loads(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, is_continuous: bool
) -> list[int]:
    """The inputs at which a constant load can be told from the state, and from the loads before."""
    n = len(A)
    rest = np.vstack([A if is_continuous else A - np.eye(n), C])
    # In the units of y, so that a slow plant's small A and B count as much as a fast one's.
    rates = np.maximum(np.abs(np.linalg.eigvals(rest[:n])), 1e-3)
    weights = np.append(np.full(n, np.linalg.norm(C, 2) / rates.min()), np.ones(len(C)))[:, None]
    explained, effects, loads = weights * rest, weights * np.vstack([B, D]), []
    for j, effect in enumerate(effects.T):
        own = effect - explained @ np.linalg.lstsq(explained, effect, rcond=1e-12)[0]
        if np.linalg.norm(own) > _DISTINCT:
            explained, loads = np.column_stack([explained, effect]), [*loads, j]
    return loads
