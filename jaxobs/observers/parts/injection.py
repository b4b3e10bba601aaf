"""Feeding samples to an observer that was designed for a continuous measurement.

Between two samples the measurement is drawn as a line. A missing end is replaced by the model's
output, and with nothing measured, or across a gap, the observer coasts. Left at that, sparse
samples would thin the gain until the error grew. So the correction that a hole withheld is made
up when its channel returns, as if the error then found had stood throughout.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float, PyTree

from ...interface.samples import Sample, Sampling
from ...numerics.arrays import Array
from ...numerics.loops import select
from ...numerics.matrices import product
from ...solvers.fixed_step import Transition
from .linear_dynamics import LinearFlow

# A value, and where it is present.
Measurement = tuple[Array, Array]


class LastMeasurement(NamedTuple):
    """The measurement at the start of an interval."""

    value: Float[Array, " p"]
    present: Bool[Array, " p"]
    # The correction that a hole has withheld, per unit of error in each channel.
    withheld: Float[Array, "n p"]

    @staticmethod
    def absent(states: int, channels: int) -> "LastMeasurement":
        value, present = jnp.zeros(channels), jnp.zeros(channels, bool)
        return LastMeasurement(value, present, jnp.zeros((states, channels)))


def inject(
    correct: Callable[[Array, Array], PyTree],
    output: Callable[[PyTree], Array],
    states: tuple[PyTree, PyTree],
    last: LastMeasurement,
    now: Measurement,
    sample: Sample,
    response: Transition,
) -> tuple[PyTree, Float[Array, " n"], LastMeasurement]:
    """The state after the interval, the correction to add to it, and the new last measurement.

    `states` are the state before, and where the model alone takes it. `correct(y_start, y_end)`
    integrates the observer, and `response` is how its linear part answers y.
    """
    state, coasted = states
    value, present = now
    gap = sample.after_gap
    end = jnp.where(present, value, output(coasted))
    start = jnp.where(last.present, last.value, output(state))
    corrected = correct(start, end)
    is_coasting = gap | ~jnp.any(jnp.logical_or(last.present, present))
    state = select(is_coasting, coasted, corrected)
    withheld = product(response.state, last.withheld)
    for weights, seen in ((response.start, last.present), (response.end, present)):
        withheld += jnp.where(jnp.logical_or(gap, ~seen)[None], weights, 0.0)
    measurement = LastMeasurement(value, present, jnp.where(present[None], 0.0, withheld))
    return state, product(withheld, end - output(coasted)), measurement


class LinearInjection(eqx.Module):
    """x' = Ax + Bu + L (m − Cx), stepped exactly from samples of m."""

    C: Float[Array, "p n"]
    model: LinearFlow
    corrected: LinearFlow

    def __init__(self, A: Array, B: Array, C: Array, L: Array, sampling: Sampling) -> None:
        self.C = C
        self.model = LinearFlow(A, B, sampling)
        self.corrected = LinearFlow(A - L @ C, jnp.hstack([B, L]), sampling)

    def coast(self, sample: Sample, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.model.across(sample, x, sample.u, sample.u_end)

    def correct(
        self, sample: Sample, x: Array, coasted: Array, last: LastMeasurement, now: Measurement
    ) -> tuple[Float[Array, " n"], LastMeasurement]:
        """x after the interval, and the new last measurement. The arguments are as for `inject`."""
        step = self.corrected.transition(sample)
        inputs = len(sample.u)

        def correct(m_start: Array, m_end: Array) -> Array:
            ends = jnp.concatenate([sample.u, m_start]), jnp.concatenate([sample.u_end, m_end])
            return self.corrected.across(sample.shortened_after_gap(), x, *ends, step)

        response = Transition(step.state, step.start[:, inputs:], step.end[:, inputs:])
        output = functools.partial(product, self.C)
        state, catch_up, last = inject(correct, output, (x, coasted), last, now, sample, response)
        return state + catch_up, last
