"""Exported C, run from Python, against numba and pyadrc."""

import tempfile
from collections.abc import Iterator

import numba_peers
import numpy as np
from numpy.testing import assert_allclose
from peers import DT, MASS, T, adrc, per_sample, spring_log
from timing import Row, at_most, race

import jaxobs as jo
from jaxobs.cli import demo


def exported_c() -> Iterator[Row]:
    log, x0, constants = spring_log(), np.array(demo.START), numba_peers.constants(10, DT)
    high_gain = jo.HighGainObserver(demo.scenario().plant, 10.0, (6, 11, 6))
    luenberger = jo.LuenbergerObserver(MASS, np.exp(-10 * DT))
    with tempfile.TemporaryDirectory() as folder:
        code = jo.export_c(high_gain, DT, folder, "high_gain", "float64", x0, smooth_input=True)
        linear = jo.export_c(luenberger, DT, folder, "luenberger", "float64").live()

    y, u, est = log.y[:, 0], log.u[:, 0], code.estimate(log)
    expected = numba_peers.estimate(y, u, x0, constants)
    assert_allclose(np.hstack([est.x, est.d, est.y]), expected, atol=1e-8)
    ours, theirs = race(
        lambda: code.estimate(log), lambda: numba_peers.estimate(y, u, x0, constants), rounds=60
    )
    detail = per_sample(ours.best, theirs.best)
    yield at_most("High gain in C, against numba", ours.best, theirs.best, 1.2, detail)

    live, controller, samples = code.live(), adrc(), np.sin(T[:500]).tolist()
    *both, theirs = race(
        lambda: all(live.step(y, 0.0) is not None for y in samples),
        lambda: all(linear.step(y, 0.0) is not None for y in samples),
        lambda: all(controller(y, 0.0, 0.0) is not None for y in samples),
    )
    controller(0.0, 0.0, 0.0)
    assert_allclose(linear.step(0.0, 0.0).d, controller.eso_states[2])
    for name, ours in zip(("High gain", "Luenberger"), both, strict=True):
        detail = f"{ours.best / 500 * 1e6:.1f} against {theirs.best / 500 * 1e6:.1f} µs"
        work = f"{name} in C, `code.live().step`, against pyadrc"
        yield at_most(work, ours.best, theirs.best, 1.5, detail)
