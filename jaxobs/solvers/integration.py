"""Integrating over one sample interval, and refusing the diffrax solvers that cannot.

`integrate` takes one step, several substeps, or adaptive steps. `dormand_prince_or` first tries one
Dormand-Prince 8(7) step, which in a batch is many times faster than an adaptive solver's loops.
"""

import functools
import typing
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ..errors import InputError
from ..numerics import loops
from ..numerics.arrays import OFF_ROUND, Array, epsilon, is_differentiated
from .fixed_step import RK4, ExactLinear, OneStepSolver

# RK4 is stable up to rate·step ≈ 2.6. At a third it is also accurate to 4e-5 a step.
_RATE_TIMES_STEP = 1 / 3
# A flow stiffer than this per nominal sample has blown up, or needs an implicit solver.
_MAX_SUBSTEPS_PER_SAMPLE = 1024
# Taken off before rounding up. It is not quite a half, which a round interval would sit on.
_ROUND_TO_NEAREST = 0.513
# For the same reason, a step may be this much too long.
_SLACK = OFF_ROUND / 10
# The Butcher tableau. Its last stage serves only a next step, and is left out.
_TABLEAU = diffrax.Dopri8.tableau
# Up to this many states are kept apart, which lets the runs of a batch share vector instructions.
_MOST_APART = 12
_ADVICE = "Use diffrax.Tsit5(), or diffrax.Kvaerno5() for a stiff flow."


class Stiffness(NamedTuple):
    """A flow's fastest mode in 1/s, for flows where a test of it is cheaper than its value."""

    may_exceed: Callable[[Array], Bool[Array, ""]]
    rate: Callable[[], Float[Array, ""]]

    @staticmethod
    def of(rate: "Array | Stiffness | None") -> "Stiffness":
        if isinstance(rate, Stiffness):
            return rate
        value = jnp.zeros(()) if rate is None else rate
        return Stiffness(lambda limit: value > limit, lambda: value)

    def at_least(self, rate: Array) -> "Stiffness":
        """This stiffness or `rate`, whichever is greater."""
        return Stiffness(
            lambda limit: (rate > limit) | self.may_exceed(limit),
            lambda: jnp.maximum(rate, self.rate()),
        )


