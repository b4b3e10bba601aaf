"""The default solver for nonlinear flows."""

from typing import Any

import jax
from jaxtyping import PyTree

from .one_step import OneStepSolver


class RK4(OneStepSolver):
    """The classical Runge-Kutta method, and the default for nonlinear flows.

    Its stages are unrolled, which makes it several times faster than solvers that loop over them.
    """

    def order(self, terms: Any) -> int:
        return 4

    def advance(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> PyTree:
        step, middle = terms.contr(t0, t1), (t0 + t1) / 2

        def slope(t: Any, reach: Any, along: PyTree) -> PyTree:
            return terms.vf(t, jax.tree.map(lambda y, k: y + reach * k, y0, along), args)

        k1 = terms.vf(t0, y0, args)
        k2 = slope(middle, step / 2, k1)
        k3 = slope(middle, step / 2, k2)
        k4 = slope(t1, step, k3)
        return jax.tree.map(
            lambda y, a, b, c, d: y + step / 6 * (a + 2 * (b + c) + d), y0, k1, k2, k3, k4
        )
