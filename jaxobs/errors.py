"""Exceptions, warnings, and the messages that they carry."""

import inspect
import re
import warnings
from typing import Any


class Message(str):
    """Text that names arguments of a call, and that knows the command line's options for them.

    Join its parts with `+`. An f-string gives plain text, in which the options are lost.
    """

    with_options: str

    def __new__(cls, text: str, with_options: str | None = None) -> "Message":
        message = super().__new__(cls, text)
        message.with_options = text if with_options is None else with_options
        return message

    def __add__(self, other: str) -> "Message":
        return Message(f"{self}{other}", self.with_options + with_options(other))

    def __radd__(self, other: str) -> "Message":
        return Message(f"{other}{self}", with_options(other) + self.with_options)


def argument(name: str, value: str | float | None = None) -> Message:
    """An argument in a message: `bad_rows='skip'` in Python, and `--bad-rows skip` in a command."""
    option = "--" + name.replace("_", "-")
    if value is None:
        return Message(name, option)
    if value is True:
        return Message(f"{name}=True", option)
    # Every shell takes double quotes, and Windows' takes no others.
    word = value if re.fullmatch(r"[\w.]+", str(value)) else f'"{value}"'
    return Message(f"{name}={value!r}", f"{option} {word}")


def message_of(exception: BaseException) -> str:
    """The text of an error or a warning. Unlike `str`, it keeps a `Message` whole."""
    given = exception.args[0] if exception.args else None
    return given if isinstance(given, Message) else str(exception)


def with_options(text: str) -> str:
    """`text` as the command line prints it."""
    return text.with_options if isinstance(text, Message) else text


class InputError(ValueError):
    """jaxobs refuses its input. Unlike another library's error, the message is meant for users."""


class UnstableError(InputError):
    """The observer's error would grow, by design or at this sample time.

    It is a `ValueError`, raised when an observer is built, changed by `replace`, or started.
    """


class NoObserverError(InputError):
    """These parameter values admit no observer, though their neighbours may."""


class DivergenceError(InputError):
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
    """A channel is too slow for a fixed gain. Callers silence it where a finding says the same."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the user's line, however deep in the library this is."""
    ours = ("jaxobs", "equinox", "contextlib")
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
