"""The docs' code blocks, the examples, and quick versions of the tuning studies."""

import doctest
import importlib
import inspect
import math
import os
import re
import runpy
import shlex
import sys
from decimal import Decimal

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
NUMBER = r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?"
# The figures that depend on a machine's rounding, and the share by which each may differ. They
# are the numbers in the pattern's first group. A blank in a pattern also matches a line break.
LOOSE = {
    "a descent's steps": (r"Tuned \w+ in (\d+) steps", 0.3),
    "a tuned parameter": (r"(?m)^\s\s[\w.]+ = (.*)", 1e-3),
    # It is measured against a smoother, which a descent of its own has fitted.
    "the smoothed loss": (r"smoothed loss: (.*)", 3e-3),
    "the smoothed loss, held out": (r"smoothed loss: .* chosen .* on held-out data: (.*)", 3e-3),
    # The last digits of a tuned parameter change every rounding error in float32.
    "float32's worst error": (r"differs from Python's by (\S+)", 0.3),
    "the harmless error at that place": (r"where up to (\S+) is harmless", 0.15),
    "float32's worst place": (r"stretch that starts (\S+) s", math.inf),
    "how long float32 lasts": (r"lasts for about (\S+) s", 0.3),
}
LONG = ("pendulum_model", "no_truth", "convolutions")
MAIN_NAMES = {"Log", "estimate", "tune", "simulate", "sweep", "read_log", "save"} | {
    name for name in jo.__all__ if name.endswith("Observer")
}
# Lines that each example must print. test_checkpoints.py runs `cluster`.
EXAMPLES = {
    "functional": [
        "reduced order: noise gain 96, lag behind a ramp 0.21 s",
        "Chang's full order: noise gain 12, lag behind a ramp 0.33 s",
    ],
    "least_squares": [
        "delays (0.001, 0.013): 1.42 % error at +10 %, 1.32 % at -10 %",
        "delays (0.043, 0.044): 42.8 % error at +10 %, 38.9 % at -10 %",
        "convolutions (−30, −35) over 0.01 s: 1.63 % error at +10 %, 1.49 % at -10 %",
    ],
    "mains": ["The two differ by 0.85 mHz RMS"],
    "mauna_loa": [
        "Season: 7.1 ppm from top to bottom, mean 0.02",
        "Growth over the last ten years: 1.52 ppm a year",
    ],
    "mixing": [
        "Mixing, with noise: RMS state error 0.0052",
        "Luenberger, same poles, with noise: RMS state error 1.5",
        "Mixing, period 4 s for 4.5 s, with noise: RMS state error 0.41",
    ],
    "pendulum": [
        "  theta = 170.268",
        "d differs from the published model's acceleration by 8.8 % RMS",
    ],
    "pendulum_model": ["  f.stiffness = 64.0519 +/- 0.0077"],
    "sinusoid": [
        "gradient law: 1.00188 rad/s at the end",
        "least squares: 1.00000 rad/s at the end",
    ],
}
MEASURED_DATA = {
    "mains": "mains/001_ref.wav",
    "pendulum": "pendulum/swing.csv",
    "pendulum_model": "pendulum/swing.csv",
}


def words_of(text):
    """Blanks do not count, since a figure's width moves NumPy's padding and the line breaks."""
    return "".join(re.sub(NUMBER, "#", text).split())


def in_seconds(text):
    """The check on C code changes its unit at two minutes, which rounding can carry it past."""
    return re.sub(r"(?<=about)\s+(\S+)\s+minutes", lambda m: f" {60 * float(m[1]):g} s", text)


def rounding_allowance(printed, shown):
    """One unit in the last place, but at most a tenth of the figure. Whole numbers get none."""
    if not re.search(r"\.\d", f"{printed} {shown}"):
        return 0
    # The finer of the two, since the format `g` drops trailing zeros.
    last_place = min(figure.as_tuple().exponent for figure in (printed, shown))
    return min(Decimal(10) ** last_place, abs(shown) / 10)


def loose_share(number):
    """The share by which this match of `NUMBER` may differ, if `LOOSE` names it."""
    for pattern, share in LOOSE.values():
        for found in re.finditer(pattern.replace(" ", r"\s+"), number.string):
            if found.start(1) <= number.start() < found.end(1):
                return share
    return 0


def difference(printed, shown):
    """Where the two texts differ by more than another machine would make them, or else None."""
    printed, shown = in_seconds(printed), in_seconds(shown)
    if words_of(printed) != words_of(shown):
        return "The words differ"
    for figure, number in zip(re.findall(NUMBER, printed), re.finditer(NUMBER, shown), strict=True):
        actual, expected = Decimal(figure), Decimal(number[0])
        error = abs(actual - expected)
        is_near = error <= loose_share(number) * abs(float(expected))
        if not is_near and error > rounding_allowance(actual, expected):
            return f"{figure} is shown as {number[0]}"
    return None


def assert_reads_alike(printed, shown):
    """The same words, and the same figures to the digits that are shown, but for the `LOOSE`."""
    fault = difference(printed, shown)
    assert fault is None, f"{fault}.\nPrinted:\n{printed}\nShown:\n{shown}"


