import gc
import os
import runpy
import sys
from pathlib import Path

import jax
import pytest
from helpers import ROOT

import jaxobs as jo

os.environ["MPLBACKEND"] = "agg"
# The workers inherit it, before they import NumPy.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The workers have a core each, so compiling in parallel only adds work.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
jo.configure(cpu_devices=2)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Source lines in compiled code are of no use here, and slow to pass along.
jax.config.update("jax_traceback_in_locations_limit", 0)

# Tracing makes millions of short-lived objects, which are costly to keep collecting.
gc.set_threshold(200_000, 20, 100)


@pytest.fixture(scope="session")
def data():
    """The folder of measured data, which is not part of the project."""
    folder = os.environ.get("JAXOBS_DATA", "")
    if not os.path.isdir(folder):
        pytest.skip("no measured data: set JAXOBS_DATA to the folder that holds it")
    return Path(folder).absolute()


@pytest.fixture
def compilations():
    """A list that grows by one each time XLA compiles something."""
    seen = []

    def listener(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listener)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """It runs before any fixture, so that a module's fixtures are compiled as its tests are."""
    # Most tests spend their time compiling, so only those with long runs get optimised code.
    long_runs = item.get_closest_marker("long_runs") or item.path.stem in (
        "test_sinusoid",
        "test_high_gain",
        "test_sweep",
        "test_checkpoints",  # It compares with other processes, which round as optimised code does.
    )
    jax.config.update("jax_disable_most_optimizations", not long_runs)


@pytest.fixture(scope="module", autouse=True)
def _compilations_released():
    yield
    # Each compiled program holds memory maps, and a process may have only so many.
    jax.clear_caches()


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    """Run a script from examples/ in an empty folder, and return what it printed."""

    def run(name, *arguments):
        script = ROOT / "examples" / f"{name}.py"
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [str(script), *map(str, arguments)])
        with jax.numpy_rank_promotion("allow"):
            runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr().out

    return run
