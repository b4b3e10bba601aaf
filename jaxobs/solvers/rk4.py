"""The classical fourth-order Runge-Kutta method, with cubic Hermite dense output."""

from typing import Any, ClassVar

import diffrax
import jax
from jaxtyping import PyTree

from .one_step import OneStepSolver


class RK4(OneStepSolver):
    """The classical Runge-Kutta method as a diffrax solver, and the default for nonlinear flows.

    Its stages are unrolled, which makes it several times faster than solvers that loop over
    them. It has no error estimate, so it takes fixed steps. `SaveAt(ts=...)` keeps its order.

    Examples:
        >>> import diffrax
        >>> import jaxobs as jo
        >>> decay = diffrax.ODETerm(lambda t, x, args: -x)
        >>> solution = diffrax.diffeqsolve(decay, jo.RK4(), t0=0, t1=1, dt0=0.1, y0=1.0)
        >>> print(f"{solution.ys[0]:.5f}")
        0.36788
    """

    interpolation_cls: ClassVar[Any] = diffrax.ThirdOrderHermitePolynomialInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def advance(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> PyTree:
        control = terms.contr(t0, t1)
        middle = (t0 + t1) / 2

        def moved(slope: PyTree, divisor: int) -> PyTree:
            """y0 + slope · (t1 − t0) / divisor."""
            increment = terms.prod(slope, jax.tree.map(lambda c: c / divisor, control))
            return jax.tree.map(lambda y, change: y + change, y0, increment)

        k1 = terms.vf(t0, y0, args)
        k2 = terms.vf(middle, moved(k1, 2), args)
        k3 = terms.vf(middle, moved(k2, 2), args)
        k4 = terms.vf(t1, moved(k3, 1), args)
        return moved(jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4), 6)

    def _dense_info(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, y1: PyTree, args: PyTree
    ) -> dict[str, PyTree]:
        control = terms.contr(t0, t1)
        k0 = terms.vf_prod(t0, y0, args, control)
        k1 = terms.vf_prod(t1, y1, args, control)
        return {"y0": y0, "y1": y1, "k0": k0, "k1": k1}