FIT = """Tuned GuardedObserver in 7 steps
  theta = 31.5334
  smoothed loss: 0.03136 -> 0.01249
    chosen because the noise is filtered
  on held-out data: 0.0341 -> 0.01416 +/- 0.0016
0 runs diverged at 59.98 Hz, with poles [-10.  0.] and a speed of 2.5e-06 +/- 0.02
float32 is enough on this log: at worst, d[0] differs from Python's by 0.05 RMS,
where up to 0.83 is harmless, in the stretch that starts 3.88 s into the log. x[0] keeps growing.
At this pace float32 lasts for about 100 s from the log's start."""


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("59.98", "59.99"),
        ("2.5e-06", "2.4e-06"),
        ("[-10.  0.]", "[-10. -0.]"),
        ("7 steps", "9 steps"),
        ("31.5334", "31.5401"),
        ("0.0341 ", "0.03413 "),
        ("by 0.05 RMS,\nwhere", "by\n0.047 RMS, where"),
        ("3.88 s", "0.5 s"),
        ("100 s", "2.1 minutes"),
    ],
)
def test_the_comparison_forgives_another_machines_rounding(shown, printed):
    assert FIT.count(shown) == 1
    assert_reads_alike(FIT.replace(shown, printed), FIT)


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("59.98", "55.00"),
        ("59.98", "59.96"),
        ("59.98", "60"),
        ("59.98", "nan"),
        ("59.98 Hz", "Hz"),
        ("2.5e-06", "2.5e-07"),
        ("+/- 0.02", "+/- 0.03"),
        ("-10.", "10."),
        ("-10.", "-11."),
        ("0 runs", "1 runs"),
        ("7 steps", "70 steps"),
        ("7 steps", "7 steps, not converged"),
        ("31.5334", "31.6"),
        ("0.01416", "0.015"),
        ("d[0]", "d[1]"),
        ("0.05 RMS", "0.5 RMS"),
        ("is harmless", "is harmful"),
        (" x[0] keeps growing.", ""),
        ("100 s", "100 minutes"),
        ("the log's start", "the log's end"),
    ],
)
def test_the_comparison_fails_on_a_wrong_figure_or_word(shown, printed):
    assert FIT.count(shown) == 1
    with pytest.raises(AssertionError, match="The words differ|is shown as"):
        assert_reads_alike(FIT.replace(shown, printed), FIT)


def optimised_if_long(names):
    return [pytest.param(name, marks=[pytest.mark.long_runs] * (name in LONG)) for name in names]


@pytest.mark.slow
@pytest.mark.parametrize("study", optimised_if_long(STUDIES))
def test_study(study, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tuning")
    with jax.numpy_rank_promotion("allow"):
        rows = importlib.import_module(study).study(True, Figure().subplots())
    assert rows and [row for row in rows if not row.met] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    optimised_if_long(sorted({p.stem for p in ROOT.glob("examples/*.py")} - {"cluster"})),
)
def test_example(name, run_example, request, tmp_path):
    arguments = []
    if name in MEASURED_DATA:
        arguments.append(request.getfixturevalue("data") / MEASURED_DATA[name])
    printed = run_example(name, *arguments)
    for shown in EXAMPLES[name]:
        assert any(difference(line, shown) is None for line in printed.splitlines()), printed
    assert (tmp_path / f"{name}.png").exists()


def run_commands(block, capsys):
    """What a shell block's `jaxobs` commands and C programs print. Other lines are not run."""
    printed = ""
    for line in block.splitlines():
        if line.startswith("jaxobs "):
            assert main(shlex.split(line, comments=True)[1:]) == 0
            printed += capsys.readouterr().out.replace(os.sep, "/")
        elif line.startswith(("cc ", "./")):
            printed += run(*line.split())
    return printed


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": __name__}
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for language, code, shown in re.findall(BLOCK, text):
        capsys.readouterr()
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            assert_reads_alike(capsys.readouterr().out, shown)
        elif language == "sh":
            printed = run_commands(code, capsys)
            if shown:
                assert_reads_alike(printed, shown)
        else:
            # A `text` block gets here if it follows no code, so that nothing would compare it.
            assert language in ("c", "math") and not shown, f"Nothing checks this block:\n{code}"
            if language == "c":
                (tmp_path / code.split()[1]).write_text(code)


def test_refresh_rewrites_the_output_of_python_and_of_commands(tmp_path, monkeypatch):
    template = (
        "```python\nimport jaxobs as jo\n"
        "jo.save('saved.json', jo.HighGainObserver(jo.TriangularPlant(1), 5.0))\nprint(6 * 7)\n"
        "```\n\n```text\n{}\n```\n\n"
        "```sh\njaxobs export saved.json --dt 0.01 --out c\n```\n\n```text\n{}\n```\n\n"
        "```sh\n./program\n```\n\n```text\nleft alone\n```\n"
    )
    page, script = tmp_path / "page.md", str(ROOT / "docs/tools/refresh.py")
    page.write_text(template.format("stale", "stale"))
    monkeypatch.setattr(sys, "argv", [script, str(page)])
    runpy.run_path(script, run_name="__main__")
    assert page.read_text() == template.format(42, "Wrote c/observer.h, c/observer.c")


def test_the_reference_lists_exactly_the_public_names():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", text, re.M))
    assert set(re.findall(r"`(\w+)", first_cells)) == set(jo.__all__)
    calls = re.findall(r"`(\w+)\((.*?)\)`", first_cells)
    assert len(calls) > 30
    for name, arguments in calls:
        listed = {argument.split("=")[0] for argument in arguments.split(", ")}
        assert listed <= set(inspect.signature(getattr(jo, name)).parameters), name


@pytest.mark.slow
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
