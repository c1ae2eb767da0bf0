"""Choosing tags, periods and rows. Conditions are parsed, never evaluated as code."""

import operator
import re
from collections.abc import Sequence
from datetime import date
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.names import unknown
from softsensor.historian.clock import DAY, Mask, Times, from_index
from softsensor.historian.grid import Grid, on_grid
from softsensor.historian.options import spell
from softsensor.historian.signals import Export, fold

Moment = str | date | np.datetime64 | int
Period = str | tuple[Moment | None, Moment | None]

_COMPARISONS = {
    "==": operator.eq,
    "=": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
}
_CONDITION = re.compile(r"(.*[^<>=!])(==|!=|<=|>=|<|>|=)([^<>=]+)", re.DOTALL)


def matching_tags(patterns: Sequence[str], export: Export) -> list[str]:
    """Return the tags named by ``patterns``, in which ``*`` and ``?`` are wildcards."""
    names = []
    for pattern in patterns:
        wild = fold(pattern).replace("[", "[[]")
        found = [name for name in export.signals if fnmatchcase(fold(name), wild)]
        names += found if found and pattern not in export.signals else [export.find(pattern)]
    return list(dict.fromkeys(names))


def moment(value: Moment | None, export: Export, *, end: bool = False) -> int | None:
    """Return a user's time on the export's clock. A date alone, as an ``end``, takes in its whole day."""
    if value is None or value == "":
        return None
    if not export.timed:
        if not str(value).strip().isdecimal():
            raise ValueError(f"The data has no times, so give a row number, counted from 0, not {value!r}.")
        return int(str(value))
    text = str(value).strip()
    try:
        if not re.match(r"\d{4}-\d\d?-\d\d?(?!\d)", text):
            raise ValueError(text)
        stamp = pd.Timestamp(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a time; write it as 2024-03-01 or '2024-03-01 08:00'.") from None
    if stamp.tz is not None and export.zone is None:
        raise ValueError(
            f"{text!r} has a time zone and the data's times do not. Leave it off, or give the data's zone "
            f"with {spell('timezone')}."
        )
    if end and len(text) <= len("2024-03-01"):
        stamp += pd.Timedelta(microseconds=DAY - 1)
    if stamp.tz is None and export.zone is not None:
        stamp = stamp.tz_localize(export.zone, ambiguous=not end, nonexistent="shift_forward")
    return int(from_index(pd.DatetimeIndex([stamp]))[0])


def in_period(period: Period, times: Times, export: Export) -> Mask:
    """Mark the times in ``"START..END"`` or ``(start, end)``, ends included. Either may be left open."""
    ends: Any = period.split("..") if isinstance(period, str) else period
    if isinstance(period, str) and len(ends) == 1:
        ends = [period, period]
    if not hasattr(ends, "__len__") or len(ends) != 2:
        raise ValueError(f"{period!r} is not a period; write it as '2024-03-01..2024-03-04 12:00'.")
    start, end = moment(ends[0], export), moment(ends[1], export, end=True)
    if start is not None and end is not None and start > end:
        raise ValueError(f"The period {period!r} ends before it starts.")
    return (times >= (times[0] if start is None else start)) & (times <= (times[-1] if end is None else end))


def satisfied(condition: str, export: Export, grid: Grid, hold: int | None) -> Mask:
    """Mark the rows on which a condition such as ``"Feed > 10"`` or ``"Pump == RUNNING"`` is known to hold."""
    parts = _CONDITION.fullmatch(condition.strip())
    if parts is None or (re.search(r"[<>=]", parts[1]) and not export.matches(_unquoted(parts[1]))):
        raise ValueError(
            f"{condition!r} is not a condition. Write a tag, one of == != < <= > >=, and a number or a "
            f"state, as in 'Feed > 10' or 'Pump == RUNNING'; give {spell('where')} once for each."
        )
    name, compare, wanted = export.find(_unquoted(parts[1])), _COMPARISONS[parts[2]], _unquoted(parts[3])
    signal = export.signals[name]
    if signal.states:
        states = [fold(state) for state in signal.states]
        if compare not in (operator.eq, operator.ne):
            raise ValueError(f"{name!r} holds states such as {signal.states[0]!r}; compare with == or !=.")
        if {"true", "false"} >= set(states):
            wanted = {"1": "true", "0": "false"}.get(wanted, wanted)
            states += ["true", "false"]
        if fold(wanted) not in states:
            raise ValueError(f"{name}: {unknown(wanted, signal.states, 'state')}")
        level = float(states.index(fold(wanted)))
    else:
        try:
            level = float({"true": "1", "false": "0"}.get(fold(wanted), wanted))
        except ValueError:
            raise ValueError(f"{name!r} holds numbers, and {wanted!r} in {condition!r} is not one.") from None
    # A state is recorded when it changes, and stands until the next record however long that takes.
    values = on_grid(signal, grid, np.iinfo(np.int64).max if signal.states and hold is None else hold)
    return compare(values, level) & ~np.isnan(values)


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"`" else text
