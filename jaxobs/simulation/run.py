"""One simulated run, in open or closed loop, as a pure function of its key."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray

from ..data.estimates import Estimate
from ..data.logs import SIGNALS
from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..interface.step import Feed, ObserverState
from ..numerics.arrays import Array
from ..numerics.loops import scan_in_blocks
from ..numerics.matrices import balancing
from ..numerics.precision import epsilon
from ..plants.base import sizes
from ..plants.linear import LinearPlant
from ..running.rollout import Environment, rollout
from ..solvers.crossing import integrate
from ..solvers.exact_linear import Transition
from ..solvers.one_long_step import in_one_step_or
from .scenario import Scenario
from .sensor import normal, reading, sensor_error


class Run(NamedTuple):
    """A log's arrays, with the noise-free `output` and, in closed loop, the estimates."""

    y: Float[Array, "samples p"]
    u: Float[Array, "samples m"]
    x: Float[Array, "samples n"]
    d: Float[Array, "samples q"]
    output_disturbance: Float[Array, "samples p"] | None
    output: Float[Array, "samples p"]
    reference: Float[Array, "samples p"] | None
    rows: Estimate | None

    def signals(self) -> dict[str, Any]:
        """The arguments of `Log` that this run has values for."""
        named = {name: getattr(self, name) for name in ("y", "u", *SIGNALS)}
        return {name: value for name, value in named.items() if value is not None and value.size}


class _Interval(NamedTuple):
    t: Array
    dt: Array
    d: Array
    kick: Array | None


def run(
    scenario: Scenario,
    key: PRNGKeyArray,
    observer: AbstractObserver | None = None,
    state: ObserverState | None = None,
    x: Float[Array, "samples n"] | None = None,
) -> Run:
    """The pure core of `simulate`. Runs that share their true states may pass them as `x`."""
    draw_key, noise_key, dropout_key, process_key = jax.random.split(key, 4)
    scenario = scenario.draw(draw_key)
    plant, samples = scenario.plant, len(scenario.t)
    shape = (samples, sizes(plant).outputs)
    disturbance, reference = (
        None if s is None else s.samples for s in (scenario.output_disturbance, scenario.reference)
    )
    error = sensor_error(scenario, shape[1], noise_key, dropout_key)
    u, d, rows = scenario.u.samples, scenario.d.samples, None
    if plant is None:
        y = reading(scenario, error)
        return Run(y, u, jnp.zeros((samples, 0)), d, disturbance, jnp.zeros(shape), None, None)
    if observer is not None and state is not None and scenario.controller is not None:
        x, u, rows = _close_loop(
            scenario, _intervals(scenario, process_key), error, observer, state
        )
    elif x is None:
        move = _mover(scenario)
        inputs = (u, _intervals(scenario, process_key))
        _, x = scan_in_blocks(lambda x, item: (move(x, *item), x), jnp.asarray(scenario.x0), inputs)
    assert x is not None
    output = jax.vmap(plant.output)(x, u, d)
    return Run(reading(scenario, output + error), u, x, d, disturbance, output, reference, rows)


def _intervals(scenario: Scenario, key: PRNGKeyArray) -> _Interval:
    """What acts on the plant after each sample."""
    dt, kick = jnp.roll(scenario.timeline.intervals, -1), None
    if scenario.process_noise is not None and scenario.plant is not None:
        kick = scenario.process_noise[None] * normal(key, (len(dt), len(scenario.x0)))
        kick = kick * jnp.sqrt(dt)[:, None] if scenario.plant.dt is None else kick
    return _Interval(jnp.asarray(scenario.t), dt, scenario.d.samples, kick)


def _mover(scenario: Scenario) -> Callable[[Array, Array, _Interval], Array]:
    """The map that takes the true state from one sample to the next."""
    plant, timeline = scenario.plant, scenario.timeline
    assert plant is not None
    held = scenario.u.function is None and scenario.d.function is None
    exact = nominal = None
    if isinstance(plant, LinearPlant) and plant.dt is None and held and scenario.solver is None:
        B = jnp.hstack([plant.B, plant.G])
        exact = functools.partial(Transition.of, plant.A, B, scale=balancing(plant.A))
        nominal = exact(timeline.intervals[0]) if timeline.even else None

    def flow(x: Array, u: Array, interval: _Interval) -> Array:
        if plant.dt is not None:
            return plant.dynamics(x, u, interval.d)
        if exact is not None:
            v = jnp.concatenate([u, interval.d])
            return (nominal or exact(interval.dt))(x, v, v)
        # Looking strictly inside the interval keeps a step at its end from leaking in.
        margin = 2 * epsilon() * (jnp.abs(interval.t) + interval.dt)

        def inputs_at(since: Any) -> tuple[Array, Array]:
            t = interval.t + jnp.clip(since, margin, interval.dt - margin)
            return scenario.u.between(t, u), scenario.d.between(t, interval.d)

        usual = functools.partial(
            integrate,
            diffrax.ODETerm(lambda since, x, _: plant.dynamics(x, *inputs_at(since))),
            scenario.solver or diffrax.Tsit5(),
            x,
            None,
            interval.dt,
            samples=None if timeline.even else interval.dt / timeline.intervals[0],
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=4),
        )
        if not scenario._tries_one_step:
            return usual()
        return in_one_step_or(
            usual, lambda *given: plant.dynamics(*given), inputs_at, x, interval.dt
        )

    def move(x: Array, u: Array, interval: _Interval) -> Array:
        x = flow(x, u, interval)
        return x if interval.kick is None else x + interval.kick

    return move


def _close_loop(
    scenario: Scenario,
    intervals: _Interval,
    error: Float[Array, "samples p"],
    observer: AbstractObserver,
    state: ObserverState,
) -> tuple[Array, Array, Estimate]:
    plant, controller, move = scenario.plant, scenario.controller, _mover(scenario)
    assert plant is not None and controller is not None

    def control(t: Array, row: Estimate, memory: Any) -> tuple[Array, Any]:
        row = observer.finish(state.design, row)
        u, memory = (controller(t, row), None) if memory is None else controller(t, row, memory)
        u = jnp.asarray(u, dtype=float).reshape(-1)
        if len(u) != scenario.u.samples.shape[1]:
            raise InputError(
                f"The controller returned {len(u)} input(s), but the plant takes "
                f"{scenario.u.samples.shape[1]}."
            )
        return u if scenario.u_limits is None else jnp.clip(u, *scenario.u_limits), memory

    def sense(memory: Any, item: Any) -> Feed:
        (x, held, _), (interval, error, dt) = memory, item
        return Feed(reading(scenario, plant.output(x, held, interval.d) + error), held, held, dt)

    def respond(memory: Any, item: Any, row: Estimate) -> tuple[Any, Any]:
        (x, held, controller_state), interval = memory, item[0]
        u, controller_state = control(interval.t, row, controller_state)
        if row.y is not None:
            # The log pairs each sample with the new input, which feedthrough adds to both alike.
            fed = plant.output(x, u, interval.d) - plant.output(x, held, interval.d)
            row = dataclasses.replace(row, y=row.y + fed)
        return (move(x, u, interval), u, controller_state), (x, u, row)

    start = scenario.x0, scenario.u.samples[0], scenario.controller_state
    items = intervals, error, scenario.timeline.uneven_intervals
    return rollout(observer, state, items, Environment(start, sense, respond)).kept
