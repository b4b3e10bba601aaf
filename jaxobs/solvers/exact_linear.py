"""Exact steps of linear flows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..numerics.arrays import Array
from ..numerics.matrices import balancing, input_responses, product
from .one_step import OneStepSolver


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
