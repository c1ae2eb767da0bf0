"""Delimited and whitespace-separated text, read a block at a time so that only the numbers are kept."""

import codecs
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from softsensor.core.text import counted
from softsensor.historian.formats.header import HEAD_ROWS, Header, Kind, find_header, kind_of
from softsensor.historian.formats.splitting import WHITESPACE, find_separator, fit_headings, split
from softsensor.historian.numerals import proven_marks
from softsensor.historian.options import Ambiguous, ReadOptions
from softsensor.historian.table import Cells, Table, trimmed
from softsensor.historian.vocabulary import names_time

_BLOCK = 1 << 22
_HEAD_CHARACTERS = 300_000
_MAX_LINE = 1 << 24
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", WHITESPACE: "whitespace"}


def find_encoding(start: bytes, options: ReadOptions) -> str:
    """Return the encoding that was given or that the first bytes show, or else UTF-8."""
    if options.encoding:
        try:
            "".encode(options.encoding)
        except LookupError:
            raise ValueError(
                f"{options.encoding!r} is not a text encoding; try {options.spell('encoding', 'cp1252')}."
            ) from None
        return options.encoding
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:2000:2].count(0), start[1:2000:2].count(0)
    if max(even, odd) > len(start[:2000]) / 4 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def read_text(path: Path, encoding: str, options: ReadOptions) -> Table:
    """Read a text file, as Windows-1252 if it turns out not to be UTF-8."""
    try:
        return _read(path, encoding, options)
    except UnicodeError as error:
        if options.encoding or encoding != "utf-8" or not isinstance(error, UnicodeDecodeError):
            raise ValueError(f"The text is not valid {encoding}. Give {options.spell('encoding')}.") from None
        near = error.object[max(error.start - 2000, 0) : error.start + 2000]
    # Western text has an accent or a degree sign here and there. Other scripts come in runs.
    foreign = re.search(rb"[\x80-\xff]{4,}|[\x81\x8d\x8f\x90\x9d]", near)
    try:
        if not foreign:
            return _read(path, "cp1252", options)
    except UnicodeError:
        pass
    raise Ambiguous(
        "The text is not UTF-8, and its code page cannot be told from its bytes. Give "
        f"{options.spell('encoding', 'cp1251')}, or cp1250, cp850, gbk, shift_jis and so on."
    )


