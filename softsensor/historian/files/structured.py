"""Sources whose cells already have types: data frames and Parquet."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from softsensor.core.errors import InputError
from softsensor.historian.files.archives import File
from softsensor.historian.files.cells import Cells, CellTable, NoRows, as_text

MAX_PARQUET_CELLS = 500_000_000


def frame_table(frame: pd.DataFrame, note: str) -> CellTable:
    """Return a DataFrame as a table. Its index is a column too, unless it only numbers the rows."""
    if frame.empty:
        raise NoRows("The table is empty.")
    named = [(_heading(name), frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        numbers_rows = index.name is None and pd.api.types.is_integer_dtype(index.dtype)
        if not numbers_rows and (isinstance(index, pd.DatetimeIndex) or index.name not in frame.columns):
            named.insert(0, ("" if index.name is None else _heading(index.name), index.to_series()))
    return CellTable([_cells(column) for _, column in named], [name for name, _ in named], notes=[note])


def _heading(name: object) -> str:
    text = "|".join(filter(None, map(as_text, name))) if isinstance(name, tuple) else as_text(name)
    return "" if re.fullmatch(r"Unnamed: \d+", text) else text


def _cells(column: pd.Series) -> Cells:
    types = pd.api.types
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if types.is_datetime64_any_dtype(column.dtype):
        return Cells(len(column), stamps=pd.DatetimeIndex(column))
    if types.is_numeric_dtype(column.dtype) and not (
        types.is_bool_dtype(column.dtype) or types.is_complex_dtype(column.dtype)
    ):
        return Cells(len(column), column.to_numpy(dtype=float, na_value=np.nan, copy=True))
    if types.is_timedelta64_dtype(column.dtype):
        return Cells.of((pd.Timestamp(0) + column).dt.strftime("%H:%M:%S"))
    if isinstance(column.dtype, pd.CategoricalDtype):
        distinct = _cells(pd.Series(column.cat.categories).reindex(range(len(column.cat.categories) + 1)))
        return distinct.take(column.cat.codes.to_numpy())
    if types.infer_dtype(column) == "string":
        return Cells.of_text(pa.array(column.to_numpy(object), pa.string(), from_pandas=True))
    return Cells.of(column)


def read_parquet(file: File) -> pd.DataFrame:
    """Read a Parquet file, unless it would unpack to more than can be held."""
    from pyarrow import parquet

    try:
        with file.open() as content:
            size = parquet.read_metadata(content)
            if size.num_rows * size.num_columns > MAX_PARQUET_CELLS:
                raise InputError(
                    f"The file has {size.num_rows:,} rows of {size.num_columns:,} columns; the limit is "
                    f"{MAX_PARQUET_CELLS:,} cells. Export a shorter period or fewer tags."
                )
            return pd.read_parquet(content)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"The Parquet file is damaged ({error}). Export it again.") from None
