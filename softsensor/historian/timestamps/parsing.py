"""Reading a column of times as described: written dates, a pattern, or a count such as Excel's days."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.historian.description import ClockColumns, TableDescription
from softsensor.historian.files.cells import Cells, CellTable, Codes, as_mask, encode, per_row
from softsensor.historian.options import Ambiguous
from softsensor.historian.timestamps.dates import WrittenDate, read_date
from softsensor.historian.timestamps.microseconds import (
    DAY,
    FURTHEST,
    HOUR,
    MINUTE,
    NO_TIME,
    SECOND,
    Mask,
    Times,
    Zone,
    from_index,
    iso_times,
)
from softsensor.historian.timestamps.periods import Period, read_period
from softsensor.historian.timestamps.zone_names import abbreviation_hours
from softsensor.historian.values.numbers import parse_numbers, proven_marks

YEAR_FIRST = "year first"


@dataclass(frozen=True)
class Count:
    """A way of counting time: its unit in microseconds, its number at 1970, and its plausible numbers."""

    length: float
    origin: float
    low: float = 0
    high: float = 0
    what: str = ""
    in_utc: bool = False

    def plausible(self, numbers: Array) -> Mask:
        """Mark the numbers that mean a date from about 1980 to 2065."""
        return (numbers > self.low) & (numbers < self.high)

    def fits(self, numbers: Array) -> bool:
        """Say whether four in five of a column's numbers are plausible, the rest being slips or totals."""
        return bool(self.plausible(numbers).sum() >= max(0.8 * (~np.isnan(numbers)).sum(), 1))


# .NET ticks come before nanoseconds, as which they would all be dates round 1990.
COUNTS = {
    "excel": Count(DAY, 25569, 29000, 60000, "Excel serial days"),
    "excel1904": Count(DAY, 24107, 27500, 60000, "Excel serial days from 1904"),
    "ticks": Count(0.1, 621355968000000000, 6.245e17, 6.513e17, ".NET ticks"),
    "filetime": Count(0.1, 116444736000000000, 1.196e17, 1.464e17, "Windows FILETIME", in_utc=True),
    "s": Count(SECOND, 0, 3e8, 3e9, "s since 1970", in_utc=True),
    "ms": Count(1000, 0, 3e11, 3e12, "ms since 1970", in_utc=True),
    "us": Count(1, 0, 3e14, 3e15, "us since 1970", in_utc=True),
    "ns": Count(1e-3, 0, 3e17, 3e18, "ns since 1970", in_utc=True),
    "min": Count(MINUTE, 0, what="min since 1970"),
    "h": Count(HOUR, 0, what="h since 1970"),
    "d": Count(DAY, 0, what="d since 1970"),
}
# A float holds a count of ticks to about 13 microseconds.
_TICK_GRAIN = 100
_SPLIT = (
    r"^(?P<date>[^:]*[ T])(?P<clock>\d\d?:\d\d(?::\d\d)?)(?:[.,](?P<fraction>\d+))?(?P<rest>(?:[^:\d].*)?)$"
)
_NO_DATE = WrittenDate(0, 0, 0)


@dataclass(frozen=True)
class Stamps:
    """A column's times, ``NO_TIME`` where there is none.

    The ``zoned`` ones are in UTC, and ``zone`` is the one that the source named for them. The others are on
    the wall clock.
    """

    times: Times
    zoned: Mask
    zone: Zone = "UTC"


@dataclass(frozen=True)
class WrittenTimes:
    """A column of text as far as it can be read without knowing whether the day or the month comes first.

    ``rows`` gives each row's place among the distinct texts. For each of those, ``shapes`` gives its place
    among ``dates``, and ``clocks`` its time of day, or a negative number if that is impossible.
    """

    rows: Codes
    shapes: Codes
    dates: list[WrittenDate]
    clocks: Times

    def times(self, day_first: bool) -> Times:
        """Return each row's time on the clock that it is written in."""
        days = np.array([each.midnight(day_first) for each in self.dates], np.int64)[self.shapes]
        times = np.where((days != NO_TIME) & (self.clocks >= 0), days + self.clocks, NO_TIME)
        return per_row(times, self.rows, NO_TIME)

    def by_date(self, values: list, empty: object) -> np.ndarray:
        """Spread one value for each of ``dates`` over the rows."""
        return per_row(per_row(values, self.shapes, empty), self.rows, empty)

    def first_row(self, date: int) -> int:
        """Return the first row that has one of ``dates``."""
        return int(np.argmax(per_row(self.shapes == date, self.rows, False)))


