"""The adaptive laws, least squares and gradient, which learn the disturbance model from v.

In both, `poly` is the filters' polynomial. `flow` takes v at both ends of the interval, and a
`trust` from 0 to 1 that weighs the sample. `xi_and_model` gives both in phase variables.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...interface.samples import Sample
from ...numerics.arrays import Array, epsilon, tiny
from ...numerics.loops import recomputed
from ...numerics.matrices import polynomial_from_roots, product, solve_small, spectral_radius_bound
from .equations import Band, Row, spread_over, tustin_step, unit_of
from .frequency_locking import FrequencyLockedLoop, LoopState

_Ends = tuple[Array, Array]


class _FitState(NamedTuple):
    xi: Row
    # The normal equations, with their right-hand side as the last column.
    information: Float[Array, "tones tones+1"]
    model: Row
    # What is needed to take out the bias: the right-hand side's own square, and the oscillators.
    square: Float[Array, ""] | None
    lock: LoopState | None


class LeastSquaresLaw(eqx.Module):
    """Fits s^bias ∏(s² + ω²) f = 0 by least squares with forgetting, one unknown per tone.

    It keeps the normal equations, which unlike a covariance neither wind up nor lose symmetry.
    """

    poly: Row
    memory: Float[Array, ""]
    # The model is prior + Σ weight · basis. Each basis polynomial passes one tone of the prior
    # and stops the others, which conditions the fit far better than powers of s do.
    prior: Row
    basis: Float[Array, "tones s"]
    band: Band = eqx.field(static=True)
    # None for plain least squares.
    loop: FrequencyLockedLoop | None

    def __init__(
        self, poly: Row, band: Band, memory: Array, loop: FrequencyLockedLoop | None
    ) -> None:
        count, bias = divmod(len(poly), 2)
        guesses = spread_over(band, count) / unit_of(band)

        def polynomial_of(tones: Array) -> Array:
            roots = np.concatenate([1j * tones, -1j * tones, np.zeros(bias)])
            return np.append(polynomial_from_roots(roots)[::-1], 1.0)

        self.poly, self.band, self.memory, self.loop = poly, band, memory, loop
        self.prior = jnp.asarray(polynomial_of(guesses)[:-1])
        others = (np.delete(guesses, k) for k in range(len(guesses)))
        self.basis = jnp.stack([np.append(polynomial_of(tones), 0.0) for tones in others])

    def start(self) -> _FitState:
        tones = len(self.basis)
        square = lock = None
        if self.loop is not None:
            square, lock = jnp.zeros(()), self.loop.start()
        xi, information = jnp.zeros_like(self.prior), jnp.zeros((tones, tones + 1))
        return _FitState(xi, information, self.prior, square, lock)

    def flow(self, state: _FitState, sample: Sample, v: _Ends, trust: Array) -> _FitState:
        return recomputed(lambda: self._fitted(state, sample, v, trust))

    def _fitted(self, state: _FitState, sample: Sample, v: _Ends, trust: Array) -> _FitState:
        moved, reach = tustin_step(state.xi, self.poly, sample.dt * unit_of(self.band), v[0])
        xi = moved + reach * v[1]
        tones = len(self.basis)
        # The regressors, and then the value that they should explain.
        terms = jnp.append(product(self.basis, xi), ((self.poly - self.prior) * xi).sum() - v[1])
        kept = jnp.exp(-sample.dt / self.memory)
        information = state.information * kept
        information += trust * sample.samples * terms[:tones, None] * terms[None]
        # Scaled to a unit diagonal, so that the pull towards the prior is the same in any units.
        scale = 1 / jnp.sqrt(jnp.diagonal(information) + tiny())
        normal = information[:, :tones] * scale[:, None] * scale[None]
        regularised = normal + 30 * epsilon() ** 0.9 * jnp.eye(tones)
        weights, _ = solve_small(regularised, information[:, tones] * scale)
        model = self.prior + product(self.basis.T, weights * scale)
        if self.loop is None or state.lock is None or state.square is None:
            return _FitState(xi, information, model, None, None)
        square = state.square * kept + trust * sample.samples * terms[-1] ** 2
        residual = square - (weights * scale * information[:, tones]).sum()
        # What the fit leaves, beside what a relative change of one in each ω² would leave.
        squares = (spread_over(self.band, tones) / unit_of(self.band)) ** 2
        diagonal = jnp.diagonal(information)
        effects = diagonal * jnp.maximum(squares + weights * scale, squares / 100) ** 2
        is_seen = effects.min() > 0
        bias = is_seen * residual / jnp.where(is_seen, effects.min(), 1.0)
        lock = self.loop.after(state.lock, v[1], sample, has_offset=len(xi) % 2 == 1)
        return _FitState(xi, information, self.loop.blended(lock, model, bias), square, lock)

    def xi_and_model(self, state: _FitState) -> tuple[Row, Row]:
        return state.xi, state.model


class _GradientState(NamedTuple):
    xi: Row
    zeta: Row
    psi: Row


class GradientLaw(eqx.Module):
    """ξ' = Fξ + Gv,  ζ' = Fζ + Gψᵀξ,  ψ' = Γξ(ξ − ζ)ᵀPG,  where PF + FᵀP = −2I."""

    poly: Row
    F: Float[Array, "s s"]
    G: Row
    gamma: Float[Array, "s s"]
    PG: Row
    # ξ is this times the phase variables.
    basis: Float[Array, "s s"]
    inverse: Float[Array, "s s"]
    rate: Float[Array, ""]

    def __init__(self, F: Array, G: Array, gamma: Array, unit: float) -> None:
        size, identity = len(F), jnp.eye(len(F))
        powers = [G / unit]
        for _ in range(size):
            powers.append(F @ powers[-1] / unit)
        # F's characteristic polynomial, by Cayley-Hamilton.
        self.poly = -jnp.linalg.solve(jnp.stack(powers[:-1], axis=1), powers[-1])
        columns = [G / unit]
        for coefficient in self.poly[:0:-1]:
            columns.append((F @ columns[-1] + coefficient * G) / unit)
        self.basis = jnp.stack(columns[::-1], axis=1)
        self.inverse = jnp.linalg.inv(self.basis)
        lyapunov = jnp.kron(identity, F.T) + jnp.kron(F.T, identity)
        self.PG = jnp.linalg.solve(lyapunov, -2 * identity.ravel()).reshape(size, size) @ G
        self.F, self.G = F, G
        self.rate = spectral_radius_bound(F)
        self.gamma = (gamma + gamma.T) / 2 if gamma.ndim == 2 else jnp.diag(gamma * jnp.ones(size))

    def start(self) -> _GradientState:
        return _GradientState(*jnp.zeros((3, len(self.F))))

    def flow(self, state: _GradientState, sample: Sample, v: _Ends, trust: Array) -> _GradientState:
        def field(t: Any, state: _GradientState, _: None) -> _GradientState:
            xi, zeta, psi = state
            return _GradientState(
                product(self.F, xi) + self.G * (v[0] + (v[1] - v[0]) * (t / sample.dt)),
                product(self.F, zeta) + self.G * (psi * xi).sum(),
                product(self.gamma, xi) * (trust * ((xi - zeta) * self.PG).sum()),
            )

        # ζ and ψ form an oscillator, which quickens as the signal grows.
        ahead = state.xi + sample.dt * self.G * v[1]
        ringing = (ahead * product(self.gamma, ahead)).sum() * (self.G * self.PG).sum()
        rate = self.rate + jnp.sqrt(ringing + tiny())
        return sample.solve(diffrax.ODETerm(field), state, rate=rate)

    def xi_and_model(self, state: _GradientState) -> tuple[Row, Row]:
        return product(self.inverse, state.xi), self.poly - product(self.basis.T, state.psi)
