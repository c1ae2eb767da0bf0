"""Sources whose cells already have types: DataFrames, Parquet and JSON."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from softsensor.core.errors import InputError
from softsensor.historian.files.cells import Cells, Table, as_text, trimmed
from softsensor.historian.layout.body import Kind, kind_of
from softsensor.historian.layout.header import given_names
from softsensor.historian.options import ReadOptions

MAX_PARQUET_CELLS = 500_000_000


def frame_table(frame: pd.DataFrame, options: ReadOptions, note: str) -> Table:
    """Return a DataFrame as a table. Its index is a column too, unless it only numbers the rows."""
    if frame.empty:
        raise InputError("The table is empty.")
    named = [(_heading(name), frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        numbers_rows = index.name is None and pd.api.types.is_integer_dtype(index.dtype)
        if not numbers_rows and (isinstance(index, pd.DatetimeIndex) or index.name not in frame.columns):
            named.insert(0, ("" if index.name is None else _heading(index.name), index.to_series()))
    names = [name for name, _ in named] if options.names is None else given_names(options, len(named))
    blank = [""] * len(named)
    return Table([_cells(column) for _, column in named], names, blank, blank, notes=[note])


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
    if types.infer_dtype(column) == "string":
        return Cells(
            len(column),
            texts=trimmed(
                pa.chunked_array([pa.array(column.to_numpy(object), pa.string(), from_pandas=True)])
            ),
        )
    return Cells.of(column)


def read_parquet(path: Path) -> pd.DataFrame:
    """Read a Parquet file, unless it would unpack to more than can be held."""
    from pyarrow import parquet

    try:
        size = parquet.read_metadata(path)
        if size.num_rows * size.num_columns > MAX_PARQUET_CELLS:
            raise InputError(
                f"The file has {size.num_rows:,} rows of {size.num_columns:,} columns; the limit is "
                f"{MAX_PARQUET_CELLS:,} cells. Export a shorter period or fewer tags."
            )
        return pd.read_parquet(path)
    except pa.ArrowException as error:
        raise InputError(f"The Parquet file is damaged ({error}). Export it again.") from None


def looks_like_json(start: str) -> bool:
    """Tell JSON from a table whose first heading is in brackets."""
    return re.match(r'(?:\s*(?://|```).*\n)*\s*(\{\s*["}]|\[\s*[{\]])', start.lstrip("\ufeff")) is not None


def json_table(path: Path, encoding: str, options: ReadOptions) -> Table:
    """Read the streams of a PI Web API response, or a list of flat records."""
    try:
        text = path.read_text(encoding).lstrip("\ufeff")
        lines = text.strip().splitlines()
        by_line = len(lines) > 1 and all(
            line.startswith("{") and line.rstrip().endswith("}") for line in lines
        )
        document = [json.loads(line) for line in lines] if by_line else json.loads(text)
        events = list(_events(document, {}))
    except UnicodeError:
        raise InputError(f"The text is not valid {encoding}. Give {options.spell('encoding')}.") from None
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"The JSON is damaged or cut short ({error}). Export it again.") from None
    flat = isinstance(document, list) and all(
        isinstance(record, dict) and not any(isinstance(value, dict | list) for value in record.values())
        for record in document
    )
    if flat and document:
        return frame_table(pd.DataFrame(document, dtype=object), options, "JSON records.")
    if not events:
        raise InputError(
            "The JSON is no list of flat records, and has no Items with a Timestamp and a Value as PI Web "
            "API writes them. Export it as one of those, or as CSV."
        )
    frame = pd.DataFrame(events, columns=["Tag", "Path", "Timestamp", "Value", "Good", "Unit"], dtype=object)
    # The attributes of different assets share their names.
    paths = frame.pop("Path")
    shared = paths.groupby(frame["Tag"]).transform("nunique") > 1
    frame["Tag"] = [
        (full if clash else tag) or path.stem
        for tag, full, clash in zip(frame["Tag"], paths, shared, strict=True)
    ]
    return frame_table(frame, options, "PI Web API JSON.")


def _events(node: Any, stream: dict[str, Any]) -> Iterator[tuple[Any, ...]]:
    """Yield the tag, path, time, value, goodness and unit of every event, however deeply it is nested."""
    if isinstance(node, list):
        for item in node:
            yield from _events(item, stream)
    elif isinstance(node, dict):
        fields = {name.lower(): value for name, value in node.items()}
        stream = stream | {
            name: fields[name] for name in ("name", "path", "unitsabbreviation") if fields.get(name)
        }
        if isinstance(fields.get("type"), str) and "timestamp" not in fields and "value" in fields:
            # A summary, such as the Average or the Maximum, wraps its event.
            stream |= {
                name: f"{stream[name]}|{fields['type']}" for name in ("name", "path") if name in stream
            }
            stream.setdefault("name", stream.get("path", fields["type"]))
        if "timestamp" not in fields:
            for child in fields.values():
                yield from _events(child, stream)
            return
        value, good = fields.get("value"), fields.get("good", True) is True and not fields.get("questionable")
        if isinstance(value, dict):
            # The number beside a state's name is its place in a table of states, never a measurement.
            state = {name.lower(): each for name, each in value.items()}
            value, good = str(state.get("name")), good and not state.get("issystem")
            value = f"State {value}" if kind_of(value) is Kind.NUMBER else value
        yield (
            stream.get("name", stream.get("path")),
            stream.get("path"),
            fields["timestamp"],
            value,
            good,
            stream.get("unitsabbreviation"),
        )
