"""Run the examples on some pages, and write what they print and draw into those pages.

    python docs/tools/refresh.py docs/PAGE.md ...

A block of Python always gets its output. A block of `jaxobs` commands gets it only if a `text`
block follows already, so add an empty one to ask for it.
"""

import contextlib
import functools
import io
import os
import re
import shlex
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from jaxobs.cli.main import main

# A block of code, then perhaps its output, and then perhaps its figure.
EXAMPLE = re.compile(
    r"(?s)(?P<block>```(?P<language>python|sh)\n(?P<code>.*?)```\n)(?P<output>\n```text\n.*?```\n)?"
    r"(?=(?:\n!\[[^\]]*\]\((?P<figure>[./]*images/[^)]*)\))?)"
)


def run_python(page: Path, code: str, names: dict[str, Any]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, str(page), "exec"), names)
    return printed.getvalue()


def run_commands(commands: list[str]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        for command in commands:
            if main(shlex.split(command, comments=True)[1:]) != 0:
                sys.exit(f"This command failed: {command}")
    return printed.getvalue().replace(os.sep, "/")


def refreshed(page: Path, names: dict[str, Any], example: re.Match[str]) -> str:
    """The text of one example, with its present output. `names` are the page's variables."""
    if example["language"] == "python":
        printed = run_python(page, example["code"], names)
    else:
        commands = [line for line in example["code"].splitlines() if line.startswith("jaxobs ")]
        printed = run_commands(commands)
        if not commands or not example["output"]:
            return example[0]
    if example["figure"]:
        plt.savefig(page.parent / example["figure"], dpi=80)
    plt.close("all")
    if not printed:
        return example["block"]
    return example["block"] + f"\n```text\n{printed}```\n"


if __name__ == "__main__":
    plt.switch_backend("agg")
    for page in [Path(name).absolute() for name in sys.argv[1:]]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run = functools.partial(refreshed, page, {"__name__": "__main__"})
            page.write_text(EXAMPLE.sub(run, page.read_text("utf-8")), "utf-8")
