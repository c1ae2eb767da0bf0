"""A regressor wrapped for service."""

import math
import warnings
from collections.abc import Mapping
from datetime import datetime, timedelta
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from softsensor.core.arrays import Array
from softsensor.core.errors import DataWarning, InputError
from softsensor.core.files import PathLike
from softsensor.core.names import listing, per_name, positions
from softsensor.online.clock import Clock, Span
from softsensor.online.engine import Engine, Sample
from softsensor.online.export import Relation, as_formula, as_structured_text, as_table
from softsensor.online.fitting.commissioning import Brief, commission
from softsensor.online.lab_update.arrivals import Schedule, read_arrivals
from softsensor.online.persistence.sensor_file import read_sensor, write_sensor
from softsensor.online.replay import Table, compared_with, in_units, run_table, skip_seen, working_copy
from softsensor.online.results import Estimate, LabResult, Run
from softsensor.online.tables import index_of, names_of, other_rows, read_results, read_row, read_table

_LEAST_HISTORY = 1500


class SoftSensor(BaseEstimator):
    """Any regressor or pipeline, made fit for service on a plant.

    It screens each row for dead, frozen and faulty sensors, gives every estimate an interval and a
    status, and corrects itself by laboratory results, however late and in whatever order they come.

    Parameters
    ----------
    estimator : regressor or pipeline
        Unfitted; ``fit`` works on a copy. It need not accept NaN or several targets.
    lab_delay : int or duration such as "2h"
        From drawing a sample to its result, in rows or in time. It tells ``fit`` and ``replay`` when
        each value of ``y`` became known. No result counts before the row after its own.
    coverage : float
        The share of results that the intervals should contain.
    bias_gain : float, optional
        The share of each error that is added to the bias, above 0 and at most 1. By default it is chosen
        on the training rows. ``BayesianFIR`` updates its own posterior instead.
    max_bias : float or mapping, optional
        The largest size of the bias, for all targets or by name, in the units that the regressor is
        fitted to. Reaching it calls for a refit; 0 turns the bias off.
    max_age : int or duration, optional
        How long after sampling a result can still be used. The sensor remembers that many rows: by
        default 1,500, or four times the longest delay in training if that is more.

    Attributes
    ----------
    estimator_ : regressor or pipeline
        The fitted copy.
    tags_, targets_ : list of str
    every_ : Timedelta or None
        The spacing of the training rows, if they had evenly spaced times.
    units_ : dict of str
        Engineering units by name, from ``X.attrs["units"]`` and ``y.attrs["units"]``.
    bias_gain_ : dict of float
        By target.
    needs_refit_ : bool
        Whether the laboratory errors have drifted far beyond those of the training period.
    """

    _engine: Engine
    _delay: Span
    units_: dict[str, str]

    def __init__(
        self,
        estimator: Any,
        lab_delay: int | str | timedelta = 0,
        *,
        coverage: float = 0.9,
        bias_gain: float | None = None,
        max_bias: float | Mapping[str, float] | None = None,
        max_age: int | str | timedelta | None = None,
    ) -> None:
        self.estimator = estimator
        self.lab_delay = lab_delay
        self.coverage = coverage
        self.bias_gain = bias_gain
        self.max_bias = max_bias
        self.max_age = max_age

    def fit(self, X: Any, y: Any, *, arrivals: Any = None) -> Self:
        """Fit to consecutive rows, and stand ready for the row after them.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, tags)
            In time order, with NaN for a missing reading.
        y : DataFrame, Series or array of shape (rows, targets) or (rows,)
            Each result on the row of its sampling time, and NaN between samples. One that would arrive
            after the last row is not fitted to: it waits, and is taken in when it is due.
        arrivals : DataFrame or Series of times, like ``y``, optional
            When each result became known. ``lab_delay`` serves where this is NaT.
        """
        self._check_parameters()
        if y is None or np.ndim(X) != 2 or len(X) < 2:
            raise InputError("fit needs a table X with a column for each tag and two rows or more, and y.")
        tags, targets, index = names_of(X, "x"), names_of(y, "y"), index_of(X)
        if leaked := [name for name in targets if name in tags]:
            raise InputError(f"X holds the target {listing(leaked)} itself; drop that column from X.")
        values, Y = read_table(X, tags, "X"), read_results(y, X, targets)
        clock, first = Clock.of(index), _first_number(index)
        ticks, delay = clock.ticks(index, first), clock.span(self.lab_delay, "lab_delay")
        schedule = Schedule.of(Y, ticks, first, delay, _arrivals(arrivals, X, targets, clock))
        brief = Brief(
            estimator=self.estimator,
            tags=tags,
            targets=targets,
            columns=tags if _has_names(X) else None,
            labels=targets if _has_names(y) else None,
            clock=clock,
            coverage=float(self.coverage),
            gain=self.bias_gain,
            max_bias=self._bias_limits(targets),
            history=self._history_size(clock, delay, schedule),
        )
        self._engine, self._delay = commission(brief, values, ticks, first, schedule), delay
        self.units_ = {name: unit for name, unit in _units(X, y).items() if name in tags + targets}
        return self

    def step(self, row: Any, time: Any = None) -> Estimate:
        """Take the next row, and return its estimate.

        Parameters
        ----------
        row : mapping, Series, named tuple or array of shape (tags,)
            NaN, None or text stands for a missing reading. Entries for other tags are ignored.
        time : Timestamp, optional
            By default the name of a Series, or else one usual spacing after the last row.
        """
        engine = self._fitted()
        values, tick = read_row(row, engine.tags), self._next_tick(row, time)
        block = engine.advance(values, np.array([tick]))
        parts = in_units(engine.runner.anatomy, block.said, block.bias)[0].tolist()
        estimate, lower, upper, bias = [dict(zip(engine.targets, part, strict=True)) for part in parts]
        return Estimate(estimate, lower, upper, bias, *block.verdicts[0], engine.history.count - 1)

    def add_result(self, value: float, sampled: Any, target: str | None = None) -> LabResult:
        """Take in a laboratory result as it arrives, and say what became of it.

        Parameters
        ----------
        value : float
            In engineering units.
        sampled : Timestamp or int
            When the sample was drawn; the ``row`` of that estimate if the sensor has no times.
        target : str, optional
            Which analysis it is, if the sensor has several.
        """
        engine = self._fitted()
        if target is None and len(engine.targets) > 1:
            raise InputError(f"Say which target the result is for: {listing(engine.targets)}.")
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"A result must be one finite number, not {value!r}.")
        column = 0 if target is None else positions(target, engine.targets, "target")[0]
        clock, history, tick = engine.clock, engine.history, engine.clock.tick(sampled, "sampled")
        if tick >= history.last_tick + clock.spacing * (1 if clock.regular else 5):
            raise InputError(
                f"The sample of {clock.label(tick)} is later than the last row, "
                f"{clock.label(history.last_tick)}. Step up to it first, and check the two clocks."
            )
        sample = Sample(column, float(value), history.row_at(tick), tick, 0, 0)
        receipt = engine.receive(sample, history.last_tick)
        estimate, lower, upper = compared_with(engine, [receipt])[0].tolist()
        name = engine.targets[column]
        return LabResult(name, clock.label(tick), float(value), estimate, lower, upper, receipt.outcome)

    def replay(self, X: Any, y: Any = None, *, arrivals: Any = None) -> Run:
        """Return what ``step`` and ``add_result`` would give for the next rows. The sensor is unchanged.

        The arguments are as for :meth:`fit`. Each result is taken in just before the first row at or
        after its arrival.
        """
        engine = working_copy(self._fitted())
        table = self._read(X, y, arrivals)
        if len(table.ticks) and not self._follows(int(table.ticks[0])):
            warnings.warn(
                "These rows start before the last one that the sensor has seen "
                f"({engine.clock.label(engine.history.last_tick)}). Where it has already learnt from their "
                "results, its errors flatter it.",
                DataWarning,
                stacklevel=2,
            )
            engine.go_back(int(table.ticks[0]))
        return run_table(engine, table, self._delay)

    def catch_up(self, X: Any, y: Any = None, *, arrivals: Any = None) -> Run:
        """Do as :meth:`replay`, but move on to the end of the rows, as after an outage.

        Rows whose times the sensor has passed are skipped, but their results are taken in if they are
        new. So it can be fed with overlapping exports. Rows without times all count as new.
        """
        engine = working_copy(self._fitted())
        run = run_table(engine, skip_seen(engine, self._read(X, y, arrivals), self._delay), self._delay)
        self._engine = engine
        return run

    def save(self, path: PathLike) -> None:
        """Write the sensor with its running state as JSON. The file is replaced whole or not at all."""
        state = {"engine": self._fitted(), "delay": self._delay, "units": self.units_}
        write_sensor(path, self.get_params(deep=False), state)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file from :meth:`save`. The sensor carries on exactly as the saved one would have."""
        settings, state = read_sensor(path)
        sensor = cls(**settings)
        sensor._engine, sensor._delay, sensor.units_ = state["engine"], state["delay"], state["units"]
        return sensor

    def export(self, to: Literal["formula", "csv", "st"] = "formula", *, name: str = "SoftSensor") -> str:
        """Write a static or filtered linear sensor for a control system, in engineering units.

        The text gives ``estimator_.predict`` plus the present bias, and says what it leaves out.

        Parameters
        ----------
        to : {"formula", "csv", "st"}
            Equations with a table of gains, every coefficient as a table for a spreadsheet, or an
            IEC 61131-3 Structured Text function block.
        name : str
            The function block is called ``FB_<name>``.
        """
        positions(to, ("formula", "csv", "st"), "export format")
        relation = Relation.of(self._fitted(), self.units_)
        if to == "st":
            return as_structured_text(relation, name)
        return as_formula(relation) if to == "formula" else as_table(relation)

    def _read(self, X: Any, y: Any, arrivals: Any) -> Table:
        engine = self._engine
        values, Y = read_table(X, engine.tags, "X"), read_results(y, X, engine.targets)
        for name, unit in _units(X, y).items():
            if self.units_.get(name, unit) != unit:
                message = f"{name} is in {unit}, but was fitted in {self.units_[name]}. Nothing is converted."
                warnings.warn(message, DataWarning, stacklevel=3)
        ticks = engine.clock.ticks(index_of(X), engine.history.last_tick + engine.clock.spacing)
        return Table(values, Y, ticks, _arrivals(arrivals, X, engine.targets, engine.clock), index_of(X))

    @property
    def estimator_(self) -> Any:
        return self._fitted().runner.estimator

    @property
    def tags_(self) -> list[str]:
        return list(self._fitted().tags)

    @property
    def targets_(self) -> list[str]:
        return list(self._fitted().targets)

    @property
    def every_(self) -> pd.Timedelta | None:
        clock = self._fitted().clock
        return pd.Timedelta(microseconds=clock.spacing) if clock.timed and clock.regular else None

    @property
    def bias_gain_(self) -> dict[str, float]:
        engine = self._fitted()
        return {name: each.gain for name, each in zip(engine.targets, engine.corrections, strict=True)}

    @property
    def needs_refit_(self) -> bool:
        return bool(self._fitted().worn_targets())

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_engine")

    def _fitted(self) -> Engine:
        try:
            return self._engine
        except AttributeError:
            raise NotFittedError("This SoftSensor is not fitted yet; call fit or SoftSensor.load.") from None

    def _next_tick(self, row: Any, time: Any) -> int:
        clock = self._engine.clock
        if time is None and clock.timed and isinstance(row, pd.Series | pd.DataFrame):
            label = row.name if isinstance(row, pd.Series) else row.index[0]
            time = label if isinstance(label, datetime) else None
        if time is None:
            return self._engine.history.last_tick + clock.spacing
        if not clock.timed:
            raise InputError("The sensor was fitted without times, so it counts rows; leave out time.")
        tick = clock.tick(time, "time")
        if not self._follows(tick):
            raise InputError(
                f"The row of {clock.label(tick)} does not come after the last one, "
                f"{clock.label(self._engine.history.last_tick)}. Give each row once, in time order; if the "
                "clocks go back in autumn, use times with a zone."
            )
        return tick

    def _follows(self, tick: int) -> bool:
        # Unevenly dated rows, such as several samples on one day, may share a time.
        return tick >= self._engine.history.last_tick + self._engine.clock.regular

    def _check_parameters(self) -> None:
        if isinstance(self.estimator, type) or not all(
            hasattr(self.estimator, m) for m in ("fit", "predict")
        ):
            raise InputError(
                f"estimator must be a regressor or pipeline, such as PLS(), not {self.estimator!r}."
            )
        if not (isinstance(self.coverage, Real) and 0 < self.coverage < 1):
            raise InputError(f"coverage must lie between 0 and 1, such as 0.9, not {self.coverage!r}.")
        if self.bias_gain is not None and not (isinstance(self.bias_gain, Real) and 0 < self.bias_gain <= 1):
            raise InputError(
                f"bias_gain must be above 0 and at most 1, or None to choose it, not {self.bias_gain!r}. "
                "max_bias=0 turns the bias update off."
            )

    def _bias_limits(self, targets: list[str]) -> Array:
        unlimited = float(np.finfo(float).max)
        limits = per_name(
            unlimited if self.max_bias is None else self.max_bias, targets, "max_bias", unlimited
        )
        if (limits < 0).any():
            raise InputError("max_bias is a size, so it cannot be negative.")
        return limits

    def _history_size(self, clock: Clock, delay: Span, schedule: Schedule) -> int:
        usual = clock.rows_in(delay)
        if self.max_age is None:
            waits = schedule.due_tick - schedule.tick
            longest = int(np.quantile(waits, 0.95)) // clock.spacing if len(waits) else 0
            return max(_LEAST_HISTORY, 4 * max(usual, longest))
        size = clock.rows_in(clock.span(self.max_age, "max_age"))
        if size < max(usual, 1):
            raise InputError("max_age must be at least lab_delay and one row, or every result is too late.")
        return size


def _arrivals(arrivals: Any, X: Any, targets: list[str], clock: Clock) -> Array | None:
    ticks = read_arrivals(arrivals, len(X), targets, clock)
    if ticks is not None and other_rows(arrivals, X):
        raise InputError("arrivals is for other rows than X and y; take the same rows of all three.")
    return ticks


def _first_number(index: pd.Index) -> int:
    """Return the number of the first row: its own label, if the labels count the rows."""
    counts = pd.api.types.is_integer_dtype(index) and (np.diff(index) == 1).all()
    return int(index[0]) if counts else 0


def _units(*tables: Any) -> dict[str, str]:
    given = (getattr(table, "attrs", {}).get("units", {}) for table in tables)
    return {str(name): str(unit) for units in given for name, unit in units.items() if unit}


def _has_names(table: Any) -> bool:
    labels = table.columns if isinstance(table, pd.DataFrame) else [getattr(table, "name", None)]
    return all(isinstance(label, str) for label in labels)
