"""The body of a text file, a block at a time. Arrow splits the fields and converts the numbers and times."""

import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.text import counted
from softsensor.historian.files.cells import Cells, Codes, Table, as_mask, code_type, encode, per_row
from softsensor.historian.files.dialect import WHITESPACE, split
from softsensor.historian.options import Spelling
from softsensor.historian.timestamps.microseconds import NO_TIME, Mask, iso_times
from softsensor.historian.values.kinds import Kind, kind_of
from softsensor.historian.vocabulary import ERROR_PHRASES, is_summary

# A block that Arrow refuses is halved down to this size, so that only the odd rows are split in Python.
_SHORTEST_BLOCK = 1 << 15
# Rows whose fields are astray are slips, and left out, if they are one in five at most, and a single row
# or one in a hundred. More than that is a wrong separator or an unquoted decimal comma.
_FEWEST_ROWS_PER_SLIP, _ROWS_PER_SLIP = 5, 100
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?!-)")
# Codes such as 0042 are names and would lose their zeros, as .NET ticks would lose digits.
_CODE = re.compile(r"[-+]?0\d+|\d{16,}")
# Where the dot is not known to be the decimal mark, Arrow must not read it as one.
_FOR_ARROW = {",": bytes.maketrans(b",.", b".x"), None: bytes.maketrans(b".", b"x")}
_PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_GLUE = "\x1f"
_PHRASES = {re.sub("[ /-]", "", each).encode(): each.encode() for each in ERROR_PHRASES}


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
        self._numeric = [i for i, cells in enumerate(columns) if _is_numeric(cells)]
        self._iso = [
            i for i, cells in enumerate(columns) if iso and cells and all(map(_ISO_TIME.match, cells))
        ]
        self._timed = sum(Kind.TIME in map(kind_of, row[:12]) for row in sample) > len(sample) / 2
        length = Counter(map(len, sample)).most_common(1)[0][0]
        usual = next(row for row in sample if len(row) == length)
        # Between spaces, a date with its time of day is several fields to Arrow.
        spaced = separator == WHITESPACE
        self._spans = [len(cell.split()) if spaced and kind_of(cell) is Kind.TIME else 1 for cell in usual]
        self._row = self._short = self._first_short = 0
        self._astray: list[tuple[int, list[str]]] = []
        self._cut = False

    def read(self, blocks: Iterable[bytes], size: int, names: list[str], first_row: int) -> Table:
        """Return the table in UTF-8 ``blocks`` that hold whole rows, about ``size`` bytes in all."""
        self._row = first_row
        numbers, rows = np.empty((len(self._numeric), 0)), 0
        texts = [_Texts() for _ in range(self._width)]
        stamps = {column: _Stamps() for column in self._iso}
        others = sorted(set(range(self._width)) - set(self._numeric))
        for length, fields in (each for block in blocks for each in self._fields(block)):
            count, size = len(fields[0]), size - length
            expected = rows + count + max(int(1.1 * count * size / length), rows // 4)
            if self._numeric:
                numbers = _with_room(numbers, rows, rows + count, expected)
                cells = pa.concat_arrays([fields[column] for column in self._numeric])
                found, is_text = (each.reshape(-1, count) for each in _numbers(cells, self._decimal))
                numbers[:, rows : rows + count] = found
                for i in np.flatnonzero(is_text.any(axis=1)):
                    own = np.flatnonzero(is_text[i])
                    texts[self._numeric[i]].add(rows + own, fields[self._numeric[i]].take(own))
            for column in others:
                if column in stamps and not stamps[column].add(rows, fields[column], expected):
                    texts[column].add(slice(0, rows), stamps.pop(column).cells(rows).text())
                if column not in stamps:
                    texts[column].add(slice(rows, rows + count), fields[column])
            rows, self._row = rows + count, self._row + count
        by_column = dict(zip(self._numeric, numbers[:, :rows], strict=True))
        columns = [
            stamps[i].cells(rows) if i in stamps else texts[i].cells(rows, by_column.get(i))
            for i in range(self._width)
        ]
        return self._with_account(Table(columns, names, first_row))

    def _with_account(self, table: Table) -> Table:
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
                f"Left out {counted(len(self._astray), 'row')} with too many or too few fields, first row "
                f"{number}: {self._separator.join(row)[:80]!r}."
            )
            table.left_out["fields astray"] += sum(bool(cell) for _, row in self._astray for cell in row)
        return table

    def _fields(self, block: bytes) -> Iterator[tuple[int, list[pa.Array]]]:
        """Yield the columns of each piece of a block as text, with the piece's length in bytes."""
        if fields := self._by_arrow(block):
            yield len(block), fields
            return
        middle = block.find(b"\n", len(block) // 2, -1) + 1
        if len(block) > _SHORTEST_BLOCK and middle and block.count(b'"', 0, middle) % 2 == 0:
            yield from self._fields(block[:middle])
            yield from self._fields(block[middle:])
        else:
            yield len(block), self._by_row(block.decode())

    def _by_arrow(self, block: bytes) -> list[pa.Array] | None:
        """Split a block whose rows all have the usual number of simple fields."""
        spaced, quoted = self._separator == WHITESPACE, b'"' in block
        if spaced and len(self._spans) != self._width:
            return None
        for spans in [self._spans, [1] * self._width][: 1 + (spaced and quoted)]:
            if fields := _split(_single_spaced(block) if spaced else block, self._separator, sum(spans)):
                break
        if not fields or (quoted and not all(map(_is_simple, fields))):
            return None
        if spaced:
            parts = iter(fields)
            groups = [[next(parts) for _ in range(span)] for span in spans]
            return [pc.binary_join_element_wise(*each, " ") if each[1:] else each[0] for each in groups]
        if any(_content(each).strip() for each in fields[self._width :]):
            return None
        if len(fields) < self._width:
            self._short, self._first_short = self._short + len(fields[0]), self._first_short or self._row
        return [*fields, *[pa.repeat("", len(fields[0]))] * (self._width - len(fields))][: self._width]

    def _by_row(self, block: str) -> list[pa.Array]:
        rows, ends = split(io.StringIO(block, newline=None).readlines(), self._separator)
        for i, row in enumerate(rows):
            if ends[i] - (ends[i - 1] if i else 0) > 1 and any(
                cell.count(self._separator) >= self._width - 1 > 0 and re.search(r"\n.*\d", cell)
                for cell in row
            ):
                raise InputError(
                    f"A quote opens in row {self._row + i} and is not closed there. Mend that row."
                )
            if len(row) != self._width:
                last = i == len(rows) - 1 and not block.endswith(("\n", "\r"))
                rows[i] = self._mend(row, self._row + i, last)
        return [pa.array(column, pa.string()) for column in zip(*rows, strict=True)]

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
                if not self._timed:
                    # Without times, leaving a row out would move all the later ones.
                    raise self._refusal(number, row)
                self._astray.append((number, row))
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
    """The texts of a column, each piece with its own list of distinct ones."""

    def __init__(self) -> None:
        self._pieces: list[tuple[slice | np.ndarray, Codes, pa.Array]] = []

    def add(self, rows: slice | np.ndarray, texts: pa.Array) -> None:
        self._pieces.append((rows, *encode(texts)))

    def cells(self, size: int, numbers: Array | None) -> Cells:
        if not self._pieces:
            return Cells(size, numbers)
        places, words = encode(pa.concat_arrays([words for _, _, words in self._pieces]))
        codes, start = np.full(size, -1, code_type(len(words))), 0
        while self._pieces:
            rows, own, distinct = self._pieces.pop(0)
            codes[rows] = per_row(places[start : start + len(distinct)], own, -1)
            start += len(distinct)
        if _GLUE.encode() in _content(words):
            words = pc.replace_substring(words, _GLUE, " ")
        return Cells.of_codes(codes, words, numbers)


class _Stamps:
    """A column of ISO times, which take a third of the room of their text."""

    def __init__(self) -> None:
        self._times, self._zoned = np.empty(0, np.int64), False

    def add(self, start: int, texts: pa.Array, expected: int) -> bool:
        """Take in a piece, unless it holds anything else than times like the earlier ones."""
        if _offsets(texts).size > 1 and not np.diff(_offsets(texts)).all():
            texts = pc.if_else(pc.equal(texts, ""), pa.scalar(None, pa.string()), texts)
        found = iso_times(texts)
        if found is None or (start and found[1] != self._zoned):
            return False
        self._times, self._zoned = _with_room(self._times, start, start + len(texts), expected), found[1]
        self._times[start : start + len(texts)] = found[0]
        return True

    def cells(self, size: int) -> Cells:
        times = self._times[:size]
        if not (times != NO_TIME).any():
            return Cells(size)
        stamps = pd.DatetimeIndex(times.view("datetime64[us]"), copy=False)
        return Cells(size, stamps=stamps.tz_localize("UTC") if self._zoned else stamps)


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


def _split(block: bytes, separator: str, count: int) -> list[pa.Array] | None:
    names = [str(i) for i in range(count)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(block),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return [each.chunk(0) if each.num_chunks == 1 else each.combine_chunks() for each in table.columns]


def _single_spaced(block: bytes) -> bytes:
    """Return rows with one space between fields and none round them, and none within an error text."""
    block = block.replace(b"\t", b" ").replace(b"\r\n", b"\n")
    if len(letters := block.translate(None, b"0123456789 .,:/+-\nEe")):
        for joined, phrase in _PHRASES.items():
            if joined.translate(None, b"Ee") in letters:
                block = block.replace(phrase, phrase.replace(b" ", _GLUE.encode()))
    codes = np.frombuffer(block, np.uint8)
    spare = codes == ord(" ")
    spare[1:] &= codes[:-1] <= ord(" ")
    if spare.any():
        block = codes[~spare].tobytes()
    return block.replace(b" \n", b"\n").rstrip(b" ")


def _offsets(texts: pa.Array) -> np.ndarray:
    return np.frombuffer(texts.buffers()[1], np.int32)[texts.offset : texts.offset + len(texts) + 1]


def _content(texts: pa.Array) -> bytes:
    """Return the bytes of all the texts, one after another."""
    return b"" if texts.buffers()[2] is None else texts.buffers()[2].to_pybytes()[: _offsets(texts)[-1]]


def _is_simple(texts: pa.Array) -> bool:
    """Arrow keeps a quote that follows a space, and lets an unclosed one swallow the following rows."""
    content = _content(texts)
    return not any(mark in content for mark in (b'"', b"\n", b"\r"))


def _numbers(texts: pa.Array, decimal: str | None) -> tuple[Array, Mask]:
    """Return the cells that are plain numbers, NaN elsewhere, and mark the filled cells that are not."""
    offsets, content = _offsets(texts), _content(texts)
    content = content if decimal == "." else content.translate(_FOR_ARROW[decimal])
    characters, filled = np.frombuffer(content or b"\0", np.uint8), offsets[1:] > offsets[:-1]
    first, last = characters.take(offsets[:-1], mode="clip"), characters.take(offsets[1:] - 1, mode="clip")
    if (filled & ((first == ord(" ")) | (last == ord(" ")))).any():
        return _numbers(pc.ascii_trim(texts, " "), decimal)

    def only(wanted: Mask) -> pa.Array:
        buffers = [
            pa.py_buffer(np.packbits(wanted, bitorder="little")),
            pa.py_buffer(offsets),
            pa.py_buffer(content),
        ]
        return pa.Array.from_buffers(pa.string(), len(texts), buffers)

    # Error text and censored results give themselves away by their first or last character.
    likely = only(
        filled & (first >= ord("+")) & (first <= ord("9")) & (last >= ord("0")) & (last <= ord("9"))
    )
    try:
        # A cast that fails on many cells is slow, so try a few first.
        pc.cast(likely[:1000], pa.float64())
        numbers = pc.cast(likely, pa.float64())
    except pa.ArrowInvalid:
        numbers = pc.cast(only(as_mask(pc.match_substring_regex(likely, _PLAIN_NUMBER))), pa.float64())
    found = numbers.to_numpy(zero_copy_only=False)
    is_text = filled & ~np.isfinite(found)
    return (np.where(is_text, np.nan, found) if np.isinf(found).any() else found), is_text
