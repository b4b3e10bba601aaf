"""Timing two things side by side, and one line of the report."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    best: float
    compile: float


class Row(NamedTuple):
    work: str
    measured: str
    target: str
    met: bool | None

    def __str__(self) -> str:
        verdict = {True: "met", False: "**missed**", None: ""}[self.met]
        return f"| {self.work} | {self.measured} | {self.target} | {verdict} |"


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(*calls: Callable[[], Any], rounds: int = 15) -> list[Timing]:
    """The best time of each call. They take turns, so that a busy spell slows all alike."""
    first = [seconds(call) for call in calls]
    times = zip(*([seconds(call) for call in calls] for _ in range(rounds)), strict=True)
    return [Timing(min(t), max(f - min(t), 0.0)) for f, t in zip(first, times, strict=True)]


def at_most(work: str, ours: float, theirs: float, limit: float, detail: str) -> Row:
    ratio = ours / theirs
    return Row(work, f"{ratio:.2f}× the time ({detail})", f"at most {limit:g}×", ratio <= limit)


def faster(work: str, ours: float, theirs: float, least: float, detail: str) -> Row:
    ratio = theirs / ours
    shown = f"{ratio:.0f}" if ratio > 20 else f"{ratio:.2f}"
    return Row(work, f"{shown}× faster ({detail})", f"at least {least:g}×", ratio >= least)
