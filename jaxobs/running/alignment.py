"""For smoothing: a log with delays, as one without, and the way back to the log's own rows.

Each sample is put at the time that it saw, and each input at the time that it acted. For a
continuous plant these times and the log's own become the rows of a longer, uneven log. A discrete
plant's channels are moved by whole rows. Times here are in nominal samples.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..data.estimates import Estimate, Innovations
from ..interface.delayed import with_plant
from ..interface.input_history import in_samples, rounding_of, whole_part
from ..interface.samples import DelayRoom
from ..interface.starts import FirstSample
from ..numerics.arrays import Array, epsilon
from ..numerics.loops import row_of
from ..plants.delays import PlantDelays, without_delays
from .estimate import Job

# The entries of `extra` that belong to a channel's sample, and not to the present.
_OF_SAMPLES = (*Innovations._fields, "unwrapping", "rejected")
# The present is put this long after its stamp. On a sample itself, rounding would swamp the
# derivative in the delay while a start is still diffuse.
_MOMENT = 1e-7


class Aligned(NamedTuple):
    job: Job
    # For each of the log's rows, the aligned row of its own time, and those of its samples.
    now: Int[Array, " rows"]
    sampled: Int[Array, " rows #p"]
    # For a discrete plant, how far each output lies towards the row before its sample's.
    behind: Float[Array, " #p"] | None
    y_offset: Array | float

    def restored(self, rows: Estimate) -> Estimate:
        """The log's own rows, from those of the aligned one."""

        def sampled(values: Array, earlier: int = 0) -> Array:
            places = jnp.broadcast_to(self.sampled - earlier, (len(self.now), values.shape[1]))
            return jnp.take_along_axis(values, jnp.maximum(places, 0), axis=0)

        y = sampled(jnp.asarray(rows.y))
        if self.behind is not None:
            y += self.behind[None] * (sampled(jnp.asarray(rows.y), 1) - y)
        now = row_of(rows, self.now)
        extra = {name: sampled(rows.extra[name]) for name in _OF_SAMPLES if name in rows.extra}
        return dataclasses.replace(now, y=y + self.y_offset, extra=now.extra | extra)


def aligned(job: Job) -> Aligned:
    plant, delays = job.observer.plant, PlantDelays.of(job.observer.plant)
    u_offset, y_offset = (
        jnp.atleast_1d(0.0 if value is None else value)[None]
        for value in (delays.u_offset, delays.y_offset)
    )
    is_real = (jnp.arange(len(job.y)) < job.samples)[:, None]
    job = job._replace(
        observer=with_plant(job.observer, without_delays(plant)),
        x0=FirstSample() if isinstance(job.x0, FirstSample) else job.x0,
        y=jnp.where(is_real, job.y - y_offset, jnp.nan),
        u=job.feed().u_now - u_offset if plant.inputs != 0 else jnp.zeros((len(job.y), 0)),
    )
    ages = (in_samples(seconds, plant.dt or job.sampling.dt) for seconds in delays.in_seconds)
    moved = (_merged if plant.dt is None else _shifted)(job, *ages)
    return moved._replace(y_offset=y_offset)


