"""Feeding samples to an observer that was designed for a continuous measurement."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float

from ..arrays import Array, select
from ..matrices import product
from .linear import LinearFlow
from .samples import Sample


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
    return select(
        after_gap | ~jnp.any(jnp.logical_or(start.present, end.present)), coasted, corrected
    )


class LinearInjection(eqx.Module):
    """x' = Ax + Bu + L (m − Cx), stepped exactly from samples of m."""

    C: Float[Array, "p n"]
    model: LinearFlow
    corrected: LinearFlow

    def __init__(self, A: Array, B: Array, C: Array, L: Array, dt: Array) -> None:
        self.C, self.model = C, LinearFlow(A, B, dt)
        self.corrected = LinearFlow(A - L @ C, jnp.hstack([B, L]), dt)

    def coast(self, sample: Sample, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.model.across(sample, x, sample.u, sample.u_end)

    def correct(
        self, sample: Sample, x: Array, coasted: Array, start: Reading, end: Reading
    ) -> Float[Array, " n"]:
        def correct(m_start: Array, m_end: Array) -> Array:
            ends = jnp.concatenate([sample.u, m_start]), jnp.concatenate([sample.u_end, m_end])
            return self.corrected.across(sample.shortened_after_gap(), x, *ends)

        output = functools.partial(product, self.C)
        return inject(correct, output, x, coasted, (start, end), sample.after_gap)
