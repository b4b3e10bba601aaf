"""Refining a linear model by the gradient of its errors, through a Luenberger predictor.

With the model's own gain this is the prediction-error method, which holds under feedback. With no
gain it fits the simulated output. A change of state basis has no effect, so steps are taken at
right angles to those (data-driven local coordinates).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from ...interface.samples import Sampling
from ...interface.step import Feed, begin
from ...numerics.arrays import Array
from ...numerics.loops import over_first_axis
from ...observers.luenberger.observer import LuenbergerObserver
from ...plants.linear import LinearPlant
from ...running.rollout import rollout
from .innovation_form import SETTLING, InnovationModel
from .least_squares import minimised
from .records import Record

# Orders are padded to a multiple of this, so that several share a compilation.
_ORDERS_ALIKE = 4


class _Unknowns(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array
    K: Array
    starts: Float[Array, "records n"]


class _Runs(NamedTuple):
    y: Float[Array, "records rows p"]
    v: Float[Array, "records rows m+1"]
    weights: Float[Array, "records rows p"]
    lengths: Array


def refined(model: InnovationModel, records: Sequence[Record], part: str) -> InnovationModel:
    """The model that best fits a `part` of the records. A gain of zero stays zero."""
    n, size = model.order, _ORDERS_ALIKE * math.ceil(model.order / _ORDERS_ALIKE)
    starts = np.array([model.predicted(record)[0][0] for record in records])
    given = _Unknowns(model.A, model.B, model.C, model.D, model.K, starts)
    sizes = _sizes(model, records, part)
    runs = _runs(model, records, part, sizes)
    if not np.isfinite(runs.weights).all() or not np.isfinite(starts).all():
        return model
    steps = _free_directions(given, np.append(model.is_direct, True))
    width = size * (runs.v.shape[-1] + 2 * len(model.C) + len(records)) + model.D.size
    steps = _Unknowns(*(np.pad(a, [(0, width - len(a))] + [(0, 0)] * 2) for a in steps))
    plant = LinearPlant(
        np.zeros((size, size)),
        np.zeros((size, runs.v.shape[-1])),
        np.zeros((len(model.C), size)),
        dt=1,
    )
    predictor = LuenbergerObserver(plant, gain=plant.C.T, form="predictor")
    A, B, C, D, K, _ = jax.device_get(
        _fitted(predictor, _padded(given, size), _padded(steps, size), runs)
    )
    if not all(np.isfinite(matrix).all() for matrix in (A, B, C, D, K)):
        return model
    found = model._replace(A=A[:n, :n], B=B[:n], C=C[:, :n], D=D, K=K[:n])
    # A predictor that has turned unstable can fit well, but only from one exact start.
    growth = np.log(np.abs(np.linalg.eigvals(found.A - found.K @ found.C)).max() + 1e-300)
    is_better = np.log(_sizes(found, records, part) / sizes).sum() < 0
    return found if is_better and growth * runs.y.shape[1] < 1 else model


def _sizes(model: InnovationModel, records: Sequence[Record], part: str) -> np.ndarray:
    return np.sqrt(np.nanmean(model.innovations(records, part) ** 2, axis=0)) + 1e-9


def _runs(model: InnovationModel, records: Sequence[Record], part: str, sizes: np.ndarray) -> _Runs:
    rows, each = max(len(record.y) for record in records), []
    for record in records:
        counts = (record.rows(part) & record.is_sound(SETTLING))[:, None] & ~np.isnan(record.y)
        signals = record.y, model.inputs(record), counts / sizes
        padded = (np.pad(signal, ((0, rows - len(signal)), (0, 0))) for signal in signals)
        each.append((*padded, np.flatnonzero(record.rows(part))[-1] + 1))
    return _Runs(*map(np.array, zip(*each, strict=True)))


def _padded(unknowns: _Unknowns, size: int) -> _Unknowns:
    """With idle states added, up to `size`."""
    added = size - unknowns.A.shape[-1]
    axes = _Unknowns(*np.array([(1, 1), (1, 0), (0, 1), (0, 0), (1, 0), (0, 1)]) * added)
    pairs = zip(unknowns, axes, strict=True)
    return _Unknowns(
        *(np.pad(a, [(0, 0)] * (a.ndim - 2) + [(0, k) for k in more]) for a, more in pairs)
    )


def _free_directions(given: _Unknowns, is_direct: np.ndarray) -> _Unknowns:
    """The steps that change the model, stacked along a first axis."""
    A, B, C, D, K, starts = map(np.asarray, given)
    n = len(A)
    T = np.eye(n * n).reshape(-1, n, n)
    moved = (
        T @ A - A @ T,
        T @ B,
        -C @ T,
        np.zeros((n * n, *D.shape)),
        T @ K,
        starts @ T.swapaxes(1, 2),
    )
    is_free = _Unknowns(*(np.ones(a.shape, bool) for a in given))
    is_free = is_free._replace(D=is_free.D & is_direct, K=is_free.K & K.any())
    is_free = np.concatenate([np.ravel(flags) for flags in is_free])
    similar = np.hstack([a.reshape(n * n, -1) for a in moved])[:, is_free]
    steps = np.zeros((is_free.sum() - n * n, len(is_free)))
    steps[:, is_free] = scipy.linalg.svd(similar)[2][n * n :]
    parts = np.split(steps, np.cumsum([a.size for a in given])[:-1], axis=1)
    return _Unknowns(*(part.reshape(-1, *a.shape) for part, a in zip(parts, given, strict=True)))


@eqx.filter_jit
def _fitted(
    predictor: LuenbergerObserver, given: _Unknowns, steps: _Unknowns, runs: _Runs
) -> _Unknowns:
    def at(point: Array) -> _Unknowns:
        return jax.tree.map(lambda a, step: a + jnp.tensordot(point, step, 1), given, steps)

    def residuals(point: Array) -> Array:
        A, B, C, D, K, starts = at(point)
        observer = predictor.with_parameters({"A": A, "B": B, "C": C, "D": D, "gain": K})

        def of_run(run: _Runs, x0: Array) -> Array:
            state = begin(observer, Sampling(jnp.ones(()), _stamps="even"), x0, complete=True)
            feed = Feed.of_log(run.y, run.v, None)
            rows = rollout(observer, state, feed, in_blocks=False, length=run.lengths).kept
            return run.weights * (jnp.nan_to_num(run.y) - rows.y)

        return over_first_axis(of_run, runs, starts).ravel()

    return at(minimised(residuals, len(steps.A)))
