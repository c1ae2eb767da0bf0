"""Laboratory results for a running sensor, prepared as those of its training were."""

from dataclasses import replace

import numpy as np
import pandas as pd

from softsensor.historian.timestamps.microseconds import Mask, Times, from_index, to_index
from softsensor.preparation.rules import Preparation
from softsensor.preparation.service.feed import Feed
from softsensor.preparation.service.row_times import SensorGrid


def rejected(
    preparation: Preparation, target: str, times: Times, values: np.ndarray, ids: np.ndarray | None
) -> Mask:
    """Mark the results of one target that are outside its limits, or excluded."""
    marks = [*preparation.rejections(target, times, values), *preparation.omissions(target, times, ids)]
    return np.logical_or.reduce([np.zeros(len(times), bool), *(mask for _, mask in marks)])


def prepared_results(
    preparation: Preparation, feed: Feed, grid: SensorGrid, results: pd.DataFrame
) -> tuple[Feed, pd.DataFrame | None]:
    """Return the results to give the sensor, and the state that knows each held analyser's last value.

    ``results`` has the columns target, sampled, value, arrived and sample_id. Its column on_row marks those
    that stood in a row of the tags' own table, and so go where the rest of that row goes.
    """
    tables, analyses = [], dict(feed.analyses)
    for target, own in results.groupby("target", sort=False):
        name = str(target)
        if name in preparation.held_targets:
            for _, wrong in preparation.rejections(name, _times(own), own["value"].to_numpy()):
                own = own.assign(value=own["value"].mask(wrong))
            own = _new_values(own.dropna(subset="value").sort_values("sampled"), name, analyses)
        wrong = rejected(preparation, name, _times(own), own["value"].to_numpy(), own["sample_id"].to_numpy())
        own = own.assign(value=own["value"].mask(wrong))
        if own["on_row"].any():
            slots = np.where(own["on_row"], grid.slot_of(_times(own)), _times(own))
            own = own.assign(sampled=to_index(slots, own["sampled"].dt.tz))
            own = own[~(own["on_row"] & own.duplicated("sampled", keep="last"))]
        tables.append(_as_in_training(own.drop(columns="on_row"), grid))
    tables = [table for table in tables if len(table)]
    return replace(feed, analyses=analyses), pd.concat(tables, ignore_index=True) if tables else None


def _times(results: pd.DataFrame) -> Times:
    return from_index(pd.DatetimeIndex(results["sampled"]))


def _new_values(results: pd.DataFrame, target: str, analyses: dict[str, tuple[int, float]]) -> pd.DataFrame:
    """Keep the rows on which a held analyser value changes."""
    if results.empty:
        return results
    times, values = _times(results), results["value"].to_numpy()
    last, before = analyses.get(target), np.nan
    if last is not None:
        # In an overlap, the first value was counted by the export in which it changed.
        before = last[1] if last[0] < times[0] else values[0]
    if last is None or last[0] <= times[-1]:
        analyses[target] = int(times[-1]), float(values[-1])
    return results[np.diff(values, prepend=before) != 0]


def _as_in_training(results: pd.DataFrame, grid: SensorGrid) -> pd.DataFrame:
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
