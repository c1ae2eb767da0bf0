"""One target's samples, cut in time order into training, validation and test periods."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.text import counted
from softsensor.online.clock import Clock
from softsensor.online.lab_update.arrivals import Schedule, read_arrivals

FEWEST_SAMPLES = 12
_GAINS = np.geomspace(1, 0.01, 15)


@dataclass(frozen=True, eq=False)
class Periods:
    """Rows before ``validation`` train, rows from there to ``test`` validate, and the rest test.

    ``rows`` are the positions of the samples, and ``due`` the first row that may use each.
    """

    y: pd.Series
    rows: Array
    due: Array
    usable: Array
    validation: int
    test: int

    @classmethod
    def of(cls, X: pd.DataFrame, y: pd.Series, arrivals: Any, lab_delay: Any, test_size: float) -> "Periods":
        """Give the last ``test_size`` of the samples to the test, and a third of the others to validation."""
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
        periods = cls(y, samples.row, due, usable, int(rows[earlier * 2 // 3]), int(rows[earlier]))
        if (due < periods.validation).sum() < 2 or not len(periods.validation_rows):
            raise InputError(
                f"With lab_delay {lab_delay}, too few results of {y.name!r} arrive before the test period "
                "starts. Check the delay, or give a longer period."
            )
        if y.iloc[rows[:earlier]].nunique() == 1:
            raise InputError(f"{y.name!r} is constant before the test period, so there is nothing to learn.")
        return periods

    @cached_property
    def validation_rows(self) -> Array:
        """The samples that the choice rests on: those whose results were in before the test began."""
        return self.rows[self.usable & (self.rows >= self.validation) & (self.due <= self.test)]

    @cached_property
    def test_rows(self) -> Array:
        """The samples that the reported errors rest on."""
        return self.rows[self.usable & (self.rows >= self.test)]

    def mean_before(self, start: int) -> float:
        """Return the mean of the results that had arrived before the row ``start``."""
        return float(self.y.iloc[self.rows[self.due < start]].mean())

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
