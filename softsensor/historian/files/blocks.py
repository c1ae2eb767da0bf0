"""The body of a text file, a block at a time. Arrow converts the numbers and the times."""

import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from softsensor.core.arrays import Array
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.historian.files.cells import Cells, CellTable, Codes, code_type, encode, per_row
from softsensor.historian.files.dialect import WHITESPACE, split
from softsensor.historian.files.fields import Fields, delimited, spaced
from softsensor.historian.options import Spelling
from softsensor.historian.timestamps.microseconds import NO_TIME, Mask, iso_times
from softsensor.historian.values.kinds import Kind, kind_of
from softsensor.historian.vocabulary import is_summary

# A block with irregular rows is halved down to this size, so that only the odd rows are split in Python.
_SHORTEST_BLOCK = 1 << 15
# Rows whose fields are astray are slips, and left out, if they are one in five at most, and a single row
# or one in a hundred. More than that is a wrong separator or an unquoted decimal comma.
_FEWEST_ROWS_PER_SLIP, _ROWS_PER_SLIP = 5, 100
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?!-)")
# Codes such as 0042 are names and would lose their zeros, as .NET ticks would lose digits.
_CODE = re.compile(r"[-+]?0\d+|\d{16,}")


class BlockReader:
    """Gathers columns from blocks of rows. ``sample`` is some rows, and ``decimal`` the mark if known."""

    def __init__(
        self,
        separator: str,
        width: int,
        sample: list[list[str]],
        decimal: str | None,
        iso: bool,
        spell: Spelling,
    ) -> None:
        self._separator, self._width, self._decimal, self._spell = separator, width, decimal, spell
        columns = [[row[i] for row in sample if i < len(row) and row[i]] for i in range(width)]
        self._numeric = np.array(list(map(_is_numeric, columns)))
        self._iso = [
            i for i, cells in enumerate(columns) if iso and cells and all(map(_ISO_TIME.match, cells))
        ]
        self._timed = Kind.TIME in map(kind_of, sample[0])
        length = Counter(map(len, sample)).most_common(1)[0][0]
        usual = next(row for row in sample if len(row) == length)
        # Between spaces, a date with its time of day is several words.
        self._spans = [
            len(cell.split()) if separator == WHITESPACE and kind_of(cell) is Kind.TIME else 1
            for cell in usual
        ]
        self._row = self._short = self._first_short = 0
        self._astray: list[tuple[int, list[str]]] = []
        self._cut = False

    def read(self, blocks: Iterable[bytes], size: int, names: list[str], first_row: int) -> CellTable:
        """Return the table in UTF-8 ``blocks`` that hold whole rows, about ``size`` bytes in all."""
        self._row = first_row
        numeric, others = np.flatnonzero(self._numeric), np.flatnonzero(~self._numeric).tolist()
        numbers, rows = np.empty((len(numeric), 0)), 0
        texts, stamps = {column: _Texts() for column in others}, {column: _Stamps() for column in self._iso}
        strays = _Strays()
        for length, fields in (each for block in blocks for each in self._fields(block)):
            count, size = len(fields.ends), size - length
            expected = rows + count + max(int(1.1 * count * size / length), rows // 4)
            if len(numeric):
                numbers = _with_room(numbers, rows, rows + count, expected)
                own = fields.columns(numeric)
                found, is_text = own.numbers(self._decimal)
                numbers[:, rows : rows + count] = found.T
                strays.add(rows, own, is_text)
            for column in others:
                cells = fields.texts(slice(None), column)
                if column in stamps and not stamps[column].add(rows, cells, expected):
                    texts[column].add(0, *stamps.pop(column).cells(rows).encoded())
                if column not in stamps:
                    texts[column].add(rows, *_encoded(cells))
            rows, self._row = rows + count, self._row + count
        columns = {i: (stamps.get(i) or texts[i]).cells(rows) for i in others}
        columns.update(zip(numeric.tolist(), strays.cells(numbers[:, :rows]), strict=True))
        return self._with_account(CellTable([columns[i] for i in range(self._width)], names, first_row))

    def _with_account(self, table: CellTable) -> CellTable:
        """Say which rows were mended or left out."""
        if self._short:
            table.notes.append(
                f"Fields are missing from {counted(self._short, 'row')}, first row {self._first_short}; "
                "they were taken to be the last ones."
            )
        if self._cut:
            table.warnings.append(
                "The file stops in the middle of its last row, whose last field was left out."
            )
            table.left_out["cut off"] += 1
        if self._astray:
            if table.size < _FEWEST_ROWS_PER_SLIP or len(self._astray) > max(table.size / _ROWS_PER_SLIP, 1):
                raise self._refusal(*self._astray[0])
            number, row = self._astray[0]
            table.warnings.append(
                f"Left out {counted(len(self._astray), 'row')} whose fields are astray, first row "
                f"{number}: {self._separator.join(row)[:80]!r}."
            )
            table.left_out["fields astray"] += sum(bool(cell) for _, row in self._astray for cell in row)
        return table

    def _fields(self, block: bytes) -> Iterator[tuple[int, Fields]]:
        """Yield the fields of each piece of a block, with the piece's length in bytes."""
        if fields := self._regular(block):
            yield len(block), fields
            return
        middle = block.find(b"\n", len(block) // 2, -1) + 1
        if len(block) > _SHORTEST_BLOCK and middle and block.count(b'"', 0, middle) % 2 == 0:
            yield from self._fields(block[:middle])
            yield from self._fields(block[middle:])
        else:
            yield len(block), self._by_row(block.decode())

    def _regular(self, block: bytes) -> Fields | None:
        """Split a block whose rows all have the usual number of simple fields."""
        if self._separator == WHITESPACE:
            fits = len(self._spans) == self._width
            return (spaced(block, self._spans) or spaced(block, [1] * self._width)) if fits else None
        fields = delimited(block, self._separator, len(self._spans))
        if fields is not None and len(self._spans) < self._width:
            self._short, self._first_short = self._short + len(fields.ends), self._first_short or self._row
        return fields and fields.with_width(self._width)

    def _by_row(self, block: str) -> Fields:
        lines = io.StringIO(block, newline=None).readlines()
        rows, ends = split(lines, self._separator)
        while (runaway := self._runaway(rows, ends)) is not None:
            line = ends[runaway - 1] if runaway else 0
            self._leave_out(self._row + runaway, lines[line].rstrip("\n").split(self._separator))
            lines[line] = "\n"
            rows, ends = split(lines, self._separator)
        for i, row in enumerate(rows):
            if len(row) != self._width:
                last = i == len(rows) - 1 and not block.endswith(("\n", "\r"))
                rows[i] = self._mend(row, self._row + i, last)
        return Fields.of_rows(rows)

    def _runaway(self, rows: list[list[str]], ends: list[int]) -> int | None:
        """Return the first row in which a quote has opened and swallowed the rows below."""
        for i, row in enumerate(rows):
            if ends[i] - (ends[i - 1] if i else 0) > 1 and any(
                cell.count(self._separator) >= self._width - 1 > 0 and re.search(r"\n.*\d", cell)
                for cell in row
            ):
                return i
        return None

    def _leave_out(self, number: int, row: list[str]) -> None:
        # Without times, leaving a row out would move all the later ones.
        if not self._timed:
            raise self._refusal(number, row)
        self._astray.append((number, row))

    def _mend(self, row: list[str], number: int, unfinished: bool) -> list[str]:
        """Pad a short row, make a remark of a line of text, and leave out a row whose fields are astray."""
        kinds = [kind_of(cell.strip()) for cell in row]
        surplus = any(kind is not Kind.BLANK for kind in kinds[self._width :])
        blank = [""] * self._width
        is_remark = Kind.NUMBER not in kinds and Kind.TIME not in kinds[:2]
        if self._separator == WHITESPACE or surplus:
            if is_remark or self._is_footer(row, kinds):
                return [" ".join(row), *blank[1:]]
            if surplus or not unfinished:
                self._leave_out(number, row)
                return blank
        if len(row) < self._width and not is_remark:
            if unfinished and not self._short:
                self._cut, row = True, row[:-1]
            elif kinds[0] is not Kind.TEXT or len(row) > 2:
                self._short, self._first_short = self._short + 1, self._first_short or number
        return [*row, *blank][: self._width]

    def _is_footer(self, row: list[str], kinds: list[Kind]) -> bool:
        """Say whether a row with numbers in it is a comment, a total or a sentence."""
        if row[0].startswith("#") or is_summary(row[0]):
            return True
        wordy = self._timed or kinds.count(Kind.TEXT) > len(row) / 2
        return kinds[0] is Kind.TEXT and wordy and Kind.TIME not in kinds

    def _refusal(self, number: int, row: list[str]) -> InputError:
        if "".join(row).count('"') % 2:
            return InputError(f"A quote opens in row {number} and is not closed there. Mend that row.")
        cause = "If a cell of that row is empty or holds a space, mend it."
        if len(row) > self._width and self._separator != WHITESPACE:
            cause = f"A cell that holds {self._separator!r} must be quoted"
            cause += ", as must a decimal comma." if self._separator == "," else "."
        return InputError(
            f"Row {number} has {counted(len(row), 'field')} where the table has {self._width}: "
            f"{self._separator.join(row)[:80]!r}. {cause} If the names are in another row than was found, "
            f"give {self._spell('header_row')}."
        )


class _Texts:
    """A column of text, each piece with its own list of distinct texts."""

    def __init__(self) -> None:
        self._pieces: list[tuple[int, Codes, pa.Array]] = []

    def add(self, start: int, codes: Codes, words: pa.Array) -> None:
        self._pieces.append((start, codes, words))

    def coded(self, size: int) -> tuple[Codes, pa.Array]:
        places, words = encode(pa.concat_arrays([words for _, _, words in self._pieces]))
        codes, first = np.full(size, -1, code_type(len(words))), 0
        while self._pieces:
            start, own, distinct = self._pieces.pop(0)
            codes[start : start + len(own)] = per_row(places[first : first + len(distinct)], own, -1)
            first += len(distinct)
        return codes, words

    def cells(self, size: int) -> Cells:
        return Cells.of_distinct(*self.coded(size))


class _Strays:
    """The texts in the columns of numbers, which are few, with the row and column of each."""

    def __init__(self) -> None:
        self._texts, self._count = _Texts(), 0
        self._rows: list[np.ndarray] = []
        self._columns: list[np.ndarray] = []

    def add(self, start: int, fields: Fields, is_text: Mask) -> None:
        rows, columns = np.divmod(np.flatnonzero(is_text), is_text.shape[1])
        if len(rows):
            self._texts.add(self._count, *_encoded(fields.texts(rows, columns)))
            self._rows.append((start + rows).astype(np.uint32))
            self._columns.append(columns.astype(code_type(is_text.shape[1])))
            self._count += len(rows)

    def cells(self, numbers: Array) -> list[Cells]:
        found = [Cells(len(own), None if np.isnan(own).all() else own) for own in numbers]
        if not self._count:
            return found
        (codes, words), rows, columns = (
            self._texts.coded(self._count),
            *map(np.concatenate, (self._rows, self._columns)),
        )
        for i, own in enumerate(
            np.split(np.argsort(columns, kind="stable"), np.cumsum(np.bincount(columns)))
        ):
            if len(own):
                places, used = pd.factorize(codes[own])
                few = Cells.of_codes(places, words.take(used))
                if few.codes is not None:
                    spread = np.full(found[i].size, -1, few.codes.dtype)
                    spread[rows[own]] = few.codes
                    found[i] = replace(found[i], codes=spread, words=few.words)
        return found


class _Stamps:
    """A column of ISO times, which take a third of the room of their text."""

    def __init__(self) -> None:
        self._times, self._zoned = np.empty(0, np.int64), False

    def add(self, start: int, fields: pa.Array, expected: int) -> bool:
        """Take in a piece, unless it holds anything else than times like the earlier ones."""
        found = iso_times(fields)
        if found is None or (start and found[1] != self._zoned):
            return False
        times, self._zoned = found[0][::2], found[1]
        self._times = _with_room(self._times, start, start + len(times), expected)
        self._times[start : start + len(times)] = times
        return True

    def cells(self, size: int) -> Cells:
        times = self._times[:size]
        if not (times != NO_TIME).any():
            return Cells(size)
        stamps = pd.DatetimeIndex(times.view("datetime64[us]"), copy=False)
        return Cells(size, stamps=stamps.tz_localize("UTC") if self._zoned else stamps)


def _encoded(fields: pa.Array) -> tuple[Codes, pa.Array]:
    codes, words = encode(fields)
    return codes[::2].copy(), words


def _with_room(array: np.ndarray, used: int, needed: int, expected: int) -> np.ndarray:
    """Return an array that is long enough. Room that is never written takes no memory, and saves a copy."""
    if needed <= array.shape[-1]:
        return array
    longer = np.empty((*array.shape[:-1], expected), array.dtype)
    longer[..., :used] = array[..., :used]
    return longer


def _is_numeric(sample: list[str]) -> bool:
    kinds = list(map(kind_of, sample))
    mostly = kinds.count(Kind.NUMBER) + kinds.count(Kind.ERROR) >= len(sample) / 2
    return mostly and not any(map(_CODE.fullmatch, sample))
