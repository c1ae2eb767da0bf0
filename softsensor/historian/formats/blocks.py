"""The body of a text file, a block at a time, keeping plain numbers as numbers and the rest as text."""

import io
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from softsensor.core.text import counted
from softsensor.historian.formats.body import Kind, kind_of
from softsensor.historian.formats.splitting import WHITESPACE, split
from softsensor.historian.options import ReadOptions
from softsensor.historian.table import Cells, trimmed

_LARGE_BYTES = 1 << 22


class BlockReader:
    """Gathers columns from blocks of rows: by Arrow where every row is whole, and row by row where not.

    ``sample`` is some of the rows, and ``decimal`` the decimal mark if it is known.
    """

    def __init__(
        self,
        separator: str,
        width: int,
        sample: list[list[str]],
        decimal: str | None,
        rows_before: int,
        options: ReadOptions,
    ) -> None:
        self._separator, self._width, self._decimal = separator, width, decimal
        self._options, self._row = options, rows_before
        self._columns = [
            _Column([row[i] if i < len(row) else "" for row in sample], decimal) for i in range(width)
        ]
        self._short: list[int] = []
        self._cut = False

    def read_clean(self, path: Path) -> list[Cells] | None:
        """Read a large UTF-8 file of plain numbers, at which pandas is fastest. None if it is not one."""
        plain = [column.is_plain for column in self._columns]
        if self._separator == WHITESPACE or self._decimal is None or path.stat().st_size < _LARGE_BYTES:
            return None
        if sum(plain) <= max(self._width / 2, 1) or any(
            c.is_numeric and not c.is_plain for c in self._columns
        ):
            return None
        try:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                frame = pd.read_csv(
                    path,
                    sep=self._separator,
                    decimal=self._decimal,
                    header=None,
                    skiprows=self._row,
                    dtype={i: str for i, is_plain in enumerate(plain) if not is_plain},
                    na_filter=False,
                    compression=None,
                )
        except ValueError:
            return None
        if frame.shape[1] != self._width:
            return None
        columns = []
        for (_, column), is_plain in zip(frame.items(), plain, strict=True):
            if is_plain and column.dtype.kind in "if" and np.isfinite(column.to_numpy()).all():
                columns.append(Cells(len(frame), _writable(column.to_numpy(dtype=float))))
            elif not is_plain and _is_simple(texts := pa.table({"": column})[0].cast(pa.string())):
                columns.append(Cells(len(frame), texts=trimmed(texts)))
            else:
                return None
        return columns

    def add(self, block: str) -> None:
        """Take in a piece of the file that ends at the end of a row."""
        parts = (self._separator != WHITESPACE and self._by_arrow(block)) or self._by_row(block)
        self._row += len(parts[0])
        for column, cells in zip(self._columns, parts, strict=True):
            column.add(cells)

    def columns(self) -> list[Cells]:
        """Return all that was taken in."""
        return [column.finish() for column in self._columns]

    def notes(self) -> list[str]:
        """Say which rows were mended."""
        notes = []
        if self._short:
            notes.append(
                f"Fields are missing from {counted(len(self._short), 'row')}, first row {self._short[0]}; "
                "they were taken to be the last ones."
            )
        if self._cut:
            notes.append("The file stops in the middle of its last row, whose last field was left out.")
        return notes

    def _by_arrow(self, block: str) -> list[pa.ChunkedArray] | None:
        names = [str(i) for i in range(self._width)]
        try:
            parts = arrow_csv.read_csv(
                pa.BufferReader(block.encode()),
                arrow_csv.ReadOptions(column_names=names),
                arrow_csv.ParseOptions(delimiter=self._separator, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()), null_values=[""], strings_can_be_null=True
                ),
            ).columns
        except pa.ArrowInvalid:
            return None
        return parts if '"' not in block or all(map(_is_simple, parts)) else None

    def _by_row(self, block: str) -> list[pa.ChunkedArray]:
        rows, ends = split(io.StringIO(block).readlines(), self._separator)
        for i, row in enumerate(rows):
            if ends[i] - (ends[i - 1] if i else 0) > 1 and any(
                cell.count(self._separator) >= self._width - 1 > 0 and re.search(r"\n.*\d", cell)
                for cell in row
            ):
                raise ValueError(
                    f"A quote opens in row {self._row + i + 1} and is not closed there. Mend that row."
                )
            if len(row) != self._width:
                last = i == len(rows) - 1 and not block.endswith("\n")
                rows[i] = self._mend(row, self._row + i + 1, last)
        return [
            pa.chunked_array([[cell or None for cell in column]], pa.string())
            for column in zip(*rows, strict=True)
        ]

    def _mend(self, row: list[str], number: int, unfinished: bool) -> list[str]:
        """Pad a short row, make a remark of a line of text, and refuse a row whose fields are astray."""
        kinds = [kind_of(cell.strip()) for cell in row]
        surplus = any(kind is not Kind.BLANK for kind in kinds[self._width :])
        blank = [""] * self._width
        is_remark = Kind.NUMBER not in kinds and Kind.TIME not in kinds[:2]
        if self._separator == WHITESPACE or surplus:
            if (
                is_remark
                or row[0].startswith("#")
                or (
                    kinds[0] is Kind.TEXT and kinds.count(Kind.TEXT) > len(row) / 2 and Kind.TIME not in kinds
                )
            ):
                return [" ".join(row), *blank[1:]]
            if surplus or not unfinished:
                hint = "A decimal comma in a file separated by commas must be quoted. " * (
                    self._separator == ","
                )
                raise ValueError(
                    f"Row {number} has {counted(len(row), 'field')} where the table has {self._width}: "
                    f"{self._separator.join(row)[:80]!r}. {hint}Mend the row, or check "
                    f"{self._options.spell('separator')} and {self._options.spell('header_row')}."
                )
        if len(row) < self._width and not is_remark:
            if unfinished and not self._short:
                self._cut, row = True, row[:-1]
            elif kinds[0] is not Kind.TEXT or len(row) > 2:
                self._short.append(number)
        return [*row, *blank][: self._width]


