"""What a table of tags must be like, tested on the result whatever the headings say.

A reading that fails here is refused with its cause, or draws a warning. Where the user has stated the
layout, by an option or a description, that word stands.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.historian import vocabulary as words
from softsensor.historian.description import Role, TableDescription
from softsensor.historian.files.cells import CellTable
from softsensor.historian.options import Ambiguous, ReadOptions
from softsensor.historian.parsing.assembly import BlockCells, Piece, unused_columns
from softsensor.historian.parsing.counters import counters_in
from softsensor.historian.parsing.tag_names import with_naming
from softsensor.historian.signals import Signal, fold
from softsensor.historian.timestamps.dates import is_partial_date
from softsensor.historian.timestamps.microseconds import DAY, NO_TIME
from softsensor.historian.timestamps.parsing import counting_unit, numbers_in
from softsensor.historian.values.kinds import Kind, column_kind, kind_of, summary_rows
from softsensor.historian.values.readings import BAD_QUALITY, CENSORED
from softsensor.historian.vocabulary import key

# This many tags, most with fewer than this many values and on this share of the times, are labels of rows.
_MANY_TAGS, _FEW_VALUES, _NEARLY_EMPTY = 100, 5, 0.02
# So many columns fill a row's period of so many days. A day has 25 hours when the clocks go back.
_PERIODS = {24: 1, 25: 1, 48: 1, 50: 1, 96: 1, 100: 1, 31: 29.5}
# Fewer numbers than this are settings or remarks, and fewer dated rows above a table its query.
_FEWEST_UNREAD, _FEWEST_ROWS_ABOVE = 20, 5


def check_columns(table: CellTable, description: TableDescription, options: ReadOptions) -> None:
    """Refuse columns that are no tags, but the days of a table that lies on its side."""
    blocks = description.blocks()
    names = [table.names[i] for block in blocks for i in block.values]
    # Numbers such as 1-2 may well name tags, but not beside a column of names in a table without times.
    on_its_side = blocks[0].clock() is None and (
        len(names) >= 12 or Kind.TEXT in map(column_kind, table.columns[:3])
    )
    dates = [
        name
        for name in names
        if kind_of(name) in (Kind.TIME, Kind.CLOCK) or is_partial_date(name, sure=not on_its_side)
    ]
    days = [name for name in names if name.isdecimal()]
    if on_its_side and len(days) > 2 and _count_days_or_years(list(map(int, days))):
        dates += days
    if len(dates) > max(len(names) / 2, 1) and options.layout is None:
        raise _across(dates, options)


def _count_days_or_years(numbers: list[int]) -> bool:
    in_step = numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    are_dates = 1950 < numbers[0] < numbers[-1] < 2100 or counting_unit(np.array(numbers, float)) is not None
    return in_step and (are_dates or (numbers[0] < 2 and len(numbers) in (12, 24, 28, 29, 30, 31)))


def check_periods(table: CellTable, blocks: Sequence[BlockCells], options: ReadOptions) -> None:
    """Refuse a row for each day with a column for each hour, or one for each month with one for each day."""
    cells = blocks[0]
    if options.layout or cells.stamps is None or len(cells.block.values) < min(_PERIODS):
        return
    series = defaultdict(list)
    for i in cells.block.values:
        if re.search(r"\d", table.names[i]):
            series[re.sub(r"(?i)[\W\d_]|[ap]\.?m\b", "", table.names[i])].append(i)
    gaps = np.diff(np.unique(cells.stamps.times[cells.stamps.times != NO_TIME])) / DAY
    for stem, columns in series.items():
        if not (len(gaps) and np.isclose(gaps.min(), _PERIODS.get(len(columns), 0), rtol=0.1)):
            continue
        # Channels are numbered too, but their letters are no "h" or "Hour", and they do not run on.
        is_headed_so = re.fullmatch(r"(?i)|h|he|hr|hour\w*|d|day", stem)
        if is_headed_so or _runs_on([cells.values[i].numbers for i in columns]):
            raise _across([table.names[i] for i in columns], options)


def _runs_on(columns: list[Array]) -> bool:
    """Say whether each row ends nearer to where the next begins than to where it began itself."""
    rows = np.column_stack(columns)
    onward, back = np.abs(rows[1:, 0] - rows[:-1, -1]), np.abs(rows[:-1, 0] - rows[:-1, -1])
    nearer, farther = np.sum(onward < back / 2), np.sum(back < onward / 2)
    return bool(nearer > max(len(onward) / 2, 3 * farther, 4))


def _across(names: list[str], options: ReadOptions) -> InputError:
    return InputError(
        f"The times run across the columns: {listing(names, 3)}. Transpose the table, so that each row "
        f"is one time. If those are the names of tags, give {options.spell('layout', 'wide')}."
    )


def with_only_tags(
    table: CellTable, description: TableDescription, blocks: Sequence[BlockCells], options: ReadOptions
) -> TableDescription:
    """Set aside the columns that only count rows or time, and those of addresses or versions."""
    named = set(map(fold, options.texts("value_column") + options.texts("states")))
    numbers: set[int] = set()
    counters: dict[int, dict[str, Role]] = {}
    texts: dict[int, dict[str, Role]] = {}
    for cells in blocks:
        own = {i: cells.values[i] for i in cells.block.having(Role.VALUE) if fold(table.name(i)) not in named}
        numbers |= {i for i in cells.block.values if not np.isnan(cells.values[i].numbers).all()}
        if not own or (cells.block.keys and len(cells.block.values) == 1):
            continue
        times = None if cells.stamps is None else cells.stamps.times
        known = [numbers_in(table, i) for i in cells.block.having(Role.COUNTER)]
        for i in counters_in(cells.block, {i: each.numbers for i, each in own.items()}, times, known):
            counters[i] = {"role": Role.IGNORED if cells.block.keys else Role.COUNTER}
        texts |= {i: {"role": Role.IGNORED} for i in own if i not in numbers and _holds_addresses(table, i)}
    # If nothing else is measured, these are what the user has come for: ramps, or made-up data.
    if not numbers - set(counters) or not (changes := counters | texts):
        return description
    description = with_naming(description.changed(changes), table, shorten=options.tag_column is None)
    return description.with_options(options)


def _holds_addresses(table: CellTable, column: int) -> bool:
    """Say whether a column's texts, such as 10.0.0.1, are neither numbers nor errors, and have no words."""
    sample = table.columns[column].sample
    return bool(sample) and all(kind_of(x) is Kind.TEXT and not re.search(r"[^\W\d]{2}", x) for x in sample)


