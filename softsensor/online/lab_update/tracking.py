"""A ``BayesianFIR``'s tracker, run on many new rows at once.

These give what its ``advance`` and ``estimate`` give row by row, without a Python loop.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from softsensor.core.arrays import Array
from softsensor.estimators.fir.tracker import FIRTracker
from softsensor.online.rows import each_times


def advance_all(tracker: FIRTracker, rows: Array) -> Array:
    """Take in complete rows (rows, tags), and return their records."""
    count, (lags, tags) = len(rows), tracker.recent.shape
    newest_first = np.concatenate([(rows[::-1] - tracker.centre) * tracker.inverse_scale, tracker.recent])
    newest_first = np.ascontiguousarray(newest_first)
    down, across = newest_first.strides
    windows = as_strided(newest_first, (count, 1, tags, lags), (down, 0, across, down), writeable=False)
    features = (windows @ tracker.basis).reshape(count, -1)[::-1]
    numbers = tracker.row + 1 + np.arange(count)
    tracker.recent, tracker.row = newest_first[:lags].copy(), tracker.row + count
    return np.concatenate([features, numbers[:, None]], axis=1)


def estimate_all(tracker: FIRTracker, records: Array) -> tuple[Array, Array]:
    """Return the means and standard deviations (rows, targets) on rows after every sample taken in."""
    targets, states = tracker.mean.shape
    size = (records.shape[1] - 1) // targets
    means, variances = np.empty((2, len(records), targets))
    for target, anchors in enumerate(tracker.anchors):
        # Of the drift, only its value at the newest anchor tells of a later row.
        newest = int(anchors.argmax())
        kept = np.exp((anchors[newest] - records[:, -1]) / tracker.drift_time[target])
        loading = np.zeros((len(records), states))
        loading[:, :size], loading[:, size] = records[:, target * size : (target + 1) * size], 1.0
        loading[:, size + 1 + newest] = kept
        means[:, target] = np.vecdot(loading, tracker.mean[target])
        spread = np.vecdot(each_times(loading, tracker.covariance[target]), loading)
        variances[:, target] = np.maximum(spread, 0.0) + tracker.drift_variance[target] * (1 - kept * kept)
    return means, np.sqrt(variances + tracker.noise)
