"""The laboratory results of one export, named so that the sensor knows each of them again."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from softsensor.historian.signals import Export
from softsensor.historian.timestamps.microseconds import Zone, from_index, to_index
from softsensor.scheduled.readings import Readings
from softsensor.scheduled.row_times import Grid
from softsensor.scheduled.state import ExportState

_COLUMNS = ["target", "sampled", "value", "arrived", "sample_id"]


def lab_results(
    listed: pd.DataFrame,
    export: Export,
    targets: Sequence[str],
    held: Sequence[str],
    grid: Grid,
    state: ExportState,
    zone: Zone,
) -> pd.DataFrame | None:
    """Return the results ``listed`` in laboratory files, and those of ``targets`` in the export's columns.

    ``state.analyses`` is brought up to date for the ``held`` targets.
    """
    tables = []
    for target in dict.fromkeys([*listed["target"], *targets]):
        own = listed[listed["target"] == target]
        beside_tags = own.empty
        if beside_tags and target in export.signals:
            read = Readings.of(export.signals[target], dense=False)
            own = pd.DataFrame({"sampled": to_index(read.times, zone), "value": read.values})
            own = own.assign(target=target, arrived=pd.NaT, sample_id="")
        if own.empty:
            continue
        if target in held:
            own = _new_values(own.dropna(subset="value").sort_values("sampled"), target, state)
        if beside_tags:
            # It goes where the rest of its row goes.
            own = own.assign(sampled=to_index(grid.slot_of(_times(own)), zone))
            own = own.drop_duplicates("sampled", keep="last")
        tables.append(_as_in_training(own, grid)[_COLUMNS])
    tables = [table for table in tables if len(table)]
    return pd.concat(tables, ignore_index=True) if tables else None


def _times(results: pd.DataFrame) -> np.ndarray:
    return from_index(pd.DatetimeIndex(results["sampled"]))


def _new_values(results: pd.DataFrame, target: str, state: ExportState) -> pd.DataFrame:
    """Keep the rows on which a held analyser value changes."""
    if results.empty:
        return results
    times, values = _times(results), results["value"].to_numpy()
    last, before = state.analyses.get(target), np.nan
    if last is not None:
        # In an overlap, the first value was counted by the export in which it changed.
        before = last.values[0] if last.times[0] < times[0] else values[0]
    if last is None or last.times[0] <= times[-1]:
        state.analyses[target] = Readings(times[-1:], values[-1:])
    return results[np.diff(values, prepend=before) != 0]


def _as_in_training(results: pd.DataFrame, grid: Grid) -> pd.DataFrame:
    """Give samples from the training period as ``fit`` saw them: one for a row, and without an id."""
    rows = grid.row_of_sample(_times(results))
    early = rows <= grid.origin
    if not early.any():
        return results
    on_rows = results[early].assign(sampled=to_index(rows[early], results["sampled"].dt.tz), sample_id="")
    merged = on_rows.groupby(["target", "sampled", "sample_id"], as_index=False).agg(
        {"value": "mean", "arrived": "max"}
    )
    return merged if early.all() else pd.concat([merged, results[~early]])
