"""This tree against the last release. Each runs this file in processes of its own, by turns."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from timing import Row, at_most

RELEASE, ROUNDS = "0ac640d", 3
ROOT = Path(__file__).parent.parent
# Two runs of the same code differ by this much.
NOISE = 1.25


def against_release() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        subprocess.run(["git", "-C", ROOT, "archive", "-o", archive, RELEASE], check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        rounds = [[_measured(tree) for tree in (ROOT, Path(folder))] for _ in range(ROUNDS)]
    for work in rounds[0][0]:
        ours, theirs = (min(times[work] for times in side) for side in zip(*rounds, strict=True))
        limit, detail = 1.5 if "tune" in work else NOISE, f"{ours:.3g} s against {theirs:.3g}"
        yield at_most(f"{work}, against {RELEASE}", ours, theirs, limit, detail)


def _measured(tree: Path) -> dict[str, float]:
    """Each tree runs the observers of its own benchmark."""
    paths = {"PYTHONPATH": os.pathsep.join(map(str, (tree, tree / "benchmarks")))}
    command = [sys.executable, "-P", __file__]
    return json.loads(subprocess.check_output(command, env=os.environ | paths))


def _seconds() -> Iterator[tuple[str, float]]:
    import numpy as np
    from timing import race

    import jaxobs as jo

    jo.configure()
    import gradients

    t = np.arange(5000) * 0.001
    log = jo.Log(t, np.sin(8 * t) + np.random.default_rng(0).normal(0, 1e-4, len(t)))
    observer, tune = jo.HighGainObserver(jo.TriangularPlant(2), 10.0), jo.tune
    for work in ("The first `tune`", "A second `tune`"):
        start = time.perf_counter()
        tune(observer, log)
        yield work, time.perf_counter() - start
    log = gradients.spring_log()
    for label, (observer, name) in gradients.observers().items():
        forward, reverse = race(
            lambda observer=observer: jo.estimate(observer, log),
            gradients.value_and_gradient(observer, name, log),
        )
        yield f"`estimate`, {label}", forward.best
        yield f"Gradient, {label}", reverse.best
        yield f"Compiling both, {label}", forward.compile + reverse.compile


if __name__ == "__main__":
    print(json.dumps(dict(_seconds())))
