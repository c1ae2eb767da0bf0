"""Frames of any library are read by name and time."""

from datetime import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from softsensor.core.frames import as_pandas

TIMES = pd.date_range("2025-03-30", periods=4, freq="h", tz="Europe/Oslo", name="time", unit="us")
FRAME = pd.DataFrame({"T5": [1.0, np.nan, 3.0, 4.0], "F": [5.0, 6.0, 7.0, 8.0]}, TIMES)
FORMS = {
    "polars": lambda f: pl.from_pandas(f.reset_index()),
    "lazy": lambda f: pl.from_pandas(f.reset_index()).lazy(),
    "arrow": lambda f: pa.Table.from_pandas(f.reset_index()),
    "arrow with an index": pa.Table.from_pandas,
    "batch": lambda f: pa.RecordBatch.from_pandas(f.reset_index()),
    "arrow-backed": lambda f: (
        pa.table(f.reset_index()).to_pandas(types_mapper=pd.ArrowDtype).set_index("time")
    ),
    "nullable": lambda f: f.convert_dtypes(),
    "objects": lambda f: f.set_axis(f.index.astype(object)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_frame(form):
    found = as_pandas(FORMS[form](FRAME))
    assert list(found) == ["T5", "F"] and set(found.dtypes) == {np.dtype(float)}
    assert isinstance(found.index, pd.DatetimeIndex) and (found.index == TIMES).all()
    np.testing.assert_array_equal(found, FRAME)


def test_series_dates_and_decimals():
    assert as_pandas(pl.Series("xB", [1.0, None])).name == "xB"
    assert as_pandas(pa.chunked_array([[1.0, None]])).name is None
    daily = as_pandas(pa.table({"day": [datetime(2025, 1, 2).date()], "xB": [Decimal("0.25")]}))
    assert daily.index[0] == pd.Timestamp("2025-01-02") and daily["xB"].dtype == float


def test_what_is_no_frame_passes_through():
    for value in (np.ones((2, 2)), [[1.0]], {"a": 1}, None, FRAME, object()):
        assert as_pandas(value) is value
