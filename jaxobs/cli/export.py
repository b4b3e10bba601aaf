"""`jaxobs export`."""

import argparse
import functools
import shutil
import tempfile

from ..errors import InputError
from ..export.c.exported import export_c
from ..storage.saving import load
from .outputs import prepare, write_all
from .reading import check_input_is_used, first_estimate, read_given_log
from .wording import as_options


def command(options: argparse.Namespace) -> None:
    prepare(options, f"{options.name}.h", f"{options.name}.c")
    observer = load(options.saved)
    log = None if options.log is None else read_given_log(options)
    if log is not None:
        check_input_is_used(observer, log)
    dt = options.dt if options.dt is not None else log.dt if log else None
    if dt is None:
        raise InputError("Give the sample time as --dt, or a log that has it as --check.")
    settings = options.name, options.dtype, first_estimate(options), options.uneven
    with tempfile.TemporaryDirectory() as scratch:
        code = export_c(observer, dt, scratch, *settings, extra=not options.no_extra)
        # A check that cannot be made leaves nothing in the way of the next try.
        check = None if log is None else code.check(log)
        files = (code.header, code.source)
        write_all(options, {path.name: functools.partial(shutil.copyfile, path) for path in files})
    if check is not None:
        print(as_options(repr(check)))
        if not check:
            raise InputError("The code was written, but it failed its check.")
