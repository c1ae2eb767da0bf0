"""From a table and its layout to signals."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.core.text import counted
from softsensor.historian.files.cells import Table, column_letter
from softsensor.historian.layout.quality_columns import completed
from softsensor.historian.layout.roles import Block, Layout, find_layout
from softsensor.historian.layout.special_rows import (
    account_for_timeless,
    filled_down,
    refuse_stacked,
    row_numbers,
)
from softsensor.historian.layout.tag_names import RowTags, row_tags, with_hidden_keys
from softsensor.historian.layout.time_columns import with_half_days
from softsensor.historian.layout.vocabulary import (
    ASSET,
    CENSORS,
    PRODUCT,
    SAMPLE_POINT,
    VALUE,
    key,
    same_unit,
    unit_in_name,
)
from softsensor.historian.options import ReadOptions
from softsensor.historian.resampling.ordering import in_order
from softsensor.historian.signals import Export, Signal
from softsensor.historian.timestamps.microseconds import DAY, NO_TIME, Mask, Times, Zone
from softsensor.historian.timestamps.parsing import Stamps, read_stamps
from softsensor.historian.timestamps.zones import settle_zone
from softsensor.historian.values.numbers import Parsed, decimal_marks, parse_numbers
from softsensor.historian.values.quality_codes import poor_rows
from softsensor.historian.values.readings import to_signal, with_qualifiers


def assemble(table: Table, options: ReadOptions, lone_name: str = "") -> Export:
    """Return a table's signals. ``lone_name`` names a single column that is headed only "Value"."""
    opening = len(table.notes)
    table, layout = _laid_out(table, options)
    cells = _values(table, layout, options)
    clocks, options = _clocks(table, layout, options)
    if (stamps := clocks[0][1]) and len(clocks) == 1 and not options.tag_column and options.layout != "wide":
        numbers = {column: parsed.numbers for column, (parsed, _) in cells.items()}
        layout = with_hidden_keys(table, layout, stamps.times, numbers, lab=options.lab)
        clocks = [(layout.blocks[0], stamps)]
    table.notes[opening:opening] = [_layout_note(table, layout), *_unused_note(table, layout)]
    columns = [column for block in layout.blocks for column in block.values]
    names = _names(table, columns, lone_name)
    tags = row_tags(table, layout, shorten=options.tag_column is None) if layout.keys else None
    signals: dict[str, Signal] = {}
    zones = []
    for block, stamps in clocks:
        times, zone = _times(table, block, stamps, tags, options)
        zones.append(zone)
        arrivals = _arrivals(table, layout, times, zone, options)
        parts = (
            _wide_parts(table, layout, block, times, names)
            if tags is None
            else _long_parts(table, layout, tags, times, names)
        )
        signals |= {part.name: _signal(part, *cells[part.column], arrivals, options) for part in parts}
    if len({zone is None for zone in zones}) > 1:
        raise InputError(f"Some time columns have a zone and some do not. Give {options.spell('timezone')}.")
    if not signals:
        raise InputError(f"No row has both a time and a name. Check {options.spell('tag_column')}.")
    if tags is None:
        signals = {names[column]: signals[names[column]] for column in columns}
    export = Export(signals, bool(layout.blocks[0].time), zones[0], tuple(table.notes), options.day_first)
    return in_order(export, options, laboratory=options.lab or layout.laboratory)


def _laid_out(table: Table, options: ReadOptions) -> tuple[Table, Layout]:
    """Return a table's layout, and a copy of the table in which each row and column stands on its own."""
    table = with_half_days(replace(table, notes=list(table.notes)))
    layout = find_layout(table, options)
    table = filled_down(table, layout)
    table.names = [layout.names.get(i, name) for i, name in enumerate(table.names)]
    value = layout.blocks[0].values[0]
    table.columns[value] = completed(table, value, layout.stand_ins)
    return table, layout


def _values(table: Table, layout: Layout, options: ReadOptions) -> dict[int, tuple[Parsed, Mask | None]]:
    """Return each value column's cells, and the rows on which their quality is not good."""
    marks = decimal_marks(table, [column for block in layout.blocks for column in block.values], options)
    cells = {column: _cells(table, column, layout, mark, options) for column, mark in marks.items()}
    if options.censored in ("limit", "half"):
        _note_censored(table, [parsed for parsed, _ in cells.values()], options)
    return cells


