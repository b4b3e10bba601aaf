"""How a scenario's true plant moves from one sample to the next, and what its sensor sees."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PyTree

from ..numerics.arrays import Array, epsilon
from ..numerics.loops import scan_in_blocks
from ..numerics.matrices import balancing
from ..plants.base import AbstractPlant, sampled_every
from ..plants.delays import without_delays
from ..plants.linear import LinearPlant
from ..solvers.fixed_step import Transition
from ..solvers.integration import dormand_prince_or, integrate
from .scenario import Scenario


class Interval(NamedTuple):
    """What acts on the plant after a sample."""

    row: Int[Array, ""]
    t: Array
    dt: Array
    d: Array
    process_noise: Array | None


class Outputs(NamedTuple):
    """The noise-free output: as the sensor sees it, and as it is now."""

    seen: Float[Array, "samples p"]
    present: Float[Array, "samples p"]


class Motion:
    """A plant with no delay or offset. In a closed loop its `memory` is x and the held input."""

    def __init__(self, scenario: Scenario, intervals: Interval) -> None:
        self.scenario, self.intervals = scenario, intervals
        timeline = scenario.timeline
        plant = sampled_every(without_delays(scenario.plant), timeline.intervals[0])
        self.plant: AbstractPlant = plant
        held = scenario.u.function is None and scenario.d.function is None
        self.exact = self._nominal = None
        if isinstance(plant, LinearPlant) and plant.dt is None and held and scenario.solver is None:
            # The zero-order-hold discretisation is exact, and on an even grid is computed once.
            B = jnp.hstack([plant.B, plant.G])
            self.exact = functools.partial(Transition.of, plant.A, B, scale=balancing(plant.A))
            self._nominal = self.exact(timeline.intervals[0]) if timeline.even else None

    def states(self, u: Float[Array, "samples m"]) -> Float[Array, "samples n"]:
        """The run under these inputs."""

        def step(x: Array, item: tuple[Array, Interval]) -> tuple[Array, Array]:
            return self.moved((x, item[0]), item[1])[0], x

        return scan_in_blocks(step, jnp.asarray(self.scenario.x0), (u, self.intervals))[1]

    def outputs(self, x: Float[Array, "samples n"], u: Float[Array, "samples m"]) -> Outputs:
        output = jax.vmap(self.plant.output)(x, u, self.intervals.d)
        return Outputs(output, output)

    def at_start(self) -> PyTree:
        return self.scenario.x0, self.scenario.u.samples[0]

    def now(self, memory: PyTree) -> tuple[Array, Array]:
        """x, and the input that was last set."""
        return memory

    def with_input(self, memory: PyTree, u: Float[Array, " m"]) -> PyTree:
        return memory[0], u

    def seen(self, memory: PyTree, interval: Interval) -> Float[Array, " p"]:
        return self.plant.output(*self.now(memory), interval.d)

    def moved(self, memory: PyTree, interval: Interval) -> PyTree:
        x, u = memory
        x = self.flow(x, u, interval, self.scenario.u.between, is_whole=True)
        return (x if interval.process_noise is None else x + interval.process_noise), u

    def flow(
        self, x: Array, u: Array, interval: Interval, u_between: Callable, *, is_whole: bool
    ) -> Float[Array, " n"]:
        """x after `interval`, which `is_whole` or a piece. `u_between` is as a `Signal`'s."""
        scenario, plant, timeline = self.scenario, self.plant, self.scenario.timeline
        if plant.dt is not None:
            return plant.dynamics(x, u, interval.d)
        if self.exact is not None:
            v = jnp.concatenate([u, interval.d])
            known = self._nominal if is_whole else None
            return (self.exact(interval.dt) if known is None else known)(x, v, v)
        # Looking strictly inside the interval keeps a step at its end from leaking in.
        margin = 2 * epsilon() * (jnp.abs(interval.t) + interval.dt)

        def inputs_at(since: Any) -> tuple[Array, Array]:
            t = interval.t + jnp.clip(since, margin, interval.dt - margin)
            return u_between(t, u), scenario.d.between(t, interval.d)

        term = diffrax.ODETerm(lambda since, x, _: plant.dynamics(x, *inputs_at(since)))
        samples = None if timeline.even else interval.dt / timeline.intervals[0]
        solver = scenario.solver or diffrax.Tsit5()
        adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=4)

        def usual() -> Array:
            return integrate(term, solver, x, None, interval.dt, samples=samples, adjoint=adjoint)

        if not scenario._tries_one_step:
            return usual()
        return dormand_prince_or(usual, lambda *a: plant.dynamics(*a), inputs_at, x, interval.dt)
