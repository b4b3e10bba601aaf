"""One simulated run of a plant and its sensor, in open or closed loop, and its random key."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree, UInt32

from ..data.estimates import Estimate
from ..data.logs import SIGNALS
from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..interface.step import Feed, ObserverState, finished
from ..numerics.arrays import Array
from ..plants.base import signal_sizes
from ..plants.delays import PlantDelays
from ..running.rollout import Environment, rollout
from .late_motion import LateMotion
from .motion import Interval, Motion
from .scenario import Scenario

_WORD = 2**32
_THREEFRY = "threefry2x32"


class SimulatedRun(NamedTuple):
    """A log's arrays, with the present, noise-free `output` and, in closed loop, the estimates."""

    y: Float[Array, "samples p"]
    u: Float[Array, "samples m"]
    x: Float[Array, "samples n"]
    d: Float[Array, "samples q"]
    output_disturbance: Float[Array, "samples p"] | None
    output: Float[Array, "samples p"]
    reference: Float[Array, "samples p"] | None
    rows: Estimate | None
    y_std: Float[Array, "samples p"] | None

    def signals(self) -> dict[str, Any]:
        """The arguments of `Log` that this run has values for."""
        named = {name: getattr(self, name) for name in ("y", "y_std", "u", *SIGNALS)}
        return {name: value for name, value in named.items() if value is not None and value.size}


def run(
    scenario: Scenario,
    key: PRNGKeyArray,
    observer: AbstractObserver | None = None,
    state: ObserverState | None = None,
    x: Float[Array, "samples n"] | None = None,
) -> SimulatedRun:
    """The pure core of `simulate`. Runs that share their true states may pass them as `x`."""
    draw_key, noise_key, dropout_key, process_key = jax.random.split(key, 4)
    scenario = scenario.draw(draw_key)
    plant = scenario.plant
    samples, outputs = len(scenario.t), signal_sizes(plant).outputs
    u, d = scenario.u.samples, scenario.d.samples
    offset = None if scenario.output_disturbance is None else scenario.output_disturbance.samples
    error = _sensor_error(scenario, outputs, noise_key, dropout_key)
    y_std = _y_std(scenario)
    if plant is None:
        x, output = jnp.zeros((samples, 0)), jnp.zeros((samples, outputs))
        return SimulatedRun(_reading(scenario, error), u, x, d, offset, output, None, None, y_std)
    motion, rows = motion_of(scenario, process_key), None
    if observer is not None and state is not None and scenario.controller is not None:
        environment, items = closed_loop(motion, error, observer, state)
        x, u, rows = rollout(observer, state, items, environment).kept
    elif x is None:
        x = motion.states(u)
    assert x is not None
    seen, output = motion.outputs(x, u)
    y = _reading(scenario, seen + error)
    reference = None if scenario.reference is None else scenario.reference.samples
    return SimulatedRun(y, u, x, d, offset, output, reference, rows, y_std)


def _y_std(scenario: Scenario) -> Float[Array, "samples p"] | None:
    return None if scenario.y_std is None else scenario.y_std.samples


def motion_of(scenario: Scenario, key: PRNGKeyArray) -> Motion:
    """The true plant of one run, whose process noise is drawn with `key`."""
    dt = jnp.roll(scenario.timeline.intervals, -1)
    noise = None
    if scenario.process_noise is not None and scenario.plant is not None:
        noise = scenario.process_noise[None] * _normal(key, (len(dt), len(scenario.x0)))
        if scenario.plant.dt is None:
            noise = noise * jnp.sqrt(dt)[:, None]  # The increments of Brownian motion.
    rows = jnp.arange(len(dt), dtype=jnp.int32)
    intervals = Interval(rows, jnp.asarray(scenario.t), dt, scenario.d.samples, noise)
    return (LateMotion if PlantDelays.of(scenario.plant).has_any else Motion)(scenario, intervals)


class LoopMemory(NamedTuple):
    plant: PyTree
    # The input that the controller set last.
    held: Float[Array, " m"]
    controller: PyTree


