"""A scenario's true plant, where it has delays or offsets.

Nothing is interpolated for a continuous plant. An interval is cut wherever a late input steps, and
a late sensor's state is integrated from the sample before it. Until the run starts the plant
stands at x0, with its input at the operating point. Times here are in nominal samples.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..interface.input_history import in_samples, rounding_of, whole_part
from ..numerics.arrays import Array, epsilon, is_traced
from ..numerics.loops import batch_maximum, bounded_loop, row_of, scan_in_blocks
from ..numerics.matrices import product
from ..plants.delays import PlantDelays
from .motion import Interval, Motion, Outputs
from .scenario import Scenario

# One row for each input channel -> each channel's u in its row, from the operating point.
_Inputs = Callable[[Int[Array, " #m"]], Float[Array, " m"]]


class _Recent(NamedTuple):
    """The closed loop's last states and inputs, the newest first."""

    x: Float[Array, "slots n"]
    u: Float[Array, "slots m"]


class LateMotion(Motion):
    def __init__(self, scenario: Scenario, intervals: Interval) -> None:
        super().__init__(scenario, intervals)
        self.delays = delays = PlantDelays.of(scenario.plant)
        timeline = scenario.timeline
        self.dt = self.plant.dt or timeline.intervals[0]
        self.input_age, self.output_age = (in_samples(s, self.dt) for s in delays.in_seconds)
        self.u_offset = jnp.zeros(scenario.u.samples.shape[1]) + (
            0.0 if delays.u_offset is None else delays.u_offset
        )
        self.is_even = timeline.even or self.plant.dt is not None
        # A run with a traced delay that is out of range is marked by NaN.
        self.x0 = jnp.where(delays.are_in_range, scenario.x0, jnp.nan)
        self.stamps = None
        if not self.is_even:
            self.stamps = jnp.append(timeline.elapsed / self.dt, jnp.inf)
        self._whole = self._mover(jnp.ones(()))
        self._parts = [self._mover(-age - jnp.floor(-age)) for age in self.output_age]

    def states(self, u: Float[Array, "samples m"]) -> Float[Array, "samples n"]:
        inputs = self._inputs(u, lambda rows: rows)

        def step(x: Array, interval: Interval) -> tuple[Array, Array]:
            return self._next(x, interval, inputs), x

        return scan_in_blocks(step, self.x0, self.intervals)[1]

    def outputs(self, x: Float[Array, "samples n"], u: Float[Array, "samples m"]) -> Outputs:
        inputs, x = self._inputs(u, lambda rows: rows), jnp.asarray(x)

        def both(interval: Interval) -> Outputs:
            seen = self._reading(interval.row, lambda row: x[row], inputs)
            return Outputs(seen, self._output(x[interval.row], interval, 0.0, inputs))

        return jax.vmap(both)(self.intervals)

    def at_start(self) -> _Recent:
        scenario, delays = self.scenario, self.delays
        is_unknown = delays.max_delay is None and is_traced(delays.given)
        span = scenario._delay_span if is_unknown else delays.span
        slots = min(math.ceil(span / scenario._shortest_interval), len(scenario.t)) + 3
        return _Recent(*(jnp.tile(value, (slots, 1)) for value in (self.x0, self.u_offset)))

    def now(self, memory: _Recent) -> tuple[Array, Array]:
        return memory.x[0], memory.u[0]

    def with_input(self, memory: _Recent, u: Float[Array, " m"]) -> _Recent:
        return memory._replace(u=jnp.concatenate([u[None], memory.u[1:]]))

    def seen(self, memory: _Recent, interval: Interval) -> Float[Array, " p"]:
        now = interval.row
        inputs = self._inputs(memory.u, lambda rows: now - rows)
        return self._reading(now, lambda row: memory.x[now - row], inputs)

    def moved(self, memory: _Recent, interval: Interval) -> _Recent:
        inputs = self._inputs(memory.u, lambda rows: interval.row - rows)
        newest = _Recent(self._next(memory.x[0], interval, inputs), memory.u[0])
        return jax.tree.map(lambda new, old: jnp.concatenate([new[None], old[:-1]]), newest, memory)

    def _inputs(self, u: Float[Array, "rows m"], place: Callable[[Array], Array]) -> _Inputs:
        def at(rows: Array) -> Array:
            places = jnp.clip(place(rows), 0, len(u) - 1)
            table = jnp.asarray(u)
            given = table[places[0]] if len(rows) == 1 else table[places, np.arange(len(rows))]
            return jnp.where(rows < 0, 0.0, given - self.u_offset)

        return at

    def _located(self, row: Array, shift: Array) -> tuple[Int[Array, "..."], Array, Array]:
        """For a time `shift` from a row's: the row before, the time since, and that to the next."""
        if self.stamps is None:
            shift = in_samples(shift, 1.0)
            since = shift - jnp.floor(shift)
            return row + whole_part(shift), since, 1 - since
        time = self.stamps[row] + shift
        slack = rounding_of(shift) + 4 * epsilon() * jnp.abs(time)
        found = jnp.searchsorted(self.stamps, time + slack, side="right").astype(jnp.int32) - 1
        return found, time - self.stamps[jnp.maximum(found, 0)], self.stamps[found + 1] - time

    def _next(self, x: Array, interval: Interval, inputs: _Inputs) -> Float[Array, " n"]:
        if self.plant.dt is not None:
            x = self.plant.dynamics(x, self._felt(interval, 0.0, inputs), interval.d)
        else:
            x = self._whole(x, interval, inputs, interval.dt / self.dt)
        return x if interval.process_noise is None else x + interval.process_noise

    def _mover(self, even_length: Float[Array, ""]) -> Callable[..., Array]:
        """(x, interval, inputs, length) -> x so far into the interval.

        On even stamps that is always `even_length`, so a linear plant's matrices are found once.
        """
        if self.exact is None or not self.is_even:
            return self._integrated
        first = row_of(self.intervals, 0)._replace(row=jnp.zeros((), jnp.int32))
        lag = self._located(first.row, -self.input_age)[0]
        splits = np.cumsum([self.plant.states, *[len(self.u_offset)] * 2])

        def across(causes: Array) -> Array:
            x, old, new, d = jnp.split(causes, splits)
            interval = first._replace(d=d)
            return self._integrated(
                x, interval, lambda i: jnp.where(i > lag, new, old), even_length
            )

        matrix = jax.jacfwd(across)(jnp.zeros(splits[-1] + self.plant.disturbances))

        def move(x: Array, interval: Interval, inputs: _Inputs, _: Array) -> Array:
            old, new = inputs(interval.row + lag), inputs(interval.row + lag + 1)
            return product(matrix, jnp.concatenate([x, old, new, interval.d]))

        return move

    def _integrated(self, x: Array, interval: Interval, inputs: _Inputs, length: Array) -> Array:
        """x after `length` of the interval, piece by piece between the late input's steps."""
        rows, _, until = self._located(interval.row, -self.input_age)

        def piece(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, done, rows, until = state
            nearest = until[jnp.argmin(until)]
            end = jnp.where(nearest <= length, nearest, length)
            part = interval._replace(
                t=interval.t + done * self.dt, dt=(end - done + epsilon()) * self.dt
            )
            between = functools.partial(self._between, rows)
            x = self.flow(x, inputs(rows), part, between, is_whole=False)
            steps = (nearest <= length) & (np.arange(len(rows)) == jnp.argmin(until))
            rows = rows + steps
            hold = 1.0 if self.stamps is None else self.stamps[rows + 1] - self.stamps[rows]
            return x, end, rows, until + jnp.where(steps, hold, 0.0)

        start = x, jnp.zeros(()), rows, until
        if self.delays.input_delay is None:
            return piece(jnp.zeros(()), start)[0]
        if self.is_even:
            return jax.lax.fori_loop(0, len(rows) + 1, piece, start)[0]
        crossed = self._located(interval.row, length - self.input_age)[0] - rows
        return bounded_loop(piece, start, batch_maximum(crossed.sum().astype(jnp.int32) + 1))[0]

    def _between(self, rows: Array, t: Array, held: Array) -> Float[Array, " m"]:
        """`Signal.between` for the late input, whose channels are in these `rows`."""
        signal = self.scenario.u
        if signal.function is None:
            return held
        values = jnp.stack([signal.between(t - age * self.dt, held) for age in self.input_age])
        values = values[0] if len(values) == 1 else jnp.diagonal(values)
        return jnp.where(rows < 0, 0.0, values - self.u_offset)

    def _felt(self, interval: Interval, since: Array | float, inputs: _Inputs) -> Array:
        """The input that the plant feels, so long after the interval's start."""
        rows, past, _ = self._located(interval.row, since - self.input_age)
        if self.plant.dt is not None:
            return inputs(rows) + past * (inputs(rows + 1) - inputs(rows))
        return self._between(rows, interval.t + since * self.dt, inputs(rows))

    def _output(self, x: Array, interval: Interval, since: Array | float, inputs: _Inputs) -> Array:
        d = self.scenario.d.between(interval.t + since * self.dt, interval.d)
        y = jnp.asarray(self.plant.output(x, self._felt(interval, since, inputs), d))
        return y if self.delays.y_offset is None else y + self.delays.y_offset

    def _reading(self, now: Array, states: Callable[[Array], Array], inputs: _Inputs) -> Array:
        """What the sensor sees in the row `now`, where `states` gives x in any row up to that."""

        def at_row(row: Array) -> tuple[Array, Interval]:
            kept = jnp.clip(row, 0, now)
            interval = row_of(jax.tree.map(jnp.asarray, self.intervals), kept)
            return states(kept), interval._replace(row=jnp.minimum(row, now))

        def late_by(age: Array, move: Callable[..., Array]) -> Array:
            row, since, _ = self._located(now, -age)
            x, interval = at_row(row)
            if self.plant.dt is not None:
                old = self._output(x, interval, 0.0, inputs)
                return old + since * (self._output(*at_row(row + 1), 0.0, inputs) - old)
            since = jnp.where(row < 0, 0.0, since)
            interval = interval._replace(row=jnp.maximum(row, 0))
            moved = move(x, interval, inputs, since)
            if interval.process_noise is not None:
                moved += interval.process_noise * (since * self.dt / interval.dt)
            started = functools.partial(jnp.where, row >= 0)
            return self._output(started(moved, x), interval, since, lambda i: started(inputs(i), 0))

        if self.delays.output_delay is None:
            return self._output(*at_row(now), 0.0, inputs)
        seen = jnp.stack(list(map(late_by, self.output_age, self._parts)))
        return seen[0] if len(seen) == 1 else jnp.diagonal(seen)
