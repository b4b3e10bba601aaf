"""NumPy's files, and WAV."""

import functools
import struct
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io.wavfile

from ...errors import InputError
from ..frames import Unread, column_table
from ..limits import check_rows, check_unpacked
from ..table import Clock, Options, Table
from .variables import variable_table

# A smaller array is read at once, since it may state the sample time.
_SMALL = 16


def npy_table(path: Path, options: Options) -> Table:
    with path.open("rb") as file:
        return variable_table({"": _array(file, lambda: np.load(path))}, options)


def npz_table(path: Path, options: Options) -> Table:
    def load(name: str) -> np.ndarray:
        with np.load(path) as arrays:
            return arrays[name]

    tree = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            with archive.open(member) as file:
                tree[name] = _array(file, functools.partial(load, name))
    return variable_table(tree, options)


def _array(file: IO[bytes], load: Any) -> Any:
    npy = np.lib.format
    header = (
        npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    size = int(np.prod(shape, dtype=float))
    if dtype.hasobject:
        # Unpickling would run the file's code.
        return None

    @functools.cache
    def checked() -> np.ndarray:
        check_unpacked(size * dtype.itemsize)
        return load()

    return checked() if size < _SMALL else Unread(shape, dtype, checked)


def wav_table(path: Path, options: Options) -> Table:
    channels, frame_bytes = _wav_frame(path)
    check_rows(path.stat().st_size // frame_bytes, 1)
    check_unpacked(2 * path.stat().st_size)
    with warnings.catch_warnings(record=True, action="always") as complaints:
        rate, samples = scipy.io.wavfile.read(path)
    if any("prematurely" in str(complaint.message) for complaint in complaints or []):
        raise InputError("It is cut short: its header promises more samples. Copy it again.")
    if samples.dtype == np.uint8:
        # Eight-bit samples are stored with silence at 128.
        samples = samples.astype(np.int16) - 128
    elif samples.dtype.kind == "i":
        # SciPy puts three bytes at the top of four.
        samples = samples >> 8 * (samples.dtype.itemsize - frame_bytes // channels)
    columns = list(samples.reshape(len(samples), channels).T)
    return column_table([""] * channels, columns, options)._replace(clock=Clock(step=1 / rate))


def _wav_frame(path: Path) -> tuple[int, int]:
    """The channels, and the bytes of one sample of them all."""
    with path.open("rb") as file:
        order = ">" if file.read(12).startswith(b"RIFX") else "<"
        while (chunk := struct.unpack(f"{order}4sI", file.read(8)))[0] != b"fmt ":
            file.seek(chunk[1] + chunk[1] % 2, 1)
        _, channels, _, _, frame_bytes = struct.unpack(f"{order}HHIIH", file.read(14))
    return channels, frame_bytes
