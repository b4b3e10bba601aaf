"""Compiling C for this machine, and loading it."""

import ctypes
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

# None of them changes a result.
_FLAGS = (
    "-std=c99",
    "-O2",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=off",
    "-shared",
    *("-fPIC", "-fno-plt", "-fno-semantic-interposition") * (os.name != "nt"),
)
_REMEDY = "Install one and name it in CC, or let pip bring one: install jaxobs with the extra [c]."


def find_compiler() -> list[str]:
    if named := shlex.split(os.environ.get("CC", ""), posix=os.name != "nt"):
        if shutil.which(named[0]) is None:
            raise OSError(f"CC names {named[0]}, and there is no such C compiler. {_REMEDY}")
        return named
    if found := next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None):
        return [found]
    if importlib.util.find_spec("ziglang"):
        return [sys.executable, "-m", "ziglang", "cc"]
    raise OSError(f"Running the exported code needs a C compiler. {_REMEDY}")


def load_library(files: dict[str, str], main: str) -> ctypes.CDLL:
    """Of the file `main`, which may include the others."""
    command = [*find_compiler(), *_FLAGS]
    # Windows keeps a loaded library from being deleted.
    with tempfile.TemporaryDirectory(prefix="jaxobs-", ignore_cleanup_errors=True) as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text)
        library = Path(folder, "library.dll" if os.name == "nt" else "library.so")
        arguments = [str(Path(folder, main)), "-o", str(library), "-lm"]
        run = subprocess.run(command + arguments, capture_output=True, text=True, errors="replace")
        if run.returncode:
            raise OSError(
                f"{shlex.join(command)} failed. CC must name a compiler for this machine, and not "
                f"for the microcontroller. It said:\n{run.stderr[-2000:]}"
            )
        try:
            return ctypes.CDLL(str(library))
        except OSError as error:
            raise OSError(
                f"What {command[0]} made cannot be loaded: {error}. CC must name a compiler for "
                "this machine, and TMPDIR a folder in which programs may run."
            ) from error
