"""An export as a DataFrame and back, with nothing lost on the way."""

import base64
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.historian.description import Description
from softsensor.historian.signals import Export, Rejections, Signal
from softsensor.historian.timestamps.microseconds import NO_TIME, Times, from_index

# A table of tags with their own times is mostly empty. Beyond this many cells it is stored sparsely.
_DENSE_CELLS = 5_000_000
# Times are merged in parts of about this many, whose bounds come from every hundredth.
_PART, _MOST_PARTS, _SAMPLE_STEP = 100_000, 16, 100


def _union(signals: list[Signal]) -> tuple[Times, dict[int, np.ndarray]]:
    """Return all the signals' times in order, and the rows among them of each array of times, by its id.

    The period is taken a part at a time, since sorting all of it would take more room than the result.
    """
    clocks = {id(signal.times): signal.times for signal in signals}
    total = sum(map(len, clocks.values()))
    sample = np.sort(np.concatenate([times[::_SAMPLE_STEP] for times in clocks.values()]))
    bounds = sample[:: len(sample) // min(total // _PART + 1, _MOST_PARTS) + 1][1:]
    cuts = {key: [0, *np.searchsorted(times, bounds), len(times)] for key, times in clocks.items()}
    union, size = np.empty(total, np.int64), 0
    rows = {key: np.empty(len(times), np.int32) for key, times in clocks.items()}
    for part in range(len(bounds) + 1):
        own = {key: slice(*cut[part : part + 2]) for key, cut in cuts.items()}
        distinct, places = np.unique(
            np.concatenate([clocks[key][own[key]] for key in clocks]), return_inverse=True
        )
        places, start = places + size, 0
        for key, span in own.items():
            rows[key][span] = places[start : (start := start + span.stop - span.start)]
        union[size : (size := size + len(distinct))] = distinct
    return union[:size], rows


def to_frame(export: Export, *, lab: bool = False) -> pd.DataFrame:
    """Return an export as one table, with all else that is known about it in ``attrs``."""
    shared = export.shared_times()
    times, places = _union(list(export.signals.values())) if shared is None else (shared, {})
    cells = len(times) * len(export.signals)
    sparse = cells > max(_DENSE_CELLS, 5 * sum(len(signal.times) for signal in export.signals.values()))
    columns = {}
    for name, signal in export.signals.items():
        rows = places.get(id(signal.times))
        if rows is not None and sparse and not signal.states:
            columns[name] = _sparse(signal.values, rows, len(times))
        else:
            columns[name] = (signal if rows is None else signal.spread(times, rows)).column()
    frame = pd.DataFrame(columns, index=export.index(times), copy=False)
    description = Description(lab=export.descriptions) if lab else Description(export.descriptions)
    frame.attrs = describe(export) | {"cells": dict(export.cells), "file_description": str(description)}
    frame.attrs |= {"own_times": shared is None} | _packed_times(export)
    return frame


def _sparse(values: Array, rows: Times, size: int) -> Any:
    if hasattr(pd.arrays.SparseArray, "from_indices"):
        return pd.arrays.SparseArray.from_indices(values, indices=rows, length=size, fill_value=np.nan)
    from scipy.sparse import csc_matrix

    # Before version 3.1, only a matrix can tell pandas where the values go.
    places = pd.arrays.SparseArray.from_spmatrix(
        csc_matrix((np.ones(len(rows)), rows, [0, len(rows)]), (size, 1))
    )
    return pd.arrays.SparseArray(values, sparse_index=places.sp_index, fill_value=np.nan)


def describe(export: Export) -> dict[str, Any]:
    """Return the units, descriptions, notes and counts of rejected cells, as plain values."""
    signals = export.signals.items()
    return {
        "units": {name: signal.unit for name, signal in signals if signal.unit},
        "descriptions": {name: signal.description for name, signal in signals if signal.description},
        "rejected": {name: dict(signal.rejected) for name, signal in signals if signal.rejected},
        "notes": list(export.notes),
    }


def _packed_times(export: Export) -> dict[str, dict[str, str]]:
    """Return the times of bad cells and of results' arrival, which a table of numbers has no place for.

    They are packed as text because pandas copies ``attrs`` in every operation and writes it as JSON.
    """
    bad, arrivals = {}, {}
    for name, signal in export.signals.items():
        if signal.bad.any():
            bad[name] = base64.b64encode(signal.times[signal.bad].tobytes()).decode()
        if signal.arrivals is not None:
            arrivals[name] = base64.b64encode(np.append(signal.times, signal.arrivals).tobytes()).decode()
    return {"bad_times": bad, "arrival_times": arrivals}


def restore(export: Export, attrs: dict[str, Any]) -> Export:
    """Give a table's signals what :func:`to_frame` left in ``attrs``, as far as it still applies."""
    if not attrs:
        return export
    signals = {name: _restored(name, signal, attrs) for name, signal in export.signals.items()}
    earlier = sum(
        len(each.rejections.times) - len(export.signals[name].rejections.times)
        for name, each in signals.items()
    )
    return replace(export, signals=signals, size=export.size + earlier)


def _restored(name: str, signal: Signal, attrs: dict[str, Any]) -> Signal:
    def unpacked(kind: str) -> Times:
        return np.frombuffer(base64.b64decode(attrs.get(kind, {}).get(name, "")), dtype=np.int64)

    def text(kind: str) -> str:
        return str(attrs[kind].get(name, "")) if isinstance(attrs.get(kind), dict) else ""

    arrivals = signal.arrivals
    sampled, arrived = unpacked("arrival_times").reshape(2, -1)
    if len(sampled):
        rows = np.searchsorted(sampled, signal.times).clip(max=len(sampled) - 1)
        arrivals = np.where(sampled[rows] == signal.times, arrived[rows], NO_TIME)
    bad = signal.bad
    if len(bad_times := unpacked("bad_times")):
        bad = bad | (np.isnan(signal.values) & np.isin(signal.times, bad_times))
    # A table keeps how many cells were rejected for each cause, but not when.
    counts = attrs.get("rejected", {}).get(name, {})
    earlier = [Rejections.of(cause, np.full(count, NO_TIME)) for cause, count in counts.items()]
    signal = replace(
        signal,
        bad=bad,
        arrivals=arrivals,
        unit=text("units") or signal.unit,
        description=text("descriptions") or signal.description,
        rejections=Rejections.joined([signal.rejections, *earlier]),
    )
    return signal.take(bad | ~np.isnan(signal.values)) if attrs.get("own_times") else signal


def from_frame(frame: pd.DataFrame) -> Export | None:
    """Return the export that :func:`to_frame` made this table of, or None if it needs reading afresh."""
    timed = isinstance(frame.index, pd.DatetimeIndex)
    ordered = frame.index.is_monotonic_increasing and frame.index.is_unique and frame.columns.is_unique
    if (
        "own_times" not in frame.attrs
        or frame.empty
        or not ordered
        or not (timed or frame.index.dtype.kind == "i")
    ):
        return None
    times = from_index(frame.index) if timed else frame.index.to_numpy(np.int64)
    signals = {}
    for name, column in frame.items():
        states: tuple[str, ...] = ()
        own = times
        if isinstance(column.dtype, pd.CategoricalDtype):
            states = tuple(map(str, column.cat.categories))
            values = np.where(column.cat.codes < 0, np.nan, column.cat.codes)
        elif isinstance(column.dtype, pd.SparseDtype) and pd.isna(column.dtype.fill_value):
            own, values = times[column.array.sp_index.to_int_index().indices], column.array.sp_values
        elif column.dtype.kind in "fiu":
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            return None
        if np.isinf(values).any():
            return None
        signals[str(name)] = Signal(own, values, np.zeros(len(own), dtype=bool), states)
    size = sum(int(np.count_nonzero(~np.isnan(signal.values))) for signal in signals.values())
    notes = tuple(note for note in frame.attrs.get("notes", ()) if not note.startswith("Rejected "))
    return restore(Export(signals, timed, frame.index.tz if timed else None, notes, size=size), frame.attrs)
