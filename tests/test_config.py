import codecs
import os
import shutil
import subprocess
import sys

import pytest

from jaxobs import config


@pytest.mark.slow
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


def configured(before="", call="jo.configure()", after="", folder=None, **environment):
    """The number of devices in a new process, and what else it printed."""
    script = f"import os, jax, jaxobs as jo\n{before}\n{call}\nprint(jax.device_count())\n{after}"
    inherited = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-W", "error::UserWarning", "-c", script]
    environment = inherited | environment | {"PYTHONIOENCODING": "utf-8"}
    return subprocess.check_output(command, cwd=folder, env=environment, encoding="utf-8").split()


@pytest.mark.slow
def test_a_number_of_devices_that_the_user_set_is_kept():
    assert configured(JAX_NUM_CPU_DEVICES="17") == ["17"]
    assert configured("jo.configure(cpu_devices=19)", after="jo.configure()") == ["19"]
    assert configured(call="jo.configure(cpu_devices=3)", JAX_NUM_CPU_DEVICES="17") == ["3"]


@pytest.mark.slow
def test_flags_work_from_a_file_too_and_a_child_gets_none_that_a_newer_xla_refuses(tmp_path):
    # The dump's path is relative, since XLA would split an absolute one at any blank.
    flags = "--xla_force_host_platform_device_count=17\n--xla_dump_to=dump\n"
    file = tmp_path / "My Documents" / "xla flags.txt"
    file.parent.mkdir()
    file.write_bytes(flags.encode())
    after = "jax.jit(abs)(1.0); print(os.environ['XLA_FLAGS'])"
    for given in (str(file), flags.replace("\n", " ")):
        devices, *left = configured(after=after, folder=tmp_path, XLA_FLAGS=given)
        assert devices == "17" and set(left) >= set(given.split())
        assert not any("emitters" in flag for flag in left)
        used = b"".join(path.read_bytes() for path in (tmp_path / "dump").glob("*debug_options*"))
        assert b"xla_cpu_small_while_loop_byte_threshold" in used
        shutil.rmtree(tmp_path / "dump")
    assert file.read_bytes() == flags.encode()


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_file_of_flags_may_be_written_as_on_windows(encoding, tmp_path):
    (tmp_path / "flags").write_bytes("--one=1\r\n--two=2\r\n".encode(encoding))
    assert config._read_flags(str(tmp_path / "flags")) == "--one=1 --two=2"


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="the locale is set as on Linux and macOS")
def test_a_file_of_flags_is_read_in_a_locale_that_is_not_utf_8(tmp_path):
    flags = "--xla_force_host_platform_device_count=17 --xla_dump_to=größe"
    (tmp_path / "flags").write_bytes(codecs.BOM_UTF8 + flags.encode())
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    after = "jax.jit(abs)(1.0)"
    assert configured(after=after, folder=tmp_path, XLA_FLAGS="flags", **ascii_only) == ["17"]
    assert (tmp_path / "größe").is_dir()


def test_a_missing_file_of_flags_is_named(tmp_path):
    with pytest.raises(ValueError, match="XLA_FLAGS must be flags .*no such flags"):
        config._read_flags(str(tmp_path / "no such flags"))


@pytest.mark.parametrize(("reported", "cores"), [(12, 12), (None, 1)])
def test_cores_are_counted_as_on_windows_and_macos(reported, cores, tmp_path, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: reported)
    monkeypatch.setattr(config, "_OWN_CGROUPS", tmp_path / "proc" / "self" / "cgroup")
    assert config._usable_cores() == cores


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("4:memory:/größe\n0::/", {"cpu.max": "200000 100000"}, 2),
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
        (tmp_path / name).write_text(text + "\n", encoding="utf-8")
    monkeypatch.setattr(config, "_CGROUPS", tmp_path)
    monkeypatch.setattr(config, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    assert config._usable_cores() == cores
