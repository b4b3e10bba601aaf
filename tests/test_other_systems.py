"""What differs on Windows and macOS, as far as it can be imitated anywhere."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxobs as jo
from jaxobs.cli.main import main

OBSERVER = jo.HighGainObserver(jo.TriangularPlant(2), 10.0)
FILES = ("estimates.csv", "estimates.png")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The working folder, whose name has blanks and an accent."""
    (folder := tmp_path / "Mes mesures d'été").mkdir()
    monkeypatch.chdir(folder)
    t = np.arange(600) * 0.02
    y = np.sin(2 * t) + np.random.default_rng(0).normal(0, 0.01, len(t))
    pd.DataFrame({"time": t, "θ": y}).to_csv("my log.csv", index=False)
    jo.save("my observer.json", OBSERVER)
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def lock(monkeypatch, name):
    """Refuse to replace the file, as Windows does while a program has it open."""
    replace = os.replace

    def refusing(source, target):
        if Path(target).name == name:
            raise PermissionError(errno.EACCES, "Access is denied", source, None, target)
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)


def test_a_command_works_under_a_legacy_code_page(folder):
    words = ["tune", folder / "my log.csv", "--y", "θ", "--out", folder / "my results"]
    result = subprocess.run(
        [sys.executable, "-m", "jaxobs", *words],
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    printed = result.stdout.decode("cp1252")
    assert result.returncode == 0, result.stderr
    assert "RMS error in predicting theta: " in printed and "d'été" in printed
    assert "measured θ" in pd.read_csv("my results/estimates.csv")
    assert jo.load("my results/observer.json").theta != 10


@pytest.mark.parametrize(
    ("encoding", "name", "shown"),
    [
        ("cp1252", "Δθ′ (µrad/s²)", "Deltatheta' (µrad/s²)"),
        ("ascii", "λ″ (°/s²) − é", "lambda'' (deg/s2) - e"),
        ("cp437", "速度", r"\u901f\u5ea6"),
        ("cp1251", "угол", "угол"),
        ("utf-8", "θ′ 速度", "θ′ 速度"),
    ],
)
def test_what_a_console_cannot_show_is_spelt_out(encoding, name, shown, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stderr", console)
    assert main(["run", f"{name.replace('/', ' per ')}.json", "my log.csv"]) == 1
    assert f"{shown.replace('/', ' per ')}.json" in console.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("locked", FILES)
@pytest.mark.parametrize("others_exist", [True, False])
def test_a_file_that_is_open_elsewhere_leaves_all_as_it_was(
    locked, others_exist, monkeypatch, capsys
):
    (out := Path("out")).mkdir()
    for name in FILES if others_exist else [locked]:
        (out / name).write_text(f"old {name}")
    before, words = (
        contents(out),
        ["run", "my observer.json", "my log.csv", "--out", "out", "--force"],
    )
    with monkeypatch.context() as patch:
        lock(patch, locked)
        assert main(words) == 1
    error = capsys.readouterr().err
    assert error.startswith(f"jaxobs: {out / locked}: Access is denied") and "close it" in error
    assert contents(out) == before
    assert main(words) == 0
    assert sorted(contents(out)) == sorted(FILES) and contents(out)[locked] != before[locked]


def test_a_file_that_cannot_be_opened_is_refused_before_the_work(monkeypatch, capsys):
    Path("estimates.csv").write_bytes(b"old")
    opened = Path.open

    def refusing(path, mode="r", *arguments, **options):
        if path.name == "estimates.csv" and "r" not in mode:
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return opened(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", refusing)
    assert main(["tune", "my log.csv", "--force"]) == 1
    printed = capsys.readouterr()
    assert not printed.out and printed.err.startswith("jaxobs: estimates.csv: ")
    assert "Excel" in printed.err


def test_the_library_names_a_locked_file_and_keeps_the_old_ones(monkeypatch):
    jo.export_c(OBSERVER, 0.02, "my firmware")
    before = contents("my firmware"), Path("my observer.json").read_bytes()
    faster = OBSERVER.replace(theta=20.0)
    for name, write in [
        ("observer.h", lambda: jo.export_c(faster, 0.01, "my firmware", overwrite=True)),
        ("observer.c", lambda: jo.export_c(faster, 0.01, "my firmware", overwrite=True)),
        ("my observer.json", lambda: jo.save("my observer.json", faster)),
    ]:
        with monkeypatch.context() as patch, pytest.raises(PermissionError) as caught:
            lock(patch, name)
            write()
        assert Path(caught.value.filename).name == name and caught.value.filename2 is None
        assert (contents("my firmware"), Path("my observer.json").read_bytes()) == before


def test_a_full_disk_names_the_users_file(monkeypatch):
    def full(path, *_, **__):
        raise OSError(errno.ENOSPC, "No space left on device", str(path))

    monkeypatch.setattr(Path, "write_text", full)
    with pytest.raises(OSError, match="No space left on device: 'new.json'"):
        jo.save("new.json", OBSERVER)
