"""The high-gain observer's linear part and its limits, at θ = 1 unless θ is given."""

import functools
import math

import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float

from ...errors import InputError
from ...numerics.arrays import Array
from ...numerics.tracing import namespace


def poles(gains: Float[Array, " k"]) -> Array:
    return np.roots(np.concatenate([[1.0], gains]))


def error_matrix(gains: Float[Array, " k"]) -> Float[Array, "k k"]:
    return np.eye(len(gains), k=1) - gains[:, None] * np.eye(1, len(gains))


def driven_by_output(gains: Float[Array, " k"], theta: Float[Array, " p"]) -> tuple[Array, Array]:
    """A and B of the continuous-output form, x̂' = Ax̂ + By, with a θ for each channel."""
    xp, size = namespace(gains, theta), len(gains) * len(theta)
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
    period = 1e-3 * np.min(-np.real(roots) / np.abs(roots)) / np.abs(roots).max()
    if growth(period) >= 0:
        return 0.0
    while growth(1.1 * period) < 0:
        period *= 1.1
    return float(scipy.optimize.brentq(growth, period, 1.1 * period))  # pyright: ignore


def certified_period(gains: Array, theta: float, lipschitz: float, Q: Array) -> float:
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
        nodes, weights = np.polynomial.legendre.leggauss(2)
    else:
        period = sampled_at
        flow, step = np.eye(size, k=1), period_map(gains, period)
        nodes, weights = np.polynomial.legendre.leggauss(32)
    responses = np.stack([scipy.linalg.expm(flow * period * (n + 1) / 2)[:, -1] for n in nodes], 1)
    total = np.zeros(size)
    # Stack many periods side by side, so that slow decay takes few passes.
    for _ in range(10):
        responses, weights = np.hstack([responses, step @ responses]), np.tile(weights, 2)
        step = step @ step
    while ((part := np.abs(responses) @ weights * period / 2) > 1e-12 * total).any():
        total, responses = total + part, step @ responses
    return total
