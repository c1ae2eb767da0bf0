"""Finding the shutdowns and gross faults in a history, which no sensor should learn from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.display.text import counted
from softsensor.core.frames import Table, as_pandas
from softsensor.core.names import listing
from softsensor.online.fitting.gross_faults import FEWEST_ROWS, bulk, gross_faults, quantiles, stretches
from softsensor.online.tables import index_of, names_of, read_results, read_table
from softsensor.online.validation.shutdown import NO_FLOW, looks_stopped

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


@dataclass(frozen=True, eq=False)
class Unusable:
    """What :func:`find_unusable` found.

    Attributes
    ----------
    stopped : array of bool, shape (rows,)
        The rows of each shutdown, with its run-down and start-up.
    faulty : array of bool, shape (rows, tags)
        The grossly wrong readings on the other rows.
    notes : list of str
        A sentence for each kind that was found, with the periods and tags.
    """

    stopped: Array
    faulty: Array
    notes: list[str]

    def __repr__(self) -> str:
        return "\n".join(self.notes) or "No shutdown or gross fault was found."


def find_unusable(X: Table, y: Table | None = None) -> Unusable:
    """Find the shutdowns and gross faults that :meth:`SoftSensor.fit` leaves out.

    Parameters
    ----------
    X : DataFrame or array of shape (rows, tags)
        In time order, with NaN for a missing reading.
    y : DataFrame, Series or array on the rows of ``X``, optional
        Laboratory results, with NaN between samples. They help to tell a way of running from a shutdown,
        and a real move from a fault.

    See Also
    --------
    softsensor.historian.find_faults : Smaller faults too, as advice.

    Examples
    --------
    >>> X = [80, 95, 3, 4] + np.random.default_rng(0).uniform(-0.2, 0.2, size=(200, 4))
    >>> X[120:150] = [20, 20, 0, 0]
    >>> find_unusable(X)
    Left out 30 rows on which the plant was stopped: 120 to 149.
    """
    X, y = as_pandas(X), as_pandas(y)
    tags = names_of(X, "x")
    Y = read_results(y, X, ["y"] if y is None else names_of(y, "y"))
    return unusable_in(read_table(X, tags, "X"), Y, tags, index_of(X))


def unusable_in(
    X: Array, Y: Array, tags: list[str], index: pd.Index, known: Array | None = None, search: bool = True
) -> Unusable:
    """Do as ``find_unusable`` on arrays. ``known`` (rows,) marks stopped rows; ``search`` looks for more."""
    stopped = np.zeros(len(X), dtype=bool) if known is None else known.copy()
    faulty = np.zeros(X.shape, dtype=bool)
    if search and np.count_nonzero(~stopped) >= FEWEST_ROWS:
        shutdowns, fallen = _shutdowns(X, np.count_nonzero(~np.isnan(Y), axis=1) > 0, stopped)
        stopped |= shutdowns
        faulty = fallen & ~stopped[:, None]
    if not stopped.all():
        faulty[~stopped] |= gross_faults(X[~stopped], Y[~stopped])
    notes = []
    if stopped.any():
        periods = [f"{index[start]} to {index[stop - 1]}" for start, stop in stretches(stopped)]
        shown = "; ".join(periods[:3]) + (f"; and {len(periods) - 3} more" if len(periods) > 3 else "")
        notes.append(
            f"Left out {counted(int(stopped.sum()), 'row')} on which the plant was stopped: {shown}."
        )
    if faulty.any():
        names = listing(np.array(tags)[faulty.any(axis=0)], 4)
        notes.append(f"Left out {counted(int(faulty.sum()), 'grossly wrong reading')} of {names}.")
    return Unusable(stopped, faulty, notes)


def _shutdowns(X: Array, sampled: Array, known: Array) -> tuple[Array, Array]:
    """Return the rows of whole and partial shutdowns, and the readings (rows, tags) that have fallen away."""
    sampled = sampled & ~known
    centre, scale = bulk(X[sampled if sampled.sum() >= _ENOUGH_SAMPLES else ~known])
    reach = np.where(scale > 0, _RUNNING_RANGE * scale, np.inf)
    # A flow that swings widely still says something by stopping, unless it often comes near that.
    between = np.mean((NO_FLOW * centre <= X) & (0.4 * centre > X), axis=0)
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
