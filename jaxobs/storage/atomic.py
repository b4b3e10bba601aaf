"""Writing a file so that it is either whole or absent."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """The file that `path` leads to, through any links, if it may be written."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if os.path.lexists(target) and not target.is_file():
        raise OSError(f"Cannot write {path}: it is no ordinary file. Choose another name.")
    # Renaming over a file ignores its permissions, and so does the superuser.
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        reason = "It is read-only. Make it writable, or choose another name"
        raise PermissionError(errno.EACCES, reason, os.fspath(path))
    return target


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` once it has been written in full."""
    target = check_writable(path)
    with _scratch_beside(target, Path(path).suffix) as scratch:
        if is_there := target.exists():
            scratch.touch(0o600)  # What is private stays so while it is written.
        yield scratch
        _flush(scratch)
        if is_there:
            _take_over(scratch, target)
        scratch.replace(target)


def write_together(
    writers: Mapping[Path, Callable[[Path], object]], last_check: Callable[[], None]
) -> None:
    """All the files take their places once every one is complete. Their folders are made."""
    with contextlib.ExitStack() as stack:
        for path, write in writers.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            write(stack.enter_context(replacing(path)))
        last_check()


def claim(path: Path, text: str) -> None:
    """Create `path` with this text unless it exists. Of several who try at once, one succeeds."""
    with _scratch_beside(path, path.suffix) as scratch, contextlib.suppress(FileExistsError):
        scratch.write_text(text)
        _flush(scratch)
        try:
            os.link(scratch, path)
        except FileExistsError:
            raise
        except OSError:  # This file system has no links, so the text comes a moment late.
            with path.open("x") as file:
                file.write(text)


@contextlib.contextmanager
def _scratch_beside(target: Path, suffix: str) -> Iterator[Path]:
    scratch = target.with_name(f".{secrets.token_hex(6)}{suffix}")
    try:
        yield scratch
    finally:
        scratch.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    with path.open("r+b") as written:
        os.fsync(written.fileno())


def _take_over(scratch: Path, target: Path) -> None:
    """The old file's owner, as far as that is allowed, and its permissions."""
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(scratch, target.stat().st_uid, target.stat().st_gid)
    with contextlib.suppress(OSError):
        shutil.copymode(target, scratch)
