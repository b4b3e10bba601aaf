"""Finding a C compiler, compiling a shared library for this machine, and loading it."""

import ctypes
import importlib.util
import itertools
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import weakref
from pathlib import Path, PureWindowsPath

_PLATFORM = sys.platform
# None of these flags changes a result.
_FLAGS = ("-std=c99", "-O2", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off")
# By platform: the library's suffix, and the flags that link it. Windows has its maths functions in
# the C runtime, where clang would take -lm for a file m.lib.
_LINKING = {"win32": (".dll", ()), "darwin": (".dylib", ("-fPIC", "-lm"))}
_ELF_LINKING = (".so", ("-fPIC", "-fno-plt", "-fno-semantic-interposition", "-lm"))
_REMEDY = (
    'Install gcc or clang, or run pip install ".[c]" in your clone of jaxobs: the extra [c] '
    "brings a compiler."
)
_REMEDY_WITH_CC = f"Correct CC, or unset it. {_REMEDY}"


def load_library(files: dict[str, str], main: str) -> ctypes.CDLL:
    """Compile the file `main`, which may include the other `files`, and load the result."""
    named = _split_command(os.environ.get("CC", ""))
    # The words before the flags: a compiler, perhaps after a launcher such as ccache.
    programs = list(itertools.takewhile(lambda word: not word.startswith("-"), named))
    # Microsoft's compiler takes other flags and lacks parts of C99, so it is passed over.
    is_msvc = any(PureWindowsPath(each).stem.lower() in ("cl", "clang-cl") for each in programs)
    if named and not is_msvc:
        program = shutil.which(named[0])
        if program is None:
            missing = " ".join(programs or named)
            raise OSError(f"CC names {missing}, and there is no such C compiler. {_REMEDY_WITH_CC}")
        advice = "CC must name a compiler for this machine, and not for the microcontroller. "
        return _build([program, *named[1:]], files, main, advice + _REMEDY_WITH_CC)

    problem = "Running the exported code needs a C compiler"
    if is_msvc:
        problem += " that takes GCC's flags, and CC names MSVC, which does not"
    advice = f"{problem}. {_REMEDY}"
    failures = []
    for command in _installed_compilers():
        try:
            return _build(command, files, main, advice)
        except OSError as error:
            # A later one may work: macOS has a cc that only asks for the command-line tools.
            failures.append(error)
    raise failures[0] if failures else OSError(advice)


def _split_command(text: str) -> list[str]:
    """The program and the arguments in CC. The program's path may have blanks, quoted or not."""
    text = text.strip()
    # The longest start that names a program is the program, so "ccache gcc" is still two words.
    for word in reversed(list(re.finditer(r"\S+", text))):
        if shutil.which(text[: word.end()]):
            return [text[: word.end()], *_shell_words(text[word.end() :])]
    return _shell_words(text)


def _shell_words(text: str) -> list[str]:
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split = True
    lexer.commenters = ""
    if _PLATFORM == "win32":
        lexer.escape = ""  # There a backslash separates folders.
    try:
        return list(lexer)
    except ValueError as error:
        raise OSError(f"CC cannot be split into words: {error}. {_REMEDY_WITH_CC}") from None


def _installed_compilers() -> list[list[str]]:
    """The commands to try, in order, when CC names none that can be used."""
    commands = [[path] for path in map(shutil.which, ("cc", "gcc", "clang")) if path]
    if importlib.util.find_spec("ziglang"):
        commands.append([sys.executable, "-m", "ziglang", "cc"])
    return commands


def _build(command: list[str], files: dict[str, str], main: str, advice: str) -> ctypes.CDLL:
    """The library that one compiler makes. If it makes none, the error gives the `advice`."""
    suffix, linking = _LINKING.get(_PLATFORM, _ELF_LINKING)
    folder = Path(tempfile.mkdtemp(prefix="jaxobs-"))
    path = folder / f"library{suffix}"
    try:
        for name, text in files.items():
            (folder / name).write_text(text, encoding="ascii")
        arguments = [*_FLAGS, "-shared", str(folder / main), "-o", str(path), *linking]
        complaint = _complaint([*command, *arguments])
        if complaint is not None:
            raise OSError(f"{' '.join(command)} failed. {advice} It said:\n{complaint[-2000:]}")
        try:
            library = ctypes.CDLL(str(path))
        except OSError as error:
            raise OSError(
                f"What {command[0]} made cannot be loaded: {error}. TMPDIR must name a folder in "
                f"which programs may run. {advice}"
            ) from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    if _PLATFORM == "win32":
        # Windows keeps a loaded library from being deleted, so that waits until it is unused.
        weakref.finalize(library, _unload_and_delete, library._handle, folder)
    return library


def _complaint(command: list[str]) -> str | None:
    """Run a compiler, and return what it printed if it failed."""
    try:
        run = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
        )
    except OSError as error:
        return str(error)
    # Microsoft's linker, which clang uses on Windows, prints its errors to stdout.
    return run.stdout + run.stderr if run.returncode else None


def _unload_and_delete(handle: int, folder: Path) -> None:
    ctypes.CDLL("kernel32").FreeLibrary(ctypes.c_void_p(handle))
    shutil.rmtree(folder, ignore_errors=True)
