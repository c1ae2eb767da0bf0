"""Any data frame as a pandas one, so that it is read by name and time, never by position."""

from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.stable.v2.typing import IntoFrame, IntoSeries
from numpy.typing import ArrayLike

# What a public entry point accepts as a table: a pandas, polars or Arrow frame or series, or an array.
Table: TypeAlias = pd.DataFrame | pd.Series | IntoFrame | IntoSeries | ArrayLike

_NOT_FRAMES = (np.ndarray, list, tuple, dict, str, float, int, type(None))


def as_pandas(table: Any, *, time_index: bool = True) -> Any:
    """Return a data frame or series of any library as a pandas one, and anything else as it is.

    An index of times becomes a ``DatetimeIndex``, and Arrow-backed or nullable numbers become float64 with
    NaN. Other libraries' frames have no index, so their first column of times becomes it, unless
    ``time_index`` is false. The argument is never changed.

    Examples
    --------
    >>> import pyarrow as pa
    >>> as_pandas(pa.table({"time": pd.to_datetime(["2025-01-01 08:00"]), "T5": [81.5]})).index[0]
    Timestamp('2025-01-01 08:00:00')
    """
    if isinstance(table, _NOT_FRAMES):
        return table
    if not isinstance(table, pd.DataFrame | pd.Series):
        table = _converted(table, time_index)
        if not isinstance(table, pd.DataFrame | pd.Series):
            return table
    if (index := as_times(table.index)) is not table.index:
        table = table.set_axis(index)
    return _with_numpy_numbers(table)


def as_times(index: pd.Index) -> pd.Index:
    """Return an index that holds times in any form as a ``DatetimeIndex``, and any other as it is."""
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind == "M":
        return pd.DatetimeIndex(index.array.__arrow_array__().to_pandas(), name=index.name)
    if index.dtype == object and index.inferred_type in ("datetime", "datetime64", "date"):
        # Times with several offsets from UTC, as around a clock change, have no other zone in common.
        zones = {getattr(time, "tzinfo", None) for time in index.dropna()}
        return pd.DatetimeIndex(pd.to_datetime(index, utc=len(zones) > 1), name=index.name)
    return index


def _converted(table: Any, time_index: bool) -> Any:
    if type(table).__name__ == "RecordBatch":
        table = table.to_pandas(date_as_object=False)
        return _indexed_by_time(table) if time_index else table
    wrapped = nw.from_native(table, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.Series):
        return wrapped.to_pandas().rename(wrapped.name or None)
    if not isinstance(wrapped, nw.DataFrame):
        return table
    plain = {nw.Date: nw.Datetime("us"), nw.Decimal: nw.Float64()}
    casts = [
        nw.col(name).cast(plain[type(kind)]) for name, kind in wrapped.schema.items() if type(kind) in plain
    ]
    frame = (wrapped.with_columns(*casts) if casts else wrapped).to_pandas()
    return _indexed_by_time(frame) if time_index else frame


def _indexed_by_time(frame: pd.DataFrame) -> pd.DataFrame:
    times = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    return frame.set_index(times[0]) if times and as_times(frame.index).dtype.kind != "M" else frame


def _with_numpy_numbers(table: Any) -> Any:
    if isinstance(table, pd.Series):
        return table.astype(float) if _is_nullable_number(table.dtype) else table
    nullable = {name: float for name, dtype in table.dtypes.items() if _is_nullable_number(dtype)}
    return table.astype(nullable) if nullable else table


def _is_nullable_number(dtype: Any) -> bool:
    return not isinstance(dtype, np.dtype | pd.SparseDtype) and dtype.kind in "fiub"
