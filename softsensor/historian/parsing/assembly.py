"""From a table and its description to signals."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.historian.description import ClockColumns, ColumnBlock, Role, TableDescription
from softsensor.historian.files.cells import CellTable, NoRows, column_letter, per_row
from softsensor.historian.parsing.special_rows import account_for_timeless, refuse_stacked, row_numbers
from softsensor.historian.parsing.tag_names import RowTags, TagName, row_tags
from softsensor.historian.signals import Signal, fold
from softsensor.historian.timestamps.microseconds import DAY, NO_TIME, Mask, Times, Zone
from softsensor.historian.timestamps.parsing import COUNTS, Stamps, read_times
from softsensor.historian.timestamps.zones import settle_zone
from softsensor.historian.values.numbers import Parsed, parse_numbers
from softsensor.historian.values.quality_codes import is_good, poor_rows
from softsensor.historian.values.readings import holds_states, to_signal, with_qualifiers
from softsensor.historian.vocabulary import CENSORS, VALUE, key, same_unit

# Sample numbers below this may start again with each export or each day, so they identify nothing.
_SMALLEST_SAMPLE_NUMBER = 1000


@dataclass(frozen=True)
class BlockCells:
    """One list of a table with its cells read: the time and tag of each row, and each column of values."""

    block: ColumnBlock
    stamps: Stamps | None
    tags: RowTags | None
    values: dict[int, Parsed]


@dataclass(frozen=True)
class Piece:
    """A signal in file order, and the column that it came from."""

    name: TagName
    signal: Signal
    column: int


def read_blocks(table: CellTable, description: TableDescription) -> list[BlockCells]:
    """Read the times, tag names and values of each list."""
    return [
        BlockCells(
            block,
            read_times(table, clock, description) if (clock := block.clock()) else None,
            row_tags(table, block) if block.keys else None,
            {i: _values(table, description, block, i) for i in block.recorded},
        )
        for block in description.blocks()
    ]


def assemble(
    table: CellTable, description: TableDescription, blocks: list[BlockCells], lone_name: str
) -> tuple[list[Piece], Zone]:
    """Return a table's signals and their zone, and count in the table the values on rows that are left out.

    ``lone_name`` names a single column that is headed only "Value".
    """
    pieces: list[Piece] = []
    zones = []
    for cells in blocks:
        times, zone = _times(table, description, cells)
        kept = times != NO_TIME
        if cells.tags is not None:
            kept = _named(table, cells.block, cells.tags, kept)
        if kept.any():
            zones.append(zone)
        pieces += _pieces(
            table, description, cells, times, kept, _arrivals(table, description, cells.block, times, zone)
        )
    if len({zone is None for zone in zones}) > 1:
        raise InputError(
            f"Some time columns have a zone and some do not. Give {description.spell('timezone')}."
        )
    if not zones:
        raise NoRows(f"No row has both a time and a name. Check {description.spell('tag_column')}.")
    tags = [piece for piece in pieces if not piece.signal.counter]
    if (
        lone_name
        and len(tags) == 1
        and not tags[0].name.keys
        and key(table.names[tags[0].column]) in ("", *VALUE)
    ):
        pieces = [
            replace(each, name=TagName(heading=lone_name)) if each is tags[0] else each for each in pieces
        ]
    _note_censored(table, description, blocks)
    return pieces, zones[0]


def layout_notes(table: CellTable, description: TableDescription) -> Iterator[str]:
    """Say in sentences what the description says of the columns."""
    blocks = description.blocks()
    for block in (block for block in blocks if block.keys):
        values, keys, judges = (
            listing(map(table.name, c)) for c in (block.values, block.keys, block.having(Role.QUALITY))
        )
        quality = f", quality in {judges}" * bool(block.having(Role.QUALITY))
        where = f" from column {column_letter(block.keys[0])}" * (len(blocks) > 1)
        yield (
            f"Long layout{where}, {counted(table.size, 'row')}: names in {keys}, values in {values}{quality}."
        )
    wide = [block for block in blocks if not block.keys]
    count = counted(sum(len(block.values) for block in wide), "column")
    if len(wide) > 1:
        yield f"Paired layout: {count} of values, with {len(wide)} columns of times."
    elif wide:
        untimed = "" if wide[0].clock() else ", with no times"
        yield f"Wide layout: {counted(table.size, 'row')} and {count} of values{untimed}."
    if unused := [table.name(i) for i in unused_columns(description) if table.columns[i].sample]:
        yield f"Columns not used: {listing(unused)}."
    if counters := [table.name(i) for block in wide for i in block.having(Role.COUNTER)]:
        yield (
            f"Set aside {listing(counters)}, which only count{'s' * (len(counters) == 1)} the rows or the "
            f"time. To read one as a tag, give {description.spell('keep_columns', counters[0])}."
        )
    marks = "".join(description.marks(i) for block in blocks for i in block.values)
    if "," in marks:
        yield f"Numbers have decimal commas{' and decimal points' * ('.' in marks)}."
    for i, column in enumerate(description.columns):
        texts = table.columns[i].labels()[1] if column.role is Role.QUALITY else []
        if refused := [text for text in texts if not is_good(text, column.good)]:
            accepted = [text for text in texts if text not in refused]
            yield f"In {table.name(i)!r}, good is {listing(accepted)}; not good is {listing(refused)}."


def unused_columns(description: TableDescription) -> list[int]:
    """Return the columns that are left out."""
    recorded = {i for block in description.blocks() for i in block.recorded}
    used = {
        i
        for block in description.blocks()
        for i, c in block.columns.items()
        if c.role not in (Role.IGNORED, Role.LABEL, Role.EMPTY, Role.COUNTER) or i in recorded
    }
    return [i for i in range(len(description.columns)) if i not in used]


def _values(table: CellTable, description: TableDescription, block: ColumnBlock, column: int) -> Parsed:
    parsed = parse_numbers(table, column, description.marks(column), lab=description.lab)
    if (qualifier := block.first(Role.QUALIFIER, of=column)) is None:
        return parsed
    codes, signs = table.columns[qualifier].labels()
    return with_qualifiers(parsed, per_row([CENSORS.get(sign, "") for sign in signs], codes, ""))


def _note_censored(table: CellTable, description: TableDescription, blocks: list[BlockCells]) -> None:
    if description.censored not in ("limit", "half"):
        return
    count = sum(
        np.count_nonzero(
            per_row([bool(each and each.censor) for each in parsed.numerals], parsed.codes, False)
        )
        for cells in blocks
        for parsed in cells.values.values()
        if parsed.codes is not None
    )
    taken = "their limit" if description.censored == "limit" else "half a lower limit, or at an upper one"
    if count:
        table.notes.append(f"Censored results were taken at {taken}: {counted(int(count), 'value')}.")


def _leave_out(table: CellTable, block: ColumnBlock, rows: Mask, reason: str) -> None:
    """Count the values on some rows under a reason."""
    if rows.any():
        table.left_out += Counter(
            {reason: sum(int((table.columns[i].filled() & rows).sum()) for i in block.recorded)}
        )


def _times(table: CellTable, description: TableDescription, cells: BlockCells) -> tuple[Times, Zone]:
    """Return each row's time (``NO_TIME`` for rows to leave out) and the zone."""
    block, clock = cells.block, cells.block.clock()
    if cells.stamps is None or clock is None:
        if cells.tags is not None:
            raise InputError(
                f"A long table needs a column of times. Name it with {description.spell('time_column')}."
            )
        numbers = row_numbers(table, block, description)
        _leave_out(table, block, numbers == NO_TIME, "in remarks and totals")
        return numbers, None
    codes = None if cells.tags is None else cells.tags.codes
    if (timeless := cells.stamps.times == NO_TIME).any():
        account_for_timeless(table, block, clock.column, timeless, description)
        refuse_stacked(
            table,
            block,
            cells.stamps.times,
            np.zeros(table.size, int) if codes is None else codes,
            description,
        )
        _leave_out(table, block, timeless, "on rows with no readable time")
    times, zone = settle_zone(cells.stamps, table, clock, codes, description)
    _leave_out(table, block, (times == NO_TIME) & ~timeless, "in doubt at a clock change")
    if not any(note.startswith("Times are from") for note in table.notes):
        table.notes.append(_time_note(table, description, clock, zone))
    return times, zone


