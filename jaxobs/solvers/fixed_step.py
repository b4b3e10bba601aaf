"""Our two diffrax solvers, which take fixed steps.

`RK4` is the classical Runge-Kutta method, with cubic Hermite dense output. `ExactLinear` steps by
the matrix exponential, with a first-order hold on the input.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from ..numerics.arrays import Array
from ..numerics.matrices import balancing, input_responses, product

# What diffrax calls `dense_info`.
_Info = dict[str, PyTree]


class OneStepSolver(diffrax.AbstractSolver):
    """The diffrax boilerplate of a solver that keeps no state and estimates no error."""

    term_structure: ClassVar[Any] = diffrax.AbstractTerm

    @abc.abstractmethod
    def advance(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> PyTree:
        """The solution at `t1`."""

    @abc.abstractmethod
    def _dense_info(self, terms: Any, t0: Any, t1: Any, y0: PyTree, y1: PyTree, args: Any) -> _Info:
        """The arguments of `interpolation_cls` for this step."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[PyTree, None, _Info, None, Any]:
        y1 = self.advance(terms, t0, t1, y0, args)
        dense_info = self._dense_info(terms, t0, t1, y0, y1, args)
        return y1, None, dense_info, None, diffrax.RESULTS.successful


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

    def _dense_info(self, terms: Any, t0: Any, t1: Any, y0: PyTree, y1: PyTree, args: Any) -> _Info:
        control = terms.contr(t0, t1)
        k0 = terms.vf_prod(t0, y0, args, control)
        k1 = terms.vf_prod(t1, y1, args, control)
        return {"y0": y0, "y1": y1, "k0": k0, "k1": k1}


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


class _Linearised(NamedTuple):
    """A flow over one step, counted as unit time: x' = Ax + v, with v from `start` to `end`."""

    A: Float[Array, "n n"]
    start: Float[Array, " n"]
    end: Float[Array, " n"]

    @staticmethod
    def of(terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> "_Linearised":
        x0, unravel = ravel_pytree(y0)
        control = terms.contr(t0, t1)

        def field(t: Any, x: jax.Array) -> jax.Array:
            return ravel_pytree(terms.vf_prod(t, unravel(x), args, control))[0]

        A = jax.jacfwd(field, argnums=1)(t0, x0)
        return _Linearised(A, field(t0, x0) - A @ x0, field(t1, x0) - A @ x0)

    def solved(self, y0: PyTree, share: Any) -> PyTree:
        """The solution after this share of the step."""
        x0, unravel = ravel_pytree(y0)
        transition = Transition.of(self.A, jnp.eye(len(x0)), share, balancing(self.A))
        x = transition(x0, self.start, self.start + share * (self.end - self.start))
        return unravel(jnp.asarray(x, x0.dtype))


class _ExactInterpolation(diffrax.AbstractLocalInterpolation):
    t0: Any
    t1: Any
    y0: PyTree
    flow: _Linearised

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        width = jnp.where(self.t1 == self.t0, 1.0, self.t1 - self.t0)
        return self.flow.solved(self.y0, (t0 - self.t0) / width)


class ExactLinear(OneStepSolver):
    """A diffrax solver that is exact for x' = Ax + a + bt, at any step size and between steps.

    It is the default for linear flows. Any other flow is linearised at the start of each step,
    which has order two.

    Args:
        transition: Leave it out. Observers pass a step that they have computed beforehand.

    Examples:
        >>> import diffrax
        >>> import jaxobs as jo
        >>> stiff = diffrax.ODETerm(lambda t, x, args: 1000 * (2 - x))
        >>> solution = diffrax.diffeqsolve(stiff, jo.ExactLinear(), t0=0, t1=1, dt0=1, y0=0.0)
        >>> print(f"{solution.ys[0]:.4f}")
        2.0000
    """

    # If this is given, `args` are the inputs at the step's two ends.
    transition: Transition | None = None
    interpolation_cls: ClassVar[Any] = _ExactInterpolation

    def order(self, terms: Any) -> int:
        return 2

    def advance(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any) -> PyTree:
        if self.transition is not None:
            return self.transition(y0, *args)
        return _Linearised.of(terms, t0, t1, y0, args).solved(y0, jnp.ones(()))

    def _dense_info(self, terms: Any, t0: Any, t1: Any, y0: PyTree, y1: PyTree, args: Any) -> _Info:
        return {"y0": y0, "flow": _Linearised.of(terms, t0, t1, y0, args)}
