"""A regressor wrapped for service."""

import math
import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from numbers import Real
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from softsensor.core.errors import DataWarning, InputError
from softsensor.core.files import PathLike, write_atomic
from softsensor.core.frames import Table, as_pandas
from softsensor.core.names import listing, positions
from softsensor.core.pickling import Versioned
from softsensor.historian.signals import Export
from softsensor.online import tables
from softsensor.online.clock import Clock, Span
from softsensor.online.engine import Engine, TagRanges
from softsensor.online.export import Relation, as_formula, as_structured_text, as_table
from softsensor.online.fitting.commissioning import Specification, commission
from softsensor.online.fitting.record import fit_record
from softsensor.online.fitting.training_rows import dated_rows
from softsensor.online.intake.moments import read_moment
from softsensor.online.intake.prepared_rows import Given, run_rows
from softsensor.online.intake.raw_tables import ExportRun, RawRun
from softsensor.online.intake.rules import is_rejected, preparation_for
from softsensor.online.lab_update.arrivals import Sample, Schedule, read_id
from softsensor.online.lab_update.laboratory import CORRECTABLE, Receipt
from softsensor.online.outputs import lab_results, lab_table, running_state
from softsensor.online.persistence import sensor_file
from softsensor.online.results import REJECTED, RETRACTED, Estimate, LabResult, Run, RunningState
from softsensor.online.settings import Length, Range, Settings, bias_limits, check_parameters, history_size
from softsensor.preparation.prepared import PreparedData
from softsensor.preparation.rules import Preparation
from softsensor.preparation.service.feed import Feed

Row: TypeAlias = Mapping[str, Any] | pd.Series | ArrayLike
Time: TypeAlias = datetime | np.datetime64 | str
Quality: TypeAlias = Literal["Good", "Uncertain", "Bad"]

# A sample may be stamped this far ahead of the last row, as when two clocks differ or the data lag behind:
# an hour, or this many rows if that is more. Beyond it the time or its zone is more likely wrong.
_HOUR_AHEAD, _ROWS_AHEAD = 3_600_000_000, 12
_CONFIGURABLE = ("bounds", "tag_limits", "freeze_limit", "lab_timeout", "checks_off")
_UNCHANGED: Any = object()


