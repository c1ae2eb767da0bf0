"""Columns that only count the rows or track the clock. A model fitted to one learns the calendar.

A totaliser also only rises, but by what has flowed: its steps vary, it keeps no clock's pace, or it has a
unit that is no time.
"""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from softsensor.core.arrays import Array
from softsensor.historian import vocabulary as words
from softsensor.historian.description import Column, ColumnBlock
from softsensor.historian.files.cells import CellTable
from softsensor.historian.timestamps.microseconds import DAY, HOUR, MINUTE, NO_TIME, SECOND, Times, to_index
from softsensor.historian.timestamps.parsing import counting_unit, numbers_in
from softsensor.historian.values.kinds import Kind, column_kind
from softsensor.historian.vendors import WINCC_SCALE
from softsensor.historian.vocabulary import key, names_time

# Fewer values than this fall into step by chance. More than this are not needed to tell.
_FEWEST, _MOST, _CALENDAR_ROWS = 6, 5000, 200
# A count keeps step on this share of the rows; it starts again with each batch, and skips lost rows.
_IN_STEP = 0.85
# The units in which clocks count, in microseconds.
_YEARS = (365 * DAY, 366 * DAY)
_TICKS = (1e-3, 0.1, 1, 1e3, 1e4, 1e5, DAY / WINCC_SCALE, SECOND, MINUTE, HOUR, DAY, 7 * DAY, *_YEARS)
# Two clocks agree within this share of the time that passes, and a logger keeps its interval within this.
_DRIFT, _JITTER = 0.001, 0.02
# A column that is rounded shows that it follows the clock over this many times its rounding.
_ROUNDINGS = 10
# Evenly spaced values that do not start from zero may be an experiment's settings, unless they are this many.
_LONGEST_SWEEP = 30
# Nor are uneven ones that do start from zero, as a series of doses does, taken for times unless this many.
_LONGEST_SERIES = 10
_TIME_UNIT = re.compile(r"(?i)[mµμun]?s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?")
_ROW_NUMBER = re.compile(r"(?i:[\W_](id|idx|index|no|nr|seq))\.?$|[a-z](Id|ID|No|Nr|Index)$|#$")
_TOTAL = re.compile(r"(?i)tot|sum|cumul|^acc|wh(?![a-z])|m[3³]|^fq")
_SPAN = re.compile(r"(?i)time|elapsed|sec|min|hour|hrs|day")
_CALENDAR = ("year", "month", "day", "hour", "minute", "second", "day_of_week", "day_of_year", "quarter")


def is_headed_as_counter(table: CellTable, column: int) -> bool:
    """Say whether a heading speaks of a count or a time, and the numbers agree. A few rows then suffice."""
    name = table.names[column]
    leads = column == 0 and (re.fullmatch(r"t(\W+\w+\W*)?", name) or key(name) in words.TIME_SPANS)
    elapsed = names_time(name) or key(name) in words.ELAPSED or leads
    is_index = column == 0 and not name
    if not (elapsed or is_index or key(name) in words.COUNTER or name == "#" or _ROW_NUMBER.search(name)):
        return False
    if column_kind(table.columns[column]) is not Kind.NUMBER:
        return False
    numbers = _finite(numbers_in(table, column))
    steps = np.diff(numbers)
    if elapsed:
        is_fraction = column > 0 and re.search(r"(?i)[(\[](ms|us|µs|fract).*[)\]]", name)
        is_date = counting_unit(numbers) or counting_unit(numbers / WINCC_SCALE)
        return bool(is_fraction or is_date or (len(steps) and np.mean(steps >= 0) > _IN_STEP))
    if len(steps) < 2 or (numbers % 1).any():
        return list(numbers) in ([0, 1], [1, 2])
    if key(name) not in words.COUNTER and _ROW_NUMBER.search(name):
        # The number of a batch or of a tank stays for many rows.
        return _is_index(numbers)
    if not name:
        # A data frame's index has no heading, and keeps its numbers when rows are dropped or shuffled.
        return bool(
            np.all(np.abs(steps) == 1)
            or (all(table.names[1:2]) and any(table.names) and len(numbers) >= _FEWEST)
        )
    return bool(np.all(steps >= 0) or np.all(steps == -1) or np.mean(steps == 1) > _IN_STEP)


