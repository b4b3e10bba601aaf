"""The log that a command is given, and where its estimate starts."""

import argparse

import numpy as np

from ..data.logs import Log
from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..interface.starts import GivenStart
from ..plants.base import signal_sizes
from ..readers.read_log import headings_of, read_log
from .options import COLUMNS, READING


def read_given_log(options: argparse.Namespace) -> Log:
    given = {name: value for name, value in vars(options).items() if name in (*COLUMNS, *READING)}
    log = read_log(options.log, **given)
    options.headings = headings_of(log)
    missing, dt = int(np.isnan(log.y).sum()), log.dt or 0.0
    summary = (
        f"Read {len(log):,} samples, {dt:g} s apart ({1 / dt:g} Hz) over {log.elapsed[-1]:g} s"
    )
    print(f"{summary}, {missing:,} missing" if missing else summary)
    return log


def check_input_is_used(observer: AbstractObserver, log: Log) -> None:
    if log.u is not None and signal_sizes(observer.plant).inputs == 0:
        raise InputError(
            "This observer's plant has no input, so --u would be ignored. Leave it out, and its "
            "effect becomes part of d; or choose an observer with a --plant that has B."
        )


def first_estimate(options: argparse.Namespace) -> GivenStart:
    return "auto" if options.x0 in (None, ["auto"]) else options.x0
