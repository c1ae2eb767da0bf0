"""The first rows of a sheet or text file, in which the header is looked for."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

# The header must lie within so many rows, and so many characters unless that is under a hundred rows.
HEAD_ROWS = 2000
_HEAD_CHARACTERS = 300_000
_FEWEST_ROWS = 100
# A circular log can start with 250,000 empty rows. Of a longer run than this, the rest is not kept.
_BLANK_RUN = 50

T = TypeVar("T")


@dataclass(frozen=True)
class Top:
    """Rows of trimmed text, and the file's number for each."""

    rows: list[list[str]]
    numbers: list[int]

    def position(self, number: int) -> int:
        """Return the place in ``rows`` of the row with this number, or of the next that was kept."""
        return bisect_left(self.numbers, number)

    def row(self, number: int) -> list[str]:
        """Return the row with this number, which is empty if there is none."""
        position = self.position(number)
        return self.rows[position] if self.numbers[position : position + 1] == [number] else []

    def first_filled(self, number: int) -> int | None:
        """Return the place of the first row from this number on that is not empty."""
        return next((i for i in range(self.position(number), len(self.rows)) if any(self.rows[i])), None)


def first_rows(rows: Iterable[T], size: Callable[[T], int]) -> tuple[list[T], list[int]]:
    """Return the rows to search and their numbers from 1. ``size`` counts characters, and is 0 if blank."""
    kept: list[T] = []
    numbers: list[int] = []
    blanks = characters = 0
    for number, row in enumerate(rows, start=1):
        length = size(row)
        blanks, characters = 0 if length else blanks + 1, characters + length
        if blanks <= _BLANK_RUN:
            kept.append(row)
            numbers.append(number)
        if len(kept) >= HEAD_ROWS or (characters >= _HEAD_CHARACTERS and len(kept) >= _FEWEST_ROWS):
            break
    return kept, numbers
