"""The body of a text file, a block at a time. Arrow finds the fields, and converts numbers and times."""

import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from softsensor.core.display.text import counted
from softsensor.historian.files.cells import Cells, CellTable, as_mask
from softsensor.historian.files.dialect import WHITESPACE, split
from softsensor.historian.timestamps.microseconds import iso_times
from softsensor.historian.values.kinds import Kind, kind_of
from softsensor.historian.vocabulary import is_summary

# With this many rows astray, and most of those so far, the table has ended or will be refused.
_MOST_ASTRAY = 10_000
# After this many blocks in a row with text among their numbers, Arrow is no longer asked to convert them.
_MOST_MISSES = 3
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?!-)")
# Codes such as 0042 are names and would lose their zeros, as .NET ticks would lose digits.
_CODE = re.compile(r"[-+]?0\d+|\d{16,}")
_PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
# Where the dot is not known to be the decimal mark, Arrow must not read it as one.
_FOR_ARROW = {",": bytes.maketrans(b",.", b".x"), None: bytes.maketrans(b".", b"x")}

# The columns of the rows that have the usual number of fields, and the other rows by their places from 0.
_Fields = tuple[list[pa.Array], dict[int, list[str]]]


class BlockReader:
    """Gathers columns from blocks of rows. ``sample`` is some rows, and ``decimal`` the mark if known."""

    def __init__(
        self,
        separator: str,
        width: int,
        sample: list[list[str]],
        decimal: str | None,
        iso: bool,
    ) -> None:
        self._separator, self._width, self._decimal = separator, width, decimal
        columns = [[row[i] for row in sample if i < len(row) and row[i]] for i in range(width)]
        self._numeric = [i for i, cells in enumerate(columns) if _is_numeric(cells)]
        self._iso = [
            i for i, cells in enumerate(columns) if iso and cells and all(map(_ISO_TIME.match, cells))
        ]
        self._timed = Kind.TIME in map(kind_of, sample[0])
        length = Counter(map(len, sample)).most_common(1)[0][0]
        self._usual = next(row for row in sample if len(row) == length)
        self._row = self._short = self._first_short = 0
        self._astray: dict[int, list[str]] = {}
        self._remarks: dict[int, list[str]] = {}
        self._cut, self._misses = False, 0

    def read(self, blocks: Iterable[str], names: list[str], first_row: int) -> CellTable:
        """Return the table in ``blocks``, which hold whole rows."""
        parts: list[list[Cells]] = [[] for _ in names]
        for block in blocks:
            columns, found = self._converted(block) or self._from_text(block)
            numbers = dict(zip(self._numeric, found, strict=True))
            for i, texts in enumerate(columns):
                parts[i].append(numbers.get(i) or (_stamps if i in self._iso else Cells.of_text)(texts))
            self._row += len(columns[0])
            if len(self._astray) > max(_MOST_ASTRAY, self._row / 2):
                break
        # Each column's parts are let go as soon as they are joined.
        return self._with_account(CellTable([Cells.joined(parts.pop(0)) for _ in names], names, first_row))

    def _converted(self, block: str) -> tuple[list[pa.Array], list[Cells]] | None:
        """Return a block's columns and their numbers in one pass, if all its rows and numbers are plain."""
        is_plain = self._decimal and self._separator != WHITESPACE and len(self._usual) == self._width
        if not is_plain or self._misses > _MOST_MISSES:
            return None
        self._misses += 1
        try:
            columns, odd = self._delimited(block, self._numeric) or ([], {})
        except pa.ArrowInvalid:
            return None
        if odd or not columns:
            return None
        numbers = [columns[i].to_numpy(zero_copy_only=False, writable=True) for i in self._numeric]
        # Arrow reads "-inf" and "NaN" as numbers, but they are to be counted as error text.
        filled = sum(len(columns[i]) - columns[i].null_count for i in self._numeric)
        if sum(np.count_nonzero(np.isfinite(each)) for each in numbers) < filled:
            return None
        self._misses = 0
        return columns, [Cells(len(each), each) for each in numbers]

    def _from_text(self, block: str) -> tuple[list[pa.Array], list[Cells]]:
        columns = self._columns(block)
        return columns, self._numbers([columns[i] for i in self._numeric])

    def _numbers(self, columns: list[pa.Array]) -> list[Cells]:
        """Convert columns that are mostly numbers, all in one call. Any other cell stays text."""
        if not columns:
            return []
        texts = pc.ascii_trim_whitespace(pa.concat_arrays(columns))
        filled, (_, offsets, buffer) = as_mask(texts.is_valid()), texts.buffers()
        characters = buffer.to_pybytes().translate(_FOR_ARROW.get(self._decimal)) + b" "
        # Most error text gives itself away by its first character, and is hidden from the cast as null.
        first = np.frombuffer(characters, np.uint8)[np.frombuffer(offsets, np.int32, len(texts))]
        shown = np.packbits(filled & (first >= ord("+")) & (first <= ord("9")), bitorder="little")
        texts = pa.Array.from_buffers(
            pa.string(), len(texts), [pa.py_buffer(shown), offsets, pa.py_buffer(characters)]
        )
        try:
            # A cast that fails on many cells is slow, so try a few first.
            pc.cast(texts[:1000], pa.float64())
            converted = pc.cast(texts, pa.float64())
        except pa.ArrowInvalid:
            converted = pc.cast(
                pc.if_else(pc.match_substring_regex(texts, _PLAIN_NUMBER), texts, None), pa.float64()
            )
        numbers = converted.to_numpy(zero_copy_only=False).reshape(len(columns), -1)
        # Arrow reads "-inf" as a number, but it is to be counted as error text.
        is_text = filled.reshape(numbers.shape) & ~np.isfinite(numbers)
        return [
            Cells.of_text(pc.if_else(odd, cells, None), np.where(odd, np.nan, own))
            if odd.any()
            else Cells(len(own), own.copy())
            for cells, own, odd in zip(columns, numbers, is_text, strict=True)
        ]

    def _columns(self, block: str) -> list[pa.Array]:
        """Return a block as columns of text, with its irregular rows mended or left empty."""
        fields = self._spaced(block) if self._separator == WHITESPACE else self._delimited(block)
        columns, odd = fields or self._by_row(block)
        size = len(odd) + (len(columns[0]) if columns else 0)
        mended = [
            self._mend(row, self._row + i, unfinished=i == size - 1 and not block.endswith("\n"))
            for i, row in odd.items()
        ]
        if not mended:
            return columns
        order = np.argsort(np.append(np.delete(np.arange(size), list(odd)), list(odd)))
        others = [
            pa.array([cell or None for cell in cells], pa.string()) for cells in zip(*mended, strict=True)
        ]
        if not columns:
            return others
        return [pa.concat_arrays(pair).take(order) for pair in zip(columns, others, strict=True)]

    def _delimited(self, block: str, numeric: Sequence[int] = ()) -> _Fields | None:
        """Split a block with Arrow, unless a quote follows a space or holds a line end, or rows are wide."""
        if '"' in block and ' "' in block and re.search(f'(?:^|[\n{re.escape(self._separator)}]) +"', block):
            return None
        odd: dict[int, str] = {}

        def set_aside(row: csv.InvalidRow) -> str:
            odd[row.number - 1] = row.text
            return "skip"

        names, content = [str(i) for i in range(len(self._usual))], block.encode()
        table = csv.read_csv(
            pa.BufferReader(content),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
            csv.ParseOptions(
                delimiter=self._separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()) | {str(i): pa.float64() for i in numeric},
                null_values=[""],
                strings_can_be_null=True,
                decimal_point=self._decimal or ".",
            ),
        )
        columns = [each.chunk(0) if each.num_chunks == 1 else each.combine_chunks() for each in table.columns]
        lines = np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")) + (not block.endswith("\n"))
        if len(table) + len(odd) != lines or any(c.null_count < len(c) for c in columns[self._width :]):
            return None
        if len(columns) < self._width:
            self._count_short(self._row, len(table))
        columns += [pa.nulls(len(table), pa.string())] * (self._width - len(columns))
        return columns[: self._width], {i: split([line], self._separator)[0][0] for i, line in odd.items()}

    def _spaced(self, block: str) -> _Fields | None:
        """Split a block at whitespace. A date with its time of day is several words, but one field."""
        if len(self._usual) != self._width:
            return None
        spans = [len(cell.split()) if kind_of(cell) is Kind.TIME else 1 for cell in self._usual]
        lines = pa.array(block.removesuffix("\n").split("\n"))
        words = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
        # A quoted text, or an error text such as "Comm Fail", is also one field.
        plain = as_mask(pc.equal(pc.list_value_length(words), sum(spans)))
        plain &= ~as_mask(pc.match_substring_regex(lines, r'"|[A-Za-z] [A-Za-z]'))
        words = words.filter(plain)
        columns = [
            pc.binary_join_element_wise(*(pc.list_element(words, i) for i in range(end - span, end)), " ")
            for span, end in zip(spans, np.cumsum(spans).tolist(), strict=True)
        ]
        rows, _ = split(lines.filter(~plain).to_pylist(), WHITESPACE)
        return columns, dict(zip(np.flatnonzero(~plain).tolist(), rows, strict=True))

    def _by_row(self, block: str) -> _Fields:
        """Split a block in Python, leaving out any row whose open quote would swallow those below."""
        lines = io.StringIO(block).readlines()
        rows, ends = split(lines, self._separator)
        while (runaway := self._runaway(rows, ends)) is not None:
            line = ends[runaway - 1] if runaway else 0
            self._astray[self._row + runaway] = lines[line].rstrip("\n").split(self._separator)
            lines[line] = "\n"
            rows, ends = split(lines, self._separator)
        return [], dict(enumerate(rows))

    def _runaway(self, rows: list[list[str]], ends: list[int]) -> int | None:
        """Return the first row in which a quote has opened and swallowed the rows below."""
        for i, row in enumerate(rows):
            if ends[i] - (ends[i - 1] if i else 0) > 1 and any(
                cell.count(self._separator) >= self._width - 1 > 0 and re.search(r"\n.*\d", cell)
                for cell in row
            ):
                return i
        return None

    def _count_short(self, first: int, count: int) -> None:
        self._first_short, self._short = self._first_short if self._short else first, self._short + count

    def _mend(self, row: list[str], number: int, *, unfinished: bool) -> list[str]:
        """Pad a short row, make a remark of a line of text, and leave out a row whose fields are astray."""
        if len(row) == self._width:
            return row
        kinds = [kind_of(cell.strip()) for cell in row]
        surplus = any(kind is not Kind.BLANK for kind in kinds[self._width :])
        blank = [""] * self._width
        is_remark = Kind.NUMBER not in kinds and Kind.TIME not in kinds[:2]
        if self._separator == WHITESPACE or surplus:
            if is_remark or self._is_footer(row, kinds):
                self._remarks[number] = row
                return [" ".join(row), *blank[1:]]
            if surplus or not unfinished:
                self._astray[number] = row
                return blank
        if len(row) < self._width and not is_remark:
            if unfinished and not self._short:
                self._cut, row = True, row[:-1]
            elif kinds[0] is not Kind.TEXT or len(row) > 2:
                self._count_short(number, 1)
        return [*row, *blank][: self._width]

    def _is_footer(self, row: list[str], kinds: list[Kind]) -> bool:
        """Say whether a row with numbers in it is a comment, a total or a sentence."""
        if row[0].startswith("#") or is_summary(row[0]):
            return True
        wordy = self._timed or kinds.count(Kind.TEXT) > len(row) / 2
        return kinds[0] is Kind.TEXT and wordy and Kind.TIME not in kinds

    def _with_account(self, table: CellTable) -> CellTable:
        """Say which rows were mended or left out."""
        if self._short:
            table.notes.append(
                f"Fields are missing from {counted(self._short, 'row')}, first row "
                f"{table.first_row + self._first_short}; they were taken to be the last ones."
            )
        if self._cut:
            table.warnings.append(
                "The file stops in the middle of its last row, whose last field was left out."
            )
            table.left_out["cut off"] += 1
        table.astray, table.remarks = self._astray, self._remarks
        return table


def _stamps(texts: pa.Array) -> Cells:
    """Return a column of ISO times, which take a third of the room of their text; or else the text."""
    if texts.null_count == len(texts) or (found := iso_times(texts)) is None:
        return Cells.of_text(texts)
    stamps = pd.DatetimeIndex(found[0].view("datetime64[us]"))
    return Cells(len(stamps), stamps=stamps.tz_localize("UTC") if found[1] else stamps)


def _is_numeric(sample: list[str]) -> bool:
    kinds = list(map(kind_of, sample))
    mostly = kinds.count(Kind.NUMBER) + kinds.count(Kind.ERROR) >= len(sample) / 2
    return mostly and not any(map(_CODE.fullmatch, sample))
