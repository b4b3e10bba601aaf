"""What differs on Windows and macOS: names of files, locks on open files, and free memory."""

import ctypes
import gc
import os
import struct
import sys
import types
from pathlib import Path

import h5py
import nptdms
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.io.wavfile
from helpers import written
from numpy.testing import assert_array_equal

import jaxobs as jo
from jaxobs.errors import InputError
from jaxobs.readers import limits
from jaxobs.readers.plants import read_plant

# Long enough that arrays are loaded on demand, and that Arrow parses the text.
Y = np.arange(12_000.0)
TEXT = "y,z\n" + "".join(f"{y},1\n" for y in Y)


def hdf5(buffer):
    with h5py.File(buffer, "w") as file:
        file["y"] = Y


def tdms(buffer):
    with nptdms.TdmsWriter(buffer) as writer:
        writer.write_segment([nptdms.ChannelObject("Rig", "y", Y)])


def ulog(buffer):
    messages = [(b"F", b"rig:double y;uint64_t timestamp;"), (b"A", b"\0\0\0rig")]
    messages += [(b"D", struct.pack("<HdQ", 0, y, k)) for k, y in enumerate(Y)]
    buffer.write(b"ULog\x01\x12\x35\x01" + bytes(8))
    for kind, payload in messages:
        buffer.write(struct.pack("<Hc", len(payload), kind) + payload)


def xlsx(buffer):
    book = openpyxl.Workbook()
    for y in Y:
        book.active.append([y])
    book.save(buffer)


WRITERS = {
    "csv": lambda buffer: buffer.write(TEXT.encode()),
    "txt": lambda buffer: buffer.write(TEXT.encode("utf-16")),
    "log": lambda buffer: buffer.write("".join(f"y: {y}\n" for y in Y).encode()),
    "npy": lambda buffer: np.save(buffer, Y),
    "npz": lambda buffer: np.savez(buffer, y=Y),
    "mat": lambda buffer: scipy.io.savemat(buffer, {"y": Y}),
    "wav": lambda buffer: scipy.io.wavfile.write(buffer, 400, Y),
    "parquet": pd.DataFrame({"y": Y}).to_parquet,
    "h5": hdf5,
    "tdms": tdms,
    "ulg": ulog,
    "xlsx": xlsx,
}


@pytest.fixture
def folder(tmp_path):
    """With the garbage collector off, so that it closes no file by chance."""
    folder = tmp_path / "Prüfstand 2 (試験)"
    folder.mkdir()
    gc.disable()
    yield folder
    gc.enable()


def assert_is_released(path):
    """Windows cannot move a file that is open or mapped. Linux can, but it lists such files."""
    path.replace(path.with_name("moved")).replace(path)
    if sys.platform == "linux":
        assert path.resolve() not in [link.resolve() for link in Path("/proc/self/fd").iterdir()]
        assert os.fsencode(path.resolve()) not in Path("/proc/self/maps").read_bytes()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("suffix", WRITERS)
def test_a_path_with_blanks_and_other_letters_is_read_and_released(folder, suffix):
    path = folder / f"угол θ 1.{suffix}"
    content = written(WRITERS[suffix])
    path.write_bytes(content)
    assert_array_equal(jo.read_log(str(path), y=0, rate=400).y[:, 0], Y)
    assert_is_released(path)
    # A notebook keeps the last error, and all that its traceback refers to.
    for kept in (content, content[:12]):
        path.write_bytes(kept)
        with pytest.raises(InputError) as caught:
            jo.read_log(path, y="speed", rate=400)
        assert str(caught.value).startswith(f"{path}: ")
        assert_is_released(path)


@pytest.mark.parametrize("damage", ['"7,1\n8,1"', "oops,1"])
@pytest.mark.parametrize("line", [5, 9000])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_with_a_bad_line_can_be_corrected_at_once(folder, damage, line, encoding):
    lines = TEXT.splitlines()
    lines[line - 1] = damage
    path = folder / "log.csv"
    path.write_bytes("\n".join(lines).encode(encoding))
    with pytest.raises(InputError, match=rf"Line {line}\b") as caught:
        jo.read_log(path, "y", "z", time_unit="s")
    assert_is_released(path)
    # Until here the traceback is kept, as in a notebook.
    del caught


def test_a_plant_is_read_from_such_a_path(folder):
    (folder / "модель 1.json").write_bytes('{"A": -2, "C": 1, "note": "θ"}'.encode())
    scipy.io.savemat(folder / "модель 1.mat", {"A": -2.0, "C": 1.0})
    for suffix in ("json", "mat"):
        assert read_plant(folder / f"модель 1.{suffix}").A.item() == -2
        assert_is_released(folder / f"модель 1.{suffix}")


class MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _sizes = "TotalPhys AvailPhys TotalPageFile AvailPageFile TotalVirtual AvailVirtual Extended"
    _fields_ = [("Length", ctypes.c_uint32), ("MemoryLoad", ctypes.c_uint32)]
    _fields_ += [(name, ctypes.c_uint64) for name in _sizes.split()]


def imitate_windows(monkeypatch, succeeds=True, **sizes):
    def fill(buffer):
        status = MemoryStatus.from_buffer(buffer)
        assert status.Length == ctypes.sizeof(MemoryStatus)
        for name, _ in MemoryStatus._fields_[2:]:
            setattr(status, name, sizes.get(name, 2**40))
        return succeeds

    kernel32 = types.SimpleNamespace(GlobalMemoryStatusEx=fill)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.setattr(limits, "sys", types.SimpleNamespace(platform="win32"))


@pytest.mark.parametrize("scarce", ["TotalPhys", "AvailPageFile", "AvailVirtual"])
def test_windows_refuses_a_file_that_is_too_large_for_its_memory(read, monkeypatch, scarce):
    imitate_windows(monkeypatch, **{scarce: 10**6})
    assert limits.free_memory() == 10**6
    for suffix in ("csv", "npz"):
        with pytest.raises(InputError, match="too many for the memory that is free"):
            read(written(WRITERS[suffix]), y=0, rate=400)


@pytest.mark.parametrize("state", [{"AvailPhys": 10}, {"succeeds": False, "TotalPhys": 0}])
def test_windows_reads_if_it_can_page_or_does_not_say(read, monkeypatch, state):
    imitate_windows(monkeypatch, **state)
    assert len(read(TEXT, y=0, rate=400)) == len(Y)


def test_macos_is_bounded_by_its_installed_memory(monkeypatch, tmp_path):
    sizes = {"SC_PAGE_SIZE": 16384, "SC_PHYS_PAGES": 1000}
    monkeypatch.setattr(limits, "sys", types.SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(limits, "os", types.SimpleNamespace(sysconf=sizes.get))
    monkeypatch.setattr(limits, "Path", lambda name: tmp_path / name.lstrip("/"))
    assert limits.free_memory() == 16384 * 1000
