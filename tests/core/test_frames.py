"""Frames of any library are read by name and time."""

from datetime import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from softsensor import PLS, BayesianFIR, SensorSelector
from softsensor.core.frames import as_pandas
from softsensor.preprocessing import Lags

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


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "model",
    [PLS(1), BayesianFIR(memory=1), make_pipeline(Lags(1), PLS(1)), make_pipeline(SensorSelector(), PLS(1))],
)
def test_estimators_read_every_form_and_pair_rows_by_time(form, model):
    times = pd.date_range("2025-01-01", periods=30, freq="h", name="time", unit="us")
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), times, ["a", "b", "c"])
    y = (X.a + 0.1 * X.b + 0.01 * np.sin(np.arange(30))).rename("q").to_frame()
    given = FORMS[form](y if hasattr(model, "steps") else y[::-1])
    found = clone(model).fit(FORMS[form](X), given).predict(FORMS[form](X))
    np.testing.assert_allclose(found, clone(model).fit(X, y).predict(X), atol=1e-9)
