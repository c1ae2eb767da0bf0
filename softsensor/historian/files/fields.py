"""Where the fields of a block of text lie, so that Arrow can convert them in place.

Arrow's CSV reader would first copy them into columns, which alone takes as long as all of pandas.read_csv.
"""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from softsensor.core.arrays import Array
from softsensor.historian.files.cells import as_mask
from softsensor.historian.timestamps.microseconds import Mask
from softsensor.historian.vocabulary import ERROR_PHRASES

_LINE_FEED, _RETURN, _SPACE, _QUOTE = b'\n\r "'
# Where the dot is not known to be the decimal mark, Arrow must not read it as one.
_FOR_ARROW = {",": bytes.maketrans(b",.", b".x"), None: bytes.maketrans(b".", b"x")}
_PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_IN_NUMBERS = b"0123456789 .,:/+-\t\r\nEe"


@dataclass(frozen=True)
class Fields:
    """UTF-8 text, and where each field starts and ends in it, as arrays of shape (n_rows, n_fields)."""

    text: bytes
    starts: np.ndarray
    ends: np.ndarray

    @classmethod
    def of_rows(cls, rows: list[list[str]]) -> "Fields":
        """Return rows of one length that are split already."""
        cells = [cell.strip().encode() for row in rows for cell in row]
        lengths = np.array(list(map(len, cells))).reshape(len(rows), -1)
        ends = np.cumsum(lengths).reshape(lengths.shape)
        return cls(b"".join(cells) + b"\n", ends - lengths, ends)

    def with_width(self, width: int) -> "Fields | None":
        """Return the rows padded or cut to ``width`` fields, or None if that would lose any text."""
        if (self.ends[:, width:] > self.starts[:, width:]).any():
            return None
        if (missing := width - self.ends.shape[1]) == 0:
            return self
        padding = np.repeat(self.ends[:, -1:], max(missing, 0), axis=1)
        return Fields(
            self.text, *(np.hstack([each[:, :width], padding]) for each in (self.starts, self.ends))
        )

    def columns(self, chosen: np.ndarray) -> "Fields":
        """Return some fields of each row."""
        return Fields(self.text, self.starts.take(chosen, axis=1), self.ends.take(chosen, axis=1))

    def texts(self, rows: np.ndarray | slice, columns: np.ndarray | int) -> pa.Array:
        """Return some fields, in text order, at the even places of an array, null if empty."""
        starts, ends = self.starts[rows, columns], self.ends[rows, columns]
        return _view(self.text, starts, ends, ends > starts)

    def numbers(self, decimal: str | None) -> tuple[Array, Mask]:
        """Return the plain numbers, with NaN for the other fields, and mark those that hold text."""
        text = self.text if decimal == "." else self.text.translate(_FOR_ARROW[decimal])
        characters, filled = np.frombuffer(text, np.uint8), self.ends > self.starts
        # Error text and censored results give themselves away by their first or last character.
        first, last = characters.take(self.starts), characters.take(self.ends - 1)
        plain = filled & (first >= ord("+")) & (first <= ord("9")) & (last >= ord("0")) & (last <= ord("9"))
        cells = _view(text, self.starts, self.ends, plain)
        try:
            # A cast that fails on many cells is slow, so try a few first.
            pc.cast(cells[:1000], pa.float64())
            converted = pc.cast(cells, pa.float64())
        except pa.ArrowInvalid:
            plain = as_mask(pc.match_substring_regex(cells, _PLAIN_NUMBER))[::2].reshape(plain.shape)
            converted = pc.cast(_view(text, self.starts, self.ends, plain), pa.float64())
        numbers = np.frombuffer(converted.buffers()[1])[: len(cells) : 2].reshape(plain.shape)
        return np.where(plain, numbers, np.nan), filled & ~plain


