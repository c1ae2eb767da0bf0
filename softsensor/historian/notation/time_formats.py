"""How a column writes its times: as a count or as text, in which order, and in which zone."""

import re
from typing import Any

import numpy as np

from softsensor.core.errors import InputError
from softsensor.historian import vocabulary as words
from softsensor.historian.description import ClockColumns, ColumnBlock, Role, TableDescription
from softsensor.historian.files.cells import CellTable
from softsensor.historian.notation.day_order import day_order
from softsensor.historian.options import Ambiguous
from softsensor.historian.timestamps.dates import month_pattern, read_date
from softsensor.historian.timestamps.microseconds import HOUR, NO_TIME, Times
from softsensor.historian.timestamps.parsing import (
    COUNTS,
    YEAR_FIRST,
    WrittenTimes,
    count_times,
    counting_unit,
    has_written_dates,
    numbers_in,
    read_times,
    written_times,
)
from softsensor.historian.timestamps.periods import are_periods
from softsensor.historian.timestamps.zone_names import (
    ABBREVIATIONS,
    OTHER_MEANINGS,
    abbreviation_hours,
    offset_in,
    offset_name,
    offsets_of,
    place_in,
)
from softsensor.historian.timestamps.zones import cell_offset, start_of
from softsensor.historian.values.numbers import is_numeral
from softsensor.historian.vendors import WINCC_SCALE
from softsensor.historian.vocabulary import key

_STATED_ORDERS = {
    "day": r"d{1,2}\W?m{1,2}\W?y{2,4}|tt\W?mm\W?j{2,4}|(jj|dd|gg)\W?mm\W?a{2,4}|%d\W%m",
    "month": r"m{1,2}\W?d{1,2}\W?y{2,4}|%m\W%d\W%y",
    "year": r"yy\Wm{1,2}\Wd{1,2}",
}
_ZONE_TITLE = re.compile(r"(?i)time ?zone|zeitzone|\btime(stamp)?s? (are )?in\b")
# Offsets lie within 14 hours of UTC.
_MOST_OFFSET = {"h": 14, "min": 14 * 60}


def with_time_formats(table: CellTable, description: TableDescription, *, followed: bool) -> TableDescription:
    """Settle what the description leaves open about each column of times, and check what it states."""
    clocks = [
        (b, c) for role in (Role.TIME, Role.RESULT_TIME) for b in description.blocks() if (c := b.clock(role))
    ]
    # The longest column is the likeliest to prove the order of day and month.
    clocks.sort(
        key=lambda each: -np.count_nonzero(table.columns[each[1].column].filled()) if clocks[1:] else 0
    )
    for block, clock in clocks:
        if not table.columns[clock.column].sample:
            continue
        parts = [description.columns[i] for i in clock.parts]
        heading = " ".join(f"{part.name} {part.unit} {part.description}" for part in parts)
        description = description.changed(
            {clock.column: _format(table, clock, description, heading, followed)}
        )
        if has_written_dates(table, clock, description.columns[clock.column].format):
            written = written_times(table, clock, description)
            if isinstance(written, WrittenTimes):
                stated = {"day": True, "month": False}.get(_stated_order(heading))
                order = day_order(table, clock.column, written, description, stated, _witnesses(table, block))
                description = description.replace(day_first=order)
        if not followed:
            description = description.changed(_zone(table, clock, description, heading))
    return description


def _stated_order(heading: str) -> str:
    """Return what comes first according to a heading such as ``Date (MM/DD/YYYY)``."""
    found = (
        n
        for n, shape in _STATED_ORDERS.items()
        if re.search(f"(?<![a-z])(?:{shape})(?![a-z])", heading.lower())
    )
    return next(found, "")


def _format(
    table: CellTable, clock: ClockColumns, description: TableDescription, heading: str, followed: bool
) -> dict[str, Any]:
    cells, column = table.columns[clock.column], description.columns[clock.column]
    if cells.stamps is not None and len(clock.parts) == 1 and not column.format:
        return {}
    numerals = [text for text in cells.sample if is_numeral(text) and not read_date(text)]
    numbers = numbers_in(table, clock.column) if numerals and not clock.calendar else np.zeros(0)
    form, unit = column.format, counting_unit(numbers)
    if unit == "excel" and table.date1904:
        unit = "excel1904"
    if followed and form in COUNTS and COUNTS[form].high:
        is_other_count = unit and not COUNTS[form].fits(numbers)
        if is_other_count or (column.zone == "UTC" and not numerals):
            raise InputError(f"The times in {table.name(clock.column)!r} are no longer {COUNTS[form].what}.")
    if not form or (form.startswith("excel") and unit and description.kind == "workbook" and table.date1904):
        short_year = _stated_order(heading) == "year" and any(
            re.match(r"\d\d\D", text) for text in cells.sample
        )
        month = "" if len(clock.parts) > 1 else month_pattern(cells.sample)
        form = unit or month or YEAR_FIRST * short_year
    changes: dict[str, Any] = {"format": form}
    # Small numbers count from the start of a run, not from 1970 in Greenwich.
    if form in COUNTS and COUNTS[form].in_utc and COUNTS[form].fits(numbers) and not column.zone:
        changes["zone"] = "UTC"
    last = clock.parts[-1]
    headed_so = key(table.names[last]) in words.PERIOD
    if not (column.period or clock.calendar) and are_periods(table.columns[last].sample, headed_so=headed_so):
        # A historian's average is known only when its period ends. A sample is dated by its start.
        changes["period"] = "start" if description.lab else "end"
    return changes


