"""The demo's high-gain observer by hand in numba, with the library's arithmetic."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np


def constants(theta: float, dt: float) -> np.ndarray:
    """For gains (6, 11, 6): the predictor error's direction, its decay in half a step, and dt."""
    shape = np.array([(6 - 10 / 6) / 6, 10 / 6 * theta, theta**2])
    return np.array([*shape, math.exp(-3 * theta * dt), dt])


@numba.njit(fastmath=True, inline="always")
def _advance(
    x1: float, x2: float, d: float, lead: float, u0: float, u1: float, c: np.ndarray
) -> tuple[float, float, float]:
    z1, z2, z3 = x1 - c[0] * lead, x2 - c[1] * lead, d - c[2] * lead
    spring, h, decay, rise, substeps = math.exp(x1), c[4], c[3], u1 - u0, 1
    if (2 + spring) * (3 * h) ** 2 > 1.0137**2:
        substeps = math.ceil(3 * h * math.sqrt(2 + spring) - 0.0137)
        h, decay, rise = h / substeps, decay ** (1 / substeps), rise / substeps
    for substep in range(substeps):
        if substep:
            spring = math.exp(x1)
        half, middle = lead * decay, u0 + rise / 2
        a1, a2 = z2, z3 - 2 * x1 - x2 - spring + u0
        p, b1 = z1 + h / 2 * a1 + c[0] * half, z2 + h / 2 * a2
        b2 = z3 - 2 * p - (b1 + c[1] * half) - math.exp(p) + middle
        p, c1 = z1 + h / 2 * b1 + c[0] * half, z2 + h / 2 * b2
        c2 = z3 - 2 * p - (c1 + c[1] * half) - math.exp(p) + middle
        lead, u0 = half * decay, u0 + rise
        p, d1 = z1 + h * c1 + c[0] * lead, z2 + h * c2
        d2 = z3 - 2 * p - (d1 + c[1] * lead) - math.exp(p) + u0
        z1, z2 = z1 + h / 6 * (a1 + 2 * (b1 + c1) + d1), z2 + h / 6 * (a2 + 2 * (b2 + c2) + d2)
        x1, x2 = z1 + c[0] * lead, z2 + c[1] * lead
    return x1, x2, z3 + c[2] * lead


@numba.njit(fastmath=True)
def estimate(y: np.ndarray, u: np.ndarray, x0: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Rows of x̂₁, x̂₂, d̂ and the predicted y."""
    rows = np.empty((len(y), 4))
    x1, x2, d = x0[0], x0[1], 0.0
    for k in range(len(y)):
        if k:
            x1, x2, d = _advance(x1, x2, d, x1 - y[k - 1], u[k - 1], u[k], c)
        rows[k] = x1, x2, d, x1
    return rows


def sweep(runs: int, *arguments: Any) -> np.ndarray:
    """Each run's RMS error, peak error and settling sample, for x₁, x₂ and d, on every core."""
    cores = numba.get_num_threads()
    # `prange` would need numba's older generator, which is slower and draws only float64.
    generators = np.random.default_rng(0).spawn(cores)
    with ThreadPoolExecutor(cores) as pool:
        parts = pool.map(lambda rng: _runs(rng, runs // cores, *arguments), generators)
        return np.concatenate(list(parts))


@numba.njit(fastmath=True, nogil=True)
def _runs(
    rng: np.random.Generator,
    runs: int,
    truth: np.ndarray,
    u: np.ndarray,
    x0: np.ndarray,
    c: np.ndarray,
    noise: float,
    skipped: int,
) -> np.ndarray:
    results = np.zeros((runs, 3, 3))
    for run in range(runs):
        tally, x1, x2, d, y = np.zeros((4, 3)), x0[0], x0[1], 0.0, 0.0
        for k in range(len(truth)):
            if k:
                x1, x2, d = _advance(x1, x2, d, x1 - y, u[k - 1], u[k], c)
            y = truth[k, 0] + noise * rng.standard_normal(dtype=np.float32)
            estimates = x1, x2, d
            for j in range(3):
                size = abs(estimates[j] - truth[k, j])
                tally[3, j] = max(tally[3, j], size)
                if size > 0.05 * tally[3, j]:
                    tally[2, j] = k + 1
                if k >= skipped:
                    tally[0, j] += size * size
                    tally[1, j] = max(tally[1, j], size)
        tally[0] = np.sqrt(tally[0] / (len(truth) - skipped))
        results[run] = tally[:3]
    return results


@numba.njit(fastmath=True)
def chained_exp(x: float, times: int) -> float:
    for _ in range(times):
        x = math.exp(-x)
    return x
