"""Laboratory samples, and when each one's result arrives."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.frames import as_pandas
from softsensor.core.names import listing, positions
from softsensor.historian.timestamps.microseconds import NO_TIME
from softsensor.online.clock import Clock, Span


@dataclass(frozen=True)
class Sample:
    """A result on its way. A ``value`` of NaN retracts an earlier one.

    It is due at the first row that reaches both ``due_row`` and ``due_tick``, and never at its own: an
    estimate does not know the sample that it is compared with. Until the row of its ``tick`` is known,
    ``row`` is None and ``due_row`` counts from that row.
    """

    target: int
    value: float
    row: int | None
    tick: int
    due_row: int
    due_tick: int
    sample_id: str | None = None

    @property
    def key(self) -> tuple[int, str | int]:
        """What a later entry must share to be a correction of this one."""
        return self.target, self.tick if self.sample_id is None else self.sample_id

    def on_row(self, row: int | None) -> "Sample":
        """Return it as drawn on another row, or on one that is not known."""
        return replace(self, row=row, due_row=self.due_row - (self.row or 0) + (row or 0))


@dataclass(frozen=True, eq=False)
class Schedule:
    """The samples of a table in row order, as the fields of :class:`Sample`, each of shape (samples,)."""

    target: Array
    value: Array
    row: Array
    tick: Array
    due_row: Array
    due_tick: Array

    @classmethod
    def of(cls, Y: Array, ticks: Array, first: int, delay: Span, arrivals: Array | None) -> "Schedule":
        """List the samples in ``Y`` (rows, targets), whose rows are numbered from ``first``."""
        rows, targets = np.nonzero(~np.isnan(Y))
        due_row, due_tick = first + rows + delay.rows, ticks[rows] + delay.ticks
        if arrivals is not None:
            given = arrivals[rows, targets] != NO_TIME
            due_row[given], due_tick[given] = first + rows[given], arrivals[rows, targets][given]
        return cls(targets, Y[rows, targets], first + rows, ticks[rows], due_row, due_tick)

    def part(self, which: Array, first: int) -> "Schedule":
        """Return some of the samples, with their rows counted from the row ``first``."""
        some = Schedule(*(column[which] for column in vars(self).values()))
        return replace(some, row=some.row - first, due_row=some.due_row - first)

    def samples(self, which: Any = slice(None)) -> list[Sample]:
        columns = (column[which].tolist() for column in vars(self).values())
        return [Sample(*fields) for fields in zip(*columns, strict=True)]


def read_arrivals(arrivals: Any, rows: int, targets: list[str], clock: Clock) -> Array | None:
    """Return the ticks at which results arrived, of shape (rows, targets)."""
    if arrivals is None:
        return None
    arrivals = as_pandas(arrivals, time_index=False)
    if not isinstance(arrivals, pd.Series | pd.DataFrame) or len(arrivals) != rows:
        raise InputError("arrivals must be a Series or DataFrame of times with the rows of y.")
    if isinstance(arrivals, pd.Series):
        return np.tile(clock.arrival_ticks(arrivals)[:, None], len(targets))
    places = positions(targets, [str(name) for name in arrivals.columns], "column of arrivals")
    return np.column_stack([clock.arrival_ticks(arrivals.iloc[:, place]) for place in places])


def read_samples(results: Any, targets: list[str], clock: Clock, delay: Span) -> list[Sample]:
    """Read a table with a row for each result, and return the samples in the order in which they are due."""
    if results is None:
        return []
    table = as_pandas(results, time_index=False)
    needed = ["sampled", "value", *(["target"] if len(targets) > 1 else [])]
    if not isinstance(table, pd.DataFrame) or not set(needed) <= set(table.columns):
        raise InputError(f"results must be a data frame with the columns {listing(needed)}.")
    values = pd.to_numeric(table["value"], errors="coerce").astype(float)
    if (np.isinf(values) | values.isna() & table["value"].notna()).any():
        raise InputError("The values in results must be finite numbers, or NaN to retract a result.")
    names = table["target"].astype(str) if "target" in table else targets * len(table)
    arrived = clock.arrival_ticks(table["arrived"]) if "arrived" in table else np.full(len(table), NO_TIME)
    columns = (
        positions(names, targets, "target"),
        values.tolist(),
        [clock.tick(when, "sampled") for when in table["sampled"]],
        arrived.tolist(),
        map(read_id, table["sample_id"]) if "sample_id" in table else [None] * len(table),
    )
    samples = []
    for target, value, tick, at, name in zip(*columns, strict=True):
        due_row, due_tick = (delay.rows, tick + delay.ticks) if at == NO_TIME else (0, at)
        samples.append(Sample(target, value, None, tick, due_row, due_tick, name))
    return sorted(samples, key=lambda sample: sample.due_tick)


def read_id(sample_id: Any) -> str | None:
    """Return a sample's id as text, so that 17, 17.0 and "17" are one sample; None if it is empty."""
    if not pd.api.types.is_scalar(sample_id) and isinstance(sample_id, list | dict | set | np.ndarray):
        raise InputError(f"sample_id must be a text or a number, not {sample_id!r}.")
    if pd.isna(sample_id):
        return None
    whole = isinstance(sample_id, Integral) or (isinstance(sample_id, float) and sample_id.is_integer())
    return str(int(sample_id) if whole else sample_id).strip() or None
