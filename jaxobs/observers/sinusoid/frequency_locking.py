"""Oscillators that lock onto tones, with a frequency-locked loop each.

    e = v − Σ Re pₖ,    pₖ ← pₖ + 2 g e,    ωₖ ← ωₖ + (the turn that this gave pₖ) / memory

The phasors p that e is compared with are predictions, which know nothing of this sample's noise.
So white noise scatters the frequencies, but does not pull them.

Least squares is exact on clean tones, and quick. But its regressors hold the noise too, which pulls
it towards wherever the filters pass most. So a `FrequencyLockedLoop` runs beside it, and takes over
once it has locked, if the fit's residual shows that the pull is large enough to matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...interface.samples import Sample
from ...numerics.arrays import Array, smoothstep, tiny
from .equations import Band, Row, spread_over, unit_of

# A phasor forgets this many times faster than its frequency, which damps the loop well.
_PHASOR_SPEED = 2.5
# The oscillators take over between these relative biases of the fit, and shares that they explain.
_BIAS, _EXPLAINED = (1e-3, 4e-3), (0.3, 0.5)
# The oscillators need a memory of some cycles. Under that, least squares follows a change better.
_CYCLES = (1.5, 3.0)
# Together the corrections must stay well under the error.
_MOST_GAIN = 0.2
# The oscillators stay within this factor of the band, and this share of the Nyquist frequency.
_BEYOND_BAND, _OF_NYQUIST = 4.0, 0.999


class Oscillators(NamedTuple):
    """A phasor and a frequency for each tone. The tone itself is the phasor's real part."""

    real: Float[Array, " tones"]
    imag: Float[Array, " tones"]
    frequencies: Float[Array, " tones"]

    @staticmethod
    def at(frequencies: Float[Array, " tones"]) -> "Oscillators":
        zero = jnp.zeros(len(frequencies))
        return Oscillators(zero, zero, jnp.asarray(frequencies))

    @property
    def powers(self) -> Float[Array, " tones"]:
        return self.real**2 + self.imag**2

    def turned(self, dt: Array) -> "Oscillators":
        """The oscillators `dt` seconds later."""
        return self.rotated(jnp.cos(self.frequencies * dt), jnp.sin(self.frequencies * dt))

    def rotated(self, cos: Array, sin: Array) -> "Oscillators":
        real, imag, frequencies = self
        return Oscillators(cos * real - sin * imag, sin * real + cos * imag, frequencies)

    def turn_from(self, push: Array, powers: Array) -> Float[Array, " tones"]:
        """The angle by which `push` = 2 g e turns each phasor, given its recent squared size."""
        return -self.imag * push / (powers + tiny())

    def corrected(self, push: Array, memory: Array, powers: Array, limits: tuple) -> "Oscillators":
        """The oscillators after `push`, with their frequencies kept within `limits`."""
        frequencies = jnp.clip(self.frequencies + self.turn_from(push, powers) / memory, *limits)
        return Oscillators(self.real + push, self.imag, frequencies)


class LoopState(NamedTuple):
    # The frequencies are warped, as tan(ω dt / 2), so that a step needs no trigonometry.
    oscillators: Oscillators
    offset: Float[Array, ""]
    # Recent means of the phasors' squared sizes, and of the squared error.
    powers: Float[Array, " tones"]
    error: Float[Array, ""]


class FrequencyLockedLoop(NamedTuple):
    """The constants of the loop that runs beside least squares, and its step."""

    gain: Float[Array, ""]
    # The lowest and the highest warped frequency, and those to start from.
    limits: Float[Array, " 2"]
    guesses: Float[Array, " tones"]
    # The fit's memory in samples, and the factor from warped frequencies to the fit's.
    samples: Float[Array, ""]
    to_model: Float[Array, ""]

    @staticmethod
    def of(band: Band, tones: int, memory: Array, dt: Array) -> "FrequencyLockedLoop":
        def warped(frequencies: Array) -> Array:
            return jnp.tan(jnp.minimum(frequencies * dt, _OF_NYQUIST * np.pi) / 2)

        return FrequencyLockedLoop(
            gain=jnp.minimum(_PHASOR_SPEED * dt / memory, _MOST_GAIN / tones),
            limits=warped(np.array([band[0] / _BEYOND_BAND, band[1] * _BEYOND_BAND])),
            guesses=warped(spread_over(band, tones)),
            samples=memory / dt,
            to_model=2 / (dt * unit_of(band)),
        )

    def start(self) -> LoopState:
        zero = jnp.zeros(())
        oscillators = Oscillators.at(self.guesses)
        return LoopState(oscillators, zero, oscillators.real, zero)

    def after(self, lock: LoopState, v: Array, sample: Sample, has_offset: bool) -> LoopState:
        """The loop's state after the residual `v`. `has_offset` says that v holds a bias too."""
        warped = lock.oscillators.frequencies
        gain = self.gain * sample.present[0]
        half = warped if sample.nominal else jnp.tan(jnp.arctan(warped) * sample.samples)
        twice_cos_squared = 2 / (1 + half**2)
        ahead = lock.oscillators.rotated(twice_cos_squared - 1, twice_cos_squared * half)
        offset = jnp.where(lock.error > 0, lock.offset, v) if has_offset else jnp.zeros(())
        error = v - ahead.real.sum() - offset
        push = 2 * gain * error
        powers = lock.powers + gain * (ahead.powers + push**2 - lock.powers)
        # The tangent of a sum of angles, of which this one is small.
        change = ahead.turn_from(push, powers) * (self.gain / (2 * _PHASOR_SPEED))
        warped = (warped + change) / jnp.maximum(1 - warped * change, 0.5)
        oscillators = Oscillators(ahead.real + push, ahead.imag, jnp.clip(warped, *self.limits))
        offset = offset + gain * error if has_offset else offset
        mean_square = lock.error + gain * (error**2 + tiny() - lock.error)
        return LoopState(oscillators, offset, powers, mean_square)

    def blended(self, lock: LoopState, fitted: Row, bias: Array) -> Row:
        """The model to use, given the `fitted` one and its relative `bias`."""
        warped = lock.oscillators.frequencies
        # The oscillators' own model, s^bias ∏(s² + ω²).
        model = np.eye(len(fitted) + 1)[len(fitted) % 2]
        for square in (warped * self.to_model) ** 2:
            model = jnp.roll(model, 2) + square * model
        explained = 1 - lock.error / (lock.error + lock.powers.sum() / 2 + tiny())
        cycles = self.samples * jnp.minimum(warped.min() / np.pi, 0.5)
        share = _rising(bias, *_BIAS) * _rising(explained, *_EXPLAINED) * _rising(cycles, *_CYCLES)
        return fitted + share * (model[:-1] - fitted)


def _rising(value: Array, low: float, high: float) -> Array:
    """A smooth step from 0 at `low` to 1 at `high`."""
    return smoothstep(jnp.clip((value - low) * (1 / (high - low)), 0.0, 1.0))
