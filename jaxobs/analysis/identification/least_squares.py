"""Levenberg-Marquardt on normal equations, from optimistix's damped step and its trust region.

The loop is on the host, so the caller can add up a long log a block at a time. No Jacobian is then
held whole, and nothing is compiled for a log's length.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jaxtyping import Float

from ...numerics.arrays import Array

# MᵀM, where M holds the residuals and then their derivative by each coordinate, as columns.
Gram = Float[np.ndarray, "1+size 1+size"]

# The solver's first damping is one, which this makes a thousandth of each coordinate's curvature.
_EFFECT = 30.0
# A goal is given up once it is further off than this many times the gain of the last two steps.
_HOPELESS = 3.0
# Sizes are padded to a multiple of this, so that several share a compilation.
_SIZES_ALIKE = 64
_SEARCH = optimistix.ClassicalTrustRegion(high_cutoff=0.7, high_constant=6.0, low_constant=0.15)
_DESCENT = optimistix.DampedNewtonDescent(linear_solver=lineax.LU())


class Effort(NamedTuple):
    steps: int = 60
    # It stops once two steps together gain under this share of the squares.
    tolerance: float = 2e-4
    # The share of the first squares that a result must be under, to be of any use.
    goal: float = np.inf

    def is_spent(self, squares: list[float], promised: float) -> bool:
        """After these accepted steps, and with the gain that is `promised` for the next."""
        if not promised > self.tolerance * squares[-1] / 100:
            return True
        gain = squares[-3] - squares[-1] if len(squares) > 2 else np.inf
        missing = squares[-1] - self.goal * squares[0]
        return gain < self.tolerance * squares[-1] or _HOPELESS * gain < missing


def minimised(
    gram_at: Callable[[np.ndarray], Gram], size: int, effort: Effort
) -> Float[np.ndarray, " size"]:
    """The `size` coordinates with the least sum of squares, sought from zero."""
    with np.errstate(all="ignore"):
        first = gram_at(np.zeros(size))
        if not np.isfinite(first).all():
            return np.zeros(size)
        effects = np.sqrt(np.diag(first)[1:])
        scale = np.append(1.0, np.where(effects > 0, _EFFECT / effects, 0.0))

        def scaled(gram: Gram) -> Gram:
            gram = gram if np.isfinite(gram).all() else np.full_like(gram, np.inf)
            return np.pad(gram * np.outer(scale, scale), (0, -size % _SIZES_ALIKE))

        gram = trial_gram = scaled(first)
        point = trial = np.zeros(len(gram) - 1)
        squares, region = [], None
        for left in range(effort.steps, -1, -1):
            is_accepted, step, promised, region = _stepped(point, gram, trial, trial_gram, region)
            if is_accepted:
                point, gram = trial, trial_gram
                squares.append(gram[0, 0])
            if not left or effort.is_spent(squares, float(promised)):
                break
            trial = point + np.asarray(step)
            trial_gram = scaled(gram_at(scale[1:] * trial[:size]))
    return scale[1:] * point[:size]


@jax.jit
def _stepped(
    point: Array, gram: Array, trial: Array, trial_gram: Array, region: Any
) -> tuple[Array, Array, Array, Any]:
    """Whether to move to the `trial`; then the next step, the gain it promises, and the region."""
    here, there = _quadratic(gram), _quadratic(trial_gram)
    is_first = jnp.asarray(region is None)
    region = _SEARCH.init(point, here) if region is None else region
    reach, is_accepted, _, region = _SEARCH.step(is_first, point, trial, here, there, region)
    here = _quadratic(jnp.where(is_accepted, trial_gram, gram))
    step, _ = _DESCENT.step(reach, _DESCENT.query(point, here, _DESCENT.init(point, here)))
    return is_accepted, step, -2 * _SEARCH.predict_reduction(step, here), region


def _quadratic(gram: Array) -> Any:
    hessian = lineax.MatrixLinearOperator(jnp.asarray(gram[1:, 1:]))
    return optimistix.FunctionInfo.EvalGradHessian(gram[0, 0] / 2, gram[0, 1:], hessian)
