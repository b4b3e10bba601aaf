"""How large a file may be, found out before it is read."""

import contextlib
import os
from pathlib import Path

from ..errors import InputError

MAX_BYTES = 8 * 1024**3
MAX_ROWS = 100_000_000
# At its peak, reading takes this much for each row, and for each channel of a row.
_BYTES_A_ROW, _BYTES_A_VALUE = 56, 24
# For the parsers' threads and buffers.
_BYTES_TO_START = 1 << 28


def check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(
            f"It holds {size:,} {unit}, and the limit is {limit:,}. Split or decimate it."
        )


def check_unpacked(size: int) -> None:
    check_size(size, MAX_BYTES, "bytes unpacked")
    check_size(size, free_memory(), "bytes unpacked, too many for the memory that is free")


def most_rows(channels: int) -> int:
    free = free_memory()
    return min(
        MAX_ROWS,
        max(free - _BYTES_TO_START, free // 2) // (_BYTES_A_ROW + _BYTES_A_VALUE * channels),
    )


def check_rows(rows: int, channels: int, unit: str = "rows") -> None:
    check_size(rows, MAX_ROWS, unit)
    check_size(rows, most_rows(channels), f"{unit}, too many for the memory that is free")


def check_lines(path: Path, channels: int) -> None:
    """Counting is a hundred times faster than reading, and stops at the limit."""
    limit, lines = most_rows(channels), 0
    if path.stat().st_size > 2 * limit:
        with path.open("rb") as file:
            while lines <= limit and (block := file.read(1 << 22)):
                lines += block.count(b"\n") or block.count(b"\r")
        check_rows(lines, channels, "rows or more")


def free_memory() -> int:
    """The least that the machine, a container and a limit on the process leave, where they say."""
    bounds = [2**62]
    with contextlib.suppress(ImportError, OSError, ValueError, AttributeError):
        page = os.sysconf("SC_PAGE_SIZE")
        bounds.append(page * os.sysconf("SC_PHYS_PAGES"))
        mapped, resident = (page * int(n) for n in Path("/proc/self/statm").read_text().split()[:2])
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            bounds.append(cap - mapped)
        bounds.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - resident)
    return max(min(bounds), 0)