def _clocks(
    table: Table, layout: Layout, options: ReadOptions
) -> tuple[list[tuple[Block, Stamps | None]], ReadOptions]:
    """Return each block with its times, and the options with the order of day and month that they prove."""
    clocks = []
    for block in _provable_first(table, layout.blocks):
        stamps = read_stamps(table, block.time, layout.witnesses, options) if block.time else None
        if stamps and options.day_first is None:
            options = replace(options, day_first=stamps.day_first)
        clocks.append((block, stamps))
    return clocks, options


def _unused_note(table: Table, layout: Layout) -> list[str]:
    unused = [table.name(i) for i in sorted(layout.unused) if table.columns[i].sample]
    return [f"Columns not used: {listing(unused)}."] if unused else []


def _layout_note(table: Table, layout: Layout) -> str:
    block = layout.blocks[0]
    if layout.keys:
        values = listing(map(table.name, block.values))
        judges = layout.quality.get(block.values[0])
        quality = f", quality in {listing(map(table.name, judges))}" if judges else ""
        keys = listing(map(table.name, layout.keys))
        return f"Long layout, {counted(table.size, 'row')}: names in {keys}, values in {values}{quality}."
    count = counted(sum(len(each.values) for each in layout.blocks), "column")
    if len(layout.blocks) > 1:
        return f"Paired layout: {count} of values, with {len(layout.blocks)} columns of times."
    untimed = "" if block.time else ", with no times"
    return f"Wide layout: {counted(table.size, 'row')} and {count} of values{untimed}."


def _names(table: Table, columns: list[int], lone_name: str) -> dict[int, str]:
    if lone_name and len(columns) == 1 and key(table.names[columns[0]]) in ("", *VALUE):
        return {columns[0]: lone_name}
    counts = Counter(map(table.name, columns))
    if repeated := [name for name, count in counts.items() if count > 1]:
        table.notes.append(f"Several columns are headed {listing(repeated)}; each got its column's letter.")
    return {
        i: f"{table.name(i)} (column {column_letter(i)})" if table.name(i) in repeated else table.name(i)
        for i in columns
    }


def _provable_first(table: Table, blocks: list[Block]) -> list[Block]:
    """Put the longest time column first, since it is the likeliest to prove the order of day and month."""
    return sorted(blocks, key=lambda block: -table.columns[block.time[0]].filled().sum() if block.time else 0)


def _cells(
    table: Table, column: int, layout: Layout, marks: str, options: ReadOptions
) -> tuple[Parsed, Mask | None]:
    parsed = parse_numbers(table, column, marks, options)
    if column in layout.qualifiers:
        codes, signs = table.columns[layout.qualifiers[column]].labels()
        parsed = with_qualifiers(parsed, np.array([*(CENSORS.get(sign, "") for sign in signs), ""])[codes])
    if column not in layout.quality:
        return parsed, None
    has_value = ~np.isnan(parsed.numbers)
    poor = np.logical_or.reduce([poor_rows(table, i, has_value, options) for i in layout.quality[column]])
    return parsed, poor & table.columns[column].filled()


def _note_censored(table: Table, columns: list[Parsed], options: ReadOptions) -> None:
    count = sum(
        int(np.array([bool(each and each.censor) for each in (*parsed.numerals, None)])[parsed.codes].sum())
        for parsed in columns
        if parsed.codes is not None
    )
    taken = "their limit" if options.censored == "limit" else "half a lower limit, or at an upper one"
    if count:
        table.notes.append(f"Censored results were taken at {taken}: {counted(count, 'value')}.")


