"""A command's files: the log that it is given, and where its results go."""

import argparse
import errno
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..config import configure
from ..data.logs import Log
from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..interface.starts import GivenStart
from ..plants.base import signal_sizes
from ..readers.read_log import headings_of, read_log
from ..storage.atomic import check_writable, write_together
from .options import COLUMNS, READING

Writers = dict[str, Callable[[Path], object]]


def read_given_log(options: argparse.Namespace) -> Log:
    given = {name: value for name, value in vars(options).items() if name in (*COLUMNS, *READING)}
    log = read_log(options.log, **given)
    options.headings = headings_of(log)
    missing, dt = int(np.isnan(log.y).sum()), log.dt or 0.0
    line = f"Read {len(log):,} samples, {dt:g} s apart ({1 / dt:g} Hz) over {log.elapsed[-1]:g} s"
    print(f"{line}, {missing:,} missing" if missing else line)
    return log


def check_input_is_used(observer: AbstractObserver, log: Log) -> None:
    if log.u is not None and signal_sizes(observer.plant).inputs == 0:
        raise InputError(
            "This observer's plant has no input, so --u would be ignored. Leave it out, and its "
            "effect becomes part of d; or choose an observer with a --plant that has B."
        )


def first_estimate(options: argparse.Namespace) -> GivenStart:
    return "auto" if options.x0 in (None, ["auto"]) else options.x0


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
