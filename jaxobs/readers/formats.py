"""Telling a file's format from its first bytes, whatever it is called."""

import contextlib
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

from ..errors import InputError
from .binary import arrays, hierarchies
from .binary.variables import tree_table
from .binary.workbooks import workbook_table
from .limits import MAX_BYTES, check_size, check_unpacked
from .table import Options, Table
from .text.files import text_table


def _zip_table(path: Path, options: Options) -> Table:
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(item.file_size for item in archive.infolist())
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        check_unpacked(unpacked)
        return workbook_table(path, options)
    if not all(name.endswith(".npy") for name in names):
        raise InputError("It is an archive, but neither NPZ nor xlsx. Unpack it, or export as CSV.")
    check_size(unpacked, MAX_BYTES, "bytes unpacked")
    return arrays.npz_table(path, options)


def _mat_table(path: Path, options: Options) -> Table:
    return tree_table(hierarchies.mat_tree(path), options)


def _hdf5_table(path: Path, options: Options) -> Table:
    return tree_table(hierarchies.hdf5_tree(path), options)


# By the bytes that a file starts with. Any other file is MAT, or else text.
_READERS: dict[tuple[bytes, ...], Callable[[Path, Options], Table]] = {
    (b"\x89HDF",): _hdf5_table,
    (b"\x93NUMPY",): arrays.npy_table,
    (b"PK\x03\x04",): _zip_table,
    (b"RIFF", b"RIFX", b"RF64"): arrays.wav_table,
    (b"PAR1",): arrays.parquet_table,
    (b"TDSm",): arrays.tdms_table,
    (b"ULog\x01\x12\x35",): arrays.ulog_table,
}


def open_table(path: Path, options: Options) -> Table:
    check_size(path.stat().st_size, MAX_BYTES, "bytes")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise InputError("It is empty.")
    reader = next((read for marks, read in _READERS.items() if start.startswith(marks)), None)
    if reader is None:
        reader = _mat_table if hierarchies.is_mat(path) else text_table
    with library_errors_explained():
        table = reader(path, options)
    if reader is text_table:
        return table
    return table._replace(read=library_errors_explained()(table.read))


@contextlib.contextmanager
def library_errors_explained() -> Iterator[None]:
    """Turn the errors that a format's library raises for a damaged file into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(f"It cannot be read ({error}). Check that it is whole.") from error
