"""Levenberg-Marquardt, by optimistix, with each coordinate scaled by its effect at the start."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Float

from ...numerics.arrays import Array

_MOST_STEPS = 50
# The solver's first damping is one, which this makes a thousandth of each coordinate's curvature.
_EFFECT = 30.0
_TOLERANCE = 1e-3
# What a residual counts as once its run has blown up.
_WORST = 1e6


def minimised(
    residuals: Callable[[Array], Float[Array, " rows"]], size: int
) -> Float[Array, " size"]:
    """The best of `size` coordinates, from zero. `residuals` should be of order one each."""

    def bounded(point: Array) -> Array:
        return jnp.clip(jnp.nan_to_num(residuals(point), nan=_WORST), -_WORST, _WORST)

    effects = jnp.linalg.norm(jnp.nan_to_num(jax.jacfwd(bounded)(jnp.zeros(size))), axis=0)
    scale = jnp.where(effects > 0, _EFFECT / effects, 0.0)

    def scaled(point: Array, _: Any) -> Array:
        return bounded(scale * point)

    solver = optimistix.LevenbergMarquardt(rtol=0.0, atol=_TOLERANCE)
    found = optimistix.least_squares(
        scaled, solver, jnp.zeros(size), max_steps=_MOST_STEPS, throw=False
    )
    return scale * found.value
