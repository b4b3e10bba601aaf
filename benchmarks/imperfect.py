"""What a lost sample, jitter, process noise or a second log costs, and what `estimate` adds."""

import functools
import itertools
import warnings
from collections.abc import Iterator

import jax
import numpy as np
from gradients import OSCILLATOR, observers
from peers import DT, MASS, N, T, per_sample, spring_log
from timing import Row, at_most, race

import jaxobs as jo
from jaxobs.cli import demo
from jaxobs.interface.step import Feed
from jaxobs.running.estimate import Job
from jaxobs.running.rollout import rollout


def every_observer() -> dict[str, jo.AbstractObserver]:
    found = {label: observer for label, (observer, _) in observers().items()}
    chain, motor = jo.TriangularPlant(2), found["Luenberger"].plant
    return found | {
        "high gain, no φ": jo.HighGainObserver(chain, 10.0),
        "high gain, continuous output": jo.HighGainObserver(chain, 10.0, predictor=False),
        "Luenberger, discrete": jo.LuenbergerObserver(MASS, 0.9),
        "least squares, convolutions": jo.LeastSquaresObserver(
            OSCILLATOR, jo.Convolutions((0.5, -2), 1.3)
        ),
        "sinusoid, narrow": jo.SinusoidObserver(None, band=(0.1, 1), narrow=True),
        "Kalman": jo.KalmanObserver(motor, (0, 0, 10), 1e-4),
    }


def jittered(t: np.ndarray, seed: int = 0) -> np.ndarray:
    return t + 0.01 * DT * np.random.default_rng(seed).normal(size=len(t))


def imperfect_logs() -> Iterator[Row]:
    log = spring_log()
    y = log.y.copy()
    y[N // 2] = np.nan
    stamps = {"even": (T, log.y), "One NaN": (T, y), "1 % jitter": (jittered(T), log.y)}
    logs = {name: jo.Log(t, y, log.u, smooth_input=True) for name, (t, y) in stamps.items()}
    for label, observer in every_observer().items():
        even, *others = race(
            *(lambda o=observer, log=log: jo.estimate(o, log) for log in logs.values()), rounds=5
        )
        limits = 5, 30 if "least squares" in label else 3
        for name, ours, limit in zip(list(logs)[1:], others, limits, strict=True):
            detail = per_sample(ours.best, even.best)
            yield at_most(f"{name}, {label}, against none", ours.best, even.best, limit, detail)


def _scanned(observer: jo.AbstractObserver, state: jo.ObserverState, feed: Feed) -> jo.Estimate:
    rows = rollout(observer, state, feed, in_blocks=False).kept
    return jax.vmap(lambda row: observer.finish(state.design, row))(rows)


def bare_scan() -> Iterator[Row]:
    log = spring_log()
    for label, observer in every_observer().items():
        job = Job.validated(observer, log, None, None)
        state, feed = job.begun(), job.feed()
        scan = jax.jit(_scanned)
        on_device = jax.device_put((observer, state, feed))
        ours, bare = race(
            lambda o=observer: jo.estimate(o, log), lambda s=scan, a=on_device: s(*a), rounds=15
        )
        detail = per_sample(ours.best, bare.best)
        yield at_most(
            f"`estimate`, {label}, against a bare scan", ours.best, bare.best, 1.3, detail
        )


def process_noise() -> Iterator[Row]:
    t = T[:4000]
    for label, observer in every_observer().items():
        if (plant := observer.plant) is None:
            continue
        signals = {"u": np.sin(t), "d": np.cos(t)}
        signals = {
            name: signals[name]
            for name, size in zip("ud", (plant.inputs, plant.disturbances), strict=True)
            if size
        }
        if label == "high gain":
            signals = {"x0": (5, 20), "u": demo.drive, "d": demo.load}
        scenarios = [
            jo.Scenario(plant, t, **signals, noise=0.01, process_noise=q) for q in (0.1, 0)
        ]
        with warnings.catch_warnings(action="ignore", category=jo.AccuracyWarning):
            noisy, plain = race(
                *(lambda s=s, o=observer: jo.sweep(o, s, 0, 1000) for s in scenarios), rounds=3
            )
        work = f"Process noise in a sweep, {label}, against sensor noise alone"
        yield at_most(
            work, noisy.best, plain.best, 4, f"{noisy.best:.2f} against {plain.best:.2f} s"
        )


def another_log() -> Iterator[Row]:
    log, seen = spring_log(), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **__: seen.append(event.endswith("backend_compile_duration"))
    )
    found, lengths = every_observer(), range(5000, 6000, 97)
    tune = functools.partial(jo.tune, loss="prediction", holdout=0, starts=1, steps=2)
    calls = {
        f"`{name}`, {label}": functools.partial(call, observer)
        for name, call in (("estimate", jo.estimate), ("tune", tune))
        for label, observer in found.items()
    }
    calls["`smooth`"] = functools.partial(jo.smooth, found["Kalman"])
    calls["`differentiate`"] = jo.differentiate
    for (name, call), stamps in itertools.product(calls.items(), ("even", "jittered")):
        compiled = []
        for n in lengths:
            seen.clear()
            t = T[:n] if stamps == "even" else jittered(T[:n], n)
            with warnings.catch_warnings(action="ignore", category=jo.AccuracyWarning):
                # With a truth, `tune` spends no time on findings.
                call(jo.Log(t, log.y[:n], log.u[:n], log.x[:n]))
            compiled.append(any(seen))
        again, others = sum(compiled[1:]), len(lengths) - 1
        work = f"{name}, on {others} more {stamps} logs up to a fifth longer"
        yield Row(work, f"{again} compiled", "under half", 2 * again < others)
        jax.clear_caches()
