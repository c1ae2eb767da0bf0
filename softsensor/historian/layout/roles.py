"""What each column of a table is for: time, tag name, value, quality, unit, or nothing."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.historian import vocabulary as words
from softsensor.historian.files.cells import SAMPLE, Cells, CellTable
from softsensor.historian.layout.quality_columns import (
    holds_censors,
    long_qualities,
    stand_ins,
    wide_qualifiers,
    wide_qualities,
)
from softsensor.historian.layout.time_columns import (
    by_preference,
    counts_rows,
    half_days,
    holds_offsets,
    is_result_time,
    repeats_time,
    result_time,
    time_columns,
)
from softsensor.historian.options import ReadOptions, is_none, several
from softsensor.historian.parsing.tag_splitting import LABELS_PER_TIME
from softsensor.historian.timestamps.dates import read_date
from softsensor.historian.values.kinds import DIGITS_OF_A_TIME, Kind, kind_of
from softsensor.historian.values.quality_codes import looks_like_quality
from softsensor.historian.vocabulary import key, ranked

# The numbers below are round ones, set so that the public exports and the tests' imitations read rightly.
# A column is text only if that is over twice as common as anything else: it may end in a few lines of it.
_TEXT_DISCOUNT = 2.01
# Products are analysed again and again, so at most this share of the rows is a new product and analysis.
_NEW_SAMPLE_SHARE = 0.7
# Tag names take turns: they change on this share of at least this many rows. A state lasts longer.
_CHANGING_SHARE, _FEWEST_TURNS = 0.45, 10
# Remarks and sample numbers differ on this share of at least this many rows.
_UNIQUE_SHARE, _FEWEST_REMARKS = 0.8, 8


@dataclass
class TimedValues:
    """Value columns and the columns of their time: none, one, date and clock, or year, month, day..."""

    time: tuple[int, ...]
    values: list[int] = field(default_factory=list)


@dataclass
class Layout:
    """The part that each column plays.

    ``keys`` name the tag on each row of a long table, and ``labels`` may turn out to. ``quality`` and
    ``qualifiers`` are by value column, and ``half_days`` by time column.
    """

    blocks: list[TimedValues]
    keys: list[int] = field(default_factory=list)
    labels: list[int] = field(default_factory=list)
    half_days: dict[int, int] = field(default_factory=dict)
    utc_offsets: list[int] = field(default_factory=list)
    quality: dict[int, list[int]] = field(default_factory=dict)
    qualifiers: dict[int, int] = field(default_factory=dict)
    stand_ins: list[int] = field(default_factory=list)
    unit: int | None = None
    description: int | None = None
    result_time: tuple[int, ...] = ()
    only_result_time: bool = False
    unused: list[int] = field(default_factory=list)
    laboratory: bool = False


def find_layout(table: CellTable, options: ReadOptions) -> Layout:
    """Work out a table's layout from its headings and a sample of its cells."""
    kinds = [column_kind(cells) for cells in table.columns]
    if sum(kind_of(name) is Kind.TIME for name in table.names) > max(len(kinds) / 2, 1):
        raise InputError(
            "The times run across the columns. Transpose the table, so that each row is one time."
        )
    free = [i for i, kind in enumerate(kinds) if kind is not Kind.BLANK or table.names[i]]
    layout = Layout([], half_days=half_days(table))
    free = [i for i in free if i not in (*layout.half_days.values(), *table.bookkeeping)]
    clocks = time_columns(table, kinds, [i for i in free if i not in table.keys], options)
    layout.utc_offsets = [i for i in free if clocks and holds_offsets(table, i)]
    free = [i for i in free if not any(i in clock for clock in (*clocks, layout.utc_offsets))]
    layout.only_result_time = all(is_result_time(table, clock) for clock in clocks)
    layout.unused = [
        i
        for i in free
        if i not in table.keys and _is_no_data(table, i, kinds[i], timed=bool(clocks), options=options)
    ]
    free = [i for i in free if i not in layout.unused]

    if options.layout == "pairs" or (
        options.layout is None and _in_pairs(table, clocks, kinds, free, options)
    ):
        if not clocks:
            raise InputError(
                f"{options.spell('layout', 'pairs')} needs columns of times, and none was found."
            )
        layout.blocks = [TimedValues(clock) for clock in clocks]
    else:
        layout.result_time = result_time(table, clocks, kinds, options)
        others = by_preference(table, [clock for clock in clocks if clock != layout.result_time], options)
        layout.blocks = [TimedValues(others[0] if others else ())]
        layout.unused += [i for clock in others[1:] for i in clock]
        layout.unused = [i for i in layout.unused if i not in layout.result_time]
        free = [i for i in free if i not in layout.result_time]
        if options.layout != "wide":
            free = _find_long(table, layout, kinds, free, options)
    _assign_values(table, layout, kinds, free, options)
    return layout


