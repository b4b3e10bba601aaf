"""`jaxobs export`."""

import argparse
import functools
import shutil
import tempfile
from typing import Any

from ..errors import InputError
from ..export.c.check import report_with_options
from ..export.c.exported import export_c
from ..storage.saving import load
from .files import check_input_is_used, first_estimate, prepare, read_given_log, write_all


def command(options: argparse.Namespace) -> None:
    prepare(options, f"{options.name}.h", f"{options.name}.c")
    observer = load(options.saved)
    log = None if options.log is None else read_given_log(options)
    if log is not None:
        check_input_is_used(observer, log)
    dt = options.dt
    if dt is None and log is not None:
        dt = log.dt
    if dt is None:
        raise InputError("Give the sample time as --dt, or a log that has it as --check.")
    x0 = first_estimate(options)
    settings: dict[str, Any] = {"x0": x0, "uneven": options.uneven, "extra": not options.no_extra}
    with tempfile.TemporaryDirectory() as scratch:
        code = export_c(observer, dt, scratch, options.name, options.dtype, **settings)
        # The check comes first, so that if it raises, no files stand in the way of the next try.
        check = None if log is None else code.check(log)
        files = (code.header, code.source)
        write_all(options, {path.name: functools.partial(shutil.copyfile, path) for path in files})
    if check is not None:
        print(report_with_options(check))
        if not check:
            raise InputError("The code was written, but it failed its check.")
