"""Textbook filters in NumPy and SciPy, which share no code with the library."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.stats


class Result(NamedTuple):
    means: np.ndarray
    covariances: np.ndarray
    smoothed_means: np.ndarray
    smoothed_covariances: np.ndarray
    log_likelihood: np.ndarray


def run(step, sensor, y, x, P):
    """`step(k, x, P)` and `sensor(k, x, P)` give a mean, a covariance, and that with x."""
    means, covariances, steps, likelihood = [], [], [], np.zeros(len(y))
    for k, sample in enumerate(y):
        if k:
            steps.append(step(k, x, P))
            x, P, _ = steps[-1]
        if (seen := ~np.isnan(sample)).any():
            expected, S, cross = sensor(k, x, P)
            S, innovation = S[np.ix_(seen, seen)], (sample - expected)[seen]
            K = np.linalg.solve(S, cross[:, seen].T).T
            x, P = x + K @ innovation, P - K @ S @ K.T
            likelihood[k] = scipy.stats.multivariate_normal.logpdf(innovation, cov=S)
        means.append(x)
        covariances.append(P := (P + P.T) / 2)
    smoothed, spreads = np.array(means), np.array(covariances)
    for k in reversed(range(len(y) - 1)):
        predicted, P, cross = steps[k]
        J = cross @ np.linalg.pinv(P, 1e-12, hermitian=True)
        smoothed[k] += J @ (smoothed[k + 1] - predicted)
        spreads[k] += J @ (spreads[k + 1] - P) @ J.T
    return Result(np.array(means), np.array(covariances), smoothed, spreads, likelihood)


def sampled(A, B, Q, dt):
    n, m = B.shape
    held = scipy.linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)
    van_loan = scipy.linalg.expm(np.block([[-A, Q], [0 * A, A.T]]) * dt)
    return held[:n, :n], held[:n, n:], van_loan[n:, n:].T @ van_loan[:n, n:]


def linear(plant, Q, R, P0, log, x0):
    n, q = plant.G.shape
    A = np.block([[plant.A, plant.G], [np.zeros((q, n)), np.eye(q) * bool(plant.dt)]])
    B, C = np.vstack([plant.B, np.zeros((q, plant.inputs))]), np.hstack([plant.C, plant.G2])
    u = np.zeros((len(log), 0)) if log.u is None else log.u

    def step(k, x, P):
        F, G, noise = (A, B, Q) if plant.dt else sampled(A, B, Q, log.t[k] - log.t[k - 1])
        return F @ x + G @ u[k - 1], F @ P @ F.T + noise, P @ F.T

    def sensor(k, x, P):
        return C @ x + plant.D @ u[k], C @ P @ C.T + R, P @ C.T

    return run(step, sensor, log.y, np.pad(np.asarray(x0, float), (0, q)), P0)


def jacobian(function, x):
    return np.transpose([function(x + 1e-20j * e).imag * 1e20 for e in np.eye(len(x))])


def extended(function, noise):
    def through(k, x, P):
        J = jacobian(function, x)
        return function(x), J @ P @ J.T + noise, P @ J.T

    return through


def unscented(function, noise):
    """With α = 1, β = 2 and κ = 3 − n."""

    def through(k, x, P):
        side, n = np.linalg.cholesky(3 * P).T, len(x)
        offsets = np.vstack([np.zeros(n), side, -side])
        values = np.array([function(x + offset) for offset in offsets])
        weights = np.append(1 - n / 3, np.full(2 * n, 1 / 6))
        mean = weights @ values
        weights[0] += 2
        weighted = weights[:, None] * (values - mean)
        return mean, (values - mean).T @ weighted + noise, offsets.T @ weighted

    return through
