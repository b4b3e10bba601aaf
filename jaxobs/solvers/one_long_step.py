"""Integrating over an interval in one Dormand-Prince 8(7) step, where its error estimate allows.

In a batch of runs it is many times faster than an adaptive solver's loops.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..numerics.arrays import Array
from ..numerics.loops import computed_if, in_any_run, replaced_if
from ..numerics.tracing import is_differentiated
from .crossing import tolerances

# The Butcher tableau. Its last stage serves only a next step, and is left out.
_TABLEAU = diffrax.Dopri8.tableau
# Up to this many states are kept apart, which lets the runs of a batch share vector instructions.
_MOST_APART = 12


def in_one_step_or(
    adaptively: Callable[[], Array],
    dynamics: Callable[..., Array],
    inputs_at: Callable[[Array], tuple[Array, ...]],
    x: Float[Array, " n"],
    duration: Float[Array, ""],
) -> Float[Array, " n"]:
    """The solution of x' = dynamics(x, *inputs_at(t)) at `duration`.

    Each run of a batch keeps the single step if that is accurate, and else takes `adaptively()`.
    """
    times = duration * np.append(0.0, _TABLEAU.c[:-1])
    # Outside a branch, XLA would work out the sines in an input anew for each run of a batch.
    inputs, rate = computed_if(duration > 0, lambda: (jax.vmap(inputs_at)(times), 1 / duration))
    moved, error = _dormand_prince(jax.jit(dynamics, inline=True), inputs, x, rate)
    relative, absolute = tolerances(order=8)
    is_accurate = (abs(error) <= absolute + relative * jnp.maximum(abs(x), abs(moved))).all()
    # A rejected step may overflow, and its unused derivative would turn the gradient to NaN.
    is_accurate &= jnp.isfinite(moved).all() & ~is_differentiated(moved)
    moved = jax.lax.stop_gradient(moved)
    # A run that is lost already would only slow the others.
    redo = ~is_accurate & jnp.isfinite(x).all()
    return replaced_if(in_any_run(redo), lambda x: jnp.where(redo, adaptively(), x), moved)


def _dormand_prince(
    dynamics: Callable[..., Array], inputs: tuple[Array, ...], x: Float[Array, " n"], rate: Array
) -> tuple[Array, Array]:
    """A step of 1/`rate` seconds and its error, as by `diffrax.Dopri8` with the stages unrolled."""
    parts = len(x) if len(x) <= _MOST_APART else 1
    stages: list[list[Array]] = []

    def weighted(weights: Any, start: Array) -> Array:
        """`start` plus the weighted sum of the stages so far."""
        terms = [(float(w), stage) for w, stage in zip(weights, stages, strict=False) if w]
        totals = []
        for k, total in enumerate(jnp.split(start, parts)):
            for weight, stage in terms:
                total = total + weight * stage[k]
            totals.append(total)
        return jnp.concatenate(totals)

    for weights, *now in zip([(), *_TABLEAU.a_lower[:-1]], *inputs, strict=True):
        slopes = jnp.split(dynamics(weighted(weights, x), *now), parts)
        # XLA keeps a quotient, where it would work out a product again for every later stage.
        stages.append([slope / rate for slope in slopes])
    return weighted(_TABLEAU.b_sol, x), weighted(_TABLEAU.b_error, jnp.zeros_like(x))
