"""Closed forms for least squares on a harmonic oscillator."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from ...errors import InputError
from ...numerics.arrays import Array, ArrayLike
from ...numerics.checks import count, finite, positive
from ...plants.linear import LinearPlant
from .operators import AbstractOperator, Operators, as_operators


@dataclass(frozen=True)
class HarmonicOscillator:
    """Closed forms for least squares on the plant x' = [[0, ω²], [−1, 0]] x, y = x₁ + x₂.

    Args:
        omega: The frequency ω in rad/s.
    """

    omega: float

    def __post_init__(self) -> None:
        positive(self.omega, "omega")

    @property
    def plant(self) -> LinearPlant:
        return LinearPlant([[0, self.omega**2], [-1, 0]], None, [1, 1])

    def exists(self, operator: AbstractOperator | Operators) -> bool:
        """Whether an observer exists: unless p(jω) / p(−jω) is the same for every operator."""
        p = self._responses(operator)
        return bool(np.linalg.matrix_rank(np.stack([np.real(p), np.imag(p)]), rtol=1e-12) == 2)

    def gain(self, operator: AbstractOperator | Operators) -> Float[Array, "2 rows"]:
        """The matrix that takes the operators' outputs to x̂, from p(±jω) alone."""
        if not self.exists(operator):
            raise InputError("No observer exists for these operators. Add one, or move one.")
        p = self._responses(operator)
        s = 1j * self.omega
        modal = np.stack([p, p.conj()])
        shapes = np.array([[-s / (1 - s), s / (1 + s)], [1 / (1 - s), 1 / (1 + s)]])
        return (shapes @ np.linalg.solve(modal @ modal.T, modal)).real

    def rows(self, delays: ArrayLike) -> Float[Array, "rows 2"]:
        """W for these delays."""
        angles = self.omega * finite(delays, "delays").reshape(-1) + np.arctan(self.omega)
        return np.hypot(1, self.omega) * np.stack([np.sin(angles) / self.omega, np.cos(angles)], 1)

    def gramian(self, delays: ArrayLike) -> Float[Array, "2 2"]:
        """WᵀW for these delays."""
        doubled = 2 * (self.omega * finite(delays, "delays") + np.arctan(self.omega))
        return self._gramian(doubled.size, np.exp(1j * doubled).sum())

    def commensurate_gramian(self, spacing: float, delays: int) -> Float[Array, "2 2"]:
        """WᵀW for the delays `spacing`, 2 `spacing`, … in closed form, however many they are."""
        k = count(delays, "delays")
        turn = self.omega * spacing
        # The sum repeats every half turn; reducing to that avoids 0 / 0.
        turn -= np.pi * round(turn / np.pi)
        size = k * np.sinc(k * turn / np.pi) / np.sinc(turn / np.pi)
        return self._gramian(k, size * np.exp(1j * ((k + 1) * turn + 2 * np.arctan(self.omega))))

    def sensitivity(self, delays: ArrayLike) -> Float[Array, "*rows"]:
        """‖∂e^{−Aλ}/∂ω‖∞ for each delay λ. Small values tolerate a wrong frequency."""
        delay = finite(delays, "delays")
        turn = self.omega * delay
        upper = np.abs(turn * np.cos(turn) + np.sin(turn))
        lower = np.abs(turn * np.cos(turn) - np.sin(turn)) / self.omega**2
        return np.abs(delay * np.sin(turn)) + np.maximum(upper, lower)

    def _gramian(self, k: int, phasors: complex) -> Float[Array, "2 2"]:
        w, cross = self.omega, phasors.imag / self.omega
        entries = [[(k - phasors.real) / w**2, cross], [cross, k + phasors.real]]
        return (1 + w**2) / 2 * np.array(entries)

    def _responses(self, operator: AbstractOperator | Operators) -> Complex[Array, " rows"]:
        """p(jω) for each operator, read off its symbol of a rotation."""
        rotation = np.array([[0, -self.omega], [self.omega, 0]])
        symbols = np.concatenate([item.symbols(rotation) for item in as_operators(operator)])
        return symbols[:, 0, 0] + 1j * symbols[:, 1, 0]
