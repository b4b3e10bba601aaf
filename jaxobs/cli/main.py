"""The entry point. Nothing heavy is imported until the options have been parsed."""

import atexit
import codecs
import gc
import importlib
import io
import re
import sys
import unicodedata
import warnings
from collections.abc import Sequence

from ..errors import message_of, with_options
from .options import make_parser

# Signs that have no plainer form in Unicode's own tables.
_PLAIN = dict(zip("′″−–—×·°±", ["'", "''", "-", "-", "-", "x", "*", "deg", "+/-"], strict=True))


def main(arguments: Sequence[str] | None = None) -> int:
    _suit_the_console()
    # A leading space keeps -1e-3 and -1+2j from being taken for options.
    given = sys.argv[1:] if arguments is None else arguments
    options = make_parser().parse_args([re.sub(r"^(?=-[\d.])", " ", word) for word in given])
    if arguments is None:
        # Importing and tracing make millions of objects, and the process ends with them anyway.
        gc.set_threshold(1_000_000)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _print_note
            importlib.import_module(f".{options.command}", __package__).command(options)
    except KeyboardInterrupt:
        _complain("interrupted")
        return 130
    except OSError as error:
        _complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        return 1
    except (ValueError, MemoryError) as error:
        _complain(message_of(error) or "out of memory")
        return 1
    return 0


def _complain(message: str) -> None:
    print(with_options("jaxobs: " + message), file=sys.stderr)


def _print_note(message: Warning | str, *_: object, **__: object) -> None:
    _complain("note: " + (message if isinstance(message, str) else message_of(message)))


def _suit_the_console() -> None:
    """Spell out what the console cannot encode, as on Windows when output goes to a file."""
    codecs.register_error("jaxobs", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and "utf" not in stream.encoding.lower():
            stream.reconfigure(errors="jaxobs")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Replace a character: θ by theta, é by e, and one with no plain form by its escape."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    parts = unicodedata.normalize("NFKD", character)
    bare = "".join(part for part in parts if not unicodedata.combining(part))
    name = unicodedata.name(bare[0], "") if bare else ""
    if name.startswith("GREEK"):
        bare = name.split()[-1].lower().replace("lamda", "lambda")
        bare = bare.capitalize() if "CAPITAL" in name else bare
    plain = _PLAIN.get(character, bare)
    return plain.encode("ascii", "backslashreplace").decode(), error.start + 1
