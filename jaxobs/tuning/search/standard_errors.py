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

from ...numerics.arrays import Array, epsilon
from ..objective import Objective, Values

# Each coordinate costs a pass over the data.
_MOST_COORDINATES = 200
# Along a ridge, parameters together have under this share of the effect that each has alone.
_RIDGE = 3e-3


def standard_errors(objective: Objective, z: np.ndarray) -> Values | None:
    """The standard error of each parameter at `z`, in its shape; None where they do not apply."""
    if not objective.loss.is_likelihood or objective.loss.tail or len(z) > _MOST_COORDINATES:
        return None
    slopes = [_slopes(objective, z, direction) for direction in np.eye(len(z))]
    # The information is factorᵀ factor, and `jacobians` are the parameters' by the coordinates.
    factor, jacobians = jax.tree.map(lambda *a: np.stack(a, axis=-1).astype(float), *slopes)
    sizes = np.linalg.norm(factor, axis=0)
    # An effect as small as rounding is none.
    has_effect = sizes > 100 * epsilon() * np.sqrt(len(factor))
    sizes = np.where(has_effect, sizes, 1.0)
    triangle = np.linalg.qr(np.nan_to_num(factor) * has_effect / sizes, mode="r")
    _, singular, directions = np.linalg.svd(triangle)
    singular = np.pad(singular, (0, len(z) - len(singular)))
    tolerance = epsilon() ** 0.45
    is_fixed = singular > tolerance
    # The initial transient keeps a ridge from being quite flat, but does not fix a point on it.
    values = eqx.filter(objective.values_at(z), eqx.is_inexact_array)
    for value, jacobian in zip(jax.tree.leaves(values), jax.tree.leaves(jacobians), strict=True):
        along = np.abs((jacobian / sizes) @ directions.T).reshape(-1, len(z))
        error_exceeds_value = along > np.abs(value).reshape(-1, 1) * singular[None]
        is_fixed &= ~((singular < _RIDGE) & error_exceeds_value.any(axis=0))
    # A direction that is not quite flat has about this share of every parameter in it.
    leak = max(tolerance**0.5, 10 * singular[~is_fixed].max(initial=0))

    def error(jacobian: Float[np.ndarray, "*shape coordinates"]) -> np.ndarray:
        along = (jacobian / sizes) @ directions.T
        loose = np.linalg.norm(along[..., ~is_fixed], axis=-1)
        spread = np.linalg.norm(along[..., is_fixed] / singular[is_fixed], axis=-1)
        return np.where(loose > leak * np.linalg.norm(along, axis=-1), np.inf, spread)

    rest = eqx.filter(objective.coordinates.given, eqx.is_inexact_array, inverse=True)
    return eqx.combine(jax.tree.map(error, jacobians), rest)


@eqx.filter_jit
def _slopes(objective: Objective, z: Array, direction: Array) -> tuple[Array, Values]:
    """One column of the information's factor, and the parameters' slopes along `direction`."""

    def run(z: Array) -> tuple:
        values = objective.coordinates.decode(z)
        observer = objective.observer.with_parameters(values)
        parts = [objective.loss.innovations(observer, batch) for batch in objective.batches]
        flat = jax.tree.map(lambda *a: jnp.concatenate([part.ravel() for part in a]), *parts)
        return flat, eqx.filter(values, eqx.is_inexact_array)

    (innovations, _), (slopes, value_slopes) = jax.jvp(run, (z,), (direction,))
    std = innovations.innovation_std
    column = jnp.concatenate([slopes.innovation / std, 2**0.5 * slopes.innovation_std / std])
    return column, value_slopes
