"""The exceptions and warnings that callers may want to catch by name."""

from typing import Any


class UnstableError(ValueError):
    """The observer's error would grow, by design or at this sample time."""


class NoObserverError(ValueError):
    """These parameter values admit no observer, though their neighbours may."""


class DivergenceError(ValueError):
    """A run blew up at `time`. `result` holds the whole run, good up to that time."""

    def __init__(self, message: str, time: float = 0.0, result: Any = None) -> None:
        super().__init__(message)
        self.time = time
        self.result = result


class AccuracyWarning(UserWarning):
    """A result is usable, but less accurate than was asked for."""
