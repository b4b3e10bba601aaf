"""The entry point. Nothing heavy is imported until the options have been parsed."""

import atexit
import gc
import importlib
import re
import sys
import warnings
from collections.abc import Sequence

from .options import make_parser
from .wording import as_options


def main(arguments: Sequence[str] | None = None) -> int:
    # A leading space keeps -1e-3 and -1+2j from being taken for options.
    words = [
        re.sub(r"^(?=-[\d.])", " ", w) for w in (sys.argv[1:] if arguments is None else arguments)
    ]
    options = make_parser().parse_args(words)
    if arguments is None:
        # Importing and tracing make millions of objects, and the process ends with them anyway.
        gc.set_threshold(1_000_000)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"jaxobs: note: {as_options(str(message))}", file=sys.stderr
            )
            importlib.import_module(f".{options.command}", __package__).command(options)
    except KeyboardInterrupt:
        print("jaxobs: interrupted", file=sys.stderr)
        return 130
    except OSError as error:
        print(
            f"jaxobs: {error.filename}: {error.strerror}" if error.filename else f"jaxobs: {error}",
            file=sys.stderr,
        )
        return 1
    except (ValueError, MemoryError) as error:
        message = as_options(str(error))
        print(f"jaxobs: {message or 'out of memory'}", file=sys.stderr)
        return 1
    return 0
