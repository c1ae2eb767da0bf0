"""Choosing tags, periods and ranges by what the user wrote."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.core.names import as_names, listing, unknown
from softsensor.historian.options import spell
from softsensor.historian.signals import Export, fold
from softsensor.historian.timestamps.microseconds import DAY, Times, from_index

Moment = str | date | np.datetime64 | int
Period = str | tuple[Moment | None, Moment | None]


def period_of(export: Export, start: Moment | None, end: Moment | None) -> tuple[int | None, int | None]:
    """Return the ends of the user's period on the export's clock."""
    return _moment(start, export), _moment(end, export, end=True)


def trim(export: Export, start: Moment | None, end: Moment | None, notes: list[str]) -> Export:
    """Return the part of an export from ``start`` to ``end``, which must not be empty."""
    if start is None and end is None:
        return export
    trimmed = between(export, *period_of(export, start, end))
    before, after = (sum(len(signal.times) for signal in each.signals.values()) for each in (export, trimmed))
    period = f"from {'the start' if start is None else start} to {'the end' if end is None else end}"
    if not after:
        raise InputError(f"There is no data {period}. Change {spell('start')} or {spell('end')}.")
    notes.append(f"Using the data {period} left out {before - after:,} of {counted(before, 'value')}.")
    return trimmed


def choose_tags(
    process: Export,
    targets: list[str],
    tags: str | Sequence[str] | None,
    excluded: list[str],
    notes: list[str],
    *,
    keep_empty: bool = False,
) -> Export:
    """Return the signals that become the columns of X, under the names that the caller uses."""
    taken = {name for target in targets for name in process.matches(target)}
    unwanted = matching_tags(excluded, process)
    reasons = {"as asked": unwanted}
    if tags is None:
        chosen = {name: name for name in process.signals if name not in taken}
        reasons["as states, which serve in conditions"] = [n for n in chosen if process.signals[n].states]
        reasons["as mere counts of the rows or the time"] = [n for n in chosen if process.signals[n].counter]
        if not keep_empty:
            reasons["for want of any value"] = [
                n for n in chosen if np.isnan(process.signals[n].values).all()
            ]
    else:
        chosen = {}
        for given in as_names(tags, "tag"):
            if process.matches(given):
                chosen[given] = process.find(given)
            else:
                chosen |= {name: name for name in matching_tags([given], process) if name not in taken}
        for given, name in chosen.items():
            if name in taken:
                raise InputError(f"{given!r} is a target, so it cannot also be a tag to estimate it from.")
            if process.signals[name].states and name not in unwanted:
                raise InputError(f"{given!r} holds states, not numbers; use it in {spell('where')} instead.")
    for reason, names in reasons.items():
        if names:
            notes.append(f"Left out {counted(len(names), 'tag')} {reason}: {listing(names)}.")
            chosen = {given: name for given, name in chosen.items() if name not in names}
    if not chosen:
        raise InputError(f"No tag with numbers is left to estimate from. {' '.join(notes)}")
    return replace(process, signals={given: process.signals[name] for given, name in chosen.items()})


def matching_tags(patterns: Sequence[str], export: Export) -> list[str]:
    """Return the tags named by ``patterns``, in which ``*`` and ``?`` are wildcards."""
    names = []
    for pattern in patterns:
        wild = fold(pattern).replace("[", "[[]")
        found = [name for name in export.signals if fnmatchcase(fold(name), wild)]
        names += found if found and pattern not in export.signals else [export.find(pattern)]
    return list(dict.fromkeys(names))


def _moment(value: Moment | None, export: Export, *, end: bool = False) -> int | None:
    """Return a user's time on the export's clock. A date alone, as an ``end``, takes in its whole day."""
    if value is None or not str(value).strip():
        return None
    if not export.timed:
        if not str(value).strip().isdecimal():
            raise InputError(f"The data has no times, so give a row number, counted from 0, not {value!r}.")
        return int(str(value))
    text = str(value).strip()
    try:
        if not re.match(r"\d{4}-\d\d?-\d\d?($|[ T])", text):
            raise InputError(text)
        stamp = pd.Timestamp(text)
    except ValueError:
        raise InputError(f"{text!r} is not a time; write it as 2024-03-01 or '2024-03-01 08:00'.") from None
    if stamp.tz is not None and export.zone is None:
        raise InputError(
            f"{text!r} has a time zone and the data's times do not. Leave it off, or give the data's zone "
            f"with {spell('timezone')}."
        )
    if end and len(text) <= len("2024-03-01"):
        stamp += pd.Timedelta(microseconds=DAY - 1)
    if stamp.tz is None and export.zone is not None:
        stamp = stamp.tz_localize(export.zone, ambiguous=not end, nonexistent="shift_forward")
    return int(from_index(pd.DatetimeIndex([stamp]))[0])


def ends_of(period: Period, export: Export) -> tuple[int | None, int | None]:
    """Return the ends of ``"START..END"`` or ``(start, end)`` on the export's clock; None if left open."""
    ends: Any = period.split("..") if isinstance(period, str) else period
    if isinstance(period, str) and len(ends) == 1:
        ends = [period, period]
    if not hasattr(ends, "__len__") or len(ends) != 2:
        raise InputError(f"{period!r} is not a period; write it as '2024-03-01..2024-03-04 12:00'.")
    start, end = period_of(export, *ends)
    if start is not None and end is not None and start > end:
        raise InputError(f"The period {period!r} ends before it starts.")
    return start, end


def between(export: Export, start: int | None, end: int | None) -> Export:
    """Return the rows from ``start`` to ``end``, both included."""
    cuts: dict[int, tuple[slice, Times]] = {}
    signals = {}
    for name, signal in export.signals.items():
        if id(signal.times) not in cuts:
            rows = slice(
                None if start is None else np.searchsorted(signal.times, start),
                None if end is None else np.searchsorted(signal.times, end, side="right"),
            )
            cuts[id(signal.times)] = rows, signal.times[rows]
        cut = signal.take(*cuts[id(signal.times)])
        signals[name] = replace(cut, rejections=signal.rejections.between(start, end))
    return replace(export, signals=signals)


def find_in(name: str, process: Export, results: Export | None, what: str = "target") -> tuple[Export, str]:
    """Return the export that has the signal meant by ``name``, and what it is called there."""
    for source in (results, process):
        if source is not None and source.matches(name):
            return source, source.find(name, what)
    message = unknown(name, [*(results.signals if results else ()), *process.signals], what)
    if results is None and what == "target":
        message += " If it is in a laboratory file, or on another sheet, give that file as lab (--lab)."
    raise InputError(message)
