"""Finding and running a C compiler. Other systems' compilers are imitated by scripts."""

import ctypes
import gc
import os
import shutil
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import numpy as np
import pytest

import jaxobs as jo
from jaxobs.export.c import compiler

pytestmark = pytest.mark.skipif(os.name == "nt", reason="the imitations are shell scripts")

OBSERVER = jo.HighGainObserver(jo.TriangularPlant(2), 20.0)
T = np.arange(300) * 0.01
LOG = jo.Log(T, np.sin(3 * T))
REAL_CC = shutil.which("cc")
REAL_PATH = os.environ["PATH"]
REMEDY = r'pip install "\.\[c\]" in your clone'
ANSWER = "#ifndef ANSWER\n#define ANSWER 1\n#endif\nint answer(void) { return ANSWER; }\n"


def answer():
    return compiler.load_library({"answer.c": ANSWER}, "answer.c").answer()


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\nPATH='{REAL_PATH}'\n{text}\n")
    path.chmod(0o755)
    return path


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    """The folder for temporary files. CC is unset, and ziglang is not installed."""
    folder = tmp_path / "Local Settings" / "Témp"
    folder.mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setitem(sys.modules, "ziglang", None)
    return folder


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """The only folder on the PATH, which starts empty."""
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    return tmp_path / "bin"


@pytest.fixture
def install_ziglang(tmp_path, monkeypatch):
    """Installs a package that is run as `python -m ziglang cc`, and calls the real cc."""

    def install():
        package = tmp_path / "site packages" / "ziglang"
        package.mkdir(parents=True)
        (package / "__init__.py").touch()
        (package / "__main__.py").write_text(
            "import os, sys\n"
            "assert sys.argv[1] == 'cc'\n"
            f"os.environ['PATH'] = {REAL_PATH!r}\n"
            f"os.execv({REAL_CC!r}, [{REAL_CC!r}, *sys.argv[2:]])\n"
        )
        monkeypatch.delitem(sys.modules, "ziglang")
        monkeypatch.syspath_prepend(package.parent)
        monkeypatch.setenv("PYTHONPATH", str(package.parent))

    return install


def imitate(platform, monkeypatch):
    monkeypatch.setattr(compiler, "_PLATFORM", platform)
    monkeypatch.setattr(compiler, "_unload_and_delete", lambda *_: None)


def linked_compiler(folder):
    folder.mkdir(parents=True)
    (folder / "cc.exe").symlink_to(REAL_CC)
    return folder / "cc.exe"


@pytest.mark.parametrize("platform", ["linux", "win32"])
@pytest.mark.parametrize("folder", ["Program Files (x86)/bin", r"C:\Program Files\new\bin"])
def test_the_path_in_cc_may_have_blanks_and_backslashes(platform, folder, tmp_path, monkeypatch):
    path = str(linked_compiler(tmp_path / folder))
    imitate(platform, monkeypatch)
    for program in (path, f'"{path}"', f"'{path}'"):
        for flags, expected in (("", 1), (' -g  -DANSWER="3 + 4" ', 7)):
            monkeypatch.setenv("CC", program + flags)
            assert answer() == expected


def test_flags_keep_their_backslashes_on_windows(monkeypatch):
    monkeypatch.setattr(compiler, "_PLATFORM", "win32")
    words = compiler._split_command(r'"\\server\C tools\gcc.exe" -IC:\new -L"C:\my libs" -DA=#')
    assert words == [r"\\server\C tools\gcc.exe", r"-IC:\new", r"-LC:\my libs", "-DA=#"]
    monkeypatch.setenv("CC", r"C:\Program Files\gone.exe -g")
    with pytest.raises(OSError, match=r"CC names C:\\Program Files\\gone.exe, and there is no"):
        answer()


def test_cc_may_have_a_launcher_and_flags(programs, monkeypatch):
    script(programs / "ccache", 'exec "$@" -DANSWER=2')
    script(programs / "gcc", 'exec cc "$@"')
    for command, expected in (("ccache cc", 2), ("gcc -DANSWER=32", 32), ("gcc -I cl", 1)):
        monkeypatch.setenv("CC", command)
        assert answer() == expected
    monkeypatch.setenv("CC", 'gcc "-g')
    with pytest.raises(OSError, match="CC cannot be split"):
        answer()


def test_every_folder_may_have_blanks(tmp_path, temporary, monkeypatch):
    monkeypatch.setenv("CC", f"{linked_compiler(tmp_path / 'Program Files')} -g")
    assert jo.export_c(OBSERVER, 0.01, tmp_path / "My Documents" / "motor é").check(LOG)
    assert not list(temporary.iterdir())


