"""How large a file may be, found out before it is read."""

import contextlib
import ctypes
import os
import struct
import sys
from pathlib import Path

from ..errors import InputError

MAX_BYTES = 8 * 1024**3
_MAX_ROWS = 100_000_000
# At its peak, reading takes this much for each row, and for each channel of a row.
_BYTES_A_ROW = 56
_BYTES_A_VALUE = 24
# For the parsers' threads and buffers.
_BYTES_TO_START = 1 << 28
# Windows' MEMORYSTATUSEX: its own size, the load in per cent, and seven counts of bytes.
_MEMORY_STATUS = struct.Struct("=2I7Q")


def check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        what = f"It holds {size:,} {unit}, and the limit is {limit:,}."
        raise InputError(f"{what} Split or decimate it.")


def check_unpacked(size: int) -> None:
    check_size(size, MAX_BYTES, "bytes unpacked")
    check_size(size, free_memory(), "bytes unpacked, too many for the memory that is free")


def _most_rows(channels: int) -> int:
    free = free_memory()
    usable = max(free - _BYTES_TO_START, free // 2)
    return min(_MAX_ROWS, usable // (_BYTES_A_ROW + _BYTES_A_VALUE * channels))


def check_rows(rows: int, channels: int, unit: str = "rows") -> None:
    check_size(rows, _MAX_ROWS, unit)
    check_size(rows, _most_rows(channels), f"{unit}, too many for the memory that is free")


def check_lines(path: Path, channels: int) -> None:
    """Refuse a text file with too many lines. Counting is a hundred times faster than reading."""
    limit = _most_rows(channels)
    # A row takes at least two bytes.
    if path.stat().st_size > 2 * limit:
        lines = 0
        with path.open("rb") as file:
            while lines <= limit and (block := file.read(1 << 22)):
                lines += block.count(b"\n") or block.count(b"\r")
        check_rows(lines, channels, "rows or more")


def free_memory() -> int:
    """The most bytes that reading may take: the least of the bounds that the system states."""
    bounds = _windows_bounds() if sys.platform == "win32" else _posix_bounds()
    return max(min(bounds, default=2**62), 0)


def _windows_bounds() -> list[int]:
    """The installed memory, and what this process can still commit and still address."""
    status = ctypes.create_string_buffer(_MEMORY_STATUS.size)
    struct.pack_into("=I", status, 0, _MEMORY_STATUS.size)
    if not ctypes.windll.kernel32.GlobalMemoryStatusEx(status):  # pyright: ignore
        return []
    _, _, installed, _, _, uncommitted, _, unaddressed, _ = _MEMORY_STATUS.unpack(status.raw)
    return [installed, uncommitted, unaddressed]


def _posix_bounds() -> list[int]:
    """The installed memory; and on Linux, what `ulimit -v` and a container's limit leave."""
    bounds = []
    # The first thing that the system lacks ends the list. On macOS that is /proc.
    with contextlib.suppress(ImportError, OSError, ValueError, AttributeError):
        page = os.sysconf("SC_PAGE_SIZE")
        bounds.append(page * os.sysconf("SC_PHYS_PAGES"))
        pages = Path("/proc/self/statm").read_bytes().split()
        mapped, resident = (page * int(number) for number in pages[:2])
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap > 0:
            bounds.append(cap - mapped)
        bounds.append(int(Path("/sys/fs/cgroup/memory.max").read_bytes()) - resident)
    return bounds