def _is_no_data(table: CellTable, column: int, kind: Kind, *, timed: bool, options: ReadOptions) -> bool:
    """Say whether a column is another time, a count of the rows, or an empty one that is no tag."""
    heading = key(table.names[column])
    if any(
        key(name) == heading for option in ("tag_column", "value_column") for name in options.texts(option)
    ):
        return False
    return (
        kind in (Kind.TIME, Kind.CLOCK)
        or heading in words.BOOKKEEPING
        or (kind is Kind.BLANK and (heading in words.REMARK + words.QUALIFIER or words.names_time(heading)))
        or counts_rows(table, column, kind)
        or (timed and kind is Kind.NUMBER and repeats_time(table, column))
    )


def column_kind(cells: Cells) -> Kind:
    """Say what most of a column's cells look like."""
    if cells.codes is None and cells.numbers is not None:
        first = cells.numbers[:SAMPLE]
        if not np.isnan(first).all() and np.nanmax(np.abs(first)) < 10.0 ** (DIGITS_OF_A_TIME - 1):
            return Kind.NUMBER
    if [kind_of(cells.cell(row)) for row in range(min(cells.size, 3))] == [Kind.TIME] * 3:
        # A short table may have a longer footer.
        return Kind.TIME
    counts = Counter(map(kind_of, cells.sample))
    errors = counts.pop(Kind.ERROR, 0)
    if Kind.TIME in counts:
        counts[Kind.CLOCK] -= cells.sample.count(words.NO_DATE)
    if not counts:
        return Kind.NUMBER if errors else Kind.BLANK
    return max(counts, key=lambda kind: counts[kind] / (_TEXT_DISCOUNT if kind is Kind.TEXT else 1))