@pytest.mark.parametrize(
    "msvc", ["cl", "CL.EXE /nologo", "clang-cl -m64", "sccache cl", r"C:\Program Files\VC\cl.exe"]
)
def test_msvc_is_passed_over_for_the_extra(msvc, programs, install_ziglang, monkeypatch):
    imitate("win32", monkeypatch)
    for name in ("cl", "clang-cl"):
        script(programs / name, "exit 2")
    monkeypatch.setenv("CC", msvc)
    with pytest.raises(OSError, match=f"CC names MSVC.*{REMEDY}"):
        answer()
    install_ziglang()
    assert answer() == 1


@pytest.mark.parametrize("machine", ["bare", "macOS without its tools", "MSVC"])
def test_the_remedy_for_no_compiler_works(
    machine, programs, install_ziglang, tmp_path, monkeypatch
):
    message = REMEDY
    if machine == "MSVC":
        monkeypatch.setenv("CC", "cl")
    elif machine != "bare":
        for name in ("cc", "gcc", "clang"):
            script(programs / name, "echo 'No developer tools were found' >&2; exit 1")
        message += "(?s:.*)No developer tools"
    code = jo.export_c(OBSERVER, 0.01, tmp_path)
    for call in (lambda: code.check(LOG), lambda: code.estimate(LOG), code.live):
        with pytest.raises(OSError, match=message):
            call()
    install_ziglang()
    assert code.check(LOG)


def test_a_compiler_for_another_machine_is_passed_over_unless_cc_names_it(programs, monkeypatch):
    script(programs / "gcc", 'while [ "$1" != -o ]; do shift; done; echo "not a library" > "$2"')
    script(programs / "clang", 'exec cc "$@"')
    assert answer() == 1
    monkeypatch.setenv("CC", "gcc")
    with pytest.raises(OSError, match=f"cannot be loaded.*unset it.*{REMEDY}"):
        answer()


def test_a_complaint_is_shown_from_either_stream_in_any_encoding(programs, temporary, monkeypatch):
    failing = script(programs / "cc", r"printf 'LNK1181 \201\377'; echo ' stop' >&2; exit 1")
    monkeypatch.setenv("CC", str(failing))
    with pytest.raises(OSError, match=r"It said:\nLNK1181 .. stop"):
        answer()
    assert not list(temporary.iterdir())


@pytest.mark.parametrize(
    ("platform", "ending"),
    [("win32", "library.dll"), ("darwin", "library.dylib -fPIC -lm")],
)
def test_each_system_gets_its_suffix_and_only_its_own_flags(
    platform, ending, programs, monkeypatch
):
    script(programs / "cc", 'echo "$@"; exit 1')
    monkeypatch.setattr(compiler, "_PLATFORM", platform)
    with pytest.raises(OSError, match="It said") as failure:
        answer()
    before, _, after = str(failure.value).strip().partition(" -o ")
    assert after.endswith(ending) and not {"-lm", "-fPIC", "-fno-plt"} & set(before.split())


def test_a_dll_that_is_locked_is_deleted_once_it_is_unused(tmp_path, temporary, monkeypatch):
    loaded, real_load, real_unlink = set(), ctypes.CDLL, os.unlink

    def load(name):
        if name == "kernel32":
            return SimpleNamespace(FreeLibrary=lambda handle: loaded.remove(handle.value))
        library = real_load(name)
        loaded.add(library._handle)
        return library

    def unlink(path, **options):
        if loaded and str(path).endswith(".dll"):
            raise PermissionError(13, "Access is denied")
        real_unlink(path, **options)

    monkeypatch.setattr(compiler, "_PLATFORM", "win32")
    monkeypatch.setattr(ctypes, "CDLL", load)
    monkeypatch.setattr(os, "unlink", unlink)
    live = jo.export_c(OBSERVER, 0.01, tmp_path, x0="auto").live()
    gc.collect()
    assert live.step(2.0).x[0] == 2 and len(list(temporary.glob("*/library.dll"))) == 1
    del live
    gc.collect()
    assert not loaded and not list(temporary.iterdir())


def test_the_code_refuses_msvcs_fast_maths(tmp_path):
    source = jo.export_c(OBSERVER, 0.01, tmp_path).source
    precise, fast = (
        subprocess.run(["cc", "-fsyntax-only", f"-D{macro}=1", source], capture_output=True)
        for macro in ("_M_FP_PRECISE", "_M_FP_FAST")
    )
    assert not precise.returncode
    assert fast.returncode and b"/fp:precise" in fast.stderr
