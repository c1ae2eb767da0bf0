"""One tag's cells as numbers or states. Error text and bad values become NaN, and are counted."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from softsensor.core.arrays import Array
from softsensor.historian.files.cells import as_text
from softsensor.historian.layout.vocabulary import is_error, same_unit
from softsensor.historian.options import ReadOptions, several
from softsensor.historian.signals import Signal, fold
from softsensor.historian.timestamps.microseconds import Mask, Times
from softsensor.historian.values.numbers import Numeral, Parsed, numeral

BAD_QUALITY = "bad quality"
CENSORED = {"<": "below a limit", ">": "above a limit"}


def to_signal(
    name: str, times: Times, parsed: Parsed, unit: str, poor: Mask | None, options: ReadOptions
) -> Signal:
    """Return a tag's signal. ``poor`` marks the rows whose quality is not good."""
    missing = [str(each) for each in several(options.missing)]
    declared = fold(name) in map(fold, several(options.states))
    values, rejected = parsed.numbers, Counter[str]()
    bad = np.zeros(len(values), dtype=bool)
    states: tuple[str, ...] = ()
    counts = {} if parsed.codes is None else _counts(parsed.codes)
    unit, readable = _readable(parsed, counts, unit, options)
    words = [
        code
        for code in (counts if poor is None or parsed.codes is None else _counts(parsed.codes[~poor]))
        if _is_word(parsed, code) and fold(parsed.texts[code]) not in map(fold, missing)
    ]
    if declared or _holds_states(values, sum(counts[code] for code in words), len(readable)):
        # A plant really can be in this state, though among numbers it is the historian that was down.
        words += [code for code in counts if fold(parsed.texts[code]) == "shutdown"]
        values, states, readable = _as_states(parsed, words)
    if parsed.codes is not None and counts:
        lookup = np.full(len(parsed.texts) + 1, np.nan)
        lookup[list(readable)] = list(readable.values())
        values = np.where(parsed.codes < 0, values, lookup[parsed.codes])
        bad = (parsed.codes >= 0) & np.isnan(values)
        for code, count in counts.items():
            if code not in readable:
                written = parsed.numerals[code]
                rejected[CENSORED[written.censor] if written and written.censor else parsed.texts[code]] += (
                    count
                )

    rules = {"infinite": np.isinf(values)}
    for text in missing if not states else ():
        if marker := numeral(text, options.decimal or ".") or numeral(text, "."):
            rules[text] = values == marker.value
    if poor is not None:
        rules[BAD_QUALITY] = poor
    for cause, rows in rules.items():
        if rows.any() and (new := rows & ~bad).any():
            rejected[cause] += int(new.sum())
            values, bad = np.where(new, np.nan, values), bad | new
    return Signal(times, values, bad, states, unit, rejected=rejected)


def _counts(codes: np.ndarray) -> dict[int, int]:
    distinct, counts = np.unique(codes[codes >= 0], return_counts=True)
    return dict(zip(distinct.tolist(), counts.tolist(), strict=True))


def _is_word(parsed: Parsed, code: int) -> bool:
    text = parsed.texts[code]
    # A result such as 0.5-0.7 or 12 U is a failed number, never a state.
    return (
        parsed.numerals[code] is None
        and not is_error(text)
        and re.search(r"^[^\W\d]|[^\W\d]{2}", text) is not None
    )


def _readable(
    parsed: Parsed, counts: dict[int, int], unit: str, options: ReadOptions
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
        if not each.censor or options.censored in ("limit", "half"):
            readable[code] = (
                each.value / 2 if (each.censor, options.censored) == ("<", "half") else each.value
            )
    return unit, readable


def _holds_states(numbers: Array, words: int, other_numerals: int) -> bool:
    """Tell states from a measurement that has mostly failed, which still has fractions or many values."""
    if not words or other_numerals:
        return False
    numbers = numbers[~np.isnan(numbers)]
    return words > len(numbers) and bool(np.all(np.isin(numbers, np.arange(10))))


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
    codes = np.full(len(numbers), -1) if parsed.codes is None else parsed.codes.copy()
    added = [Numeral(float(numbers[row]), str(censors[row])) for row in rows]
    numbers[rows], codes[rows] = np.nan, len(parsed.texts) + np.arange(len(rows))
    texts = (*parsed.texts, *(f"{each.censor}{each.value:g}" for each in added))
    return replace(parsed, numbers=numbers, codes=codes, texts=texts, numerals=(*parsed.numerals, *added))
