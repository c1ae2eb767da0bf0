"""Blocks of rows, and arithmetic that gives each row the same bits however the rows are cut into blocks."""

from typing import NamedTuple

import numpy as np

from softsensor.core.arrays import Array
from softsensor.online.validation.flags import QUALITY_CODES

ROWS_AT_ONCE = 8192


class Rows(NamedTuple):
    """A block of rows: ``X`` and its ``quality`` codes (rows, inputs), ``ticks`` and ``running`` (rows,)."""

    X: Array
    ticks: Array
    quality: Array | None = None
    running: Array | None = None

    @property
    def empty(self) -> Array:
        """Which rows have no reading at all."""
        absent = np.isnan(self.X)
        if self.quality is not None:
            absent |= self.quality == QUALITY_CODES["Bad"]
        return np.asarray(absent.all(axis=1))

    def part(self, rows: slice | Array) -> "Rows":
        return Rows(*(None if values is None else values[rows] for values in self))  # type: ignore[arg-type]


def each_times(rows: Array, matrix: Array) -> Array:
    """Return ``rows @ matrix``, one row at a time.

    A matrix product adds its terms in an order that depends on the number of rows. A stack of
    vector products does not, and still loops in C.
    """
    return (rows[:, None, :] @ matrix)[:, 0]


def bridged(previous: Array, rows: Array, steps: Array) -> tuple[Array, Array]:
    """Fill the gaps between rows with straight lines; return all rows, and where the given ones stand.

    ``steps`` (rows,) says how many rows each lies after the one before it, which for the first is
    ``previous``. A gap is filled only when the row that ends it has come, so this is causal.
    """
    places = np.cumsum(steps) - 1
    end = np.repeat(np.arange(len(rows)), steps)
    remaining = (places[end] - np.arange(len(end))) / steps[end]
    starts = np.vstack([previous, rows[:-1]])
    return rows[end] + remaining[:, None] * (starts - rows)[end], places
