"""The command line's options."""

import argparse
from collections.abc import Collection
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__

# The options that each observer takes.
OBSERVERS = {
    "high-gain": ("order", "theta", "gains"),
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
    "u": "known inputs (default: none)",
    "x": "true states (default: none)",
    "d": "true disturbances (default: none)",
    "output_disturbance": "true sensor errors (default: none)",
}
READING = (
    "rate",
    "time_unit",
    "time_format",
    "encoding",
    "delimiter",
    "decimal",
    "skip_rows",
    "sheet",
    "bad_rows",
    "repeats",
    "run",
    "hold_input",
)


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
        action="store_true",
        help="use the whole log for each row; for a Kalman filter (default: causal)",
    )
    run.add_argument(
        "--skip",
        type=float,
        metavar="SECONDS",
        help="left out of the printed error (default: a tenth)",
    )
    differentiate = command(
        "differentiate", "Find derivatives with no model; write them, their filter and a figure."
    )
    differentiate.add_argument(
        "--derivatives", type=int, default=2, metavar="N", help="how many (default 2)"
    )
    export = command("export", "Write a saved observer as C, and check that code on a log.")
    _add_export_options(export)
    for sub in (tune, run, differentiate):
        sub.add_argument(
            "log",
            metavar="LOG",
            type=Path,
            help="text, MAT, HDF5, NPZ, WAV, Parquet, xlsx, TDMS, ULog",
        )
    for sub in (tune, run, export):
        _add_log_options(sub, ("time", "y", "u") if sub is export else COLUMNS)
        sub.add_argument(
            "--x0",
            type=_number_or_auto,
            nargs="+",
            help="the first estimate (default: auto, from the first sample)",
        )
    _add_log_options(differentiate, ("time", "y"))
    for sub in (tune, run, differentiate):
        add = sub.add_argument_group(
            "a rough sensor: one value, or one for each channel, with inf for none"
        ).add_argument
        add(
            "--wrap",
            type=float,
            nargs="+",
            metavar="MODULUS",
            help="at which y wraps, such as 360 (default: none)",
        )
        if sub is not differentiate:
            add(
                "--gate",
                type=float,
                nargs="+",
                metavar="SIGMAS",
                help="reject samples this far off, such as 6 (default: none)",
            )
            add(
                "--despike",
                action="store_true",
                help="find spikes and stuck readings, and leave them out (default: no)",
            )
    _add_observer_options(tune)
    for sub in (demo, tune, run, differentiate, export):
        group = sub.add_argument_group("output")
        group.add_argument(
            "--out", type=Path, default=Path(), metavar="DIR", help="where files go (default: here)"
        )
        group.add_argument(
            "--force", action="store_true", help="replace files that exist (default: refuse)"
        )
    return parser


def _number_or_auto(word: str) -> float | str:
    return word if word == "auto" else float(word)


def _add_export_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("saved", metavar="OBSERVER", type=Path, help="an observer.json from tune or differentiate")
    add("--dt", type=float, metavar="SECONDS", help="the sample time (default: that of --check)")
    add(
        "--check",
        dest="log",
        type=Path,
        metavar="LOG",
        help="compile the code, and compare it with Python on this log (default: no)",
    )
    add("--name", default="observer", help="of the files and functions (default: observer)")
    add(
        "--dtype",
        choices=("float32", "float64"),
        default="float32",
        help="the arithmetic (default: float32)",
    )
    add("--uneven", action="store_true", help="take an interval for each step (default: even)")
    add("--no-extra", action="store_true", help="leave out now.extra (default: keep it)")


def _add_log_options(parser: argparse.ArgumentParser, columns: Collection[str]) -> None:
    add = parser.add_argument_group("columns, by name or by number from 0").add_argument
    for name in columns:
        add(
            f"--{name.replace('_', '-')}",
            nargs="+",
            action="extend",
            metavar="COLUMN",
            help=COLUMNS[name],
        )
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
    add(
        "--skip-rows",
        type=int,
        default=0,
        metavar="N",
        help="rows to ignore at the top (default 0)",
    )
    add("--sheet", help="of a workbook (default: the only one with numbers)")
    add = parser.add_argument_group("where a file is rough").add_argument
    add(
        "--bad-rows",
        choices=("error", "skip"),
        default="error",
        help="what to do with damaged rows (default: error)",
    )
    add(
        "--repeats",
        choices=("error", "first", "last", "mean"),
        default="error",
        help="which sample to keep where a time repeats (default: error)",
    )
    add("--run", type=int, metavar="N", help="where the clock restarts, from 0 (default: none)")
    if "u" in columns:
        add("--hold-input", action="store_true", help="u is logged on change (default: always)")


def _add_observer_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the observer, and where tuning starts").add_argument
    add(
        "--observer", choices=OBSERVERS, default="high-gain", help="the family (default: high-gain)"
    )

    def option(name: str, meaning: str, **settings: Any) -> None:
        users = ", ".join(kind for kind, names in OBSERVERS.items() if name in names)
        add(f"--{name.replace('_', '-')}", default=None, help=f"{users}: {meaning}", **settings)

    numbers = {"type": float, "nargs": "+"}
    option("order", "the plant's order (default 2)", type=int)
    option("theta", "the bandwidth in rad/s (default: 0.05 a sample)", type=float)
    option("gains", "order + 1 of them (default: every pole at -theta)", **numbers)
    option(
        "plant",
        "a JSON or MAT file of A, B, C, D, G, G2, dt (no default)",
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
        type=float,
        metavar="SECONDS",
        help="the model's sample time, or 0 if it is continuous (default: the file's)",
    )
    option(
        "poles",
        "one for all, or each, such as -1+2j -1-2j (default: slow ones)",
        type=complex,
        nargs="+",
    )
    option("period", "of the sensor's error, in seconds (no default)", type=float)
    option("zero_mean", "the error averages to zero (default: it need not)", action="store_true")
    option("delays", "in seconds (default: none)", **numbers)
    option("rates", "of convolutions, in 1/s (default: none)", **numbers)
    option("window", "of convolutions, in seconds (default: none)", type=float)
    option("derivatives", "their orders (default: none)", type=int, nargs="+")
    option("tones", "how many (default 1)", type=int)
    option("bias", "there is an offset too (default: none)", action="store_true")
    option(
        "band",
        "where the tones are, in rad/s (no default)",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
    )
    option("band_hz", "the same in Hz (no default)", type=float, nargs=2, metavar=("LOW", "HIGH"))
    option(
        "narrow", "hear only the band, for a faint tone (default: all of y)", action="store_true"
    )
    option("b", "the plant's input vector (default: the tones are in y itself)", **numbers)
    option("Q", "process noise: one variance, or one for each state (default: a guess)", **numbers)
    option("R", "sensor noise: one variance, or one for each output (default: a guess)", **numbers)
    option("P0", "the variances of the error in x0 (default: infinite)", **numbers)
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
    add("--skip", type=float, metavar="SECONDS", help="left out of the loss (default: a tenth)")
    add("--holdout", type=float, metavar="SHARE", help="kept at the end to validate (default 0.2)")
    add("--horizon", type=int, default=1, metavar="N", help="samples to predict ahead (default 1)")
