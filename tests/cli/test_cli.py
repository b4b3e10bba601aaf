import csv
import importlib.metadata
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
from jaxobs.cli.options import make_parser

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
    with open("a/estimates.csv", encoding="utf-8") as file:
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


@pytest.mark.slow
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
        ("tune log.csv --y y --u y --observer sinusoid --band 1 5", "--u would be ignored"),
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


def test_the_version_is_the_installed_one(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"jaxobs {jo.__version__}\n"
    assert jo.__version__ == importlib.metadata.version("jaxobs")


def test_the_demo(capsys, tmp_path):
    assert main(["demo"]) == 0
    before, after = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[1:3])
    assert_allclose([before, after], [37.06, 5.2], rtol=0.02)
    assert (tmp_path / "demo.png").exists()


@pytest.mark.slow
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


@pytest.mark.slow
def test_findings_name_options_and_those_mend_the_estimate(capsys):
    t = np.arange(4000) * 0.001
    angle = 200 * t + 20 * np.sin(5 * t) + np.random.default_rng(0).normal(0, 0.05, 4000)
    angle[2500] += 90
    pd.DataFrame({"time": t, "Angle (deg)": angle % 360}).to_csv("rough.csv", index=False)
    assert main(["tune", "rough.csv"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "--wrap 360" in printed and "--gate 6" in printed and "t = 2.5" in printed
    assert "! Angle wraps" in printed
    assert main(["tune", "rough.csv", "--wrap", "360", "--gate", "6", "--force"]) == 0
    assert "!" not in (printed := capsys.readouterr().out) and "chosen because" in printed
    table = pd.read_csv("estimates.csv")[400:]
    assert np.std(table.x_1 - 100 * np.cos(5 * table.t)) < 5 and table.rejected.sum() == 1
    assert main(["differentiate", "rough.csv", "--wrap", "360", "--force"]) == 0
    assert "smoothed Angle′ (deg/s)" in pd.read_csv("estimates.csv")


@pytest.mark.slow
def test_a_run_of_bad_readings_is_left_out_on_request(capsys):
    table = pd.read_csv("log.csv")
    table.loc[700:709, "y"] = 85.0
    table.to_csv("log.csv", index=False)
    assert main(["tune", "log.csv", "--y", "y"]) == 0
    assert "use --despike" in " ".join(capsys.readouterr().out.split())
    assert main(["run", "observer.json", "log.csv", "--y", "y", "--despike", "--force"]) == 0
    assert "!" not in (printed := capsys.readouterr().out) and "Left out 10 bad" in printed
    written = pd.read_csv("estimates.csv")
    assert written.x_0.max() < 1.2 and written["measured y"].max() == 85


@pytest.mark.slow
def test_the_printed_error_honours_skip_and_never_leaves_out_all_the_motion(capsys):
    k = np.arange(1500)
    y = np.sin(k / 6) * np.sin(np.pi * np.minimum(k / 140, 1)) ** 2
    np.savetxt("gyro.csv", np.c_[0.02 * k, y + np.random.default_rng(0).normal(0, 1e-4, 1500)])
    jo.save("slow.json", jo.HighGainObserver(jo.TriangularPlant(2), 20.0))
    errors = []
    for skip in ([], ["--skip", "0"], ["--skip", "5"]):
        assert main(["run", "slow.json", "gyro.csv", "--time", "0", "--force", *skip]) == 0
        errors.append(float(capsys.readouterr().out.split("predicting y: ")[1].split()[0]))
    assert errors[0] == errors[1] > 20 * errors[2]


@pytest.mark.slow
def test_a_tone_is_asked_for_and_reported_in_hertz(capsys):
    command = "tune log.csv --y y --observer sinusoid --band-hz 0.1 1.1 --narrow"
    assert main(command.split()) == 0
    assert "Tone at 0.318" in capsys.readouterr().out


@pytest.mark.slow
def test_the_real_heater_starts_near_equilibrium(data, tmp_path):
    lags = {"A": [[-1 / 150, 0], [0.05, -0.05]], "B": [0.004, 0], "C": [0, 1], "G": [0.004, 0]}
    (tmp_path / "lags.json").write_text(json.dumps(lags))
    path, columns = str(data / "heater/mimo_energy_balance.txt"), "--time 0 --u 1 --y 3"
    assert main(["tune", path, *f"{columns} --observer luenberger --plant lags.json".split()]) == 0
    start = pd.read_csv("estimates.csv")[:10]
    assert_allclose(start.x_0, 20.83, atol=1)
    assert_allclose(start.d[0], 20.83 / 0.6)


@pytest.mark.slow
def test_an_oven_far_from_zero_starts_near_equilibrium(tmp_path):
    lags = {"A": [[-2, 0], [9, -9]], "B": [30, 0], "C": [0, 1], "G": [30, 0]}
    (tmp_path / "lags.json").write_text(json.dumps(lags))
    t = np.arange(1500) * 0.02
    oven = jo.LinearPlant(*(lags[name] for name in "ABC"), G=lags["G"])
    log = jo.simulate(jo.Scenario(oven, t, (750, 750), 30 + 5 * (t > 9), 20.0, noise=0.1), key=3)
    np.savetxt("oven.csv", np.c_[t, log.u, log.y])
    options = "oven.csv --time 0 --u 1 --y 2 --observer luenberger --plant lags.json"
    assert main(["tune", *options.split()]) == 0
    assert_allclose(pd.read_csv("estimates.csv").d, 20, rtol=0.02)


def test_every_option_has_help_with_its_default():
    (commands,) = (action for action in make_parser()._actions if action.dest == "command")
    options = [a for sub in commands.choices.values() for a in sub._actions if a.option_strings]
    assert [a.dest for a in options if a.dest != "help" and "default" not in a.help] == []


@pytest.mark.slow
def test_a_rough_file_names_its_flags_and_says_what_was_understood(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = [f"{10 * k},{np.sin(k / 9):.3f},{'' if k % 5 else 1}" for k in range(300)]
    rows = ["millis,y,u", *rows[:9], *rows[:50], "500,0.#1,", rows[49], *rows[50:], ""]
    (tmp_path / "rough.csv").write_text("\n".join(rows))
    scipy.io.savemat("workspace.mat", {"A": -1.0, "B": 1.0, "C": 1.0, "g": 9.81, "Ts": 0.01})
    words = [
        "tune",
        "rough.csv",
        "--time",
        "0",
        "--y",
        "y",
        "--u",
        "u",
        "--observer",
        "luenberger",
        "--plant",
        "workspace.mat",
    ]
    for advice in ("--bad-rows skip", "--run 1", "--repeats last", "--hold-input", "--plant-dt 0"):
        assert main(words) == 1 and advice.split()[0] in capsys.readouterr().err.splitlines()[-1]
        words += advice.split()
    (tmp_path / "locked").mkdir(0o555)
    assert main([*words, "--out", "locked/new"]) == 1
    printed = capsys.readouterr()
    assert not printed.out and "Cannot write to locked/new: It is read-only" in printed.err
    assert main(words) == 0
    printed = capsys.readouterr().out
    assert "300 samples, 0.01 s apart (100 Hz) over 2.99 s" in printed
    assert "continuous: 1 state(s), 1 input(s), 1 output(s), 0 disturbance(s)" in printed


@pytest.mark.slow
def test_a_matrix_column_is_no_unit_and_a_plants_option_needs_a_plant(capsys):
    table = pd.read_csv("log.csv")
    np.savez("log.npz", time=table.time, pos=np.c_[table.y, -table.y])
    assert main(["tune", "log.npz", "--y", "pos[1]", "--holdout", "0"]) == 0
    assert "in predicting pos[1]:" in (printed := capsys.readouterr().out)
    assert "held-out" not in printed
    assert main(["tune", "log.csv", "--y", "y", "--plant-dt", "0.1", "--force"]) == 1
    assert "describe a --plant" in capsys.readouterr().err
