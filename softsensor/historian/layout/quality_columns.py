"""Columns that speak of the value beside them: its quality, its ``<`` or ``>``, or the same value again."""

import re
from collections import Counter, defaultdict
from itertools import dropwhile, takewhile

from softsensor.historian import vocabulary as words
from softsensor.historian.files.cells import CellTable
from softsensor.historian.values.quality_codes import looks_like_quality, says_good_or_bad
from softsensor.historian.vocabulary import TYPED_VALUE, key, quality_heading

_WONDERWARE_QUALITIES = {"0", "1", "16", "133"}
_TRUTH_VALUES = {"0", "1", "true", "false", "yes", "no"}


def long_qualities(table: CellTable, columns: list[int], *, codes_given: bool = False) -> list[int]:
    """Return the quality columns of a long table, the surest first.

    Of several columns of codes, one is enough and the others may be in conventions of their own. Columns of
    words, and of true and false, all count.
    """
    headed = {i: found[1] for i in columns if (found := quality_heading(table.names[i])) and not found[0]}
    ranked = sorted(
        (i for i in headed if headed[i] in words.QUALITY or _is_quality(table, i, any_codes=False)),
        key=lambda i: (headed[i] == "questionable", (*words.QUALITY, headed[i]).index(headed[i])),
    )
    coded = [i for i in ranked if headed[i] not in words.QUALITY_FLAGS]
    first = ranked[:1] + coded[:1] * codes_given

    def counts_too(i: int) -> bool:
        cells, word = table.columns[i], headed.get(i)
        if word in words.QUALITY_FLAGS:
            return set(map(key, cells.sample)) <= _TRUTH_VALUES
        if word == "quality" and headed[first[0]] == "qualitydetail" and not codes_given:
            return set(cells.sample) <= _WONDERWARE_QUALITIES
        return cells.codes is not None and (
            (says_good_or_bad(cells.sample) and key(table.names[i]) not in words.REMARK)
            or (word is not None and looks_like_quality(cells.labels()[1], any_codes=False))
        )

    return list(dict.fromkeys([*first, *filter(counts_too, columns)]))


def wide_qualities(table: CellTable, columns: list[int], numeric: list[int]) -> dict[int, list[int]]:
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
        sure = word in words.QUALITY_ONLY + words.QUALITY_FLAGS or repeats[word] >= max(len(owners) / 2, 2)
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


def _is_quality(table: CellTable, column: int, *, any_codes: bool) -> bool:
    return looks_like_quality(table.columns[column].sample, any_codes=any_codes)


def holds_censors(table: CellTable, column: int) -> bool:
    """Say whether a column holds the ``<`` and ``>`` of the results beside it."""
    cells = table.columns[column]
    if cells.codes is None or cells.numbers is not None:
        return False
    if key(table.names[column]) in words.QUALIFIER:
        # A laboratory's qualifier may hold only "=" today, and "<" tomorrow. An operator may be a person.
        return "qualifier" in key(table.names[column]) or bool({*words.CENSORS, "="} & set(cells.labels()[1]))
    return bool(cells.sample) and all(re.fullmatch("[<>≤≥]?=?", text) for text in cells.sample)


def wide_qualifiers(table: CellTable, columns: list[int]) -> dict[int, int]:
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


def stand_ins(table: CellTable, columns: list[int]) -> list[int]:
    """Return those of ``columns`` that give a long table's value again, in another type or as reported."""
    return [
        i for i in columns if key(table.names[i]) in words.VALUE or TYPED_VALUE.fullmatch(key(table.names[i]))
    ]
