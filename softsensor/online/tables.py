"""Users' tables and rows, as float arrays in the order of the sensor's names."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.frames import as_pandas
from softsensor.core.names import as_names, listing, numbered, positions
from softsensor.online.clock import Clock
from softsensor.online.lab_update.arrivals import read_arrivals
from softsensor.online.rows import Rows
from softsensor.online.validation.flags import QUALITY_CODES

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


class Columns(NamedTuple):
    """The ``names`` that a sensor needs, and their ``places`` among ``all`` those that it was fitted on."""

    names: list[str]
    places: Array
    all: list[str]


def read_table(table: Any, names: Sequence[str], what: str, among: Columns | None = None) -> Array:
    """Return the named columns, of shape (rows, names). Text and infinity become NaN.

    An array is taken by position, and so is any table if the sensor was fitted without names. It may then
    also hold all the columns that these are ``among``.
    """
    if isinstance(table, pd.Series):
        table = table.to_frame() if isinstance(table.name, str) else table.to_numpy()
    if isinstance(table, pd.DataFrame):
        labels = [str(label) for label in table.columns]
        if not _by_position(labels, names, among):
            wanted = set(names)
            as_names([label for label in labels if label in wanted], "column")
            table = table.iloc[:, positions(names, labels, f"column of {what}")]
        if dated := list(table.select_dtypes(["datetime", "datetimetz", "timedelta"])):
            raise InputError(f"The column {listing(dated)} of {what} holds times; make it the index.")
    values = _numbers(table)
    if values.ndim == 1 and len(names) == 1:
        values = values[:, None]
    if among is not None and values.ndim == 2 and values.shape[1] == len(among.all) > len(names):
        values = np.ascontiguousarray(values[:, among.places])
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


def read_row(row: Any, columns: Columns) -> Array:
    """Return one row, given by name or by position, with shape (1, names)."""
    names = columns.names
    if isinstance(row, np.void):
        row = dict(zip(row.dtype.names or (), row.item(), strict=True))
    elif isinstance(row, tuple) and set(names) <= set(fields := getattr(row, "_fields", ())):
        row = dict(zip(fields, row, strict=True))
    if isinstance(row, pd.DataFrame):
        values = read_table(row, names, "the row", columns)
    elif isinstance(row, pd.Series) and _by_position(row.index.tolist(), names, columns):
        values = _numbers(row.values)
    elif isinstance(row, Mapping | pd.Series):
        values = _numbers(_entries(row, names))
    else:
        values = _numbers(row)
    if values.size == len(columns.all) > len(names) and (values.ndim == 1 or len(values) == 1):
        values = values.ravel()[columns.places]
    if values.size != len(names):
        raise InputError(
            f"The row has shape {values.shape}; give one value for each of {listing(columns.all)}. "
            "For many rows, use replay."
        )
    return values.reshape(1, -1)


def _entries(row: Mapping[Any, Any] | pd.Series, names: list[str]) -> list[Any]:
    given = {str(name): value for name, value in row.items()}
    if absent := [name for name in names if name not in given]:
        raise InputError(f"The row has no entry for {listing(absent)}. Give NaN for a missing reading.")
    return [given[name] for name in names]


def read_row_quality(quality: Any, columns: Columns) -> Array | None:
    """Return the codes (1, names) for a word or a mapping of tags to words; None if all are Good."""
    if quality is None:
        return None
    if isinstance(quality, str):
        return np.full((1, len(columns.names)), code, np.int8) if (code := _quality_code(quality)) else None
    if not isinstance(quality, Mapping | pd.Series):
        raise InputError('quality must be "Good", "Uncertain" or "Bad", or a mapping of tags to those.')
    codes = {str(tag): code for tag, word in quality.items() if (code := _quality_code(word))}
    # A misspelt tag must not leave the real one Good.
    positions(codes, columns.all, "tag")
    return np.array([[codes.get(name, 0) for name in columns.names]], np.int8) if codes else None


def read_quality(quality: Any, X: Any, columns: Columns) -> Array | None:
    """Return the codes (rows, names) for a table or a column of words; None if all are Good."""
    quality = as_pandas(quality)
    if quality is None or isinstance(quality, str | Mapping):
        codes = read_row_quality(quality, columns)
        return None if codes is None else codes.repeat(len(X), axis=0)
    if not isinstance(quality, pd.DataFrame):
        if np.ndim(quality) == 2 and np.shape(quality)[1] == len(columns.all):
            quality = pd.DataFrame(quality, index_of(X) if len(quality) == len(X) else None, columns.all)
        else:
            _check_column(quality, X, "quality")
            codes = _quality_codes(pd.Series(quality))[:, None].repeat(len(columns.names), axis=1)
            return codes if codes.any() else None
    if len(quality) != len(X) or other_rows(quality, X):
        raise InputError("quality is for other rows than X; take the same rows of both.")
    given = {str(tag): column for tag, column in quality.items()}
    positions(given.keys() - set(names_of(X, "x")), columns.all, "tag")
    codes = np.zeros((len(X), len(columns.names)), np.int8)
    for place, name in enumerate(columns.names):
        if name in given:
            codes[:, place] = _quality_codes(given[name])
    return codes if codes.any() else None


def read_running(running: Any, X: Any) -> Array | None:
    """Return whether the plant ran on each row (rows,); None if it always did."""
    if running is None:
        return None
    running = as_pandas(running)
    _check_column(running, X, "running")
    if not np.isin(flags := np.asarray(running), [0, 1]).all():
        raise InputError("running must be true or false on every row.")
    return None if flags.all() else flags.astype(bool)


def _check_column(column: Any, X: Any, what: str) -> None:
    if np.ndim(column) != 1 or len(column) != len(X) or other_rows(column, X):
        raise InputError(f"{what} must have a value for each row of X, in their order.")


def _quality_codes(words: pd.Series) -> Array:
    which, distinct = pd.factorize(words, use_na_sentinel=False)
    return np.array([_quality_code(word) for word in distinct], np.int8)[which]


def _quality_code(word: Any) -> int:
    if isinstance(word, str) and (code := QUALITY_CODES.get(word.strip().capitalize())) is not None:
        return code
    if isinstance(word, bool | np.bool_):
        return QUALITY_CODES["Uncertain"] if word else QUALITY_CODES["Good"]
    if pd.isna(word) is True:
        return QUALITY_CODES["Good"]
    raise InputError(f'A quality must be "Good", "Uncertain" or "Bad", not {word!r}.')


def read_rows(X: Any, ticks: Array, columns: Columns, quality: Any, running: Any) -> Rows:
    values = read_table(X, columns.names, "X", columns)
    return Rows(values, ticks, read_quality(quality, X, columns), read_running(running, X))


def read_arrivals_for(arrivals: Any, X: Any, targets: list[str], clock: Clock) -> Array | None:
    ticks = read_arrivals(arrivals, len(X), targets, clock)
    if ticks is not None and other_rows(as_pandas(arrivals, time_index=False), X):
        raise InputError("arrivals is for other rows than X and y; take the same rows of all three.")
    return ticks


def first_number(index: pd.Index) -> int:
    """Return the number of the first row: its own label, if the labels count the rows."""
    counts = pd.api.types.is_integer_dtype(index) and (np.diff(index) == 1).all()
    return int(index[0]) if counts else 0


def units_of(*given: Any) -> dict[str, str]:
    found = (getattr(table, "attrs", {}).get("units", {}) for table in given)
    return {str(name): str(unit) for units in found for name, unit in units.items() if unit}


def has_names(table: Any) -> bool:
    labels = table.columns if isinstance(table, pd.DataFrame) else [getattr(table, "name", None)]
    return all(isinstance(label, str) for label in labels)


def other_rows(table: Any, X: Any) -> bool:
    """Say whether a table as long as ``X`` has other times, or the same labels in another order."""
    index, other = index_of(X), index_of(table)
    if isinstance(other, pd.DatetimeIndex) and isinstance(index, pd.DatetimeIndex):
        return (other.tz is None) != (index.tz is None) or bool((other != index).any())
    labelled = all(isinstance(each, pd.Series | pd.DataFrame) for each in (table, X))
    return labelled and not other.equals(index) and bool(other.isin(index).all())


def _by_position(labels: list[Any], names: Sequence[str], among: Columns | None) -> bool:
    """Say whether the labels are the names in order, or the names only stand for positions."""
    if labels == names:
        return True
    if among is not None:
        names = among.all
    if names[0] not in ("x0", "y0"):
        return False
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
    unreal = abs(numbers) >= _LARGEST
    return np.where(unreal, np.nan, numbers) if np.count_nonzero(unreal) else numbers
