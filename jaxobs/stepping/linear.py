"""Exact steps of linear flows."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..arrays import Array
from ..matrices import balancing, input_responses, product, spectral_radius_bound
from .samples import Sample
from .solvers import OneStepSolver, integrate


class Transition(NamedTuple):
    """x(dt) = state·x(0) + start·v(0) + end·v(dt), for an input v that is linear in between."""

    state: Float[Array, "n n"]
    start: Float[Array, "n m"]
    end: Float[Array, "n m"]

    @staticmethod
    def of(A: Array, B: Array, dt: Array, scale: Array) -> "Transition":
        state, held, rising = input_responses(A, B, dt, scale)
        return Transition(state, held - rising, rising)

    def __call__(self, x: Array, v_start: Array, v_end: Array) -> Float[Array, " n"]:
        return product(self.state, x) + (product(self.start, v_start) + product(self.end, v_end))


class ExactLinear(OneStepSolver):
    """A diffrax solver that is exact for x' = Ax + a + bt, at any step size.

    It is the default for linear flows. On any other flow of a vector it has order two.
    """

    # Where it is known beforehand; `args` are then the inputs at the step's two ends.
    transition: Transition | None = None

    def order(self, terms: Any) -> int:
        return 2

    def advance(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> Array:
        if self.transition is not None:
            return self.transition(y0, *args)
        A = jax.jacfwd(lambda y: terms.vf(t0, y, args))(y0)
        start, end = (terms.vf(t, y0, args) - A @ y0 for t in (t0, t1))
        return Transition.of(A, jnp.eye(len(y0)), terms.contr(t0, t1), balancing(A))(y0, start, end)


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

        def field(t: Array, x: Array, ends: tuple[Array, Array]) -> Array:
            v = ends[0] + (ends[1] - ends[0]) * (t / sample.dt)
            return product(self.A, x) + product(self.B, v)

        term, ends = diffrax.ODETerm(field), (v_start, v_end)
        if sample.sampling.solver is not None:
            return sample.solve(term, x, ends, rate=self.rate)
        solver = ExactLinear(step or self.transition_for(sample))
        return integrate(term, solver, x, ends, sample.dt)
