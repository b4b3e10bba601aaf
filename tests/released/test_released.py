"""Programs written against each release keep working.

`interface.json` and `headings.json` were recorded from release 0ac640d. Each later release has a
folder, named after its commit, which `record.py` makes. Never change what is pinned.
"""

import json
import runpy
from pathlib import Path

import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from released import interface, record

import jaxobs as jo

HERE = Path(__file__).parent
RELEASES = {"0ac640d": HERE, "7971c0e": HERE / "7971c0e"}
INTERFACES, HEADINGS = (
    {release: json.loads((folder / name).read_bytes()) for release, folder in RELEASES.items()}
    for name in ("interface.json", "headings.json")
)
each_release = pytest.mark.parametrize("release", RELEASES)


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


@each_release
def test_names_members_and_arguments_stay(release):
    now, faults = interface.calls(), []
    for name, arguments in INTERFACES[release]["calls"].items():
        if name not in now or (arguments is None) != (now[name] is None):
            faults.append(f"{name} is gone")
        elif arguments is not None:
            faults += [f"{name}: {fault}" for fault in breaks(arguments, now[name])]
    assert faults == []


@each_release
def test_classes_keep_their_bases(release):
    now = interface.bases()
    assert [
        name for name, old in INTERFACES[release]["bases"].items() if set(old) - set(now[name])
    ] == []


def test_a_subclass_needs_no_new_method():
    assert jo.AbstractObserver.__abstractmethods__ == {"start", "readout"}
    assert jo.AbstractObserver.__abstractvars__ == {"plant"}


@each_release
def test_command_line_flags_stay(release):
    now, commands = interface.flags(), {flag.split()[0] for flag in INTERFACES[release]["flags"]}
    for flag, old in INTERFACES[release]["flags"].items():
        new = now.pop(flag)
        assert new["takes"] == old["takes"] and new["required"] <= old["required"], flag
        assert not new["choices"] or set(new["choices"]) >= set(old["choices"] or [None]), flag
    assert [flag for flag in now if now[flag]["required"] and flag.split()[0] in commands] == []


def assert_headings(table, name):
    """New columns may only follow the released ones."""
    pinned = [headings[name] for headings in HEADINGS.values() if name in headings]
    assert pinned and [list(table)[: len(old)] for old in pinned] == pinned


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in HEADINGS["7971c0e"] if name.split()[0] not in ("sweep", "jaxobs")]
)
def test_an_estimates_headings_stay(name):
    assert_headings(record.estimate_frame(name), name)


@pytest.mark.slow
def test_a_sweeps_headings_stay():
    assert_headings(record.sweep_frame(), "sweep")


@pytest.mark.slow
def test_the_csv_headings_stay(tmp_path):
    for name, table in record.csv_frames(tmp_path):
        assert_headings(table, name)


@pytest.mark.slow
def test_the_manuals_observer_runs_tunes_sweeps_saves_and_loads(tmp_path):
    names = runpy.run_path(str(HERE / "alpha_beta.py"))
    tuned, log = names["fit"].observer, jo.simulate(names["scenario"], key=2)
    assert_allclose((names["runs"].rmse_x ** 2).sum(axis=1).mean(), names["fit"].loss, rtol=0.05)
    jo.save(tmp_path / "observer.json", tuned)
    blank = names["AlphaBeta"](names["plant"], jnp.array(0.1), jnp.array(0.1))
    loaded = jo.load(tmp_path / "observer.json", like=blank)
    assert_array_equal(jo.estimate(loaded, log).x, jo.estimate(tuned, log).x)
    assert_array_equal(jo.load(HERE.parent / "saved/v1/alpha-beta.json", like=blank).beta, 0.25)
