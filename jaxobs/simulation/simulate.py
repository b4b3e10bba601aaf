"""One simulated run, in open or closed loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..data.estimates import Estimate
from ..data.logs import SIGNALS, Log
from ..errors import DivergenceError
from ..interface.observer import (
    AbstractObserver,
    ObserverState,
    begin,
    check_channels,
    check_if_known,
    initial_estimate,
)
from ..interface.samples import Sampling
from ..numerics.arrays import Array, ArrayLike
from ..numerics.loops import scan
from ..numerics.precision import epsilon
from ..numerics.tracing import is_traced
from ..observers.parts.linear_flow import LinearFlow
from ..plants.linear import LinearPlant, check_sample_time
from ..running.estimate import Feed, sampling_on, stepper
from ..solvers.crossing import integrate
from .scenario import Scenario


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

    def signals(self) -> dict[str, Array]:
        """The arguments of `Log` that this run has values for."""
        named = {name: getattr(self, name) for name in ("y", "u", *SIGNALS)}
        return {name: value for name, value in named.items() if value is not None and value.size}


class _Interval(NamedTuple):
    t: Array
    dt: Array
    d: Array
    kick: Array | None


def simulate(
    scenario: Scenario,
    key: PRNGKeyArray | int | None = None,
    *,
    observer: AbstractObserver | None = None,
    x0: ArrayLike | None = None,
) -> Log:
    """Run `scenario` once, and return its log with the truth.

    `key`, a JAX key or a seed, is needed if anything is random. A closed loop needs the
    `observer` that feeds the controller, and takes its initial estimate `x0`.
    """
    check_scenario(scenario)
    if key is None and scenario.is_random:
        raise ValueError("This scenario is random, so give a key: key=jax.random.key(0).")
    if (observer is None) != (scenario.controller is None):
        raise ValueError(
            "Pass observer= exactly when the scenario has a controller. In open loop, run the "
            "observer on the log with estimate()."
        )
    state = None
    if observer is not None:
        sampling = scenario_sampling(observer, scenario)
        check_if_known(observer, sampling.dt)
        state = begin(observer, sampling, initial_estimate(observer, x0))
    result, smooth = _simulate(scenario, as_key(key), observer, state)
    if not is_traced(result) and not (sound := np.isfinite(result.x).all(axis=1)).all():
        time = float(scenario.t[sound.argmin()])
        raise DivergenceError(
            f"The simulated plant diverged at t = {time:.12g}. Check that it, or its loop, is "
            "stable; a stiff plant needs Scenario(..., solver=diffrax.Kvaerno5()).",
            time,
            result,
        )
    return Log(scenario.timeline, **result.signals(), smooth_input=smooth)


def as_key(key: PRNGKeyArray | int | None) -> PRNGKeyArray:
    if key is None or isinstance(key, int | np.integer):
        return jax.random.key(key or 0)
    if jnp.issubdtype(getattr(key, "dtype", float), jax.dtypes.prng_key):
        return key
    if getattr(key, "dtype", None) != np.uint32:
        raise ValueError(f"key must be a JAX random key or a whole number, not {key!r}.")
    return jax.random.wrap_key_data(key)


def check_scenario(scenario: Any) -> None:
    if not isinstance(scenario, Scenario):
        raise ValueError(f"Expected a jaxobs.Scenario, not {type(scenario).__name__}.")
    if isinstance(scenario.plant, LinearPlant) and not is_traced(scenario.t):
        check_sample_time(scenario.plant, scenario.timeline.intervals[1:])


def scenario_sampling(observer: AbstractObserver, scenario: Scenario) -> Sampling:
    """Check that the observer fits the scenario, and describe its sampling."""
    check_scenario(scenario)
    drawn = eqx.filter_eval_shape(Scenario.draw, scenario, as_key(0))
    plant = scenario.plant
    inputs = drawn.u.samples.shape[1]
    check_channels(observer, 1 if plant is None else plant.outputs, inputs)
    return sampling_on(
        observer, scenario.timeline, drawn.dropout is None, drawn.u.function is not None
    )


@eqx.filter_jit
def _simulate(
    scenario: Scenario, key: Array, observer: AbstractObserver | None, state: ObserverState | None
) -> tuple[Run, bool]:
    smooth = scenario.draw(key).u.function is not None
    return run(scenario, key, observer, state)._replace(rows=None), smooth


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
    shape = (samples, 1 if plant is None else plant.outputs)
    disturbance, reference = (
        None if s is None else s.samples for s in (scenario.output_disturbance, scenario.reference)
    )
    # Everything that the sensor adds; NaN marks a lost sample.
    error = jnp.zeros(shape) if disturbance is None else disturbance
    if scenario.noise is not None:
        error = error + scenario.noise[None] * _normal(noise_key, shape)
    if scenario.dropout is not None:
        lost = jax.random.uniform(dropout_key, shape, jnp.float32) < scenario.dropout[None]
        error = jnp.where(lost, jnp.nan, error)
    u, d, rows = scenario.u.samples, scenario.d.samples, None
    if plant is None:
        return Run(error, u, jnp.zeros((samples, 0)), d, disturbance, jnp.zeros(shape), None, None)
    if observer is not None and state is not None and scenario.controller is not None:
        x, u, rows = _close_loop(
            scenario, _intervals(scenario, process_key), error, observer, state
        )
    elif x is None:
        move = _mover(scenario)
        inputs = (u, _intervals(scenario, process_key))
        x = scan(lambda x, item: (move(x, *item), x), jnp.asarray(scenario.x0), inputs)
    output = jax.vmap(plant.output)(x, u, d)
    return Run(output + error, u, x, d, disturbance, output, reference, rows)


def _normal(key: PRNGKeyArray, shape: tuple[int, int]) -> Array:
    # Drawn in float32: several times cheaper, and the same noise in either precision.
    return jax.random.normal(key, shape, jnp.float32).astype(float)


def _intervals(scenario: Scenario, key: PRNGKeyArray) -> _Interval:
    """What acts on the plant after each sample."""
    dt, kick = jnp.roll(scenario.timeline.intervals, -1), None
    if scenario.process_noise is not None and scenario.plant is not None:
        kick = scenario.process_noise[None] * _normal(key, (len(dt), len(scenario.x0)))
        kick = kick * jnp.sqrt(dt)[:, None] if scenario.plant.dt is None else kick
    return _Interval(jnp.asarray(scenario.t), dt, scenario.d.samples, kick)


def _mover(scenario: Scenario) -> Callable[[Array, Array, _Interval], Array]:
    """The map that takes the true state from one sample to the next."""
    plant, timeline = scenario.plant, scenario.timeline
    assert plant is not None
    held = scenario.u.function is None and scenario.d.function is None
    linear = None
    if isinstance(plant, LinearPlant) and plant.dt is None and held and scenario.solver is None:
        linear = LinearFlow(plant.A, jnp.hstack([plant.B, plant.G]), timeline.intervals[0])

    def flow(x: Array, u: Array, interval: _Interval) -> Array:
        if plant.dt is not None:
            return plant.dynamics(x, u, interval.d)
        if linear is not None:
            v = jnp.concatenate([u, interval.d])
            return linear.transition(None if timeline.even else interval.dt)(x, v, v)
        # Looking strictly inside the interval keeps a step at its end from leaking in.
        margin = 2 * epsilon() * (jnp.abs(interval.t) + interval.dt)

        def field(since: Array, x: Array, _: None) -> Array:
            t = interval.t + jnp.clip(since, margin, interval.dt - margin)
            return plant.dynamics(x, scenario.u.between(t, u), scenario.d.between(t, interval.d))

        return integrate(
            diffrax.ODETerm(field),
            scenario.solver or diffrax.Tsit5(),
            x,
            None,
            interval.dt,
            samples=None if timeline.even else interval.dt / timeline.intervals[0],
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=4),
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
    observe, observer_carry = stepper(observer, state)

    def control(t: Array, row: Estimate, memory: Any) -> tuple[Array, Any]:
        row = observer.finish(state.design, row)
        u, memory = (controller(t, row), None) if memory is None else controller(t, row, memory)
        u = jnp.asarray(u, dtype=float).reshape(-1)
        if len(u) != scenario.u.samples.shape[1]:
            raise ValueError(
                f"The controller returned {len(u)} input(s), but the plant takes "
                f"{scenario.u.samples.shape[1]}."
            )
        return u if scenario.u_limits is None else jnp.clip(u, *scenario.u_limits), memory

    def body(carry: Any, item: Any) -> tuple[Any, Any]:
        (x, held, observed, memory), (interval, error, dt) = carry, item
        y = plant.output(x, held, interval.d) + error
        observed, row = observe(observed, Feed(y, held, held, dt))
        u, memory = control(interval.t, row, memory)
        if row.y is not None:
            # The log pairs each sample with the new input, which feedthrough adds to both alike.
            fed = plant.output(x, u, interval.d) - plant.output(x, held, interval.d)
            row = dataclasses.replace(row, y=row.y + fed)
        return (move(x, u, interval), u, observed, memory), (x, u, row)

    start = (scenario.x0, scenario.u.samples[0], observer_carry, scenario.controller_state)
    return scan(body, start, (intervals, error, scenario.timeline.uneven_intervals))
