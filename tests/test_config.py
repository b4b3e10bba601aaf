import os
import shutil
import subprocess
import sys

import pytest

from jaxobs import config


def test_importing_changes_and_loads_nothing_and_configure_does():
    script = """
import os, sys
os.environ["XLA_FLAGS"] = ""
import jaxobs as jo
assert "jax" not in sys.modules
jo.estimate, jo.tune, jo.HighGainObserver
import jax
assert not jax.config.jax_enable_x64 and not os.environ["XLA_FLAGS"]
assert not {"matplotlib", "pandas", "polars", "pyarrow"} & set(sys.modules)
jo.configure(cpu_devices=3)
assert jax.numpy.zeros(1).dtype == "float64" and len(jax.devices("cpu")) == 3
jo.configure(cpu_devices=3)
"""
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", script], check=True)


def configured(before="", call="jo.configure()", after="", **environment):
    """The number of devices in a new process, and what else it printed."""
    script = f"import os, jax, jaxobs as jo\n{before}\n{call}\nprint(jax.device_count())\n{after}"
    inherited = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-W", "error::UserWarning", "-c", script]
    return subprocess.check_output(command, env=inherited | environment, text=True).split()


def test_a_number_of_devices_that_the_user_set_is_kept():
    assert configured(JAX_NUM_CPU_DEVICES="17") == ["17"]
    assert configured("jo.configure(cpu_devices=19)", after="jo.configure()") == ["19"]
    assert configured(call="jo.configure(cpu_devices=3)", JAX_NUM_CPU_DEVICES="17") == ["3"]


def test_flags_work_from_a_file_too_and_a_child_gets_none_that_a_newer_xla_refuses(tmp_path):
    flags = f"--xla_force_host_platform_device_count=17\n--xla_dump_to={tmp_path}/dump\n"
    (tmp_path / "flags").write_text(flags)
    after = "jax.jit(abs)(1.0); print(os.environ['XLA_FLAGS'])"
    for given in (str(tmp_path / "flags"), flags.replace("\n", " ")):
        devices, *left = configured(after=after, XLA_FLAGS=given)
        assert devices == "17" and set(left) >= set(given.split())
        assert not any("emitters" in flag for flag in left)
        used = "".join(path.read_text() for path in (tmp_path / "dump").glob("*debug_options*"))
        assert "xla_cpu_small_while_loop_byte_threshold" in used
        shutil.rmtree(tmp_path / "dump")
    assert (tmp_path / "flags").read_text() == flags


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        (
            "3:cpu,cpuacct:/job",
            {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"},
            1,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_containers_quota_limits_the_cores(groups, files, cores, tmp_path, monkeypatch):
    for name, text in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(config, "_CGROUPS", tmp_path)
    monkeypatch.setattr(config, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    assert config._usable_cores() == cores
