"""Comparing estimators on logged data, by replaying it as if live."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression

from softsensor.comparison import candidates
from softsensor.comparison.on_data.bootstrap import rmse
from softsensor.comparison.on_data.choice import Choice, choose, implausible
from softsensor.comparison.on_data.influence import influence
from softsensor.comparison.on_data.logged import Logged
from softsensor.comparison.on_data.periods import Periods
from softsensor.comparison.on_data.settings import SensorSettings, shortlisted, takes_signs
from softsensor.comparison.record import Provenance
from softsensor.comparison.trials import Outcome, attempt, require_one, run_trials
from softsensor.core.arrays import Array
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.core.pipeline import Steps
from softsensor.core.protocols import LearnsFromResults
from softsensor.estimators import SparseLinear
from softsensor.online import Run, SoftSensor, find_unusable
from softsensor.preparation.rules import Preparation

BASELINES = ("Training mean", "Last sample", "Least squares", "Best single tag")
MEAN, LAST, LEAST_SQUARES, SINGLE_TAG = BASELINES
MIXED = "The chosen sensors"
# With more tags than this, those of our own estimators that cannot drop tags are given a shortlist. Their
# cost grows with the square of the tags or faster, and so many unrelated ones spoil them.
MOST_TAGS = 60
_INFLUENCE_ROWS = 300


def _nothing() -> Array:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class HistoryEntry:
    """One estimator's results for one target; empty if it failed, and ``notes`` says why.

    The errors are sample less estimate, in the target's unit. ``frozen_errors`` are those of the test
    period if no laboratory result is used after training. ``sensor`` is fitted up to the test period,
    ``run`` is its replay of that period, and ``correction`` is what the results added on each row of it.
    ``shortlisted`` says that it was given only a shortlist of the tags.
    """

    name: str
    validation_errors: Array = field(default_factory=_nothing)
    test_errors: Array = field(default_factory=_nothing)
    frozen_errors: Array = field(default_factory=_nothing)
    coverage: float = np.nan
    sensor: SoftSensor | None = None
    run: Run | None = None
    correction: Array = field(default_factory=_nothing)
    notes: tuple[str, ...] = ()
    shortlisted: bool = False

    @property
    def failed(self) -> bool:
        """Whether there are no results."""
        return not len(self.test_errors)

    @property
    def used_tags(self) -> list[str]:
        """The tags that its sensor needs."""
        return [] if self.sensor is None else self.sensor.used_tags_


@dataclass(frozen=True, eq=False)
class TargetComparison:
    """The estimators and baselines for one target, in order of validation error."""

    target: str
    periods: Periods
    entries: tuple[HistoryEntry, ...]
    choice: Choice
    influence: pd.Series | None = None

    @property
    def chosen(self) -> HistoryEntry:
        """The estimator that validation favours; never a baseline."""
        return self.entry(self.choice.name)

    def entry(self, name: str) -> HistoryEntry:
        """Return one estimator's results."""
        return next(entry for entry in self.entries if entry.name == name)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimator and baseline."""
        spread = np.std(self.periods.y.iloc[self.periods.test_rows].to_numpy()) or np.nan
        rows = {
            entry.name: {
                "target": self.target,
                "validation_rmse": rmse(entry.validation_errors),
                "test_rmse": rmse(entry.test_errors),
                "test_rmse_frozen": rmse(entry.frozen_errors),
                "test_r2": 1 - (rmse(entry.test_errors) / spread) ** 2,
                "coverage": entry.coverage,
                "standing": self._standing(entry),
                "notes": " ".join(entry.notes),
            }
            for entry in self.entries
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator")

    def _standing(self, entry: HistoryEntry) -> str:
        if entry.failed:
            return "failed"
        return "baseline" if entry.name in BASELINES else "chosen" if entry is self.chosen else ""


@dataclass(frozen=True, eq=False)
class HistoryComparison:
    """Estimators compared on logged data. ``skipped`` says why any other target has no comparison."""

    data: Logged
    targets: tuple[TargetComparison, ...]
    skipped: Mapping[str, str]
    calls: Mapping[str, str]
    provenance: Provenance
    settings: Mapping[str, SensorSettings]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each target and estimator."""
        return pd.concat([each.table for each in self.targets])

    @property
    def sensors(self) -> dict[str, dict[str, SoftSensor]]:
        """Each candidate's fitted sensors, by target."""
        found: dict[str, dict[str, SoftSensor]] = {}
        for each in self.targets:
            for entry in each.entries:
                if entry.sensor is not None and entry.name not in BASELINES:
                    found.setdefault(entry.name, {})[each.target] = entry.sensor
        if self.choice_name == MIXED:
            found[MIXED] = {each.target: found[each.chosen.name][each.target] for each in self.targets}
        return found

    @property
    def choice_name(self) -> str:
        """The name in ``sensors`` of those that were chosen."""
        first, *others = {each.chosen.name for each in self.targets}
        return MIXED if others else first


