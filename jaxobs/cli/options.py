"""The command line's options."""

import argparse
from collections.abc import Collection
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__

# The options that each observer takes.
OBSERVERS = {
    "high-gain": ("order", "theta", "gains", "plant"),
    "luenberger": ("plant", "poles"),
    "mixing": ("plant", "poles", "period", "zero_mean"),
    "least-squares": ("plant", "delays", "rates", "window", "derivatives"),
    "sinusoid": ("tones", "bias", "band", "band_hz", "narrow", "b"),
    "functional": ("plant", "poles"),
    "kalman": ("plant", "Q", "R", "P0"),
}
COLUMNS = {
    "time": "times (default: the column time, t or timestamp)",
    "y": "measurements (default: the only other column)",
    "y_std": "each sample's accuracy, for a Kalman filter (default: all alike)",
    "u": "known inputs (default: none)",
    "x": "true states (default: none)",
    "d": "true disturbances (default: none)",
    "output_disturbance": "true sensor errors (default: none)",
}
_LAYOUT = ("time_unit", "time_format", "encoding", "delimiter", "decimal", "skip_rows", "sheet")
READING = ("rate", *_LAYOUT, "bad_rows", "repeats", "run", "hold_input")
# Kinds of option, as arguments of `add_argument`.
_FLAG: dict[str, Any] = {"action": "store_true"}
_NUMBERS: dict[str, Any] = {"type": float, "nargs": "+"}
_SECONDS: dict[str, Any] = {"type": float, "metavar": "SECONDS"}
_COUNT: dict[str, Any] = {"type": int, "metavar": "N"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxobs", description="Estimate states and disturbances from a log.")
    parser.add_argument("--version", action="version", version=f"jaxobs {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> Any:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    demo = command("demo", "Tune an observer on a simulated plant, and draw the result.")
    tune = command("tune", "Tune an observer on a log; write it, its estimates and a figure.")
    run = command("run", "Apply a saved observer to a log; write its estimates and a figure.")
    run.add_argument("saved", metavar="OBSERVER", type=Path, help="an observer.json from tune")
    run.add_argument(
        "--smooth",
        help="use the whole log for each row; for a Kalman filter (default: causal)",
        **_FLAG,
    )
    run.add_argument("--skip", help="left out of the printed error (default: a tenth)", **_SECONDS)
    differentiate = command(
        "differentiate", "Find derivatives with no model; write them, their filter and a figure."
    )
    differentiate.add_argument("--derivatives", default=2, help="how many (default 2)", **_COUNT)
    meaning = "white takes every smooth wiggle for motion (default: chosen)"
    differentiate.add_argument("--noise", choices=("white", "filtered"), help=meaning)
    meaning = "of the motion, in rad/s: one, or one for each channel (default: fitted)"
    differentiate.add_argument("--bandwidth", help=meaning, **_NUMBERS)
    identify = command(
        "identify", "Fit a model to a log of u and y; write it, a load observer and a figure."
    )
    _add_model_options(identify)
    export = command("export", "Write a saved observer as C, and check that code on a log.")
    _add_export_options(export)
    for sub in (tune, run, differentiate, identify):
        formats = "text, MAT, HDF5, NPZ, WAV, Parquet, xlsx, TDMS, ULog"
        sub.add_argument("log", metavar="LOG", type=Path, help=formats)
    for sub in (tune, run, export):
        _add_log_options(sub, ("time", "y", "y_std", "u") if sub is export else COLUMNS)
        sub.add_argument(
            "--x0",
            type=_number_or_auto,
            nargs="+",
            help="the first estimate (default: auto, from the first sample)",
        )
    _add_log_options(differentiate, ("time", "y", "y_std"))
    _add_log_options(identify, ("time", "y", "u"))
    for sub in (tune, run, differentiate):
        title = "a rough sensor: one value, or one for each channel, with inf for none"
        add = sub.add_argument_group(title).add_argument
        meaning = "at which y wraps, such as 360 (default: none)"
        add("--wrap", metavar="MODULUS", help=meaning, **_NUMBERS)
        if sub is not differentiate:
            meaning = "reject samples this far off, such as 6 (default: none)"
            add("--gate", metavar="SIGMAS", help=meaning, **_NUMBERS)
            meaning = "leave out spikes, and stuck, saturated or repeated readings (default: no)"
            add("--despike", help=meaning, **_FLAG)
    _add_observer_options(tune)
    for sub in (demo, tune, run, differentiate, identify, export):
        group = sub.add_argument_group("output")
        group.add_argument(
            "--out", type=Path, default=Path(), metavar="DIR", help="where files go (default: here)"
        )
        group.add_argument("--force", help="replace files that exist (default: refuse)", **_FLAG)
    return parser


def _choice(meaning: str, *choices: str) -> dict[str, Any]:
    """The arguments of `add_argument` for one of several words. The first is the default."""
    return {"choices": choices, "default": choices[0], "help": f"{meaning} (default: {choices[0]})"}


def _number_or_auto(word: str) -> float | str:
    return word if word == "auto" else float(word)


def _add_model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--kind", choices=("linear", "drive"), help="(default: whichever fits)")
    add("--order", help="the states of a linear model (default: chosen)", **_COUNT)
    meaning = "until u acts: one, or one for each input (default: chosen)"
    add("--delay", help=meaning, nargs="+", **_SECONDS)
    meaning = "whether a drive has gravity (default: chosen)"
    add("--gravity", action=argparse.BooleanOptionalAction, help=meaning)
    meaning = "the end of the log that chooses and scores the model (default 0.3)"
    add("--holdout", type=float, default=0.3, metavar="SHARE", help=meaning)


def _add_export_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("saved", metavar="OBSERVER", type=Path, help="an observer.json from tune or differentiate")
    add("--dt", help="the sample time (default: that of --check)", **_SECONDS)
    add(
        "--check",
        dest="log",
        type=Path,
        metavar="LOG",
        help="compile the code, and compare it with Python on this log (default: no)",
    )
    add("--name", default="observer", help="of the files and functions (default: observer)")
    add("--dtype", **_choice("the arithmetic", "float32", "float64"))
    add("--uneven", help="take an interval for each step (default: even)", **_FLAG)
    add("--no-extra", help="leave out now.extra (default: keep it)", **_FLAG)


def _add_log_options(parser: argparse.ArgumentParser, columns: Collection[str]) -> None:
    add = parser.add_argument_group("columns, by name or by number from 0").add_argument
    for name in columns:
        option = f"--{name.replace('_', '-')}"
        add(option, nargs="+", action="extend", metavar="COLUMN", help=COLUMNS[name])
    add("--rate", type=float, metavar="HZ", help="the sample rate (default: from the time column)")
    add = parser.add_argument_group("where a file is ambiguous").add_argument
    add("--time-unit", help="ns, us, ms, s, min, h or d (default: from the heading, else s)")
    add("--time-format", help="such as '%%d/%%m/%%Y %%H:%%M' (default: detected)")
    add("--encoding", help="such as cp1251 (default: detected)")
    add(
        "--delimiter",
        type=lambda text: text.replace(r"\t", "\t"),
        help=r"such as ';' or '\t' (default: detected)",
    )
    add("--decimal", choices=".,", metavar="MARK", help="'.' or ',' (default: detected)")
    add("--skip-rows", default=0, help="rows to ignore at the top (default 0)", **_COUNT)
    add("--sheet", help="of a workbook (default: the only one with numbers)")
    add = parser.add_argument_group("where a file is rough").add_argument
    add("--bad-rows", **_choice("what to do with damaged rows", "error", "skip"))
    rules = ("error", "first", "last", "mean")
    add("--repeats", **_choice("which sample to keep where a time repeats", *rules))
    add("--run", help="where the clock restarts, from 0 (default: none)", **_COUNT)
    if "u" in columns:
        add("--hold-input", help="u is logged on change (default: always)", **_FLAG)


def _add_observer_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the observer, and where tuning starts").add_argument
    meaning = "the family (default: kalman with --u or --plant, else high-gain)"
    add("--observer", choices=tuple(OBSERVERS), help=meaning)

    def option(name: str, meaning: str, **settings: Any) -> None:
        users = ", ".join(kind for kind, names in OBSERVERS.items() if name in names)
        add(f"--{name.replace('_', '-')}", default=None, help=f"{users}: {meaning}", **settings)

    option(
        "order", "the plant's order (default 2); or that of a model that is identified", type=int
    )
    option("theta", "the bandwidth in rad/s (default: 0.05 a sample)", type=float)
    option("gains", "order + 1 of them (default: every pole at -theta)", **_NUMBERS)
    option(
        "plant",
        "a JSON or MAT file of A, B, C, D, G, G2, dt, or of a drive (default: identified from --u)",
        type=Path,
        metavar="FILE",
    )
    add(
        "--plant-name",
        metavar="STRUCT",
        help="which of a MAT file's models (default: the only one)",
    )
    add(
        "--plant-dt",
        help="the model's sample time, or 0 if it is continuous (default: the file's)",
        **_SECONDS,
    )
    option(
        "poles",
        "one for all, or each, such as -1+2j -1-2j (default: slow ones)",
        type=complex,
        nargs="+",
    )
    option("period", "of the sensor's error, in seconds (no default)", type=float)
    option("zero_mean", "the error averages to zero (default: it need not)", **_FLAG)
    option("delays", "in seconds (default: none)", **_NUMBERS)
    option("rates", "of convolutions, in 1/s (default: none)", **_NUMBERS)
    option("window", "of convolutions, in seconds (default: none)", type=float)
    option("derivatives", "their orders (default: none)", type=int, nargs="+")
    option("tones", "how many (default 1)", type=int)
    option("bias", "there is an offset too (default: none)", **_FLAG)
    edges = {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH")}
    option("band", "where the tones are, in rad/s (no default)", **edges)
    option("band_hz", "the same in Hz (no default)", **edges)
    option("narrow", "hear only the band, for a faint tone (default: all of y)", **_FLAG)
    option("b", "the plant's input vector (default: the tones are in y itself)", **_NUMBERS)
    option("Q", "process noise: one variance, or one for each state (default: a guess)", **_NUMBERS)
    option("R", "sensor noise: one variance, or one for each output (default: a guess)", **_NUMBERS)
    option("P0", "the variances of the error in x0 (default: infinite)", **_NUMBERS)
    add = parser.add_argument_group("tuning").add_argument
    add(
        "--params",
        nargs="+",
        metavar="NAME",
        help="what to tune (default: the observer's usual ones)",
    )
    add(
        "--loss",
        choices=("smoothed", "prediction", "estimation", "likelihood", "band"),
        help="what to minimise (default: chosen from the log, and printed)",
    )
    add("--skip", help="left out of the loss (default: a tenth)", **_SECONDS)
    add("--holdout", type=float, metavar="SHARE", help="kept at the end to validate (default 0.2)")
    add("--horizon", default=1, help="samples to predict ahead (default 1)", **_COUNT)
