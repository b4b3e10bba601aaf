import errno
import json
import shutil
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose, assert_array_equal
from sweeps.standard import CHAIN, T, scenario, swept

import jaxobs as jo
from jaxobs.sweeps import checkpoints, schedule

SAVED = ROOT / "tests/saved"
# No run has this error, so one that comes back with it was read and not made.
MARK = 123.0


@pytest.fixture(scope="module")
def runs():
    return swept()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A finished checkpoint in chunks that start at runs 0, 16 and 24."""
    monkeypatch.setattr(schedule, "_SECONDS_BETWEEN_SAVES", -1.0)
    swept(checkpoint=tmp_path)
    return tmp_path


def mark_last_run(chunk, measure):
    with np.load(chunk) as contents:
        arrays = dict(contents)
    arrays[measure][-1] = MARK
    np.savez(chunk, **arrays)
    return int(chunk.stem[5:]) + len(arrays[measure]) - 1


@pytest.mark.slow
def test_a_checkpoint_from_another_sweep_is_refused(runs, folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    other_function = jo.Scenario(
        CHAIN, T, noise=1e-3, dropout=0.05, randomize=lambda key: {"d": 2.0}, solver=jo.RK4()
    )
    for change, difference in [
        ({"key": 1}, "key"),
        ({"runs": 31}, "runs"),
        ({"scenario": scenario(1.000001e-3)}, "scenario.noise"),
        ({"scenario": other_function}, "first runs"),
        ({"settle": 0.050001}, "settle"),
    ]:
        with pytest.raises(ValueError, match=f"different sweep: it differs in its {difference}"):
            swept(checkpoint=folder, **change)
    assert_array_equal(swept(checkpoint=folder).rmse_d, runs.rmse_d)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_checkpoints_identity_is_in_public_names_and_in_no_order(runs, folder):
    manifest = json.loads((folder / "sweep.json").read_text())
    settings = manifest["settings"]
    assert settings["observer.theta"] == [10] and settings["scenario.solver"] == "RK4"
    assert "jaxobs" not in str(manifest) and "._" not in str(list(settings))
    manifest["settings"] = dict(reversed(settings.items()))
    (folder / "sweep.json").write_text(json.dumps(manifest))
    assert_array_equal(swept(checkpoint=folder).rmse_d, runs.rmse_d)


@pytest.mark.parametrize("first", [0, 16])
@pytest.mark.parametrize("kept", [0, 4, 900])
def test_a_cut_chunk_is_named_and_it_alone_is_run_again(runs, folder, first, kept):
    cut, marked = (
        folder / f"runs-{first:010d}.npz",
        mark_last_run(max(folder.glob("runs-*")), "peak_d"),
    )
    cut.write_bytes(cut.read_bytes()[:kept])
    with pytest.warns(UserWarning, match=f"{cut.name} is damaged"):
        resumed = swept(checkpoint=folder)
    assert_array_equal(resumed.rmse_d, runs.rmse_d)
    assert resumed.peak_d[0, marked] == MARK
    assert_array_equal(swept(checkpoint=folder).peak_d, resumed.peak_d)


def test_a_locked_chunk_is_named_and_kept(runs, folder, monkeypatch):
    locked = folder / "runs-0000000016.npz"

    def refusing(method):
        def call(path, *arguments, **options):
            if path == locked:
                raise PermissionError(errno.EACCES, "Permission denied")
            return method(path, *arguments, **options)

        return call

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", refusing(Path.open))
        patch.setattr(Path, "unlink", refusing(Path.unlink))
        with pytest.raises(PermissionError, match=f"Close any program.*{locked.name}"):
            swept(checkpoint=folder)
    assert_array_equal(swept(checkpoint=folder).rmse_d, runs.rmse_d)


@pytest.mark.parametrize("ending", [" - Copy", " 2", "_1"])
def test_a_copy_of_a_chunk_is_ignored(runs, folder, ending):
    shutil.copy(folder / "runs-0000000000.npz", folder / f"runs-0000000000{ending}.npz")
    assert_array_equal(swept(checkpoint=folder).rmse_d, runs.rmse_d)


def test_a_chunk_of_another_sweep_is_not_taken(folder, tmp_path_factory):
    other, name = tmp_path_factory.mktemp("other"), "runs-0000000016.npz"
    swept(scenario=scenario(2e-3), checkpoint=other)
    shutil.copy(other / name, folder / name)
    with pytest.raises(ValueError, match=f"{name}, which is from a different sweep"):
        swept(checkpoint=folder)


def test_of_two_sweeps_that_start_together_one_gets_the_folder(runs, tmp_path, monkeypatch):
    both_found_it_empty, claim = threading.Barrier(2, timeout=100), checkpoints.claim

    def together(*arguments):
        both_found_it_empty.wait()
        claim(*arguments)

    monkeypatch.setattr(checkpoints, "claim", together)
    scenarios = scenario(1e-3), scenario(2e-3)
    with ThreadPoolExecutor(2) as pool:
        started = [pool.submit(swept, scenario=s, checkpoint=tmp_path) for s in scenarios]
    refused = ["different sweep" in str(future.exception()) for future in started]
    assert sorted(refused) == [False, True]
    winner = scenarios[refused.index(False)]
    assert_array_equal(
        swept(scenario=winner, checkpoint=tmp_path).rmse_d, swept(scenario=winner).rmse_d
    )


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_saved_checkpoint_still_resumes(runs, tmp_path, version):
    folder = shutil.copytree(SAVED / f"checkpoint-{version}", tmp_path / "folder")
    assert_allclose(swept(checkpoint=folder).rmse_d, runs.rmse_d, rtol=1e-6)
    marked = mark_last_run(max(folder.glob("runs-*")), "rmse_d")
    assert swept(checkpoint=folder).rmse_d[0, marked] == MARK
    with pytest.raises(ValueError, match="different sweep"):
        swept(scenario=scenario(2e-3), checkpoint=folder)


def test_a_format_1_checkpoint_keeps_the_noise_that_float32_gave_its_seed(tmp_path):
    folder = shutil.copytree(SAVED / "checkpoint-v1-float32", tmp_path / "folder")
    plant = jo.LinearPlant(0.5, None, 1, dt=1)
    noisy = jo.Scenario(plant, np.arange(20), noise=1.0)
    with jax.enable_x64(False):
        resumed = jo.sweep(jo.LuenbergerObserver(plant, 0.1), noisy, -1, 6, checkpoint=folder)
    assert_allclose(resumed.rmse_x, np.load(folder / "runs-0000000000.npz")["rmse_x"][:, 0], 1e-5)


@pytest.mark.slow
def test_a_format_1_checkpoint_of_a_tone_is_finished_with_the_law_that_began_it(tmp_path):
    folder = shutil.copytree(SAVED / "checkpoint-v1-sinusoid", tmp_path / "folder")
    plant = jo.OutputFeedbackPlant((1.0,), lambda y: -y * np.ones(1))
    noisy = jo.Scenario(plant, np.arange(600) * 0.05, d=jax.numpy.sin, noise=0.05)
    observer, saved = (
        jo.SinusoidObserver(plant, band=(0.8, 3), filters=(-2 + 3j, -2 - 3j)),
        np.load(max(folder.glob("runs-*"))),
    )
    with pytest.warns(UserWarning, match="unbiased=False"):
        resumed = jo.sweep(observer, noisy, 0, 4, skip=25, checkpoint=folder)
    assert_allclose(resumed.rmse_d, saved["rmse_d"][:, 0], 1e-5)


KILLED = """
import sys, numpy as np, jaxobs as jo
from jaxobs.sweeps import schedule
schedule._SECONDS_BETWEEN_SAVES = -1.0
jo.configure(cpu_devices=1)
plant = jo.LinearPlant(0.5, None, 1, dt=1)
scenario = jo.Scenario(plant, np.arange(200), noise=1.0)
jo.sweep(jo.LuenbergerObserver(plant, 0.1), scenario, 0, 4000, chunk=1, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_sweep_resumes_on_other_devices(tmp_path):
    with subprocess.Popen([sys.executable, "-c", KILLED, tmp_path]) as process:
        while len(list(tmp_path.glob("runs-*"))) < 10 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    marked = mark_last_run(max(tmp_path.glob("runs-*")), "rmse_x")
    saved = {part: part.read_bytes() for part in tmp_path.glob("runs-*")}
    assert 0 < marked < 3999
    plant = jo.LinearPlant(0.5, None, 1, dt=1)
    arguments = jo.LuenbergerObserver(plant, 0.1), jo.Scenario(plant, np.arange(200), noise=1.0)
    expected = jo.sweep(*arguments, 0, 4000, chunk=2).rmse_x
    expected[marked] = MARK
    assert_allclose(jo.sweep(*arguments, 0, 4000, chunk=2, checkpoint=tmp_path).rmse_x, expected)
    assert all(part.read_bytes() == content for part, content in saved.items())


@pytest.mark.slow
def test_two_unequal_processes_equal_one_and_resume_its_work(tmp_path, run_example, monkeypatch):
    monkeypatch.setattr(schedule, "_SECONDS_BETWEEN_SAVES", -1.0)
    run_example("cluster")
    expected, command = np.load("rmse_d_0.npy"), [sys.executable, ROOT / "examples/cluster.py"]
    *_, kept, last = sorted(shutil.copytree("finished", tmp_path / "two/finished").glob("runs-*"))
    last.unlink()
    expected[:, mark_last_run(kept, "rmse_d")] = MARK
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = []
    try:
        for rank in (0, 1):
            monkeypatch.setenv("JAX_NUM_CPU_DEVICES", str(1 + rank))
            processes.append(subprocess.Popen([*command, address, "2", str(rank)], cwd="two"))
        assert [process.wait(timeout=200) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for rank in "01":
        assert_allclose(np.load(f"two/rmse_d_{rank}.npy"), expected, rtol=1e-10)


@pytest.mark.slow
def test_first_runs_tell_sweeps_apart_however_faint_their_noise(tmp_path):
    plant = jo.LinearPlant(0.5, None, 1, dt=1)

    def faint(level):
        noisy = jo.Scenario(plant, np.arange(20), noise=1.0, randomize=lambda key: {"noise": level})
        return jo.sweep(jo.LuenbergerObserver(plant, 0.1), noisy, 0, 4, checkpoint=tmp_path)

    faint(1e-15)
    with pytest.raises(ValueError, match="differs in its first runs"):
        faint(2e-15)
