"""The command line's options."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

# The options that each observer takes.
OBSERVERS = {
    "high-gain": ("order", "theta", "gains"),
    "luenberger": ("plant", "poles"),
    "mixing": ("plant", "poles", "period", "zero_mean"),
    "least-squares": ("plant", "delays", "rates", "window", "derivatives"),
    "sinusoid": ("tones", "bias", "band", "b"),
    "functional": ("plant", "poles"),
    "kalman": ("plant", "Q", "R", "P0"),
}
COLUMNS = {
    "time": "times",
    "y": "measurements",
    "u": "known inputs",
    "x": "true states",
    "d": "true disturbances",
    "output_disturbance": "true sensor errors",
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
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxobs", description="Estimate states and disturbances from a log.")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> Any:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    demo = command("demo", "Tune an observer on a simulated plant, and draw the result.")
    tune = command("tune", "Tune an observer on a log; write it, its estimates and a figure.")
    run = command("run", "Apply a saved observer to a log; write its estimates and a figure.")
    run.add_argument("saved", metavar="OBSERVER", type=Path, help="an observer.json from tune")
    run.add_argument("--smooth", action="store_true", help="use the whole log for each row")
    differentiate = command(
        "differentiate", "Find derivatives with no model; write them, their filter and a figure."
    )
    differentiate.add_argument(
        "--derivatives", type=int, default=2, metavar="N", help="how many (default 2)"
    )
    for sub in (tune, run):
        _add_log_options(sub, COLUMNS)
        sub.add_argument("--x0", type=float, nargs="+", help="default: fitted to the first sample")
    _add_log_options(differentiate, ("time", "y"))
    _add_observer_options(tune)
    for sub in (demo, tune, run, differentiate):
        group = sub.add_argument_group("output")
        group.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="default: here")
        group.add_argument("--force", action="store_true", help="replace files that exist")
    return parser


def _add_log_options(parser: argparse.ArgumentParser, columns: Iterable[str]) -> None:
    parser.add_argument(
        "log", metavar="LOG", type=Path, help="CSV, TSV, MAT, NPZ, WAV, Parquet, xlsx"
    )
    add = parser.add_argument_group("columns, by name or by number from 0").add_argument
    for name in columns:
        add(
            f"--{name.replace('_', '-')}",
            nargs="+",
            action="extend",
            metavar="COLUMN",
            help=COLUMNS[name],
        )
    add("--rate", type=float, metavar="HZ", help="the sample rate, where there is no time column")
    add = parser.add_argument_group("where a file is ambiguous").add_argument
    add("--time-unit", help="ns, us, ms, s, min, h or d")
    add("--time-format", help="such as '%%d/%%m/%%Y %%H:%%M'")
    add("--encoding", help="such as cp1251")
    add("--delimiter", type=lambda text: text.replace(r"\t", "\t"), help=r"such as ';' or '\t'")
    add("--decimal", choices=".,", metavar="MARK", help="'.' or ','")
    add("--skip-rows", type=int, default=0, metavar="N", help="rows to ignore at the top")
    add("--sheet", help="of a workbook")


def _add_observer_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the observer, and where tuning starts").add_argument
    add("--observer", choices=OBSERVERS, default="high-gain", help="default: high-gain")

    def option(name: str, meaning: str, **settings: Any) -> None:
        users = ", ".join(kind for kind, names in OBSERVERS.items() if name in names)
        add(f"--{name.replace('_', '-')}", default=None, help=f"{users}: {meaning}", **settings)

    numbers = {"type": float, "nargs": "+"}
    option("order", "the plant's order (default 2)", type=int)
    option("theta", "in rad/s", type=float)
    option("gains", "order + 1 of them", **numbers)
    option("plant", "a JSON or MAT file of A, B, C, D, G, G2, dt", type=Path, metavar="FILE")
    option("poles", "one for all, or each, such as -1+2j -1-2j", type=complex, nargs="+")
    option("period", "of the sensor's error, in seconds", type=float)
    option("zero_mean", "the error averages to zero", action="store_true")
    option("delays", "in seconds", **numbers)
    option("rates", "of convolutions, in 1/s", **numbers)
    option("window", "of convolutions, in seconds", type=float)
    option("derivatives", "their orders", type=int, nargs="+")
    option("tones", "how many (default 1)", type=int)
    option("bias", "there is an offset too", action="store_true")
    option("band", "in rad/s", type=float, nargs=2, metavar=("LOW", "HIGH"))
    option("b", "the plant's input vector; without it, the tones are in y itself", **numbers)
    option("Q", "process noise: one variance, or one for each state (default: a guess)", **numbers)
    option("R", "sensor noise: one variance, or one for each output (default: a guess)", **numbers)
    option("P0", "the variances of the error in x0 (default: infinite)", **numbers)
    add = parser.add_argument_group("tuning").add_argument
    add("--params", nargs="+", metavar="NAME", help="default: the observer's usual ones")
    add("--skip", type=float, metavar="SECONDS", help="left out of the loss (default: a tenth)")
    add("--horizon", type=int, default=1, metavar="N", help="samples to predict ahead (default 1)")