class SoftSensor(Versioned, BaseEstimator):
    """Any regressor or pipeline, made fit for service on a plant.

    It screens each row for dead, frozen and faulty instruments, gives every estimate a prediction interval
    and a status, and corrects itself by laboratory results, however late and in whatever order they come.

    Parameters
    ----------
    estimator : regressor or pipeline
        Unfitted; ``fit`` works on a copy. It need not accept NaN or several targets.
    lab_delay : int or duration such as "2h", default 0
        From drawing a sample to its result, in rows or in time. It tells ``fit`` and ``replay`` when
        each value of ``y`` became known. No result counts before the row after its own.
    coverage : float, default 0.9
        The share of results that the intervals should contain.
    bias_gain : float, optional
        The share of each error that is added to the bias, above 0 and at most 1. By default it is chosen
        on the training rows. A model that learns from results, such as ``BayesianFIR``, does that instead.
    max_bias : float or mapping, optional
        The largest size of the bias, for all targets or by name, in the units that the regressor is
        fitted to. Reaching it calls for a refit; 0 turns the bias off. By default there is no limit.
    max_age : int or duration, optional
        How long after sampling a result can still be used. The sensor remembers that many rows: by
        default 1,500, or four times the longest delay in training if that is more.
    bounds : (low, high) or mapping of targets to such, optional
        The limits of the estimate and its interval; None leaves a side open. By default a target that was
        never negative in training is bounded below by zero.
    tag_limits : mapping of tags to (low, high), optional
        The range outside which a reading makes the row Uncertain, in place of the one learnt in training.
    freeze_limit : int or duration, or mapping of tags to such, optional
        How long a tag may keep one value. By default it is learnt for each, and is at least 12 rows.
    lab_timeout : int or duration, optional
        How long after the last sample the results are overdue. By default it is learnt from the sampling
        times in training.
    checks_off : collection of str, default ()
        The checks to switch off, among "range", "frozen", "consistency", "shutdown", "overdue" and
        "laboratory". A sensor that is meant to run without results needs ``["overdue"]``.

    Attributes
    ----------
    estimator_ : regressor or pipeline
        The fitted copy.
    tags_, targets_ : list of str
        The columns of ``X`` and ``y`` in training.
    used_tags_ : list of str
        The tags that the model has kept. The others need not be given, and never affect the status.
    raw_tags_ : list of str
        The tags to give it: ``used_tags_``, and any others that the conditions of its preparation read.
    every_ : Timedelta or None
        The spacing of the training rows, if they had evenly spaced times.
    units_ : dict of str
        Engineering units by name, from ``X.attrs["units"]`` and ``y.attrs["units"]``.
    left_out_ : list of str
        Sentences on the shutdowns, faults and results that ``fit`` did not learn from.
    bounds_ : dict of (float, float)
        The bounds in force, by target.
    preparation_ : Preparation or None
        How raw readings become rows, if the training data came from :func:`~softsensor.historian.prepare`.
        Set it to None to give rows that you have prepared yourself.
    record_ : dict
        If ``fit`` was given the whole result of ``prepare``: the files' checksums, the options, the
        exclusions with their reasons, the gains and the worst samples.
    bias_gain_ : dict of float
        By target.
    needs_refit_ : bool
        Whether the laboratory errors have drifted far beyond those of the training period.
    state_ : RunningState
        Where the sensor stands now.
    results_ : DataFrame
        The results that can still be corrected and those that wait, with the columns of ``Run.lab``.
    updating : bool
        Set it to False to hold the bias and the model as they are. Results are then only compared.
    metadata : dict
        Notes of your own, which are saved with the sensor.

    See Also
    --------
    softsensor.compare : Finds the estimator that suits a plant's history.
    softsensor.historian.prepare : Reads ``X`` and ``y`` from exports.

    References
    ----------
    I. Gibbs and E. Candès, "Adaptive conformal inference under distribution shift", NeurIPS 34, 2021.

    Examples
    --------
    >>> from softsensor import PLS
    >>> random = np.random.default_rng(0)
    >>> X = pd.DataFrame(random.normal([80, 95], 1, size=(200, 2)), columns=["T5", "T20"])
    >>> y = (0.1 * X["T5"] - 0.05 * X["T20"] + random.normal(0, 0.01, 200)).rename("xB")
    >>> sensor = SoftSensor(PLS(2)).fit(X, y)
    >>> now = sensor.step({"T5": 81.0, "T20": 95.0})
    >>> round(now.estimate["xB"], 2), now.status
    (3.34, 'Good')
    >>> sensor.add_result(3.36, sampled=now.row, sample_id="A1").outcome
    'used'
    >>> sensor.step({"T5": 81.2, "T20": None}).reason
    'T20 is missing, so estimated from the other tags'
    """

    _engine: Engine
    _delay: Span
    units_: dict[str, str]
    left_out_: list[str]
    preparation_: Preparation | None
    record_: dict[str, Any]
    feed: Feed

    def __init__(
        self,
        estimator: Any,
        lab_delay: Length = 0,
        *,
        coverage: float = 0.9,
        bias_gain: float | None = None,
        max_bias: float | Mapping[str, float] | None = None,
        max_age: Length | None = None,
        bounds: Range | Mapping[str, Range] | None = None,
        tag_limits: Mapping[str, Range] | None = None,
        freeze_limit: Length | Mapping[str, Length] | None = None,
        lab_timeout: Length | None = None,
        checks_off: Collection[str] = (),
    ) -> None:
        self.estimator = estimator
        self.lab_delay = lab_delay
        self.coverage = coverage
        self.bias_gain = bias_gain
        self.max_bias = max_bias
        self.max_age = max_age
        self.bounds = bounds
        self.tag_limits = tag_limits
        self.freeze_limit = freeze_limit
        self.lab_timeout = lab_timeout
        self.checks_off = checks_off

    def fit(
        self,
        X: Table | PreparedData,
        y: Table | None = None,
        *,
        arrivals: Table | None = None,
        quality: Table | None = None,
        running: Table | None = None,
    ) -> Self:
        """Fit to consecutive rows, and stand ready for the row after them.

        Shutdowns, grossly wrong readings and lone wrong results are left out, with a ``DataWarning``.

        Parameters
        ----------
        X : PreparedData, or data frame or array of shape (rows, tags)
            In time order, with NaN for a missing reading. The result of ``prepare`` brings its own ``y`` and
            ``arrivals``. The sensor keeps its preparation, and from then on takes raw readings.
        y : data frame, series or array of shape (rows, targets) or (rows,)
            Each result on the row of its sampling time, and NaN between samples. One that would arrive
            after the last row is not fitted to: it waits, and is taken in when it is due.
        arrivals : data frame or series of times, like ``y``, optional
            When each result became known. ``lab_delay`` serves where this is NaT.
        quality : data frame like ``X``, or series with a word for each row, optional
            "Good", "Uncertain" or "Bad" for any of the tags; True stands for Uncertain. A Bad reading
            counts as missing.
        running : series or array of bool, shape (rows,), optional
            Whether the plant was running, if you know. Other shutdowns are found from the readings.
        """
        check_parameters(self.estimator, self.coverage, self.bias_gain)
        data = X if isinstance(X, PreparedData) else None
        if data is not None:
            if y is not None or arrivals is not None:
                raise InputError("The result of prepare holds y and arrivals, so give it alone.")
            X, y, arrivals = data.X, data.y, data.arrivals
        X, y = as_pandas(X), as_pandas(y)
        if y is None or np.ndim(X) != 2 or len(X) < 2:
            raise InputError("fit needs a table X with a column for each tag and two rows or more, and y.")
        tags, targets, index = tables.names_of(X, "x"), tables.names_of(y, "y"), tables.index_of(X)
        if not targets:
            raise InputError("There is no target to fit to. Name the targets: prepare(..., targets=...).")
        if leaked := [name for name in targets if name in tags]:
            raise InputError(f"X holds the target {listing(leaked)} itself; drop that column from X.")
        clock, first = Clock.of(index), tables.first_number(index)
        rows = tables.read_rows(
            X, clock.ticks(index, first), tables.Columns(tags, np.arange(len(tags)), tags), quality, running
        )
        delay, known = (
            clock.span(self.lab_delay, "lab_delay"),
            tables.read_arrivals_for(arrivals, X, targets, clock),
        )
        read, kept = dated_rows(rows.X, rows.ticks) if clock.timed else (len(X), len(X))
        notes = [
            f"Left out the rows after {index[kept - 1]}: the time {index[read - 1]} seems to be wrong."
        ] * (read > kept)
        Y, rows = tables.read_results(y, X, targets)[:kept], rows.part(slice(kept))
        schedule = Schedule.of(Y, rows.ticks, first, delay, known)
        specification = Specification(
            estimator=self.estimator,
            tags=tags,
            targets=targets,
            columns=tags if tables.has_names(X) else None,
            labels=targets if tables.has_names(y) else None,
            clock=clock,
            coverage=float(self.coverage),
            gain=self.bias_gain,
            max_bias=bias_limits(self.max_bias, targets),
            history=history_size(self.max_age, clock, delay, schedule),
            settings=Settings.read(tags, targets, clock, **self._configuration()),
        )
        fitted = commission(specification, rows, first, schedule)
        self._engine, self._delay, self.left_out_ = fitted.engine, delay, notes + fitted.left_out
        units = tables.units_of(X, y) if data is None else data.units
        self.units_ = {name: unit for name, unit in units.items() if name in tags + targets}
        self.preparation_, self.feed = preparation_for(fitted.engine, X if data is None else data, y)
        self.record_ = {} if data is None else fit_record(data, fitted, self.left_out_)
        for sentence in self.left_out_:
            warnings.warn(sentence, DataWarning, stacklevel=2)
        return self

    def configure(
        self,
        *,
        bounds: Range | Mapping[str, Range] | None = _UNCHANGED,
        tag_limits: Mapping[str, Range] | None = _UNCHANGED,
        freeze_limit: Length | Mapping[str, Length] | None = _UNCHANGED,
        lab_timeout: Length | None = _UNCHANGED,
        checks_off: Collection[str] = _UNCHANGED,
    ) -> Self:
        """Change these settings of a fitted sensor from the next row on, without a new fit.

        Those that are not given stay as they are, and None goes back to the default.
        """
        engine, given = self._fitted(), (bounds, tag_limits, freeze_limit, lab_timeout, checks_off)
        changes: dict[str, Any] = {
            name: new for name, new in zip(_CONFIGURABLE, given, strict=True) if new is not _UNCHANGED
        }
        engine.apply(
            Settings.read(engine.tags, engine.targets, engine.clock, **self._configuration() | changes)
        )
        self.__dict__.update(changes)
        return self

    def step(
        self,
        row: Row,
        time: Time | None = None,
        *,
        quality: Quality | Mapping[str, Quality] | None = None,
        running: bool = True,
    ) -> Estimate:
        """Take the next row, and return its estimate.

        A row with a time but no reading is Bad, and leaves the sensor as it was. After a jump in time, the
        first three rows can be undone by a row from within the jump, so one wrong time does no harm.

        A sensor with a ``preparation_`` takes raw readings, as often as they come. It moves on at the times
        of its own rows, and between those answers as :meth:`peek` does.

        Parameters
        ----------
        row : mapping, Series, named tuple or array of shape (tags,)
            NaN, None or text stands for a missing reading. Entries for other tags are ignored.
        time : Timestamp, optional
            By default the name of a Series, or else one usual spacing after the last row.
        quality : "Good", "Uncertain" or "Bad", or a mapping of tags to those, default "Good"
            The readings' own quality. Any but Good makes the status Uncertain at best.
        running : bool, default True
            False reports the plant as stopped, whatever the readings.
        """
        moment = read_moment(self._fitted(), self.preparation_, self.feed, row, time, quality, running)
        estimate, self._engine, self.feed = moment.take()
        return estimate

    def peek(
        self,
        row: Row,
        time: Time | None = None,
        *,
        quality: Quality | Mapping[str, Quality] | None = None,
        running: bool = True,
    ) -> Estimate:
        """Return the estimate for a reading between rows, and change nothing.

        It is what :meth:`step` would return if this were the next row, and takes the same arguments. A time
        before the next row is due counts as that row's.
        """
        return read_moment(self._fitted(), self.preparation_, self.feed, row, time, quality, running).look()

    def add_result(
        self,
        value: float,
        sampled: Time | int,
        target: str | None = None,
        *,
        sample_id: str | int | None = None,
    ) -> LabResult:
        """Take in a laboratory result as it arrives, and say what became of it.

        Giving a result again changes nothing. Giving it with another value or time corrects it: the sensor
        is then as it would have been had the right value come in the first place.

        Parameters
        ----------
        value : float
            In engineering units.
        sampled : Timestamp or int
            When the sample was drawn; the ``row`` of that estimate if the sensor has no times. A sample
            from up to an hour, or twelve rows, after the last row waits for its row.
        target : str, optional
            Which analysis it is, if the sensor has several.
        sample_id : str or int, optional
            The sample's name, which its analyses share. By default its time identifies it.
        """
        engine = self._fitted()
        if target is None and len(engine.targets) > 1:
            raise InputError(f"Say which target the result is for: {listing(engine.targets)}.")
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"A result must be one finite number, not {value!r}.")
        column = 0 if target is None else positions(target, engine.targets, "target")[0]
        clock, last = engine.clock, max(engine.history.last_tick, engine.heard)
        tick = clock.tick(sampled, "sampled")
        if tick > last + max(_ROWS_AHEAD * clock.spacing, _HOUR_AHEAD * clock.timed):
            raise InputError(
                f"The sample of {clock.label(tick)} is later than the last row, {clock.label(last)}. Step up "
                "to it first, and check the two clocks."
            )
        sample = Sample(column, float(value), None, tick, 0, tick, read_id(sample_id))
        if is_rejected(engine, self.preparation_, sample):
            # An earlier value of the same sample must not stay.
            gone = engine.receive(replace(sample, value=math.nan)).outcome == RETRACTED
            about = engine.targets[column], clock.label(tick), sample.value
            return LabResult(*about, math.nan, math.nan, math.nan, REJECTED, sample.sample_id, gone)
        return lab_results(engine, [engine.receive(sample)])[0]

    def retract_result(self, sample_id: str | int, target: str | None = None) -> list[LabResult]:
        """Take back the results of a sample, as if they had never come, and return them.

        Parameters
        ----------
        sample_id : str or int
            As given to :meth:`add_result`. The latest 128 results for each target can be retracted.
        target : str, optional
            The one analysis to take back. By default all of the sample's are.
        """
        engine = self._fitted()
        columns = positions(engine.targets if target is None else target, engine.targets, "target")
        name = read_id(sample_id) or ""
        found, *_ = [each.laboratory.retract(name, columns, each.runner) for each in engine.lineage()]
        if not found:
            raise InputError(
                f"The sensor holds no result with the id {sample_id!r}. It keeps the latest {CORRECTABLE} "
                "for each target, which results_ lists."
            )
        return lab_results(engine, found)

    def replay(
        self,
        X: Table,
        y: Table | None = None,
        *,
        arrivals: Table | None = None,
        results: Table | None = None,
        quality: Table | None = None,
        running: Table | None = None,
    ) -> Run:
        """Return what ``step`` and ``add_result`` would give for the next rows. The sensor is unchanged.

        Each result is taken in just before the first row at or after its arrival.

        Parameters
        ----------
        X, y, arrivals, quality, running
            As for :meth:`fit`. ``X`` needs only ``raw_tags_``. With a ``preparation_`` it holds raw readings
            at any times, and the run has the sensor's own rows.
        results : data frame, optional
            Results that need not lie on the rows of ``X``, with the columns ``sampled``, ``value``,
            ``target`` if there are several, and optionally ``arrived`` and ``sample_id``. One that is
            known already is ignored, another value corrects it, and NaN retracts it.
        """
        return self._run(Given(X, y, arrivals, results, quality, running), keep=False)

    def catch_up(
        self,
        X: Table,
        y: Table | None = None,
        *,
        arrivals: Table | None = None,
        results: Table | None = None,
        quality: Table | None = None,
        running: Table | None = None,
    ) -> Run:
        """Do as :meth:`replay`, but move on to the end of the rows, as after an outage.

        Rows whose times the sensor has passed are skipped, but their results are taken in if they are
        new. So it can be fed with overlapping exports, and however a history is cut into them, the
        estimates are those of one long run. Rows without times all count as new.
        """
        return self._run(Given(X, y, arrivals, results, quality, running), keep=True)

    def run_export(
        self, preparation: Preparation, export: Export, results: pd.DataFrame, *, keep: bool
    ) -> ExportRun:
        """Do as :meth:`replay`, or with ``keep`` as :meth:`catch_up`, for the files of a scheduled run."""
        self._check_units({name: signal.unit for name, signal in export.signals.items() if signal.unit})
        job = RawRun(self._fitted(), self._delay, preparation, self.feed, keep)
        outcome = job.over_export(export, results)
        if keep:
            self._engine, self.feed = job.engine, job.feed
        return outcome

    def contributions(self, row: Row | None = None) -> pd.DataFrame:
        """Return how far each tag moves the estimates from where they are with that tag at its training mean.

        This uses the steady gains at the fit, so it is exact for a static linear model and a guide for
        others.

        Parameters
        ----------
        row : mapping, Series or array, optional
            As for :meth:`step`, and screened likewise. By default it is the last row taken in.

        Returns
        -------
        DataFrame of shape (used tags, targets)
            In engineering units.
        """
        engine = self._fitted()
        given = None if row is None else tables.read_row(as_pandas(row), engine.columns)
        return pd.DataFrame(engine.contributions(given), engine.inputs, engine.targets)

    def describe(self) -> Any:
        """Return the model's own description, such as ``AdaptiveGP``'s gains, with all that it has learnt."""
        runner = self._fitted().runner
        if not hasattr(core := runner.steps.core, "describe"):
            raise InputError(f"{type(core).__name__} does not describe itself; see export or contributions.")
        return runner.describe()

    def save(self, path: PathLike) -> None:
        """Write the sensor with its running state as JSON. The file is replaced whole or not at all."""
        write_atomic(path, self.dumps())

    def dumps(self) -> str:
        """Return the text that :meth:`save` writes."""
        self.__dict__.setdefault("metadata", {})
        return sensor_file.to_text(self, self._fitted())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file from :meth:`save`. The sensor carries on exactly as the saved one would have."""
        return sensor_file.from_file(path, cls)

    @classmethod
    def loads(cls, text: str | bytes) -> Self:
        """Do as :meth:`load` for the text from :meth:`dumps`."""
        return sensor_file.from_text(text, cls)

    def export(self, to: Literal["formula", "csv", "st"] = "formula", *, name: str = "SoftSensor") -> str:
        """Write a static or filtered linear sensor for a control system, in engineering units.

        The text gives ``estimator_.predict`` plus the present bias, and says what it leaves out.

        Parameters
        ----------
        to : {"formula", "csv", "st"}, default "formula"
            Equations with a table of gains, every coefficient as a table for a spreadsheet, or an
            IEC 61131-3 Structured Text function block with the bounds and a limited bias update.
        name : str, default "SoftSensor"
            The function block is called ``FB_<name>``.
        """
        positions(to, ("formula", "csv", "st"), "export format")
        relation = Relation.of(self._fitted(), self.units_)
        if rules := self.preparation_ and self.preparation_.rules():
            lead = "The sensor has these rules, which the control system must apply to this by itself:"
            relation = replace(relation, notes=[*relation.notes, lead, *rules])
        if to == "st":
            return as_structured_text(relation, name)
        return as_formula(relation) if to == "formula" else as_table(relation)

    @cached_property
    def metadata(self) -> dict[str, Any]:
        return {}

    @property
    def estimator_(self) -> Any:
        estimator = self._fitted().runner.estimator
        # The analysis of a loop needs the spacing of a model with memory, also when given the model alone.
        getattr(estimator, "__dict__", {})["row_spacing_"] = self.every_
        return estimator

    @property
    def tags_(self) -> list[str]:
        return list(self._fitted().tags)

    @property
    def used_tags_(self) -> list[str]:
        return list(self._fitted().inputs)

    @property
    def raw_tags_(self) -> list[str]:
        return list(
            dict.fromkeys([*self.used_tags_, *(self.preparation_.inputs if self.preparation_ else ())])
        )

    @property
    def tag_ranges_(self) -> TagRanges:
        """Each tag's training mean and standard deviation, and its range, in the order of ``tags_``."""
        return self._fitted().ranges

    @property
    def targets_(self) -> list[str]:
        return list(self._fitted().targets)

    @property
    def every_(self) -> pd.Timedelta | None:
        clock = self._fitted().clock
        return pd.Timedelta(microseconds=clock.spacing) if clock.timed and clock.regular else None

    @property
    def bounds_(self) -> dict[str, tuple[float, float]]:
        engine = self._fitted()
        return dict(zip(engine.targets, map(tuple, engine.bounds.T.tolist()), strict=True))

    @property
    def bias_gain_(self) -> dict[str, float]:
        engine = self._fitted()
        return {name: each.gain for name, each in zip(engine.targets, engine.corrections, strict=True)}

    @property
    def needs_refit_(self) -> bool:
        return self._fitted().needs_refit()

    @property
    def updating(self) -> bool:
        return self._fitted().laboratory.updating

    @updating.setter
    def updating(self, on: bool) -> None:
        for engine in self._fitted().lineage():
            engine.laboratory.updating = bool(on)

    @property
    def results_(self) -> pd.DataFrame:
        engine = self._fitted()
        lab = engine.laboratory
        return lab_table(engine, [*map(Receipt.of, lab.ledger), *map(Receipt.pending, lab.waiting)])

    @property
    def state_(self) -> RunningState:
        return running_state(self._fitted())

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_engine")

    def _fitted(self) -> Engine:
        try:
            return self._engine
        except AttributeError:
            raise NotFittedError("This SoftSensor is not fitted yet; call fit or SoftSensor.load.") from None

    def _configuration(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _CONFIGURABLE}

    def _run(self, given: Given, keep: bool) -> Run:
        engine, given = self._fitted(), given.as_pandas()
        self._check_units(tables.units_of(given.X, given.y))
        if self.preparation_ is None:
            self._engine, run = run_rows(engine, self._delay, given, keep)
            return run
        job = RawRun(engine, self._delay, self.preparation_, self.feed, keep)
        run = job.over_table(given)
        if keep:
            self._engine, self.feed = job.engine, job.feed
        return run

    def _check_units(self, units: Mapping[str, str]) -> None:
        for name, unit in units.items():
            if self.units_.get(name, unit) != unit and name in (*self._engine.inputs, *self._engine.targets):
                message = f"{name} is in {unit}, but was fitted in {self.units_[name]}. Nothing is converted."
                warnings.warn(message, DataWarning, stacklevel=4)
