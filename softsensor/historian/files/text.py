"""Delimited and whitespace-separated text, read a block at a time so that only the numbers are kept."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import chain

from softsensor.core.errors import InputError
from softsensor.core.files import encoding_of
from softsensor.historian.files.archives import File
from softsensor.historian.files.blocks import BlockReader
from softsensor.historian.files.cells import SAMPLE, CellTable, NoRows
from softsensor.historian.files.dialect import split
from softsensor.historian.files.top import Top, first_rows
from softsensor.historian.options import Ambiguous, Spelling

# A block is small beside the result, but holds more than a few rows of a wide table.
_BLOCK, _BLOCK_PER_COLUMN, _LONGEST_BLOCK = 1 << 21, 1 << 14, 1 << 24
_PIECE = 1 << 16
_MAX_LINE = 1 << 24
# A quoted cell may run over several lines. An inch mark never closes, so do not look far.
_MOST_QUOTED_LINES = 50
_BLANK = re.compile(r'[\s,;|"]*')
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
# Windows-1252 has an accent or a degree sign here and there. Runs of them are another script, misread.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}|\xa1[\xa1-\xfe]")
# Without a byte-order mark, UTF-16 reads rightly only while every other byte is zero.
_BEYOND_LATIN = re.compile(rb"(?:\0[^\0]){3}\0?[^\0]{2}|[^\0]{2}(?:\0[^\0]){3}\0")
_NOT_TEXT = "This is not a text file, a workbook, Parquet or JSON. Export the data as CSV."
_DECLARATION = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)


class TextFile:
    """A text file and its first lines. Its encoding is recognised, unless one is given."""

    def __init__(self, file: File, encoding: str | None, spell: Spelling) -> None:
        self._file, self._spell = file, spell
        self.encoding = encoding or self._recognised_encoding()
        lines = (_checked(line) for piece in self.blocks() for line in io.StringIO(piece))
        self.lines, self._numbers = first_rows(lines, lambda x: 0 if _BLANK.fullmatch(x) else len(x))
        declaration = _DECLARATION.fullmatch("".join(self.lines[:1]))
        self.declared_separator = declaration[1] if declaration else None
        if declaration:
            self.lines[0] = "\n"

    def _recognised_encoding(self) -> str:
        # ASCII shows no encoding, and is nearly all of a large export, so it is not kept in memory for this.
        with self._file.open() as raw:
            start, rest = raw.read(_PIECE), iter(lambda: raw.read(_PIECE), b"")
            telling = b"".join(piece for piece in chain([start], rest) if not piece.isascii())
        with suppress(InputError):
            encoding = encoding_of(telling)
            is_garbled = _BEYOND_LATIN.search(start) or (
                encoding == "cp1252" and _OTHER_SCRIPT.search(telling)
            )
            if encoding in ("utf_16", "utf_32") or not is_garbled:
                return encoding
        raise Ambiguous(
            "The text is not UTF-8, and its code page cannot be told from its bytes. Give "
            f"{self._spell('encoding', 'cp1251')}, or cp1250, cp850, gbk, shift_jis, utf-16-le and so on."
        )

    def blocks(self, size: int = _PIECE, skip: int = 0) -> Iterator[str]:
        """Yield the text after ``skip`` lines in pieces of whole rows, with "\\n" for every line end."""
        newlines, rest = io.IncrementalNewlineDecoder(None, translate=True), ""
        with io.TextIOWrapper(self._file.open(), self.encoding, newline="") as text:
            while True:
                try:
                    piece = text.read(size)
                except UnicodeError:
                    problem = f"The text is not valid {self.encoding}. Give {self._spell('encoding')}."
                    raise InputError(problem) from None
                # Loggers pad their files with zeros, and files that were joined have a byte-order mark each.
                unpadded = piece.replace("\0", "") if "\0" in piece else piece
                rest += newlines.decode(unpadded.replace("\ufeff", ""), final=not piece)
                *skipped, rest = rest.split("\n", skip)
                skip -= len(skipped)
                end = _end_of_rows(rest) if piece else len(rest)
                if not end and len(rest) > _MAX_LINE:
                    raise InputError(_NOT_TEXT)
                if not skip and (block := rest[:end].rstrip("\x1a")):
                    yield block
                if not piece:
                    return
                rest = rest[end:]

    def split_at(self, separator: str) -> "TextSheet":
        """Return the file as rows of fields."""
        return TextSheet(self, separator, self._numbers)


class TextSheet:
    """A text file with a known separator."""

    def __init__(self, text: TextFile, separator: str, lines: list[int]) -> None:
        self.text, self.separator = text, separator
        self._rows, ends = split(text.lines, separator)
        starts = [0, *ends[:-1]][: len(ends)]
        self._lines = [lines[start] for start in starts]
        # A row's number falls behind its line's by the line ends within quoted cells above it.
        self._numbers = [lines[start] - (start - i) for i, start in enumerate(starts)]

    @cached_property
    def top(self) -> Top:
        """The first rows."""
        return Top([list(map(str.strip, row)) for row in self._rows], self._numbers)

    def sample(self, data_row: int) -> list[list[str]]:
        """Return some of the first rows of data."""
        rows = [row for row in self.top.rows[self.top.position(data_row) :] if any(row)]
        return rows[:: max(len(rows) // SAMPLE, 1)]

    def table(self, data_row: int, names: list[str], decimal: str | None, *, iso_times: bool) -> CellTable:
        """Read the rows from ``data_row`` on. Unless ``iso_times``, every time stays text."""
        if (start := self.top.first_filled(data_row)) is None:
            raise NoRows("There are no rows of data below the headings.")
        sample = self.sample(data_row)
        # Between commas, a dot is a decimal point unless something says otherwise.
        if decimal is None and self.separator == "," and not any("," in "".join(row) for row in sample):
            decimal = "."
        reader = BlockReader(self.separator, len(names), sample, decimal, iso_times)
        size = min(max(_BLOCK, _BLOCK_PER_COLUMN * len(names)), _LONGEST_BLOCK)
        blocks = self.text.blocks(size, skip=self._lines[start] - 1)
        return reader.read(blocks, names, self._numbers[start])


def _checked(line: str) -> str:
    if len(_CONTROL.findall(line)) > max(len(line) // 8, 2):
        raise InputError(_NOT_TEXT)
    return line


def _end_of_rows(text: str) -> int:
    """Return where the last line ends that does not end within a quoted cell."""
    end = last = text.rfind("\n") + 1
    quotes = text.count('"', 0, end) if '"' in text else 0
    for _ in range(_MOST_QUOTED_LINES):
        if quotes % 2 == 0:
            return end
        start = text.rfind("\n", 0, end - 1) + 1
        quotes, end = quotes - text.count('"', start, end), start
    return last
