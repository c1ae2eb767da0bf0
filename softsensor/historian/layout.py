"""What each column of a table is for: time, tag name, value, quality, unit, or nothing."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from softsensor.core.names import listing
from softsensor.historian import vocabulary as words
from softsensor.historian.codes import looks_like_quality
from softsensor.historian.formats.header import Kind, kind_of
from softsensor.historian.options import Ambiguous, ReadOptions, several
from softsensor.historian.stamps import counting_unit, numbers_in
from softsensor.historian.table import Table
from softsensor.historian.vocabulary import key, names_time, ranked

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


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
    keys_given: bool = False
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
    kinds = [_column_kind(cells.sample) for cells in table.columns]
    if sum(kind_of(name) is Kind.TIME for name in table.names) > max(len(kinds) / 2, 1):
        raise ValueError(
            "The times run across the columns. Transpose the table, so that each row is one time."
        )
    free = [i for i, kind in enumerate(kinds) if kind is not Kind.BLANK or table.names[i]]
    clocks = _time_columns(table, kinds, free, options)
    free = [i for i in free if not any(i in clock for clock in clocks)]
    layout = Layout([])
    layout.unused = [
        i for i in free if kinds[i] in (Kind.TIME, Kind.CLOCK) or _counts_rows(table, i, kinds[i])
    ]
    layout.witnesses = [i for i in free if clocks and kinds[i] is Kind.NUMBER and _repeats_time(table, i)]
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
        layout.result_time = _result_time(table, clocks, kinds, options)
        others = sorted(
            (clock for clock in clocks if clock != layout.result_time),
            key=lambda clock: not words.SAMPLED.search(key(table.names[clock[0]])),
        )
        layout.blocks = [Block(others[0] if others else ())]
        layout.unused += [i for clock in others[1:] for i in clock]
        layout.unused = [i for i in layout.unused if i not in layout.result_time]
        free = [i for i in free if i not in layout.result_time]
        if options.layout != "wide":
            free = _find_long(table, layout, kinds, free, options)
    _assign_values(table, layout, kinds, free, options)
    return layout


def _column_kind(sample: list[str]) -> Kind:
    counts = Counter(map(kind_of, sample))
    errors = counts.pop(Kind.ERROR, 0)
    if not counts:
        return Kind.NUMBER if errors else Kind.BLANK
    # Text is the last resort: a column of numbers or times may end in a few lines of it.
    return max(counts, key=lambda kind: counts[kind] / (2.01 if kind is Kind.TEXT else 1))


def _is_none(option: object) -> bool:
    return [str(each).lower() for each in several(option)] == ["none"]


def _time_columns(
    table: Table, kinds: list[Kind], free: list[int], options: ReadOptions
) -> list[tuple[int, ...]]:
    if _is_none(options.time_column):
        return []
    if options.time_column is not None:
        given = [table.find(name, options.spell("time_column")) for name in several(options.time_column)]
        return [(i,) for i in given] if options.layout == "pairs" else [tuple(given)]
    dated = [i for i in free if kinds[i] is Kind.TIME]
    named = [i for i in free if kinds[i] is not Kind.BLANK and names_time(table.names[i])]
    counting = [i for i in free if kinds[i] is Kind.NUMBER and _counts_time(table, i, first=i == free[0])]
    if options.time_format and not dated:
        dated = [i for i in named if kinds[i] is not Kind.CLOCK] or named or free[:1]
    dated = dated or counting
    if dated:
        clocks: list[tuple[int, ...]] = []
        for i in dated:
            taken = {j for clock in clocks for j in clock}
            if i not in taken:
                beside = [
                    j
                    for j in (i + 1, i - 1)
                    if j in free and j not in taken and _is_clock_of(table, i, j, kinds)
                ]
                clocks.append((i, *beside[:1]))
        return clocks
    calendar = ranked(table.names, free, _CALENDAR)
    if len(calendar) >= 3 and tuple(key(table.names[i]) for i in calendar) == _CALENDAR[: len(calendar)]:
        return [tuple(calendar)]
    for i in named:
        if kinds[i] is Kind.TEXT:
            raise Ambiguous(
                f"Cannot read times such as {table.columns[i].sample[0]!r} in {table.name(i)!r}. Give their "
                f"pattern, such as {options.spell('time_format', '%d.%m.%Y %H:%M')}, or "
                f"{options.spell('time_column', 'none')} to take the rows in file order."
            )
    return []


def _counts_time(table: Table, column: int, *, first: bool) -> bool:
    """Say whether a column of numbers holds Excel serials, epoch times or digits such as 20240301."""
    name = table.names[column]
    named = names_time(name) or (re.search("date|time", key(name)) and words.RESULTED.search(key(name)))
    if not (named or first):
        return False
    numbers = numbers_in(table, column)
    compact = all(
        re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d\d)?", text) for text in table.columns[column].sample
    )
    if not compact and counting_unit(numbers) is None:
        return False
    if named:
        return True
    # Under any other heading, only the beat of a clock tells it from a flow or a totaliser.
    steps = np.diff(numbers[~np.isnan(numbers)])
    steady = (
        len(steps) > 3 and np.mean(np.abs(steps - np.median(steps)) < 0.02 * np.abs(np.median(steps))) > 0.8
    )
    return bool(steady or (not name and len(steps) > 3 and np.all(steps > 0)))


def _is_clock_of(table: Table, date: int, other: int, kinds: list[Kind]) -> bool:
    """Say whether the column ``other`` holds the time of day for a column of bare dates."""
    if any(
        re.search(r"[ T](?!00?:00|12:00(:00)? AM)\d\d?:\d\d|^\d{9,}$|^\d{5}[.,]\d+$", text)
        for text in table.columns[date].sample
    ):
        return False
    name, sample = table.names[other], table.columns[other].sample
    if kinds[other] is Kind.TIME:
        return all(re.match("1899-12-3|1900-01-01|1970-01-01", text) for text in sample)
    named = names_time(name) or key(name) in ("hour", "hhmm")
    return kinds[other] is Kind.CLOCK or (
        named
        and all(re.fullmatch(r"\d{1,6}|\d\d?(\.\d+){1,2}(e-\d+)?", text) for text in sample)
        and bool(sample)
    )


def _repeats_time(table: Table, column: int) -> bool:
    if not names_time(table.names[column]):
        return False
    numbers = numbers_in(table, column)
    return bool(counting_unit(numbers) or counting_unit(numbers / 1e6))


def _counts_rows(table: Table, column: int, kind: Kind) -> bool:
    """Say whether a column only numbers the rows, or counts the time since the start."""
    name = table.names[column]
    elapsed = names_time(name) or (name == "t" and column == 0)
    if kind is not Kind.NUMBER or not (elapsed or key(name) in words.COUNTER or (column == 0 and not name)):
        return False
    numbers = numbers_in(table, column)
    steps = np.diff(numbers[~np.isnan(numbers)])
    if elapsed:
        return bool(len(steps) and np.mean(steps >= 0) > 0.95) and not _repeats_time(table, column)
    return bool(
        len(steps) > 1 and (np.all(np.abs(steps) == 1) or (name and np.all((steps >= 0) & (steps % 1 == 0))))
    )


def _in_pairs(
    table: Table, clocks: list[tuple[int, ...]], kinds: list[Kind], free: list[int], options: ReadOptions
) -> bool:
    """Say whether each of several time columns leads its own values."""
    if len(clocks) < 2 or options.result_time_column or options.tag_column or options.value_column:
        return False
    if any(_is_result_time(table, clock) for clock in clocks):
        return False
    if ranked(table.names, [i for i in free if kinds[i] is Kind.TEXT], words.TAG + words.ANALYSIS):
        if len(ranked(table.names, free, words.VALUE)) <= 1:
            return False
    starts = [min(clock) for clock in clocks]
    return all(
        any(start < i < end for i in free)
        for start, end in zip(starts, [*starts[1:], len(kinds)], strict=True)
    )


def _is_result_time(table: Table, clock: tuple[int, ...]) -> bool:
    name = key(table.names[clock[0]])
    rest = re.sub("date|time|stamp|at|on|of|utc|local", "", words.RESULTED.sub("", name, count=1))
    return bool(words.RESULTED.search(name)) and not words.SAMPLED.search(name) and len(rest) <= 8


def _result_time(
    table: Table, clocks: list[tuple[int, ...]], kinds: list[Kind], options: ReadOptions
) -> tuple[int, ...]:
    if _is_none(options.result_time_column):
        clocks[:] = [clock for clock in clocks if not _is_result_time(table, clock)] or clocks
        return ()
    if options.result_time_column:
        column = table.find(options.result_time_column, options.spell("result_time_column"))
        return next((clock for clock in clocks if column in clock), (column,))
    if options.time_column is not None:
        clocks = clocks + [
            (i,) for i, kind in enumerate(kinds) if kind is Kind.TIME and not any(i in c for c in clocks)
        ]
    found = [clock for clock in clocks if _is_result_time(table, clock)]
    if options.time_column is not None:
        found = [clock for clock in found if clock != clocks[0]]
    # Of the times of analysis and of approval, the later step stands further right.
    return found[-1] if found and len(found) < len(clocks) else ()


def _find_long(
    table: Table, layout: Layout, kinds: list[Kind], free: list[int], options: ReadOptions
) -> list[int]:
    """Fill in the columns of a long table, if this is one, and return those that may hold values."""
    names = table.names
    filled = [i for i in free if kinds[i] is not Kind.BLANK]
    values = ranked(names, filled, words.VALUE)[:1]
    if options.value_column:
        values = [table.find(options.value_column, options.spell("value_column"))]
    labels = [
        i
        for i in filled
        if i not in values and (kinds[i] is Kind.TEXT or (values and key(names[i]) in words.TAG[:16]))
    ]
    point, analysis, component, tag = (
        ranked(names, labels, each)[:1]
        for each in (words.SAMPLE_POINT, words.ANALYSIS, words.COMPONENT, words.TAG)
    )
    layout.laboratory = bool(point or analysis or component)
    if options.tag_column is not None:
        layout.keys = [table.find(name, options.spell("tag_column")) for name in several(options.tag_column)]
        layout.keys_given = True
    elif analysis or component:
        layout.keys = (point or tag) + analysis + component
    elif tag and (values or key(names[tag[0]]) != "name" or _interleaved(table, layout, tag[0])):
        layout.keys = point + tag
    else:
        spoken_for = ranked(
            names, labels, words.QUALITY + words.UNIT + words.QUALIFIER + words.REMARK + words.COUNTER
        )
        unnamed = [i for i in labels if i not in spoken_for + point]
        numeric = [i for i in filled if kinds[i] is Kind.NUMBER and key(names[i]) not in words.QUALITY]
        likely = options.layout == "long" or (values and len(numeric) <= 1)
        layout.keys = (
            point + [i for i in unnamed if likely or _interleaved(table, layout, i, len(numeric))][:1]
        )
    if not layout.keys and options.layout == "long":
        raise ValueError(f"No column of tag names was found. Name it with {options.spell('tag_column')}.")
    rest = [i for i in free if i not in layout.keys + values]
    single = values and all(
        key(names[i]) in words.QUALITY + words.UNIT + words.QUALIFIER + words.REMARK for i in rest
    )
    if not (layout.keys or options.value_column or single):
        return free

    texts = [i for i in rest if kinds[i] is not Kind.NUMBER or values]
    layout.unit, layout.description = (
        next(iter(ranked(names, texts, each)), None) for each in (words.UNIT, words.DESCRIPTION)
    )
    signs = (
        i for i in rest if key(names[i]) in words.QUALIFIER or not key(names[i]) or kinds[i] is Kind.NUMBER
    )
    layout.qualifier = next(
        (
            i
            for i in signs
            if table.columns[i].texts is not None
            and {"<", ">", "<=", ">=", "U"} & set(table.columns[i].labels()[1])
        ),
        None,
    )
    rest = [i for i in rest if i not in (layout.unit, layout.description, layout.qualifier)]
    values = values or [i for i in rest if kinds[i] is Kind.NUMBER and key(names[i]) not in words.QUALITY[:9]]
    if len(values) == 2 and key(names[values[1]]) in words.QUALITY:
        values = values[:1]
    quality = (
        _named_quality(table, options)
        or [i for i in ranked(names, rest, words.QUALITY) if i not in values and kinds[i] is not Kind.BLANK][
            :1
        ]
    )
    if quality and not _is_none(options.quality_column):
        if (
            layout.keys
            or options.quality_column
            or looks_like_quality(table.columns[quality[0]].sample, any_codes=True)
        ):
            layout.quality = dict.fromkeys(values, quality[0])
        else:
            values = values + quality
    layout.unused += [i for i in rest if i not in values and i not in layout.quality.values()]
    return values


def _interleaved(table: Table, layout: Layout, column: int, value_columns: int = 1) -> bool:
    """Say whether a text column names tags rather than a state: its labels share times, or keep alternating."""
    if not layout.blocks[0].time:
        return False
    labels, distinct = table.columns[column].labels()
    if not 1 < len(distinct) <= table.size / 2:
        return False
    rows = np.zeros(table.size, dtype=np.int64)
    for part in layout.blocks[0].time:
        codes, texts = table.columns[part].labels()
        rows = rows * (len(texts) + 1) + codes
    times, pairs = len(np.unique(rows)), len(np.unique(rows * (len(distinct) + 1) + labels))
    return pairs > 1.3 * times or (
        value_columns == 1 and table.size >= 10 and np.mean(np.diff(labels) != 0) > 0.45
    )


def _named_quality(table: Table, options: ReadOptions) -> list[int]:
    if options.quality_column is None or _is_none(options.quality_column):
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
            f"{options.spell('separator')} and {options.spell('header_row')}, or give {options.spell('value_column')}."
        )


def _judged_by(table: Table, column: int, before: list[int]) -> list[int]:
    """Return the value columns whose quality ``column`` holds, if it holds any."""
    name, sample = key(table.names[column]), table.columns[column].sample
    if name in words.QUALITY:
        return before if looks_like_quality(sample, any_codes=name in words.QUALITY[:9]) else []
    for i in before:
        stem = re.sub("(value|val|pv)$", "", key(table.names[i]))
        if stem and name.startswith(stem) and (suffix := name.removeprefix(stem)) in (*words.QUALITY, "q"):
            return [i] if looks_like_quality(sample, any_codes=suffix not in ("status", "flag")) else []
    return []


def _labels_rows(table: Table, column: int) -> bool:
    """Say whether a text column is different on nearly every row, as sample numbers and remarks are."""
    sample = table.columns[column].sample
    texts = [text for text in sample if kind_of(text) is Kind.TEXT]
    return len(texts) == len(sample) >= 8 and len(set(texts)) > 0.8 * len(texts)
