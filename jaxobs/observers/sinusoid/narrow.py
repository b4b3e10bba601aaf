"""Following a faint tone under a strong signal.

A band-pass filter takes out the strong signal, and `Oscillators` lock onto what is left. A tone is
then its oscillator divided by the filter's response. Such slow oscillators would never find a tone
by themselves, so a comb of fixed ones watches the whole band, and moves them to its peaks.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from ...data.estimates import Estimate
from ...interface.samples import Sample
from ...numerics.arrays import Array
from ...numerics.loops import select
from .equations import Band, tustin_step
from .frequency_locking import Oscillators

# The number of fixed oscillators in the comb.
_TEETH = 24
# These times are in cycles of the band's width: how long the filter rings, how soon it forgets its
# input, and how long the comb's powers are averaged.
_RINGING, _FORGETTING, _WATCHED = 4.0, 2.0, 30.0
DEFAULT_MEMORY, MEMORY_RANGE = 5.0, (1.0, 1000.0)
# A frequency is averaged over this many of its phasor's memories, which damps the loop well.
_FREQUENCY_MEMORY = 2.0
# An oscillator moves to a tooth with this many times the power of the one nearest to it.
_LOUDER = 2.0
# An error with this many times the usual power is a burst, which counts for less.
_BURST = 2.0
# The most that all oscillators' gains add up to, and the most of the Nyquist frequency to warp.
_MOST_GAIN, _OF_NYQUIST = 0.2, 0.998


class _Carry(NamedTuple):
    # The two filter sections, and the last input of each.
    sections: Float[Array, "2 2"]
    inputs: Float[Array, " 2"]
    # The last y less its tones, that rest's slope, and the first y, which the filter never sees.
    rest: Float[Array, ""]
    slope: Float[Array, ""]
    origin: Float[Array, ""]
    # Seconds since the first sample that was present, and since the last.
    elapsed: Float[Array, ""]
    missing_for: Float[Array, ""]
    oscillators: Oscillators
    powers: Float[Array, " tones"]
    comb: Oscillators
    comb_powers: Float[Array, " teeth"]
    # The error's square, recently and usually.
    recent: Float[Array, ""]
    usual: Float[Array, ""]
    # Seconds for which the error has been a burst.
    loud_for: Float[Array, ""]
    # Two older copies of the oscillators, left to coast, and the age of the younger.
    older: tuple[Oscillators, Oscillators]
    age: Float[Array, ""]
    band_error: Float[Array, ""]


class Narrowband(eqx.Module):
    """The design of an observer that listens only to its band, with its step."""

    memory: Float[Array, ""]
    dt: Float[Array, ""]
    # Each section's denominator, in `unit`s of the warped frequency. Its numerator is width · s.
    sections: Float[Array, "2 2"]
    width: Float[Array, ""]
    unit: Float[Array, ""]
    band: Band = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def __init__(self, band: Band, tones: int, memory: Array, dt: Array) -> None:
        self.band, self.count, self.memory, self.dt = band, tones, memory, dt
        low, high = self._warped(np.array(band))
        self.unit = jnp.sqrt(low * high)
        self.width = (high - low) / self.unit
        # A second-order Butterworth low-pass's pole becomes two of the band-pass's.
        half = self.width * np.exp(0.75j * np.pi) / 2
        poles = half + np.array([1, -1]) * jnp.sqrt(half**2 - 1)
        self.sections = jnp.stack([jnp.abs(poles) ** 2, -2 * jnp.real(poles)], axis=1)

    @property
    def cycle(self) -> float:
        """One cycle of the band's width, in seconds."""
        return 2 * np.pi / (self.band[1] - self.band[0])

    def start(self, x0: Array) -> _Carry:
        zero = jnp.zeros(())
        tones = Oscillators.at(self._evenly_spaced(self.count))
        comb = Oscillators.at(self._evenly_spaced(_TEETH))
        return _Carry(
            sections=jnp.zeros((2, 2)),
            inputs=jnp.zeros(2),
            oscillators=tones,
            powers=tones.real,
            comb=comb,
            comb_powers=comb.real,
            older=(tones, tones),
            **dict.fromkeys(("rest", "slope", "origin", "elapsed", "missing_for"), zero),
            **dict.fromkeys(("recent", "usual", "loud_for", "age", "band_error"), zero),
        )

    def flow(self, state: _Carry, sample: Sample, plant: Any) -> _Carry:
        """Move the oscillators and the clocks on, which does not need the sample's value."""
        dt = sample.dt
        has_started = state.elapsed > 0
        # A slope carries the rest over a few lost samples, and no further.
        slope = state.slope * jnp.exp(-state.missing_for / (4 * self.dt))
        return state._replace(
            rest=state.rest + slope * sample.shortened_after_gap().dt,
            elapsed=state.elapsed + dt * has_started,
            missing_for=state.missing_for + dt,
            oscillators=state.oscillators.turned(dt),
            comb=state.comb.turned(dt),
            older=(state.older[0].turned(dt), state.older[1].turned(dt)),
            age=state.age + dt,
        )

    def predict(self, state: _Carry) -> Float[Array, ""]:
        return state.rest + jnp.real(self._tones(state.oscillators)).sum()

    def jump(self, state: _Carry, sample: Sample) -> _Carry:
        present = sample.present[0]
        expected = self.predict(state)
        y = jnp.where(present, sample.y[0], expected)
        is_first = present & (state.elapsed == 0)
        state = state._replace(origin=jnp.where(is_first, y, state.origin))
        state, v = self._filtered(state, y - state.origin, sample.shortened_after_gap().dt)
        tracked = self._tracked(state, v, present & ~is_first)
        rest = y - jnp.real(self._tones(tracked.oscillators)).sum()
        change = (y - expected) / jnp.maximum(state.missing_for, self.dt)
        is_fresh = state.missing_for < 1.5 * self.dt
        slope = (state.slope + change / 2) * (is_fresh & ~is_first)
        return tracked._replace(
            rest=rest,
            slope=jnp.where(present, slope, state.slope),
            elapsed=jnp.where(is_first, self.dt, state.elapsed),
            missing_for=jnp.where(present, 0.0, state.missing_for),
        )

    def readout(self, state: _Carry, plant: Any) -> Estimate:
        order = jnp.argsort(state.oscillators.frequencies)
        tones = self._tones(state.oscillators)[order]
        found = state.oscillators.frequencies[order]
        extra = {"frequencies": found, "_phasors": 1j * tones, "band_error": state.band_error[None]}
        valid = state.elapsed > 2 * _RINGING * self.cycle
        return Estimate(output_disturbance=jnp.real(tones).sum()[None], valid=valid, extra=extra)

    def tones(self, row: Estimate) -> tuple[Estimate, Array]:
        """The row, and the tones' phasors."""
        extra = dict(row.extra)
        phasors = extra.pop("_phasors")
        return dataclasses.replace(row, extra=extra), phasors

    def _filtered(self, state: _Carry, y: Array, dt: Array) -> tuple[_Carry, Array]:
        """The state after the band-pass filter has taken `y`, and the filter's output."""
        sections, inputs = [], []
        for xi, poly, before in zip(state.sections, self.sections, state.inputs, strict=True):
            moved, reach = tustin_step(xi, poly, dt * self.unit, before)
            sections.append(moved + reach * y)
            inputs.append(y)
            y = self.width * sections[-1][1]
        return state._replace(sections=jnp.stack(sections), inputs=jnp.stack(inputs)), y

    def _tracked(self, state: _Carry, v: Array, present: Array) -> _Carry:
        """The state after the oscillators and the comb have been corrected by the filtered `v`."""

        def share(seconds: Array | float) -> Array:
            """One sample's share in a mean over `seconds`, or over less early in the run."""
            span = jnp.minimum(seconds, state.elapsed / 2 + self.cycle / 2)
            return present * jnp.minimum(self.dt / span, _MOST_GAIN / self.count)

        error = v - state.oscillators.real.sum()
        recent = state.recent + share(self.cycle / 4) * (error**2 - state.recent)
        ceiling = _BURST * state.usual
        is_calm = (recent <= ceiling) | (state.elapsed < _RINGING * self.cycle)
        weight = jnp.where(is_calm, 1.0, ceiling / jnp.where(is_calm, 1.0, recent))
        loud_for = jnp.where(is_calm, 0.0, state.loud_for + self.dt)
        # A burst that outlasts the filter's ringing is a change in the tones.
        adapting = jnp.where(loud_for > 2 * _RINGING * self.cycle, 0.25, _WATCHED / 3) * self.cycle
        is_early = state.elapsed < _RINGING * self.cycle
        adapted = state.usual + share(adapting) * (weight * recent - state.usual)
        usual = jnp.where(is_early, recent, adapted)
        gain = share(self.memory)
        memory = jnp.minimum(self.memory, state.elapsed / 2 + self.cycle / 2)
        push = 2 * gain * weight * error
        powers = state.powers + gain * (state.oscillators.powers + push**2 - state.powers)
        tones = state.oscillators.corrected(push, _FREQUENCY_MEMORY * memory, powers, self.band)

        tooth_gain = share(self.cycle * _TEETH / (2 * np.pi))
        tooth_push = 2 * tooth_gain * weight * (v - state.comb.real)
        comb = state.comb._replace(real=state.comb.real + tooth_push)
        watch_gain = share(_WATCHED * self.cycle)
        comb_powers = state.comb_powers + watch_gain * (comb.powers - state.comb_powers)
        tones, powers = self._moved_to_peaks(tones, powers, comb, comb_powers)

        # `band_error` is judged against a copy so old that the filter has forgotten its input.
        is_due = state.age > _FORGETTING * self.cycle
        return state._replace(
            oscillators=tones,
            powers=powers,
            comb=comb,
            comb_powers=comb_powers,
            recent=recent,
            usual=usual,
            loud_for=loud_for,
            older=select(is_due, (state.older[1], tones), state.older),
            age=jnp.where(is_due, 0.0, state.age),
            band_error=present * weight * (v - state.older[0].real.sum()),
        )

    def _moved_to_peaks(
        self, tones: Oscillators, powers: Array, comb: Oscillators, levels: Float[Array, " teeth"]
    ) -> tuple[Oscillators, Array]:
        """Move the quietest oscillator to the loudest peak that none is near, if that is louder."""
        spacing = (self.band[1] - self.band[0]) / _TEETH
        is_near = jnp.abs(tones.frequencies[:, None] - comb.frequencies[None]) < 1.01 * spacing
        loudness = (is_near * levels[None]).max(axis=1)
        beside = jnp.pad(levels, 1)
        is_peak = (levels >= beside[:-2]) & (levels >= beside[2:])
        free = levels * (is_peak & ~is_near.any(axis=0))
        moves = (np.arange(self.count) == loudness.argmin()) & (free.max() > _LOUDER * loudness)
        tooth = jax.tree.map(lambda part: part[free.argmax()], comb)
        return select(moves, tooth, tones), jnp.where(moves, free.max(), powers)

    def _tones(self, oscillators: Oscillators) -> Complex[Array, " tones"]:
        """The tones' phasors in y: the oscillators', divided by the filter's response."""
        s = 1j * self._warped(oscillators.frequencies) / self.unit
        first, second = (self.width * s / (s**2 + b * s + a) for a, b in self.sections)
        return (oscillators.real + 1j * oscillators.imag) / (first * second)

    def _warped(self, frequencies: Array) -> Array:
        return 2 / self.dt * jnp.tan(jnp.minimum(frequencies * self.dt, _OF_NYQUIST * np.pi) / 2)

    def _evenly_spaced(self, points: int) -> Float[Array, " points"]:
        return np.linspace(*self.band, 2 * points + 1)[1::2]
