"""Oscillators that lock onto tones, with a frequency-locked loop each.

    e = v − Σ Re pₖ,    pₖ ← pₖ + 2 g e,    ωₖ ← ωₖ + (the turn that this gave pₖ) / memory

The phasors p that e is compared with are predictions, which know nothing of this sample's noise.
So white noise scatters the frequencies, but does not pull them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Complex, Float

from ...numerics.arrays import Array
from ...numerics.precision import tiny


class Oscillators(NamedTuple):
    # Real and imaginary parts. Tone k is the real part.
    real: Float[Array, " tones"]
    imag: Float[Array, " tones"]
    frequencies: Float[Array, " tones"]

    @staticmethod
    def at(frequencies: Float[Array, " tones"]) -> "Oscillators":
        zero = jnp.zeros(len(frequencies))
        return Oscillators(zero, zero, jnp.asarray(frequencies))

    @property
    def phasors(self) -> Complex[Array, " tones"]:
        return self.real + 1j * self.imag

    @property
    def powers(self) -> Float[Array, " tones"]:
        return self.real**2 + self.imag**2

    def turned(self, dt: Array) -> "Oscillators":
        return self.rotated(jnp.cos(self.frequencies * dt), jnp.sin(self.frequencies * dt))

    def rotated(self, cos: Array, sin: Array) -> "Oscillators":
        return self._replace(
            real=cos * self.real - sin * self.imag, imag=sin * self.real + cos * self.imag
        )

    def turn_from(self, push: Array, powers: Array) -> Float[Array, " tones"]:
        """`push` is 2 g e, and `powers` are the phasors' recent squared sizes."""
        return -self.imag * push / (powers + tiny())

    def corrected(self, push: Array, memory: Array, powers: Array, limits: tuple) -> "Oscillators":
        frequencies = jnp.clip(self.frequencies + self.turn_from(push, powers) / memory, *limits)
        return Oscillators(self.real + push, self.imag, frequencies)
