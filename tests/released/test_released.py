"""Programs written against release 0ac640d keep working.

`interface.json` and `headings.json` were recorded from that commit. Add to them at a release, and
never take from them.
"""

import json
import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import CASES, DT, LOADED
from numpy.testing import assert_allclose, assert_array_equal
from released import interface

import jaxobs as jo
from jaxobs.cli.main import main

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "interface.json").read_text())
HEADINGS = json.loads((HERE / "headings.json").read_text())


def breaks(old, new):
    """How calls with the `old` arguments would fail, or change their meaning, with the `new`."""
    old, new = ([argument.split(" ", 2) for argument in side] for side in (old, new))
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = now.pop(name)
        if new_kind not in (kind, "positional_or_keyword"):
            yield f"{name} became {new_kind}"
        if kind.startswith("positional") and new_place != place:
            yield f"{name} moved"
        if default not in (interface.REQUIRED, new_default):
            yield f"{name} lost its default"
    for name, (_, kind, default) in now.items():
        if default == interface.REQUIRED and not kind.startswith("var"):
            yield f"{name} is new and required"


def test_names_members_and_arguments_stay():
    now, faults = interface.calls(), []
    for name, arguments in RELEASED["calls"].items():
        if name not in now or (arguments is None) != (now[name] is None):
            faults.append(f"{name} is gone")
        elif arguments is not None:
            faults += [f"{name}: {fault}" for fault in breaks(arguments, now[name])]
    assert faults == []


def test_classes_keep_their_bases():
    now = interface.bases()
    assert [name for name, old in RELEASED["bases"].items() if set(old) - set(now[name])] == []


def test_a_subclass_needs_no_new_method():
    assert jo.AbstractObserver.__abstractmethods__ == {"start", "readout"}
    assert jo.AbstractObserver.__abstractvars__ == {"plant"}


def test_command_line_flags_stay():
    now, commands = interface.flags(), {flag.split()[0] for flag in RELEASED["flags"]}
    for flag, old in RELEASED["flags"].items():
        new = now.pop(flag)
        assert new["takes"] == old["takes"] and new["required"] <= old["required"], flag
        assert not new["choices"] or set(new["choices"]) >= set(old["choices"] or [None]), flag
    assert [flag for flag in now if now[flag]["required"] and flag.split()[0] in commands] == []


def assert_headings(table, name):
    """New columns may only follow the released ones."""
    assert list(table)[: len(HEADINGS[name])] == HEADINGS[name]


def estimate_frame(name):
    case, t = CASES[name], np.arange(200) * DT
    u = np.zeros((len(t), case.inputs)) if case.inputs else None
    log = jo.Log(t, np.ones((len(t), case.outputs)), u)
    return jo.estimate(case.observer, log, throw=False).to_frame()


def sweep_frame():
    plant = LOADED.discretize(DT)
    loop = jo.Scenario(
        plant, np.arange(20) * DT, controller=lambda t, est: -est.d, reference=0.0, noise=0.1
    )
    options = {"grid": {"poles": [0.5, 0.6]}, "metric": lambda est, log: jnp.sum(est.d)}
    return jo.sweep(jo.LuenbergerObserver(plant, 0.5), loop, 0, 2, **options).to_frame()


def csv_frames(folder):
    t = np.arange(200) * 0.01
    log = folder / "log.csv"
    pd.DataFrame({"time": t, "a": np.sin(t), "b": np.cos(t)}).to_csv(log, index=False)
    for command, arguments in [("tune", []), ("run", [folder / "tune/observer.json"])]:
        words = [command, *arguments, log, "--y", "a", "b", "--out", folder / command]
        assert main(list(map(str, words))) == 0
        yield f"jaxobs {command}", pd.read_csv(folder / command / "estimates.csv")


@pytest.mark.parametrize("name", [name for name in CASES if name in HEADINGS])
def test_an_estimates_headings_stay(name):
    assert_headings(estimate_frame(name), name)


def test_a_sweeps_headings_stay():
    assert_headings(sweep_frame(), "sweep")


def test_the_csv_headings_stay(tmp_path):
    for name, table in csv_frames(tmp_path):
        assert_headings(table, name)


def test_the_manuals_observer_runs_tunes_sweeps_saves_and_loads(tmp_path):
    names = runpy.run_path(str(HERE / "alpha_beta.py"))
    tuned, log = names["fit"].observer, jo.simulate(names["scenario"], key=2)
    assert_allclose((names["runs"].rmse_x ** 2).sum(axis=1).mean(), names["fit"].loss, rtol=0.05)
    jo.save(tmp_path / "observer.json", tuned)
    blank = names["AlphaBeta"](names["plant"], jnp.array(0.1), jnp.array(0.1))
    loaded = jo.load(tmp_path / "observer.json", like=blank)
    assert_array_equal(jo.estimate(loaded, log).x, jo.estimate(tuned, log).x)
    assert_array_equal(jo.load(HERE.parent / "saved/v1/alpha-beta.json", like=blank).beta, 0.25)
