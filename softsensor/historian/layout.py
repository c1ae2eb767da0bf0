"""What each column of a table is for: time, tag name, value, quality, unit, or nothing."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from softsensor.core.names import listing
from softsensor.historian import vocabulary as words
from softsensor.historian.codes import looks_like_quality
from softsensor.historian.dates import read_date
from softsensor.historian.formats.body import Kind, kind_of
from softsensor.historian.options import ReadOptions, is_none, several
from softsensor.historian.table import Cells, Table
from softsensor.historian.time_columns import (
    by_preference,
    counts_rows,
    is_result_time,
    repeats_time,
    result_time,
    time_columns,
)
from softsensor.historian.vocabulary import key, ranked


@dataclass
class Block:
    """Value columns and the columns of their time: none, one, date and clock, or year, month, day..."""

    time: tuple[int, ...]
    values: list[int] = field(default_factory=list)


@dataclass
class Layout:
    """The part that each column plays. ``keys`` name the tag on each row of a long table."""

    blocks: list[Block]
    keys: list[int] = field(default_factory=list)

    quality: dict[int, int] = field(default_factory=dict)
    qualifier: int | None = None
    unit: int | None = None
    description: int | None = None
    result_time: tuple[int, ...] = ()
    witnesses: list[int] = field(default_factory=list)
    unused: list[int] = field(default_factory=list)
    laboratory: bool = False


def find_layout(table: Table, options: ReadOptions) -> Layout:
    """Work out a table's layout from its headings and a sample of its cells."""
    kinds = [_column_kind(cells) for cells in table.columns]
    if sum(kind_of(name) is Kind.TIME for name in table.names) > max(len(kinds) / 2, 1):
        raise ValueError(
            "The times run across the columns. Transpose the table, so that each row is one time."
        )
    free = [i for i, kind in enumerate(kinds) if kind is not Kind.BLANK or table.names[i]]
    clocks = time_columns(table, kinds, free, options)
    free = [i for i in free if not any(i in clock for clock in clocks)]
    layout = Layout([])
    layout.unused = [
        i for i in free if kinds[i] in (Kind.TIME, Kind.CLOCK) or counts_rows(table, i, kinds[i])
    ]
    layout.witnesses = [i for i in free if clocks and kinds[i] is Kind.NUMBER and repeats_time(table, i)]
    free = [i for i in free if i not in layout.unused + layout.witnesses]

    if options.layout == "pairs" or (
        options.layout is None and _in_pairs(table, clocks, kinds, free, options)
    ):
        if not clocks:
            raise ValueError(
                f"{options.spell('layout', 'pairs')} needs columns of times, and none was found."
            )
        layout.blocks = [Block(clock) for clock in clocks]
    else:
        layout.result_time = result_time(table, clocks, kinds, options)
        others = by_preference(table, [clock for clock in clocks if clock != layout.result_time], options)
        layout.blocks = [Block(others[0] if others else ())]
        layout.unused += [i for clock in others[1:] for i in clock]
        layout.unused = [i for i in layout.unused if i not in layout.result_time]
        free = [i for i in free if i not in layout.result_time]
        if options.layout != "wide":
            free = _find_long(table, layout, kinds, free, options)
    _assign_values(table, layout, kinds, free, options)
    return layout


def _column_kind(cells: Cells) -> Kind:
    # Only twelve digits or more can make a time of a plain number.
    if cells.texts is None and cells.numbers is not None and np.all(np.abs(cells.numbers[:100]) < 1e11):
        return Kind.NUMBER
    counts = Counter(map(kind_of, cells.sample))
    errors = counts.pop(Kind.ERROR, 0)
    if not counts:
        return Kind.NUMBER if errors else Kind.BLANK
    # Text is the last resort: a column of numbers or times may end in a few lines of it.
    return max(counts, key=lambda kind: counts[kind] / (2.01 if kind is Kind.TEXT else 1))


def _in_pairs(
    table: Table, clocks: list[tuple[int, ...]], kinds: list[Kind], free: list[int], options: ReadOptions
) -> bool:
    """Say whether each of several time columns leads its own values."""
    if len(clocks) < 2 or options.result_time_column or options.tag_column or options.value_column:
        return False
    if any(is_result_time(table, clock) for clock in clocks):
        return False
    keys = ranked(table.names, [i for i in free if kinds[i] is Kind.TEXT], words.TAG + words.ANALYSIS)
    if keys and len(ranked(table.names, free, words.VALUE)) <= 1:
        return False
    starts = [min(clock) for clock in clocks]
    return all(
        any(start < i < end for i in free)
        for start, end in zip(starts, [*starts[1:], len(kinds)], strict=True)
    )


