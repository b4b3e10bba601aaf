"""Crossing an interval in one step of high order, where that is as accurate as many.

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

# Its last stage serves only a next step.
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
    """The solution of x' = dynamics(x, *inputs_at(t)) at `duration`. Each run chooses."""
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
    is_wanted = ~is_accurate & jnp.isfinite(x).all()
    return replaced_if(
        in_any_run(is_wanted), lambda x: jnp.where(is_wanted, adaptively(), x), moved
    )


def _dormand_prince(
    dynamics: Callable[..., Array], inputs: tuple[Array, ...], x: Float[Array, " n"], rate: Array
) -> tuple[Array, Array]:
    """`diffrax.Dopri8` and its error over 1/`rate` seconds, with the stages unrolled."""
    count, stages = len(x) if len(x) <= _MOST_APART else 1, []

    def weighted(weights: Any, start: Array) -> Array:
        terms = [(float(w), stage) for w, stage in zip(weights, stages, strict=False) if w]
        parts = enumerate(jnp.split(start, count))
        return jnp.concatenate([sum((w * stage[k] for w, stage in terms), own) for k, own in parts])

    for weights, *now in zip([(), *_TABLEAU.a_lower[:-1]], *inputs, strict=True):
        # XLA keeps a quotient, where it would work out a product again for every later stage.
        stages.append(
            [slope / rate for slope in jnp.split(dynamics(weighted(weights, x), *now), count)]
        )
    return weighted(_TABLEAU.b_sol, x), weighted(_TABLEAU.b_error, jnp.zeros_like(x))
