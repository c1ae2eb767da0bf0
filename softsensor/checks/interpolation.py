"""Rows that a historian filled in between two real ones."""

import numpy as np

from softsensor.core.arrays import Array
from softsensor.historian.timestamps.microseconds import Mask

# A move counts if it is this many of the last decimal place. Noise then puts a value on the line between its
# neighbours less than one time in ten, and this many tags at once hardly ever.
_CLEAR_MOVE, _FEWEST_MOVING = 8, 3
# Historians store single precision, whatever they print.
_SINGLE_PRECISION = 2e-7
_MOST_PLACES = 8


def interpolated_rows(X: Array) -> Mask:
    """Mark the rows of ``X`` (rows, tags) on which every tag lies halfway between its neighbours.

    One tag on a line needs a long stretch to tell it from chance. All tags together need one row.
    """
    before, now, after = X[:-2], X[1:-1], X[2:]
    rounding = np.maximum(_last_places(X), _SINGLE_PRECISION * np.abs(now))
    bent = np.abs(before - 2 * now + after) > 1.01 * rounding
    moving = np.abs(after - before) > 2 * _CLEAR_MOVE * rounding
    marks = np.zeros(len(X), dtype=bool)
    marks[1:-1] = ~bent.any(axis=1) & (moving.sum(axis=1) >= _FEWEST_MOVING)
    return marks


def _last_places(X: Array) -> Array:
    """Return the last decimal place to which each tag is written, or 0 if it is not rounded."""
    found = np.zeros(X.shape[1])
    for places in range(_MOST_PLACES, -1, -1):
        scaled = X[:: len(X) // 1000 + 1] * 10.0**places
        found[~(np.abs(scaled - np.round(scaled)) > 1e-3).any(axis=0)] = 10.0**-places
    return found