def _times(
    table: Table, block: Block, stamps: Stamps | None, tags: RowTags | None, options: ReadOptions
) -> tuple[Times, Zone]:
    """Return each row's time (``NO_TIME`` for rows to leave out) and the zone."""
    if stamps is None:
        if tags is not None:
            raise InputError(
                f"A long table needs a column of times. Name it with {options.spell('time_column')}."
            )
        return row_numbers(table, block, options), None
    codes = None if tags is None else tags.codes
    if (timeless := stamps.times == NO_TIME).any():
        account_for_timeless(table, block, timeless, options)
        refuse_stacked(
            table, block, stamps.times, np.zeros(table.size, int) if codes is None else codes, options
        )
    times, zone = settle_zone(stamps, table, block.time, codes, options)
    source = " and ".join(
        repr(table.names[i]) if re.search("[^\\W\\d]", table.names[i]) else f"column {column_letter(i)}"
        for i in block.time
    )
    if not any(note.startswith("Times are from") for note in table.notes):
        shown = "with no time zone" if zone is None else f"and are shown in {zone}"
        table.notes.append(f"Times are from {source}, read {stamps.style}, {shown}.")
    return times, zone


def _arrivals(table: Table, layout: Layout, times: Times, zone: Zone, options: ReadOptions) -> Times | None:
    if not layout.result_time or not table.columns[layout.result_time[0]].sample:
        return None
    column = layout.result_time[0]
    stamps = read_stamps(table, layout.result_time, [], options)
    known = stamps.times != NO_TIME
    if not (stamps.times[known] % DAY).any():
        # A result known only by its date may have come at any time of that day.
        stamps = replace(stamps, times=np.where(known, stamps.times + DAY, NO_TIME))
    arrivals, own_zone = settle_zone(stamps, table, layout.result_time, None, replace(options, dst="later"))
    if known.any() and (own_zone is None) != (zone is None):
        raise InputError(
            f"Only one of the sample and result times has a zone. Give {options.spell('timezone')}."
        )
    early = known & (arrivals < times)
    ignored = f"; those before their sample are ignored, on {counted(int(early.sum()), 'row')}" * bool(
        early.any()
    )
    table.notes.append(f"Results became known at the times in {table.name(column)!r}{ignored}.")
    return np.where(early, NO_TIME, arrivals)


@dataclass(frozen=True)
class _Part:
    """The cells of one signal. ``own_rows`` is true if its rows exist only to carry its values."""

    name: str
    column: int
    rows: np.ndarray | slice
    times: Times
    unit: str
    description: str
    own_rows: bool = False


def _wide_parts(
    table: Table, layout: Layout, block: Block, times: Times, names: dict[int, str]
) -> Iterator[_Part]:
    timed = times != NO_TIME
    rows = slice(None) if timed.all() else np.flatnonzero(timed)
    shared = times[rows]
    units = [] if layout.unit is None else table.columns[layout.unit].labels()[1]
    for i in block.values:
        if not all(same_unit(unit, units[0]) for unit in units):
            raise InputError(f"{names[i]!r} changes its unit: {listing(units)}. Export all in one unit.")
        unit = table.units[i] or unit_in_name(table.names[i]) or "".join(units[:1])
        yield _Part(names[i], i, rows, shared, unit, table.descriptions[i])


def _long_parts(
    table: Table, layout: Layout, tags: RowTags, times: Times, names: dict[int, str]
) -> Iterator[_Part]:
    columns = layout.blocks[0].values
    # A sample point says where, so the heading of the values has to say what.
    by_point = key(table.names[layout.keys[-1]]) in SAMPLE_POINT + PRODUCT + ASSET
    by_point &= key(table.names[columns[0]]) not in ("", *VALUE)
    for tag, rows in tags.groups(times != NO_TIME):
        shared = times[rows]
        for i in columns:
            unit = tag.unit or table.units[i] or unit_in_name(table.names[i])
            if len(columns) == 1 and tag.name and not by_point:
                yield _Part(tag.name, i, rows, shared, unit, tag.description, own_rows=True)
            else:
                name = f"{tag.name}|{names[i]}" if tag.name and len(tags.tags) > 1 else names[i]
                yield _Part(name, i, rows, shared, unit, table.descriptions[i])


def _signal(
    part: _Part, parsed: Parsed, poor: Mask | None, arrivals: Times | None, options: ReadOptions
) -> Signal:
    poor = None if poor is None else poor[part.rows]
    signal = to_signal(part.name, part.times, parsed.take(part.rows), part.unit, poor, options)
    return replace(
        signal,
        # Such a row is written only when there is something to say, so an empty value is a loss of signal.
        bad=np.isnan(signal.values) if part.own_rows else signal.bad,
        description=part.description,
        arrivals=None if arrivals is None else arrivals[part.rows],
    )
