"""`jaxobs run`."""

import argparse

from ..running.smooth import require_smoother
from ..storage.saving import load
from .files import check_input_is_used, prepare, read_given_log, write_all
from .observers import guarded
from .reports import ESTIMATES, FIGURE, estimate_files


def command(options: argparse.Namespace) -> None:
    prepare(options, ESTIMATES, FIGURE)
    observer, log = guarded(options, load(options.saved)), read_given_log(options)
    check_input_is_used(observer, log)
    if options.smooth:
        require_smoother(observer)
    write_all(options, estimate_files(options, observer, log, options.skip))
