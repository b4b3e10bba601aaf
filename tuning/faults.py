"""Are bad estimates flagged, and good ones left alone? `differentiate` on healthy and faulty logs.

An estimate is bad if its speed is off by more than `BAD` times the error of `filtfilt`, which is
tuned on the truth and is spared the fault.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
import scipy.signal
from common import Row, better, report
from matplotlib.axes import Axes

import jaxobs as jo

LOGS, BAD, MOST = 240, 2.0, 2.0
# The detectors were developed on lower seeds.
FIRST_SEED = 1008
MOTIONS = ("tones", "chirp", "moves", "random", "wiggle")
NOISES = ("white", "filtered", "quantised")
FAULTS = ("step", "impact", "frozen", "saturated", "repeated", "spikes")
# The motions are made at this many times the sample rate, so that their speed is known.
FINE = 8


class Trial(NamedTuple):
    motion: str
    noise: str
    fault: str | None
    # The speed's error over that of `filtfilt`.
    ratio: float
    findings: list[str]


def low_passed(rng: np.random.Generator, samples: int, cycles: float, order: int) -> np.ndarray:
    """Noise of unit size, with a cutoff of so many `cycles` a sample."""
    sections = scipy.signal.butter(order, cycles, fs=1, output="sos")
    values = scipy.signal.sosfilt(sections, rng.normal(size=2 * samples))[samples:]
    return values / values.std()


def motion_of(kind: str, samples: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A position of about unit size, and its speed per sample."""
    t, pace = np.arange(FINE * samples) / FINE, 10 ** rng.uniform(-2.8, -2.1)
    turns = 2 * np.pi * pace * t + rng.uniform(0, 6)
    if kind == "tones":
        x = np.sin(turns) + rng.uniform(0, 0.5) * np.sin(rng.uniform(1.5, 3) * turns)
    elif kind == "chirp":
        x = np.sin(turns * (0.5 + t / samples))
    elif kind == "moves":
        x = np.cumsum(np.clip(2.5 * scipy.signal.sawtooth(turns, 0.5), -1, 1))
    elif kind == "random":
        x = low_passed(rng, len(t), pace / FINE, 4)
    else:
        x = np.sin(turns / 8) + 0.01 * low_passed(rng, len(t), rng.uniform(0.008, 0.02) / FINE, 3)
    x = x / x.std()
    return x[::FINE], np.gradient(x, t)[::FINE]


def measured(x: np.ndarray, kind: str, size: float, rng: np.random.Generator) -> np.ndarray:
    if kind == "filtered":
        return x + size * low_passed(rng, len(x), rng.uniform(0.08, 0.25), 2)
    white = size * rng.normal(size=len(x))
    return x + white if kind == "white" else 3 * size * np.round((x + white / 3) / (3 * size))


def with_fault(fault: str | None, y: np.ndarray, at: int, size: float, hold: int) -> np.ndarray:
    """The reading of a sensor that has this fault. An impact is in the motion instead."""
    rows, rng = np.arange(len(y)), np.random.default_rng(at)
    readings = {
        "step": y + size * (rows >= at),
        "frozen": np.where(rows < at, y, y[at]),
        "saturated": np.minimum(y, np.quantile(y, rng.uniform(0.7, 0.95))),
        "repeated": y[rows // hold * hold],
        "spikes": y + size * (rng.random(len(y)) < 0.005),
    }
    return readings.get(fault or "", y)


def trial(seed: int) -> Trial:
    rng = np.random.default_rng(seed)
    motion, noise = str(rng.choice(MOTIONS)), str(rng.choice(NOISES))
    fault = FAULTS[seed // 2 % len(FAULTS)] if seed % 2 else None
    samples, dt = rng.integers(1500, 6000), 10 ** rng.uniform(-4, 0)
    x, speed = motion_of(motion, samples, rng)
    size = 10 ** (rng.uniform(-4.5, -3.5) if motion == "wiggle" else rng.uniform(-4, -1.7))
    at, leap = (
        int(rng.uniform(0.2, 0.8) * samples),
        rng.choice([-1, 1]) * 10 ** rng.uniform(-0.5, 0.5),
    )
    change = 2 * leap * speed.std() * (np.arange(samples) >= at) * (fault == "impact")
    struck = measured(x + change * (np.arange(samples) - at + 0.5), noise, size, rng)
    healthy = measured(x, noise, size, rng) if fault == "impact" else struck
    scored = slice(samples // 20, -samples // 20)

    def filtfilt_error(order: int, cycles: float) -> float:
        sections = scipy.signal.butter(order, cycles, fs=1, output="sos")
        smooth = scipy.signal.sosfiltfilt(sections, healthy, padlen=1000)
        return np.linalg.norm((np.gradient(smooth) - speed)[scored])

    best = min(filtfilt_error(n, f) for n in (2, 4) for f in np.geomspace(0.002, 0.4, 30))
    y, truth = with_fault(fault, struck, at, leap, rng.integers(3, 11)), speed + change
    unit = 10 ** rng.uniform(-3, 3)
    found = jo.differentiate(jo.Log(np.arange(samples) * dt, unit * (y + 3)))
    error = np.linalg.norm((found.smoothed.x[:, 1] * dt / unit - truth)[scored])
    return Trial(motion, noise, fault, float(error / best), [each.kind for each in found.findings])


def study(quick: bool, ax: Axes) -> list[Row]:
    trials = [trial(FIRST_SEED + k) for k in range(4 if quick else LOGS)]
    bad = [each for each in trials if each.ratio > BAD]
    silent = [each for each in bad if not each.findings]
    # A finding that names a real fault is right, however well the estimate has come through it.
    good = [each for each in trials if each.ratio <= BAD and each.fault is None]
    alarms = [each for each in good if each.findings]
    print(f"Of {len(trials)} estimates, {len(bad)} are bad, and {len(silent)} of those silently")
    print(f"Of {len(good)} good ones from healthy logs, {len(alarms)} have a finding")
    print(*silent, *alarms, sep="\n")
    for place, fault in enumerate((None, *FAULTS)):
        own = [each for each in trials if each.fault == fault]
        print(f"{fault}:", dict(Counter(" and ".join(each.findings) for each in own)))
        for is_flagged, style in ((False, "C0."), (True, "C1x")):
            ratios = [each.ratio for each in own if bool(each.findings) == is_flagged]
            label = ("no finding", "a finding")[is_flagged] if fault is None else None
            ax.semilogx(ratios, np.full(len(ratios), place + is_flagged / 5), style, label=label)
    ax.set_yticks(range(1 + len(FAULTS)), ("healthy", *FAULTS))
    ax.set(xlabel="error of the speed, over that of filtfilt with no fault")
    shares = {
        "bad and silent, % of all": 100 * len(silent) / len(trials),
        "good but flagged, % of the good": 100 * len(alarms) / max(len(good), 1),
    }
    # Among the few logs of a quick run, one is already over the aim.
    most = max(MOST, 150 / len(trials))
    return [better(name, np.nan, share, most, "the aim") for name, share in shares.items()]


if __name__ == "__main__":
    report(study)
