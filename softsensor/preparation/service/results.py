"""Laboratory results for a running sensor, prepared as those of its training were."""

from dataclasses import replace

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.historian.timestamps.microseconds import NO_TIME, Mask, Times, from_index, to_index
from softsensor.preparation.lab_samples import new_analyses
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
) -> tuple[Feed, pd.DataFrame | None, pd.DataFrame]:
    """Return the new state, the results to give the sensor, and those that were rejected.

    ``results`` has the columns target, sampled, value, arrived and sample_id. Its column on_row marks those
    that stood in a row of the tags' own table, and so go where the rest of that row goes. A rejected result
    is given as NaN, which retracts any earlier value of it.
    """
    tables, refused, analyses = [], [results[:0]], dict(feed.analyses)
    for target, own in results.groupby("target", sort=False):
        name = str(target)
        if name in preparation.held_targets:
            own = own.sort_values("sampled")
            own = own[new_results(preparation, name, _times(own), own["value"].to_numpy(), analyses)]
        wrong = rejected(preparation, name, _times(own), own["value"].to_numpy(), own["sample_id"].to_numpy())
        refused.append(own[wrong & own["value"].notna()])
        own = own.assign(value=own["value"].mask(wrong))
        if own["on_row"].any():
            ticks = np.where(own["on_row"], grid.tick_of(_times(own)), _times(own))
            own = own.assign(sampled=to_index(ticks, own["sampled"].dt.tz))
            own = own[~(own["on_row"] & pd.Index(grid.slot_of(ticks)).duplicated(keep="last"))]
        tables.append(_as_in_training(own.drop(columns="on_row"), grid))
    tables = [table for table in tables if len(table)]
    given = pd.concat(tables, ignore_index=True) if tables else None
    return (
        replace(feed, analyses=analyses),
        given,
        pd.concat([each for each in refused if len(each)] or refused[:1]),
    )


def new_results(
    preparation: Preparation,
    target: str,
    times: Times | None,
    values: Array,
    analyses: dict[str, tuple[int, float]],
) -> Mask:
    """Mark the values on which a held analyser changes, and note its last in ``analyses``.

    Values without ``times`` all come after those that were seen before.
    """
    low, high = preparation.limits.get(target, (-np.inf, np.inf))
    values = np.where((values < low) | (values > high), np.nan, values)
    if not len(rows := np.flatnonzero(~np.isnan(values))):
        return np.zeros(len(values), dtype=bool)
    time, before = analyses.get(target, (NO_TIME, np.nan))
    if times is None or time <= times[rows[-1]]:
        analyses[target] = 0 if times is None else int(times[rows[-1]]), float(values[rows[-1]])
    # In an overlap, the first value was counted by the export in which it changed.
    return new_analyses(values, before if times is None or time < times[rows[0]] else values[rows[0]])


def _times(results: pd.DataFrame) -> Times:
    return from_index(pd.DatetimeIndex(results["sampled"]))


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
