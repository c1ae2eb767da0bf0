"""Running a fitted estimator over successive blocks of rows, with its memory carried between them."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.lti.model import LinearModel
from softsensor.core.pickling import Caching
from softsensor.core.pipeline import Steps, as_given, linear_model, may_be_linear, memory_of, settling_rows
from softsensor.core.protocols import LearnsFromResults, Tracker
from softsensor.online.fitting.affine import Taps, find_taps
from softsensor.online.rows import ROWS_AT_ONCE, bridged, each_times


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
    def start(cls, model: LinearModel, first: Array) -> "Filter":
        """Return the model's filter, as if the row ``first`` had always held."""
        system = model.system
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
class Runner(Caching):
    """A fitted estimator in service.

    ``run`` gives a record for each row: the estimates before any inverse transform of the targets, or
    for a model that learns from results what its tracker needs to make them. ``taps`` stands in for the
    steps without state if they are linear. ``recent`` (rows, tags) holds the rows that lags reach back to,
    and at least the last. The model uses only the columns ``inputs``; the others keep their last values.
    """

    estimator: Any
    columns: list[str] | None
    inputs: Array
    recent: Array
    taps: Taps | None = None
    filter: Filter | None = None
    tracker: Tracker | None = None
    # Sensors of format 1 ran a search such as GridSearchCV as a black box, and must go on so.
    opens_searches: bool = True

    @classmethod
    def start(cls, estimator: Any, columns: list[str] | None, inputs: Array, X: Array) -> "Runner":
        """Return a runner that behaves as if the first of the training rows ``X`` had always held.

        A tracker stands after the training rows; see ``rewind``.
        """
        steps = Steps.of(estimator)
        runner = cls(estimator, columns, inputs, np.tile(X[0], (max(steps.window, 1), 1)))
        core, model = steps.core, linear_model(steps.core)
        stateless = [*steps.front, *([] if steps.core_has_state else [core])]
        if stateless == [core] and model is not None and may_be_linear(core):
            runner.taps = Taps(model.input_point, model.gain.T[None].copy(), model.output_point)
        elif stateless and all(map(may_be_linear, stateless)):
            deviation = X.std(axis=0)
            scale = np.where(np.ptp(X, axis=0) > 0, deviation, np.inf)
            runner.taps = find_taps(runner._call, X.mean(axis=0), scale, steps.window)
        if isinstance(core, LearnsFromResults):
            runner.tracker = core.tracker()
        elif model is not None and steps.core_has_state:
            runner.filter = Filter.start(model, runner._features(X[:1])[0])
        return runner

    def describe(self) -> Any:
        """Return the model's own description, with all that it has learnt."""
        core = self.steps.core
        return core.describe() if self.tracker is None else core.describe(self.tracker)

    def rewind(self, rows: int) -> None:
        """Make ready to be given the last ``rows`` training rows once more."""
        if self.tracker is not None:
            self.tracker = self.steps.core.tracker(rewind=rows)

    @cached_property
    def steps(self) -> Steps:
        return Steps.of(self.estimator, searches=self.opens_searches)

    @cached_property
    def tracker_as_fitted(self) -> Tracker:
        """A tracker that has learnt nothing in service."""
        return self.steps.core.tracker()

    @cached_property
    def _window(self) -> int:
        return self.steps.window

    @cached_property
    def memory(self) -> int:
        """About how many rows it takes the estimates to forget a row."""
        if self.filter is not None:
            return self._window + settling_rows(np.linalg.eigvals(self.filter.transition), 0.01)
        return self._window + (0 if self.tracker is None else memory_of(self.steps.core))

    def run(self, rows: Array, steps: Array | None = None, *, keep: bool = True) -> Array:
        """Take in complete rows (rows, inputs) and return their records.

        ``steps`` (rows,) says how many rows each lies after the one before, if not always one.
        ``keep=False`` changes nothing, and is for a single row.
        """
        if len(self.inputs) < self.recent.shape[1]:
            rows, given = self.recent[-1:].repeat(len(rows), axis=0), rows
            rows[:, self.inputs] = given
        runner = self
        if not keep:
            runner = copy(self)
            runner.filter = self.filter and copy(self.filter)
        if steps is None:
            return runner._records(rows, keep)
        cuts = np.flatnonzero(np.diff(np.cumsum(steps) // ROWS_AT_ONCE)) + 1
        records = []
        for some, their_steps in zip(np.split(rows, cuts), np.split(steps, cuts), strict=True):
            every, places = bridged(runner.recent[-1], some, their_steps)
            records.append(runner._records(every, keep)[places])
        return np.vstack(records)

    def estimate(self, records: Array) -> tuple[Array, Array | None]:
        """Return the estimates for records, and their standard deviations if the model gives any."""
        if self.tracker is None:
            return records, None
        if not np.count_nonzero(absent := np.isnan(records[:, 0])):
            return self.tracker.estimate(records)
        # A tracker need not know what to make of a row without a record.
        if absent.all():
            return np.full((len(records), 1), np.nan), None
        found = self.tracker.estimate(records[~absent])
        both = np.full((2, len(records), found[0].shape[1]), np.nan)
        both[:, ~absent] = found
        return both[0], both[1]

    def _records(self, rows: Array, keep: bool) -> Array:
        features = self._features(rows)
        if self.filter is not None:
            return self.filter.run(features)
        return features if self.tracker is None else self.tracker.advance(features, keep=keep)

    def _features(self, rows: Array) -> Array:
        """Pass rows through the steps without state."""
        if self._window:
            rows = np.concatenate([self.recent[-self._window :], rows])
        self.recent = rows[-len(self.recent) :].copy()
        if self.taps is not None:
            return self.taps.apply(rows)
        return self._call(rows)[self._window :]

    def _call(self, rows: Array) -> Array:
        steps = self.steps
        if not steps.front and (self.filter is not None or self.tracker is not None):
            return rows
        values = steps.features(as_given(rows, self.columns))
        if not steps.core_has_state:
            values = steps.core.predict(values)
        return np.ascontiguousarray(values, dtype=float).reshape(len(rows), -1)
