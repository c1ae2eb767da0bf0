"""What a cell looks like: a number, a time, an error or other text."""

import re
from enum import IntEnum, auto
from functools import lru_cache

import numpy as np

from softsensor.historian.files.cells import CellTable
from softsensor.historian.timestamps.dates import is_clock, read_date
from softsensor.historian.timestamps.microseconds import Mask
from softsensor.historian.timestamps.periods import read_period
from softsensor.historian.values.numbers import is_numeral
from softsensor.historian.vocabulary import SUMMARY_WORD, is_error

_PLAIN_NUMBER = re.compile(r"-?\d*\.?\d+(?:[eE][-+]?\d+)?")
# Eight digits could be a date or a number; twelve that make a date and a time are no accident.
DIGITS_OF_A_TIME = 12


class Kind(IntEnum):
    """What a cell looks like. A clock is a time of day without a date."""

    BLANK = auto()
    NUMBER = auto()
    TIME = auto()
    CLOCK = auto()
    ERROR = auto()
    TEXT = auto()


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    """Say what a cell looks like."""
    if not cell:
        return Kind.BLANK
    if _PLAIN_NUMBER.fullmatch(cell) and not (cell.isdecimal() and len(cell) >= DIGITS_OF_A_TIME):
        return Kind.NUMBER
    if read_date(cell):
        return Kind.TIME
    if is_numeral(cell):
        return Kind.NUMBER
    if period := read_period(cell):
        return Kind.CLOCK if is_clock(period.start) else Kind.TIME
    return Kind.CLOCK if is_clock(cell) else Kind.ERROR if is_error(cell) else Kind.TEXT


def summary_rows(table: CellTable) -> Mask:
    """Mark the rows with a label such as "Total" or "Serial number:", or with a heading once more."""
    rows = np.zeros(table.size, dtype=bool)
    for name, cells in zip(table.names, table.columns, strict=True):
        again = "".join(f"\\x{{{ord(character):x}}}" for character in name)
        rows |= cells.matching(f"{SUMMARY_WORD}|:$|^{again}$")
    return rows
