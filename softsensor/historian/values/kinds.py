"""What a cell looks like: a number, a time, an error or other text."""

import re
from collections import Counter
from enum import IntEnum, auto
from functools import lru_cache

import numpy as np

from softsensor.historian.files.cells import SAMPLE, Cells, CellTable
from softsensor.historian.timestamps.dates import is_clock, read_date
from softsensor.historian.timestamps.microseconds import Mask
from softsensor.historian.timestamps.periods import read_period
from softsensor.historian.values.numbers import is_numeral
from softsensor.historian.vocabulary import NO_DATE, SUMMARY_WORD, is_error

_PLAIN_NUMBER = re.compile(r"-?\d*\.?\d+(?:[eE][-+]?\d+)?")
# Eight digits could be a date or a number; twelve that make a date and a time are no accident.
DIGITS_OF_A_TIME = 12
# A column is text only if that is over twice as common as anything else: it may end in a few lines of it.
_TEXT_DISCOUNT = 2.01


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


def column_kind(cells: Cells) -> Kind:
    """Say what most of a column's cells look like."""
    if cells.codes is None and cells.numbers is not None:
        first = cells.numbers[:SAMPLE]
        if not np.isnan(first).all() and np.nanmax(np.abs(first)) < 10.0 ** (DIGITS_OF_A_TIME - 1):
            return Kind.NUMBER
    if [kind_of(cells.cell(row)) for row in range(min(cells.size, 3))] == [Kind.TIME] * 3:
        # A short table may have a longer footer.
        return Kind.TIME
    counts = Counter(map(kind_of, cells.sample))
    errors = counts.pop(Kind.ERROR, 0)
    if Kind.TIME in counts:
        counts[Kind.CLOCK] -= cells.sample.count(NO_DATE)
    if not counts:
        return Kind.NUMBER if errors else Kind.BLANK
    return max(counts, key=lambda kind: counts[kind] / (_TEXT_DISCOUNT if kind is Kind.TEXT else 1))


def data_rows(table: CellTable) -> Mask:
    """Mark the rows that are no totals or repeated headings, which would pass for tag names or states."""
    times = [
        i
        for i, cells in enumerate(table.columns)
        if cells.codes is not None and column_kind(cells) is Kind.TIME
    ]
    times += [i for i, cells in enumerate(table.columns) if cells.stamps is not None]
    timed = np.full(table.size, not times)
    for cells in (table.columns[i] for i in times):
        timed |= cells.filled() & ~cells.matching(r"^\D*$") & ~cells.matching(SUMMARY_WORD)
    return timed if timed.all() else timed | ~summary_rows(table)
