"""Whether 01/02/2024 is in January or February: proved from the file, or left to the user."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from softsensor.core.errors import InputError
from softsensor.historian.description import TableDescription
from softsensor.historian.files.cells import CellTable
from softsensor.historian.options import Ambiguous
from softsensor.historian.timestamps.dates import WrittenDate
from softsensor.historian.timestamps.microseconds import DAY, NO_TIME, Times, show_time
from softsensor.historian.timestamps.parsing import WrittenTimes

_ORDERS = {True: "day first", False: "month first"}
_Quote = Callable[[int], str]


def day_order(
    table: CellTable,
    column: int,
    written: WrittenTimes,
    description: TableDescription,
    stated: bool | None,
    witnesses: dict[str, Times],
) -> bool | None:
    """Return whether the day comes first, or None if nothing has shown it and it makes no difference.

    ``stated`` is the order in the heading, and ``witnesses`` give the same times as numbers.
    """

    def quote(date: int) -> str:
        return table.quote(column, written.first_row(date))

    def settled(order: bool, why: str) -> bool:
        table.notes.append(f"The dates are {_ORDERS[order]}, as {why}.")
        return order

    given = description.day_first
    if not (open_dates := {i: date for i, date in enumerate(written.dates) if date.either_order}):
        return given
    proofs = {
        order: [
            i for i, date in open_dates.items() if date.midnight(order) != NO_TIME == date.midnight(not order)
        ]
        for order in _ORDERS
    }
    if given is not None:
        if against := proofs[not given]:
            raise InputError(
                f"{quote(against[0])} cannot be read {_ORDERS[given]}. Give "
                f"{description.spell('day_first', not given)}, or mend the date."
            )
        return given
    if stated is None:
        _refuse_short_years(open_dates, quote, description)
    if proofs[True] and proofs[False]:
        raise InputError(
            f"The dates are day first, as {quote(proofs[True][0])}, and also month first, as "
            f"{quote(proofs[False][0])}. Export them again in one style, or give "
            f"{description.spell('time_format')} to read one style and leave out the other."
        )
    for order in _ORDERS:
        if proofs[order]:
            _refuse_half_converted(written.dates, open_dates, quote)
            return settled(order, f"{quote(proofs[order][0])} proves")
    readings = {order: written.times(order) for order in _ORDERS}
    for name, times in witnesses.items():
        agreeing = [order for order in _ORDERS if _agrees(readings[order], times)]
        if len(agreeing) == 1:
            return settled(agreeing[0], f"{name!r} proves")
    if stated is not None:
        return settled(stated, "their heading says")
    if np.array_equal(readings[True], readings[False]):
        return None
    example = quote(next(i for i, date in open_dates.items() if date.day != date.month))
    if re.search(r"\d\.\d\d?\.\d", example):
        return settled(True, "dates with dots are written")
    raise Ambiguous(
        f"The date {example} is ambiguous: no date in the file shows whether the day or the "
        f"month comes first. Give {description.spell('day_first', True)} for {_span(readings[True])}, or "
        f"{description.spell('day_first', False)} for {_span(readings[False])}.",
        "day_first",
    )


def _span(times: Times) -> str:
    times = times[times != NO_TIME]
    return " to ".join(show_time(time, None)[:10] for time in (times.min(), times.max()))


def _agrees(times: Times, other: Times) -> bool:
    both = (times != NO_TIME) & (other != NO_TIME)
    return bool(both.any() and np.all(np.abs(times[both] - other[both]) < DAY))


def _refuse_short_years(
    open_dates: dict[int, WrittenDate], quote: _Quote, description: TableDescription
) -> None:
    """Stop at dates such as 24-03-01 if the year may as well be their first number as their last."""
    if not all(
        each.short_year and each.month <= 12 and 1 <= each.year % 100 <= 31 for each in open_dates.values()
    ):
        return
    firsts, lasts = ({getattr(each, part) for each in open_dates.values()} for part in ("day", "year"))
    example = quote(next(iter(open_dates)))
    if len(lasts) > len(firsts) or (len(lasts) == len(firsts) and re.search(r"\d-\d\d?-\d", example)):
        raise Ambiguous(
            f"The date {example} is ambiguous: its year may be the first number or the last. Give "
            f"{description.spell('time_format', '%y-%m-%d %H:%M')} as the file has it, or "
            f"{description.spell('day_first', True)}.",
            "day_first",
        )


def _refuse_half_converted(
    dates: list[WrittenDate], open_dates: dict[int, WrittenDate], quote: _Quote
) -> None:
    """Stop if a spreadsheet of another country has turned the dates it could into the wrong ones."""
    converted = {i: each for i, each in enumerate(dates) if each.year and not each.either_order}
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
            f"Some dates are text, as {quote(next(iter(open_dates)))}, and those up to the 12th were "
            f"converted, as {quote(next(iter(converted)))}, seemingly with day and month swapped. A "
            "spreadsheet does this to dates of another country. Read the original export instead."
        )
