"""When rows come and when results arrive.

A tick is a time in microseconds, or a row number if the training rows had no times.
"""

from dataclasses import dataclass
from datetime import date, timedelta
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.frames import as_times
from softsensor.core.pickling import Versioned
from softsensor.historian.timestamps.microseconds import (
    NO_TIME,
    duration,
    from_index,
    show_duration,
    to_index,
)

# Rows are evenly spaced if this share of them keeps to the usual spacing, to within this part of it.
_EVEN_SHARE, _JITTER = 0.8, 0.1
# In usual spacings: the interval from which a row is missing among even rows, and among uneven ones.
_EVEN_JUMP, _UNEVEN_JUMP = 1.5, 3.0


@dataclass(frozen=True)
class Clock(Versioned):
    """The time base of the training rows.

    ``spacing`` is the usual number of ticks between rows, and ``regular`` says whether the rows keep
    to it. ``zone`` is None for wall-clock times.
    """

    timed: bool
    zone: str | None
    spacing: int
    regular: bool

    @classmethod
    def of(cls, index: pd.Index) -> "Clock":
        if not isinstance(index, pd.DatetimeIndex):
            return cls(False, None, 1, True)
        steps = np.diff(_ordered(index))
        spacing = int(np.quantile(steps[steps > 0], 0.5, method="lower")) if steps.any() else 1
        regular = bool(steps.all() and np.mean(np.abs(steps - spacing) <= _JITTER * spacing) >= _EVEN_SHARE)
        return cls(True, None if index.tz is None else _zone_name(index), spacing, regular)

    def tick(self, when: Any, name: str) -> int:
        """Return the tick of one time or row number, given as the argument ``name``."""
        if not self.timed:
            if not isinstance(when, Integral):
                raise InputError(f"The sensor was fitted without times, so {name} must be a row number.")
            return int(when)
        stamp = when if isinstance(when, pd.Timestamp) else _timestamp(when)
        if stamp is pd.NaT:
            raise InputError(
                f"The sensor was fitted on rows with times, so {name} must be one, not {when!r}."
            )
        self._check_zone(stamp.tzinfo)
        return stamp.value // 1000

    def ticks(self, index: pd.Index, first: int) -> Array:
        """Return the tick of each row. Rows without times follow each other from the tick ``first``."""
        if not (self.timed and isinstance(index, pd.DatetimeIndex)):
            return first + self.spacing * np.arange(len(index))
        self._check_zone(index.tz)
        return _ordered(index)

    def steps(self, ticks: Array, previous: int) -> Array:
        """Return how many rows each tick lies after the one before; the first, after ``previous``."""
        if not self.regular:
            return np.ones(len(ticks), dtype=np.int64)
        intervals = ticks - np.concatenate([[previous], ticks[:-1]])
        return (intervals + self.spacing // 2) // self.spacing

    def is_jump(self, interval: int, previous: int) -> bool:
        """Say whether an interval between rows is clearly longer than the usual and the ``previous`` one."""
        return interval > (_EVEN_JUMP if self.regular else _UNEVEN_JUMP) * max(self.spacing, previous)

    def label(self, tick: int) -> Any:
        """Return a tick as the user knows it."""
        return self.labels(np.array([tick]))[0] if self.timed else tick

    def labels(self, ticks: Array) -> pd.Index:
        return to_index(ticks.astype(np.int64), self.zone) if self.timed else pd.Index(ticks, dtype=np.int64)

    def span(self, value: Any, name: str) -> "Span":
        """Read a length given as a number of rows or as a duration."""
        if isinstance(value, str | timedelta | np.timedelta64):
            if not self.timed:
                raise InputError(
                    f"{name}={value!r} is a duration, but the rows have no times. Give a number of rows."
                )
            return Span(0, duration(value, name, allow_zero=True))
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
            raise InputError(
                f"{name} must be a whole number of rows or a duration such as '2h', not {value!r}."
            )
        return Span(0, int(value) * self.spacing) if self.timed and self.regular else Span(int(value), 0)

    def rows_in(self, span: "Span") -> int:
        return span.rows - (-span.ticks // self.spacing)

    def arrival_ticks(self, times: pd.Series) -> Array:
        """Return the times at which results arrived as ticks, with ``NO_TIME`` where that is not known."""
        if times.isna().all():
            return np.full(len(times), NO_TIME)
        index = as_times(pd.Index(times))
        if not (self.timed and isinstance(index, pd.DatetimeIndex)):
            raise InputError("arrivals must hold times, and needs rows with times; otherwise use lab_delay.")
        self._check_zone(index.tz)
        return from_index(index)

    def too_close(self) -> InputError:
        return InputError(
            f"The rows are closer than the {show_duration(self.spacing)} on which the model's dynamics "
            "were fitted. Give one row per such step, or fit again at the new spacing."
        )

    def _check_zone(self, zone: Any) -> None:
        if (zone is None) != (self.zone is None):
            fitted, given = ("no", "one") if self.zone is None else ("a", "none")
            raise InputError(
                f"The training times had {fitted} time zone, and these have {given}. Give both alike."
            )


@dataclass(frozen=True)
class Span:
    """A length of time, counted in rows or in ticks; the other field is zero."""

    rows: int
    ticks: int


def _timestamp(when: Any) -> Any:
    """Return a time as a Timestamp, and anything else as NaT."""
    if isinstance(when, str):
        return pd.to_datetime(when, errors="coerce")
    return pd.Timestamp(when) if isinstance(when, date | np.datetime64) else pd.NaT


def _ordered(index: pd.DatetimeIndex) -> Array:
    if index.hasnans or not index.is_monotonic_increasing:
        raise InputError("The rows must all have times, in rising order. Sort them with sort_index().")
    return from_index(index)


def _zone_name(index: pd.DatetimeIndex) -> str:
    """Return the zone's name if pandas can find it by that again. Ticks are in UTC either way."""
    try:
        index[:1].tz_convert(str(index.tz))
    except (KeyError, ValueError, OSError):
        return "UTC"
    return str(index.tz)
