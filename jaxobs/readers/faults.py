"""Damaged rows: each is refused with a remedy, or counted and then reported in a warning."""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import InputError, argument, warn

# fault(row, what is wrong with it). A third argument is a remedy for which skipping is no cure.
Fault = Callable[..., None]
_LISTED = 5
CORRECT_OR_SKIP = "Correct or delete it, or set " + argument("bad_rows", "skip") + "."


def note(message: str) -> None:
    """Tell the user of a guess that was made, or of something that was left out."""
    warn(message, UserWarning)


def places(noun: str, numbers: Sequence[int] | np.ndarray) -> str:
    """Rows as a message lists them: "line 5", or "lines 1, 2, 3, 4, 5 and 20 more"."""
    plural = "s" if len(numbers) > 1 else ""
    more = f" and {len(numbers) - _LISTED:,} more" if len(numbers) > _LISTED else ""
    return f"{noun}{plural} {', '.join(map(str, numbers[:_LISTED]))}{more}"


class Faults:
    """The damaged rows of one reading. Unless it is tolerant, the first raises an error."""

    def __init__(self, noun: str, is_tolerant: bool) -> None:
        self.noun = noun
        self.numbers: set[int] = set()
        self._is_tolerant = is_tolerant
        self._first = ""

    def add(self, number: int, message: str, remedy: str | None = None) -> None:
        if remedy or not self._is_tolerant:
            raise InputError(message + " " + (remedy or CORRECT_OR_SKIP))
        self.numbers.add(int(number))
        self._first = self._first or message

    def in_column(self, name: str | int, numbers: Sequence[int] | np.ndarray) -> Fault:
        """A function that adds the fault of a cell, given its index in this column."""

        def fault(row: int, what: str, remedy: str | None = None) -> None:
            where = f"{self.noun.capitalize()} {numbers[row]}, column {name!r}, "
            self.add(numbers[row], where + what, remedy)

        return fault

    def refuse(self, are_all: bool) -> None:
        remedy = CORRECT_OR_SKIP
        if are_all:
            remedy = "That is all of them: check the columns that were chosen."
        raise InputError(self._first + f" {len(self.numbers):,} rows are damaged. " + remedy)

    def report(self, outcome: str) -> None:
        if self.numbers:
            where = places(self.noun, sorted(self.numbers))
            note(f"{len(self.numbers):,} bad row(s) {outcome}, at {where}. " + self._first)
