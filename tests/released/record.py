"""Pin this tree's interface and headings: from `tests/`, run `python -m released.record COMMIT`."""

import json
import sys
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from cases import CASES, DT, LOADED
from released import interface

import jaxobs as jo
from jaxobs.cli.main import main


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
    commands = {"tune": [], "run": [folder / "tune/observer.json"], "differentiate": []}
    for command, arguments in commands.items():
        words = [command, *arguments, log, "--y", "a", "b", "--out", folder / command]
        assert main(list(map(str, words))) == 0
        yield f"jaxobs {command}", pd.read_csv(folder / command / "estimates.csv")


def headings():
    tables = {name: estimate_frame(name) for name in CASES} | {"sweep": sweep_frame()}
    with tempfile.TemporaryDirectory() as folder:
        tables |= dict(csv_frames(Path(folder)))
    return {name: list(table) for name, table in tables.items()}


def a_line_each(entries):
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
    return "{\n" + ",\n".join(lines) + "\n}"


if __name__ == "__main__":
    jo.configure()
    folder = Path(__file__).parent / sys.argv[1]
    folder.mkdir()
    parts = (interface.calls, interface.bases, interface.flags)
    text = ",\n".join(f'"{part.__name__}": {a_line_each(part())}' for part in parts)
    (folder / "interface.json").write_text("{\n" + text + "\n}\n", encoding="utf-8")
    (folder / "headings.json").write_text(a_line_each(headings()) + "\n", encoding="utf-8")
