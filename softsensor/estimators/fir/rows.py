"""Consecutive rows of tags, as the estimators with impulse responses read them."""

import math
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.frames import as_pandas
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.gaps import last_readings


def row_spacing(X: Any) -> pd.Timedelta | None:
    """Return the median time between the rows of ``X``, if they have times."""
    index = getattr(as_pandas(X), "index", None)
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) or len(index) < 2:
        return None
    step = (index[1:] - index[:-1]).median()
    return step if step > pd.Timedelta(0) else None


def standardized(X: Array, known: Reconstruction) -> tuple[Array, Array]:
    """Return the rows complete and in standard deviations, and which of them had no measurement."""
    missing, varied = np.isnan(X), np.isfinite(known.scale)
    blank = np.asarray(missing[:, varied].all(axis=1) & varied.any())
    Z = known.fill(last_readings(X, blank)) - known.moments.mean
    Z /= known.scale
    return Z, blank


def slide(rows: Array, recent: Array) -> tuple[Array, Array]:
    """Return each new row's past (rows, tags, lags) from lag 0, and what ``recent`` then becomes.

    ``recent`` (lags, tags) holds the rows before ``rows``, newest first.
    """
    if not math.isfinite(rows.sum()):
        raise InputError("The row holds NaN or infinity; fill it first, as SoftSensor does.")
    lags, tags = recent.shape
    newest_first = np.ascontiguousarray(np.concatenate([rows[::-1], recent]))
    strides = (8 * tags, 8, 8 * tags)
    windows = np.ndarray((len(rows), tags, lags), float, newest_first, strides=strides)
    return windows[::-1], newest_first[:lags].copy()
