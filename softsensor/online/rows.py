"""Arithmetic on blocks of rows that gives each row the same bits, however the rows are cut into blocks."""

import numpy as np

from softsensor.core.arrays import Array

ROWS_AT_ONCE = 8192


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
