"""A scenario's sampled loop as a linear system, by automatic differentiation of one step.

The loop is driven by a push on the plant's input, which the observer is not told of, and its
output is the controller's u. It is linearised along a run with no noise, or else at its start.
"""

import copy
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from ...data.timelines import Timeline
from ...errors import InputError
from ...interface.observer import AbstractObserver
from ...interface.samples import Sampling
from ...interface.starts import Start
from ...interface.step import advance, begin, changing_part, with_changing_part
from ...numerics.arrays import Array, overflows
from ...numerics.loops import row_of, select
from ...observers.kalman.equations import Gain
from ...observers.kalman.factored_covariance import FactoredCovariance
from ...plants.delays import PlantDelays
from ...simulation.run import as_key, closed_loop, motion_of
from ...simulation.scenario import SENSOR_LEVELS, Scenario
from ...simulation.simulate import validate_scenario
from .state_space import leading_to, time_invariant, with_rings_shifted

_MOST_STATES = 3000
# The shares of the run at which it is linearised. They are off any round period.
_PLACES = np.array([0.903, 0.927, 0.944, 0.969, 0.986, 1.0])
# A change of u is unexplained if the slopes miss it by this share of what they add up to.
_UNEXPLAINED = 0.3


class LinearLoop(NamedTuple):
    """state' = A state + B push, and u = C state."""

    A: Float[np.ndarray, "n n"]
    B: Float[np.ndarray, "n m"]
    C: Float[np.ndarray, "m n"]
    # Whether u went on to change in a way that C does not explain, as a relay's does.
    jumps: bool


class _Slopes(NamedTuple):
    A: Array
    B: Array
    C: Array
    # Marks the plant's own state, which counts even where the controller cannot see it.
    is_plant: Array
    jumps: Array
    has_diverged: Array


class QuietLoop(NamedTuple):
    """A closed-loop scenario on even stamps, with nothing random in it."""

    scenario: Scenario
    sampling: Sampling

    @staticmethod
    def of(
        observer: AbstractObserver, scenario: Scenario, solver: diffrax.AbstractSolver | None
    ) -> "QuietLoop":
        validate_scenario(observer, scenario, solver)
        if scenario.controller is None:
            raise InputError("Margins are those of a loop, so the Scenario needs a controller.")
        quiet, timeline = copy.copy(scenario), scenario.timeline
        for name in {*SENSOR_LEVELS, "process_noise", "randomize"} - {"wrap"}:
            object.__setattr__(quiet, name, None)
        if not timeline.even:
            even = Timeline(np.arange(len(timeline.t)) * timeline.intervals[0])
            object.__setattr__(quiet, "timeline", eqx.tree_at(lambda t: t.t, even, timeline.t))
        return QuietLoop(quiet, time_invariant(validate_scenario(observer, quiet, solver)))

    def with_controller(self, controller: Any) -> "QuietLoop":
        return self._replace(
            scenario=eqx.tree_at(lambda s: s.controller, self.scenario, controller)
        )

    def near_the_end(self, observer: AbstractObserver, x0: Start) -> list[LinearLoop] | None:
        """The loop at several times, of which the end is the last; None if the run diverges."""
        return self._linearised(self.scenario, observer, x0, is_held=False)

    def at_the_start(self, observer: AbstractObserver, x0: Start) -> LinearLoop | None:
        """The loop with no limits on u, once the observer has settled on a plant that stands."""
        scenario, limits = self.scenario, self.scenario.u_limits
        if limits is not None:
            none = np.stack([np.full(limits.shape[1:], side) for side in (-np.inf, np.inf)])
            scenario = eqx.tree_at(lambda s: s.u_limits, scenario, none)
        loops = self._linearised(scenario, observer, x0, is_held=True)
        return None if loops is None else loops[-1]

    def _linearised(
        self, scenario: Scenario, observer: AbstractObserver, x0: Start, is_held: bool
    ) -> list[LinearLoop] | None:
        span = PlantDelays.of(scenario.plant).span + PlantDelays.of(observer.plant).span
        if _PLACES[0] * (len(scenario.t) - 1) <= span / self.sampling.dt + 2:
            raise InputError("The scenario ends before the delays have passed. Make it longer.")
        # Poles crowd near one, where float32 cannot tell them apart.
        with jax.enable_x64(True):
            arguments = scenario, observer, self.sampling, x0, np.asarray(is_held)
            slopes = jax.device_get(_slopes(*jax.tree.map(_widened, arguments)))
        if slopes.has_diverged.any() or not all(np.isfinite(part).all() for part in slopes):
            return None
        return [_pruned(row_of(slopes, k)) for k in range(len(_PLACES))]


