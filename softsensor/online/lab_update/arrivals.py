"""When each sample's result arrives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.names import positions
from softsensor.historian.timestamps.microseconds import NO_TIME
from softsensor.online.clock import Clock, Span
from softsensor.online.engine import Sample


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

    def samples(self, which: Any) -> list[Sample]:
        columns = (column[which].tolist() for column in vars(self).values())
        return [Sample(*fields) for fields in zip(*columns, strict=True)]


def read_arrivals(arrivals: Any, rows: int, targets: list[str], clock: Clock) -> Array | None:
    """Return the ticks at which results arrived, of shape (rows, targets)."""
    if arrivals is None:
        return None
    if not isinstance(arrivals, pd.Series | pd.DataFrame) or len(arrivals) != rows:
        raise InputError("arrivals must be a Series or DataFrame of times with the rows of y.")
    if isinstance(arrivals, pd.Series):
        return np.tile(clock.arrival_ticks(arrivals)[:, None], len(targets))
    places = positions(targets, [str(name) for name in arrivals.columns], "column of arrivals")
    return np.column_stack([clock.arrival_ticks(arrivals.iloc[:, place]) for place in places])
