"""A file as named columns of cells, before any meaning is given to them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import cached_property, lru_cache
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.names import unknown
from softsensor.historian.signals import fold
from softsensor.historian.timestamps.microseconds import Mask

Codes = NDArray[np.signedinteger]

_SAMPLE = 60


@dataclass(frozen=True)
class Cells:
    """One column. A cell is in ``numbers`` (NaN elsewhere), in ``texts`` (null elsewhere), or empty.

    A column that its source already holds as times is in ``stamps`` instead.
    """

    size: int
    numbers: Array | None = None
    texts: pa.ChunkedArray | None = None
    stamps: pd.DatetimeIndex | None = None

    @classmethod
    def of(cls, cells: Iterable[object]) -> "Cells":
        """Return a column of Python values, as a spreadsheet or JSON gives them."""
        plain = [cell if type(cell) is float else _plain(cell) for cell in cells]
        numbers = np.array([cell if type(cell) is float else np.nan for cell in plain], dtype=float)
        texts = pa.chunked_array(
            [[cell or None if type(cell) is str else None for cell in plain]], pa.string()
        )
        return cls(
            len(plain),
            None if np.isnan(numbers).all() else numbers,
            None if texts.null_count == len(plain) else texts,
        )

    def take(self, rows: np.ndarray) -> "Cells":
        """Return the cells of ``rows``."""
        numbers, texts, stamps = (
            None if each is None else each.take(rows) for each in (self.numbers, self.texts, self.stamps)
        )
        return Cells(len(rows), numbers, texts, stamps)

    def filled(self) -> Mask:
        """Mark the cells that are not empty."""
        if self.stamps is not None:
            return np.asarray(self.stamps.notna())
        filled = np.zeros(self.size, dtype=bool) if self.numbers is None else ~np.isnan(self.numbers)
        return filled if self.texts is None else filled | as_mask(self.texts.is_valid())

    def text(self) -> pa.ChunkedArray:
        """Return every cell as text, and null where it is empty."""
        if self.stamps is not None:
            return pa.chunked_array([pa.array(list(map(str, self.stamps)), pa.string(), mask=~self.filled())])
        texts = pa.chunked_array([pa.nulls(self.size, pa.string())]) if self.texts is None else self.texts
        if self.numbers is None:
            return texts
        codes, distinct = pd.factorize(self.numbers)
        written = pa.array([as_text(value) for value in distinct.tolist()], pa.string())
        return pc.coalesce(texts, written.take(pa.array(codes, mask=codes < 0)))

    def labels(self) -> tuple[Codes, list[str]]:
        """Return the distinct texts in order of appearance, and each cell's place among them, or -1."""
        return encode(self.text())

    @cached_property
    def sample(self) -> list[str]:
        """Some of the filled cells as text, from all along the column."""
        if self.size > _SAMPLE and all(spread := list(map(self.cell, _spread(self.size)))):
            return spread
        rows = np.flatnonzero(self.filled())
        return [self.cell(row) for row in (rows[_spread(len(rows))] if len(rows) > _SAMPLE else rows)]

    def cell(self, row: int) -> str:
        """Return one cell as text."""
        if self.stamps is not None:
            return str(self.stamps[row])
        if self.numbers is not None and not np.isnan(self.numbers[row]):
            return as_text(float(self.numbers[row]))
        return "" if self.texts is None else self.texts[int(row)].as_py() or ""


@dataclass
class Table:
    """Columns with their headings. ``notes`` gathers what is found out on the way to signals.

    ``first_row`` is the file's number for the first row of data. ``decimal`` is the mark that the file is
    known to use, and ``dots_may_group`` is true where ``1.234`` could be a thousand and more.
    """

    columns: list[Cells]
    names: list[str]
    units: list[str]
    descriptions: list[str]
    first_row: int = 1
    decimal: str | None = None
    dots_may_group: bool = False
    notes: list[str] = field(default_factory=list)

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.columns[0].size

    def name(self, column: int) -> str:
        """Return a column's heading, or x1, x2 and so on if it has none."""
        return self.names[column] or f"x{column + 1}"

    def find(self, name: str | int, option: str) -> int:
        """Return the column that the user means by a heading, or by a number from 1."""
        names = [self.name(column) for column in range(len(self.names))]
        for column, heading in enumerate(names):
            if fold(heading) == fold(str(name)):
                return column
        if str(name).isdecimal() and 1 <= int(name) <= len(names):
            return int(name) - 1
        raise InputError(f"{option}: {unknown(name, names, 'column')}")

    def quote(self, column: int, row: int) -> str:
        """Point to a cell in a message."""
        return f"{self.columns[column].cell(row)[:60]!r} in row {self.first_row + row}"


@lru_cache(maxsize=16)
def _spread(size: int) -> list[int]:
    # Steps of the golden ratio never fall in time with a repeating pattern of tags.
    return sorted({int(i * 0.6180339887 % 1 * size) for i in range(_SAMPLE)})


def encode(texts: pa.ChunkedArray) -> tuple[Codes, list[str]]:
    """Return each cell's place among the distinct texts, or -1 for null, and those texts."""
    distinct = pc.unique(texts).drop_null()
    return pc.index_in(texts, value_set=distinct).fill_null(-1).to_numpy(), distinct.to_pylist()


def as_mask(flags: pa.ChunkedArray) -> Mask:
    """Return Arrow booleans as an array, with null as false."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def trimmed(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return texts without their padding, and null where nothing is left."""
    texts = pc.utf8_trim(texts, " \t\n\r\xa0\u202f\u200b\ufeff\u3000")
    return pc.if_else(pc.equal(texts, ""), pa.scalar(None, pa.string()), texts)


def as_text(cell: object) -> str:
    """Write any cell as text."""
    plain = cell if type(cell) is float else _plain(cell)
    if isinstance(plain, str):
        return plain
    return (
        ""
        if math.isnan(plain)
        else f"{plain:.0f}"
        if plain.is_integer() and abs(plain) < 1e20
        else repr(plain)
    )


def _plain(cell: object) -> float | str:
    if isinstance(cell, str):
        return str(cell).strip()
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return ""
    if isinstance(cell, bool | np.bool_):
        return str(cell)
    if isinstance(cell, Real | Decimal):
        return float(cell)
    if isinstance(cell, datetime):
        # A spreadsheet holds times as fractions of a day, so whole seconds come out a shade off.
        if cell.year < 9999 and (cell.microsecond >= 995_000 or cell.microsecond <= 5000):
            cell = (cell + timedelta(milliseconds=5)).replace(microsecond=0)
        return cell.isoformat(sep=" ")
    if isinstance(cell, timedelta):
        # A spreadsheet holds 24:00 as a duration.
        minutes, second = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{second:02}"
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)


def column_letter(column: int) -> str:
    """Return a spreadsheet's name for a column that is counted from 0."""
    return (column_letter(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)