def _witnesses(table: CellTable, block: ColumnBlock) -> dict[str, Times]:
    """Return the columns that give the time once more as a number, which can settle day against month."""
    found: dict[str, Times] = {}
    for i in block.having(Role.IGNORED, Role.COUNTER):
        if words.names_time(table.names[i]) and any(map(is_numeral, table.columns[i].sample)):
            for numbers in (numbers_in(table, i), numbers_in(table, i) / WINCC_SCALE):
                if unit := counting_unit(numbers):
                    found.setdefault(table.name(i), count_times(numbers, unit))
    return found


def _zone(
    table: CellTable, clock: ClockColumns, description: TableDescription, heading: str
) -> dict[int, dict[str, Any]]:
    """Return the zone that a heading names, or how to read a column of offsets."""
    if description.columns[clock.column].zone:
        return {}
    if zone := _zone_in_heading(table, clock, description, heading):
        return {clock.column: {"zone": zone}}
    if clock.utc_offset is None:
        # Times with no zone are right as they stand. Only a zone that the user gives can misplace them.
        stated = [text for text in table.titles if _ZONE_TITLE.search(text)] if description.timezone else []
        zone = _zone_in_heading(table, clock, description, "".join(stated[:1]))
        return {clock.column: {"zone": zone}} if zone else {}
    texts = [
        text for text in table.columns[clock.utc_offset].labels()[1] if text != table.names[clock.utc_offset]
    ]
    places = set(map(place_in, texts))
    if len(places) == 1 and None not in places:
        return {clock.column: {"zone": places.pop()}, clock.utc_offset: {"role": Role.IGNORED, "of": ()}}
    unit = _offset_unit(texts, table.names[clock.utc_offset])
    if all(cell_offset(text, unit, description.timezone) is None for text in texts):
        return {clock.utc_offset: {"role": Role.IGNORED, "of": ()}}
    return {clock.utc_offset: {"format": unit}}


def _offset_unit(texts: list[str], heading: str) -> str:
    """Return the unit of offsets that are plain numbers, or nothing for those like +0530."""
    numbers = [
        abs(float(text.replace(",", "."))) for text in texts if re.fullmatch(r"[-+]?\d+([.,]\d+)?", text)
    ]
    if not numbers or all(re.fullmatch(r"[-+](0\d|1[0-4])[034][05]", text) for text in texts):
        return ""
    if re.search("(?i)min", heading):
        return "min"
    return next(
        (unit for unit, most in _MOST_OFFSET.items() if max(numbers) <= most),
        "s" if max(numbers) >= 3600 else "",
    )


def _zone_in_heading(
    table: CellTable, clock: ClockColumns, description: TableDescription, heading: str
) -> str:
    given = description.timezone
    if place := place_in(heading):
        # A user who gives that zone's winter offset knows that this clock never changes.
        return "" if given and offsets_of(given) == offsets_of(place)[:1] else place
    if (hours := offset_in(heading)) is not None:
        if label := re.search(r"\((?:UTC|GMT)[-+−][\d:]+\) *(?!Time|Date)[A-Z][a-z]{2}.*", heading):
            # Windows labels a zone by its winter offset all the year, so that alone does not place a time.
            if not given or offsets_of(given)[0] != hours:
                raise Ambiguous(
                    f"The times are in {label[0].strip()!r}, which does not say whether the clock "
                    "changes for summer time. Give a zone with that offset in winter, or "
                    f"{description.spell('timezone', offset_name(hours))} if it never changes."
                )
            return ""
        return offset_name(hours) if hours else "UTC"
    letters = [word.lower() for word in re.findall(r"(?<![A-Za-z])[A-Z]{3,4}(?![A-Za-z])", heading)]
    names = [name for name in letters if name in ABBREVIATIONS or name in OTHER_MEANINGS]
    if not names or (hours := abbreviation_hours(names[0], given, 2024)) is None:
        return ""
    if given:
        return "" if hours in offsets_of(given) else offset_name(hours)
    place = ABBREVIATIONS[names[0]][1]
    if (
        len({ABBREVIATIONS[name] for name in names if name in ABBREVIATIONS}) > 1
        or len(offsets_of(place)) == 1
    ):
        return place
    wall = read_times(table, clock, description).times
    wall = wall[wall != NO_TIME][:: max(len(wall) // 1000, 1)]
    if np.array_equal(wall - start_of(wall, place), np.full(len(wall), round(hours * HOUR))):
        return place
    table.notes.append(
        f"The heading says {names[0].upper()}, but not whether the clock changes for summer time, so "
        "the times "
        f"have no zone. Give {description.spell('timezone', place)} if it does, or '{offset_name(hours)}'."
    )
    return ""
