"""Writing files so that each is whole, and so that a group of them changes all or not at all."""

import contextlib
import errno
import functools
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

PathLike = str | os.PathLike[str]
# Windows refuses to replace a file that a program has open.
_IF_LOCKED = "If it is open in another program, such as Excel, close it; or choose another name"


def check_writable(path: PathLike) -> Path:
    """The file that `path` leads to, through any links, if it may be written."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if os.path.lexists(target) and not target.is_file():
        raise OSError(f"Cannot write {path}: it is no ordinary file. Choose another name.")
    if not target.exists():
        return target
    # Renaming over a file ignores its permissions, and so does the superuser.
    if not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        reason = "It is read-only. Make it writable, or choose another name"
        raise PermissionError(errno.EACCES, reason, os.fspath(path))
    with _naming(path):
        target.open("ab").close()
    return target


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` once it has been written in full."""
    with _draft_of(path) as draft:
        yield draft
        _seal(draft, path)
        _put_in_place(draft, path)


def write_together(
    writers: Mapping[Path, Callable[[Path], object]], last_check: Callable[[], None]
) -> None:
    """Write every file or none, and make their folders. If one fails, the old files come back."""
    with contextlib.ExitStack() as scratch_files:

        def drafted(path: Path, write: Callable[[Path], object]) -> Path:
            draft = scratch_files.enter_context(_draft_of(path))
            write(draft)
            _seal(draft, path)
            return draft

        for path in writers:
            path.parent.mkdir(parents=True, exist_ok=True)
        drafts = {path: drafted(path, write) for path, write in writers.items()}
        last_check()
        old = (path for path in writers if path.exists())
        backups = {path: drafted(path, functools.partial(shutil.copy2, path)) for path in old}
        with contextlib.ExitStack() as undo:
            for path, draft in drafts.items():
                _put_in_place(draft, path)
                if path in backups:
                    undo.callback(_put_in_place, backups[path], path)
                else:
                    undo.callback(os.unlink, os.path.realpath(path))
            undo.pop_all()


def claim(path: Path, text: str) -> None:
    """Create `path` with this text unless it exists. Of several who try at once, one succeeds."""
    with _scratch_beside(path, path.suffix) as scratch, contextlib.suppress(FileExistsError):
        scratch.write_text(text, encoding="utf-8")
        _flush(scratch)
        try:
            os.link(scratch, path)
        except FileExistsError:
            raise
        except OSError:  # This file system has no links, so the text comes a moment late.
            with path.open("x", encoding="utf-8") as file:
                file.write(text)


@contextlib.contextmanager
def _naming(path: PathLike, only: Path | None = None) -> Iterator[None]:
    """Give an error the user's `path`, and a remedy. With `only`, just an error about that file."""
    try:
        yield
    except OSError as error:
        if only is not None and str(error.filename) != str(only):
            raise
        reason = error.strerror or str(error)
        if isinstance(error, PermissionError) and os.path.exists(path):
            reason = f"{reason.rstrip('.')}. {_IF_LOCKED}"
        raise type(error)(error.errno, reason, os.fspath(path)) from None


@contextlib.contextmanager
def _draft_of(path: PathLike) -> Iterator[Path]:
    target = check_writable(path)
    with _scratch_beside(target, Path(path).suffix) as draft, _naming(path, only=draft):
        if target.exists():
            draft.touch(0o600)  # What is private stays so while it is written.
        yield draft


def _seal(draft: Path, path: PathLike) -> None:
    """Flush the draft, and give it the old file's owner and permissions as far as is allowed."""
    _flush(draft)
    if not os.path.exists(path):
        return
    old = os.stat(path)
    with contextlib.suppress(OSError, AttributeError):  # Windows has no chown.
        os.chown(draft, old.st_uid, old.st_gid)
    with contextlib.suppress(OSError):
        shutil.copymode(path, draft)


def _put_in_place(draft: Path, path: PathLike) -> None:
    with _naming(path):
        draft.replace(os.path.realpath(path))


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
