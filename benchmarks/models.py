"""`identify`: its fits against SIPPY's N4SID and the true model, and its time and memory."""

import contextlib
import io
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.linalg
import scipy.signal
from timing import Row

import jaxobs as jo

HOLDOUT = 0.3


class Case(NamedTuple):
    u: np.ndarray
    y: np.ndarray
    # The output with no noise, where the plant is known.
    clean: np.ndarray | None = None


def random_case(
    seed: int, has_feedback: bool, size: tuple[int, int] | None = None, samples: int = 3000
) -> Case:
    """A stable plant of order 1 to 6, up to 15 samples late, with white or coloured noise."""
    rng = np.random.default_rng(seed)
    m, p = size or [(1, 1), (1, 1), (2, 1), (2, 2), (1, 2)][seed % 5]
    n, blocks = max(rng.integers(1, 7), 2 * min(m, p) - 1), []
    while sum(map(len, blocks)) < n:
        rate, damping = 10 ** rng.uniform(-1.7, 0), rng.uniform(0.05, 0.8)
        rings = n - sum(map(len, blocks)) > 1 and rng.random() < 0.5
        blocks.append(rate * np.array([[0, 1], [-1, -2 * damping]] if rings else [[-1]]))
    A = scipy.linalg.block_diag(*blocks)
    B, C = np.abs(A).max(axis=1, keepdims=True) * rng.normal(size=(n, m)), rng.normal(size=(p, n))
    lag, fraction = rng.integers(0, 15), rng.random() * (rng.random() < 0.5)

    def held(seconds: float) -> np.ndarray:
        return scipy.linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * seconds)[:n]

    F, new = held(1)[:, :n], held(1 - fraction)[:, n:]
    old = held(1)[:, n:] - new
    hold = rng.choice([1, 5, 20])
    wanted = np.repeat(rng.normal(size=(samples // hold, m)), hold, axis=0)

    def run(gain: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, u, clean = np.zeros(n), np.zeros((samples + lag + 1, m)), np.zeros((samples, p))
        for k in range(samples):
            clean[k] = C @ x
            u[k + lag + 1] = wanted[k] - gain @ (clean[k] + noise[k])
            x = F @ x + new @ u[k + 1] + old @ u[k]
        return u[lag + 1 :], clean

    spread = run(np.zeros((m, p)), np.zeros((samples, p)))[1].std(axis=0)
    noise = scipy.signal.lfilter([1], [1, -rng.choice([0, 0.9])], rng.normal(size=(samples, p)), 0)
    noise *= spread * 10 ** rng.uniform(-1.7, -0.6) / noise.std(axis=0)
    # The loop's gain peaks at 0.9, so that it is stable with any delay.
    gain = np.linalg.pinv(-C @ np.linalg.solve(A, B))
    points = 1j * np.geomspace(1e-3, np.pi, 300)[:, None, None]
    loop = gain @ C @ np.linalg.solve(points * np.eye(n) - A, B[None])
    u, clean = run(has_feedback * 0.9 * gain / np.linalg.norm(loop, 2, (1, 2)).max(), noise)
    units = 10 ** rng.uniform(-3, 3, p)
    return Case(u * 10 ** rng.uniform(-3, 3, m), (clean + noise + 5) * units, (clean + 5) * units)


def held_out_error(case: Case, simulated: np.ndarray) -> float:
    rows = slice(round((1 - HOLDOUT) * len(case.y)), None)
    y = case.y[rows]
    errors = np.linalg.norm(y - simulated[rows], axis=0) / np.linalg.norm(y - y.mean(0), axis=0)
    return float(np.nan_to_num(errors.mean(), nan=np.inf))


def ours(case: Case) -> tuple[float, jo.Model]:
    """Neither side sees the held-out samples, not even to choose its order."""
    t, seen = np.arange(len(case.y)), slice(round((1 - HOLDOUT) * len(case.y)))
    model = jo.identify(jo.Log(t[seen], case.y[seen], case.u[seen]), kind="linear")
    return held_out_error(case, jo.simulate(jo.Scenario(model.plant, t, u=case.u)).y), model


def sippy(case: Case) -> float:
    from sippy_unipi import system_identification

    u, y = (signal[: round((1 - HOLDOUT) * len(signal))] for signal in (case.u, case.y))
    scaled = (case.u - u.mean(0)) / u.std(0)
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        outputs = ((y - y.mean(0)) / y.std(0)).T
        found = system_identification(outputs, scaled[: len(u)].T, "N4SID", IC="BIC")
        simulated = scipy.signal.dlsim((found.A, found.B, found.C, found.D, 1), scaled)[1]
    return held_out_error(case, y.mean(0) + y.std(0) * simulated)


def measured_cases() -> dict[str, Case]:
    folder = Path(os.environ.get("JAXOBS_DATA", ""))
    if not (folder / "processes").is_dir():
        return {}
    arm = scipy.io.loadmat(folder / "processes/robot_arm.mat")["robot_arm_dat"]
    heat = scipy.io.loadmat(folder / "processes/exchanger.mat")["exchanger_dat"]
    step = np.loadtxt(folder / "heater/data_step_test.csv", delimiter=",")
    both = np.loadtxt(folder / "heater/mimo_energy_balance.txt", delimiter=",", skiprows=1)
    return {
        "A flexible arm": Case(arm[:, :1], arm[:, 1:]),
        "A heat exchanger": Case(heat[:, 1:2], heat[:, 2:]),
        "A heater": Case(step[:, 1:2], step[:, 2:]),
        "Two coupled heaters": Case(both[:, 1:3], both[:, 3:5]),
    }


def model_fits() -> Iterator[Row]:
    for name, case in measured_cases().items():
        us, them = 100 - 100 * ours(case)[0], 100 - 100 * sippy(case)
        yield Row(
            f"{name}, against N4SID",
            f"{us:.1f} against {them:.1f} %",
            "at most 5 behind",
            us > them - 5,
        )
    leads, near, unreported = [], 0, 0
    for seed in range(50):
        case = random_case(seed, has_feedback=seed % 2 == 1)
        error, model = ours(case)
        leads.append(100 * (min(sippy(case), 1.0) - error))
        is_near = error <= 1.1 * held_out_error(case, np.asarray(case.clean))
        near, unreported = near + is_near, unreported + (not is_near and not model.findings)
    lead = f"{np.mean(leads):.1f} points ahead on average, {np.median(leads):.1f} in the median"
    lead += f", and {min(leads):.1f} at worst"
    yield Row(
        "50 random plants, against N4SID",
        lead,
        "ahead, and at most 5 behind",
        np.mean(leads) > 0 and min(leads) > -5,
    )
    yield Row(
        "The same, within 10 % of the true model's error", f"{near}", "at least 45", near >= 45
    )
    yield Row("The others with no finding", f"{unreported}", "none", not unreported)


def _in_a_new_process(log: str) -> tuple[float, float]:
    """The seconds and the gigabytes of `identify` on the log that this expression gives."""
    code = (
        "import resource, numpy as np, scipy.io, jaxobs as jo; jo.configure(); import models;"
        f"jo.identify({log}); print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)"
    )
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, capture_output=True, check=True
    )
    return time.perf_counter() - start, float(done.stdout)


def wide_log(samples: int) -> jo.Log:
    case = random_case(0, has_feedback=False, size=(4, 4), samples=samples)
    return jo.Log(np.arange(samples), case.y, case.u)


def stage_log(path: str) -> jo.Log:
    stage = scipy.io.loadmat(path)
    return jo.Log(stage["t"], stage["qm"], stage["vir"] * stage["gtau"])


def model_costs() -> Iterator[Row]:
    stage = Path(os.environ.get("JAXOBS_DATA", "")).absolute() / "drive" / "emps.mat"
    if stage.exists():
        seconds, _ = _in_a_new_process(f"models.stage_log({str(stage)!r})")
        yield Row(
            "`identify` on a positioning stage", f"{seconds:.0f} s", "at most 60 s", seconds <= 60
        )
    (seconds, memory), (longer, more) = (
        _in_a_new_process(f"models.wide_log({n})") for n in (10_000, 100_000)
    )
    work = "`identify` on 10,000 samples of four inputs and four outputs"
    yield Row(
        work,
        f"{seconds:.0f} s and {memory:.1f} GB",
        "at most 120 s and 2 GB",
        seconds <= 120 and memory <= 2,
    )
    ratios = f"{longer / seconds:.1f}× the time and {more / memory:.1f}× the memory"
    yield Row(
        "The same on 100,000", ratios, "at most 11×", max(longer / seconds, more / memory) <= 11
    )
