"""Unwrapping and gating, for each channel on its own.

A sample is judged against the best so far of a few fading-memory polynomial trackers. They are the
guard's own, so the verdicts are the same for any observer, and do not change as it is tuned.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...numerics.arrays import Array

# Each tracker's α-β-γ gains on value, slope and curvature. The first is a plain average, for
# noise alone, and the others have all three poles at m.
_GAINS = (
    (0.25, 0.0, 0.0),
    *((1 - m**3, 1.5 * (1 - m) ** 2 * (1 + m), (1 - m) ** 3) for m in (0.95, 0.8, 0.5, 0.0)),
)
# The usual error and the recent one are means over this many samples.
_USUAL, _RECENT = 64, 5
# The gate is open until this many samples have been taken.
WARM_UP = 12
# Errors count towards the usual one up to this many times it.
_MOST_COUNTED = 4.0
# Two steps that differ by less than this share are the same number of counts.
_ROUNDING = 1e-3
_DEVIATION_PER_MEAN = math.sqrt(math.pi / 2)
# After this many rejections in a row the change is real.
MOST_REJECTED = 3
# It is a jump, and no change of speed, if the miss has meanwhile changed by under this share.
_STEADY = 0.35
# A pause of more than this many usual spacings is a hole.
_HOLE = 10


class Verdict(NamedTuple):
    """What the guard makes of one sample."""

    # What unwrapping adds to the sample.
    unwrapping: Float[Array, " p"]
    rejected: Bool[Array, " p"]
    # Whether the sample is outside the gate, even if it is let through.
    is_outside: Bool[Array, " p"]
    # How far it is from where the earlier samples point.
    miss: Float[Array, " p"]
    # Whether it shows that the samples which were rejected have jumped, and stayed there.
    has_jumped: Bool[Array, " p"]

    @staticmethod
    def none(outputs: int) -> "Verdict":
        zero, no = jnp.zeros(outputs), jnp.zeros(outputs, bool)
        return Verdict(zero, no, no, zero, no)


class _Trackers(NamedTuple):
    # Value, slope and curvature, at the last sample.
    states: Float[Array, "3 trackers p"]
    # Mean errors. After a real change the recent one shows which trackers have yet to catch up.
    usual: Float[Array, "trackers p"]
    recent: Float[Array, "trackers p"]

    def ahead(self, age: Float[Array, " p"]) -> "_Trackers":
        """The trackers, extrapolated by `age` seconds."""
        h = age[None]
        value, slope, curvature = self.states
        moved = value + h * (slope + h * curvature / 2), slope + h * curvature, curvature
        return self._replace(states=jnp.stack(moved))

    def best(self) -> tuple[Array, Array, Array]:
        """The best tracker's value and slope, and the standard deviation of its error."""
        errors = jnp.maximum(self.usual, self.recent / 2)
        is_best = np.arange(len(errors))[:, None] == errors.argmin(axis=0)[None]
        value, slope, _ = (is_best[None] * self.states).sum(axis=1)
        return value, slope, _DEVIATION_PER_MEAN * errors.min(axis=0)

    def corrected(self, y: Array, span: Array, taken: Array, resolution: Array) -> "_Trackers":
        """The trackers after the sample `y`, which follows `taken` others."""
        is_first, taken = (taken == 0)[None], taken[None]
        error = jnp.where(is_first, 0.0, y[None] - self.states[0])
        # The gains on slope and curvature are per span, and per span squared.
        gains = np.transpose(_GAINS)[:, :, None] / span[None, None] ** np.arange(3)[:, None, None]
        states = jnp.asarray(self.states) + gains * error[None]
        least = jnp.maximum(self.usual, resolution[None])
        most = jnp.where((taken >= WARM_UP) & (least > 0), _MOST_COUNTED * least, jnp.inf)
        states = states.at[0].set(jnp.where(is_first, y[None], states[0]))
        usual = self.usual + (jnp.minimum(abs(error), most) - self.usual) / jnp.maximum(taken, 1)
        return _Trackers(states, usual, self.recent + (abs(error) - self.recent) / _RECENT)