def check_tags(pieces: Sequence[Piece], table: CellTable, description: TableDescription) -> None:
    """Refuse hundreds of tags with hardly a value each, or warn of them if the headings vouch for them."""
    signals = [piece.signal for piece in pieces if piece.name.keys]
    if len(signals) < _MANY_TAGS or description.fixed_names:
        return
    usual = int(np.median([len(signal.times) for signal in signals]))
    if usual >= _FEW_VALUES or usual > _NEARLY_EMPTY * len(np.unique(np.hstack([s.times for s in signals]))):
        return
    block = next(block for block in description.blocks() if block.keys)
    problem = (
        f"With the names in {listing(map(table.name, block.keys))}, there are {len(signals):,} tags, most of "
        f"them with {counted(usual, 'value')} or fewer. If those are not the names of tags, give "
        f"{description.spell('tag_column')} or {description.spell('layout', 'wide')}."
    )
    headed = words.TAG_ONLY + words.ANALYSIS + words.COMPONENT + words.SAMPLE_POINT
    if len(block.values) > 1 or not all(key(table.names[i]) in headed or i in table.keys for i in block.keys):
        raise Ambiguous(f"{problem} If they are, give those columns as the tag columns.")
    table.warnings.append(problem)


def unread_warnings(
    table: CellTable, description: TableDescription, blocks: Sequence[BlockCells], above: Sequence[list[str]]
) -> Iterator[str]:
    """Say so if most of a table's numbers were not read, or if rows of data stand above its headings."""
    kinds = [set(map(kind_of, row[:20])) for row in above if not any(map(words.is_summary, row[:20]))]
    if (dated := sum({Kind.TIME, Kind.NUMBER} <= each for each in kinds)) >= _FEWEST_ROWS_ABOVE:
        yield (
            f"{dated:,} rows with times and numbers above row {table.first_row} were not read. To read that "
            f"table instead, give {description.spell('header_row')}."
        )
    read = unplaced = 0
    for cells in blocks:
        lost = np.zeros(table.size, bool) if cells.stamps is None else cells.stamps.times == NO_TIME
        lost |= False if cells.tags is None else cells.tags.codes < 0
        data = lost & ~summary_rows(table) if lost.any() else lost
        for i in cells.block.values:
            read += int(np.count_nonzero(table.columns[i].filled() & ~lost))
            unplaced += int(np.count_nonzero(~np.isnan(cells.values[i].numbers[data])))
    labels = [i for i in unused_columns(description) if description.columns[i].role is Role.LABEL]
    measured = {table.name(i): int(table.columns[i].filled().sum()) for i in labels if _is_measured(table, i)}
    unread = {
        "above the headings": sum(cell[:1].isdigit() for row in above for cell in row),
        "on rows without a time or a name": unplaced,
        f"in the columns {listing(measured, 4)}": sum(measured.values()),
        "in tables below": table.left_out["in tables below"],
        "beyond the described columns": table.left_out["beyond the described columns"],
    }
    if (total := sum(unread.values())) > max(read, _FEWEST_UNREAD):
        yield (
            f"Most of the numbers were not read: {total:,}, against {read:,} that were. They are chiefly "
            f"{max(unread, key=unread.__getitem__)}. Check how the file was read with 'softsensor inspect'."
        )


def _is_measured(table: CellTable, column: int) -> bool:
    """Tell measurements from the limits, codes and places that stand beside results, which seldom vary."""
    sample = table.columns[column].sample
    varies = len(set(sample)) > len(sample) / 2 and not all(map(str.isdecimal, sample))
    return varies and column_kind(table.columns[column]) is Kind.NUMBER


def without_measurements(signals: Sequence[Signal]) -> list[str]:
    """Return a warning if a whole source has rows, but neither numbers nor the errors that replace them."""
    tags = [signal for signal in signals if not signal.counter and len(signal.times)]
    if not tags or any(not each.states and np.isfinite(each.values).any() for each in tags):
        return []
    texts = dict.fromkeys(text for each in tags for text in (*each.states, *each.rejected))
    if texts and all(words.is_error(text) or text in (BAD_QUALITY, *CENSORED.values()) for text in texts):
        return []
    found = listing(texts, 3) if texts else "empty cells"
    return [f"There are no measured values, only {found}. Check that this is the right file."]