def counting_unit(numbers: Array) -> str | None:
    """Return the unit in which numbers count time, if most are plausible dates in it."""
    return next((unit for unit, count in COUNTS.items() if unit != "excel1904" and count.fits(numbers)), None)


def numbers_in(table: CellTable, column: int) -> Array:
    """Return the cells of a time column that are numbers."""
    return parse_numbers(table, column, "".join(proven_marks(table.columns[column].words)) or ".").numbers


def read_times(table: CellTable, clock: ClockColumns, description: TableDescription) -> Stamps:
    """Return the time of each row."""
    cells, form = table.columns[clock.column], description.columns[clock.column].format
    if cells.stamps is not None and clock == ClockColumns(clock.column, utc_offset=clock.utc_offset):
        times = from_index(cells.stamps)
        if ((times > FURTHEST) | (times < -FURTHEST)).any():
            times = np.where(np.abs(times) < FURTHEST, times, NO_TIME)
        return Stamps(times, np.broadcast_to(cells.stamps.tz is not None, cells.size), cells.stamps.tz)
    if form in COUNTS:
        return _counted(table, clock, description)
    if "%" in form:
        stamps = _by_pattern(_joined(table, clock, description), form, description)
    elif form in ("", YEAR_FIRST):
        stamps = _written(table, clock, description)
    else:
        raise InputError(
            f"{description.spell('time_format')} is a pattern such as '%d.%m.%Y %H:%M', or one of "
            f"{', '.join(COUNTS)} for numbers; got {form!r}."
        )
    times = stamps.times if clock.time_of_day is None else _past_midnight(stamps.times, cells.filled())
    return replace(stamps, times=_at_period_end(times, table, clock, description))


def written_times(
    table: CellTable, clock: ClockColumns, description: TableDescription
) -> WrittenTimes | Stamps:
    """Return a clock's text, read as far as that is beyond doubt. ISO times are read completely."""
    column = description.columns[clock.column]
    key = ("dates", replace(clock, utc_offset=None), column.period, column.format == YEAR_FIRST)
    if key not in table.cache:
        rows, words = _joined(table, clock, description)
        if column.format == YEAR_FIRST:
            words = pc.replace_substring_regex(words, r"^(\d\d[-/.]\d\d?[-/.])", r"20\1")
        table.cache[key] = _as_iso(rows, words) or _split(rows, words)
    return table.cache[key]


def count_times(numbers: Array, unit: str) -> Times:
    """Return numbers as times. Small ones count from the start of a run, and so from 1970."""
    count = COUNTS[unit]
    times = (numbers - count.origin) * count.length
    valid = count.plausible(numbers) if count.fits(numbers) else np.abs(times) < FURTHEST
    times = np.where(valid, times, 0)
    grain = _TICK_GRAIN if count.length == COUNTS["ticks"].length else 1
    if count.length >= MINUTE:
        # Fractions of a day are written to a few places, so they miss the whole second.
        gaps = np.diff(np.unique(times[valid]))
        grain = SECOND if not len(gaps) or gaps.min() > 0.99 * SECOND else SECOND // 1000
    return np.where(valid, np.round(times / grain).astype(np.int64) * grain, NO_TIME)


def has_written_dates(table: CellTable, clock: ClockColumns, form: str) -> bool:
    """Say whether a clock of this format has any text to be read as dates."""
    cells = table.columns[clock.column]
    if form not in COUNTS:
        return "%" not in form and (cells.stamps is None or len(clock.parts) > 1)
    return clock.time_of_day is None and bool(
        (cells.filled() & np.isnan(numbers_in(table, clock.column))).any()
    )