class LoopItem(NamedTuple):
    """What acts on a closed loop at one sample, or at each."""

    interval: Interval
    sensor_error: Float[Array, "*samples p"]
    dt: Float[Array, "*samples"] | None
    # What is added to the plant's input without the observer's knowledge.
    push: Float[Array, "*samples m"] | None = None
    y_std: Float[Array, "*samples p"] | None = None


def closed_loop(
    motion: Motion,
    error: Float[Array, "samples p"],
    observer: AbstractObserver,
    state: ObserverState,
) -> tuple[Environment, LoopItem]:
    """A rollout in which the controller acts on the estimate. It keeps x, u and the estimate."""
    scenario, controller = motion.scenario, motion.scenario.controller
    assert controller is not None

    def control(t: Array, row: Estimate, memory: Any) -> tuple[Array, Any]:
        row = finished(observer, state.design, row)
        if memory is None:
            u = controller(t, row)
        else:
            u, memory = controller(t, row, memory)
        u = jnp.asarray(u, dtype=float).reshape(-1)
        if len(u) != scenario.u.samples.shape[1]:
            raise InputError(
                f"The controller returned {len(u)} input(s), but the plant takes "
                f"{scenario.u.samples.shape[1]}."
            )
        if scenario.u_limits is not None:
            u = jnp.clip(u, *scenario.u_limits)
        return u, memory

    def sense(memory: LoopMemory, item: LoopItem) -> Feed:
        y = _reading(scenario, motion.seen(memory.plant, item.interval) + item.sensor_error)
        return Feed(y, memory.held, memory.held, item.dt, item.y_std)

    def respond(memory: LoopMemory, item: LoopItem, row: Estimate) -> tuple[LoopMemory, Any]:
        interval = item.interval
        u, controller_state = control(interval.t, row, memory.controller)
        plant = motion.with_input(memory.plant, u if item.push is None else u + item.push)
        if row.y is not None:
            # The log pairs each sample with the new input, which feedthrough adds to both alike.
            fed = motion.seen(plant, interval) - motion.seen(memory.plant, interval)
            row = dataclasses.replace(row, y=row.y + fed)
        after = LoopMemory(motion.moved(plant, interval), u, controller_state)
        return after, (motion.now(plant)[0], u, row)

    plant = motion.at_start()
    start = LoopMemory(plant, motion.now(plant)[1], scenario.controller_state)
    items = LoopItem(
        motion.intervals, error, scenario.timeline.uneven_intervals, None, _y_std(scenario)
    )
    return Environment(start, sense, respond), items


def _sensor_error(
    scenario: Scenario, outputs: int, noise_key: PRNGKeyArray, dropout_key: PRNGKeyArray
) -> Float[Array, "samples p"]:
    """Everything that the sensor adds. NaN marks a lost sample."""
    shape = (len(scenario.t), outputs)
    disturbance = scenario.output_disturbance
    error = jnp.zeros(shape) if disturbance is None else disturbance.samples
    if scenario.noise is not None:
        noise = _normal(noise_key, shape)
        cutoff = scenario.noise_cutoff
        if cutoff is not None:
            draws = jnp.stack([noise, _normal(jax.random.fold_in(noise_key, 1), shape)], axis=1)
            filtered = _low_passed(draws, scenario.timeline.intervals[:, None] * cutoff[None])
            noise = jnp.where(cutoff[None] > 0, filtered, noise)
        noise = noise if scenario.y_std is None else noise * scenario.y_std.samples
        error = error + scenario.noise[None] * noise
    if scenario.spike_rate is not None and scenario.spike_size is not None:
        chance = jax.random.uniform(jax.random.fold_in(dropout_key, 1), shape, jnp.float32)
        sign = jnp.where(chance < scenario.spike_rate[None] / 2, -1.0, 1.0)
        error = error + (chance < scenario.spike_rate[None]) * sign * scenario.spike_size[None]
    if scenario.dropout is not None:
        lost = jax.random.uniform(dropout_key, shape, jnp.float32) < scenario.dropout[None]
        error = jnp.where(lost, jnp.nan, error)
    return error


