"""Numbers of up to eight characters, each converted as one 64-bit word.

Historians keep seven digits, so most exports have no longer ones. Without a branch for each character, this
takes half the time of a general parser, and gives the same bits: the digits and the power of ten are both
exact, so their quotient is correctly rounded.
"""

import numpy as np

from softsensor.core.arrays import Array

# So many words and their temporaries fit in a processor's own cache.
_PIECE = 32_768
# What to divide by, for each number of bits from the decimal mark to the end of the word.
_SCALES = np.ones(65)
_SCALES[8::8] = 10.0 ** np.arange(1, 9)
_THREE, _BYTE, _WORD = np.uint64(3), np.uint64(8), np.uint64(64)


def short_numbers(block: bytes, ends: np.ndarray, lengths: np.ndarray, decimal: str | None) -> Array | None:
    """Return the numbers of ``lengths`` bytes before ``ends``, or None unless all are such as ``-12.345``.

    A length of 0 gives 0.
    """
    if lengths.max() > 8:
        return None
    words = np.frombuffer(b"".join([bytes(8), block, bytes(16 - len(block) % 8)]), "<u8")
    ends, lengths = ends.astype(np.int64, copy=False), lengths.astype(np.int64, copy=False)
    numbers = np.empty(len(ends))
    for start in range(0, len(ends), _PIECE):
        piece = slice(start, start + _PIECE)
        unused = _WORD - (lengths[piece].view(np.uint64) << _THREE)
        if not _convert(_last_eight(words, ends[piece]), unused, decimal, numbers[piece]):
            return None
    return numbers


def _last_eight(words: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the eight bytes before each end, from two aligned words: faster than from one astray."""
    index, bits = ends >> 3, (ends & 7).view(np.uint64)
    bits <<= _THREE
    low, high = words.take(index, mode="clip"), words[1:].take(index, mode="clip")
    low >>= bits
    high <<= np.subtract(_WORD, bits, out=bits)
    low |= high
    return low


def _convert(words: np.ndarray, unused: np.ndarray, decimal: str | None, out: Array) -> bool:
    """Convert words whose lowest ``unused`` bits are other text. The first character is the lowest byte."""
    digits = words.view(np.uint8)
    digits ^= ord("0")
    words >>= unused
    words <<= unused
    if digits[7::8].copy().max() > 9:
        return False
    marks = _take_out(digits, decimal) if decimal else np.zeros_like(words)
    signs = None
    if digits.max() > 9:
        signs = _take_out(digits, "-")
        if digits.max() > 9 or np.count_nonzero(signs & ~(np.uint64(1) << unused)):
            return False
    count = np.count_nonzero(marks.view(bool))
    fraction = np.negative(marks, out=marks)
    bits = np.bitwise_count(fraction)
    if np.count_nonzero(bits) != count:
        return False
    # The fraction moves up to where the mark was, which leaves a zero at its end.
    fraction &= words
    words -= fraction
    fraction >>= _BYTE
    words += fraction
    # Each step joins neighbours: digits into pairs, those into fours, and those into eight.
    for size, power in ((2, 10), (4, 100), (8, 10_000)):
        joined = words.view(f"<u{size}")
        joined *= (power << 4 * size) + 1
        joined >>= 4 * size
    out[:] = words.view("<i8")
    out /= _SCALES.take(bits.astype(np.intp), mode="clip")
    if signs is not None:
        out.view(np.uint64)[:] |= (signs >> unused) << np.uint64(63)
    return True


def _take_out(digits: np.ndarray, character: str) -> np.ndarray:
    """Turn a character into the digit 0, and return words with a 1 in each byte where it stood."""
    code = np.uint8(ord(character) ^ ord("0"))
    found = (digits == code).view(np.uint8)
    digits -= found * code
    return found.view("<u8")
