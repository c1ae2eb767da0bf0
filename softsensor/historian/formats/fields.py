"""Cutting a block of text into fields without copying it: the fast way through a regular file.

A CSV parser first sorts the text into columns. Here Arrow converts the numbers where they lie, in one call
for the whole block, and only the cells that are no plain numbers are taken out as text.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from softsensor.core.arrays import Array
from softsensor.historian.clock import Mask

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
    edges = _edges(block, separator, len(numeric))
    if edges is None:
        return None
    filled = (edges[1::2] > edges[:-1:2]).reshape(-1, len(numeric))
    plain = filled & numeric
    digits = block if decimal == "." else block.translate(_FOR_ARROW[decimal])
    numbers = _numbers(digits, edges, plain, numeric)
    if numbers is None:
        # Error text and censored results give themselves away by their first or last character.
        codes = np.frombuffer(digits, np.uint8)
        first, last = codes.take(edges[:-1:2]), codes.take(edges[1::2] - 1)
        looks_plain = (first >= ord("+")) & (first <= ord("9")) & (last >= ord("0")) & (last <= ord("9"))
        plain &= looks_plain.reshape(plain.shape)
        numbers = _numbers(digits, edges, plain, numeric)
        if numbers is None or 2 * plain.sum() < (filled & numeric).sum():
            return None
    return Fields(numbers, _texts(block, edges, filled & ~plain))


def _edges(block: bytes, separator: str, width: int) -> np.ndarray | None:
    """Return where each field starts and ends, in turn, if every row has ``width`` simple fields."""
    codes = np.frombuffer(block, np.uint8)
    breaks = codes == _LINE_FEED
    rows = np.count_nonzero(breaks)
    breaks |= codes == ord(separator)
    found = np.flatnonzero(breaks)
    if not block.endswith(b"\n") or len(found) != rows * width:
        return None
    edges = np.empty(2 * len(found) + 1, np.int32)
    starts, ends = edges[:-1:2], edges[1::2]
    starts[0], ends[:] = 0, found
    np.add(ends, 1, out=edges[2::2])
    row_ends = ends[width - 1 :: width]
    if (codes[row_ends] != _LINE_FEED).any():
        return None
    if _RETURN in block:
        returns = codes[row_ends - 1] == _RETURN
        if returns.sum() != np.count_nonzero(codes == _RETURN):
            return None
        row_ends -= returns
    if _QUOTE in block:
        quoted = (codes.take(starts) == _QUOTE) & (codes.take(ends - 1) == _QUOTE) & (ends - starts > 1)
        if 2 * quoted.sum() != np.count_nonzero(codes == _QUOTE):
            return None
        starts += quoted
        ends -= quoted
    return edges


def _strings(block: bytes, edges: np.ndarray, valid: pa.Buffer | None = None) -> pa.Array:
    """View the block as strings, of which the even ones are the fields and the odd ones lie between."""
    buffers = [valid, pa.py_buffer(edges), pa.py_buffer(block)]
    return pa.Array.from_buffers(pa.string(), len(edges) - 1, buffers)


def _numbers(block: bytes, edges: np.ndarray, wanted: Mask, columns: Mask) -> Array | None:
    """Return ``columns`` with the ``wanted`` fields as numbers and NaN elsewhere, or None if one is none."""
    valid = np.packbits(wanted.astype("<u2").view(bool), bitorder="little")
    strings = _strings(block, edges, pa.py_buffer(valid))
    try:
        # A cast that fails on every cell is slow, so try a few first.
        pc.cast(strings[:1000], pa.float64())
        values = np.frombuffer(pc.cast(strings, pa.float64()).buffers()[1])[: len(strings) : 2]
    except pa.ArrowInvalid:
        return None
    numbers = values.reshape(wanted.shape).T[columns]
    count = np.count_nonzero(wanted)
    if count < numbers.size:
        numbers[~wanted.T[columns]] = np.nan
    # Arrow reads the words "nan" and "inf" as numbers, but they are error text, to be counted.
    return numbers if np.count_nonzero(np.isfinite(numbers)) == count else None


def _texts(block: bytes, edges: np.ndarray, wanted: Mask) -> dict[int, pa.ChunkedArray]:
    rows, width = wanted.shape
    columns = np.flatnonzero(wanted.any(axis=0))
    places = 2 * (columns[:, None] + width * np.arange(rows))
    taken = _strings(block, edges).take(pa.array(places.ravel(), mask=~wanted.T[columns].ravel()))
    texts = pa.chunked_array([taken])
    return {column: texts.slice(i * rows, rows) for i, column in enumerate(columns.tolist())}
