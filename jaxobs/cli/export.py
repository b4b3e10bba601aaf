"""`jaxobs export`."""

import argparse

from ..export.c.exported import export_c
from ..storage.saving import load
from .outputs import prepare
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
        raise ValueError("Give the sample time as --dt, or a log that has it as --check.")
    settings = options.name, options.dtype, first_estimate(options), options.uneven, options.force
    code = export_c(observer, dt, options.out, *settings, extra=not options.no_extra)
    print(f"Wrote {code.header}, {code.source}")
    if log is not None:
        check = code.check(log)
        print(as_options(repr(check)))
        if not check:
            raise ValueError("The code was written, but it failed its check.")
