"""Reading a column of times: text in any one style or several, Excel serials and epoch numbers."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.historian.files.cells import Cells, Table, encode
from softsensor.historian.options import Ambiguous, ReadOptions
from softsensor.historian.timestamps.dates import Written, read_date
from softsensor.historian.timestamps.day_order import DateColumn, day_order
from softsensor.historian.timestamps.microseconds import (
    DAY,
    HOUR,
    MINUTE,
    NO_TIME,
    SECOND,
    Mask,
    Times,
    Zone,
    from_index,
)
from softsensor.historian.values.numbers import is_numeral, parse_numbers, proven_marks

# The length of each unit and the number at 1970, then the numbers that mean about 1980 to 2065.
_COUNTS = {
    "excel": (DAY, 25569, 29000, 60000),
    "s": (SECOND, 0, 3e8, 3e9),
    "ms": (1000, 0, 3e11, 3e12),
    "us": (1, 0, 3e14, 3e15),
    "ns": (1e-3, 0, 3e17, 3e18),
    "min": (MINUTE, 0, 0, 0),
    "h": (HOUR, 0, 0, 0),
    "d": (DAY, 0, 0, 0),
}
_SPLIT = (
    r"^(?P<date>[^:]*[ T])(?P<clock>\d\d?:\d\d(?::\d\d)?)(?:[.,](?P<fraction>\d+))?(?P<rest>(?:[^:\d].*)?)$"
)


@dataclass(frozen=True)
class Stamps:
    """A column's times, ``NO_TIME`` where there is none. The ``zoned`` ones are in UTC.

    ``day_first`` is the order that the dates proved, and ``zone`` the one that the source named.
    """

    times: Times
    zoned: Mask
    style: str
    day_first: bool | None = None
    zone: Zone = "UTC"


def counting_unit(numbers: Array) -> str | None:
    """Return the unit in which numbers count time, if most are plausible dates in it."""
    numbers = numbers[~np.isnan(numbers)]
    for unit, (_, _, low, high) in _COUNTS.items():
        if len(numbers) and np.mean((numbers > low) & (numbers < high)) >= 0.8:
            return unit
    return None


def numbers_in(table: Table, column: int) -> Array:
    """Return the cells of a time column that are numbers."""
    marks = "".join(proven_marks(table.columns[column].texts)) or table.decimal or "."
    return parse_numbers(table, column, marks, ReadOptions()).numbers


def read_stamps(table: Table, columns: tuple[int, ...], witnesses: list[int], options: ReadOptions) -> Stamps:
    """Read the time from one column, from a date and a time of day, or from year, month, day and so on.

    ``witnesses`` are columns that give the time again as a number, which can settle day against month.
    """
    cells = table.columns[columns[0]]
    if len(columns) == 1 and cells.stamps is not None:
        zoned = np.full(cells.size, cells.stamps.tz is not None)
        return Stamps(from_index(cells.stamps), zoned, "as stored", zone=cells.stamps.tz)
    if options.time_format and "%" in options.time_format:
        return _by_format(_joined(table, columns), options)
    if options.time_format and options.time_format not in _COUNTS:
        raise InputError(
            f"{options.spell('time_format')} is a pattern such as '%d.%m.%Y %H:%M', or one of "
            f"{', '.join(_COUNTS)} for numbers; got {options.time_format!r}."
        )
    counted = None
    counts = any(is_numeral(text) and (options.time_format or not read_date(text)) for text in cells.sample)
    if len(columns) <= 2 and counts:
        numbers = numbers_in(table, columns[0])
        if unit := options.time_format or counting_unit(numbers):
            counted = _by_count(numbers, unit, given=bool(options.time_format))
            if len(columns) == 2:
                clock = _read_text("1970-01-01 " + _clock_text(table.columns[columns[1]]).fillna(""))
                valid = (counted.times != NO_TIME) & (clock != NO_TIME)
                return replace(counted, times=np.where(valid, counted.times // DAY * DAY + clock, NO_TIME))
            if not (cells.filled() & np.isnan(numbers)).any():
                return counted
    written = _by_text(_joined(table, columns), table, columns[0], witnesses, options)
    if len(columns) == 2:
        written = replace(written, times=_past_midnight(written.times, cells.filled()))
    if counted is None:
        return written
    numeric = written.times == NO_TIME
    times, zoned = (
        np.where(numeric, counted.times, written.times),
        np.where(numeric, counted.zoned, written.zoned),
    )
    return replace(written, times=times, zoned=zoned, style=f"{written.style}, and {counted.style}")


def _past_midnight(times: Times, dated: Mask) -> Times:
    """Move to the next day the small hours that follow an evening under one date, as on a shift sheet."""
    rows = np.flatnonzero(times != NO_TIME)
    known, dated = times[rows], dated[rows]
    if dated.all() or (np.diff(known[dated]) < 0).any():
        return times
    turns = np.cumsum(~dated & (np.diff(known, prepend=known[:1]) <= -12 * HOUR))
    times = times.copy()
    times[rows] += DAY * (turns > np.maximum.accumulate(turns * dated))
    return times


def _read_text(texts: pd.Series) -> Times:
    column = Cells.of(texts)
    return _by_text(column.text(), Table([column], [""], [""], [""]), 0, [], ReadOptions()).times


def _clock_text(cells: Cells) -> pd.Series:
    """Return a column of times of day as text, whether it holds text, fractions of a day or 0830."""
    codes, texts = cells.labels()
    fractions = all(
        float(text) <= 1 for text in texts if re.fullmatch(r"[\d.]+(e-\d+)?", text) and text.count(".") < 2
    )
    digits = max((len(text) for text in texts if text.isdecimal()), default=0)
    hours = digits <= 2 and all(int(text) <= 24 for text in texts if text.isdecimal())
    clocks: list[str | None] = []
    for text in texts:
        if (
            fractions
            and re.fullmatch(r"\d(\.\d+)?(e-\d+)?", text)
            and not (hours and "." not in "".join(texts))
        ):
            minutes, second = divmod(round(float(text) * 86400), 60)
            text = f"{minutes // 60}:{minutes % 60:02}:{second:02}"
        elif text.isdecimal():
            text = f"{text}:00" if hours else ":".join(re.findall("..", text.zfill(6 if digits > 4 else 4)))
        elif re.fullmatch(r"\d\d?\.\d\d?", text):
            text = f"{text.partition('.')[0]}:{text.partition('.')[2]:0<2}"
        # A spreadsheet gives a time of day the date on which its calendar starts.
        clocks.append(re.sub(r"^(1899-12-3.|1900-01-01|1970-01-01)[ T]", "", text))
    return pd.Series(np.array([*clocks, None], dtype=object)[codes])


def _joined(table: Table, columns: tuple[int, ...]) -> pa.ChunkedArray:
    parts = [table.columns[column].text() for column in columns]
    if len(parts) == 1:
        return parts[0]
    if len(parts) == 2:
        # Reports often write the date once, on the first row of its day.
        days = pc.replace_substring_regex(
            pc.fill_null_forward(parts[0]), r"[ T](00?:00[:.0]*|12:00[:0]* AM)$", ""
        )
        clocks = pa.array(_clock_text(table.columns[columns[1]]), pa.string())
        return pc.binary_join_element_wise(days, clocks, " ")
    days = pc.binary_join_element_wise(*parts[:3], "-")
    clock = [pc.utf8_lpad(part, 2, "0") for part in parts[3:]] + ["00"] * (len(parts) == 4)
    return pc.binary_join_element_wise(days, pc.binary_join_element_wise(*clock, ":"), " ") if clock else days


def _by_format(texts: pa.ChunkedArray, options: ReadOptions) -> Stamps:
    pattern = str(options.time_format)
    zoned = "%z" in pattern.lower()
    try:
        times = pd.DatetimeIndex(
            pd.to_datetime(texts.to_pandas(), format=pattern, errors="coerce", utc=zoned)
        )
    except (ValueError, re.error) as error:
        raise InputError(f"{options.spell('time_format', pattern)} cannot be used: {error}") from None
    return Stamps(from_index(times), np.full(len(times), zoned), f"as {pattern}")


def _by_count(numbers: Array, unit: str, *, given: bool) -> Stamps:
    length, origin, low, high = _COUNTS[unit]
    times = (numbers - origin) * length
    valid = np.abs(times) < 8e15 if given else (numbers > low) & (numbers < high)
    times = np.where(valid, times, 0)
    if length >= MINUTE:
        # Fractions of a day are written to a few places, so they miss the whole second.
        gaps = np.diff(np.unique(times[valid]))
        grain = SECOND if not len(gaps) or gaps.min() > 0.99 * SECOND else 1000
        times = np.round(times / grain) * grain
    # Small numbers count from the start of a run, not from 1970 in Greenwich.
    zoned = unit != "excel" and counting_unit(numbers) == unit
    style = "as Excel serial days" if unit == "excel" else f"as {unit} since 1970{' in UTC' * zoned}"
    return Stamps(
        np.where(valid, np.round(times).astype(np.int64), NO_TIME), np.full(len(times), zoned), style
    )


def _by_text(
    texts: pa.ChunkedArray, table: Table, column: int, witnesses: list[int], options: ReadOptions
) -> Stamps:
    for zone in (None, "UTC"):
        try:
            # A failing cast is slow, so try a few cells first.
            pc.cast(texts[:100], pa.timestamp("us", zone))
            times = (
                pc.cast(pc.cast(texts, pa.timestamp("us", zone)), pa.int64()).fill_null(NO_TIME).to_numpy()
            )
        except pa.ArrowInvalid:
            continue
        times = np.where(np.abs(times) < 8e15, times, NO_TIME)
        return Stamps(times, np.full(len(times), zone is not None), "year first")

    # A long column has few distinct dates and times of day, so each is read once.
    parts = pc.extract_regex(texts, _SPLIT)
    date, clock, fraction, rest = (pc.struct_field(parts, [i]) for i in range(4))
    rows, shapes = encode(pc.coalesce(pc.binary_join_element_wise(date, rest, "0:00"), texts))
    dates = [read_date(shape) for shape in shapes]
    clock_rows, clocks = encode(clock)
    since_midnight = np.array([*map(_since_midnight, clocks), 0])[clock_rows]
    valid = since_midnight >= 0
    micros = pc.utf8_rpad(pc.utf8_slice_codeunits(fraction.fill_null(""), 0, 6), 6, "0")
    since_midnight += pc.cast(micros, pa.int64()).to_numpy()

    def each(values: list) -> np.ndarray:
        return np.array([*values, values[0]])[rows]

    blank = Written(0, 0, 0)
    known = [written or blank for written in dates]
    since_midnight += each([written.clock for written in known])
    half = each([written.half for written in known])
    since_midnight += 12 * HOUR * ((half == "p") & (since_midnight < 12 * HOUR))
    since_midnight -= 12 * HOUR * ((half == "a") & (since_midnight // HOUR == 12))
    since_midnight -= each([written.offset or 0 for written in known])
    readings = {}
    for order in (True, False):
        days = each([written.midnight(order) for written in known])
        readings[order] = np.where(valid & (rows >= 0) & (days != NO_TIME), days + since_midnight, NO_TIME)

    doubtful = next((written.doubtful_zone for written in known if written.doubtful_zone), "")
    if doubtful and options.timezone is None:
        raise Ambiguous(
            f"The times are in {doubtful}, which names more than one zone. Give the zone, such as "
            f"{options.spell('timezone', 'America/Chicago')}."
        )
    day_first, style = day_order(
        DateColumn(table, column, rows, known, readings), _testimony(table, witnesses), options
    )
    zoned = each([written.offset is not None for written in known])
    return Stamps(readings[day_first is not False], zoned, style, day_first)


def _since_midnight(clock: str) -> int:
    hour, minute, second = map(int, f"{clock}:0".split(":")[:3])
    return (
        hour * HOUR + minute * MINUTE + second * SECOND if hour <= 24 and minute < 60 and second <= 60 else -1
    )


def _testimony(table: Table, witnesses: list[int]) -> dict[str, Times]:
    found = {}
    for column in witnesses:
        numbers = numbers_in(table, column)
        # WinCC counts millionths of a day.
        numbers = numbers / 1e6 if counting_unit(numbers) is None else numbers
        if unit := counting_unit(numbers):
            found[table.name(column)] = _by_count(numbers, unit, given=False).times
    return found
