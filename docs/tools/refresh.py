"""Run pages' Python, and write what it prints and draws into them. Arguments name the pages."""

import contextlib
import functools
import io
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

# A block of Python, then perhaps its output, and then perhaps its figure.
EXAMPLE = re.compile(
    r"(?s)(?P<block>```python\n(?P<code>.*?)```\n)(?P<output>\n```text\n.*?```\n)?"
    r"(?=(?:\n!\[[^\]]*\]\((?P<figure>[./]*images/[^)]*)\))?)"
)


def refreshed(page: Path, names: dict[str, Any], example: re.Match[str]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(example["code"], str(page), "exec"), names)
    if example["figure"]:
        plt.savefig(page.parent / example["figure"], dpi=80)
    plt.close("all")
    return example["block"] + f"\n```text\n{printed.getvalue()}```\n" * bool(printed.getvalue())


if __name__ == "__main__":
    plt.switch_backend("agg")
    for page in [Path(name).absolute() for name in sys.argv[1:]]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run = functools.partial(refreshed, page, {"__name__": "__main__"})
            page.write_text(EXAMPLE.sub(run, page.read_text("utf-8")), "utf-8")
