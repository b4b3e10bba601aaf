"""Where a command's files go."""

import argparse
import errno
import tempfile
from collections.abc import Callable
from pathlib import Path

from ..config import configure
from ..errors import InputError
from ..storage.atomic import check_writable, write_together

Writers = dict[str, Callable[[Path], object]]


def prepare(options: argparse.Namespace, *names: str) -> None:
    """Refuse now, not after the work, what could not be written."""
    _check_free(options, *names)
    _check_folder(options.out)
    configure()


def _check_folder(out: Path) -> None:
    """Try to make a file there, since only the file system knows whether that is allowed."""
    nearest = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    try:
        # The superuser would ignore the folder's permissions.
        if not nearest.stat().st_mode & 0o222:
            raise PermissionError(errno.EACCES, "It is read-only")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to {out}: {error.strerror}. Choose another --out."
        ) from None


def _check_free(options: argparse.Namespace, *names: str) -> None:
    if options.out.exists() and not options.out.is_dir():
        raise InputError(f"--out must be a folder, but {options.out} is a file.")
    for path in (options.out / name for name in names):
        if path.exists() and getattr(options, "log", None) and path.samefile(options.log):
            raise InputError(f"{path} is the log itself. Choose another --out.")
        if (path.exists() or path.is_symlink()) and not options.force:
            raise InputError(f"{path} exists. Choose another --out, or pass --force to replace it.")
        if path.exists():
            check_writable(path)


def write_all(options: argparse.Namespace, writers: Writers) -> None:
    by_path = {options.out / name: write for name, write in writers.items()}
    write_together(by_path, lambda: _check_free(options, *writers))
    print("Wrote " + ", ".join(map(str, by_path)))