def compare_on_history(
    estimators: candidates.Estimators | None,
    data: Logged,
    settings: Mapping[str, SensorSettings],
    test_size: float,
    n_jobs: int | None,
    seed: int,
) -> HistoryComparison:
    """Choose an estimator for each target over forward folds, and test it on a later period.

    ``settings`` are by target.
    """
    if not 0 < test_size < 1:
        raise InputError(
            f"test_size is the share of the samples to test on, between 0 and 1, not {test_size}."
        )
    lineups = {name: _Lineup.of(estimators, data, settings[name], seed) for name in data.y}
    data = _without_shutdowns(data, [name for name in data.y if "shutdown" not in settings[name].checks_off])
    cut = {
        name: attempt(
            Periods.of, data.X, data.y[name], data.arrivals, settings[name].lab_delay or 0, test_size
        )
        for name in data.y
    }
    periods = {target: each.value for target, each in cut.items() if each.value is not None}
    entries, defaults = _replay(lineups, data, periods, n_jobs), estimators is None
    collected = {
        target: attempt(_collect, target, each, entries[target], data.X, seed, defaults)
        for target, each in periods.items()
    }
    targets = tuple(each.value for each in collected.values() if each.value is not None)
    skipped = {target: each.error for target, each in (cut | collected).items() if each.error}
    if not targets:
        raise InputError(" ".join(dict.fromkeys(skipped.values())))
    used = {"targets": list(data.y), "lab_delay": None, "test_size": test_size, "seed": seed}
    calls = {
        name: candidates.describe(each)
        for lineup in lineups.values()
        for name, each in lineup.estimators.items()
    }
    provenance = Provenance({**used, **data.settings, **_given(settings)}, data.sources)
    return HistoryComparison(data, targets, skipped, calls, provenance, settings)


def _given(settings: Mapping[str, SensorSettings]) -> dict[str, Any]:
    """Return each setting that was given: once if the targets share it, and otherwise by target."""
    by_name: dict[str, dict[str, Any]] = {}
    for target, each in settings.items():
        for name, value in each.given.items():
            by_name.setdefault(name, {})[target] = value
    shared = {name: next(iter(values.values())) for name, values in by_name.items()}
    return {
        name: shared[name] if values == dict.fromkeys(settings, shared[name]) else values
        for name, values in by_name.items()
    }


def _without_shutdowns(data: Logged, targets: list[str]) -> Logged:
    """Drop the samples of a stopped plant, on which any estimator would beat the baselines for nothing."""
    if not targets or not (stopped := find_unusable(data.X, data.y).stopped).any():
        return data
    samples = int(data.y.loc[stopped, targets].count().sum())
    note = (
        f"The plant seems stopped on {counted(int(stopped.sum()), 'row')}. Those rows, with "
        f"{counted(samples, 'sample')}, are neither learnt from nor scored."
    )
    y = data.y.copy()
    y.loc[stopped, targets] = np.nan
    return replace(data, y=y, notes=(*data.notes, note), left_out=(note,))


