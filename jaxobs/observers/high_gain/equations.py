"""The high-gain observer's equations, with d and its derivatives as the last states.

    x̂ᵢ' = x̂ᵢ₊₁ + φᵢ(x̂, u) − θⁱ kᵢ e,    e = x̂₁ − w

With a predictor, w' = x̂₂ + φ₁(x̂, u) and w(tₖ) = y(tₖ). In the continuous-output form, w = y.
The functions from `poles` on describe the linear part (φ = 0), at θ = 1 unless θ is given.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float

from ...errors import InputError
from ...numerics.arrays import Array, namespace
from ...plants.drive import DrivePlant
from ...plants.normal_forms import TriangularPlant

# Separate arrays, not the rows of one, let a batch of runs use the processor's vector units.
Chain = list[Float[Array, " channels"]]


class _Unloaded(eqx.Module):
    """A drive's φ."""

    drive: DrivePlant

    def __call__(self, x: Array, u: Array) -> Float[Array, " n"]:
        return jnp.append(0 * x[1:], self.drive.dynamics(x, u, jnp.zeros(1))[-1])


class ChainModel(NamedTuple):
    """The plant as the observer runs it: a chain of integrators, with φ's arguments saturated."""

    plant: TriangularPlant
    limits: Float[Array, "2 estimates"] | None
    # What d must be to give a unit of the chain's last link, if it is not that link itself.
    load: Float[Array, ""] | None = None

    @staticmethod
    def of(plant: TriangularPlant | DrivePlant, limits: Array | None) -> "ChainModel":
        if isinstance(plant, TriangularPlant):
            return ChainModel(plant, limits)
        chain = TriangularPlant(plant.states, _Unloaded(plant))
        if limits is not None:
            limits = jnp.hstack([limits[:, :-1], limits[:, -1:] / plant.inertia])
        return ChainModel(chain, limits, plant.inertia)

    def as_load(self, link: Array) -> Array:
        """d or a derivative of it, from its link of the chain."""
        return link if self.load is None else link * self.load

    def drift(self, chain: Chain, estimate: Chain, u: Float[Array, " m"]) -> Chain:
        """The shift of `chain`, plus φ at `estimate`."""
        drift = [*chain[1:], jnp.zeros_like(chain[0])]
        if self.plant.phi is not None:
            phi = self.plant.known_part(jnp.concatenate(self.saturated(estimate)[:-1]), u)
            for k, block in enumerate(self.blocks(phi)):
                drift[k] = drift[k] + block
        return drift

    def saturated(self, chain: Chain) -> Chain:
        """x̂ and d̂ within their limits."""
        blocks = chain[: self.plant.order + 1]
        if self.limits is None:
            return blocks
        lower, upper = map(self.blocks, self.limits)
        return [jnp.clip(*item) for item in zip(blocks, lower, upper, strict=True)]

    def blocks(self, values: Array) -> Chain:
        """`values` cut into the links of a chain."""
        channels = self.plant.channels
        return [values[k : k + channels] for k in range(0, len(values), channels)]


def injection(gains: Float[Array, " k"], theta: Float[Array, " channels"]) -> Chain:
    """The gains θⁱ kᵢ."""
    return [gain * theta ** (k + 1) for k, gain in enumerate(gains)]


def continuous_field(model: ChainModel, gains: Chain, chain: Chain, y: Array, u: Array) -> Chain:
    """x̂' in the continuous-output form, with the `gains` that `injection` gives."""
    return moved(model.drift(chain, chain, u), gains, y - chain[0])


def predictor_error(at_sample: Array, injection: Chain, t: Array | float) -> Array:
    """e at `t` seconds after a sample. Between samples e' = −θk₁e, whatever φ is."""
    return at_sample * jnp.exp(-injection[0] * t)


def transient(gains: Float[Array, " k"], theta: Float[Array, " channels"]) -> Chain:
    """The direction c for which the slow part x̂ − c·e feels no injection."""
    return [c * theta**k for k, c in enumerate(transient_shape(gains))]


def slow_field(model: ChainModel, transient: Chain, slow: Chain, error: Array, u: Array) -> Chain:
    """The slow part's derivative. It has no fast mode, so no θ can destabilise the integrator."""
    return model.drift(slow, moved(slow, transient, error), u)


def moved(chain: Chain, direction: Chain, distance: Float[Array, " channels"]) -> Chain:
    """chain + direction · distance."""
    return [block + step * distance for block, step in zip(chain, direction, strict=True)]


