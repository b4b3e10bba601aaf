"""The description of a simulated experiment, whose signals are constants, samples or functions."""

import math
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from ..data.logs import accuracies
from ..data.timelines import Timeline
from ..errors import InputError
from ..numerics.arrays import Array, ArrayLike, epsilon, is_traced, namespace
from ..numerics.checks import as_pytree, finite, limit_pair, real, vector
from ..plants.base import AbstractPlant, signal_sizes
from ..plants.delays import PlantDelays
from ..solvers.integration import check_solver

_SIGNALS = ("u", "d", "output_disturbance", "reference", "y_std")
_CHANCES = ("dropout", "spike_rate")
SENSOR_LEVELS = ("noise", "noise_cutoff", "quantisation", "spike_size", "wrap", *_CHANCES)
_LEVELS = (*SENSOR_LEVELS, "process_noise")
# Where in each interval a function is probed: off any round period, and just before the end.
_PROBES = (0.318, 0.999)


class Signal(eqx.Module):
    """Values at the sample times, held between them unless there is a `function`."""

    samples: Float[Array, "samples channels"]
    function: Callable[..., Any] | None

    def __init__(
        self, value: Any, name: str, t: Float[Array, " samples"], channels: int | None, hold: bool
    ) -> None:
        self.function = None
        if callable(value):
            function = as_pytree(value, name)
            traceable = _is_traceable(function)
            samples = finite(_tabulate(function, traceable, t, name), name)
            if not hold and not _steps_at_samples(function, traceable, t, samples):
                self.function = function if traceable else _OnHost(function, samples.shape[1])
        else:
            samples = finite(np.zeros(channels or 0) if value is None else value, name)
            if samples.ndim == 0:
                width = 1 if channels is None else channels
                samples = namespace(samples).broadcast_to(samples, (len(t), width))
            elif samples.ndim == 1 and len(samples) != len(t):  # A constant for each channel.
                samples = namespace(samples).broadcast_to(samples, (len(t), len(samples)))
            elif samples.ndim == 1:
                samples = samples[:, None]
        if samples.shape != (len(t), samples.shape[-1] if channels is None else channels):
            remedy = " The plant has no way in for it: give it B, G or phi."
            raise InputError(
                f"{name} must give {channels} number(s) at each of the {len(t)} times, but its "
                f"shape is {samples.shape}.{remedy if channels == 0 else ''}"
            )
        self.samples = samples

    def between(self, t: Float[Array, ""], held: Float[Array, " channels"]) -> Array:
        """The value at `t`, in the interval that began with the sample `held`."""
        if self.function is None:
            return held
        return jnp.asarray(self.function(t), dtype=float).reshape(held.shape)


class _OnHost(eqx.Module):
    """A NumPy or SciPy function, called back from compiled code. Correct, but slow."""

    function: Callable[..., Any]
    channels: int = eqx.field(static=True)

    def __call__(self, t: Float[Array, ""]) -> Float[Array, " channels"]:
        def evaluate(t: Array) -> Array:
            return np.asarray(self.function(float(t)), t.dtype).reshape(self.channels)

        t = jax.lax.stop_gradient(jnp.asarray(t, dtype=float))
        shape = jax.ShapeDtypeStruct((self.channels,), t.dtype)
        return jax.pure_callback(evaluate, shape, t, vmap_method="sequential")


def _is_traceable(function: Callable[..., Any]) -> bool:
    try:
        jax.eval_shape(lambda t: jnp.asarray(function(t)), 0.0)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return False
    return True


def _tabulate(function: Callable[..., Any], traceable: bool, t: Array, name: str) -> Array:
    if traceable:
        return jax.vmap(lambda t: jnp.asarray(function(t), dtype=float).reshape(-1))(t)
    if is_traced(t):
        raise InputError(f"A random {name} must be written with jax.numpy.")
    return np.array([function(time) for time in t]).reshape(len(t), -1)


def _steps_at_samples(
    function: Callable[..., Any], traceable: bool, t: Array, samples: Array
) -> bool:
    """Whether the function is constant over every interval, and so is really a held signal."""
    if is_traced(t, samples):
        return False
    inside = (t[:-1] + part * np.diff(t) for part in _PROBES)
    return all(np.array_equal(_tabulate(function, traceable, s, ""), samples[:-1]) for s in inside)


