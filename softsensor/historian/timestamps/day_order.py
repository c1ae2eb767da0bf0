"""Whether 01/02/2024 is in January or February: proved from the file, or left to the user."""

import re
from dataclasses import dataclass, replace

import numpy as np

from softsensor.core.errors import InputError
from softsensor.historian.files.cells import Table
from softsensor.historian.options import Ambiguous, ReadOptions
from softsensor.historian.timestamps.dates import Written
from softsensor.historian.timestamps.microseconds import DAY, NO_TIME, Times, show_time


@dataclass(frozen=True)
class DateColumn:
    """A column's distinct dates, each row's place among them, and its times with day or month first."""

    table: Table
    column: int
    rows: np.ndarray
    written: list[Written]
    readings: dict[bool, Times]

    def quote(self, date: int) -> str:
        return self.table.quote(self.column, int(np.argmax(self.rows == date)))

    def span(self, day_first: bool) -> str:
        times = self.readings[day_first][self.readings[day_first] != NO_TIME]
        return " to ".join(show_time(time, None)[:10] for time in (times.min(), times.max()))


def day_order(
    dates: DateColumn, witnesses: dict[str, Times], options: ReadOptions
) -> tuple[bool | None, str]:
    """Return whether the day comes first (None if the question does not arise), and how that is known."""
    open_dates = {i: written for i, written in enumerate(dates.written) if written.either_order}
    if not open_dates:
        return None, "with the year first or the month named"
    words = {True: "day first", False: "month first"}
    proofs = {
        order: [
            i
            for i, written in open_dates.items()
            if written.midnight(order) != NO_TIME == written.midnight(not order)
        ]
        for order in words
    }
    if options.day_first is not None:
        if against := proofs[not options.day_first]:
            raise InputError(
                f"{dates.quote(against[0])} cannot be read {words[options.day_first]}. Give "
                f"{options.spell('day_first', not options.day_first)}, or mend the date."
            )
        return options.day_first, f"{words[options.day_first]}, as given"
    _refuse_short_years(dates, open_dates, options)
    if proofs[True] and proofs[False]:
        raise InputError(
            f"The dates are day first, as {dates.quote(proofs[True][0])}, and also month first, as "
            f"{dates.quote(proofs[False][0])}. Export them again in one style, or give "
            f"{options.spell('time_format')} to read one style and leave out the other."
        )
    for order in words:
        if proofs[order]:
            _refuse_half_converted(dates, open_dates)
            return order, f"{words[order]}, as {dates.quote(proofs[order][0])} proves"
    if np.array_equal(dates.readings[True], dates.readings[False]):
        return None, "with day and month alike"
    for name, times in witnesses.items():
        agreeing = [order for order in words if _agrees(dates.readings[order], times)]
        if len(agreeing) == 1:
            return agreeing[0], f"{words[agreeing[0]]}, as {name!r} proves"
    example = next(i for i, written in open_dates.items() if written.day != written.month)
    if re.search(r"\d\.\d\d?\.\d", dates.quote(example)):
        return True, "day first, as dates with dots are written"
    raise Ambiguous(
        f"The date {dates.quote(example)} is ambiguous: no date in the file shows whether the day or the "
        f"month comes first. Give {options.spell('day_first', True)} for {dates.span(True)}, or "
        f"{options.spell('day_first', False)} for {dates.span(False)}.",
        "day_first",
    )


def _agrees(times: Times, other: Times) -> bool:
    both = (times != NO_TIME) & (other != NO_TIME)
    return bool(both.any() and np.all(np.abs(times[both] - other[both]) < DAY))


def _refuse_short_years(dates: DateColumn, open_dates: dict[int, Written], options: ReadOptions) -> None:
    """Stop at dates such as 24-03-01 if the year may as well be their first number as their last."""
    if not all(
        each.short_year and each.month <= 12 and 1 <= each.year % 100 <= 31 for each in open_dates.values()
    ):
        return
    firsts, lasts = ({getattr(each, part) for each in open_dates.values()} for part in ("day", "year"))
    example = dates.quote(next(iter(open_dates)))
    if len(lasts) > len(firsts) or (len(lasts) == len(firsts) and re.search(r"\d-\d\d?-\d", example)):
        raise Ambiguous(
            f"The date {example} is ambiguous: its year may be the first number or the last. Give "
            f"{options.spell('time_format', '%y-%m-%d %H:%M')} as the file has it, or "
            f"{options.spell('day_first', True)}."
        )


def _refuse_half_converted(dates: DateColumn, open_dates: dict[int, Written]) -> None:
    """Stop if a spreadsheet of another country has turned the dates it could into the wrong ones."""
    converted = {i: each for i, each in enumerate(dates.written) if each.year and not each.either_order}
    if not converted or any(each.day > 12 for each in converted.values()):
        return
    if any(max(each.day, each.month) <= 12 for each in open_dates.values()):
        return
    text_days = [max(each.midnight(True), each.midnight(False)) for each in open_dates.values()]
    as_stored, swapped = (
        np.ptp(
            [*text_days, *(replace(each, either_order=True).midnight(order) for each in converted.values())]
        )
        for order in (True, False)
    )
    if swapped < as_stored:
        raise InputError(
            f"Some dates are text, as {dates.quote(next(iter(open_dates)))}, and those up to the 12th were "
            f"converted, as {dates.quote(next(iter(converted)))}, seemingly with day and month swapped. A "
            "spreadsheet does this to dates of another country. Read the original export instead."
        )
