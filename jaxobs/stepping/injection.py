"""Feeding samples to an observer that was designed for a continuous measurement."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from ..arrays import Array


class Reading(NamedTuple):
    value: Float[Array, " p"]
    present: Bool[Array, " p"]

    @staticmethod
    def absent(channels: int) -> "Reading":
        return Reading(jnp.zeros(channels), jnp.zeros(channels, bool))


def inject(
    correct: Callable[[Array, Array], Array],
    output: Callable[[Array], Array],
    state: Array,
    coasted: Array,
    readings: tuple[Reading, Reading],
    after_gap: Bool[Array, ""],
) -> Array:
    """Cross an interval with the measurement drawn as a line between the `readings` at its ends.

    `correct(y_start, y_end)` integrates the observer from `state`, and `coasted` is where the
    model alone takes it. A missing end is replaced by the model's `output`. With nothing
    measured, or across a gap where the line would be fiction, the observer coasts.
    """
    start, end = readings
    corrected = correct(
        jnp.where(start.present, start.value, output(state)),
        jnp.where(end.present, end.value, output(coasted)),
    )
    return jnp.where(
        after_gap | ~jnp.any(jnp.logical_or(start.present, end.present)), coasted, corrected
    )