def _reading(scenario: Scenario, y: Float[Array, "*samples p"]) -> Float[Array, "*samples p"]:
    """`y` quantised and then wrapped, in each channel whose step or modulus is not zero."""

    def rounded(y: Array, unit: Array) -> Array:
        unit = jnp.broadcast_to(jnp.where(unit > 0, unit, 1.0), y.shape)
        return jax.lax.stop_gradient(unit * jnp.floor(y / unit + 0.5))

    step, modulus = scenario.quantisation, scenario.wrap
    if step is not None:
        # The staircase passes the gradient of its mean slope, so that a closed loop can be tuned.
        coarse = rounded(y, step) + (y - jax.lax.stop_gradient(y))
        y = jnp.where(jnp.broadcast_to(step > 0, y.shape), coarse, y)
    if modulus is not None:
        y = jnp.where(jnp.broadcast_to(modulus > 0, y.shape), y - rounded(y, modulus), y)
    return y


def _normal(key: PRNGKeyArray, shape: tuple[int, int]) -> Array:
    # Drawn in float32: several times cheaper, and the same noise in either precision.
    return jax.random.normal(key, shape, jnp.float32).astype(float)


def _low_passed(
    draws: Float[Array, "samples 2 p"], angles: Float[Array, "samples p"]
) -> Float[Array, "samples p"]:
    """Samples of white noise through an analogue second-order Butterworth filter, of variance one.

    The state is the noise and its slope, whose covariance is I. So a step F adds noise of I − F Fᵀ.
    """
    phase = jnp.where(angles > 0, angles, 1.0) / np.sqrt(2)
    cos, sin = jnp.exp(-phase) * jnp.cos(phase), jnp.exp(-phase) * jnp.sin(phase)
    # Nothing is carried into the first sample, which makes the noise stationary from the start.
    # F is [[a, b], [−b, d]].
    a, b, d = (part.at[0].set(0.0) for part in (cos + sin, np.sqrt(2) * sin, cos - sin))
    # [[own, shared], [0, slope]] is a square root of I − F Fᵀ.
    slope = jnp.sqrt(1 - b**2 - d**2)
    shared = b * (a - d) / slope
    own = jnp.sqrt(jnp.maximum(1 - a**2 - b**2 - shared**2, 0.0))
    pushes = own * draws[:, 0] + shared * draws[:, 1], slope * draws[:, 1]

    def step(state: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[tuple, Array]:
        x, v = state
        a, b, d, push_x, push_v = item
        x, v = a * x + b * v + push_x, d * v - b * x + push_v
        return (x, v), x

    return jax.lax.scan(step, (0 * a[0], 0 * a[0]), (a, b, d, *pushes))[1]


def as_key(key: PRNGKeyArray | int | None) -> PRNGKeyArray:
    """A typed JAX key, from such a key, a raw one or a seed. None is the seed 0."""
    if key is None or isinstance(key, int | np.integer):
        return _from_seed(int(key or 0))
    if jnp.issubdtype(getattr(key, "dtype", float), jax.dtypes.prng_key) and key.shape == ():
        return key
    if getattr(key, "dtype", None) != np.uint32 or key.shape not in ((2,), (4,)):
        raise InputError(f"key must be one JAX random key or a whole number, not {key!r}.")
    if key.shape == jax.eval_shape(lambda: jax.random.PRNGKey(0)).shape:
        return jax.random.wrap_key_data(key)
    return jax.random.wrap_key_data(key, impl=_THREEFRY if key.shape == (2,) else "rbg")


def _from_seed(seed: int) -> PRNGKeyArray:
    if 0 <= seed < _WORD:
        return jax.random.key(seed)
    if not -(_WORD**2) // 2 <= seed < _WORD**2:
        raise InputError(f"A seed must fit in 64 bits, and {seed} does not. Take it modulo 2**64.")
    # In float32, JAX would drop the upper word.
    return from_words(np.array(divmod(seed % _WORD**2, _WORD), np.uint32))


def to_words(key: PRNGKeyArray) -> UInt32[np.ndarray, " 2"]:
    """`key` as a Threefry key's data, since other generators draw differently in a batch."""
    if jax.random.key_impl(key) == _THREEFRY:
        return np.asarray(jax.random.key_data(key))
    return np.asarray(jax.random.bits(key, (2,), jnp.uint32))


def from_words(words: UInt32[Array, " 2"]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jnp.asarray(words), impl=_THREEFRY)
