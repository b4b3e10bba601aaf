"""Formats that hold plain arrays: NumPy's, Parquet, WAV, LabVIEW's TDMS and PX4's ULog."""

import contextlib
import functools
import importlib
import io
import struct
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import scipy.io.wavfile

from ...errors import InputError
from ..columns import LazyArray, column_table, frame_table
from ..limits import check_rows, check_unpacked
from ..table import Options, SampleClock, Table, note
from .variables import NamedArray, array_table, tree_table

# A smaller array is read at once, since it may state the sample time.
_SMALL = 16


def npy_table(path: Path, options: Options) -> Table:
    with path.open("rb") as file:
        return tree_table({"": _npy_array(file, lambda: np.load(path))}, options)


def npz_table(path: Path, options: Options) -> Table:
    def load(name: str) -> np.ndarray:
        with np.load(path) as arrays:
            return arrays[name]

    tree = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            with archive.open(member) as file:
                tree[name] = _npy_array(file, functools.partial(load, name))
    return tree_table(tree, options)


def _npy_array(file: IO[bytes], load: Callable[[], Any]) -> np.ndarray | LazyArray | None:
    npy = np.lib.format
    is_first_version = npy.read_magic(file)[0] == 1
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    size = int(np.prod(shape, dtype=float))
    if dtype.hasobject:
        # Unpickling would run the file's code.
        return None

    @functools.cache
    def checked() -> np.ndarray:
        check_unpacked(size * dtype.itemsize)
        return load()

    return checked() if size < _SMALL else LazyArray(shape, dtype, checked)


def parquet_table(path: Path, options: Options) -> Table:
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_metadata(path)
    check_rows(metadata.num_rows, 1)
    check_unpacked(8 * metadata.num_rows * metadata.num_columns)
    return frame_table(pd.read_parquet(path), options)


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
    table = column_table([""] * channels, columns, options)
    return table._replace(clock=SampleClock(step=1 / rate))


def _wav_frame(path: Path) -> tuple[int, int]:
    """The number of channels, and the bytes in one sample of them all."""
    with path.open("rb") as file:
        order = ">" if file.read(12).startswith(b"RIFX") else "<"
        while True:
            kind, size = struct.unpack(f"{order}4sI", file.read(8))
            if kind == b"fmt ":
                break
            # A chunk is padded to an even size.
            file.seek(size + size % 2, io.SEEK_CUR)
        _, channels, _, _, frame_bytes = struct.unpack(f"{order}HHIIH", file.read(14))
    return channels, frame_bytes


def tdms_table(path: Path, options: Options) -> Table:
    tdms = _import_extra("nptdms", "TDMS").TdmsFile

    def variable(channel: Any) -> NamedArray:
        def load() -> np.ndarray:
            with tdms.open(path) as file:
                return file[channel.group_name][channel.name][:]

        step = channel.properties.get("wf_increment")
        start = channel.properties.get("wf_start_offset")
        array = LazyArray((len(channel),), np.dtype(channel.dtype), load)
        unit = str(channel.properties.get("unit_string", ""))
        clock = SampleClock((), float(step), float(start or 0)) if step else None
        return NamedArray((channel.group_name, channel.name), array, unit=unit, clock=clock)

    file = tdms.read_metadata(path)
    if file.file_status.incomplete_final_segment:
        note("The file's last segment is cut short, and only its whole samples are read.")
    channels = [channel for group in file.groups() for channel in group.channels() if len(channel)]
    if not channels:
        raise InputError("It holds no channel with samples.")
    return array_table(list(map(variable, channels)), options)


def ulog_table(path: Path, options: Options) -> Table:
    ulog = _import_extra("pyulog", "ULog").ULog
    check_unpacked(2 * path.stat().st_size)
    # The library prints its complaints, and would leave a damaged file open.
    with path.open("rb") as file, contextlib.redirect_stdout(io.StringIO()):
        log = ulog(file)
    if log.file_corruption:
        note("Parts of the file are corrupt, and their samples are left out.")
    variables = []
    for topic in sorted(log.data_list, key=lambda topic: (topic.name, topic.multi_id)):
        name = f"{topic.name}_{topic.multi_id}" if topic.multi_id else topic.name
        for field, values in topic.data.items():
            is_time = field.startswith("timestamp") and values.dtype == np.uint64
            if not field.startswith("_padding"):
                variables.append(NamedArray((name, field), values, unit="us" if is_time else ""))
    if not variables:
        raise InputError("It holds no topic with samples.")
    return array_table(variables, options)


def _import_extra(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        remedy = f"pip install 'jaxobs[{kind.lower()}]', or pip install {module}"
        raise InputError(f"It is a {kind} file, which needs an extra: {remedy}.") from None
