"""A linear flow between samples."""

from typing import Any

import diffrax
import equinox as eqx
from jaxtyping import Float

from ...interface.samples import Sample
from ...numerics.arrays import Array
from ...numerics.matrices import balancing, product, spectral_radius_bound
from ...solvers.crossing import integrate
from ...solvers.exact_linear import ExactLinear, Transition


class LinearFlow(eqx.Module):
    """x' = Ax + Bv, with its transition over the nominal interval computed once."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    scale: Float[Array, " n"]
    nominal: Transition
    rate: Float[Array, ""]

    def __init__(self, A: Float[Array, "n n"], B: Float[Array, "n m"], dt: Array) -> None:
        self.A, self.B, self.scale = A, B, balancing(A)
        self.nominal = Transition.of(A, B, dt, self.scale)
        self.rate = spectral_radius_bound(A)

    def transition(self, dt: Float[Array, ""] | None) -> Transition:
        """The transition over `dt`, where None is the nominal interval."""
        return self.nominal if dt is None else Transition.of(self.A, self.B, dt, self.scale)

    def transition_for(self, sample: Sample) -> Transition:
        return self.transition(None if sample.nominal else sample.dt)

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
        solver = ExactLinear(step or self.transition_for(sample))
        return integrate(term, solver, x, ends, sample.dt)
