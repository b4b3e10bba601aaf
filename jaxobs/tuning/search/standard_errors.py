"""Standard errors of a likelihood fit, from the Fisher information of its innovations.

    information = Σ ∂e ∂eᵀ / σ² + 2 ∂ln σ ∂ln σᵀ,    for each innovation e of deviation σ

Unlike a Hessian, it is singular exactly where the log cannot tell parameters apart, whether or not
descent has quite converged.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...numerics.arrays import Array
from ...numerics.precision import epsilon
from ..objective import Objective, Values

# Each coordinate costs a pass over the data.
MOST_COORDINATES = 200
# Along a ridge, parameters together have under this share of the effect that each has alone.
_RIDGE = 3e-3


def standard_errors(objective: Objective, z: np.ndarray) -> Values:
    """Each shaped like its parameter."""
    slopes = [_slopes(objective, z, direction) for direction in np.eye(len(z))]
    scores, moves = jax.tree.map(lambda *a: np.stack(a, axis=-1).astype(float), *slopes)
    sizes = np.linalg.norm(scores, axis=0)
    # An effect as small as rounding is none.
    has_effect = sizes > 100 * epsilon() * np.sqrt(len(scores))
    sizes = np.where(has_effect, sizes, 1.0)
    triangle = np.linalg.qr(np.nan_to_num(scores) * has_effect / sizes, mode="r")
    _, strengths, directions = np.linalg.svd(triangle)
    strengths = np.pad(strengths, (0, len(z) - len(strengths)))
    is_fixed = strengths > (tolerance := epsilon() ** 0.45)
    # What is left of a start keeps a ridge from being quite flat, but does not fix a point on it.
    values = eqx.filter(objective.values_at(z), eqx.is_inexact_array)
    for value, move in zip(jax.tree.leaves(values), jax.tree.leaves(moves), strict=True):
        along = np.abs((move / sizes) @ directions.T).reshape(-1, len(z))
        is_lost = along > np.abs(value).reshape(-1, 1) * strengths[None]
        is_fixed &= ~((strengths < _RIDGE) & is_lost.any(axis=0))
    # A direction that is not quite flat has that much of every parameter in it.
    shares = max(tolerance**0.5, 10 * strengths[~is_fixed].max(initial=0))

    def error(move: Float[np.ndarray, "*shape coordinates"]) -> np.ndarray:
        along = (move / sizes) @ directions.T
        loose = np.linalg.norm(along[..., ~is_fixed], axis=-1)
        spread = np.linalg.norm(along[..., is_fixed] / strengths[is_fixed], axis=-1)
        return np.where(loose > shares * np.linalg.norm(along, axis=-1), np.inf, spread)

    rest = eqx.filter(objective.coordinates.given, eqx.is_inexact_array, inverse=True)
    return eqx.combine(jax.tree.map(error, moves), rest)


@eqx.filter_jit
def _slopes(objective: Objective, z: Array, direction: Array) -> tuple[Array, Values]:
    """Along one coordinate: the factors of the information, and the parameters."""

    def run(z: Array) -> tuple:
        values = objective.coordinates.decode(z)
        observer = objective.observer.with_parameters(values)
        parts = [objective.loss.innovations(observer, batch) for batch in objective.batches]
        flat = jax.tree.map(lambda *a: jnp.concatenate([part.ravel() for part in a]), *parts)
        return flat, eqx.filter(values, eqx.is_inexact_array)

    ((_, std), _), ((by_innovation, by_std), moves) = jax.jvp(run, (z,), (direction,))
    return jnp.concatenate([by_innovation / std, 2**0.5 * by_std / std]), moves