class Scenario(eqx.Module):
    """A simulated experiment: a true plant, what drives it, and how it is measured.

    A signal is a function of time, a constant, or an array of samples, which are held. A noise
    level is one number, or one for each channel.

    Args:
        plant: The true plant. None leaves a bare signal: the output disturbance and the noise.
        t: The sample times in seconds.
        x0: The true initial state, by default zero.
        u: The known input, a signal.
        d: The disturbance on the dynamics, a signal.
        output_disturbance: The disturbance on the sensor, a signal.
        noise: The sensor's standard deviation.
        dropout: The chance of losing a sample.
        process_noise: A standard deviation for each state: per step in discrete time, and per
            √second in continuous time.
        hold: Whether a function `u` is held between samples too, as a digital system does.
        randomize: `randomize(key)` returns a dict that replaces, for one run, any of `plant`,
            `x0`, the signals and the noise levels.
        controller: `controller(t, estimate)` closes the loop, and returns the next input.
        controller_state: If given, the controller is `controller(t, estimate, state)` and returns
            `(u, state)`.
        u_limits: `(lower, upper)`, which clip the controller's input to the plant.
        reference: The signal that the plant's output should follow.
        solver: The plant's solver. The default is exact for a linear plant with held inputs,
            and otherwise Tsit5 at a tolerance of 1e-10. `RK4()`, one step a sample, is faster.
        noise_cutoff: The cutoff in rad/s of a second-order Butterworth filter on the sensor's
            noise. `noise` is the size after the filter. Zero leaves the noise white.
        quantisation: The step to which the sensor rounds.
        spike_rate: The chance that a sample is off by ±`spike_size`.
        spike_size: The size of those spikes.
        wrap: The modulus at which the sensor wraps, from −`wrap`/2 up to `wrap`/2.
        y_std: The accuracy that the sensor reports with each sample, a signal. It multiplies
            `noise`, and the observer is told it.

    Examples:
        >>> import jaxobs as jo
        >>> mass = jo.LinearPlant([[0, 1], [0, 0]], [0, 1], [1, 0])
        >>> pushed = jo.Scenario(mass, t=[0, 1, 2], u=2.0)
        >>> print(f"{jo.simulate(pushed).y[-1, 0]:.3f}")
        4.000
    """

    plant: AbstractPlant | None
    timeline: Timeline
    x0: Float[Array, " n"]
    u: Signal
    d: Signal
    output_disturbance: Signal | None
    reference: Signal | None
    noise: Float[Array, " p"] | None
    dropout: Float[Array, " p"] | None
    process_noise: Float[Array, " n"] | None
    randomize: Callable[..., dict[str, Any]] | None
    controller: Callable[..., Any] | None
    controller_state: PyTree
    u_limits: Float[Array, " 2 *m"] | None
    solver: diffrax.AbstractSolver | None
    noise_cutoff: Float[Array, " p"] | None
    quantisation: Float[Array, " p"] | None
    spike_rate: Float[Array, " p"] | None
    spike_size: Float[Array, " p"] | None
    wrap: Float[Array, " p"] | None
    y_std: Signal | None
    hold: bool = eqx.field(static=True)
    # Whether each interval is first tried in one high-order step. That takes longer to compile,
    # which pays where each run of a sweep simulates its own plant.
    _tries_one_step: bool = eqx.field(static=True)
    # In seconds, what sizes a closed loop's memory for delays. Rounded, to share compilations.
    _delay_span: float = eqx.field(static=True)
    _shortest_interval: float = eqx.field(static=True)

    def __init__(
        self,
        plant: AbstractPlant | None,
        t: ArrayLike,
        x0: ArrayLike | None = None,
        u: Any = None,
        d: Any = None,
        output_disturbance: Any = None,
        noise: ArrayLike = 0.0,
        *,
        dropout: ArrayLike = 0.0,
        process_noise: ArrayLike = 0.0,
        hold: bool = False,
        randomize: Callable[[PRNGKeyArray], dict[str, Any]] | None = None,
        controller: Callable[..., Any] | None = None,
        controller_state: PyTree = None,
        u_limits: tuple[ArrayLike, ArrayLike] | None = None,
        reference: Any = None,
        solver: diffrax.AbstractSolver | None = None,
        noise_cutoff: ArrayLike = 0.0,
        quantisation: ArrayLike = 0.0,
        spike_rate: ArrayLike = 0.0,
        spike_size: ArrayLike = 0.0,
        wrap: ArrayLike = 0.0,
        y_std: Any = None,
    ) -> None:
        if plant is not None and not isinstance(plant, AbstractPlant):
            raise InputError(f"plant must be a jaxobs plant or None, not {type(plant).__name__}.")
        if controller is not None and (u is not None or plant is None):
            raise InputError(
                "A controller needs a plant and sets u itself. Add any feedforward inside it."
            )
        if controller is None and u_limits is not None:
            raise InputError("u_limits act on a controller's output, and there is no controller.")
        check_solver(solver)
        self.plant = plant
        self.timeline = Timeline(t)
        self.hold = bool(hold)
        self.solver = solver
        self.randomize = None if randomize is None else as_pytree(randomize, "randomize")
        self.controller = None if controller is None else as_pytree(controller, "controller")
        self.controller_state = jax.tree.map(
            lambda a: real(a, "controller_state"), controller_state
        )
        self.u_limits = None if u_limits is None else limit_pair(u_limits, "u_limits")
        self.x0 = self._converted("x0", x0)
        if controller is not None and plant is not None and plant.inputs is None:
            # phi does not say how many inputs it takes: one per channel, unless the limits do.
            limits = self.u_limits
            u = np.zeros(plant.outputs if limits is None or limits.ndim == 1 else limits.shape[1])
        self.u = self._converted("u", u)
        self.d = self._converted("d", d)
        self.output_disturbance = self._converted("output_disturbance", output_disturbance)
        self.reference = self._converted("reference", reference)
        self.noise = self._converted("noise", noise)
        self.dropout = self._converted("dropout", dropout)
        self.process_noise = self._converted("process_noise", process_noise)
        self.noise_cutoff = self._converted("noise_cutoff", noise_cutoff)
        self.quantisation = self._converted("quantisation", quantisation)
        self.spike_rate = self._converted("spike_rate", spike_rate)
        self.spike_size = self._converted("spike_size", spike_size)
        self.wrap = self._converted("wrap", wrap)
        self.y_std = self._converted("y_std", y_std)
        span = 0.0 if controller is None else PlantDelays.of(plant).span
        self._delay_span = span and 2.0 ** math.ceil(math.log2(span))
        self._shortest_interval = 1.0 if controller is None else _shortest(self.timeline)
        varies = self.process_noise is not None or randomize is not None
        self._tries_one_step = varies and solver is None and controller is None
        if randomize is None and (self.spike_rate is None) != (self.spike_size is None):
            raise InputError(
                "Spikes need both spike_rate, a chance for each sample, and spike_size."
            )
        functions = self.u.function is not None or self.d.function is not None
        if functions and not is_traced(self.t):
            _check_resolution(self.timeline)

    @property
    def t(self) -> Float[Array, " samples"]:
        return self.timeline.t

    @property
    def is_random(self) -> bool:
        drawn = ("noise", *_CHANCES, "process_noise", "randomize")
        return any(getattr(self, name) is not None for name in drawn)

    def draw(self, key: PRNGKeyArray) -> "Scenario":
        """The scenario of one run, with `randomize` applied."""
        if self.randomize is None:
            return self
        drawn = self.randomize(key)
        allowed = ("plant", "x0", *_SIGNALS, *_LEVELS)
        if not isinstance(drawn, dict) or not set(drawn) <= set(allowed):
            got = sorted(drawn) if isinstance(drawn, dict) else type(drawn).__name__
            raise InputError(f"randomize must return a dict with keys among {allowed}, not {got}.")
        values = [self._converted(name, value) for name, value in drawn.items()]
        return eqx.tree_at(
            lambda s: [getattr(s, n) for n in drawn], self, values, is_leaf=lambda a: a is None
        )

    def _converted(self, name: str, value: Any) -> Any:
        """An argument, or a value from `randomize`, checked and in the form that is stored."""
        plant = self.plant
        states, inputs, outputs, disturbances = signal_sizes(plant)
        if name == "plant":
            if _layout(value) != _layout(plant):
                raise InputError("A random plant must have the kind and sizes of the scenario's.")
            return _with_buffer(value, PlantDelays.of(plant).max_delay)
        if name == "x0":
            return np.zeros(states) if value is None else vector(value, name, states)
        if name in _LEVELS:
            return _level(value, name, states if name == "process_noise" else outputs)
        is_sampled = plant is None or plant.dt is not None
        if name == "u":
            return Signal(value, name, self.t, inputs, hold=self.hold or is_sampled)
        if name == "d":
            return Signal(value, name, self.t, disturbances, hold=is_sampled)
        if name == "y_std" and value is not None:
            # As in a log, one column serves every channel.
            given = Signal(value, name, self.t, None, hold=True).samples
            value = accuracies(given, np.zeros((len(given), outputs)))
        return None if value is None else Signal(value, name, self.t, outputs, hold=True)


