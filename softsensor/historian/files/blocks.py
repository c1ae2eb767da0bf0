"""The body of a text file, a block at a time, keeping plain numbers as numbers and the rest as text."""

import io
import re
from collections.abc import Iterable, Iterator
from itertools import groupby, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from softsensor.core.errors import InputError
from softsensor.core.text import counted
from softsensor.historian.files.cells import Cells, trimmed
from softsensor.historian.files.dialect import WHITESPACE, split
from softsensor.historian.files.fields import Fields, cut_fields
from softsensor.historian.layout.body import Kind, kind_of
from softsensor.historian.options import ReadOptions

_BLOCKS_PARSED_AT_ONCE = 8


class BlockReader:
    """Gathers columns from blocks of rows: each by the fastest of three ways that can take it.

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
        self._numeric = np.array(
            [_is_numeric([row[i] for row in sample if i < len(row)]) for i in range(width)]
        )
        self._short: list[int] = []
        self._cut = False

    def read(self, blocks: Iterable[bytes], size: int) -> list[Cells]:
        """Return the columns of UTF-8 ``blocks`` that hold whole rows, about ``size`` bytes in all."""
        numeric = np.flatnonzero(self._numeric)
        numbers, rows = np.empty((len(numeric), 0)), 0
        texts: list[list[tuple[int, pa.ChunkedArray]]] = [[] for _ in range(self._width)]
        for length, fields in self._fields(blocks):
            count = fields.numbers.shape[1]
            size -= length
            if rows + count > numbers.shape[1]:
                # Room that is never written takes no memory, and saves a copy of the whole table.
                room = rows + count + max(int(1.1 * count * size / length), rows // 4)
                numbers, old = np.empty((len(numeric), room)), numbers
                numbers[:, :rows] = old[:, :rows]
                del old
            numbers[:, rows : rows + count] = fields.numbers
            for column, part in fields.texts.items():
                texts[column].append((rows, part))
            rows, self._row = rows + count, self._row + count
        found = dict(zip(numeric.tolist(), numbers[:, :rows], strict=True))
        return [_cells(rows, found.get(column), parts) for column, parts in enumerate(texts)]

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

    def _fields(self, blocks: Iterable[bytes]) -> Iterator[tuple[int, Fields]]:
        """Yield the fields of each piece of the file, with its length in bytes."""
        # Once glibc has freed this much at once, it stops giving each block's scratch space back.
        np.empty(30 << 20, np.uint8)
        cut = ((block, cut_fields(block, self._separator, self._numeric, self._decimal)) for block in blocks)
        for uncut, run in groupby(cut, key=lambda each: each[1] is None):
            # The parser pays for each column of each block, so it takes several blocks as one.
            while batch := list(islice(run, _BLOCKS_PARSED_AT_ONCE if uncut else 1)):
                block = b"".join(block for block, _ in batch)
                yield len(block), batch[0][1] or self._parse(block)

    def _parse(self, block: bytes) -> Fields:
        """Parse a block by Arrow if every row is whole, and row by row if not."""
        parts = (self._separator != WHITESPACE and self._by_arrow(block)) or self._by_row(block.decode())
        fields = Fields(np.full((self._numeric.sum(), len(parts[0])), np.nan), {})
        for column, cells in enumerate(map(trimmed, parts)):
            if self._numeric[column] and (numbers := _as_numbers(cells, self._decimal)) is not None:
                fields.numbers[self._numeric[:column].sum()] = numbers.to_numpy()
            else:
                fields.texts[column] = cells
        return fields

    def _by_arrow(self, block: bytes) -> list[pa.ChunkedArray] | None:
        names = [str(i) for i in range(self._width)]
        try:
            parts = arrow_csv.read_csv(
                pa.BufferReader(block),
                arrow_csv.ReadOptions(column_names=names),
                arrow_csv.ParseOptions(delimiter=self._separator, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()), null_values=[""], strings_can_be_null=True
                ),
            ).columns
        except pa.ArrowInvalid:
            return None
        return parts if b'"' not in block or all(map(_is_simple, parts)) else None

    def _by_row(self, block: str) -> list[pa.ChunkedArray]:
        rows, ends = split(io.StringIO(block, newline=None).readlines(), self._separator)
        for i, row in enumerate(rows):
            if ends[i] - (ends[i - 1] if i else 0) > 1 and any(
                cell.count(self._separator) >= self._width - 1 > 0 and re.search(r"\n.*\d", cell)
                for cell in row
            ):
                raise InputError(
                    f"A quote opens in row {self._row + i + 1} and is not closed there. Mend that row."
                )
            if len(row) != self._width:
                last = i == len(rows) - 1 and not block.endswith(("\n", "\r"))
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
                raise InputError(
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


def _is_numeric(sample: list[str]) -> bool:
    kinds = list(map(kind_of, sample))
    numeric = kinds.count(Kind.NUMBER) + kinds.count(Kind.ERROR) >= sum(map(bool, sample)) / 2
    # Codes such as 0042 are names, and would lose their zeros.
    return numeric and not any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in sample)


def _as_numbers(texts: pa.ChunkedArray, decimal: str | None) -> pa.ChunkedArray | None:
    if decimal != "." and pc.any(pc.match_substring(texts, ".")).as_py():
        return None
    try:
        numbers = pc.cast(pc.replace_substring(texts, ",", ".") if decimal == "," else texts, pa.float64())
    except pa.ArrowInvalid:
        return None
    return None if pc.all(pc.is_finite(numbers)).as_py() is False else numbers


def _cells(size: int, numbers: np.ndarray | None, texts: list[tuple[int, pa.ChunkedArray]]) -> Cells:
    """Return a column from its numbers, and its pieces of text with the row at which each starts."""
    if not texts:
        return Cells(size, numbers)
    chunks, end = [], 0
    for start, part in texts:
        chunks += [pa.nulls(start - end, pa.string()), *part.chunks]
        end = start + len(part)
    chunks.append(pa.nulls(size - end, pa.string()))
    # Arrow compiles a pattern anew for every chunk that it searches.
    joined = trimmed(pa.table([pa.chunked_array(chunks, pa.string())], [""]).combine_chunks()[0])
    return Cells(size, None if numbers is None or np.isnan(numbers).all() else numbers, joined)


def _is_simple(texts: pa.ChunkedArray) -> bool:
    """Arrow keeps a quote that follows a space, and lets an unclosed one swallow the following rows."""
    contents = (chunk.buffers()[2].to_pybytes() for chunk in texts.chunks if chunk.buffers()[2] is not None)
    return not any(mark in content for content in contents for mark in (b'"', b"\n", b"\r"))
