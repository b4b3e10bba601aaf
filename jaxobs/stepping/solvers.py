"""Carrying a diffrax term across one sample interval."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PyTree

from ..arrays import Array, batch_maximum, epsilon, in_any_run, select

# RK4 is stable up to rate·step ≈ 2.6. At a third it is also accurate to 4e-5 a step.
_RATE_TIMES_STEP = 1 / 3
# A flow stiffer than this per nominal sample has blown up, or needs an implicit solver.
_MAX_SUBSTEPS_PER_SAMPLE = 1024
_LOOP_WIDTH, _LOOP_LEVELS = 32, 3
_MAX_SUBSTEPS = _LOOP_WIDTH**_LOOP_LEVELS


class OneStepSolver(diffrax.AbstractSolver):
    """The diffrax boilerplate of a solver that keeps no state and estimates no error."""

    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    @abc.abstractmethod
    def advance(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> PyTree:
        """The solution at `t1`."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: Any,
    ) -> tuple[PyTree, None, dict[str, PyTree], None, Any]:
        y1 = self.advance(terms, t0, t1, y0, args)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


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


def integrate(
    term: diffrax.AbstractTerm,
    solver: diffrax.AbstractSolver,
    y0: PyTree,
    args: PyTree,
    duration: Float[Array, ""],
    *,
    samples: Float[Array, ""] | None = None,
    rate: Float[Array, ""] | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> PyTree:
    """The solution at `duration` from `y0` at time 0, or NaN if the solver fails.

    Adaptive solvers choose their own steps. The others take one for each of the nominal
    `samples` in the interval, and enough for `rate`, the flow's fastest mode in 1/s.
    """
    if isinstance(solver, diffrax.AbstractAdaptiveSolver):
        tolerance = max(1e-10, 30 * epsilon())
        # A first- or second-order solver would need millions of steps to reach that.
        tolerance = max(tolerance, 1e-3 ** (solver.order(term) or 1))
        size = jax.lax.stop_gradient(sum(jnp.abs(y).sum() for y in jax.tree.leaves(y0)))
        solution = diffrax.diffeqsolve(
            term,
            solver,
            0.0,
            duration,
            duration,
            y0,
            args,
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance * 1e-2),
            adjoint=adjoint or diffrax.DirectAdjoint(),
            # Once a run is lost, each later interval would spend the whole budget again.
            event=diffrax.Event(lambda t, y, args, **_: ~jnp.isfinite(size)),
            max_steps=4095,
            throw=False,
        )
        solved = solution.result == diffrax.RESULTS.successful
        return jax.tree.map(lambda y: jnp.where(solved, y[0], jnp.nan), solution.ys)

    def step(y: PyTree, t0: Any, t1: Any) -> PyTree:
        return solver.step(term, t0, t1, y, args, solver.init(term, t0, t1, y, args), False)[0]

    if samples is None and rate is None:
        return step(y0, 0.0, duration)
    needed = jnp.zeros(()) if rate is None else rate * duration / _RATE_TIMES_STEP
    spanned: Array = 1.0 if samples is None else samples
    # The offsets keep round values of rate and interval away from a change of count.
    needed, spanned = jax.lax.stop_gradient((needed - 0.0137, spanned - 0.513))

    def in_substeps(y: PyTree) -> PyTree:
        substeps, too_stiff = _substeps(needed, spanned)
        width = jnp.where(too_stiff, jnp.nan, duration / substeps)

        def substep(index: Array, y: PyTree) -> PyTree:
            # In a batch, runs that have finished repeat their last step and discard it.
            start = jnp.minimum(index, substeps - 1) * width
            return select(index < substeps, step(y, start, start + width), y)

        return _repeat(substep, y, 0, batch_maximum(substeps), _LOOP_LEVELS)

    # The usual single step stays outside the branch, where XLA can hoist its constants out of
    # the loop, and does not wait for the count.
    several = in_any_run((needed > 1) | (spanned > 1))
    single = step(y0, 0.0, _unless_discarded(duration, several, y0))
    return _replaced_if(several, lambda _: in_substeps(y0), single)


@jax.custom_jvp
def _unless_discarded(duration: Array, discarded: Array, y: PyTree) -> Array:
    """`duration`; but zero under differentiation if the step is discarded.

    Too long a step may overflow, and its unused derivative would then turn the gradient to NaN.
    """
    return duration


@functools.partial(_unless_discarded.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Any]:
    return jnp.where(primals[1], 0.0, primals[0]), tangents[0]


def _substeps(needed: Array, samples: Array) -> tuple[Int[Array, ""], Array]:
    samples = jnp.clip(samples, 1, _MAX_SUBSTEPS)
    too_stiff = needed > jnp.minimum(_MAX_SUBSTEPS_PER_SAMPLE * samples, _MAX_SUBSTEPS)
    substeps = jnp.where(too_stiff, 1.0, jnp.fmax(needed, samples))
    return jnp.ceil(substeps).astype(jnp.int32), too_stiff


def _replaced_if(condition: Array, rare: Callable[[PyTree], PyTree], y: PyTree) -> PyTree:
    """`rare(y)` if `condition`, else `y`. The reverse pass stores nothing of `rare`'s work."""
    rare = jax.checkpoint(rare, prevent_cse=False)
    branch = jax.checkpoint(
        lambda y: jax.lax.cond(condition, rare, lambda y: y, y), prevent_cse=False
    )
    return branch(y)


def _repeat(
    body: Callable[[Array, PyTree], PyTree], y: PyTree, start: Array | int, stop: Array, levels: int
) -> PyTree:
    """`fori_loop` with a traced bound that still has forward and reverse derivatives.

    Nested fixed loops skip whole blocks of unused iterations.
    """

    def run(y: PyTree) -> PyTree:
        if levels == 0:
            return body(start, y)
        stride = _LOOP_WIDTH ** (levels - 1)
        return jax.lax.fori_loop(
            0, _LOOP_WIDTH, lambda i, y: _repeat(body, y, start + i * stride, stop, levels - 1), y
        )

    return _replaced_if(start < stop, run, y)
