import csv
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose

import jaxobs as jo
from jaxobs.cli.main import main

NAME = "=cmd|$\\bad{$"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    t = np.arange(1500) * 0.02
    y = np.sin(2 * t) + 0.01 * np.random.default_rng(0).normal(size=1500)
    pd.DataFrame({"time": t, "y": y, NAME: y}).to_csv("log.csv", index=False)
    scipy.io.savemat("oscillator.mat", {"A": [[0, 1], [-4, 0]], "C": [[1, 0]], "B": [], "Ts": 0})
    (tmp_path / "lag.json").write_text(json.dumps({"A": -1, "C": 1, "G": 1}))
    (tmp_path / "plain.json").write_text(json.dumps({"A": -1, "C": 1}))


def test_tune_then_run_give_the_same_files(capsys, tmp_path):
    columns = ["log.csv", "--time", "time", "--y", NAME]
    assert main(["tune", *columns, "--observer", "high-gain", "--order", "2", "--out", "a"]) == 0
    assert "theta = " in capsys.readouterr().out
    assert main(["run", "a/observer.json", *columns, "--out", "b"]) == 0
    assert (tmp_path / "a/estimates.csv").read_text() == (tmp_path / "b/estimates.csv").read_text()
    assert (tmp_path / "b/estimates.png").read_bytes().startswith(b"\x89PNG")
    with open("a/estimates.csv") as file:
        assert next(csv.reader(file))[:3] == ["t", f"measured {NAME}", "x_0"]
    table = pd.read_csv("a/estimates.csv")[200:]
    assert np.std(table.x_1 - 2 * np.cos(2 * table.t)) < 0.2

    (tmp_path / "b/estimates.csv").write_text("mine")
    assert main(["run", "a/observer.json", *columns, "--out", "b"]) == 1
    assert (
        "--force" in capsys.readouterr().err
        and (tmp_path / "b/estimates.csv").read_text() == "mine"
    )
    assert main(["run", "a/observer.json", *columns, "--out", "b", "--force"]) == 0
    assert sorted(p.name for p in (tmp_path / "b").iterdir()) == ["estimates.csv", "estimates.png"]


@pytest.mark.parametrize(
    "options",
    [
        "luenberger --plant oscillator.mat --poles -1+2j -1-2j",
        "mixing --plant plain.json --period 3 --poles -1e0",
        "least-squares --plant oscillator.mat --delays 0.1 0.3",
        "sinusoid --band 1 10 --params memory --skip 15",
        "functional --plant lag.json",
    ],
)
def test_every_observer(options):
    assert main(f"tune log.csv --y y --observer {options}".split()) == 0
    table = pd.read_csv("estimates.csv")[-300:]
    assert_allclose(table.y_predicted, np.sin(2 * table.t), atol=0.1)
    assert type(jo.load("observer.json")).__name__.lower().startswith(options[:5])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("tune absent.csv", "absent.csv: No such file"),
        ("tune log.csv --y speed", "no column 'speed'"),
        ("tune log.csv --y y --period 3", "--period does not apply"),
        ("tune log.csv --y y --observer mixing", "needs --plant"),
        ("tune log.csv --y y --observer luenberger --plant log.csv", "not JSON"),
        ("tune log.csv --y y --u y", "--u would be ignored"),
        (
            "tune log.csv --y y --observer mixing --plant plain.json --period 0.01",
            "under 5 samples",
        ),
        ("tune log.csv --y y --gains 6 11 -6", "not Hurwitz"),
        ("tune log.csv --y y --out log.csv", "must be a folder"),
        ("run lag.json log.csv --y y", "not an observer"),
    ],
)
def test_an_error_is_one_plain_line(command, message, capsys):
    assert main(command.split()) == 1
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


def test_help_loads_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxobs", "tune", "--help"],
        capture_output=True,
        text=True,
    )
    assert "--observer" in result.stdout and "numpy" not in result.stderr


def test_the_demo(capsys, tmp_path):
    assert main(["demo"]) == 0
    before, after = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[1:3])
    assert_allclose([before, after], [37.06, 5.2], rtol=0.02)
    assert (tmp_path / "demo.png").exists()


def test_a_kalman_filter_is_fitted_and_smooths(capsys):
    columns = ["log.csv", "--time", "time", "--y", "y"]
    assert main(["tune", *columns, "--observer", "kalman", "--plant", "oscillator.mat"]) == 0
    assert "likelihood loss" in capsys.readouterr().out
    assert_allclose(jo.load("observer.json").R, 1e-4, rtol=0.1)
    assert main(["run", "observer.json", *columns, "--smooth", "--out", "b"]) == 0
    causal, smoothed = pd.read_csv("estimates.csv"), pd.read_csv("b/estimates.csv")
    assert list(smoothed) == list(causal) and list(causal)[-2:] == ["x_std_0", "x_std_1"]
    assert not causal.valid[0] and abs(smoothed.x_1[0] - 2) < 3 * smoothed.x_std_1[0] < 0.02

    jo.save("other.json", jo.HighGainObserver(jo.TriangularPlant(2), 10.0))
    assert main(["run", "other.json", *columns, "--smooth", "--out", "c"]) == 1
    assert "differentiate" in capsys.readouterr().err


def test_differentiate_writes_derivatives_and_a_filter_that_runs(capsys, tmp_path):
    columns = ["log.csv", "--time", "time", "--y", NAME]
    assert main(["differentiate", *columns]) == 0
    assert "resonance at 0.318 Hz" in capsys.readouterr().out
    table = pd.read_csv("estimates.csv")
    assert not any(heading.startswith("=") for heading in table)
    assert np.std(table[f"smoothed {NAME}′′"] + 4 * np.sin(2 * table.t)) < 0.005
    assert (tmp_path / "estimates.png").read_bytes().startswith(b"\x89PNG")
    assert main(["run", "observer.json", *columns, "--out", "b"]) == 0
    assert_allclose(pd.read_csv("b/estimates.csv").x_1[9:], table[f"causal {NAME}′"][9:], atol=1e-6)