def counts_rows(table: CellTable, column: int) -> bool:
    """Say whether a column's whole numbers go up or down by one from row to row."""
    return _counts(_finite(numbers_in(table, column)[:_MOST]))


def counters_in(
    block: ColumnBlock, values: Mapping[int, Array], times: Times | None, known: Sequence[Array]
) -> Iterator[int]:
    """Yield those columns of a list that only count its rows or track its ``times``, whatever their names.

    ``known`` holds the numbers of the columns that their headings have already shown to be counters.
    """
    has_clock = not all(_counts(_finite(numbers)) for numbers in known)
    size, clock = len(next(iter(values.values()))), block.clock()
    timed = np.arange(size) if times is None else np.flatnonzero(times != NO_TIME)
    spread = timed[:: len(timed) // _CALENDAR_ROWS + 1]
    calendar = [] if times is None else _calendar(times[spread])

    def only_counts(column: Column, numbers: Array, leads: bool) -> bool:
        rows = timed[:_MOST][np.isfinite(numbers[timed[:_MOST]])]
        # "m" is taken for minutes only where there is a clock to check it against.
        is_time = _TIME_UNIT.fullmatch(column.unit) is not None or (column.unit == "m" and times is not None)
        if len(rows) < _FEWEST or (
            words.is_unit(column.unit) and not is_time and column.unit not in ("-", "1")
        ):
            return False
        own = numbers[rows]
        if _TOTAL.search(column.name) and not (is_time or _SPAN.search(column.name)):
            return False
        if times is None:
            is_part = key(column.name) in _CALENDAR and not (own % 1).any()
            return is_part or _counts_in_stairs(own) or _is_only_clock(own, is_time, leads, has_clock)
        # A part of the date that hardly varies might be a setting of the same value.
        telling = key(column.name) in _CALENDAR or own[0] > 1900 or len(np.unique(numbers[spread])) > 2
        is_part = telling and any(np.array_equal(numbers[spread], part) for part in calendar)
        is_count = _counts(own) or (leads and _is_index(own))
        return is_part or is_count or _tracks_clock(own, times[rows])

    # An index stands before the time and before every tag.
    leads = True
    for i, numbers in values.items():
        if only_counts(block.columns[i], numbers, leads and (clock is None or i < clock.column)):
            has_clock = has_clock or not _counts_in_stairs(_finite(numbers))
            yield i
        else:
            leads = leads and not np.diff(_finite(numbers[:_MOST])).any()


def _finite(numbers: Array) -> Array:
    return numbers[np.isfinite(numbers)]


def _counts(numbers: Array) -> bool:
    steps = np.diff(numbers)
    if len(numbers) < _FEWEST or not steps.all() or (numbers % 1).any():
        return False
    return bool(max(np.mean(steps == 1), np.mean(steps == -1)) >= _IN_STEP)


def _counts_in_stairs(numbers: Array) -> bool:
    """Say whether numbers count rows, or equal groups of rows as the day does in a table of hours."""
    starts = np.flatnonzero(np.diff(numbers, prepend=np.inf))
    if not _counts(numbers[starts]):
        return False
    lengths = np.diff(starts)[1:]
    return bool(np.mean(np.abs(lengths / np.median(lengths) - 1) < 1 - _IN_STEP) >= _IN_STEP)


def _is_index(numbers: Array) -> bool:
    steps = np.diff(numbers)
    return bool(not (numbers % 1).any() and ((steps > 0).all() or (steps < 0).all()))


def _is_only_clock(numbers: Array, is_time: bool, leads: bool, has_clock: bool) -> bool:
    """Say whether a column of a table without dates rises as time does, and not as a ramp that was measured.

    A table's clock mostly ``leads`` its tags, and starts from zero. If it ``has_clock``, another is unlikely.
    """
    steps = np.diff(numbers)
    if is_time or (step := np.median(steps)) <= 0:
        return is_time and bool(np.mean(steps > 0) >= _IN_STEP)
    # Rounding excuses an uneven step only if it is small beside the step.
    rounding = rounding if step > 3 * (rounding := _rounding(numbers)) else 0
    is_even = np.mean(np.abs(steps - step) <= _JITTER * step + rounding) >= _IN_STEP
    is_long = len(numbers) >= _LONGEST_SWEEP and (steps > 0).all()
    if 0 <= (numbers.min() if leads and is_even else numbers[0]) <= 1.5 * step:
        # Samples are drawn at any interval, and their time turns back only to start the next batch.
        rises = np.mean(steps > 0) >= _IN_STEP and (numbers[1:][steps < 0] <= 1.5 * step).all()
        is_first = leads and not has_clock and len(numbers) >= _LONGEST_SERIES
        return bool((is_even and (leads or is_long)) or (rises and is_first))
    # Among the tags, only a line without any noise is a clock.
    line = np.linspace(numbers[0], numbers[-1], len(numbers))
    is_exact = np.ptp(numbers - line) <= (rounding or step / 1e6)
    return bool(is_even and is_long and not has_clock and (leads or is_exact))


def _calendar(times: Times) -> list[np.ndarray]:
    index = to_index(times, None)
    parts = [getattr(index, name) for name in _CALENDAR] + [index.day_of_week + 1, index.isocalendar().week]
    parts += [100 * index.hour + index.minute, 10_000 * index.year + 100 * index.month + index.day]
    return [np.asarray(part, float) for part in parts if len(times)]


def _rounding(numbers: Array) -> float:
    """Return the last decimal place that a column is written to."""
    places = (10.0**-n for n in range(9) if np.allclose(numbers.round(n), numbers, rtol=1e-13, atol=0))
    # Six significant digits are common, and lose decimal places as the numbers grow.
    return max(next(places, 0), 2e-5 * float(np.ptp(numbers)))


def _tracks_clock(numbers: Array, times: Times) -> bool:
    """Say whether numbers differ from the time in some unit by no more than the rounding of both."""
    order = np.argsort(times, kind="stable")
    numbers, since = numbers[order], (times[order] - times.min()).astype(float)
    steps, gaps = np.diff(numbers), np.diff(since)
    if not steps.any() or not gaps.any() or max(np.mean(steps >= 0), np.mean(steps <= 0)) < _IN_STEP:
        return False
    # Times that are cut to the second or minute are that far out, unless they show a steady interval.
    grain = SECOND if (times % MINUTE).any() else MINUTE
    slack, rounding = min(grain, _JITTER * gaps[0]) if np.ptp(gaps) == 0 else grain, _rounding(numbers)
    for tick in (sign * each for each in _TICKS for sign in (1, -1)):
        error, allowed = numbers - since / tick, 1.01 * rounding + slack / abs(tick)
        # The count starts again with a batch, and the wall clock jumps with daylight saving.
        starts = np.flatnonzero(np.abs(np.diff(error, prepend=np.inf)) > allowed)
        if len(starts) - 1 > (1 - _IN_STEP) * len(steps):
            continue
        drift, span = (
            np.maximum.reduceat(x, starts) - np.minimum.reduceat(x, starts) for x in (error, since / tick)
        )
        is_exact = (drift <= _DRIFT * span) & (span > 0)
        follows = is_exact | ((drift <= allowed + _DRIFT * span) & (span >= _ROUNDINGS * allowed))
        if np.diff(starts, append=len(numbers))[follows].sum() >= _IN_STEP * len(numbers):
            return True
    return False
