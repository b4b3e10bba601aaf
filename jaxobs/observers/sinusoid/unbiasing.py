"""Frequencies that noise does not bias.

Least squares is exact on clean tones, and quick. But its regressors hold the noise too, which pulls
it towards wherever the filters pass most. So oscillators run beside it, and take over once they
have locked, if the fit's residual shows that the pull is large enough to matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...interface.samples import Sample
from ...numerics.arrays import Array
from ...numerics.precision import tiny
from .exosystem import Row
from .oscillators import Oscillators

# A phasor forgets this many times faster than its frequency, which damps the loop well.
_PHASOR_SPEED = 2.5
# The oscillators take over between these relative biases of the fit, and shares that they explain.
_BIAS, _EXPLAINED = (1e-3, 4e-3), (0.3, 0.5)
# They need a memory of some cycles. Under that, least squares follows a change far better.
_CYCLES = (1.5, 3.0)
# Together the corrections must stay well under the error.
_MOST_GAIN = 0.2
# The oscillators stay within this factor of the band, and this share of the Nyquist frequency.
_BEYOND_BAND, _OF_NYQUIST = 4.0, 0.999


class Lock(NamedTuple):
    oscillators: Oscillators
    offset: Float[Array, ""]
    # Recent means of the phasors' squared sizes, and of the squared error.
    powers: Float[Array, " tones"]
    error: Float[Array, ""]

    @staticmethod
    def at(frequencies: Float[Array, " tones"]) -> "Lock":
        zero = jnp.zeros(())
        return Lock(Oscillators.at(frequencies), zero, jnp.zeros(len(frequencies)), zero)

    def after(
        self, v: Array, sample: Sample, memory: Array, band: tuple[float, float], bias: bool
    ) -> "Lock":
        ahead, dt = self.oscillators.turned(sample.dt), sample.sampling.dt
        gain = jnp.minimum(_PHASOR_SPEED * dt / memory, _MOST_GAIN / len(self.powers))
        memory, gain = _PHASOR_SPEED * dt / gain, gain * sample.present[0]
        offset = jnp.where(self.error > 0, self.offset, v) * bias
        error = v - ahead.real.sum() - offset
        powers = self.powers + gain * (ahead.powers + (2 * gain * error) ** 2 - self.powers)
        limits = (
            band[0] / _BEYOND_BAND,
            jnp.minimum(band[1] * _BEYOND_BAND, _OF_NYQUIST * np.pi / dt),
        )
        return Lock(
            ahead.corrected(2 * gain * error, memory, powers, limits),
            offset + gain * error,
            powers,
            self.error + gain * (error**2 + tiny() - self.error),
        )

    def blended(self, fitted: Row, bias: Array, memory: Array, step: Array, unit: float) -> Row:
        """The model to use, given the `fitted` one and its relative `bias`."""
        warped = 2 / (step * unit) * jnp.tan(self.oscillators.frequencies * step / 2)
        model = jnp.eye(len(fitted) + 1)[len(fitted) % 2]
        for square in warped**2:
            model = jnp.roll(model, 2) + square * model
        explained = 1 - self.error / (self.error + self.powers.sum() / 2 + tiny())
        share = _rising(bias, *_BIAS) * _rising(explained, *_EXPLAINED)
        share *= _rising(memory * self.oscillators.frequencies.min() / (2 * np.pi), *_CYCLES)
        return fitted + share * (model[:-1] - fitted)


def _rising(value: Array, low: float, high: float) -> Array:
    ramp = jnp.clip((value - low) / (high - low), 0.0, 1.0)
    return ramp**2 * (3 - 2 * ramp)
