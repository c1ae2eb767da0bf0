"""Cutting a block of text into fields without copying it: the fast way through a regular file.

A CSV parser first sorts the text into columns. Here the numbers are converted where they lie, all of a
block at once, and only the cells that are no plain numbers are taken out as text.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from softsensor.core.arrays import Array
from softsensor.historian.files.dialect import WHITESPACE
from softsensor.historian.files.short_numbers import short_numbers
from softsensor.historian.timestamps.microseconds import Mask

_LINE_FEED, _RETURN, _QUOTE = b'\n\r"'
# Where the dot is not known to be the decimal mark, it must not be read as one.
_FOR_ARROW = {",": bytes.maketrans(b",.", b".x"), None: bytes.maketrans(b".", b"x")}


@dataclass(frozen=True)
class Fields:
    """A block's cells: ``numbers`` of shape (n_numeric_columns, n_rows), and by column other ``texts``."""

    numbers: Array
    texts: dict[int, pa.ChunkedArray]


def cut_fields(block: bytes, separator: str, numeric: Mask, decimal: str | None) -> Fields | None:
    """Return the cells of whole rows of UTF-8, or None if the block needs a real parser.

    ``numeric`` marks the columns in which to look for numbers.
    """
    edges = None if separator == WHITESPACE else _edges(block, separator, len(numeric))
    if edges is None:
        return None
    starts, ends = edges
    filled = ends > starts
    plain = filled & numeric
    numbers = _numbers(block, starts, ends, plain, decimal)
    if numbers is None:
        # Error text and censored results give themselves away by their first or last character.
        codes = np.frombuffer(block, np.uint8)
        first, last = codes.take(starts), codes.take(ends - 1)
        plain &= (first >= ord("+")) & (first <= ord("9")) & (last >= ord("0")) & (last <= ord("9"))
        numbers = _numbers(block, starts, ends, plain, decimal)
        if numbers is None or 2 * np.count_nonzero(plain) < np.count_nonzero(filled & numeric):
            return None
    numbers = numbers.reshape(plain.shape).T[numeric]
    if np.count_nonzero(plain) < numbers.size:
        numbers[~plain.T[numeric]] = np.nan
    return Fields(numbers, _texts(block, starts, ends, filled & ~plain))


def _edges(block: bytes, separator: str, width: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return where each field starts and ends, as a table, if every row has ``width`` simple fields."""
    codes = np.frombuffer(block, np.uint8)
    breaks = codes == _LINE_FEED
    rows = np.count_nonzero(breaks)
    breaks |= codes == ord(separator)
    ends: np.ndarray = np.flatnonzero(breaks)
    if not block.endswith(b"\n") or len(ends) != rows * width:
        return None
    starts = np.empty_like(ends)
    starts[0] = 0
    np.add(ends[:-1], 1, out=starts[1:])
    starts, ends = starts.reshape(rows, width), ends.reshape(rows, width)
    if (codes[ends[:, -1]] != _LINE_FEED).any():
        return None
    if _RETURN in block:
        returns = codes[ends[:, -1] - 1] == _RETURN
        if returns.sum() != np.count_nonzero(codes == _RETURN):
            return None
        ends[:, -1] -= returns
    if _QUOTE in block:
        quoted = (codes.take(starts) == _QUOTE) & (codes.take(ends - 1) == _QUOTE) & (ends - starts > 1)
        if 2 * np.count_nonzero(quoted) != np.count_nonzero(codes == _QUOTE):
            return None
        starts += quoted
        ends -= quoted
    return starts, ends


def _strings(block: bytes, starts: np.ndarray, ends: np.ndarray, valid: pa.Buffer | None = None) -> pa.Array:
    """View the block as strings, of which the even ones are these fields and the odd ones lie between."""
    offsets = np.empty(2 * starts.size, np.int32)
    offsets[::2], offsets[1::2] = starts.ravel(), ends.ravel()
    buffers = [valid, pa.py_buffer(offsets), pa.py_buffer(block)]
    return pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers)


def _numbers(
    block: bytes, starts: np.ndarray, ends: np.ndarray, wanted: Mask, decimal: str | None
) -> Array | None:
    """Return an entry for every field, which for the ``wanted`` is their number, or None if one has none."""
    lengths = ends - starts
    lengths[~wanted] = 0
    if (numbers := short_numbers(block, ends.ravel(), lengths.ravel(), decimal)) is not None:
        return numbers
    valid = pa.py_buffer(np.packbits(wanted.astype("<u2").view(bool), bitorder="little"))
    strings = _strings(block if decimal == "." else block.translate(_FOR_ARROW[decimal]), starts, ends, valid)
    try:
        # A cast that fails on every cell is slow, so try a few first.
        pc.cast(strings[:1000], pa.float64())
        numbers = np.frombuffer(pc.cast(strings, pa.float64()).buffers()[1])[: len(strings) : 2]
    except pa.ArrowInvalid:
        return None
    # Arrow reads the words "nan" and "inf" as numbers, but they are error text, to be counted.
    return None if (wanted.ravel() & ~np.isfinite(numbers)).any() else numbers


def _texts(block: bytes, starts: np.ndarray, ends: np.ndarray, wanted: Mask) -> dict[int, pa.ChunkedArray]:
    columns = np.flatnonzero(wanted.any(axis=0))
    if not len(columns):
        return {}
    rows = len(wanted)
    places = 2 * (np.arange(len(columns))[:, None] + len(columns) * np.arange(rows))
    strings = _strings(block, starts[:, columns], ends[:, columns])
    texts = pa.chunked_array([strings.take(pa.array(places.ravel(), mask=~wanted.T[columns].ravel()))])
    return {column: texts.slice(i * rows, rows) for i, column in enumerate(columns.tolist())}