def _shortest(timeline: Timeline) -> float:
    """No more than the shortest interval."""
    if timeline.even and timeline.dt:
        return timeline.dt
    if is_traced(timeline.intervals):
        return epsilon()
    return 2.0 ** math.floor(math.log2(timeline.intervals.min()))


def _with_buffer(plant: Any, max_delay: float | None) -> Any:
    """A random plant, with the scenario's `max_delay` if its delays are drawn and it has none."""
    delays = PlantDelays.of(plant)
    if delays.max_delay is not None or not is_traced(delays.given):
        return plant
    if max_delay is None:
        raise InputError(
            "randomize draws a delay, so it must build the plant with max_delay: the longest that "
            "the delay may be, in seconds."
        )
    return plant._with_optional(max_delay=max_delay)


def _layout(plant: Any) -> tuple[Any, ...]:
    return type(plant), signal_sizes(plant), getattr(plant, "dt", None)


def _level(value: ArrayLike, name: str, size: int) -> Array | None:
    """A checked noise level, or None if it is known to be zero, so that nothing is drawn."""
    level = vector(value, name, size, broadcast=True)
    if is_traced(level):
        return level
    if (level < 0).any() or (name in _CHANCES and (level >= 1).any()):
        limit = "a standard deviation" if name.endswith("noise") else "a size"
        if name in _CHANCES:
            limit = "a probability below 1"
        raise InputError(f"{name} is {limit} and cannot be negative, but it is {value}.")
    return level if level.any() else None


def _check_resolution(timeline: Timeline) -> None:
    if np.abs(timeline.t).max() * epsilon() > 0.02 * timeline.intervals[0]:
        raise InputError(
            "These times are too large for JAX's precision to resolve one sample, so functions "
            "of them would be wrong. Start t at zero, or call jaxobs.configure() for float64."
        )
