"""A linear flow between samples."""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from ...interface.samples import Sample, Sampling
from ...numerics.arrays import Array
from ...numerics.matrices import balancing, input_responses, product, spectral_radius_bound
from ...numerics.taylor import TaylorSeries
from ...solvers.crossing import integrate
from ...solvers.exact_linear import ExactLinear, Transition


class LinearFlow(eqx.Module):
    """x' = Ax + Bv, with its transition over the nominal interval computed once."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    scale: Float[Array, " n"]
    nominal: Transition
    # Of the responses to x, to a held v and to one that rises by one in a nominal interval.
    series: TaylorSeries | None
    rate: Float[Array, ""]

    def __init__(self, A: Float[Array, "n n"], B: Float[Array, "n m"], sampling: Sampling) -> None:
        self.A, self.B, self.scale = A, B, balancing(A)
        self.nominal, self.series = Transition.of(A, B, sampling.dt, self.scale), None
        self.rate = spectral_radius_bound(A)
        if sampling._stamps != "even":
            (n, m), (state, start, end) = B.shape, self.nominal
            generator = jnp.hstack([A, B]) * sampling.dt

            def differentiate(responses: Array) -> Array:
                return jnp.hstack([product(responses[:, :n], generator), responses[:, n : n + m]])

            responses = jnp.hstack([state, start + end, end])
            slope = differentiate(responses)
            self.series = TaylorSeries.of(responses, slope, differentiate, self.rate * sampling.dt)

    def transition(self, sample: Sample) -> Transition:
        """Over the interval that leads up to `sample`."""
        if sample.nominal:
            return self.nominal
        (n, m), samples = self.B.shape, sample.samples

        def exact() -> Array:
            state, held, rising = input_responses(self.A, self.B, sample.dt, self.scale)
            return jnp.hstack([state, held, rising * samples])

        responses = exact() if self.series is None else self.series.at(samples - 1, exact)
        rising = responses[:, n + m :] / samples
        return Transition(responses[:, :n], responses[:, n : n + m] - rising, rising)

    def across(
        self, sample: Sample, x: Array, v_start: Array, v_end: Array, step: Transition | None = None
    ) -> Float[Array, " n"]:
        """x at `sample`, from x at the sample before. `step` is its transition, if known."""

        def field(t: Any, x: Array, ends: tuple[Array, Array]) -> Array:
            v = ends[0] + (ends[1] - ends[0]) * (t / sample.dt)
            return product(self.A, x) + product(self.B, v)

        term, ends = diffrax.ODETerm(field), (v_start, v_end)
        if sample.sampling.solver is not None:
            return sample.solve(term, x, ends, rate=self.rate)
        solver = ExactLinear(step or self.transition(sample))
        return integrate(term, solver, x, ends, sample.dt)
