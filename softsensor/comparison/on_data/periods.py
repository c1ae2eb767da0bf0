"""One target's samples, cut in time order into a training period, validation folds and a test period."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.online.clock import Clock
from softsensor.online.lab_update.arrivals import Schedule, read_arrivals

FEWEST_SAMPLES = 12
# Each fold is replayed by a sensor fitted to all the rows before it. More folds would cost more fits, and
# a fold needs this many samples before the test period to be worth one.
_MOST_FOLDS, _SAMPLES_PER_FOLD = 3, 10
_GAINS = np.geomspace(1, 0.01, 15)


@dataclass(frozen=True, eq=False)
class Periods:
    """``starts`` are the first rows of the validation folds, and ``test`` is that of the test period.

    ``rows`` are the positions of the samples, ``due`` is the first row that may use each, and ``usable``
    says which have measurements. Validation passes over the ``implausible`` rows.
    """

    y: pd.Series
    rows: Array
    due: Array
    usable: Array
    starts: tuple[int, ...]
    test: int
    implausible: tuple[int, ...] = ()

    @classmethod
    def of(cls, X: pd.DataFrame, y: pd.Series, arrivals: Any, lab_delay: Any, test_size: float) -> "Periods":
        """Give the last ``test_size`` of the samples to the test, and the later others to validation."""
        clock = Clock.of(X.index)
        ticks, delay = clock.ticks(X.index, 0), clock.span(lab_delay, "lab_delay")
        known = read_arrivals(arrivals, len(y), [str(y.name)], clock)
        samples = Schedule.of(y.to_numpy()[:, None], ticks, 0, delay, known)
        due = np.max([samples.row + 1, samples.due_row, np.searchsorted(ticks, samples.due_tick)], axis=0)
        usable = X.iloc[samples.row].notna().any(axis=1).to_numpy()
        rows = samples.row[usable]
        if len(rows) < FEWEST_SAMPLES:
            raise InputError(
                f"{y.name!r} has {counted(len(rows), 'sample')} on rows with measurements, and training, "
                f"validating and testing needs {FEWEST_SAMPLES} or more. Give a longer period, and check "
                "that the samples fall within it."
            )
        earlier = int(np.clip(len(rows) * (1 - test_size), 6, len(rows) - 2))
        count = int(np.clip(earlier // _SAMPLES_PER_FOLD, 1, _MOST_FOLDS))
        first = earlier * 2 // 3 if count == 1 else earlier // 2
        edges = rows[np.linspace(first, earlier, count + 1).astype(int)].tolist()
        scored = rows[due[usable] <= edges[-1]]
        starts = [
            a for a, b in pairwise(edges) if (due < a).sum() >= 2 and ((a <= scored) & (scored < b)).any()
        ]
        if not starts:
            raise InputError(
                f"With lab_delay {lab_delay}, too few results of {y.name!r} arrive before the test period "
                "starts. Check the delay, or give a longer period."
            )
        if y.iloc[rows[:earlier]].nunique() == 1:
            raise InputError(f"{y.name!r} is constant before the test period, so there is nothing to learn.")
        return cls(y, samples.row, due, usable, tuple(starts), edges[-1])

    @property
    def validation(self) -> int:
        """The first row of the first fold."""
        return self.starts[0]

    @property
    def spans(self) -> list[tuple[int, int]]:
        """The first row and the end of each fold, and last those of the test period."""
        return list(pairwise([*self.starts, self.test, len(self.y)]))

    @property
    def folds(self) -> list[slice]:
        """Which of ``validation_rows`` each fold holds."""
        edges = (np.searchsorted(self.validation_rows, span) for span in self.spans[:-1])
        return [slice(first, end) for first, end in edges if end > first]

    @property
    def delay(self) -> int:
        """The usual number of rows from a sample to the first that can use its result."""
        return int(np.median(self.due - self.rows))

    def scored(self, start: int, end: int) -> Array:
        """Return the rows of the samples on which one of the ``spans`` is scored."""
        rows = self.test_rows if start >= self.test else self.validation_rows
        return rows[(start <= rows) & (rows < end)]

    @cached_property
    def validation_rows(self) -> Array:
        """The samples that the choice rests on: those whose results were in before the test began."""
        rows = self.rows[self.usable & (self.rows >= self.validation) & (self.due <= self.test)]
        return np.setdiff1d(rows, self.implausible).astype(int)

    @cached_property
    def test_rows(self) -> Array:
        """The samples that the reported errors rest on."""
        return self.rows[self.usable & (self.rows >= self.test)]

    def known_before(self, start: int) -> pd.Series:
        """Return the rows before ``start``, with only the results that had arrived by then."""
        return self.y.iloc[:start].where(np.isin(np.arange(start), self.rows[self.due < start]))

    def mean_before(self, start: int) -> float:
        """Return the mean of the results that had arrived before the row ``start``."""
        return float(self.known_before(start).mean())

    def last_sample(self) -> Array:
        """Return, for every row, the most recently drawn sample whose result has arrived."""
        latest = np.full(len(self.y) + 1, -1)
        np.maximum.at(latest, np.minimum(self.due, len(self.y)), self.rows)
        latest = np.maximum.accumulate(latest[:-1])
        return np.where(latest < 0, np.nan, self.y.to_numpy()[latest])

    def smoothing_errors(self) -> Array:
        """Return the test errors of a moving average of the results in hand, tuned before the test."""
        order, y = np.argsort(self.due, kind="stable"), self.y.to_numpy()
        results = pd.Series(y[self.rows[order]])

        def errors(gain: float, rows: Array) -> Array:
            levels = np.append(np.nan, results.ewm(alpha=gain).mean())
            return y[rows] - levels[np.searchsorted(self.due[order], rows, side="right")]

        known = self.rows[self.usable & (self.due <= self.test)]
        return errors(min(_GAINS, key=lambda gain: np.nansum(errors(gain, known) ** 2)), self.test_rows)