def _find_long(
    table: Table, layout: Layout, kinds: list[Kind], free: list[int], options: ReadOptions
) -> list[int]:
    """Fill in the columns of a long table, if this is one, and return those that may hold values."""
    names = table.names
    filled = [i for i in free if kinds[i] is not Kind.BLANK]
    values = ranked(names, filled, words.VALUE)[:1]
    if options.value_column:
        values = [table.find(options.value_column, options.spell("value_column"))]
    layout.keys = _keys(table, layout, kinds, [i for i in filled if i not in values], bool(values), options)
    if not layout.keys and options.layout == "long":
        raise ValueError(f"No column of tag names was found. Name it with {options.spell('tag_column')}.")
    rest = [i for i in free if i not in layout.keys + values]
    about_value = words.QUALITY + words.UNIT + words.QUALIFIER + words.CONTEXT
    one_tag = values and all(key(names[i]) in about_value for i in rest)
    if not (layout.keys or options.value_column or one_tag):
        return free

    texts = [i for i in rest if kinds[i] is not Kind.NUMBER or values]
    layout.unit = next(iter(ranked(names, texts, words.UNIT)), None)
    layout.description = next(iter(ranked(names, texts, words.DESCRIPTION)), None)
    layout.qualifier = next((i for i in rest if _holds_censors(table, i)), None)
    rest = [i for i in rest if i not in (layout.unit, layout.description, layout.qualifier)]
    if not values:
        values = [i for i in rest if kinds[i] is Kind.NUMBER and key(names[i]) not in words.QUALITY]
    quality = (
        _named_quality(table, options) or ranked(names, [i for i in rest if i in filled], words.QUALITY)[:1]
    )
    if quality and not is_none(options.quality_column):
        sample = table.columns[quality[0]].sample
        if (
            (layout.keys and len(values) == 1)
            or options.quality_column
            or looks_like_quality(sample, any_codes=True)
        ):
            layout.quality = dict.fromkeys(values, quality[0])
        else:
            values = values + quality
    layout.unused += [i for i in rest if i not in values and i not in layout.quality.values()]
    return values


def _keys(
    table: Table, layout: Layout, kinds: list[Kind], columns: list[int], has_value: bool, options: ReadOptions
) -> list[int]:
    """Return the columns that name the tag on each row: by their headings, or else by how they behave."""
    names = table.names
    labels = [i for i in columns if kinds[i] is Kind.TEXT or (has_value and key(names[i]) in words.TAG_ONLY)]
    point, analysis, component, tag = (
        ranked(names, labels, each)[:1]
        for each in (words.SAMPLE_POINT, words.ANALYSIS, words.COMPONENT, words.TAG)
    )
    layout.laboratory = bool(point or analysis or component)
    if options.tag_column is not None:
        return [table.find(name, options.spell("tag_column")) for name in several(options.tag_column)]
    if analysis or component:
        products = [
            i for i in ranked(names, labels, words.PRODUCT) if _recurs(table, i, analysis + component)
        ]
        return (point or tag or products[:1]) + analysis + component
    if tag and (has_value or key(names[tag[0]]) in words.TAG_ONLY or _interleaved(table, layout, tag[0])):
        return point + tag
    spoken_for = point + ranked(
        names, labels, words.QUALITY + words.UNIT + words.QUALIFIER + words.CONTEXT + words.COUNTER
    )
    numeric = [i for i in columns if kinds[i] is Kind.NUMBER and key(names[i]) not in words.QUALITY]
    likely = options.layout == "long" or (has_value and not numeric)
    unnamed = (i for i in labels if i not in spoken_for and not _labels_rows(table, i))
    return (
        point + [i for i in unnamed if likely or _interleaved(table, layout, i, len(numeric) + has_value)][:1]
    )


def _recurs(table: Table, column: int, analyses: list[int]) -> bool:
    """Tell the names of products, which are analysed again and again, from the numbers of samples."""
    rows = zip(*(table.columns[i].labels()[0].tolist() for i in (column, *analyses)), strict=True)
    return len(set(rows)) <= 0.7 * table.size


