"""This tree against the last release. Each runs this file in processes of its own, by turns."""

import compileall
import contextlib
import functools
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from timing import Row, at_most, race

RELEASE, ROUNDS = "7971c0e", 3
ROOT = Path(__file__).parent.parent
# Two runs of the same code differ by this much.
NOISE = 1.25


@contextlib.contextmanager
def _trees() -> Iterator[list[Path]]:
    """Copies of this tree and the release, compiled to byte code as an install would be."""
    with tempfile.TemporaryDirectory() as folder:
        archive, ours, theirs = (Path(folder, name) for name in ("release.tar", "now", "release"))
        subprocess.run(["git", "-C", ROOT, "archive", "-o", archive, RELEASE], check=True)
        with tarfile.open(archive) as files:
            files.extractall(theirs, filter="data")
        for part in ("jaxobs", "benchmarks"):
            shutil.copytree(ROOT / part, ours / part)
        compileall.compile_dir(folder, quiet=1)
        yield [ours, theirs]


def commands() -> Iterator[Row]:
    if "JAXOBS_DATA" not in os.environ:
        yield Row("The commands on the pendulum", "skipped: set JAXOBS_DATA", "", None)
        return
    log = [
        Path(os.environ["JAXOBS_DATA"], "pendulum/swing.csv").absolute(),
        "--time",
        "0",
        "--y",
        "1",
    ]
    with _trees() as trees:
        for command in (["tune"], ["run", "observer.json"]):
            words = [sys.executable, "-m", "jaxobs", *command, *log, "--force"]
            run = functools.partial(subprocess.check_output, words, stderr=subprocess.STDOUT)
            ours, theirs = race(
                *(functools.partial(run, cwd=tree) for tree in trees), rounds=ROUNDS
            )
            work = f"`jaxobs {command[0]}` on the pendulum, whole process, against {RELEASE}"
            yield at_most(
                work, ours.best, theirs.best, NOISE, f"{ours.best:.1f} against {theirs.best:.1f} s"
            )


def against_release() -> Iterator[Row]:
    with _trees() as trees:
        rounds = [list(map(_measured, trees)) for _ in range(ROUNDS)]
    for work in rounds[0][0]:
        ours, theirs = (min(times[work] for times in side) for side in zip(*rounds, strict=True))
        detail = f"{ours:.3g} s against {theirs:.3g}"
        yield at_most(f"{work}, against {RELEASE}", ours, theirs, NOISE, detail)


def _measured(tree: Path) -> dict[str, float]:
    """Each tree runs the observers of its own benchmark."""
    paths = {"PYTHONPATH": os.pathsep.join(map(str, (tree, tree / "benchmarks")))}
    command = [sys.executable, "-P", __file__]
    return json.loads(subprocess.check_output(command, env=os.environ | paths))


def _seconds() -> Iterator[tuple[str, float]]:
    import numpy as np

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
    kalman = jo.KalmanObserver(gradients.observers()["Luenberger"][0].plant, (0, 0, 10), 1e-4)
    for call in (jo.estimate, jo.smooth):
        (timing,) = race(functools.partial(call, kalman, log))
        yield f"`{call.__name__}`, Kalman", timing.best
        yield f"Compiling `{call.__name__}`, Kalman", timing.compile


if __name__ == "__main__":
    print(json.dumps(dict(_seconds())))