def _read(path: Path, encoding: str, options: ReadOptions) -> Table:
    with path.open(encoding=encoding) as file:
        lines = _head(file)
        declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0].rstrip("\n"), re.IGNORECASE) if lines else None
        if declared:
            lines[0] = "\n"
        separator = find_separator(lines, declared and declared[1], options)
        rows, ends = split(lines, separator)
        if separator == WHITESPACE:
            rows = fit_headings(rows, lines)
        head = [[cell.strip() for cell in row] for row in rows]
        header = find_header(head, options)
        body = head[header.start :]
        header, width = _fit_width(header, body, separator, options)
        sample = [row for row in body[:: max(len(body) // 60, 1)] if len(row) >= width // 2]
        marks = proven_marks(pa.chunked_array([[cell for row in sample for cell in row]], pa.string()))
        decimal = options.decimal or (marks.pop() if len(marks) == 1 else None)
        columns = [
            _Column([row[i] for row in sample if i < len(row) and row[i]], decimal) for i in range(width)
        ]
        reader = _Reader(separator, width, options, header.start)
        for block in _blocks("".join(lines[ends[header.start - 1] if header.start else 0 :]), file):
            for column, texts in zip(columns, reader.read(block), strict=True):
                column.add(texts)
    table = header.table([column.finish() for column in columns])
    table.decimal, table.dots_may_group = decimal, separator == ";"
    how = f"separated by {_SEPARATOR_NAMES.get(separator, repr(separator))}" if width > 1 else "in one column"
    assumed = (
        f" (assumed; see {options.spell('encoding')})"
        if encoding == "cp1252" and not options.encoding
        else ""
    )
    table.notes[:0] = [f"Text in {encoding.upper()}{assumed}, {how}."]
    table.notes += reader.notes()
    return table


def _head(file: TextIO) -> list[str]:
    lines: list[str] = []
    size = 0
    while len(lines) < HEAD_ROWS and (size < _HEAD_CHARACTERS or len(lines) < 100):
        line = file.readline(_MAX_LINE)
        if len(line) == _MAX_LINE or re.search(r"\x00[^\x00\n\x1a]", line):
            raise ValueError("This is not a text file, a workbook, Parquet or JSON. Export the data as CSV.")
        if not line:
            break
        lines.append(line.replace("\ufeff", "").rstrip("\x00\x1a"))
        size += len(line)
    return lines


def _fit_width(
    header: Header, body: list[list[str]], separator: str, options: ReadOptions
) -> tuple[Header, int]:
    """Return the number of columns: that of the names, or without names that of most rows."""
    usual = Counter(len(row) for row in body if any(row)).most_common(1)[0][0]
    if header.fields is None or options.names is not None:
        return header, usual if separator == WHITESPACE else max(usual, len(header.names))
    first = next(row for row in body if any(row))
    if (
        usual == header.fields + 1
        and first[-1]
        and kind_of(first[0]) is Kind.TIME
        and not names_time(header.names[0])
    ):
        if separator != "," or any("." in cell for cell in first[1:]):
            # R and pandas can leave out the heading of the index altogether.
            shifted = {part: ["", *getattr(header, part)] for part in ("names", "units", "descriptions")}
            return replace(header, **shifted), usual
    return header, header.fields


def _blocks(start: str, file: TextIO) -> Iterator[str]:
    """Yield the rest of the file in pieces that end at the end of a row."""
    for block in chain([start + file.read(_BLOCK)], iter(lambda: file.read(_BLOCK), "")):
        block += file.readline(_MAX_LINE)
        if '"' in block and block.count('"') % 2:
            # A quoted cell may run over several lines. An inch mark never closes, so do not look far.
            for _ in range(50):
                block += (line := file.readline(_MAX_LINE))
                if line.count('"') % 2:
                    break
        if block := block.rstrip("\x00\x1a"):
            yield block


class _Reader:
    """Splits blocks into columns of text: by Arrow if every row is whole, and row by row if not."""

    def __init__(self, separator: str, width: int, options: ReadOptions, rows_before: int) -> None:
        self._separator, self._width, self._options, self._row = separator, width, options, rows_before
        self._names = [str(i) for i in range(width)]
        self._short: list[int] = []
        self._cut = False

    def read(self, block: str) -> list[pa.ChunkedArray]:
        columns = None if self._separator == WHITESPACE else self._by_arrow(block)
        columns = columns or self._by_row(block)
        self._row += len(columns[0])
        return columns

    def notes(self) -> list[str]:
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
        data = block.encode()
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(column_names=self._names, use_threads=False, block_size=len(data) + 1),
                arrow_csv.ParseOptions(
                    delimiter=self._separator, newlines_in_values=True, ignore_empty_lines=False
                ),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(self._names, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        # Arrow takes a quote after a space as text, and an unclosed one as the start of one long cell.
        if '"' in block and (f'{self._separator} "' in block or table.num_rows < block.count("\n")):
            return None
        return table.columns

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
        """Return a row of the wrong length at the right one, if that cannot put a value under the wrong name."""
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
        numeric = sum(kind_of(cell) in (Kind.NUMBER, Kind.ERROR) for cell in sample) >= len(sample) / 2
        self._numeric = numeric and not any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in sample)
        self._decimal, self._size = decimal, 0
        self._numbers = bytearray()
        self._texts: list[pa.Array | int] = []

    def add(self, texts: pa.ChunkedArray) -> None:
        numbers = self._as_numbers(texts)
        if numbers is None:
            texts = trimmed(texts)
            numbers = self._as_numbers(texts)
        if numbers is None:
            self._texts += texts.chunks
        else:
            self._pad()
            self._numbers += numbers.data
            self._texts.append(len(texts))
        self._size += len(texts)

    def finish(self) -> Cells:
        numbers = texts = None
        if self._numbers:
            self._pad()
            numbers = np.frombuffer(self._numbers)
        if not all(isinstance(chunk, int) for chunk in self._texts):
            chunks = [
                pa.nulls(chunk, pa.string()) if isinstance(chunk, int) else chunk for chunk in self._texts
            ]
            texts = pa.chunked_array(chunks, pa.string())
        return Cells(self._size, numbers, texts)

    def _pad(self) -> None:
        self._numbers += np.full(self._size - len(self._numbers) // 8, np.nan).data

    def _as_numbers(self, texts: pa.ChunkedArray) -> np.ndarray | None:
        if not self._numeric:
            return None
        if self._decimal != "." and pc.any(pc.match_substring(texts, ".")).as_py():
            return None
        try:
            plain = pc.replace_substring(texts, ",", ".") if self._decimal == "," else texts
            numbers = pc.cast(plain, pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return None
        # The words "nan" and "inf" are error text, to be counted.
        return numbers if np.isfinite(numbers).sum() == len(texts) - texts.null_count else None
