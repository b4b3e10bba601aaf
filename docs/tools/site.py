"""MkDocs hooks. The pages stay plain Markdown, and what only a site can show is added here."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

README = Path(__file__).parents[2] / "README.md"


def on_files(files: Files, config: Any) -> Files:
    text = README.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "reference.md":
        markdown = "".join(map(_with_docstrings, re.split(r"(?m)^(?=## )", markdown)))
    # Browsers draw MathML themselves, so the site needs no script and no network.
    return re.sub(
        r"(?s)```math\n(.*?)```",
        lambda found: f"<div style='margin: 1em 0'>{convert(found[1], display='block')}</div>",
        markdown,
    )


def _with_docstrings(section: str) -> str:
    """A section of the reference, followed by the docstring of each name in its table."""
    first_cells = " ".join(re.findall(r"(?m)^\| (`.*?) \|", section))
    for name in re.findall(r"`(\w+)", first_cells):
        section += f"\n::: jaxobs.{name}\n"
        if name == "AbstractObserver":
            # The methods that a subclass defines come from a private base class.
            section += "    options:\n      inherited_members: true\n"
        section += "\n"
    return section
