"""Finding the columns that hold the time of a row or of a result."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from softsensor.core.names import listing
from softsensor.historian import vocabulary as words
from softsensor.historian.files.cells import CellTable
from softsensor.historian.options import Ambiguous, ReadOptions, is_none, several
from softsensor.historian.timestamps.dates import month_pattern
from softsensor.historian.timestamps.parsing import counting_unit, numbers_in
from softsensor.historian.timestamps.periods import are_periods
from softsensor.historian.timestamps.zone_names import place_in
from softsensor.historian.timestamps.zones import cell_offset
from softsensor.historian.values.kinds import Kind
from softsensor.historian.vocabulary import key, names_time, ranked

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_BOUND = re.compile("start|begin|^from$|(?P<end>end|stop|^to$)")

# The numbers below are round ones, set so that the public exports and the tests' imitations read rightly.
# Numbers tick like a clock if, of this many steps or more, this share lie this close to the usual step.
_FEWEST_STEPS, _ON_BEAT_SHARE, _BEAT_TOLERANCE = 4, 0.8, 0.02
# A second date that is filled on under this share of the rows of another cannot be the time of the rows.
_SELDOM = 0.5
# "Result time" may have this many more letters, as in "Result entry time", but not a whole other meaning.
_EXTRA_LETTERS = 8


def half_days(table: CellTable, columns: Sequence[int]) -> dict[int, int]:
    """Return the column of AM and PM beside each column of twelve-hour times that has one."""
    return {
        i: half
        for i, half in pairwise(columns)
        if table.columns[half].codes is not None
        and all(text.upper() in ("AM", "PM") for text in table.columns[half].sample)
        and all(
            re.search(r"(^| )(0?[1-9]|1[0-2]):\d\d(:[\d.]+)?$", x) for x in table.columns[i].sample or [""]
        )
    }


def holds_offsets(table: CellTable, column: int) -> bool:
    """Say whether a column gives each row's offset from UTC, or its zone."""
    heading = key(table.names[column])
    if (
        heading.removesuffix("s").removesuffix("minute").removesuffix("min").removesuffix("hour")
        in words.UTC_OFFSET
    ):
        sample = table.columns[column].sample
        return bool(sample) and all(
            place_in(text) or cell_offset(text, "s", None) is not None for text in sample
        )
    # A controller has an offset too, and a furnace has zones.
    return heading in ("offset", "zone", "utc") and all(
        re.fullmatch(r"(UTC|GMT)?[-+]\d\d:?[034][05]|Z|UTC|[A-Z][a-z]+/\w+", text)
        for text in table.columns[column].sample or [""]
    )


def time_columns(
    table: CellTable, kinds: Mapping[int, Kind], free: list[int], options: ReadOptions
) -> list[tuple[int, ...]]:
    """Return each time that a row has, as the columns that make it up."""
    if is_none(options.time_column):
        return []
    if options.time_column is not None:
        given = [table.find(name, options.spell("time_column")) for name in several(options.time_column)]
        return [(i,) for i in given] if options.layout == "pairs" else [tuple(given)]
    dated = [i for i in free if kinds[i] is Kind.TIME]
    named = [i for i in free if kinds[i] is not Kind.BLANK and names_time(table.names[i])]
    counting = [i for i in free if kinds[i] is Kind.NUMBER and _counts_time(table, i, first=i == free[0])]
    if options.time_format and not dated:
        dated = [i for i in named if kinds[i] is not Kind.CLOCK] or named or free[:1]
    sizes = {i: table.columns[i].numeric().sum() for i in dated + counting} if dated and counting else {}
    if not dated or (counting and max(map(sizes.__getitem__, dated)) < _SELDOM * sizes[counting[0]]):
        dated = counting
    if dated:
        clocks: list[tuple[int, ...]] = []
        for i in dated:
            taken = {j for clock in clocks for j in clock}
            if i not in taken:
                beside = [
                    j
                    for j in (i + 1, i - 1, *_namesakes(table, i, free))
                    if j in free and j not in taken and _is_clock_of(table, i, j, kinds)
                ]
                clocks.append((i, *beside[:1]))
        return clocks
    calendar = ranked(table.names, free, _CALENDAR)
    in_order = tuple(key(table.names[i]) for i in calendar) == _CALENDAR[: len(calendar)]
    if in_order and (len(calendar) > 2 or (len(calendar) == 2 and _has_a_row_a_month(table, calendar))):
        return [tuple(calendar)]
    for i in free:
        # Months are the last resort: beside full dates, they only help to group the rows.
        headed = i in named or key(table.names[i]) in words.MONTH
        if (headed or (i == free[0] and kinds[i] is Kind.TEXT)) and month_pattern(table.columns[i].sample):
            return [(i,)]
    for i in named:
        if kinds[i] is Kind.TEXT:
            raise Ambiguous(
                f"Cannot read times such as {table.columns[i].sample[0]!r} in {table.name(i)!r}. Give their "
                f"pattern, such as {options.spell('time_format', '%d.%m.%Y %H:%M')}, or "
                f"{options.spell('time_column', 'none')} to take the rows in file order."
            )
    return []


def _has_a_row_a_month(table: CellTable, columns: list[int]) -> bool:
    years, months = (numbers_in(table, i) for i in columns)
    counts = 12 * years + months
    return (
        bool(np.all((years > 1900) & (months >= 1) & (months <= 12))) and len(np.unique(counts)) == table.size
    )


