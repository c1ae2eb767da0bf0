"""Times as whole microseconds: since 1970 in UTC if they have a zone, and on the wall clock if not."""

import re
from datetime import timedelta, tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from softsensor.core.display.text import number
from softsensor.core.errors import InputError
from softsensor.historian.options import spell

Times = NDArray[np.int64]
Mask = NDArray[np.bool_]
Zone = str | tzinfo | None
Duration = str | timedelta | np.timedelta64

NO_TIME = np.iinfo(np.int64).min
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
# Systems write the years 1 and 9999 for "never". Times are believed from 1716 to 2223.
FURTHEST = 8 * 10**15

# Indexes get the resolution that this pandas gives to parsed text, so that they join with the user's own.
_RESOLUTION = pd.to_datetime(["2000-01-01 00:00:00.000001"]).unit


def from_index(index: pd.DatetimeIndex) -> Times:
    """Return an index as microseconds, with ``NO_TIME`` for NaT."""
    return (index if index.unit == "us" else index.as_unit("us")).asi8


def to_index(times: Times, zone: Zone) -> pd.DatetimeIndex:
    """Return microseconds as an index in ``zone``."""
    index = pd.DatetimeIndex(times.view("datetime64[us]"), name="time").as_unit(_RESOLUTION)
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone)


def on_wall_clock(times: Times, zone: Zone) -> Times:
    """Return times as a clock in ``zone`` shows them."""
    return times if zone is None else from_index(to_index(times, zone).tz_localize(None))


def iso_times(texts: pa.Array) -> tuple[Times, bool] | None:
    """Return texts as times and whether they have offsets, or None unless all are ISO times of one kind."""
    for zone in (None, "UTC"):
        try:
            # A failing cast is slow, so try a few cells first.
            pc.cast(texts[:100], pa.timestamp("us", zone))
            times = pc.cast(texts, pa.timestamp("us", zone))
        except pa.ArrowInvalid:
            continue
        return pc.cast(times, pa.int64()).fill_null(NO_TIME).to_numpy(), zone is not None
    return None


def show_time(time: int, zone: Zone) -> str:
    """Write one time for a message."""
    return str(to_index(np.array([time], dtype=np.int64), zone)[0])


def show_duration(length: float) -> str:
    """Write microseconds in the largest unit that suits them."""
    for unit, size in (("d", DAY), ("h", HOUR), ("min", MINUTE), ("s", SECOND)):
        if length >= size and length % size == 0 and length < 1000 * size:
            return f"{int(length // size)} {unit}"
        if length >= 2 * size:
            return f"{number(length / size)} {unit}"
    return f"{length / SECOND:g} s"


def duration(value: Duration, name: str, *, allow_zero: bool = False) -> int:
    """Return the duration given for the option ``name`` in microseconds."""
    problem = f"{spell(name)} must be a positive duration with its unit, such as '30s', '5min' or '2h'"
    if isinstance(value, str):
        text = re.sub(r"^(?=[a-z])", "1", value.strip().lower())
        if not re.search(r"[a-z:]", text) or value.strip().endswith("M"):
            raise InputError(f"{problem}; got {value!r}.")
        # Older pandas wrote minutes as T.
        given: object = re.sub(r"(?<=[\d ])[dwt]\b", lambda unit: unit[0].upper().replace("T", "min"), text)
    elif isinstance(value, timedelta | np.timedelta64 | pd.offsets.Tick):
        given = value
    else:
        raise InputError(f"{problem}; got {value!r}.")
    try:
        length = int(pd.Timedelta(given) // pd.Timedelta(microseconds=1))
    except (ValueError, OverflowError):
        raise InputError(f"{problem}; got {value!r}.") from None
    if length < (0 if allow_zero else 1):
        raise InputError(f"{problem}; got {value!r}.")
    return length