class Guard(NamedTuple):
    """What the guard remembers of each channel."""

    trackers: _Trackers
    # The last sample that was taken, the step to it, and the least change in such a step.
    last: Float[Array, " p"]
    step: Float[Array, " p"]
    resolution: Float[Array, " p"]
    # Seconds since that sample, since the last that was present, and usually between two.
    last_age: Float[Array, " p"]
    age: Float[Array, " p"]
    spacing: Float[Array, " p"]
    # How many samples were taken, up to `_USUAL`, and how many in a row were outside the gate.
    taken: Float[Array, " p"]
    outside: Float[Array, " p"]
    # The miss of the first of those.
    first_miss: Float[Array, " p"]

    @staticmethod
    def empty(outputs: int, dt: Array) -> "Guard":
        zero = jnp.zeros(outputs)
        states = jnp.zeros((3, len(_GAINS), outputs))
        trackers = _Trackers(states, *states[:2])
        return Guard(trackers, zero, zero, zero, zero, zero, zero + dt, zero, zero, zero)

    def aged(self, dt: Array) -> "Guard":
        return self._replace(last_age=self.last_age + dt, age=self.age + dt)

    def verdict(self, y: Array, present: Array, wrap: Array, gate: Array) -> Verdict:
        """Judge a sample. `wrap` and `gate` are infinite for a channel that has none."""
        # Only across a hole is the slope trusted, since a wrong one could add a turn each sample.
        hole = jnp.maximum(self.last_age - self.spacing, 0.0)
        near = self.last + self.trackers.best()[1] * hole
        modulus = jnp.where(jnp.isinf(wrap), 1.0, wrap)
        turns = jnp.round((near - y) / modulus) * (present & ~jnp.isinf(wrap) & (self.taken > 0))
        expected, _, deviation = self.trackers.ahead(self.age).best()
        deviation = jnp.maximum(deviation, self.resolution / 2)
        # A parabola's error of extrapolation grows with the cube of the time.
        allowed = gate * deviation * jnp.maximum(self.age / self.spacing, 1.0) ** 3
        miss = y + turns * modulus - expected
        is_outside = (jnp.abs(miss) > allowed) & present & (self.taken >= WARM_UP)
        is_steady = jnp.abs(miss - self.first_miss) < _STEADY * jnp.abs(self.first_miss)
        has_jumped = is_outside & (self.outside == MOST_REJECTED) & is_steady
        rejected = is_outside & (self.outside < MOST_REJECTED)
        return Verdict(turns * modulus, rejected, is_outside, miss, has_jumped)

    def after(self, y: Array, present: Array, verdict: Verdict) -> "Guard":
        """The guard after a sample. A rejected one only moves its clocks and counts."""
        y = y + verdict.unwrapping
        ahead = self.trackers.ahead(self.age)
        jump = jnp.where(verdict.has_jumped, verdict.miss, 0.0)
        ahead = ahead._replace(states=ahead.states + np.eye(3, 1)[:, :, None] * jump[None, None])
        outside = (self.outside + 1) * (verdict.is_outside & ~verdict.has_jumped)
        first_miss = jnp.where(
            self.outside == 0, verdict.miss * verdict.is_outside, self.first_miss
        )
        # After a hole the trackers must catch up, as after a real change.
        outside = jnp.where(self.age > _HOLE * self.spacing, MOST_REJECTED, outside)
        passed = self._replace(
            trackers=ahead, age=0 * self.age, outside=outside, first_miss=first_miss
        )
        is_first = self.taken == 0
        step = jnp.where(is_first, 0.0, y - self.last)
        bend = jnp.abs(step - self.step)
        is_finer = bend > _ROUNDING * jnp.abs(step)
        is_finer &= (bend < self.resolution) | (self.resolution == 0)
        is_finer &= self.taken > 1
        # One hole must not become the usual spacing.
        longest = jnp.where(self.taken < WARM_UP, jnp.inf, _USUAL * self.spacing)
        change = (jnp.minimum(self.age, longest) - self.spacing) / jnp.maximum(self.taken, 1)
        # A sample in a burst says no more of the slope than one at the usual spacing.
        span = jnp.maximum(self.age, self.spacing)
        taken = passed._replace(
            trackers=ahead.corrected(y, span, self.taken, self.resolution),
            last=y,
            step=step,
            resolution=jnp.where(is_finer, bend, self.resolution),
            last_age=0 * self.age,
            spacing=self.spacing + ~is_first * change,
            taken=jnp.minimum(self.taken + 1, _USUAL),
        )
        return _by_channel(present, _by_channel(verdict.rejected, passed, taken), self)


def _by_channel(condition: Bool[Array, " p"], chosen: Guard, otherwise: Guard) -> Guard:
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(condition, a.shape), a, b), chosen, otherwise
    )
