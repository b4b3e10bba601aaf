"""What is done about a damaged row: a refusal that names the way out, or a count."""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import InputError, warn

# fault(row, what is wrong with it). A third argument is a remedy for which skipping is no cure.
Fault = Callable[..., None]
_LISTED = 5
_REMEDY = "Correct or delete it, or set bad_rows='skip'."


def note(message: str) -> None:
    warn(message, UserWarning)


def places(noun: str, numbers: Sequence[int] | np.ndarray) -> str:
    more = f" and {len(numbers) - _LISTED:,} more" * (len(numbers) > _LISTED)
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_LISTED]))}{more}"


class Faults:
    def __init__(self, noun: str, is_tolerant: bool) -> None:
        self.noun, self._is_tolerant = noun, is_tolerant
        self.numbers: set[int] = set()
        self.first = ""

    def add(self, number: int, message: str, remedy: str | None = None) -> None:
        if remedy or not self._is_tolerant:
            raise InputError(f"{message} {remedy or _REMEDY}")
        self.numbers.add(int(number))
        self.first = self.first or message

    def in_column(self, name: str | int, numbers: Sequence[int] | np.ndarray) -> Fault:
        def fault(row: int, what: str, remedy: str | None = None) -> None:
            where = f"{self.noun.capitalize()} {numbers[row]}, column {name!r},"
            self.add(numbers[row], f"{where} {what}", remedy)

        return fault

    def refuse(self, are_all: bool) -> None:
        remedy = "That is all of them: check the columns that were chosen." if are_all else _REMEDY
        raise InputError(f"{self.first} {len(self.numbers):,} rows are damaged. {remedy}")

    def report(self, outcome: str) -> None:
        if self.numbers:
            where = places(self.noun, sorted(self.numbers))
            note(f"{len(self.numbers):,} bad row(s) {outcome}, at {where}. {self.first}")
