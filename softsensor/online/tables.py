"""Users' tables and rows, as float arrays in the order of the sensor's names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.names import as_names, listing, numbered, positions

_LARGEST = 1e100


def names_of(table: Any, prefix: str) -> list[str]:
    """Return the names of a table's columns, or numbered ones if it has none."""
    if isinstance(table, pd.DataFrame):
        return as_names(table.columns, "column")
    if isinstance(table, pd.Series) and isinstance(table.name, str):
        return [table.name]
    return numbered(prefix, np.shape(table)[1] if np.ndim(table) == 2 else 1)


def index_of(table: Any) -> pd.Index:
    return table.index if isinstance(table, pd.DataFrame | pd.Series) else pd.RangeIndex(len(table))


def read_table(table: Any, names: Sequence[str], what: str) -> Array:
    """Return the named columns, of shape (rows, names). Text and infinity become NaN.

    An array is taken by position, and so is any table if the sensor was fitted without names.
    """
    if isinstance(table, pd.Series):
        table = table.to_frame() if isinstance(table.name, str) else table.to_numpy()
    if isinstance(table, pd.DataFrame):
        labels = [str(label) for label in table.columns]
        if not _by_position(labels, names):
            as_names([label for label in labels if label in names], "column")
            table = table.iloc[:, positions(names, labels, f"column of {what}")]
        if dated := list(table.select_dtypes(["datetime", "datetimetz", "timedelta"])):
            raise InputError(f"The column {listing(dated)} of {what} holds times; make it the index.")
    values = _numbers(table)
    if values.ndim == 1 and len(names) == 1:
        values = values[:, None]
    if values.ndim != 2 or values.shape[1] != len(names):
        raise InputError(f"{what} has shape {values.shape}; give a column for each of {listing(names)}.")
    return values


def read_results(y: Any, X: Any, targets: Sequence[str]) -> Array:
    """Return ``y`` with shape (rows, targets), having checked that its rows are those of ``X``."""
    if y is None:
        return np.full((len(X), len(targets)), np.nan)
    values = read_table(y, targets, "y")
    if len(values) != len(X) or other_rows(y, X):
        raise InputError(
            f"y ({len(values)} rows) must have the rows of X ({len(X)}) in their order, with NaN between "
            "samples. softsensor.historian.align puts laboratory results on those rows."
        )
    return values


def read_row(row: Any, names: list[str]) -> Array:
    """Return one row, given by name or by position, with shape (1, names)."""
    if isinstance(row, np.void):
        row = dict(zip(row.dtype.names or (), row.item(), strict=True))
    elif isinstance(row, tuple) and set(names) <= set(fields := getattr(row, "_fields", ())):
        row = dict(zip(fields, row, strict=True))
    if isinstance(row, pd.DataFrame):
        values = read_table(row, names, "the row")
    elif isinstance(row, pd.Series) and _by_position(row.index.tolist(), names):
        values = _numbers(row.values)
    elif isinstance(row, Mapping | pd.Series):
        given = {str(name): value for name, value in row.items()}
        if absent := [name for name in names if name not in given]:
            raise InputError(f"The row has no entry for {listing(absent)}. Give NaN for a missing reading.")
        values = _numbers([given[name] for name in names])
    else:
        values = _numbers(row)
    if values.size != len(names):
        raise InputError(
            f"The row has shape {values.shape}; give one value for each of {listing(names)}. "
            "For many rows, use replay."
        )
    return values.reshape(1, -1)


def other_rows(table: Any, X: Any) -> bool:
    """Say whether a table as long as ``X`` has other times, or the same labels in another order."""
    index, other = index_of(X), index_of(table)
    if isinstance(other, pd.DatetimeIndex) and isinstance(index, pd.DatetimeIndex):
        return (other.tz is None) != (index.tz is None) or bool((other != index).any())
    labelled = all(isinstance(each, pd.Series | pd.DataFrame) for each in (table, X))
    return labelled and not other.equals(index) and bool(other.isin(index).all())


def _by_position(labels: list[Any], names: Sequence[str]) -> bool:
    """Say whether the labels are the names in order, or the names only stand for positions."""
    if labels == names:
        return True
    unnamed = list(names) in (numbered("x", len(names)), numbered("y", len(names)))
    return unnamed and set(names).isdisjoint(labels)


def _numbers(values: Any) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        numbers = np.asarray(values, dtype=float, order="C")
    except (TypeError, ValueError):
        cells = np.asarray(values, dtype=object)
        parsed = pd.to_numeric(pd.Series(cells.ravel()), errors="coerce")
        numbers = parsed.to_numpy(dtype=float, na_value=np.nan).reshape(cells.shape)
    # Nothing that a plant measures is this large, and squaring it would overflow.
    real = np.abs(numbers) < _LARGEST
    return numbers if np.count_nonzero(real) == real.size else np.where(real, numbers, np.nan)
