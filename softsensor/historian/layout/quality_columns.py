"""Columns that speak of the value beside them: its quality, its ``<`` or ``>``, or the same value again."""

import re
from collections import Counter, defaultdict
from itertools import dropwhile, takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from softsensor.historian.files.cells import Cells, Table, as_mask
from softsensor.historian.layout import vocabulary as words
from softsensor.historian.layout.vocabulary import key, quality_heading
from softsensor.historian.values.quality_codes import looks_like_quality, says_good_or_bad

# Databases keep a column for each type of value, and fill one of them on each row.
_TYPES = "int|integer|long|float|real|double|numeric|string|text|bool|boolean|digital|discrete|v|s"
_TYPED_VALUE = re.compile(f"(?:{_TYPES})(?:value|result)|(?:value|result)(?:{_TYPES})")


def long_qualities(table: Table, columns: list[int]) -> list[int]:
    """Return the quality columns of a long table, the surest first.

    Of several columns of codes, one is enough and the others may be in schemes of their own.
    """
    headed = {i: found[1] for i in columns if (found := quality_heading(table.names[i])) and not found[0]}
    ranked = sorted(
        (i for i in headed if headed[i] in words.QUALITY or _is_quality(table, i, any_codes=False)),
        key=lambda i: (*words.QUALITY, headed[i]).index(headed[i]),
    )
    worded = [
        i
        for i in columns
        if i not in ranked[:1]
        and table.columns[i].texts is not None
        and (
            headed.get(i) == "questionable"
            or (says_good_or_bad(table.columns[i].sample) and key(table.names[i]) not in words.REMARK)
            or (i in headed and looks_like_quality(table.columns[i].labels()[1], any_codes=False))
        )
    ]
    return ranked[:1] + worded


def wide_qualities(table: Table, columns: list[int], numeric: list[int]) -> dict[int, list[int]]:
    """Return, for those of ``columns`` that are judged by others, the columns of their quality."""
    headings = {i: found for i in columns if (found := quality_heading(table.names[i]))}
    if not headings:
        return {}
    owners = {_stem(key(table.names[i])): i for i in columns if i not in headings}
    repeats = Counter(word for stem, word in headings.values() if not stem or _stem(stem) in owners)
    judges: dict[int, list[int]] = defaultdict(list)
    nameless = []
    for i, (stem, word) in headings.items():
        # A status may as well be a pump's, and a lone "Quality" the product's, unless most tags have one.
        sure = word in words.QUALITY_ONLY or repeats[word] >= max(len(owners) / 2, 2)
        sure |= bool(stem) and word not in ("status", "flag", "st", "sts")
        # Q1 and Q_top are flows or duties, and Quality2 is a second product.
        sure &= word == "sts" or re.search(rf"(?i){word[-1]}\W*(\.\d+)?$", table.names[i]) is not None
        if not stem and _is_quality(table, i, any_codes=sure):
            nameless.append(i)
        elif stem and _stem(stem) in owners and _is_quality(table, i, any_codes=sure):
            judges[owners[_stem(stem)]].append(i)
    named = {i for each in judges.values() for i in each}
    order = [i for i in columns if i not in named]
    # Such a column judges the values on its left, unless the table puts quality first.
    if nameless and not any(i < nameless[0] and i not in nameless for i in numeric):
        order.reverse()
    for judge in nameless:
        before = dropwhile(nameless.__contains__, reversed(order[: order.index(judge)]))
        for i in takewhile(lambda i: i not in nameless, before):
            judges[i].append(judge)
    return dict(judges)


def _stem(name: str) -> str:
    return re.sub("(?<=.)(valuey?|val|cv|pv|pvcv|pvvalue)$", "", name)


def _is_quality(table: Table, column: int, *, any_codes: bool) -> bool:
    return looks_like_quality(table.columns[column].sample, any_codes=any_codes)


def holds_censors(table: Table, column: int) -> bool:
    """Say whether a column holds the ``<`` and ``>`` of the results beside it."""
    cells = table.columns[column]
    if cells.texts is None or cells.numbers is not None:
        return False
    if key(table.names[column]) in words.QUALIFIER:
        return bool(set(words.CENSORS) & set(cells.labels()[1]))
    return bool(cells.sample) and all(re.fullmatch("[<>≤≥]?=?", text) for text in cells.sample)


def wide_qualifiers(table: Table, columns: list[int]) -> dict[int, int]:
    """Return the column of ``<`` and ``>`` of each value column that has one: by its name, or on its left."""
    signs = [i for i in columns if holds_censors(table, i)]
    values = [i for i in columns if i not in signs]
    found = {}
    for sign in signs if values else ():
        before, after = [i for i in values if i < sign][-1:], [i for i in values if i > sign][:1]
        named = [i for i in before + after if key(table.names[i]) in key(table.names[sign]) != ""]
        named.sort(key=lambda i: -len(key(table.names[i])))
        found[(named or after or before)[0]] = sign
    return found


def stand_ins(table: Table, columns: list[int]) -> list[int]:
    """Return those of ``columns`` that give a long table's value again, in another type or as reported."""
    return [i for i in columns if key(table.names[i]) in words.VALUE or _is_typed(table, i)]


def _is_typed(table: Table, column: int) -> bool:
    return _TYPED_VALUE.fullmatch(key(table.names[column])) is not None


def completed(table: Table, column: int, others: list[int]) -> Cells:
    """Return a column with its gaps filled from ``others``, and their ``<0.01`` in place of its 0.01."""
    cells = table.columns[column]
    for i in others:
        other = table.columns[i]
        taken = _matching(other, "^[<>≤≥]")
        if _is_typed(table, i):
            taken = taken | (_known(other) & ~_known(cells))
        if taken.any():
            numbers = [np.nan if each.numbers is None else each.numbers for each in (other, cells)]
            texts = [
                pa.scalar(None, pa.string()) if each.texts is None else each.texts for each in (other, cells)
            ]
            chosen = pc.if_else(pa.chunked_array([taken]), *texts)
            cells = Cells(cells.size, np.where(taken, *numbers), chosen)
    return cells


def _known(cells: Cells) -> np.ndarray:
    return cells.filled() & ~_matching(cells, "^NULL$")


def _matching(cells: Cells, pattern: str) -> np.ndarray:
    if cells.texts is None:
        return np.zeros(cells.size, dtype=bool)
    return as_mask(pc.match_substring_regex(cells.texts, pattern))
