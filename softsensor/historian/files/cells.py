"""A file as named columns of cells, before any meaning is given to them."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any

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

# Detection judges a column by this many of its cells.
SAMPLE = 60
_PADDING = " \t\n\r\xa0\u202f\u200b\ufeff\u3000"


class NoRows(InputError):
    """A file holds no data, as that of a quiet period may. If ``failed``, the source reports an error."""

    def __init__(self, message: str, *, failed: bool = False) -> None:
        super().__init__(message)
        self.failed = failed


@dataclass(frozen=True, eq=False)
class Cells:
    """One column. A cell is in ``numbers`` (NaN elsewhere), is a text, or is empty.

    Each text is kept once, in ``words``; ``codes`` gives each cell's place there, or -1. A column that holds
    only complete times is in ``stamps`` instead.
    """

    size: int
    numbers: Array | None = None
    codes: Codes | None = None
    words: pa.Array | None = None
    stamps: pd.DatetimeIndex | None = None

    @classmethod
    def of(cls, cells: Iterable[object]) -> "Cells":
        """Return a column of Python values, as a spreadsheet or JSON gives them."""
        plain = [cell if type(cell) is float else _plain(cell) for cell in cells]
        numbers = np.array([cell if type(cell) is float else np.nan for cell in plain], dtype=float)
        texts = pa.array([cell if type(cell) is str else None for cell in plain], pa.string())
        return cls.of_text(texts, numbers)

    @classmethod
    def of_text(cls, texts: pa.Array, numbers: Array | None = None) -> "Cells":
        """Return a column of texts, null where a cell is empty or among ``numbers``."""
        return cls.of_codes(*encode(texts), numbers)

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        """Return the parts of a column one after another."""
        stamps = [part.stamps for part in parts if part.stamps is not None]
        if len(stamps) == len(parts) and len({each.tz for each in stamps}) == 1:
            return cls(sum(map(len, stamps)), stamps=stamps[0].append(stamps[1:]))
        parts = [part if part.stamps is None else cls(part.size, None, *part.encoded()) for part in parts]
        numbers = None
        if any(part.numbers is not None and not np.isnan(part.numbers).all() for part in parts):
            numbers = np.concatenate(
                [np.full(p.size, np.nan) if p.numbers is None else p.numbers for p in parts]
            )
        size = sum(part.size for part in parts)
        if not (texts := [part.words for part in parts if part.words is not None]):
            return cls(size, numbers)
        places, words = encode(pa.concat_arrays(texts))
        codes = []
        for part in parts:
            own, places = np.split(places, [0 if part.words is None else len(part.words)])
            codes.append(
                np.full(part.size, -1, own.dtype) if part.codes is None else per_row(own, part.codes, -1)
            )
        return cls(size, numbers, np.concatenate(codes, dtype=places.dtype), words)

    @classmethod
    def of_codes(cls, codes: Codes, words: pa.Array, numbers: Array | None = None) -> "Cells":
        """Return a column from places among ``words``, which may be padded, empty or repeated."""
        words = pc.utf8_trim(words, _PADDING)
        places, words = encode(pc.if_else(pc.equal(words, ""), pa.scalar(None, pa.string()), words))
        numbers = None if numbers is None or np.isnan(numbers).all() else numbers
        if not len(words):
            return cls(len(codes), numbers)
        return cls(len(codes), numbers, per_row(places, codes, -1), words)

    def take(self, rows: np.ndarray) -> "Cells":
        """Return the cells of ``rows``."""
        if self.stamps is not None:
            return Cells(len(rows), stamps=self.stamps.take(rows))
        numbers = None if self.numbers is None else self.numbers[rows]
        if self.codes is None or self.words is None:
            return Cells(len(rows), numbers)
        codes, used = pd.factorize(self.codes[rows])
        return Cells.of_codes(codes, self.words.take(pa.array(used, mask=used < 0)), numbers)

    def filled(self) -> Mask:
        """Mark the cells that are not empty."""
        if self.stamps is not None:
            return np.asarray(self.stamps.notna())
        filled = np.zeros(self.size, dtype=bool) if self.numbers is None else ~np.isnan(self.numbers)
        return filled if self.codes is None else filled | (self.codes >= 0)

    def numeric(self) -> Mask:
        """Mark the cells that look like a number or a time, at a glance."""
        texts = self.matching(r"^[^\pL\d\[]?[ .,]?\d|\d:\d\d|[ -]\d{4}$")
        return self.filled() & (texts | (True if self.codes is None else self.codes < 0))

    def encoded(self) -> tuple[Codes, pa.Array]:
        """Return each cell's place among the distinct cells, or -1, and those as text."""
        if self.stamps is not None:
            codes, times = self.stamps.factorize()
            texts = pc.cast(pa.array(times if times.tz is None else times.tz_convert("UTC")), pa.string())
            return codes, pc.replace_substring_regex(texts, r"\.0+(Z?)$", r"\1")
        if self.numbers is None and self.codes is not None:
            return self.codes, self.words
        codes, distinct = pd.factorize(np.full(self.size, np.nan) if self.numbers is None else self.numbers)
        words = pa.array([as_text(value) for value in distinct.tolist()], pa.string())
        if self.codes is None:
            return codes, words
        codes = np.where(self.codes < 0, codes, self.codes.astype(np.int64) + len(words))
        return Cells.of_codes(codes, pa.concat_arrays([words, self.words])).encoded()

    def labels(self) -> tuple[Codes, list[str]]:
        """Return the same, with the texts as a list."""
        codes, words = self.encoded()
        return codes, words.to_pylist()

    def text(self) -> pa.Array:
        """Return every cell as text, and null where it is empty."""
        codes, words = self.encoded()
        return words.take(pa.array(codes, mask=codes < 0))

    def matching(self, pattern: str) -> Mask:
        """Mark the texts in which ``pattern`` is found."""
        if self.codes is None:
            return np.zeros(self.size, dtype=bool)
        return per_row(as_mask(pc.match_substring_regex(self.words, pattern)), self.codes, False)

    @cached_property
    def sample(self) -> list[str]:
        """Some of the filled cells as text, from all along the column."""
        if self.size > SAMPLE and all(spread := list(map(self.cell, _spread(self.size)))):
            return spread
        rows = np.flatnonzero(self.filled())
        return [self.cell(row) for row in (rows[_spread(len(rows))] if len(rows) > SAMPLE else rows)]

    def cell(self, row: int) -> str:
        """Return one cell as text."""
        if self.stamps is not None:
            return "" if (stamp := self.stamps[row]) is pd.NaT else str(stamp)
        if self.numbers is not None and not math.isnan(number := self.numbers[row]):
            return as_text(float(number))
        if self.codes is None or self.words is None or self.codes[row] < 0:
            return ""
        return self.words[int(self.codes[row])].as_py()


