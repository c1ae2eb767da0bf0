"""Delimited and whitespace-separated text, read a block at a time so that only the numbers are kept."""

import re
from collections.abc import Callable, Iterator
from functools import cached_property

from softsensor.core.errors import InputError
from softsensor.historian.files.archives import File
from softsensor.historian.files.blocks import BlockReader
from softsensor.historian.files.cells import SAMPLE, CellTable, NoRows
from softsensor.historian.files.dialect import open_text, split
from softsensor.historian.files.top import Top, first_rows
from softsensor.historian.options import Spelling

# A block and its fields should fit in a processor's cache, but hold more than a few rows of a wide table.
_BLOCK, _BLOCK_PER_COLUMN, _LONGEST_BLOCK = 1 << 19, 1 << 11, 1 << 24
_MAX_LINE = 1 << 24
# A quoted cell may run over several lines. An inch mark never closes, so do not look far.
_MOST_QUOTED_LINES = 50
_BLANK = re.compile(r'[\s,;|"]*')
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]|\x00[^\x00]")
_DECLARATION = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)


class TextFile:
    """A text file in a known encoding."""

    def __init__(self, file: File, encoding: str, spell: Spelling) -> None:
        self._file, self._encoding, self._spell = file, encoding, spell
        try:
            with open_text(file, encoding) as text:
                lines = map(_checked, iter(lambda: text.readline(_MAX_LINE), ""))
                self.lines, self._numbers = first_rows(lines, lambda x: 0 if _BLANK.fullmatch(x) else len(x))
                self._newlines = text.newlines
        except UnicodeError:
            raise self._not_text() from None
        declaration = _DECLARATION.fullmatch("".join(self.lines[:1]))
        self.declared_separator = declaration[1] if declaration else None
        if declaration:
            self.lines[0] = "\n"

    def _not_text(self) -> InputError:
        return InputError(f"The text is not valid {self._encoding}. Give {self._spell('encoding')}.")

    def blocks(self, above: int, size: int) -> Iterator[bytes]:
        """Yield the file after its first ``above`` lines, as UTF-8 in pieces that end at the end of a row."""
        try:
            if self._encoding == "utf-8" and self._newlines in ("\n", "\r\n"):
                # Decoding such a file only to encode it again would take a fifth of the time.
                with self._file.open() as raw:
                    yield from _blocks(raw.read, raw.readline, above, size)
            else:
                with open_text(self._file, self._encoding) as text:
                    readers = (lambda n: text.read(n).encode()), (lambda n: text.readline(n).encode())
                    yield from _blocks(*readers, above, size)
        except UnicodeError:
            raise self._not_text() from None

    def split_at(self, separator: str) -> "TextSheet":
        """Return the file as rows of fields."""
        return TextSheet(self, separator, self._numbers, self._file.size, self._spell)


class TextSheet:
    """A text file with a known separator."""

    def __init__(self, text: TextFile, separator: str, lines: list[int], size: int, spell: Spelling) -> None:
        self.text, self.separator, self._size, self._spell = text, separator, size, spell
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
        reader = BlockReader(self.separator, len(names), sample, decimal, iso_times, self._spell)
        size = min(max(_BLOCK, _BLOCK_PER_COLUMN * len(names)), _LONGEST_BLOCK)
        blocks = self.text.blocks(self._lines[start] - 1, size)
        return reader.read(blocks, self._size, names, self._numbers[start])


def _checked(line: str) -> str:
    if len(line) == _MAX_LINE or len(_CONTROL.findall(line)) > max(len(line) // 8, 2):
        raise InputError("This is not a text file, a workbook, Parquet or JSON. Export the data as CSV.")
    return line.replace("\ufeff", "").replace("\x00", "").rstrip("\x1a")


def _blocks(
    read: Callable[[int], bytes], read_line: Callable[[int], bytes], above: int, size: int
) -> Iterator[bytes]:
    for _ in range(above):
        read_line(_MAX_LINE)
    while block := read(size) + read_line(_MAX_LINE):
        if b'"' in block and block.count(b'"') % 2:
            for _ in range(_MOST_QUOTED_LINES):
                block += (line := read_line(_MAX_LINE))
                if line.count(b'"') % 2:
                    break
        if not block.isascii():
            block = block.decode().replace("\ufeff", "").encode()
        if block := (block.replace(b"\x00", b"") if 0 in block else block).rstrip(b"\x1a"):
            yield block
