"""Comparing estimators on logged data, by replaying it as if live."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression

from softsensor.comparison import candidates
from softsensor.comparison.on_data.influence import influence
from softsensor.comparison.on_data.logged import Logged
from softsensor.comparison.on_data.periods import Periods
from softsensor.comparison.record import Provenance
from softsensor.comparison.trials import Outcome, attempt, require_one, run_trials
from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.estimators import BayesianFIR
from softsensor.online import Run, SoftSensor
from softsensor.online.fitting.pipeline import Anatomy

MEAN, LAST, LEAST_SQUARES = BASELINES = ("Training mean", "Last sample", "Least squares")
_INFLUENCE_ROWS = 300


def _nothing() -> Array:
    return np.zeros(0)


def rmse(errors: Array) -> float:
    """Return the root mean square; NaN of nothing."""
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else np.nan


@dataclass(frozen=True, eq=False)
class HistoryEntry:
    """One estimator's results for one target; empty if it failed, and ``notes`` says why.

    The errors are sample less estimate, in the target's unit. ``frozen_errors`` are those of the test
    period if no laboratory result is used after training. ``sensor`` is fitted up to the test period,
    ``run`` is its replay of that period, and ``correction`` is what the results added on each row of it.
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

    @property
    def failed(self) -> bool:
        """Whether there are no results."""
        return not len(self.test_errors)


@dataclass(frozen=True, eq=False)
class TargetComparison:
    """The estimators and baselines for one target, in order of validation error."""

    target: str
    periods: Periods
    entries: tuple[HistoryEntry, ...]
    influence: pd.Series | None = None

    @property
    def chosen(self) -> HistoryEntry:
        """The estimator, baselines apart, with the least validation error."""
        return next(entry for entry in self.entries if entry.name not in BASELINES)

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

    @property
    def table(self) -> pd.DataFrame:
        """A row for each target and estimator."""
        return pd.concat([each.table for each in self.targets])


def compare_on_history(
    estimators: candidates.Estimators | None,
    data: Logged,
    lab_delay: Any,
    test_size: float,
    n_jobs: int | None,
    seed: int,
) -> HistoryComparison:
    """Choose an estimator for each target on a validation period, and test it on a later one."""
    if not 0 < test_size < 1:
        raise InputError(
            f"test_size is the share of the samples to test on, between 0 and 1, not {test_size}."
        )
    chosen = candidates.named(candidates.for_history() if estimators is None else estimators, BASELINES, seed)
    chosen[LEAST_SQUARES] = LinearRegression()
    delay = 0 if lab_delay is None else lab_delay
    cut = {
        name: attempt(Periods.of, data.X, data.y[name], data.arrivals, delay, test_size) for name in data.y
    }
    periods = {target: each.value for target, each in cut.items() if each.value is not None}
    trials = {
        (target, name): (name, SoftSensor(estimator, delay), data.X, data.arrivals, each)
        for target, each in periods.items()
        for name, estimator in chosen.items()
    }
    outcomes = run_trials(_trial, trials, n_jobs, "Replaying the history")
    collected = {
        target: attempt(_collect, target, each, {name: outcomes[target, name] for name in chosen}, data.X)
        for target, each in periods.items()
    }
    targets = tuple(each.value for each in collected.values() if each.value is not None)
    skipped = {target: each.error for target, each in (cut | collected).items() if each.error}
    if not targets:
        raise InputError(" ".join(dict.fromkeys(skipped.values())))
    settings = {"targets": list(data.y), "lab_delay": lab_delay, "test_size": test_size, "seed": seed}
    calls = {name: candidates.describe(estimator) for name, estimator in chosen.items()}
    provenance = Provenance({**settings, **data.settings}, data.sources)
    return HistoryComparison(data, targets, skipped, calls, provenance)


def _trial(name: str, sensor: SoftSensor, X: pd.DataFrame, arrivals: Any, periods: Periods) -> HistoryEntry:
    y = periods.y

    def replay(start: int, end: int) -> Run:
        past, later = (None, None) if arrivals is None else (arrivals.iloc[:start], arrivals.iloc[start:end])
        sensor.fit(X.iloc[:start], y.iloc[:start], arrivals=past)
        return sensor.replay(X.iloc[start:end], y.iloc[start:end], arrivals=later)

    def errors(estimate: pd.DataFrame, start: int, rows: Array) -> Array:
        # Where a sensor has no estimate, operators still see its last one; so all face the same samples.
        shown = estimate.iloc[:, 0].ffill().fillna(periods.mean_before(start)).to_numpy()
        return y.to_numpy()[rows] - shown[rows - start]

    start, rows = periods.test, periods.test_rows
    validation = errors(
        replay(periods.validation, start).estimate, periods.validation, periods.validation_rows
    )
    run = replay(start, len(X))
    learns = isinstance(Anatomy.of(sensor.estimator_).core, BayesianFIR)
    frozen = sensor.replay(X.iloc[start:]).estimate if learns else run.estimate - run.bias
    low, high = (limit.to_numpy()[rows - start, 0] for limit in (run.lower, run.upper))
    covered = (low <= y.to_numpy()[rows]) & (y.to_numpy()[rows] <= high)
    return HistoryEntry(
        name,
        validation_errors=validation,
        test_errors=errors(run.estimate, start, rows),
        frozen_errors=errors(frozen, start, rows),
        coverage=float(covered.mean()),
        sensor=sensor,
        run=run,
        correction=(run.estimate - frozen).to_numpy()[:, 0],
    )


def _collect(
    target: str, periods: Periods, outcomes: Mapping[str, Outcome[HistoryEntry]], X: pd.DataFrame
) -> TargetComparison:
    require_one({name: each for name, each in outcomes.items() if name not in BASELINES}, f" to {target!r}")
    entries = _baselines(periods)
    for name, outcome in outcomes.items():
        entry = outcome.value or HistoryEntry(name, notes=(outcome.error,))
        entries.append(replace(entry, notes=entry.notes + outcome.warnings))
    entries.sort(
        key=lambda entry: (entry.failed, float(f"{np.nan_to_num(rmse(entry.validation_errors)):.6g}"))
    )
    result = TargetComparison(target, periods, tuple(entries))
    return replace(result, influence=attempt(_influence, result.chosen.sensor, X.iloc[: periods.test]).value)


def _baselines(periods: Periods) -> list[HistoryEntry]:
    y, earlier, later = periods.y.to_numpy(), periods.validation_rows, periods.test_rows
    late, by_mean = y - periods.last_sample(), y[later] - periods.mean_before(periods.test)
    return [
        HistoryEntry(MEAN, y[earlier] - periods.mean_before(periods.validation), by_mean, by_mean),
        HistoryEntry(LAST, late[earlier], late[later]),
    ]


def _influence(sensor: SoftSensor, X: pd.DataFrame) -> pd.Series:
    rows = X.tail(_INFLUENCE_ROWS).ffill().fillna(X.median()).fillna(0.0).reset_index(drop=True)
    return influence(sensor.estimator_.predict, rows, X.std().fillna(0.0)).iloc[:, 0]