@dataclass
class CellTable:
    """Columns with their headings, and what is found out about them on the way to signals.

    ``first_row`` is the file's number for the first row of data, and ``headings`` its own row of names.
    ``titles`` are the rows above those, each as one text.
    ``keys`` are the columns that the source itself declares to name a series, and ``bookkeeping`` those that
    it declares to be no data. ``left_out`` counts cells by the reason for leaving them out. ``warnings``
    name what failed or was cut off. ``astray`` and ``remarks`` hold, by their places from 0, the rows of a
    text file whose fields do not fit the columns.
    """

    columns: list[Cells]
    names: list[str]
    first_row: int = 1
    headings: Sequence[str] = ()
    titles: Sequence[str] = ()
    keys: tuple[int, ...] = ()
    bookkeeping: tuple[int, ...] = ()
    date1904: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)
    astray: dict[int, list[str]] = field(default_factory=dict)
    remarks: dict[int, list[str]] = field(default_factory=dict)
    # Detection and parsing both need a column's numbers or dates, which are worked out once.
    cache: dict[object, Any] = field(default_factory=dict)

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

    def any_filled(self, columns: Iterable[int]) -> Mask:
        """Mark the rows on which one of ``columns`` is not empty."""
        filled = np.zeros(self.size, dtype=bool)
        for column in columns:
            filled |= self.columns[column].filled()
        return filled

    def row(self, row: int) -> list[str]:
        """Return the fields of one row."""
        return self.astray.get(row) or self.remarks.get(row) or [cells.cell(row) for cells in self.columns]

    def combined(self, columns: Iterable[int]) -> np.ndarray:
        """Number the rows so that those with the same cells in ``columns`` get the same number."""
        rows = np.zeros(self.size, np.int64)
        for cells in (self.columns[i] for i in columns):
            codes = cells.encoded()[0] if cells.stamps is None else cells.stamps.factorize()[0]
            rows = pd.factorize(rows * (int(codes.max()) + 2) + codes)[0]
        return rows

    def rows(self, rows: Mask) -> "CellTable":
        """Return some rows as a table of their own."""
        if rows.all():
            return self
        return replace(self, columns=[cells.take(np.flatnonzero(rows)) for cells in self.columns], cache={})

    def emptied(self, rows: Mask) -> "CellTable":
        """Return the table without some rows. Any before the last are left empty, to keep the numbering."""
        places = np.where(rows, self.size, np.arange(self.size))[: np.flatnonzero(~rows)[-1] + 1]
        return replace(
            self, columns=[Cells.joined([each, Cells(1)]).take(places) for each in self.columns], cache={}
        )


@lru_cache(maxsize=16)
def _spread(size: int) -> list[int]:
    # Steps of the golden ratio never fall in time with a repeating pattern of tags.
    return sorted({int(i * 0.6180339887 % 1 * size) for i in range(SAMPLE)})


def code_type(count: int) -> np.dtype:
    """Return the smallest type that holds -1 and the places among ``count`` texts."""
    return np.min_scalar_type(-count - 2)


def encode(texts: pa.Array) -> tuple[Codes, pa.Array]:
    """Return each cell's place among the distinct texts, or -1 for null, and those texts."""
    coded = pc.dictionary_encode(texts)
    return coded.indices.fill_null(-1).to_numpy().astype(code_type(len(coded.dictionary))), coded.dictionary


def per_row(values: Any, codes: Codes, empty: object) -> np.ndarray:
    """Spread one value for each distinct text over the rows, with ``empty`` where a row has none."""
    values = np.asarray(values) if len(values) else np.array([], np.asarray(empty).dtype)
    return np.append(values, np.array(empty, values.dtype)).take(codes)


def as_mask(flags: pa.Array) -> Mask:
    """Return Arrow booleans as an array, with null as false."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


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
