"""Running a fitted estimator over successive blocks of rows, with its memory carried between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from softsensor.core.arrays import Array
from softsensor.estimators import BayesianFIR
from softsensor.estimators.base import LinearEstimator
from softsensor.estimators.fir.tracker import FIRTracker
from softsensor.online.fitting.affine import Taps, find_taps, may_be_linear
from softsensor.online.fitting.pipeline import Anatomy, as_given, memory_of, settling_rows
from softsensor.online.lab_update.tracking import advance_all, estimate_all
from softsensor.online.rows import ROWS_AT_ONCE, bridged, each_times
from softsensor.online.validation.tag_limits import Habits


@dataclass(eq=False)
class Filter:
    """A state-space filter in deviation variables; the matrices are transposed, to act on rows."""

    transition: Array
    drive: Array
    readout: Array
    direct: Array
    input_point: Array
    output_point: Array
    state: Array

    @classmethod
    def start(cls, estimator: LinearEstimator, first: Array) -> "Filter":
        """Return the estimator's filter, as if the row ``first`` had always held."""
        model, system = estimator.model_, estimator.model_.system
        A, B, C, D = (np.ascontiguousarray(matrix.T) for matrix in (system.A, system.B, system.C, system.D))
        state = system.steady_states @ (first - model.input_point)
        return cls(A, B, C, D, model.input_point, model.output_point, state)

    def run(self, rows: Array) -> Array:
        deviations = rows - self.input_point
        states, state = each_times(deviations, self.drive), self.state
        for row in states:
            following = state @ self.transition + row
            row[:], state = state, following
        self.state = state
        return each_times(states, self.readout) + each_times(deviations, self.direct) + self.output_point


@dataclass(eq=False)
class Runner:
    """A fitted estimator in service.

    ``run`` gives a record for each row: the estimates before any inverse transform of the targets,
    or for a ``BayesianFIR`` what its tracker needs to make them. ``taps`` stands in for the pieces
    without state if they are linear. ``recent`` (rows, tags) holds the rows that lags reach back to,
    and at least the last.
    """

    estimator: Any
    columns: list[str] | None
    recent: Array
    taps: Taps | None = None
    filter: Filter | None = None
    tracker: FIRTracker | None = None

    @classmethod
    def start(cls, estimator: Any, columns: list[str] | None, habits: Habits, first: Array) -> "Runner":
        """Return a runner that behaves as if the row ``first`` had always held."""
        anatomy = Anatomy.of(estimator)
        runner = cls(estimator, columns, np.tile(first, (max(anatomy.window, 1), 1)))
        core, stateless = anatomy.core, [*anatomy.front, *([] if anatomy.core_has_state else [anatomy.core])]
        if not anatomy.front and isinstance(core, LinearEstimator) and stateless:
            model = core.model_
            runner.taps = Taps(model.input_point, model.gain.T[None].copy(), model.output_point)
        elif stateless and all(map(may_be_linear, stateless)):
            runner.taps = find_taps(runner._call, habits.centre, habits.scale, anatomy.window)
        if isinstance(core, BayesianFIR):
            runner.tracker = core.tracker()
        elif anatomy.core_has_state:
            runner.filter = Filter.start(core, runner._features(first[None])[0])
        return runner

    @cached_property
    def anatomy(self) -> Anatomy:
        return Anatomy.of(self.estimator)

    @cached_property
    def _window(self) -> int:
        return self.anatomy.window

    @cached_property
    def memory(self) -> int:
        """About how many rows it takes the estimates to forget a row."""
        if self.filter is not None:
            return self._window + settling_rows(np.linalg.eigvals(self.filter.transition), 0.01)
        return self._window + (0 if self.tracker is None else memory_of(self.anatomy.core))

    def used_tags(self) -> Array:
        """Return which tags can change an estimate, as far as that is known."""
        if self.taps is not None:
            return np.count_nonzero(self.taps.weights, axis=(0, 2)) > 0
        return np.ones(self.recent.shape[1], dtype=bool)

    def run(self, rows: Array, steps: Array | None = None) -> Array:
        """Take in complete rows (rows, tags) and return their records.

        ``steps`` (rows,) says how many rows each lies after the one before, if not always one.
        """
        if steps is not None:
            return self._run_with_gaps(rows, steps)
        features = self._features(rows)
        if self.filter is not None:
            return self.filter.run(features)
        if self.tracker is not None:
            return advance_all(self.tracker, features)
        return features

    def _run_with_gaps(self, rows: Array, steps: Array) -> Array:
        cuts = np.flatnonzero(np.diff(np.cumsum(steps) // ROWS_AT_ONCE)) + 1
        records = []
        for some, their_steps in zip(np.split(rows, cuts), np.split(steps, cuts), strict=True):
            every, places = bridged(self.recent[-1], some, their_steps)
            records.append(self.run(every)[places])
        return np.vstack(records)

    def estimate(self, records: Array) -> tuple[Array, Array | None]:
        """Return the estimates for new records, and their standard deviations if the model gives any."""
        return (records, None) if self.tracker is None else estimate_all(self.tracker, records)

    def look_back(self, records: Array) -> tuple[Array, Array | None]:
        """Do as ``estimate`` for earlier rows, with all that has been learnt since."""
        if self.tracker is None:
            return records, None
        both = np.full((len(records), 2, len(self.tracker.mean)), np.nan)
        for row in np.flatnonzero(~np.isnan(records[:, 0])):
            both[row] = self.tracker.estimate(records[row])
        return both[:, 0], both[:, 1]

    def _features(self, rows: Array) -> Array:
        """Pass rows through the pieces without state."""
        if self._window:
            rows = np.concatenate([self.recent, rows])
        self.recent = rows[-len(self.recent) :].copy()
        if self.taps is not None:
            return self.taps.apply(rows)
        return self._call(rows)[self._window :]

    def _call(self, rows: Array) -> Array:
        anatomy = self.anatomy
        if not anatomy.front and (self.filter is not None or self.tracker is not None):
            return rows
        values = anatomy.features(as_given(rows, self.columns))
        if not anatomy.core_has_state:
            values = anatomy.core.predict(values)
        return np.ascontiguousarray(values, dtype=float).reshape(len(rows), -1)
