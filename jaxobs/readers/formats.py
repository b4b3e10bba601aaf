"""Telling a file's format from its first bytes, whatever it is called."""

import contextlib
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

from ..errors import InputError
from .binary import arrays, hierarchies, instruments
from .binary.variables import variable_table
from .binary.workbooks import workbook_table
from .frames import parquet_table
from .limits import MAX_BYTES, check_size, check_unpacked
from .table import Body, Clock, Options, Table
from .text.files import text_table

Reader = Callable[[Path, Options], Table]


def _zip_table(path: Path, options: Options) -> Table:
    with zipfile.ZipFile(path) as archive:
        unpacked, names = sum(item.file_size for item in archive.infolist()), archive.namelist()
    if "xl/workbook.xml" in names:
        check_unpacked(unpacked)
        return workbook_table(path, options)
    if not all(name.endswith(".npy") for name in names):
        raise InputError("It is an archive, but neither NPZ nor xlsx. Unpack it, or export as CSV.")
    check_size(unpacked, MAX_BYTES, "bytes unpacked")
    return arrays.npz_table(path, options)


def _mat_table(path: Path, options: Options) -> Table:
    return variable_table(hierarchies.mat_tree(path), options)


def _hdf5_table(path: Path, options: Options) -> Table:
    return variable_table(hierarchies.hdf5_tree(path), options)


_READERS: dict[tuple[bytes, ...], Reader] = {
    (b"\x89HDF",): _hdf5_table,
    (b"\x93NUMPY",): arrays.npy_table,
    (b"PK\x03\x04",): _zip_table,
    (b"RIFF", b"RIFX", b"RF64"): arrays.wav_table,
    (b"PAR1",): parquet_table,
    (b"TDSm",): instruments.tdms_table,
    (b"ULog\x01\x12\x35",): instruments.ulog_table,
}


def open_table(path: Path, options: Options) -> Table:
    check_size(path.stat().st_size, MAX_BYTES, "bytes")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise InputError("It is empty.")
    reader = next((read for marks, read in _READERS.items() if start.startswith(marks)), None)
    reader = reader or (_mat_table if hierarchies.is_mat(path) else text_table)
    with explained():
        table = reader(path, options)

    def read(signals: list[int], clock: Clock) -> Body:
        with explained():
            return table.read(signals, clock)

    return table if reader is text_table else table._replace(read=read)


@contextlib.contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        if isinstance(error, InputError):
            raise
        raise InputError(f"It cannot be read ({error}). Check that it is whole.") from error
