"""The exceptions and warnings that callers may want to catch by name."""

import inspect
import opcode
import warnings
from typing import Any


class UnstableError(ValueError):
    """The observer's error would grow, by design or at this sample time.

    It is a `ValueError`, raised when an observer is built, changed by `replace`, or started.
    """


class NoObserverError(ValueError):
    """These parameter values admit no observer, though their neighbours may."""


class DivergenceError(ValueError):
    """A run blew up. It is a `ValueError`.

    Args:
        message: What happened, and what to try.
        time: When the run began to diverge, in seconds.
        result: The whole run, which is good up to that time.
    """

    def __init__(self, message: str, time: float = 0.0, result: Any = None) -> None:
        super().__init__(message)
        self.time = time
        self.result = result


class AccuracyWarning(UserWarning):
    """A result came back, but is less accurate than it looks. The message gives the cause.

    `warnings.simplefilter("error", jaxobs.AccuracyWarning)` turns it into an exception.
    """


class SlowSensorWarning(AccuracyWarning):
    """Silenced where a finding says the same."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the user's line, however deep in the library this is."""
    ours = ("jaxobs", "equinox", "contextlib")
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_ours(error: BaseException) -> bool:
    """Whether this package raised it, so that its message is meant for users."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None or not last.tb_frame.f_globals.get("__name__", "").startswith("jaxobs."):
        return False
    # NumPy's compiled functions raise with our frame as the last.
    return opcode.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