def _time_note(table: CellTable, description: TableDescription, clock: ClockColumns, zone: Zone) -> str:
    column = description.columns[clock.column]
    source = " and ".join(
        repr(table.names[i]) if re.search(r"[^\W\d]", table.names[i]) else f"column {column_letter(i)}"
        for i in clock.parts
    )
    order = {True: "day first", False: "month first", None: "as written"}[description.day_first]
    form = COUNTS[column.format].what if column.format in COUNTS else column.format
    details = [
        f"read as {form}" if form else f"read {order}",
        f"at the {column.period} of each period" * bool(column.period),
        f"on the clock of {column.zone}" * bool(column.zone),
        "" if clock.utc_offset is None else f"with the offsets in {table.name(clock.utc_offset)!r}",
        "with no time zone" if zone is None else f"and are shown in {zone}",
    ]
    return f"Times are from {source}, {', '.join(filter(None, details))}."


def _named(table: CellTable, block: ColumnBlock, tags: RowTags, timed: Mask) -> Mask:
    """Mark the rows that have both a time and a tag."""
    nameless = timed & (tags.codes < 0)
    if nameless.any() and (lost := nameless & table.any_filled(block.values)).any():
        example = table.quote(block.keys[-1], int(lost.argmax()))
        table.notes.append(f"Left out {counted(int(lost.sum()), 'row')} that name no tag, such as {example}.")
        _leave_out(table, block, lost, "on rows that name no tag")
    return timed & ~nameless