def _counted(table: CellTable, clock: ClockColumns, description: TableDescription) -> Stamps:
    form = description.columns[clock.column].format
    times, zoned = count_times(numbers_in(table, clock.column), form), np.zeros(table.size, dtype=bool)
    if clock.time_of_day is not None:
        day = Cells.of_codes(np.zeros(table.size, np.int8), pa.array(["1970-01-01"]))
        undated = replace(
            table, columns=[day if i == clock.column else c for i, c in enumerate(table.columns)]
        )
        since = _split(*_joined(undated, clock, description)).times(True)
        times = np.where((times != NO_TIME) & (since != NO_TIME), times // DAY * DAY + since, NO_TIME)
        return Stamps(_at_period_end(times, table, clock, description), zoned)
    if not has_written_dates(table, clock, form):
        return Stamps(times, zoned)
    # A spreadsheet shows some dates as numbers, when their cells have lost their format.
    written = _written(table, clock, description)
    return replace(written, times=np.where(written.times == NO_TIME, times, written.times))


def _written(table: CellTable, clock: ClockColumns, description: TableDescription) -> Stamps:
    written = written_times(table, clock, description)
    if isinstance(written, Stamps):
        return written
    offsets = [_offset(each, table, description) for each in written.dates]
    times = written.times(description.day_first is not False)
    if all(offset is None for offset in offsets):
        return Stamps(times, np.broadcast_to(False, table.size))
    shifted = times - written.by_date([offset or 0 for offset in offsets], 0)
    zoned = written.by_date([offset is not None for offset in offsets], False)
    return Stamps(np.where(times == NO_TIME, NO_TIME, shifted), zoned)


def _offset(date: WrittenDate, table: CellTable, description: TableDescription) -> int | None:
    """Return how far a date is ahead of UTC, if it says."""
    if date.offset is not None or not date.abbreviation:
        return date.offset
    hours = abbreviation_hours(date.abbreviation, description.timezone, min(max(date.year, 1970), 2200))
    if hours is None:
        clash = "" if description.timezone is None else f", none of them {description.timezone}"
        raise Ambiguous(
            f"The times are in {date.abbreviation.upper()}, which names more than one zone{clash}. Give the "
            f"zone of the file's clock, such as {description.spell('timezone', 'America/Chicago')}."
        )
    return round(hours * HOUR)


def _past_midnight(times: Times, dated: Mask) -> Times:
    """Move to the next day the small hours that follow an evening under one date, as on a shift sheet."""
    rows = np.flatnonzero(times != NO_TIME)
    known, dated = times[rows], dated[rows]
    if dated.all() or (np.diff(known[dated]) < 0).any():
        return times
    turns = np.cumsum(~dated & (np.diff(known, prepend=known[:1]) <= -DAY // 2))
    times = times.copy()
    times[rows] += DAY * (turns > np.maximum.accumulate(turns * dated))
    return times


def _periods(table: CellTable, clock: ClockColumns) -> tuple[Codes, list[Period]]:
    codes, texts = table.columns[clock.column if clock.time_of_day is None else clock.time_of_day].labels()
    return codes, [read_period(text, bare_hours=True) or Period(text) for text in texts]


def _at_period_end(
    times: Times, table: CellTable, clock: ClockColumns, description: TableDescription
) -> Times:
    if description.columns[clock.column].period != "end":
        return times
    codes, periods = _periods(table, clock)
    return np.where(times == NO_TIME, NO_TIME, times + per_row([each.length for each in periods], codes, 0))


def _joined(table: CellTable, clock: ClockColumns, description: TableDescription) -> tuple[Codes, pa.Array]:
    """Return each row's place among the distinct texts that a clock's columns make together, and those."""
    parts = [table.columns[column] for column in clock.parts]
    if side := description.columns[clock.column].period:
        codes, periods = _periods(table, clock)
        points = [(each.end if side == "end" else "") or each.start for each in periods]
        parts[-1] = Cells.of_codes(codes, pa.array(points, pa.string()))
    if len(parts) == 1 and clock.half_day is None:
        return parts[0].encoded()
    texts = [part.text() for part in parts]
    if clock.calendar:
        days = pc.binary_join_element_wise(*[*texts, "1"][:3], "-")
        hours = [pc.utf8_lpad(text, 2, "0") for text in texts[3:]] + ["00"] * (len(texts) == 4)
        texts = [days, pc.binary_join_element_wise(*hours, ":")] if hours else [days]
    elif clock.time_of_day is not None:
        # Reports often write the date once, on the first row of its day.
        codes, days = parts[0].encoded()
        days = pc.replace_substring_regex(days, r"[ T](00?:00[:.0]*Z?|12:00[:0]* AM)$", "")
        texts = [days.take(pc.fill_null_forward(pa.array(codes, mask=codes < 0))), _clock_text(parts[1])]
    if clock.half_day is not None:
        texts.append(table.columns[clock.half_day].text())
    return encode(pc.binary_join_element_wise(*texts, " "))


def _clock_text(cells: Cells) -> pa.Array:
    """Return a column of times of day as text, whether it holds text, fractions of a day or 0830."""
    codes, texts = cells.labels()
    numbers = [float(text) for text in texts if re.fullmatch(r"\d+(\.\d*)?(e-\d+)?", text)]
    digits = max((len(text) for text in texts if text.isdecimal()), default=0)
    are_hours = digits <= 2 and all(int(text) <= 24 for text in texts if text.isdecimal())
    are_fractions = max(numbers, default=0) <= 1 and not (are_hours and "." not in "".join(texts))
    clocks = []
    for text in texts:
        if are_fractions and re.fullmatch(r"\d(\.\d+)?(e-\d+)?", text):
            minutes, second = divmod(round(float(text) * DAY / SECOND), 60)
            text = f"{minutes // 60}:{minutes % 60:02}:{second:02}"
        elif text.isdecimal():
            text = (
                f"{text}:00" if are_hours else ":".join(re.findall("..", text.zfill(6 if digits > 4 else 4)))
            )
        elif re.fullmatch(r"\d\d?\.\d\d?", text):
            text = f"{text.partition('.')[0]}:{text.partition('.')[2]:0<2}"
        # A spreadsheet gives a time of day the date on which its calendar starts.
        clocks.append(re.sub(r"^(1899-12-3.|190[04]-01-01|1970-01-01)[ T]", "", text))
    return pa.array(clocks, pa.string()).take(pa.array(codes, mask=codes < 0))


def _by_pattern(texts: tuple[Codes, pa.Array], pattern: str, description: TableDescription) -> Stamps:
    (rows, words), zoned = texts, "%z" in pattern.lower()
    if "%I" in pattern and "%p" not in pattern:
        raise InputError(
            f"{description.spell('time_format', pattern)} has hours from 1 to 12, but not the AM or PM that "
            "tells them apart. Add %p, or write %H."
        )

    def parsed(form: str) -> pd.Series:
        return pd.to_datetime(words.to_pandas(), format=form, errors="coerce", utc=zoned)

    try:
        # Beside %H, strptime would pass over PM. Only hours that are not from 1 to 12 need no help from it.
        twelve = pattern.replace("%H", "%I") if "%p" in pattern else pattern
        times = pd.DatetimeIndex(
            parsed(pattern) if twelve == pattern else parsed(twelve).fillna(parsed(pattern))
        )
    except (ValueError, re.error) as error:
        raise InputError(f"{description.spell('time_format', pattern)} cannot be used: {error}") from None
    return Stamps(per_row(from_index(times), rows, NO_TIME), np.full(len(rows), zoned))


def _as_iso(rows: Codes, words: pa.Array) -> Stamps | None:
    """Read texts that are all ISO times, but for headings and footers that have no digit."""
    if (found := iso_times(words)) is None and len(words) and iso_times(words[:1]):
        found = iso_times(pc.if_else(pc.match_substring_regex(words, r"\d\d"), words, None))
    if found is None:
        return None
    times = np.where(np.abs(found[0]) < FURTHEST, found[0], NO_TIME)
    return Stamps(per_row(times, rows, NO_TIME), np.broadcast_to(found[1], len(rows)))


def _split(rows: Codes, words: pa.Array) -> WrittenTimes:
    """Read each distinct date and each distinct time of day once, since a long column has few of either."""
    parts = pc.extract_regex(words, _SPLIT)
    date, clock, fraction, rest = (pc.struct_field(parts, [i]) for i in range(4))
    shapes, texts = encode(pc.coalesce(pc.binary_join_element_wise(date, rest, "0:00"), words))
    dates = [read_date(text) or _NO_DATE for text in texts.to_pylist()]
    places, clocks = encode(clock)
    since = per_row([_since_midnight(text) for text in clocks.to_pylist()], places, 0).astype(np.int64)
    impossible = since < 0
    if as_mask(pc.not_equal(fraction, "")).any():
        micros = pc.utf8_rpad(pc.utf8_slice_codeunits(fraction.fill_null(""), 0, 6), 6, "0")
        since += pc.cast(micros, pa.int64()).to_numpy()
    since += per_row([each.clock for each in dates], shapes, 0)
    am, pm = (per_row([each.half == half for each in dates], shapes, False) for half in "ap")
    since += DAY // 2 * (1 * (pm & (since < DAY // 2)) - (am & (since // HOUR == 12)))
    return WrittenTimes(rows, shapes, dates, np.where(impossible, -1, since))


def _since_midnight(clock: str) -> int:
    hour, minute, second = map(int, f"{clock}:0".split(":")[:3])
    possible = hour <= 24 and minute < 60 and second <= 60
    return hour * HOUR + minute * MINUTE + second * SECOND if possible else -1