def _shifted(job: Job, input_age: Array, output_age: Array) -> Aligned:
    room, plant = job.sampling._room, job.observer.plant
    assert room is not None and job.u is not None
    rows, extra = len(job.y), room.horizon
    lead = whole_part(output_age).min()
    index = jnp.arange(rows + extra, dtype=jnp.int32)[:, None] - lead

    def moved(values: Array, by: Array, before: float, after: float) -> Array:
        places = jnp.broadcast_to(index + by[None], (len(index), values.shape[1]))
        found = jnp.take_along_axis(values, jnp.clip(places, 0, rows - 1), axis=0)
        return jnp.where(places < 0, before, jnp.where(places >= rows, after, found))

    behind, late = (age - jnp.floor(age) for age in (output_age, input_age))
    y = moved(job.y, whole_part(output_age), np.nan, np.nan)
    new, old = (moved(job.u, -whole_part(input_age) - k, 0.0, 0.0) for k in (0, 1))
    observer, left = job.observer, None
    if room.late_outputs:
        # The filter holds one past sample of each output, to interpolate what is left.
        observer = with_plant(observer, plant._with_optional(output_delay=behind * plant.dt))
        left = DelayRoom(room.inputs, room.slots, 0, plant.outputs, 1)
    sampling = dataclasses.replace(job.sampling, regular=False, _room=left)
    job = job._replace(observer=observer, sampling=sampling, samples=job.samples + extra)
    y_std = None if job.y_std is None else moved(job.y_std, whole_part(output_age), 1.0, 1.0)
    job = job._replace(y=y, y_std=y_std, u=new + late[None] * (old - new), intervals=None)
    now = jnp.arange(rows, dtype=jnp.int32) + lead
    return Aligned(job, now, now[:, None] - whole_part(output_age)[None], behind, 0.0)


def _merged(job: Job, input_age: Array, output_age: Array) -> Aligned:
    assert job.u is not None
    rows, dt, u = len(job.y), job.sampling.dt, job.u
    stamps = jnp.arange(rows, dtype=float)
    if job.intervals is not None:
        stamps = jnp.cumsum(jnp.asarray(job.intervals).at[0].set(0.0)) / dt
    # Each row makes one event of each kind. Of simultaneous ones, inputs come first.
    shifts = jnp.concatenate([input_age, -output_age, jnp.full(1, _MOMENT)])
    kinds, inputs = len(shifts), len(input_age)
    early = (np.arange(kinds) < inputs) * rounding_of(jnp.abs(shifts).max())
    start = -output_age[jnp.argmin(output_age)]
    times = jax.lax.stop_gradient(stamps[:, None] + (shifts - early)[None])
    order = jnp.argsort(
        jnp.where((jnp.arange(rows) < job.samples)[:, None], times, jnp.inf).ravel()
    )
    row, kind = order // kinds, order % kinds
    # The filter starts with the promptest sensor, and has no state for what others saw before.
    is_too_early = stamps[row] + shifts[kind] < start - rounding_of(start)
    is_first = is_too_early | (jnp.arange(len(row)) == 0)
    stamp, shift = jnp.where(is_first, 0.0, stamps[row]), shifts[kind]
    shift = jnp.where(is_first, start, shift)
    steps = jnp.diff(stamp) + jnp.diff(shift)
    steps += jax.lax.stop_gradient(jnp.maximum(epsilon() - steps, 0.0))

    is_sample = kind[:, None] == inputs + np.arange(len(output_age))[None]
    y = jnp.where(is_sample & ~is_too_early[:, None], job.y[row], jnp.nan)
    latest = jnp.cumsum(kind[:, None] == np.arange(inputs)[None], axis=0) - 1

    def of_rows(places: Array) -> Array:
        places = jnp.clip(places, 0, job.samples - 1)
        return jnp.take_along_axis(u, jnp.broadcast_to(places, (len(row), u.shape[1])), axis=0)

    felt = of_rows(latest)
    if job.sampling.smooth_input:
        first = jnp.clip(latest, 0, job.samples - 2)
        since = (stamp[:, None] - stamps[first]) + (shift[:, None] - input_age[None])
        share = jnp.minimum(since / (stamps[first + 1] - stamps[first]), 1.0)
        felt = of_rows(first) + share * (of_rows(first + 1) - of_rows(first))
    sampling = dataclasses.replace(job.sampling, regular=False, _stamps="unknown", _room=None)
    y_std = None if job.y_std is None else job.y_std[row]
    job = job._replace(sampling=sampling, y=y, y_std=y_std, u=jnp.where(latest < 0, 0.0, felt))
    job = job._replace(intervals=jnp.append(1.0, steps) * dt, samples=job.samples * kinds)
    places = jnp.zeros_like(order).at[order].set(jnp.arange(len(order))).reshape(rows, kinds)
    return Aligned(job, places[:, -1], places[:, inputs:-1], None, 0.0)