def _arrivals(
    table: CellTable, description: TableDescription, block: ColumnBlock, times: Times, zone: Zone
) -> Times | None:
    if (clock := block.clock(Role.RESULT_TIME)) is None or not table.columns[clock.column].sample:
        return None
    stamps = read_times(table, clock, description)
    known = stamps.times != NO_TIME
    if not (stamps.times[known] % DAY).any():
        # A result known only by its date may have come at any time of that day.
        stamps = replace(stamps, times=np.where(known, stamps.times + DAY, NO_TIME))
    # A zone that is stated for the sampling time serves the result time too.
    sampling = block.clock()
    if sampling and not block.columns[clock.column].zone:
        clock = replace(
            clock, utc_offset=sampling.utc_offset if clock.utc_offset is None else clock.utc_offset
        )
        description = description.changed({clock.column: {"zone": block.columns[sampling.column].zone}})
    arrivals, own_zone = settle_zone(stamps, table, clock, None, description.replace(dst="later"))
    if known.any() and (own_zone is None) != (zone is None):
        raise InputError(
            f"Only one of the sample and result times has a zone. Give {description.spell('timezone')}."
        )
    early = known & (arrivals < times)
    ignored = f"; those before their sample are ignored, on {counted(int(early.sum()), 'row')}" * bool(
        early.any()
    )
    table.notes.append(f"Results became known at the times in {table.name(clock.column)!r}{ignored}.")
    return np.where(early, NO_TIME, arrivals)


def _sample_ids(
    table: CellTable, description: TableDescription, block: ColumnBlock, times: Times
) -> np.ndarray | None:
    """Return each row's sample, if the file has names for them that stand for one sampling time each."""
    if not description.lab or (column := block.first(Role.SAMPLE_ID)) is None:
        return None
    codes, texts = table.columns[column].labels()
    is_count = any(text.isdecimal() and int(text) < _SMALLEST_SAMPLE_NUMBER for text in texts)
    known = (codes >= 0) & (times != NO_TIME)
    if is_count or (pd.Series(times[known]).groupby(codes[known]).nunique() > 1).any():
        return None
    return per_row(np.array(texts, dtype=object), codes, "")


def _pieces(
    table: CellTable,
    description: TableDescription,
    cells: BlockCells,
    times: Times,
    kept: Mask,
    arrivals: Times | None,
) -> Iterator[Piece]:
    block, ids = cells.block, _sample_ids(table, description, cells.block, times)
    poor = {i: poor_rows(table, block, i) for i in cells.values}
    declared, shared = set(map(fold, description.states)), times[:0]
    for tag, unit, text, rows in _series(table, cells, kept):
        own = times[rows]
        # Tags that are recorded together keep one array of times.
        shared = shared if np.array_equal(own, shared) else own
        for i, whole in cells.values.items():
            column, parsed = block.columns[i], whole.take(rows)
            by_heading = not tag.keys or column.in_name or len(cells.values) > 1
            name = replace(tag, heading=table.name(i)) if by_heading else tag
            own_poor = None if (flags := poor[i]) is None else flags[rows]
            # A column of a long table holds many tags, so there each tag's cells decide.
            states = column.role is Role.STATE or bool(declared and declared & name.spellings())
            states = states or (bool(tag.keys) and holds_states(parsed, own_poor, description.missing))
            own_unit = (unit or column.unit) if tag.keys else (column.unit or unit)
            signal = to_signal(shared, parsed, own_unit, own_poor, description, states=states)
            signal = replace(
                signal,
                # A tag's own row is written only when there is something to say, so an empty one is a loss of
                # signal.
                bad=signal.bad if by_heading else np.isnan(signal.values),
                description=column.description if by_heading else text,
                arrivals=None if arrivals is None else arrivals[rows],
                ids=None if ids is None else ids[rows],
                counter=column.role is Role.COUNTER,
            )
            yield Piece(name, signal, i)


def _series(
    table: CellTable, cells: BlockCells, kept: Mask
) -> Iterator[tuple[TagName, str, str, np.ndarray | slice]]:
    """Yield the name, unit, description and rows of each tag; for a wide table, one without a name."""
    if cells.tags is not None:
        yield from ((tag.name, tag.unit, tag.description, rows) for tag, rows in cells.tags.groups(kept))
        return
    rows = slice(None) if kept.all() else np.flatnonzero(kept)
    column = cells.block.first(Role.UNIT)
    units = [] if column is None else table.columns[column].take(np.flatnonzero(kept)).labels()[1]
    if not all(same_unit(unit, units[0]) for unit in units):
        name = table.name(cells.block.values[0])
        raise InputError(f"{name!r} changes its unit: {listing(units)}. Export all in one unit.")
    yield TagName(), "".join(units[:1]), "", rows
