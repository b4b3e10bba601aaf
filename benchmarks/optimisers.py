"""Tuning 24 gains to within 1 % of the Kalman filter: gradients against gradient-free search."""

import contextlib
import time
from collections.abc import Callable, Iterator

import cma
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
from timing import Row, faster

import jaxobs as jo

PROCESS, SENSOR, SKIP = 0.1, 0.3, 200
# A peer is stopped once it has taken this many times as long as tune.
PATIENCE = 12


class _Finished(Exception):
    pass


def against_search() -> Iterator[Row]:
    rng = np.random.default_rng(8)
    A = rng.normal(size=(8, 8))
    A *= 0.98 / np.abs(np.linalg.eigvals(A)).max()
    plant = jo.LinearPlant(A, None, rng.normal(size=(3, 8)), dt=1.0)
    for runs in (16, 256):
        yield from _compare(plant, runs)


def _compare(plant: jo.LinearPlant, runs: int) -> Iterator[Row]:
    def true_error(gain: np.ndarray) -> float:
        kept = np.eye(8) - gain @ plant.C
        added = PROCESS**2 * kept @ kept.T + SENSOR**2 * gain @ gain.T
        if np.abs(np.linalg.eigvals(kept @ plant.A)).max() >= 1:
            return np.inf
        return float(np.trace(scipy.linalg.solve_discrete_lyapunov(kept @ plant.A, added)))

    goal = 1.01 * true_error(jo.kalman_gain(plant, PROCESS**2, SENSOR**2))
    start = jo.LuenbergerObserver(plant, gain=jo.kalman_gain(plant, 1e-4 * PROCESS**2, SENSOR**2))
    scenario = jo.Scenario(plant, np.arange(2000), noise=SENSOR, process_noise=PROCESS)
    logs = [jo.simulate(scenario, key=k) for k in range(runs)]
    y, x = (jnp.stack([getattr(log, name) for log in logs]) for name in "yx")

    jax.clear_caches()
    began = time.perf_counter()
    fit = jo.tune(start, logs, skip=SKIP, holdout=0)
    ours = time.perf_counter() - began
    assert true_error(fit.observer.gain) < goal

    @jax.jit
    def loss(gain: jax.Array, y: jax.Array, x: jax.Array) -> jax.Array:
        observer = start.replace(gain=gain)
        estimates = jax.vmap(lambda y: jo.estimate(observer, jo.Log(logs[0].t, y)).x)(y)
        return jnp.mean(jnp.sum((estimates - x)[:, SKIP:] ** 2, axis=-1))

    # Both peers are told the right scale for a gain, which tune has to find for itself.
    first, spread = start.gain.ravel(), 0.05
    simplex = {"initial_simplex": first + spread * np.eye(25, 24), "adaptive": True}
    endless = {"maxfev": 10**9, "xatol": 0, "fatol": 0}
    searches: dict[str, Callable[[Callable[[np.ndarray], float]], object]] = {
        "Nelder-Mead": lambda f: scipy.optimize.minimize(
            f, first, method="Nelder-Mead", options=simplex | endless
        ),
        "CMA-ES": lambda f: cma.CMAEvolutionStrategy(
            first, spread, {"verbose": -9, "seed": 1}
        ).optimize(f),
    }
    for name, search in searches.items():
        jax.clear_caches()
        began, best, evaluations, reached = time.perf_counter(), np.inf, 0, False

        def objective(gain: np.ndarray, began: float = began) -> float:
            nonlocal best, evaluations, reached
            value, evaluations = float(np.nan_to_num(loss(gain, y, x), nan=1e300)), evaluations + 1
            if value < best:
                best, reached = value, true_error(gain.reshape(8, 3)) < goal
            if reached or time.perf_counter() - began > PATIENCE * ours:
                raise _Finished
            return value

        with contextlib.suppress(_Finished):
            search(objective)
        theirs = time.perf_counter() - began
        detail = (
            f"{ours:.1f} s and {len(fit.history) - 1} gradients against {theirs:.0f} s and "
            f"{evaluations:,} losses{'' if reached else ', stopped short of the goal'}"
        )
        yield faster(
            f"Tuning 24 gains on {2000 * runs:,} samples, against {name}", ours, theirs, 1.5, detail
        )