@dataclass(frozen=True, eq=False)
class _Lineup:
    """One target's candidates and fitted baselines by name, and those that need a shortlist of its tags."""

    estimators: dict[str, Any]
    narrowed: set[str]
    tags: list[str]
    settings: SensorSettings

    @classmethod
    def of(
        cls, given: candidates.Estimators | None, data: Logged, settings: SensorSettings, seed: int
    ) -> "_Lineup":
        tags = list(settings.tags or data.X)
        settings.check(tags, [*data.y])
        own = {
            name: settings.sized(each)
            for name, each in candidates.for_history().items()
            if takes_signs(each) or not settings.signs
        }
        estimators = candidates.named(own if given is None else given, BASELINES, seed)
        if settings.signs and (free := [name for name, each in estimators.items() if not takes_signs(each)]):
            raise InputError(f"{listing(free)} cannot keep to given signs; leave out that or the signs.")
        estimators |= {LEAST_SQUARES: LinearRegression(), SINGLE_TAG: SparseLinear(max_tags=1)}
        ours = [name for name in estimators if given is None or name in BASELINES]
        narrowed = {name for name in ours if not hasattr(estimators[name], "get_support")}
        return cls(estimators, narrowed if len(tags) > MOST_TAGS else set(), tags, settings)


def _replay(
    lineups: Mapping[str, _Lineup], data: Logged, periods: Mapping[str, Periods], n_jobs: int | None
) -> dict[str, dict[str, Outcome[HistoryEntry]]]:
    """Fit every estimator before each fold and the test period, and return its results by target."""
    spans = [(target, span) for target, each in periods.items() for span in each.spans]
    searches = {
        (target, span): (data.X, lineups[target].tags, periods[target], span[0])
        for target, span in spans
        if lineups[target].narrowed
    }
    lists = run_trials(_shortlist, searches, n_jobs, "Screening the tags") if searches else {}
    trials = {}
    for target, span in spans:
        lineup = lineups[target]
        for name, estimator in lineup.estimators.items():
            tags = (lists[target, span].value if name in lineup.narrowed else None) or lineup.tags
            sensor, narrowed = lineup.settings.sensor(estimator, tags, [target]), len(tags) < len(lineup.tags)
            trials[target, name, span] = (name, sensor, data, tags, narrowed, periods[target], *span)
    outcomes = run_trials(_trial, trials, n_jobs, "Replaying the history")
    return {
        target: {
            name: _joined([outcomes[target, name, s] for s in each.spans])
            for name in lineups[target].estimators
        }
        for target, each in periods.items()
    }


def _shortlist(X: pd.DataFrame, tags: list[str], periods: Periods, start: int) -> list[str]:
    return shortlisted(X.iloc[:start][tags], periods.known_before(start).to_frame())


