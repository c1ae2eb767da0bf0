"""Summaries of readings that faults and missing values cannot spoil."""

import numpy as np

from softsensor.core.arrays import Array

# Quantiles of this many rows are as good as those of millions.
_MOST_ROWS = 5000


def quantiles(X: Array, shares: list[float]) -> Array:
    """Return quantiles of each column's readings (shares, tags); NaN for a column without any."""
    ranked = np.sort(X[:: len(X) // _MOST_ROWS + 1], axis=0)
    last = np.maximum(np.count_nonzero(~np.isnan(ranked), axis=0) - 1, 0)
    return np.take_along_axis(ranked, np.rint(np.outer(shares, last)).astype(np.intp), axis=0)


def bulk(X: Array) -> tuple[Array, Array]:
    """Return each column's median, and a standard deviation that nearly half of its rows cannot spoil."""
    centre = quantiles(X, [0.5])[0]
    return centre, 1.48 * quantiles(np.abs(X - centre), [0.5])[0]
