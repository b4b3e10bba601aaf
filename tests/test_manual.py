"""The docs' code blocks, the examples, and quick versions of the tuning studies."""

import doctest
import importlib
import inspect
import re
import shlex

import jax
import pytest
from c_programs import run
from helpers import ROOT
from matplotlib.figure import Figure

import jaxobs as jo
from jaxobs.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
STUDIES = sorted(path.stem for path in (ROOT / "tuning").glob("*.py") if path.stem != "common")
BLOCK = r"(?s)```(\w+)\n(.*?)```\n(?:\n```text\n(.*?)```)?"
NUMBER = r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?)"
# How long a descent takes, and where float32 errs most.
BY_ROUNDING = r"(?s)\d+ steps|(?<=on this log): .*"
LONG = ("pendulum_model", "no_truth", "convolutions")
MAIN_NAMES = {"Log", "estimate", "tune", "simulate", "sweep", "read_log", "save"} | {
    name for name in jo.__all__ if name.endswith("Observer")
}
# What each example prints, and the measured data that it reads. test_checkpoints.py runs `cluster`.
EXAMPLES = {
    "functional": ("noise gain 96", None),
    "least_squares": ("1.42 % error", None),
    "mains": (r"differ by [01]\.\d+ mHz", "mains/001_ref.wav"),
    "mauna_loa": (r"Season: [67]\.\d ppm.*mean -?0\.0.*\n.* 1\.5\d ppm a year", None),
    "mixing": ("Mixing, with noise: RMS state error 0.00", None),
    "pendulum": (r"by \d\.\d % RMS", "pendulum/swing.csv"),
    "pendulum_model": (r"stiffness = (63\.[6-9]|64\.[0-7])\d* \+/- 0\.", "pendulum/swing.csv"),
    "sinusoid": ("least squares: 1.0000", None),
}


def assert_reads_alike(printed, shown):
    """The same words, and figures as near as another machine's rounding lets a descent come."""
    pieces = (re.split(NUMBER, re.sub(BY_ROUNDING, "", text)) for text in (printed, shown))
    (words, numbers), (shown_words, shown_numbers) = (
        ("".join(each[::2]).split(), list(map(float, each[1::2]))) for each in pieces
    )
    assert "".join(words) == "".join(shown_words)
    assert numbers == pytest.approx(shown_numbers, rel=0.1, abs=1e-6)


def optimised_if_long(names):
    return [pytest.param(name, marks=[pytest.mark.long_runs] * (name in LONG)) for name in names]


@pytest.mark.parametrize("study", optimised_if_long(STUDIES))
def test_study(study, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tuning")
    with jax.numpy_rank_promotion("allow"):
        rows = importlib.import_module(study).study(True, Figure().subplots())
    assert rows and [row for row in rows if not row.met] == []


@pytest.mark.parametrize(
    "name",
    optimised_if_long(sorted({p.stem for p in ROOT.glob("examples/*.py")} - {"cluster"})),
)
def test_example(name, run_example, request, tmp_path):
    printed, measured = EXAMPLES[name]
    arguments = [request.getfixturevalue("data") / measured] if measured else []
    assert re.search(printed, run_example(name, *arguments))
    assert (tmp_path / f"{name}.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": __name__}
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for language, code, shown in re.findall(BLOCK, text):
        if language == "python":
            capsys.readouterr()
            exec(compile(code, str(page), "exec"), names)
            assert_reads_alike(capsys.readouterr().out, shown)
        if language == "c":
            (tmp_path / code.split()[1]).write_text(code)
        for line in code.splitlines() if language == "sh" else ():
            if line.startswith("jaxobs "):
                assert main(shlex.split(line, comments=True)[1:]) == 0
            elif line.startswith("cc "):
                run(*line.split())
            elif line.startswith("./"):
                assert run(line) == shown


def test_the_reference_lists_exactly_the_public_names():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", text, re.M))
    assert set(re.findall(r"`(\w+)", first_cells)) == set(jo.__all__)


@pytest.mark.parametrize("name", jo.__all__)
def test_a_public_name_explains_its_arguments_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing = getattr(jo, name)
    text = inspect.cleandoc(thing.__doc__)
    if not name.endswith(("Warning", "UnstableError", "Sweep")):
        for argument in inspect.signature(thing).parameters.values():
            assert argument.name.startswith("_") or f"\n    {argument.name}: " in text
    if inspect.isfunction(thing) and inspect.signature(thing).return_annotation is not None:
        assert "\nReturns:" in text
    example = doctest.DocTestParser().get_doctest(text, {"__name__": __name__}, name, None, 0)
    assert example.examples or name not in MAIN_NAMES
    assert doctest.DocTestRunner().run(example).failed == 0
