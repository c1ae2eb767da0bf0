"""Tags and laboratory samples on the same rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.text import counted
from softsensor.historian.files.sources import Source, load
from softsensor.historian.frames import describe
from softsensor.historian.options import read_options
from softsensor.historian.resampling.grid import Grid, choose_grid, on_grid
from softsensor.historian.resampling.lab_samples import check_clocks, place
from softsensor.historian.resampling.row_filters import Moment, choose_tags, trim
from softsensor.historian.signals import Export
from softsensor.historian.timestamps.microseconds import NO_TIME, Duration, duration, show_duration, to_index


def align(
    tags: Source,
    lab: Source | None = None,
    every: Duration | None = None,
    *,
    hold: Duration | None = None,
    held: bool | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Put tags on a regular grid using only the past, and each laboratory sample at its sampling time.

    Parameters
    ----------
    tags, lab : DataFrame
        From :func:`read_historian` and :func:`read_lab`, or anything that those read.
    every : duration such as "1min", optional
        The spacing of the rows, which then fall on round times; chosen as in :func:`prepare` by default.
    hold : duration, optional
        The longest that a value is carried forward. By default five times the tag's average spacing so
        far, and at least 15 minutes and one step. A bad value always ends the holding.
    held : bool, optional
        Whether ``lab`` holds analyser values copied from row to row, each to count once. Detected by
        default.
    start, end : time, optional
        The period to use, ends included.

    Returns
    -------
    X : DataFrame of shape (n_rows, n_tags)
        The latest value of each tag at each row, as floats. Tags of equipment states are left out.
    y : DataFrame of shape (n_rows, n_analyses)
        Each sample on the last row at or before its time, and NaN between samples. The ``attrs`` of both
        tables hold ``units``, ``descriptions`` and ``notes``, which count whatever was left out.
    """
    process, results = load_both(tags, lab, [], {}, {})
    notes = [*process.notes, *(results.notes if results else ())]
    inputs = choose_tags(trim(process, start, end, notes), [], None, [], notes, keep_empty=True)
    grid = choose_grid(
        inputs, None if every is None else duration(every, "every"), round_times=every is not None
    )
    X = fill(inputs, grid, None if hold is None else duration(hold, "hold", allow_zero=True), notes)
    origins = {name: (results, name) for name in results.numeric()} if results else {}
    y, _, _ = place_all(origins, process, grid, held, notes)
    X.attrs = describe(inputs) | {"notes": notes}
    y.attrs = (describe(results) if results else {}) | {"notes": notes}
    return X, y


def load_both(
    data: Source,
    lab: Source | None,
    targets: list[str],
    reading: Mapping[str, Any],
    lab_reading: Mapping[str, Any],
) -> tuple[Export, Export | None]:
    process = load(data, read_options(reading, lab=False))
    if lab is None:
        return process, None
    # The laboratory keeps the plant's clock, unless the user says otherwise.
    zone = {"timezone": reading["timezone"]} if "timezone" in reading else {}
    results = load(lab, read_options(zone | dict(lab_reading), lab=True), wanted=targets)
    check_clocks(process, results)
    return process, results


def fill(inputs: Export, grid: Grid, hold: int | None, notes: list[str]) -> pd.DataFrame:
    values = np.empty((len(inputs.signals), len(grid.times)))
    for row, signal in zip(values, inputs.signals.values(), strict=True):
        row[:] = on_grid(signal, grid, hold)
    notes.append(grid.note)
    if not grid.own_rows:
        limit = (
            "five times its tag's average spacing (15 min at least)" if hold is None else show_duration(hold)
        )
        recorded = sum(int(np.isfinite(signal.values).sum()) for signal in inputs.signals.values())
        notes.append(
            f"Of the {counted(recorded, 'recorded value')}, each row takes the latest, "
            f"held for at most {limit}."
        )
    if empty := int(np.isnan(values).all(axis=0).sum()):
        notes.append(f"No tag has a value on {counted(empty, 'row')}.")
    return pd.DataFrame(values.T, index=inputs.index(grid.times), columns=list(inputs.signals), copy=False)


def place_all(
    origins: Mapping[str, tuple[Export, str]],
    process: Export,
    grid: Grid,
    held: bool | None,
    notes: list[str],
) -> tuple[pd.DataFrame, pd.DataFrame | None, tuple[str, ...]]:
    """Return the targets on the grid, when each result became known, and the targets that are held."""
    index = process.index(grid.times)
    one_table = process.shared_times() is not None
    values, arrivals, analysers = {}, {}, []
    for target, (source, name) in origins.items():
        placed = place(name, source, grid, held=held, beside_tags=one_table and source is process)
        values[target], arrivals[target] = placed.values, placed.arrivals
        notes += placed.notes
        analysers += [target] * placed.held
    y = pd.DataFrame(values, index=index, dtype=float)
    if all(times is None for times in arrivals.values()):
        return y, None, tuple(analysers)
    unknown_times = np.full(len(index), NO_TIME)
    stamps = {
        target: to_index(unknown_times if times is None else times, process.zone).array
        for target, times in arrivals.items()
    }
    return y, pd.DataFrame(stamps, index=index), tuple(analysers)