def poles(gains: Float[Array, " k"]) -> Array:
    return np.roots(np.concatenate([[1.0], gains]))


def error_matrix(gains: Float[Array, " k"]) -> Float[Array, "k k"]:
    return np.eye(len(gains), k=1) - gains[:, None] * np.eye(1, len(gains))


def driven_by_output(gains: Float[Array, " k"], theta: Float[Array, " p"]) -> tuple[Array, Array]:
    """A and B of the continuous-output form, x̂' = Ax̂ + By, with a θ for each channel."""
    xp = namespace(gains, theta)
    size = len(gains) * len(theta)
    B = xp.concatenate([xp.diag(gain * theta ** (k + 1)) for k, gain in enumerate(gains)])
    return np.eye(size, k=len(theta)) - B @ np.eye(len(theta), size), B


def transient_shape(gains: Float[Array, " k"]) -> Float[Array, " k"]:
    """The direction c along which the estimate moves with the predictor error e.

    Between samples e' = −k₁e whatever φ is, and x̂ − c·e feels no injection if (k₁ + shift)c = K.
    """
    shape = [gains[-1] / gains[0]]
    for gain in gains[-2::-1]:
        shape.append((gain - shape[-1]) / gains[0])
    return namespace(gains).stack(shape[::-1])


def period_map(gains: Float[Array, " k"], period: Array | float) -> Float[Array, "k k"]:
    """The matrix that takes the error from one sample to the next."""
    xp, size = namespace(gains, period), len(gains)
    reset = xp.outer(transient_shape(gains), np.eye(size)[0])
    chain = sum(np.eye(size, k=k) * period**k / math.factorial(k) for k in range(size))
    return chain @ (np.eye(size) - reset) + reset * xp.exp(-gains[0] * period)


@functools.lru_cache(maxsize=256)
def sampling_limit(gains: tuple[float, ...]) -> float:
    """The least θ·h at which the sampled error stops decaying."""
    K = np.array(gains)

    def growth(period: float) -> float:
        return np.abs(np.linalg.eigvals(period_map(K, period))).max() - 1

    roots = poles(K)
    # Start well inside the stable range, and step out of it to bracket the limit.
    period = 1e-3 * np.min(-np.real(roots) / np.abs(roots)) / np.abs(roots).max()
    if growth(period) >= 0:
        return 0.0
    while growth(1.1 * period) < 0:
        period *= 1.1
    return float(scipy.optimize.brentq(growth, period, 1.1 * period))  # pyright: ignore


def certified_period(gains: Array, theta: float, lipschitz: float, Q: Array) -> float:
    """A sample time that a Lyapunov argument proves safe. It is sufficient, and far from exact."""
    P = scipy.linalg.solve_continuous_lyapunov(error_matrix(gains).T, -Q)
    largest = np.linalg.eigvalsh(P)[-1]
    decay = theta * np.linalg.eigvalsh(Q)[0] - 2 * largest * lipschitz
    if decay <= 0:
        least = 2 * largest * lipschitz / np.linalg.eigvalsh(Q)[0]
        raise InputError(
            f"There is no certificate for a Lipschitz constant of {lipschitz:g} unless theta "
            f"exceeds {least:.6g}. The observer may still work: see sampling_limit()."
        )
    alpha = (largest**2 * gains @ gains + (theta + lipschitz) ** 2) / decay
    return float(np.pi / 2 / (alpha * theta))


def peak_gains(gains: Float[Array, " k"], sampled_at: float | None) -> Float[Array, " k"]:
    """∫|impulse response| from the last state's derivative to each error."""
    size = len(gains)
    if sampled_at is None:
        flow = error_matrix(gains)
        period = 0.05 / float(np.abs(poles(gains)).max())
        step = scipy.linalg.expm(flow * period)
    else:
        period = sampled_at
        flow = np.eye(size, k=1)
        step = period_map(gains, period)
    # Gauss-Legendre quadrature within each period.
    nodes, weights = np.polynomial.legendre.leggauss(2 if sampled_at is None else 32)
    responses = np.stack([scipy.linalg.expm(flow * period * (n + 1) / 2)[:, -1] for n in nodes], 1)
    total = np.zeros(size)
    # Stack many periods side by side, so that slow decay takes few passes.
    for _ in range(10):
        responses, weights = np.hstack([responses, step @ responses]), np.tile(weights, 2)
        step = step @ step
    while ((part := np.abs(responses) @ weights * period / 2) > 1e-12 * total).any():
        total, responses = total + part, step @ responses
    return total
