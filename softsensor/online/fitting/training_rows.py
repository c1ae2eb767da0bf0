"""The training rows as the model sees them: screened, repaired, and with the gaps bridged."""

from dataclasses import dataclass, replace

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.online.clock import Clock
from softsensor.online.engine import LONGEST_BRIDGE, PROVISIONAL_ROWS
from softsensor.online.lab_update.arrivals import Schedule
from softsensor.online.rows import bridged
from softsensor.online.validation.flags import RowCondition
from softsensor.online.validation.screen import Screen

# The last rows are stray if the gap before them is this many times as long as any other.
_STRAY_GAP = 10


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """``X`` (rows, tags) is complete and evenly spaced, and ``Y`` holds the samples that arrived in time.

    ``due`` is the first row that could use each sample, and infinite where there is none. ``places`` says
    where each given row stands among these, and ``present`` which of those had usable readings.
    """

    X: Array
    Y: Array
    due: Array
    places: Array
    present: Array

    @property
    def lab_delay(self) -> int:
        """The usual number of rows from a sample to the first row that can use it."""
        rows, targets = np.nonzero(np.isfinite(self.due))
        return max(int(np.median(self.due[rows, targets] - rows)), 1)

    def without(self, samples: Array) -> "TrainingRows":
        return replace(self, Y=np.where(samples, np.nan, self.Y), due=np.where(samples, np.inf, self.due))


def dated_rows(X: Array, ticks: Array) -> tuple[int, int]:
    """Return the number of rows up to the last reading, and up to the last one whose time is credible.

    Trailing empty rows, or a stray time far ahead, would set the clock so that it blocks all later data.
    """
    read = np.flatnonzero(~np.isnan(X).all(axis=1))
    if not len(read):
        return len(X), len(X)
    gaps = np.diff(ticks[read])
    usual, last = gaps[:-PROVISIONAL_ROWS], gaps[-PROVISIONAL_ROWS:]
    stray = np.flatnonzero(last > (_STRAY_GAP * usual.max() if usual.any() else np.inf))
    return int(read[-1]) + 1, int(read[len(usual) + stray[0]] if len(stray) else read[-1]) + 1


def screen_all(screen: Screen, X: Array) -> tuple[Array, Array]:
    """Take ``screen`` through ``X``; return the repaired rows, and which of them are usable."""
    clean, present = np.empty_like(X), np.ones(len(X), dtype=bool)
    for start in range(0, len(X), screen.rows_at_once):
        rows = slice(start, start + screen.rows_at_once)
        screened = screen.check(X[rows])
        clean[rows] = screened.rows
        if screened.conditions is not None:
            present[rows] = screened.conditions < RowCondition.STALLED
    return clean, present


def lay_out(
    clean: Array, present: Array, ticks: Array, clock: Clock, samples: Schedule, targets: list[str]
) -> TrainingRows:
    """Bridge the gaps, and put the ``samples``, whose rows count from zero, on their rows."""
    kept = ticks[present]
    if not len(kept):
        raise InputError(
            "No training row has usable readings: the data stand still, or the plant is stopped."
        )
    steps = clock.steps(kept, int(kept[0])).clip(1, LONGEST_BRIDGE)
    clean, where = clean if present.all() else clean[present], np.arange(len(kept))
    if steps.max() > 1:
        clean, where = bridged(clean[0], clean, steps)
    # A row without readings takes the place of the next one that has some.
    places = np.append(where, len(clean))[np.cumsum(np.append(False, present))]

    due = np.maximum(np.searchsorted(ticks, samples.due_tick), np.maximum(samples.due_row, samples.row + 1))
    usable = present[samples.row]
    cells = places[samples.row[usable]], samples.target[usable]
    shape = len(clean), len(targets)
    Y, known_from = np.full(shape, np.nan), np.full(shape, np.inf)
    Y[cells], known_from[cells] = samples.value[usable], places[due[usable].clip(max=len(ticks))]
    counts = (~np.isnan(Y)).sum(axis=0)
    if counts.min() < 2:
        raise InputError(
            f"{listing(np.array(targets)[counts < 2])} has fewer than two results that arrive within "
            "the training rows, on rows with readings. Check lab_delay, and that X and y line up."
        )
    return TrainingRows(clean, Y, known_from, places[:-1], present)