class _Column:
    """Gathers one column. Each block that is all plain numbers is kept as numbers, in a third of the room."""

    def __init__(self, sample: list[str], decimal: str | None) -> None:
        # Codes such as 0042 are names, and would lose their zeros.
        kinds = list(map(kind_of, sample))
        numeric = kinds.count(Kind.NUMBER) + kinds.count(Kind.ERROR) >= sum(map(bool, sample)) / 2
        self.is_numeric = numeric and not any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in sample)

        self.is_plain = self.is_numeric and set(kinds) == {Kind.NUMBER}
        self._decimal = decimal
        self._parts: list[np.ndarray | pa.ChunkedArray] = []

    def add(self, cells: pa.ChunkedArray) -> None:
        numbers = self._as_numbers(cells)
        if numbers is None:
            cells = trimmed(cells)
            numbers = self._as_numbers(cells)
        self._parts.append(cells if numbers is None else numbers.to_numpy())

    def finish(self) -> Cells:
        parts, self._parts = self._parts, []
        numbers = texts = None
        if any(isinstance(part, np.ndarray) for part in parts):
            filled = [part if isinstance(part, np.ndarray) else np.full(len(part), np.nan) for part in parts]
            numbers = np.concatenate(filled)
        if not all(isinstance(part, np.ndarray) for part in parts):
            blocks = (
                [pa.nulls(len(part), pa.string())] if isinstance(part, np.ndarray) else part.chunks
                for part in parts
            )
            texts = pa.chunked_array([chunk for block in blocks for chunk in block], pa.string())
        return Cells(sum(map(len, parts)), numbers, texts)

    def _as_numbers(self, texts: pa.ChunkedArray) -> pa.ChunkedArray | None:
        if not self.is_numeric:
            return None
        if self._decimal != "." and pc.any(pc.match_substring(texts, ".")).as_py():
            return None
        try:
            plain = pc.replace_substring(texts, ",", ".") if self._decimal == "," else texts
            numbers = pc.cast(plain, pa.float64())
        except pa.ArrowInvalid:
            return None
        # Arrow reads the words "nan" and "inf" as numbers, but they are error text, to be counted.
        return None if pc.all(pc.is_finite(numbers)).as_py() is False else numbers


def _writable(values: np.ndarray) -> np.ndarray:
    """Take over a column of a table that is about to be dropped, which pandas lends out read-only."""
    values = values.view()
    values.flags.writeable = True
    return values


def _is_simple(texts: pa.ChunkedArray) -> bool:
    """Arrow keeps a quote that follows a space, and lets an unclosed one swallow the following rows."""
    contents = (chunk.buffers()[2].to_pybytes() for chunk in texts.chunks if chunk.buffers()[2] is not None)
    return not any(mark in content for content in contents for mark in (b'"', b"\n", b"\r", b"\x00", b"\x1a"))
