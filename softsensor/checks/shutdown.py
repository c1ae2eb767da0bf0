"""Telling a stopped plant from faulty instruments: on one row, and over a whole history."""

import numpy as np

from softsensor.core.arrays import Array, stretches
from softsensor.core.statistics.robust import bulk, quantiles

# A flow has stopped below this share of its usual level, which allows for a transmitter's zero error.
_NO_FLOW = 0.1
# A temperature or pressure has collapsed below this share of its usual level or, since kelvins and
# absolute pressures never halve, this many standard deviations down.
_HALVED, _FAR_DOWN = 0.5, 20.0
# Flows are seldom less than this share of a unit's tags, and so many transmitters seldom fail together.
_SHARE_OF_FLOWS = 0.2
# Fewer rows say too little of what is normal. Designed experiments are mostly this small, too.
FEWEST_ROWS = 50
# With this many samples, the sampled rows show how the plant runs, even if it mostly stood still.
_ENOUGH_SAMPLES = 20
# In robust standard deviations: the range of a running plant.
_RUNNING_RANGE = 6.0
# A start-up is over once this many rows in a row are back in range.
_SETTLED_ROWS = 6
# A tag has fallen away below the first share of the least at which the plant was sampled, unless that was
# itself below the second share of its usual level.
_FALLEN, _NEAR_NOTHING = 0.5, 0.25
# A dip of up to so many rows and tags is an upset, and worth learning: the public plants have such dips.
_LONGEST_DIP, _MOST_IN_DIP = 10, 2
# A fall is a trip if more than this share of the tags, and more than one, leave their range with it.
_DISTURBED_SHARE = 0.1


def looks_stopped(X: Array, centre: Array, scale: Array, low: Array, high: Array) -> Array:
    """Return which rows of ``X`` (rows, tags) show a stopped plant, given each tag's behaviour when running.

    A plant has stopped when several flows are gone, when one is and most tags are out of their range,
    or when most tags have collapsed. A tag whose range reaches down to nothing says nothing by going there.
    """
    read = np.count_nonzero(~np.isnan(X) & np.isfinite(scale), axis=1)
    # Far below zero there are only error codes.
    below = (low > X) & (centre > 0) & (-centre < X)
    flows_gone = np.count_nonzero(below & (np.abs(X) < _NO_FLOW * centre), axis=1)
    collapsed = below & (low > 0) & (np.maximum(_HALVED * centre, centre - _FAR_DOWN * scale) > X)
    outside = np.count_nonzero((low > X) | (high < X), axis=1)
    several_flows_gone = flows_gone >= np.maximum(2, _SHARE_OF_FLOWS * read)
    most_outside = (2 * outside > read) & (outside >= 2)
    most_collapsed = 2 * np.count_nonzero(collapsed, axis=1) > read
    return several_flows_gone | most_outside & ((flows_gone > 0) | most_collapsed)


def find_shutdowns(X: Array, Y: Array | None = None, known: Array | None = None) -> tuple[Array, Array]:
    """Return the rows of whole and partial shutdowns, and the readings (rows, tags) that have fallen away.

    The laboratory results ``Y`` (rows, targets) help to tell a way of running from a shutdown. ``known``
    marks rows on which the plant is known to have stood.
    """
    known = np.zeros(len(X), dtype=bool) if known is None else known
    if np.count_nonzero(~known) < FEWEST_ROWS or not X.size:
        return np.zeros(len(X), dtype=bool), np.zeros(X.shape, dtype=bool)
    sampled = ~known & (False if Y is None else ~np.isnan(Y).all(axis=1))
    centre, scale = bulk(X[sampled if sampled.sum() >= _ENOUGH_SAMPLES else ~known])
    reach = np.where(scale > 0, _RUNNING_RANGE * scale, np.inf)
    # A flow that swings widely still says something by stopping, unless it often comes near that.
    between = np.mean((_NO_FLOW * centre <= X) & (0.4 * centre > X), axis=0)
    low = np.where((between < 0.02) & (scale > 0) & (centre > 2 * scale), 0.25 * centre, -np.inf)
    low, high = np.maximum(centre - reach, low), centre + reach
    at_rest = looks_stopped(X, centre, np.where(scale > 0, scale, np.inf), low, high)
    stopped = np.zeros(len(X), dtype=bool)
    outside = np.count_nonzero((low > X) | (high < X), axis=1)
    most_outside = 2 * outside > np.count_nonzero(scale > 0)
    pause = 2 * np.median(np.diff(np.flatnonzero(sampled))) if sampled.sum() >= _ENOUGH_SAMPLES else 0
    for start, stop in stretches(at_rest):
        # A few flows at rest while the rest runs on are a way of running, unless the sampling paused too.
        sampling_paused = stop - start > pause and not sampled[start:stop].any()
        stopped[start:stop] = sampling_paused or most_outside[start:stop].any()
    fallen = (low > X) & (-centre < X) & (_FALLEN * _least_sampled(X[sampled & ~stopped]) > X)
    widespread = at_rest & (np.count_nonzero(fallen, axis=1) > _MOST_IN_DIP)
    for tag in np.flatnonzero(fallen.any(axis=0)):
        for start, stop in stretches(fallen[:, tag]):
            fallen[start:stop, tag] = stop - start > _LONGEST_DIP or widespread[start:stop].any()
    for start, stop in stretches(fallen.any(axis=1)):
        # No result vouches for such a state. One tag alone may be its transmitter.
        stopped[start:stop] |= outside[start:stop].max() > max(1, _DISTURBED_SHARE * X.shape[1])
    return _with_transitions(X, stopped) if stopped.any() else stopped, fallen


def _least_sampled(samples: Array) -> Array:
    """Return each tag's lowest reading but one on the sampled rows, or NaN unless it is clearly positive."""
    if len(samples) < _ENOUGH_SAMPLES:
        return np.full(samples.shape[1], np.nan)
    # One sample may have been drawn just as the plant tripped.
    least = np.sort(samples, axis=0)[1]
    enough = np.count_nonzero(~np.isnan(samples), axis=0) >= _ENOUGH_SAMPLES
    return np.where(enough & (least > _NEAR_NOTHING * bulk(samples)[0]), least, np.nan)


def _with_transitions(X: Array, stopped: Array) -> Array:
    """Extend each shutdown over the rows beside it that are outside the range of the rows far from any."""
    near = stopped.copy()
    for start, stop in stretches(stopped):
        length = max(stop - start, len(X) // 50)
        near[max(start - length, 0) : stop + length] = True
    # Without such rows, the start-ups must not set the range. For normal readings both ways give the same.
    enough = np.count_nonzero(~near) >= FEWEST_ROWS
    usual, tail, widths = (X[~near], 0.005, 0.25) if enough else (X[~stopped], 0.1, 1.0)
    if not len(usual):
        return np.zeros(len(X), dtype=bool)
    low, high = quantiles(usual, [tail, 1 - tail])
    margin = widths * (high - low)
    outside = np.count_nonzero((low - margin > X) | (high + margin < X), axis=1)
    unsettled = stopped | near & (outside >= max(1, X.shape[1] // 10))
    for start, stop in stretches(~unsettled):
        unsettled[start:stop] = stop - start < _SETTLED_ROWS and start > 0 and stop < len(X)
    for start, stop in stretches(unsettled):
        unsettled[start:stop] = stopped[start:stop].any()
    return unsettled