def _namesakes(table: CellTable, date: int, columns: list[int]) -> list[int]:
    """Return the columns that are headed as the time of a date, as "Sample time" is of "Sample date"."""

    def stem(column: int) -> str:
        return re.sub("date|time|datum|uhrzeit|zeit", "", key(table.names[column]))

    return [
        i
        for i in columns
        if i != date
        and (
            key(table.names[i]) in words.PERIOD
            or (names_time(table.names[i]) and stem(i) in ("", stem(date)))
        )
    ]


def _counts_time(table: CellTable, column: int, *, first: bool) -> bool:
    """Say whether a column of numbers holds Excel serials, epoch times or digits such as 20240301."""
    name = table.names[column]
    named = names_time(name) or (re.search("date|time", key(name)) and words.RESULTED.search(key(name)))
    if not (named or first):
        return False
    numbers = numbers_in(table, column)
    compact = (
        all(
            re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d\d)?", text)
            for text in table.columns[column].sample
            if text[0].isdigit()
        )
        and not np.isnan(numbers).all()
    )
    if not compact and counting_unit(numbers) is None:
        return False
    if named:
        return True
    # Under any other heading, only the beat of a clock tells it from a flow or a totaliser.
    steps = np.diff(numbers[~np.isnan(numbers)])
    if len(steps) < _FEWEST_STEPS:
        return False
    on_beat = np.abs(steps - np.median(steps)) < _BEAT_TOLERANCE * np.abs(np.median(steps))
    return bool(on_beat.mean() > _ON_BEAT_SHARE or (not name and np.all(steps > 0)))


def _has_hours(table: CellTable, column: int) -> bool:
    """Say whether a column's dates have times of day other than midnight."""
    hours = re.compile(r"[ T](?!00?:00|12:00(:00)? AM)\d\d?:\d\d|^\d{9,}$|^\d{5}[.,]\d+$")
    return any(map(hours.search, table.columns[column].sample))


def _is_clock_of(table: CellTable, date: int, other: int, kinds: Mapping[int, Kind]) -> bool:
    """Say whether the column ``other`` holds the time of day for a column of bare dates."""
    if _has_hours(table, date):
        return False
    name, sample = table.names[other], table.columns[other].sample
    if kinds[other] is Kind.TIME:
        return all(re.match("1899-12-3|1900-01-01|1970-01-01", text) for text in sample)
    headed_so = key(name) in words.PERIOD
    if (headed_so or names_time(name)) and are_periods(sample, headed_so=headed_so):
        return True
    named = names_time(name) or key(name) in ("hour", "hourending", "hourbeginning", "hhmm")
    return kinds[other] is Kind.CLOCK or (
        named
        and all(re.fullmatch(r"\d{1,6}|\d\d?(\.\d+){1,2}(e-\d+)?", text) for text in sample)
        and bool(sample)
    )


def is_result_time(table: CellTable, clock: tuple[int, ...]) -> bool:
    """Say whether a time is headed as that of a result's analysis, approval or report."""
    name = key(table.names[clock[0]])
    rest = re.sub("date|time|stamp|at|on|of|utc|local", "", words.RESULTED.sub("", name, count=1))
    return (
        bool(words.RESULTED.search(name)) and not words.SAMPLED.search(name) and len(rest) <= _EXTRA_LETTERS
    )


def result_time(
    table: CellTable, clocks: list[tuple[int, ...]], kinds: Mapping[int, Kind], options: ReadOptions
) -> tuple[int, ...]:
    """Return the columns of the time at which a result became known, if there are any."""
    if is_none(options.result_time_column):
        return ()
    if options.result_time_column:
        column = table.find(options.result_time_column, options.spell("result_time_column"))
        return next((clock for clock in clocks if column in clock), (column,))
    if options.time_column is not None:
        clocks = clocks + [
            (i,) for i, kind in kinds.items() if kind is Kind.TIME and not any(i in c for c in clocks)
        ]
    found = [clock for clock in clocks if is_result_time(table, clock)]
    if options.time_column is not None:
        found = [clock for clock in found if clock != clocks[0]]
    # Of the times of analysis and of approval, the later step stands further right.
    return found[-1] if found and len(found) < len(clocks) else ()


def main_time(
    table: CellTable, clocks: list[tuple[int, ...]], options: ReadOptions
) -> tuple[tuple[int, ...], Ambiguous | None]:
    """Return the time that is headed as that of sampling or of the row, and any question about it."""

    def rank(clock: tuple[int, ...]) -> tuple[bool, bool, bool, bool, int]:
        name = table.names[clock[0]]
        bound = _BOUND.search(key(name))
        unknown = bool(name) and not names_time(name) and not (bound and bound[0] == key(name))
        # A historian's average is known only when its interval ends. A sample is dated by its start.
        side = 0 if bound is None else 1 + (bool(bound["end"]) == options.lab)
        days_only = len(clock) == 1 and not _has_hours(table, clock[0])
        return is_result_time(table, clock), not words.SAMPLED.search(key(name)), unknown, days_only, side

    counts = {clock: table.columns[clock[-1]].numeric().sum() if clocks[1:] else 0 for clock in clocks}
    ordered = sorted((c for c in clocks if counts[c] >= _SELDOM * max(counts.values())), key=rank) or [()]
    if len(ordered) > 1 and rank(ordered[0])[:3] == rank(ordered[1])[:3] == (False, True, True):
        return ordered[0], Ambiguous(
            f"The times could be those in {listing(table.name(clock[0]) for clock in ordered)}. Name the "
            f"column of measuring or sampling times with {options.spell('time_column')}."
        )
    return ordered[0], None
