"""One tag's cells as numbers or states. Error text and bad values become NaN, and are counted."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.historian.description import TableDescription
from softsensor.historian.files.cells import as_text, per_row
from softsensor.historian.signals import Rejections, Signal, fold
from softsensor.historian.timestamps.microseconds import Mask, Times
from softsensor.historian.values.numbers import Numeral, Parsed, numeral
from softsensor.historian.vocabulary import is_error, same_unit

BAD_QUALITY = "bad quality"
CENSORED = {"<": "below a limit", ">": "above a limit"}
# Among the words of a state, numbers are single digits: the codes of states without a name.
_STATE_CODES = np.arange(10)


def to_signal(
    times: Times, parsed: Parsed, unit: str, poor: Mask | None, description: TableDescription, *, states: bool
) -> Signal:
    """Return a tag's signal, of numbers or of ``states``. ``poor`` marks the rows of poor quality."""
    counts = {} if parsed.codes is None else _counts(parsed.codes)
    unit, readable = _readable(parsed, counts, unit, description.censored)
    values, names = parsed.numbers, tuple[str, ...]()
    if states:
        words = list(_state_words(parsed, poor, description.missing))
        # A plant really can be in this state, though among numbers it is the historian that was down.
        words += [code for code in counts if fold(parsed.texts[code]) == "shutdown"]
        values, names, readable = _as_states(parsed, words)
    signal = Signal(times, values, np.zeros(len(values), dtype=bool), names, unit)
    if parsed.codes is not None and counts:
        signal = _with_texts(signal, parsed, parsed.codes, readable)
    signal = signal.without(np.isinf(parsed.numbers), "infinite")
    for text in () if states else description.missing:
        if marker := numeral(text, description.decimal or ".") or numeral(text, "."):
            signal = signal.without(signal.values == marker.value, text)
    return signal if poor is None else signal.without(poor, BAD_QUALITY)


def holds_states(parsed: Parsed, poor: Mask | None, missing: tuple[str, ...]) -> bool:
    """Tell states from a measurement that has mostly failed, which still has fractions or many values."""
    if not (words := _state_words(parsed, poor, missing)) or parsed.codes is None:
        return False
    if any((each := parsed.numerals[code]) and not each.censor for code in _counts(parsed.codes)):
        return False
    numbers = parsed.numbers[~np.isnan(parsed.numbers)]
    return sum(words.values()) > len(numbers) and bool(np.isin(numbers, _STATE_CODES).all())


def _state_words(parsed: Parsed, poor: Mask | None, missing: tuple[str, ...]) -> dict[int, int]:
    """Count the texts of good quality that could be states."""
    if parsed.codes is None:
        return {}
    absent = set(map(fold, missing))
    counts = _counts(parsed.codes if poor is None else parsed.codes[~poor])
    return {c: n for c, n in counts.items() if _is_word(parsed, c) and fold(parsed.texts[c]) not in absent}


def _with_texts(signal: Signal, parsed: Parsed, codes: np.ndarray, readable: dict[int, float]) -> Signal:
    """Give the ``readable`` texts their values, and reject the others."""
    values = signal.values
    if readable:
        lookup = np.full(len(parsed.texts), np.nan)
        lookup[list(readable)] = list(readable.values())
        values = np.where(codes < 0, values, per_row(lookup, codes, np.nan))
    rows = np.flatnonzero(bad := (codes >= 0) & np.isnan(values))
    places, used = pd.factorize(codes[rows])
    causes = [CENSORED[n.censor] if (n := parsed.numerals[c]) and n.censor else parsed.texts[c] for c in used]
    rejections = Rejections(signal.times[rows], places.astype(codes.dtype), tuple(causes))
    return replace(signal, values=values, bad=bad, rejections=rejections)


def _counts(codes: np.ndarray) -> dict[int, int]:
    counts = np.bincount(codes[codes >= 0])
    return {code: int(counts[code]) for code in np.flatnonzero(counts).tolist()}


def _is_word(parsed: Parsed, code: int) -> bool:
    text = parsed.texts[code]
    # A result such as 0.5-0.7 or 12 U is a failed number, never a state.
    return (
        parsed.numerals[code] is None
        and not is_error(text)
        and re.search(r"^[^\W\d]|[^\W\d]{2}", text) is not None
    )


def _readable(
    parsed: Parsed, counts: dict[int, int], unit: str, censored: str | None
) -> tuple[str, dict[int, float]]:
    """Return the tag's unit, and the value of each text that is a number in that unit."""
    written = {code: each for code in counts if (each := parsed.numerals[code]) is not None}
    if written and not unit:
        suffixes = Counter({"": int(np.isfinite(parsed.numbers).sum())})
        for code, each in written.items():
            suffixes[each.unit] += counts[code]
        unit = suffixes.most_common(1)[0][0]
    readable = {}
    for code, each in written.items():
        if each.unit and not (unit and same_unit(each.unit, unit)):
            continue
        if not each.censor or censored in ("limit", "half"):
            readable[code] = each.value / 2 if (each.censor, censored) == ("<", "half") else each.value
    return unit, readable


def _as_states(parsed: Parsed, words: list[int]) -> tuple[Array, tuple[str, ...], dict[int, float]]:
    """Return the numbers as positions among the states, the states, and the position of each word."""
    levels = np.unique(parsed.numbers[np.isfinite(parsed.numbers)])
    states = {as_text(level): as_text(level) for level in levels.tolist()}
    for code in words:
        states.setdefault(fold(parsed.texts[code]), parsed.texts[code])
    position = {state: float(i) for i, state in enumerate(states)}
    values = np.where(np.isfinite(parsed.numbers), np.searchsorted(levels, parsed.numbers), np.nan)
    return values, tuple(states.values()), {code: position[fold(parsed.texts[code])] for code in words}


def with_qualifiers(parsed: Parsed, censors: np.ndarray) -> Parsed:
    """Join to each number the ``<`` or ``>`` that stands in a column of its own."""
    rows = np.flatnonzero((censors != "") & ~np.isnan(parsed.numbers))
    numbers = parsed.numbers.copy()
    codes = np.full(len(numbers), -1) if parsed.codes is None else parsed.codes.astype(np.int64)
    added = [Numeral(float(numbers[row]), str(censors[row])) for row in rows]
    numbers[rows], codes[rows] = np.nan, len(parsed.texts) + np.arange(len(rows))
    texts = (*parsed.texts, *(f"{each.censor}{each.value:g}" for each in added))
    return replace(parsed, numbers=numbers, codes=codes, texts=texts, numerals=(*parsed.numerals, *added))
