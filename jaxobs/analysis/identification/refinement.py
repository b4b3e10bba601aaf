"""Refining a linear model by the gradient of its errors, through a Luenberger predictor.

With the model's own gain this is the prediction-error method, which holds under feedback. With no
gain it fits the simulated output; or that error whitened, which holds under feedback again, and
which a slow disturbance does not mislead (Box-Jenkins). A change of state basis has no effect, so
steps are taken at right angles to those (data-driven local coordinates).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from ...interface.samples import Sampling
from ...interface.step import Feed, begin
from ...numerics.arrays import Array
from ...observers.luenberger.observer import LuenbergerObserver
from ...plants.linear import LinearPlant
from ...running.rollout import rollout
from .innovation_form import MOST_LAGS, InnovationModel
from .least_squares import Effort, Gram, minimised
from .records import Record

# One compiled program takes so many rows and so many directions at a time, which fit in the cache.
# Orders are padded to a multiple of the third, so that several share that program.
_ROWS, _DIRECTIONS, _ORDERS_ALIKE = 512, 16, 4
_MOST_TURNS = 4


class _Predictor(NamedTuple):
    """Its matrices and its first state; or directions in which they change, along a first axis."""

    A: Array
    B: Array
    C: Array
    D: Array
    K: Array
    x: Array


class _Block(NamedTuple):
    """Blocks overlap by the rows that the whitening looks back on, which have no weights."""

    y: Float[np.ndarray, "lags+rows p"]
    v: Float[np.ndarray, "lags+rows m+1"]
    weights: Float[np.ndarray, "rows p"]
    whitening: Float[np.ndarray, "1+lags p"]


def refined(
    model: InnovationModel, records: Sequence[Record], part: str, effort: Effort
) -> InnovationModel:
    """The model that best fits a `part` of the records. A gain of zero stays zero."""
    if model.whitening is None:
        return _refined_once(model, records, part, effort)
    # The plant and the whitening are fitted in turns.
    for _ in range(_MOST_TURNS):
        steps = max(effort.steps // 2, 3)
        plant = _refined_once(model, records, part, effort._replace(steps=steps))
        model = plant.with_whitening(records, part)
        gains = np.log(_sizes(plant, records, part) / _sizes(model, records, part))
        if not gains.mean() > effort.tolerance:
            break
    # Whitening hides an offset.
    return model.centred(records, part).with_whitening(records, part)


def _refined_once(
    model: InnovationModel, records: Sequence[Record], part: str, effort: Effort
) -> InnovationModel:
    n, sizes = model.order, _sizes(model, records, part)
    starts = np.array([model.predicted(record)[0][0] for record in records])
    if not np.isfinite(sizes).all() or not np.isfinite(starts).all():
        return model
    given, directions = _Predictor(*model[:5], np.zeros(n)), _free_directions(model)
    widest = max(_radius(given), 1.0)
    batches = [_padded(batch) for batch in _in_batches(directions)]
    runs = [_blocks(model, record, part, sizes) for record in records]
    # The coordinates are those of the matrices, and then each record's first state.
    shared = len(directions.A) - n
    used = [np.r_[:shared, shared + k * n + np.arange(n)] for k in range(len(records))]

    def at(point: np.ndarray, k: int) -> _Predictor:
        pairs = zip(given._replace(x=starts[k]), directions, strict=True)
        return _Predictor(*(a + np.tensordot(point[used[k]], step, 1) for a, step in pairs))

    def gram_at(point: np.ndarray) -> Gram:
        total = np.zeros((1 + len(point),) * 2)
        # A predictor that has turned unstable can fit well, but only from one exact start.
        if not _radius(at(point, 0)) <= widest:
            return total + np.inf
        for k, blocks in enumerate(runs):
            own = np.append(0, 1 + used[k])
            total[np.ix_(own, own)] += _gram(_padded(at(point, k)), batches, blocks, len(own))
        return total

    A, B, C, D, K, _ = map(np.asarray, at(minimised(gram_at, shared + starts.size, effort), 0))
    found = model._replace(A=A, B=B, C=C, D=D, K=K)
    return found if np.log(_sizes(found, records, part) / sizes).sum() < 0 else model


def _radius(predictor: _Predictor) -> float:
    return float(np.abs(np.linalg.eigvals(predictor.A - predictor.K @ predictor.C)).max())


def _sizes(model: InnovationModel, records: Sequence[Record], part: str) -> np.ndarray:
    return np.sqrt(np.nanmean(model.innovations(records, part) ** 2, axis=0)) + 1e-9


def _free_directions(model: InnovationModel) -> _Predictor:
    """The steps that change the model, and then those of its first state."""
    (A, B, C, D, K), n = model[:5], model.order
    T = np.eye(n * n).reshape(-1, n, n)
    moved = T @ A - A @ T, T @ B, -C @ T, np.zeros((n * n, *D.shape)), T @ K
    flags = True, True, True, np.append(model.is_direct, True), K.any()
    pairs = zip(flags, model[:5], strict=True)
    is_free = np.concatenate([np.broadcast_to(flag, a.shape).ravel() for flag, a in pairs])
    similar = np.hstack([a.reshape(n * n, -1) for a in moved])[:, is_free]
    steps = np.zeros((is_free.sum() - n * n, len(is_free)))
    steps[:, is_free] = scipy.linalg.svd(similar)[2][n * n :]
    like = (*model[:5], np.zeros(n))
    steps = np.asarray(scipy.linalg.block_diag(steps, np.eye(n)))
    parts = np.split(steps, np.cumsum([a.size for a in like])[:-1], axis=1)
    return _Predictor(*(part.reshape(-1, *a.shape) for part, a in zip(parts, like, strict=True)))


def _in_batches(directions: _Predictor) -> list[_Predictor]:
    count = len(directions.A)
    added = -count % _DIRECTIONS
    padded = [np.pad(a, [(0, added)] + [(0, 0)] * (a.ndim - 1)) for a in directions]
    return [
        _Predictor(*(a[k : k + _DIRECTIONS] for a in padded)) for k in range(0, count, _DIRECTIONS)
    ]


def _padded(predictor: _Predictor) -> _Predictor:
    """With idle states added, and on the device."""
    added = -predictor.x.shape[-1] % _ORDERS_ALIKE
    leading = [(0, 0)] * (predictor.x.ndim - 1)
    has_states = (1, 1), (1, 0), (0, 1), (0, 0), (1, 0), (1,)
    padded = [
        np.pad(a, leading + [(0, added * flag) for flag in axes])
        for a, axes in zip(predictor, has_states, strict=True)
    ]
    return _Predictor(*jax.device_put(padded))


def _blocks(model: InnovationModel, record: Record, part: str, sizes: np.ndarray) -> list[_Block]:
    whitening = np.ones((1, len(sizes))) if model.whitening is None else model.whitening
    lags, end = len(whitening) - 1, np.flatnonzero(record.rows(part))[-1] + 1
    oldest_first = np.pad(whitening[::-1], ((0, MOST_LAGS - lags), (0, 0)))
    signals = record.filled, model.inputs(record), model.counts(record, part)[lags:] / sizes
    y, v, weights = (np.pad(a, ((0, _ROWS + MOST_LAGS), (0, 0))) for a in signals)
    span = _ROWS + MOST_LAGS
    blocks = [
        _Block(y[k : k + span], v[k : k + span], weights[k : k + _ROWS], oldest_first)
        for k in range(0, end - lags, _ROWS)
    ]
    return jax.device_put(blocks)


def _gram(
    predictor: _Predictor, batches: list[_Predictor], blocks: list[_Block], size: int
) -> Gram:
    total = np.zeros((size, size))
    for block in blocks:
        runs = [_differentiated(predictor, batch, block) for batch in batches]
        (errors, x), slopes = runs[0][0], [run[1] for run in runs]
        columns = np.vstack([np.asarray(errors), *(np.asarray(s[0]) for s in slopes)])[:size]
        total += columns @ columns.T
        predictor = predictor._replace(x=x)
        batches = [batch._replace(x=s[1]) for batch, s in zip(batches, slopes, strict=True)]
    return total


@jax.jit
def _differentiated(
    predictor: _Predictor, directions: _Predictor, block: _Block
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """A block's errors and the state after it; then their derivatives in each direction."""

    def run(predictor: _Predictor) -> tuple[Array, Array]:
        A, B, C, D, K, x = predictor
        observer = LuenbergerObserver(LinearPlant(A, B, C, D, dt=1), gain=K, form="predictor")
        state = begin(observer, Sampling(jnp.ones(()), _stamps="even"), x, complete=True)
        rows = rollout(observer, state, Feed.of_log(block.y, block.v, None), in_blocks=False).kept
        errors = block.y - rows.y
        white = sum(
            weight[None] * errors[k : k + _ROWS] for k, weight in enumerate(block.whitening)
        )
        # Rows past the end of the log may overflow, and must not count even as 0 · inf.
        return jnp.where(block.weights > 0, block.weights * white, 0.0).ravel(), rows.x[_ROWS]

    def along(direction: _Predictor) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        return jax.jvp(run, (predictor,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(directions)