def integrate(
    term: diffrax.AbstractTerm,
    solver: diffrax.AbstractSolver,
    y0: PyTree,
    args: PyTree,
    duration: Float[Array, ""],
    *,
    samples: Float[Array, ""] | None = None,
    rate: Float[Array, ""] | Stiffness | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> PyTree:
    """The solution at `duration` from `y0` at time 0, or NaN if the solver fails.

    Adaptive solvers choose their own steps. The others take one for each of the nominal
    `samples` in the interval, and enough for `rate`, the flow's fastest mode in 1/s.
    """
    _check_terms(solver, term)
    if isinstance(solver, diffrax.AbstractAdaptiveSolver):
        return _integrate_adaptively(term, solver, y0, args, duration, adjoint)

    def step(y: PyTree, t0: Any, t1: Any) -> PyTree:
        if type(solver) in (RK4, ExactLinear):  # Spared tracing the dense output.
            return cast(OneStepSolver, solver).advance(term, t0, t1, y, args)
        return solver.step(term, t0, t1, y, args, solver.init(term, t0, t1, y, args), False)[0]

    if samples is None and rate is None:
        return step(y0, 0.0, duration)
    stiffness = Stiffness.of(rate)
    spanned: Any = 1.0 if samples is None else samples
    spanned = jax.lax.stop_gradient(spanned - _ROUND_TO_NEAREST)

    def in_substeps(y: PyTree) -> PyTree:
        needed = stiffness.rate() * duration / _RATE_TIMES_STEP - _SLACK
        substeps, too_stiff = _substeps(jax.lax.stop_gradient(needed), spanned)
        width = jnp.where(too_stiff, jnp.nan, duration / substeps)

        def substep(index: Array, y: PyTree) -> PyTree:
            # In a batch, runs that have finished repeat their last step and discard it.
            start = jnp.minimum(index, substeps - 1) * width
            return loops.select(index < substeps, step(y, start, start + width), y)

        return loops.bounded_loop(substep, y, loops.batch_maximum(substeps))

    # The usual single step stays outside the branch, where XLA can hoist its constants out of
    # the loop, and does not wait for the count.
    is_fast = False
    if rate is not None:
        is_fast = stiffness.may_exceed((1 + _SLACK) * _RATE_TIMES_STEP / duration)
    several = loops.in_any_run(is_fast | (spanned > 1))
    single = step(y0, 0.0, _unless_discarded(duration, several, y0))
    return loops.replaced_if(several, lambda _: in_substeps(y0), single)


def _tolerances(order: int) -> tuple[float, float]:
    """An adaptive solver's rtol and atol. A low order needs loose ones, or millions of steps."""
    relative = max(1e-10, 30 * epsilon(), 1e-3**order)
    return relative, relative / 100


def _integrate_adaptively(
    term: diffrax.AbstractTerm,
    solver: diffrax.AbstractSolver,
    y0: PyTree,
    args: PyTree,
    duration: Float[Array, ""],
    adjoint: diffrax.AbstractAdjoint | None,
) -> PyTree:
    relative, absolute = _tolerances(solver.order(term) or 1)
    size = jax.lax.stop_gradient(sum(jnp.abs(y).sum() for y in jax.tree.leaves(y0)))
    solve = functools.partial(
        diffrax.diffeqsolve,
        stepsize_controller=diffrax.PIDController(rtol=relative, atol=absolute),
        adjoint=adjoint or diffrax.DirectAdjoint(),
        # Once a run is lost, each later interval would spend the whole budget again.
        event=diffrax.Event(lambda t, y, args, **_: ~jnp.isfinite(size)),
    )
    solution = solve(term, solver, 0.0, duration, duration, y0, args, max_steps=4095, throw=False)
    solved = solution.result == diffrax.RESULTS.successful
    return jax.tree.map(lambda y: jnp.where(solved, y[0], jnp.nan), solution.ys)


@jax.custom_jvp
def _unless_discarded(duration: Array, discarded: Array, y: PyTree) -> Array:
    """`duration`; but zero under differentiation if the step is discarded.

    Too long a step may overflow, and its unused derivative would then turn the gradient to NaN.
    `y` is passed so that the rule below applies even where only the state is differentiated.
    """
    return duration


@functools.partial(_unless_discarded.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Any]:
    duration, discarded, _ = primals
    return jnp.where(discarded, 0.0, duration), tangents[0]


def _substeps(needed: Array, samples: Array) -> tuple[Int[Array, ""], Array]:
    """How many substeps to take, and whether the flow needs more than are allowed."""
    samples = jnp.clip(samples, 1, loops.MOST_ITERATIONS)
    too_stiff = needed > jnp.minimum(_MAX_SUBSTEPS_PER_SAMPLE * samples, loops.MOST_ITERATIONS)
    substeps = jnp.where(too_stiff, 1.0, jnp.fmax(needed, samples))
    return jnp.ceil(substeps).astype(jnp.int32), too_stiff


def dormand_prince_or(
    adaptively: Callable[[], Array],
    dynamics: Callable[..., Array],
    inputs_at: Callable[[Array], tuple[Array, ...]],
    x: Float[Array, " n"],
    duration: Float[Array, ""],
) -> Float[Array, " n"]:
    """The solution of x' = dynamics(x, *inputs_at(t)) at `duration`.

    Each run of a batch keeps the single step if that is accurate, and else takes `adaptively()`.
    """
    times = duration * np.append(0.0, _TABLEAU.c[:-1])
    # Outside a branch, XLA would work out the sines in an input anew for each run of a batch.
    sampled = jax.vmap(inputs_at)
    inputs, rate = loops.computed_if(duration > 0, lambda: (sampled(times), 1 / duration))
    moved, error = _dormand_prince(jax.jit(dynamics, inline=True), inputs, x, rate)
    relative, absolute = _tolerances(order=8)
    is_accurate = (abs(error) <= absolute + relative * jnp.maximum(abs(x), abs(moved))).all()
    # A rejected step may overflow, and its unused derivative would turn the gradient to NaN.
    is_accurate &= jnp.isfinite(moved).all() & ~is_differentiated(moved)
    moved = jax.lax.stop_gradient(moved)
    # A run that is lost already would only slow the others.
    redo = ~is_accurate & jnp.isfinite(x).all()
    any_redo = loops.in_any_run(redo)
    return loops.replaced_if(any_redo, lambda x: jnp.where(redo, adaptively(), x), moved)


def _dormand_prince(
    dynamics: Callable[..., Array], inputs: tuple[Array, ...], x: Float[Array, " n"], rate: Array
) -> tuple[Array, Array]:
    """A step of 1/`rate` seconds and its error, as by `diffrax.Dopri8` with the stages unrolled."""
    parts = len(x) if len(x) <= _MOST_APART else 1
    stages: list[list[Array]] = []

    def weighted(weights: Any, start: Array) -> Array:
        """`start` plus the weighted sum of the stages so far."""
        terms = [(float(w), stage) for w, stage in zip(weights, stages, strict=False) if w]
        totals = []
        for k, total in enumerate(jnp.split(start, parts)):
            for weight, stage in terms:
                total = total + weight * stage[k]
            totals.append(total)
        return jnp.concatenate(totals)

    for weights, *now in zip([(), *_TABLEAU.a_lower[:-1]], *inputs, strict=True):
        slopes = jnp.split(dynamics(weighted(weights, x), *now), parts)
        # XLA keeps a quotient, where it would work out a product again for every later stage.
        stages.append([slope / rate for slope in slopes])
    return weighted(_TABLEAU.b_sol, x), weighted(_TABLEAU.b_error, jnp.zeros_like(x))


def check_solver(solver: Any) -> None:
    if solver is not None and not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            f"solver must be a diffrax solver such as diffrax.Tsit5(), not {solver!r}."
        )
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        check_solver(solver.solver)
    if isinstance(solver, diffrax.LeapfrogMidpoint):
        raise InputError(
            f"{type(solver).__name__} needs the step before, and a flow starts afresh at each "
            f"sample, so it would be no better than Euler's method. {_ADVICE}"
        )


def _check_terms(solver: diffrax.AbstractSolver, terms: Any) -> None:
    # A solver asks for a tuple of terms, a generic such as MultiTerm[...], or a plain class.
    wanted = solver.term_structure
    kind = type(wanted) if isinstance(wanted, tuple) else (typing.get_origin(wanted) or wanted)
    if isinstance(kind, type) and not isinstance(terms, kind):
        raise InputError(
            f"{type(solver).__name__} needs a flow that is split into several terms, as a "
            f"{kind.__name__}, and this one is a single {type(terms).__name__}. {_ADVICE}"
        )
