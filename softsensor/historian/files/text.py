"""Delimited and whitespace-separated text, read a block at a time so that only the numbers are kept."""

import codecs
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import TextIO

import pyarrow as pa

from softsensor.core.errors import InputError
from softsensor.historian.files.blocks import BlockReader
from softsensor.historian.files.cells import Table
from softsensor.historian.files.dialect import WHITESPACE, find_separator, fit_headings, split
from softsensor.historian.layout.body import Kind, kind_of
from softsensor.historian.layout.header import HEAD_ROWS, Header, find_header
from softsensor.historian.layout.vocabulary import names_time
from softsensor.historian.options import Ambiguous, ReadOptions
from softsensor.historian.values.numbers import proven_marks

_BLOCK = 1 << 19
_HEAD_CHARACTERS = 300_000
_MAX_LINE = 1 << 24
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = "softsensor.western"
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}|\xa1[\xa1-\xfe]")
_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", WHITESPACE: "whitespace"}


def find_encoding(start: bytes, options: ReadOptions) -> str:
    """Return the encoding that was given or that the first bytes show, or else UTF-8."""
    if options.encoding:
        try:
            "".encode(options.encoding)
        except LookupError:
            raise InputError(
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
    """Read a text file. Unless an encoding is given, bytes that are not UTF-8 are taken as Windows-1252."""
    try:
        return _read(path, encoding, "strict", options)
    except UnicodeError:
        if options.encoding or encoding != "utf-8":
            raise InputError(f"The text is not valid {encoding}. Give {options.spell('encoding')}.") from None
    try:
        return _read(path, encoding, _WESTERN, options)
    except UnicodeError:
        raise Ambiguous(
            "The text is not UTF-8, and its code page cannot be told from its bytes. Give "
            f"{options.spell('encoding', 'cp1251')}, or cp1250, cp850, gbk, shift_jis and so on."
        ) from None


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Decode an accent or a degree sign here and there. Other scripts come in runs, and are refused."""
    if not isinstance(error, UnicodeDecodeError) or _OTHER_SCRIPT.match(error.object, error.start):
        raise error
    return error.object[error.start : error.start + 1].decode("cp1252"), error.start + 1


codecs.register_error(_WESTERN, _as_western)


def _read(path: Path, encoding: str, errors: str, options: ReadOptions) -> Table:
    with path.open(encoding=encoding, errors=errors) as file:
        lines = _head(file)
        newlines = file.newlines
    declared = re.fullmatch(r'"?sep=(.)"?\W*', "".join(lines[:1]), re.IGNORECASE)
    if declared:
        lines[0] = "\n"
    separator = find_separator(lines, declared[1] if declared else None, options)
    rows, ends = split(lines, separator)
    rows = fit_headings(rows, lines) if separator == WHITESPACE else rows
    head = [list(map(str.strip, row)) for row in rows]
    header = find_header(head, options)
    body = [row for row in head[header.start :] if any(row)]
    header, width = _fit_width(header, body, separator, options)
    sample = body[:: max(len(body) // 60, 1)]
    marks = proven_marks(pa.chunked_array([[cell for row in sample for cell in row]], pa.string()))
    decimal = options.decimal or (next(iter(marks)) if len(marks) == 1 else None)
    # Between commas, a dot is a decimal point unless something says otherwise.
    expected = decimal or (
        "." if separator == "," and not any("," in "".join(row) for row in sample) else None
    )
    reader = BlockReader(separator, width, sample, expected, header.start, options)
    above = ends[header.start - 1] if header.start else 0
    if (encoding, errors) == ("utf-8", "strict") and newlines in ("\n", "\r\n"):
        # Decoding such a file only to encode it again would take a fifth of the time.
        with path.open("rb") as raw:
            columns = reader.read(_blocks(raw.read, raw.readline, above), path.stat().st_size)
    else:
        with path.open(encoding=encoding, errors=errors) as file:
            blocks = _blocks(lambda n: file.read(n).encode(), lambda n: file.readline(n).encode(), above)
            columns = reader.read(blocks, path.stat().st_size)
    table = header.table(columns)
    table.decimal, table.dots_may_group = decimal, separator == ";" or _seems_continental(sample)
    how = f"separated by {_SEPARATOR_NAMES.get(separator, repr(separator))}" if width > 1 else "in one column"
    shown = (
        f"Windows-1252 (assumed; see {options.spell('encoding')})" if errors == _WESTERN else encoding.upper()
    )
    table.notes = [f"Text in {shown}, {how}.", *table.notes, *reader.notes()]
    return table


def _head(file: TextIO) -> list[str]:
    lines: list[str] = []
    size = 0
    while len(lines) < HEAD_ROWS and (size < _HEAD_CHARACTERS or len(lines) < 100):
        line = file.readline(_MAX_LINE)
        if len(line) == _MAX_LINE or len(re.findall(r"[\x01-\x08\x0e-\x19]|\x00[^\x00]", line)) > max(
            len(line) // 8, 2
        ):
            raise InputError("This is not a text file, a workbook, Parquet or JSON. Export the data as CSV.")
        if not line:
            break
        lines.append(line.replace("\ufeff", "").replace("\x00", "").rstrip("\x1a"))
        size += len(line)
    return lines


def _fit_width(
    header: Header, body: list[list[str]], separator: str, options: ReadOptions
) -> tuple[Header, int]:
    """Return the number of columns: that of the names, or without names that of most rows."""
    usual = Counter(len(row) for row in body).most_common(1)[0][0]
    if header.fields is None or options.names is not None:
        return header, usual if separator == WHITESPACE else max(usual, len(header.names))
    first = body[0]
    unheaded = usual == header.fields + 1 and first[-1] and not names_time(header.names[0])
    # R and pandas can leave out the heading of the index. So can a stray decimal comma seem to.
    if unheaded and kind_of(first[0]) is Kind.TIME and (separator != "," or "." in "".join(first[1:])):
        names, units, descriptions = (["", *row] for row in (header.names, header.units, header.descriptions))
        return replace(header, names=names, units=units, descriptions=descriptions), usual
    return header, header.fields


def _seems_continental(sample: list[list[str]]) -> bool:
    """Say whether dates have dots, or a column goes from 987 to 1.200: then a dot may group thousands."""
    columns = ("\n".join(column) for column in zip_longest(*sample, fillvalue=""))
    return any(
        re.match(r"\d\d?\.\d\d?\.\d{4}", column)
        or (re.search(r"(?m)^\d{3}$", column) and re.search(r"(?m)^[1-9]\.\d{3}$", column))
        for column in columns
    )


def _blocks(read: Callable[[int], bytes], read_line: Callable[[int], bytes], above: int) -> Iterator[bytes]:
    """Yield the file after its first ``above`` lines, as UTF-8 in pieces that end at the end of a row."""
    for _ in range(above):
        read_line(_MAX_LINE)
    while block := read(_BLOCK) + read_line(_MAX_LINE):
        if b'"' in block and block.count(b'"') % 2:
            # A quoted cell may run over several lines. An inch mark never closes, so do not look far.
            for _ in range(50):
                block += (line := read_line(_MAX_LINE))
                if line.count(b'"') % 2:
                    break
        if not block.isascii():
            block = block.decode().replace("\ufeff", "").encode()
        if block := (block.replace(b"\x00", b"") if 0 in block else block).rstrip(b"\x1a"):
            yield block


def text_rows(path: Path, encoding: str) -> list[list[str]]:
    """Return every row of a small file."""
    lines = path.read_text(encoding, _WESTERN).replace("\ufeff", "").splitlines(keepends=True)
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', "".join(lines[:1]), re.IGNORECASE):
        lines[0] = "\n"
    separator = find_separator(lines, declared[1] if declared else None, ReadOptions())
    return [list(map(str.strip, row)) for row in split(lines, separator)[0]]
