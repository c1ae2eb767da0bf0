"""Each row of a record beside the rows before it, and the cross-products of those windows."""

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.statistics.moments import Moments

_CHUNK = 2048


def window_ends(usable: Array, horizon: int) -> Array:
    """Return the numbers of the ``usable`` rows whose ``horizon`` rows before are usable too."""
    rows = np.arange(len(usable))
    return np.flatnonzero(rows - np.maximum.accumulate(np.where(usable, -1, rows)) > horizon)


def window_lags(horizon: int) -> Array:
    """Return the lags in the order of a window: the past, newest first, then the present."""
    return np.roll(np.arange(horizon + 1), -1)


def windows(table: Array, ends: Array, horizon: int) -> Array:
    """Return the windows that end at the given rows, of shape (ends, (horizon + 1) * signals)."""
    return table[ends[:, None] - window_lags(horizon)].reshape(len(ends), -1)


def sampled_moments(table: Array, ends: Array, horizon: int, samples: Array) -> Moments:
    """Summarise the windows at those of ``ends`` where ``samples`` (rows,) has a value, and that value."""
    ends = ends[~np.isnan(samples[ends])]
    if 2 * len(ends) > len(table):
        # The samples' own past comes along unused, which is still far cheaper than forming each window.
        both = window_moments(np.column_stack([table, np.nan_to_num(samples)]), ends, horizon)
        columns = np.arange(len(both.mean)).reshape(horizon + 1, -1)
        return both.select([*columns[:, :-1].ravel(), columns[-1, -1]])
    chunks = np.split(ends, range(_CHUNK, len(ends), _CHUNK))
    first, *rest = (Moments.of(windows(table, rows, horizon), samples[rows, None]) for rows in chunks)
    return sum(rest, first)


def window_moments(table: Array, ends: Array, horizon: int) -> Moments:
    """Summarise the windows at ``ends`` of a ``table`` that is centred, or nearly so.

    Adding one to both lags of a product only changes the terms at the edges of each unbroken run of
    ``ends``. So the products with the present row give all others, at a cost linear in the horizon.
    """
    width, size, lags = table.shape[1], horizon + 1, np.arange(horizon + 1)
    present = np.zeros((len(table), width + 1))
    present[ends, :-1], present[ends, -1] = table[ends], 1.0
    leading = np.zeros((size, width + 1, width))
    for start in range(horizon, len(table), _CHUNK):
        part = present[start : start + _CHUNK].T
        for lag in lags:
            leading[lag] += part @ table[start - lag : start - lag + part.shape[1]]
    breaks = np.flatnonzero(np.diff(ends) > 1)
    entering, leaving = (
        table[rows[:, None] - lags[:-1]].reshape(len(rows), -1)
        for rows in (ends[np.append(0, breaks + 1)] - 1, ends[np.append(breaks, -1)])
    )
    products = np.empty((size * width, size * width))
    products[:width] = np.hstack(list(leading[:, :-1]))
    products[:, :width] = products[:width].T
    products[width:, width:] = entering.T @ entering - leaving.T @ leaving
    for row in range(width, len(products), width or 1):
        products[row : row + width, width:] += products[row - width : row, :-width]
    count = float(len(ends))
    mean = leading[:, -1].ravel() / count
    scatter = products - count * np.outer(mean, mean)
    # What is left of a column that is constant within these windows is rounding, of either sign.
    varies = np.diag(scatter) > 1e-13 * np.diag(products).max(initial=0.0)
    in_lag_order = Moments(count, count, mean, scatter * np.outer(varies, varies))
    return in_lag_order.select(np.roll(np.arange(len(mean)), -width).tolist())
