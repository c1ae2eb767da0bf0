"""Running a table through an engine, and turning what comes out into tables in engineering units."""

from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.progress import progress
from softsensor.historian.timestamps.microseconds import NO_TIME
from softsensor.online.clock import Span
from softsensor.online.engine import Engine, Receipt
from softsensor.online.fitting.pipeline import Anatomy
from softsensor.online.lab_update.arrivals import Schedule
from softsensor.online.results import PENDING, Run
from softsensor.online.validation.status import Verdict


class Table(NamedTuple):
    """Checked rows: ``X`` (rows, tags), and ``Y`` and the ticks of its ``arrivals`` (rows, targets)."""

    X: Array
    Y: Array
    ticks: Array
    arrivals: Array | None
    labels: pd.Index


def working_copy(engine: Engine) -> Engine:
    """Copy the running state. The estimator is never changed, so it is shared."""
    runner = engine.runner
    return deepcopy(engine, {id(runner.estimator): runner.estimator, id(runner.anatomy): runner.anatomy})


def skip_seen(engine: Engine, table: Table, delay: Span) -> Table:
    """Return the rows that are new to ``engine``, and hand it the new samples drawn on the others."""
    history = engine.history
    seen = int(np.searchsorted(table.ticks, history.last_tick, side="right"))
    old, new = (
        Table(*(None if part is None else part[rows] for part in table))  # type: ignore[arg-type]
        for rows in (slice(seen), slice(seen, None))
    )
    waiting = {(sample.target, sample.tick): sample for sample in engine.waiting}
    for sample in Schedule.of(old.Y, old.ticks, 0, delay, old.arrivals).samples(slice(None)):
        row = history.row_at(sample.tick)
        if history.holds(row):
            fresh = history.results[row % len(history.ticks), sample.target] != sample.value
        else:
            fresh = sample.due_tick > history.last_tick
        if fresh:
            # If it is still waiting, the later export knows its value and its arrival better.
            due_row = row + sample.due_row - sample.row
            waiting[sample.target, sample.tick] = replace(sample, row=row, due_row=due_row)
    engine.waiting = list(waiting.values())
    return new


def run_table(engine: Engine, table: Table, delay: Span) -> Run:
    """Take ``engine`` through the rows of ``table`` and the samples drawn on them."""
    X, ticks, index = table.X, table.ticks, table.labels
    schedule = Schedule.of(table.Y, ticks, engine.history.count, delay, table.arrivals)
    values = np.empty((len(X), 4, len(engine.targets)))
    verdicts: list[Verdict] = []
    receipts: list[Receipt] = []
    first, size = engine.history.count, engine.screen.rows_at_once
    with progress("Replaying", len(X)) as bar:
        for start in range(0, len(X), size):
            rows = slice(start, start + size)
            drawn = np.searchsorted(schedule.row, [first + start, first + start + size])
            engine.waiting += schedule.samples(slice(*drawn))
            block = engine.advance(X[rows], ticks[rows])
            values[rows] = in_units(engine.runner.anatomy, block.said, block.bias)
            verdicts += block.verdicts
            receipts += block.receipts
            bar.advance(size)
    estimate, lower, upper, bias = (pd.DataFrame(values[:, k], index, engine.targets) for k in range(4))
    status = pd.Series([verdict[0] for verdict in verdicts], index, object, "status")
    reason = pd.Series([verdict[1] for verdict in verdicts], index, object, "reason")
    receipts += [Receipt(sample, NO_TIME, np.full(3, np.nan), PENDING) for sample in engine.waiting]
    lab = _lab_table(engine, receipts)
    return Run(estimate, lower, upper, bias, status, reason, lab, bool(engine.worn_targets()))


def in_units(anatomy: Anatomy, said: Array, bias: Array) -> Array:
    """Return the estimate, its limits and its bias in engineering units, of shape (rows, 4, targets)."""
    values = np.concatenate([said, bias[:, None]], axis=1)
    if not anatomy.back:
        return values
    values[:, 3] = values[:, 0] - bias
    known = ~np.isnan(values)
    with np.errstate(all="ignore"):
        flat = anatomy.to_units(np.where(known, values, 0.5).reshape(-1, values.shape[2]))
    values = np.where(known, flat.reshape(values.shape), np.nan)
    # A transform such as log(1 - y) swaps the limits.
    values[:, 1:3] = np.sort(values[:, 1:3], axis=1)
    values[:, 3] = values[:, 0] - values[:, 3]
    return values


def compared_with(engine: Engine, receipts: list[Receipt]) -> Array:
    """Return the estimate and limits that each result met, in engineering units: (results, 3)."""
    each, targets = np.arange(len(receipts)), [receipt.sample.target for receipt in receipts]
    said = np.full((len(receipts), 3, len(engine.targets)), np.nan)
    if not receipts:
        return said[:, :, 0]
    said[each, :, targets] = [receipt.said for receipt in receipts]
    return in_units(engine.runner.anatomy, said, np.zeros_like(said[:, 0]))[each, :3, targets]


def _lab_table(engine: Engine, receipts: list[Receipt]) -> pd.DataFrame:
    samples, clock = [receipt.sample for receipt in receipts], engine.clock
    estimate, lower, upper = compared_with(engine, receipts).T
    value = np.array([sample.value for sample in samples], dtype=float)
    arrived = np.array([receipt.arrived for receipt in receipts], dtype=np.int64)
    columns = {
        "target": pd.Series([engine.targets[sample.target] for sample in samples], dtype=object),
        "sampled": clock.labels(np.array([sample.tick for sample in samples], dtype=np.int64)),
        "arrived": clock.labels(arrived)
        if clock.timed
        else pd.arrays.IntegerArray(arrived, arrived == NO_TIME),
        "value": value,
        "estimate": estimate,
        "lower": lower,
        "upper": upper,
        "error": value - estimate,
        "outcome": pd.Series([receipt.outcome for receipt in receipts], dtype=object),
    }
    return pd.DataFrame(columns)
