"""Sweeps, long logs and long files. A job that needs its own process runs this file again."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.testing import assert_allclose
from timing import Row, at_most, faster, race, seconds

import jaxobs as jo

RUNS = 10_000


def demo_sweep(runs: int, samples: int = 4000) -> jo.Sweep:
    from jaxobs.cli import demo

    plant, t = demo.scenario().plant, np.arange(samples) * 0.01
    scenario = jo.Scenario(plant, t, (5, 20), demo.drive, demo.load, noise=0.01)
    observer = jo.HighGainObserver(plant, 19.0, (6, 11, 6))
    return jo.sweep(observer, scenario, 0, runs, skip=samples / 400, x0=demo.START)


def apart(job: str, cores: int) -> list[float]:
    command = [sys.executable, __file__, job, str(cores)]
    return [float(word) for word in subprocess.check_output(command, text=True).split()]


def against_numba() -> Iterator[Row]:
    import numba_peers

    result = demo_sweep(RUNS)
    log, constants = result.replay(0), numba_peers.constants(19, 0.01)
    truth, u = np.hstack([log.x, log.d]), log.u[:, 0].copy()
    same_noise = numba_peers.estimate(log.y[:, 0].copy(), u, result.x0, constants)[1000:, 2]
    assert_allclose(np.sqrt(np.mean((same_noise - log.d[1000:, 0]) ** 2)), result.rmse_d[0, 0])

    def theirs() -> np.ndarray:
        return numba_peers.sweep(RUNS, truth, u, result.x0, constants, 0.01, 1000)

    expected = theirs().mean(axis=0)[:2, 2]
    assert_allclose([result.rmse_d.mean(), result.peak_d.mean()], expected, rtol=0.01)
    ours, peer = race(lambda: demo_sweep(RUNS), theirs, rounds=5)
    detail = f"{ours.best:.2f} against {peer.best:.2f} s"
    yield faster(
        "Sweep of 10,000 runs × 4,000 samples, against numba on every core",
        ours.best,
        peer.best,
        1.5,
        detail,
    )
    most, fewer = race(lambda: demo_sweep(10 * RUNS), lambda: demo_sweep(RUNS), rounds=2)
    yield at_most("10× the runs", most.best, fewer.best, 11, f"{most.best:.1f} s for 100,000")


def cores_and_memory() -> Iterator[Row]:
    (one, _), (two, _) = apart("sweep", 1), apart("sweep", 2)
    yield faster(
        "The same sweep on two cores, against one", two, one, 1.7, f"{two:.2f} against {one:.2f} s"
    )
    took, peak = apart("million runs", 2)
    yield Row(
        "1,000,000 runs × 1,000 samples", f"{peak:.2f} GB, {took:.0f} s", "under 1.5 GB", peak < 1.5
    )
    for name in ("high gain", "mixing", "sinusoid"):
        peak = apart(name, 2)[1]
        yield Row(f"Tuning on a million samples, {name}", f"{peak:.2f} GB", "under 1 GB", peak < 1)


def reading() -> Iterator[Row]:
    import pandas as pd
    import pyarrow.csv

    measured = []
    with tempfile.TemporaryDirectory() as folder:
        k, path = np.arange(1_000_000), f"{folder}/log.csv"
        stamps = {
            "seconds": ("time", k / 1000),
            "jittered µs": (
                "time_us",
                1000 * k + np.random.default_rng(0).integers(20, size=len(k)),
            ),
            "epoch ns": ("time_ns", 1_700_000_000 * 10**9 + k * 10**6),
            "ISO dates": ("time", np.datetime64("2024-01-01", "ms") + k),
        }
        for kind, (heading, t) in stamps.items():
            pyarrow.csv.write_csv(pyarrow.table({heading: t, "y": np.sin(k / 1000).round(6)}), path)
            # Unless it is asked to, pandas leaves dates as text.
            peer = partial(pd.read_csv, path, parse_dates=[0] if "dates" in kind else None)
            ours, theirs = race(partial(jo.read_log, path, 0, 1), peer, rounds=9)
            work = f"`read_log`, a million rows in {kind}, against pandas"
            yield at_most(
                work, ours.best, theirs.best, 2, f"{ours.best:.2f} against {theirs.best:.2f} s"
            )
        for rows in (1_000_000, 10_000_000):
            t = np.arange(rows) / 1000
            pyarrow.csv.write_csv(pyarrow.table({"time": t, "y": np.sin(t).round(6)}), path)
            measured.append(apart(path, 2))
    (short, _), (long, peak) = measured
    detail = f"{long:.1f} s and {peak:.2f} GB for ten million"
    yield at_most("`read_log`, 10× the rows", long, short, 11, detail)


def tune_a_long_log(name: str) -> None:
    from jaxobs.cli import demo

    t = np.arange(1_000_000) * 0.01
    observer = {
        "high gain": lambda: jo.HighGainObserver(demo.scenario().plant, 10.0),
        "mixing": lambda: jo.MixingObserver(jo.LinearPlant(-1, 1, 1), 6.0, -2),
        "sinusoid": lambda: jo.SinusoidObserver(None, 2, True, (0.5, 5)),
    }[name]()
    jo.tune(observer, jo.Log(t, np.sin(t) + np.sin(2 * t), np.cos(t)), starts=1, steps=2)


if __name__ == "__main__":
    job, cores = sys.argv[1], int(sys.argv[2])
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    jo.configure()
    if job == "sweep":
        took = race(lambda: demo_sweep(RUNS), rounds=5)[0].best
    elif job.endswith(".csv"):
        read_log = jo.read_log
        took = race(lambda: read_log(job), rounds=3)[0].best
    else:
        took = seconds(
            lambda: demo_sweep(1_000_000, 1000) if job == "million runs" else tune_a_long_log(job)
        )
    # Unlike getrusage's, this peak is not inherited from the parent process.
    with open("/proc/self/status", encoding="utf-8") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    print(took, peak * 1024 / 1e9)