def delimited(block: bytes, separator: str, count: int) -> Fields | None:
    """Return the fields of whole rows, or None unless each has ``count`` of them, simply quoted if at all."""
    block += b"" if block.endswith(b"\n") else b"\n"
    characters = np.frombuffer(block, np.uint8)
    breaks = characters == _LINE_FEED
    rows = np.count_nonzero(breaks)
    breaks |= characters == ord(separator)
    ends = np.flatnonzero(breaks & ~_inside_quotes(characters) if _QUOTE in block else breaks)
    if len(ends) != rows * count or (characters[ends[count - 1 :: count]] != _LINE_FEED).any():
        return None
    starts = np.empty_like(ends)
    starts[0] = 0
    np.add(ends[:-1], 1, out=starts[1:])
    if _RETURN in block:
        returns = characters[ends[count - 1 :: count] - 1] == _RETURN
        if np.count_nonzero(returns) != np.count_nonzero(characters == _RETURN):
            return None
        ends[count - 1 :: count] -= returns
    spaces = characters == _SPACE
    if (spaces[1:] & breaks[:-1]).any() or (spaces[:-1] & breaks[1:]).any():
        _strip(characters, starts, ends)
    return _unquoted(block, starts.reshape(rows, count), ends.reshape(rows, count))


def spaced(block: bytes, spans: list[int]) -> Fields | None:
    """Return the fields of whole rows, or None unless each has words as ``spans`` counts them by field."""
    block += b"" if block.endswith(b"\n") else b"\n"
    characters = np.frombuffer(_with_phrases_joined(block), np.uint8)
    solid = characters > _SPACE
    if _QUOTE in block:
        solid |= _inside_quotes(characters)
    edges = np.flatnonzero(np.diff(solid, prepend=False))
    line_ends, words = np.flatnonzero(characters == _LINE_FEED), sum(spans)
    if len(edges) != 2 * words * len(line_ends):
        return None
    starts, ends = edges[::2].reshape(-1, words), edges[1::2].reshape(-1, words)
    if (ends[:, -1] > line_ends).any() or (starts[1:, 0] < line_ends[:-1]).any():
        return None
    last = np.cumsum(spans) - 1
    return _unquoted(block, starts.take(last + 1 - spans, axis=1), ends.take(last, axis=1))


def _with_phrases_joined(block: bytes) -> bytes:
    """Return a copy of the same length in which an error text such as "Comm Fail" is one word."""
    letters = block.translate(None, _IN_NUMBERS)
    for phrase in map(str.encode, ERROR_PHRASES if letters else ()):
        if phrase.translate(None, _IN_NUMBERS) in letters:
            block = re.sub(re.escape(phrase) + rb"(?!\S)", phrase.replace(b" ", b"_"), block)
    return block


def _inside_quotes(characters: np.ndarray) -> Mask:
    return np.logical_xor.accumulate(characters == _QUOTE)


def _strip(characters: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> None:
    """Move the edges of the fields, given as flat arrays, past their padding."""
    for edges, step, behind in ((starts, 1, 0), (ends, -1, 1)):
        padded = np.flatnonzero(characters.take(edges - behind) == _SPACE)
        while len(padded := padded[ends[padded] > starts[padded]]):
            edges[padded] += step
            padded = padded[characters.take(edges[padded] - behind) == _SPACE]


def _unquoted(block: bytes, starts: np.ndarray, ends: np.ndarray) -> Fields | None:
    """Return the fields without their quotes, or None if a quote stands anywhere else than round one."""
    if _QUOTE in block:
        characters = np.frombuffer(block, np.uint8)
        quoted = (
            (characters.take(starts) == _QUOTE) & (characters.take(ends - 1) == _QUOTE) & (ends - starts > 1)
        )
        if 2 * np.count_nonzero(quoted) != np.count_nonzero(characters == _QUOTE):
            return None
        starts, ends = starts + quoted, ends - quoted
    return Fields(block, starts, ends)


def _view(text: bytes, starts: np.ndarray, ends: np.ndarray, wanted: Mask) -> pa.Array:
    """View the text as strings, of which the even ones are the fields. Only the ``wanted`` are not null."""
    offsets = np.empty(2 * starts.size, np.int32)
    offsets[::2], offsets[1::2] = starts.ravel(), ends.ravel()
    valid = np.packbits(wanted.astype("<u2", order="C").view(bool), bitorder="little")
    return pa.Array.from_buffers(
        pa.string(), len(offsets) - 1, list(map(pa.py_buffer, (valid, offsets, text)))
    )