def _holds_censors(table: Table, column: int) -> bool:
    """Say whether a column holds the ``<`` and ``>`` of the results beside it."""
    cells = table.columns[column]
    if cells.texts is None:
        return False
    if key(table.names[column]) in words.QUALIFIER:
        return bool(set(words.CENSORS) & set(cells.labels()[1]))
    return set(cells.sample) <= {*words.CENSORS, "="} - {"U"}


def _interleaved(table: Table, layout: Layout, column: int, value_columns: int = 1) -> bool:
    """Tell a column of tag names from one of states, by labels that share times or alternate."""
    if not layout.blocks[0].time:
        return False
    labels, distinct = table.columns[column].labels()
    if not 1 < len(distinct) <= table.size / 2:
        return False
    if value_columns == 1 and _starts_again(table, layout.blocks[0].time[0], labels, len(distinct)):
        return True
    rows = np.zeros(table.size, dtype=np.int64)
    for cells in (table.columns[part] for part in layout.blocks[0].time):
        codes = cells.labels()[0] if cells.stamps is None else cells.stamps.factorize()[0]
        rows = rows * (codes.max() + 2) + codes
    times, pairs = len(np.unique(rows)), len(np.unique(rows * (len(distinct) + 1) + labels))
    return pairs > 1.3 * times or (
        value_columns == 1 and table.size >= 10 and np.mean(np.diff(labels) != 0) > 0.45
    )


def _starts_again(table: Table, time: int, labels: np.ndarray, count: int) -> bool:
    """Say whether each label has one run of rows, and the time turns back where the second begins."""
    changes = np.flatnonzero(np.diff(labels))
    if len(changes) != count - 1:
        return False
    dates = [read_date(table.columns[time].cell(row)) for row in (0, changes[0], changes[0] + 1)]
    readings = [[each.midnight(order) + each.clock for each in dates if each] for order in (True, False)]
    return all(dates) and all((end - start) * (after - end) < 0 for start, end, after in readings)


def _named_quality(table: Table, options: ReadOptions) -> list[int]:
    if options.quality_column is None or is_none(options.quality_column):
        return []
    return [table.find(options.quality_column, options.spell("quality_column"))]


def _assign_values(
    table: Table, layout: Layout, kinds: list[Kind], free: list[int], options: ReadOptions
) -> None:
    """Give each value column to the time on its left, and each quality column to the values on its left."""
    given = _named_quality(table, options)
    detect = not layout.keys and not layout.quality and options.quality_column is None
    unjudged: list[int] = []
    for i in (i for i in free if i not in given):
        block = next((b for b in reversed(layout.blocks) if not b.time or min(b.time) < i), layout.blocks[0])
        judged = _judged_by(table, i, [j for j in unjudged if j in block.values]) if detect else []
        if judged:
            layout.quality |= dict.fromkeys(judged, i)
            unjudged = []
        elif not layout.keys and kinds[i] is Kind.TEXT and _labels_rows(table, i):
            layout.unused.append(i)
        else:
            block.values.append(i)
            unjudged.append(i)
    layout.blocks = [block for block in layout.blocks if block.values]
    if given:
        layout.quality = {i: given[0] for block in layout.blocks for i in block.values}
    if not layout.blocks:
        raise ValueError(
            f"No column of values was found among {listing(map(table.name, range(len(kinds))))}. Check "
            f"{options.spell('separator')} and {options.spell('header_row')}, or give "
            f"{options.spell('value_column')}."
        )


def _judged_by(table: Table, column: int, before: list[int]) -> list[int]:
    """Return the value columns whose quality ``column`` holds, if it holds any."""
    name, cells = key(table.names[column]), table.columns[column]
    if name in words.QUALITY:
        return before if looks_like_quality(cells.sample, any_codes=name in words.QUALITY_ONLY) else []
    for i in before:
        stem = re.sub("(value|val|pv)$", "", key(table.names[i]))
        if stem and name.startswith(stem) and (suffix := name.removeprefix(stem)) in (*words.QUALITY, "q"):
            return [i] if looks_like_quality(cells.sample, any_codes=suffix not in ("status", "flag")) else []
    return []


def _labels_rows(table: Table, column: int) -> bool:
    """Say whether a text column is different on nearly every row, as sample numbers and remarks are."""
    sample = table.columns[column].sample
    texts = [text for text in sample if kind_of(text) is Kind.TEXT]
    return key(table.names[column]) in words.REMARK or (
        len(texts) == len(sample) >= 8 and len(set(texts)) > 0.8 * len(texts)
    )