def _widened(leaf: Any) -> Any:
    return np.asarray(leaf, float) if getattr(leaf, "dtype", None) == np.float32 else leaf


def _pruned(slopes: _Slopes) -> LinearLoop:
    """Without the states that take no part, such as clocks, whose poles would sit at one."""
    A, B, C, is_plant = map(np.asarray, slopes[:4])
    kept = leading_to(A, np.vstack([C, is_plant])) & leading_to(A.T, np.vstack([B.T, is_plant]))
    return LinearLoop(A[np.ix_(kept, kept)], B[kept], C[:, kept], bool(slopes.jumps))


def _is_covariance(node: Any) -> bool:
    return isinstance(node, FactoredCovariance | Gain)


def _moves(node: Any) -> bool:
    """A Kalman gain multiplies an innovation of zero, so its own changes have no effect."""
    return not _is_covariance(node) and eqx.is_inexact_array(node)


@eqx.filter_jit
def _slopes(
    scenario: Scenario, observer: AbstractObserver, sampling: Sampling, x0: Start, is_held: Array
) -> _Slopes:
    """The slopes at each of `_PLACES`. Where the plant `is_held`, only the observer runs."""
    state = begin(observer, sampling, x0)
    motion = motion_of(scenario, as_key(0))
    offsets = scenario.output_disturbance
    error = (
        jnp.zeros((len(scenario.t), motion.plant.outputs)) if offsets is None else offsets.samples
    )
    environment, items = closed_loop(motion, error, observer, state)
    items, no_push = jax.tree.map(jnp.asarray, items), jnp.zeros(scenario.u.samples.shape[1])

    def step(carry: PyTree, k: Array, push: Array) -> tuple[PyTree, Array]:
        part, memory = carry
        item = row_of(items, jnp.where(is_held, 0, k))._replace(push=push)
        # A late plant's memory counts its rows from the start.
        item = item._replace(interval=item.interval._replace(row=k))
        feed = environment.sense(memory, item)
        moved, row = advance(observer, with_changing_part(state, part), feed)
        memory, (_, u, _) = environment.respond(memory, item, row)
        return (changing_part(moved), memory), u

    def run(k: Array, carry: PyTree) -> PyTree:
        part, memory = step(carry, k, no_push)[0]
        return part, select(is_held, carry[1], memory)

    def slopes_at(carry: PyTree, rows: Array) -> tuple[PyTree, _Slopes]:
        carry = jax.lax.fori_loop(rows[0], rows[1], run, carry)
        moving, fixed = eqx.partition(carry, _moves, is_leaf=_is_covariance)
        point, unravel = ravel_pytree(moving)
        if len(point) > _MOST_STATES:
            raise InputError(
                f"The loop has {len(point):,} states, and margins take up to {_MOST_STATES:,}. "
                "Shorten the buffers, or use a longer sample time."
            )

        def flat(point: jax.Array, push: Array) -> tuple[jax.Array, Array]:
            after, u = step(
                eqx.combine(unravel(point), fixed, is_leaf=_is_covariance), rows[1], push
            )
            after = eqx.filter(with_rings_shifted(after), _moves, is_leaf=_is_covariance)
            return ravel_pytree(after)[0], u

        # In reverse, since an adaptive solver of the plant has no forward derivative.
        (A, B), (C, _) = jax.jacrev(flat, (0, 1))(point, no_push)
        later, u = flat(point, no_push)
        missed = jnp.abs(flat(later, no_push)[1] - u - C @ (later - point))
        allowed = jnp.abs(C) @ (_UNEXPLAINED * jnp.abs(later - point) + 1e-6 * jnp.abs(point))
        marks = jax.tree.map(jnp.zeros_like, moving)
        marks = marks[0], marks[1]._replace(plant=jax.tree.map(jnp.ones_like, marks[1].plant))
        has_diverged = jnp.any(overflows(motion.now(carry[1].plant)[0]))
        return carry, _Slopes(
            A, B, C, ravel_pytree(marks)[0], (missed > allowed).any(), has_diverged
        )

    stops = np.round(_PLACES * (len(scenario.t) - 1)).astype(np.int32)
    spans = np.column_stack([np.append(0, stops[:-1]), stops]).astype(np.int32)
    start = jax.tree.map(jnp.asarray, (changing_part(state), environment.memory))
    return jax.lax.scan(slopes_at, start, spans)[1]