def _trial(
    name: str,
    sensor: SoftSensor,
    data: Logged,
    tags: list[str],
    narrowed: bool,
    periods: Periods,
    start: int,
    end: int,
) -> HistoryEntry:
    """Fit to the rows before ``start``, and replay those from there to ``end``."""
    X, y, rows = data.X if tags == list(data.X) else data.X[tags], periods.y, periods.scored(start, end)
    X = X.copy(deep=False)
    X.attrs = {"units": dict(data.units)}
    past, later = (None if data.arrivals is None else data.arrivals.iloc[s] for s in np.s_[:start, start:end])
    sensor.fit(X.iloc[:start], y.iloc[:start], arrivals=past)
    run, results = sensor.replay(X.iloc[start:end], y.iloc[start:end], arrivals=later), y.to_numpy()[rows]

    def errors(estimate: pd.DataFrame) -> Array:
        # Where a sensor has no estimate, operators still see its last one; so all face the same samples.
        return (
            results - estimate.iloc[:, 0].ffill().fillna(periods.mean_before(start)).to_numpy()[rows - start]
        )

    if start < periods.test:
        return HistoryEntry(name, validation_errors=errors(run.estimate))
    learns = isinstance(Steps.of(sensor.estimator_).core, LearnsFromResults)
    frozen = sensor.replay(X.iloc[start:]).estimate if learns else run.estimate - run.bias
    # These rows were prepared already, but whoever takes the sensor will give it raw ones.
    sensor.preparation_ = Preparation.of_table(data.X, y, sensor.used_tags_)
    low, high = (limit.to_numpy()[rows - start, 0] for limit in (run.lower, run.upper))
    return HistoryEntry(
        name,
        test_errors=errors(run.estimate),
        frozen_errors=errors(frozen),
        coverage=float(np.mean((low <= results) & (results <= high))),
        sensor=sensor,
        run=run,
        correction=(run.estimate - frozen).to_numpy()[:, 0],
        shortlisted=narrowed,
    )


def _joined(outcomes: list[Outcome[HistoryEntry]]) -> Outcome[HistoryEntry]:
    """Join one estimator's folds and its test. The last fit saw the most, so its warnings serve for all."""
    entries = [each.value for each in outcomes if each.value is not None]
    if len(entries) < len(outcomes):
        return next(each for each in reversed(outcomes) if each.value is None)
    validation = np.concatenate([entry.validation_errors for entry in entries])
    return replace(outcomes[-1], value=replace(entries[-1], validation_errors=validation))


def _collect(
    target: str,
    periods: Periods,
    outcomes: Mapping[str, Outcome[HistoryEntry]],
    X: pd.DataFrame,
    seed: int,
    defaults: bool,
) -> TargetComparison:
    require_one({name: each for name, each in outcomes.items() if name not in BASELINES}, f" to {target!r}")
    wrong = implausible([each.value.validation_errors for each in outcomes.values() if each.value])
    periods = replace(periods, implausible=tuple(periods.validation_rows[wrong].tolist()))
    entries = _baselines(periods)
    for name, outcome in outcomes.items():
        entry = HistoryEntry(name, notes=(outcome.error,))
        if outcome.value is not None:
            entry = replace(outcome.value, validation_errors=outcome.value.validation_errors[~wrong])
        entries.append(replace(entry, notes=entry.notes + outcome.warnings))
    errors = {e.name: e.validation_errors for e in entries if not e.failed and e.name not in BASELINES}
    entries.sort(
        key=lambda entry: (entry.failed, float(f"{np.nan_to_num(rmse(entry.validation_errors)):.6g}"))
    )
    choice = choose(errors, periods.folds, seed, defaults=defaults)
    result = TargetComparison(target, periods, tuple(entries), choice)
    return replace(result, influence=attempt(_influence, result.chosen.sensor, X.iloc[: periods.test]).value)


def _baselines(periods: Periods) -> list[HistoryEntry]:
    y, earlier, later = periods.y.to_numpy(), periods.validation_rows, periods.test_rows
    late, by_mean = y - periods.last_sample(), y[later] - periods.mean_before(periods.test)
    folds = [y[periods.scored(start, end)] - periods.mean_before(start) for start, end in periods.spans[:-1]]
    return [
        HistoryEntry(MEAN, np.concatenate(folds), by_mean, by_mean),
        HistoryEntry(LAST, late[earlier], late[later]),
    ]


def _influence(sensor: SoftSensor, X: pd.DataFrame) -> pd.Series:
    X = X[sensor.tags_]
    rows = X.tail(_INFLUENCE_ROWS).ffill().fillna(X.median()).fillna(0.0).reset_index(drop=True)
    return influence(sensor.estimator_.predict, rows, X[sensor.used_tags_].std().fillna(0.0)).iloc[:, 0]