def _in_pairs(
    table: CellTable, clocks: list[tuple[int, ...]], kinds: list[Kind], free: list[int], options: ReadOptions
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
    filled = [any(start < i < end for i in free) for start, end in pairwise([-1, *starts, len(kinds)])]
    return all(filled[1:]) or (all(filled[:-1]) and all(kinds[start - 1] is Kind.NUMBER for start in starts))


def _find_long(
    table: CellTable, layout: Layout, kinds: list[Kind], free: list[int], options: ReadOptions
) -> list[int]:
    """Fill in the columns of a long table, if this is one, and return those that may hold values."""
    names = table.names
    filled = [i for i in free if kinds[i] is not Kind.BLANK]
    values = ranked(names, filled, words.VALUE)[:1]
    if options.value_column:
        values = [table.find(options.value_column, options.spell("value_column"))]
    others = [i for i in filled if i not in values and i not in table.keys]
    # The columns that a source declares to name its series come first, and InfluxDB's are all there are.
    own = (
        []
        if table.bookkeeping and not options.tag_column
        else _keys(table, layout, kinds, others, bool(values), options)
    )
    layout.keys = own if options.tag_column else [*table.keys, *own]
    if not layout.keys and options.layout == "long":
        raise InputError(f"No column of tag names was found. Name it with {options.spell('tag_column')}.")
    rest = [i for i in free if i not in layout.keys + values]
    judges = long_qualities(
        table, [i for i in rest if i in filled], codes_given=options.good_quality is not None
    )
    about_value = words.QUALITY + words.UNIT + words.QUALIFIER + words.CONTEXT

    def is_unfilled_key(i: int) -> bool:
        return i not in filled and key(names[i]) in words.TAG

    one_tag = values and all(key(names[i]) in about_value or i in judges or is_unfilled_key(i) for i in rest)
    if not (layout.keys or options.value_column or one_tag):
        return free

    texts = [i for i in rest if kinds[i] is not Kind.NUMBER or values]
    layout.unit = next(iter(ranked(names, texts, words.UNIT)), None)
    layout.description = next(iter(ranked(names, texts, words.DESCRIPTION)), None)
    signs = [i for i in rest if holds_censors(table, i)][:1]
    layout.stand_ins = stand_ins(table, rest) if values else []
    rest = [i for i in rest if i not in (layout.unit, layout.description, *signs, *layout.stand_ins)]
    values = values or [i for i in rest if kinds[i] is Kind.NUMBER and i not in judges]
    layout.qualifiers = {i: sign for i in values for sign in signs}
    if options.quality_column is not None:
        judges = _named_quality(table, options)
    elif judges and not (layout.keys and len(values) == 1):
        # Beside several values, or a lone one without a name, "Status" may be that of equipment.
        tags = [i for i in judges if not looks_like_quality(table.columns[i].sample, any_codes=True)]
        values, judges = values + tags, [i for i in judges if i not in tags]
    if judges:
        layout.quality = dict.fromkeys(values, judges)
    spare = [i for i in rest if i not in values + judges]
    layout.unused += spare
    layout.labels = [i for i in spare if i in filled]
    return values


def _keys(
    table: CellTable,
    layout: Layout,
    kinds: list[Kind],
    columns: list[int],
    has_value: bool,
    options: ReadOptions,
) -> list[int]:
    """Return the columns that name the tag on each row: by their headings, or else by how they behave."""
    names = table.names
    labels = [i for i in columns if kinds[i] is Kind.TEXT]
    numbered = [i for i in columns if kinds[i] is Kind.NUMBER and _is_numbered(table, i, has_value)]
    point, analysis, component, tag = (
        (ranked(names, labels, each) or ranked(names, numbered, each))[:1]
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
    spoken_for += long_qualities(table, columns)
    numeric = [i for i in columns if kinds[i] is Kind.NUMBER and i not in spoken_for]
    likely = options.layout == "long" or (has_value and not numeric)
    unnamed = (i for i in labels if i not in spoken_for and not _labels_rows(table, i))
    return (
        point + [i for i in unnamed if likely or _interleaved(table, layout, i, len(numeric) + has_value)][:1]
    )


def _is_numbered(table: CellTable, column: int, has_value: bool) -> bool:
    """Say whether a column may name tags, analyses or sample points by their numbers."""
    name = key(table.names[column])
    headed = name in words.SAMPLE_POINT + words.TAG_ONLY + words.ANALYSIS and (has_value or "sampl" in name)
    return headed and (name in words.TAG_ONLY or all(map(str.isdecimal, table.columns[column].sample)))


def _recurs(table: CellTable, column: int, analyses: list[int]) -> bool:
    """Tell the names of products, which are analysed again and again, from the numbers of samples."""
    rows = zip(*(table.columns[i].labels()[0].tolist() for i in (column, *analyses)), strict=True)
    return len(set(rows)) <= _NEW_SAMPLE_SHARE * table.size


def _interleaved(table: CellTable, layout: Layout, column: int, value_columns: int = 1) -> bool:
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
        codes = cells.encoded()[0] if cells.stamps is None else cells.stamps.factorize()[0]
        rows = rows * (int(codes.max()) + 2) + codes
    times, pairs = len(np.unique(rows)), len(np.unique(rows * (len(distinct) + 1) + labels))
    take_turns = table.size >= _FEWEST_TURNS and np.mean(labels[1:] != labels[:-1]) > _CHANGING_SHARE
    return pairs > LABELS_PER_TIME * times or bool(value_columns == 1 and take_turns)


def _starts_again(table: CellTable, time: int, labels: np.ndarray, count: int) -> bool:
    """Say whether each label has one run of rows, and the time turns back where the second begins."""
    changes = np.flatnonzero(labels[1:] != labels[:-1])
    if len(changes) != count - 1:
        return False
    dates = [read_date(table.columns[time].cell(row)) for row in (0, changes[0], changes[0] + 1)]
    readings = [[each.midnight(order) + each.clock for each in dates if each] for order in (True, False)]
    return all(dates) and all((end - start) * (after - end) < 0 for start, end, after in readings)


def _named_quality(table: CellTable, options: ReadOptions) -> list[int]:
    if options.quality_column is None or is_none(options.quality_column):
        return []
    return [table.find(options.quality_column, options.spell("quality_column"))]


def _assign_values(
    table: CellTable, layout: Layout, kinds: list[Kind], free: list[int], options: ReadOptions
) -> None:
    """Give each value column to its time, and each column of quality or of signs to its values."""
    given = _named_quality(table, options)
    free = [i for i in free if i not in given]
    # Values follow their times, unless the last time has none after it.
    side = 1 if max(free, default=0) > max(layout.blocks[-1].time, default=0) else -1
    for i in free:
        behind = [block for block in layout.blocks[::side] if block.time and (i - block.time[0]) * side > 0]
        (behind or layout.blocks[:1])[-1].values.append(i)
    find_quality = options.quality_column is None and not layout.quality
    for block in () if layout.keys else layout.blocks:
        _sift(table, layout, block, kinds, find_quality=find_quality)
    layout.blocks = [block for block in layout.blocks if block.values]
    if given:
        layout.quality = {i: given for block in layout.blocks for i in block.values}
    if not layout.blocks:
        raise InputError(
            f"No column of values was found among {listing(map(table.name, range(len(kinds))))}: they hold "
            "only times, counts of the rows or free text. If one holds values, give "
            f"{options.spell('value_column')}."
        )


def _sift(
    table: CellTable, layout: Layout, block: TimedValues, kinds: list[Kind], *, find_quality: bool
) -> None:
    """Take from a wide table's values the columns of signs, of quality and of remarks."""
    layout.qualifiers |= wide_qualifiers(table, block.values)
    values = [i for i in block.values if i not in layout.qualifiers.values()]
    if find_quality:
        layout.quality |= wide_qualities(table, values, [i for i in values if kinds[i] is Kind.NUMBER])
    judges = {i for each in layout.quality.values() for i in each}
    texts = [i for i in values if kinds[i] is Kind.TEXT and i not in judges]
    remarks = [i for i in texts if _labels_rows(table, i)]
    layout.unused += remarks
    block.values = [i for i in values if i not in judges and i not in remarks]


def _labels_rows(table: CellTable, column: int) -> bool:
    """Say whether a text column is different on nearly every row, as sample numbers and remarks are."""
    sample = table.columns[column].sample
    texts = [text for text in sample if kind_of(text) is Kind.TEXT]
    name = key(table.names[column])
    return (
        name in words.REMARK
        or (name in words.COUNTER and len(set(texts)) == len(sample))
        or (len(texts) == len(sample) >= _FEWEST_REMARKS and len(set(texts)) > _UNIQUE_SHARE * len(texts))
    )
