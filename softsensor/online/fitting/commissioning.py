"""From training rows to an engine that stands just after them."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import DataWarning, InputError
from softsensor.core.names import listing
from softsensor.core.text import counted
from softsensor.online.clock import Clock
from softsensor.online.engine import LONGEST_BRIDGE, Engine, has_reading
from softsensor.online.fitting.outliers import wrong_results
from softsensor.online.fitting.pipeline import Anatomy, as_given
from softsensor.online.fitting.sparse_samples import fit_sparse
from softsensor.online.lab_update.arrivals import Schedule
from softsensor.online.lab_update.bias import Correction
from softsensor.online.lab_update.issued_estimates import History
from softsensor.online.lab_update.tuning import (
    Samples,
    attempt,
    forward_trials,
    start_correction,
    start_tracked_correction,
    tracked_scores,
    trial_rows,
)
from softsensor.online.rows import ROWS_AT_ONCE, bridged
from softsensor.online.runner import Runner
from softsensor.online.validation.screen import Screen
from softsensor.online.validation.tag_limits import Habits, learn_habits

# A result this many training ranges away is a code for something else, however often it comes.
_INCREDIBLE = 20.0


@dataclass(frozen=True, eq=False)
class Brief:
    """The checked arguments of a sensor. ``columns`` and ``labels`` are the names that the user gave."""

    estimator: Any
    tags: list[str]
    targets: list[str]
    columns: list[str] | None
    labels: list[str] | None
    clock: Clock
    coverage: float
    gain: float | None
    max_bias: Array
    history: int


@dataclass(frozen=True, eq=False)
class _Course:
    """The training rows as the model sees them: repaired, and with the gaps bridged.

    ``places`` says where each given row stands among them. ``Y`` holds the samples that arrived in time
    and ``due`` the first row that could use each, infinite where there is none.
    """

    X: Array
    Y: Array
    due: Array
    places: Array
    present: Array


@dataclass(frozen=True, eq=False)
class _Fit:
    """A fitted estimator on its training rows, in the units that its core was fitted to: (rows, targets).

    ``floors`` holds each target's least error that is more than rounding.
    """

    estimator: Any
    estimates: Array
    results: Array
    errors: Array
    floors: list[float]


def commission(brief: Brief, X: Array, ticks: Array, first: int, schedule: Schedule) -> Engine:
    """Fit everything to the rows ``X`` (rows, tags), which are numbered from ``first``."""
    if np.isnan(X).all():
        raise InputError("X holds no numbers at all; check how it was read.")
    screen = Screen.start(learn_habits(X))
    if not np.isfinite(screen.habits.scale).any():
        raise InputError("No tag varies in the training rows; fit on a period in which the plant moves.")
    arrived = (schedule.due_tick <= ticks[-1]) & (schedule.due_row < first + len(X))
    course = _lay_out(brief, screen, X, ticks, schedule, arrived, first)
    fit = _fit(brief, course)
    wrong = np.column_stack(list(map(wrong_results, fit.errors.T, fit.floors)))
    if wrong.any():
        _warn_of(wrong, brief, course, ticks)
        course = replace(course, Y=np.where(wrong, np.nan, course.Y), due=np.where(wrong, np.inf, course.due))
        fit = _fit(brief, course)
    runner = Runner.start(fit.estimator, brief.columns, screen.habits, course.X[0])
    corrections = _calibrate(brief, course, runner, fit)
    low, high = np.nanmin(fit.results, axis=0), np.nanmax(fit.results, axis=0)
    reach = _INCREDIBLE * np.where(high > low, high - low, np.inf)
    engine = Engine(
        tags=brief.tags,
        targets=brief.targets,
        clock=brief.clock,
        screen=screen,
        runner=runner,
        corrections=corrections,
        history=_warm_up(runner, corrections, course, ticks, first, brief.history),
        sensitivity=_sensitivity(screen.habits, course.X, fit.estimates),
        used=runner.used_tags() & np.isfinite(screen.habits.low),
        credible=np.array([low - reach, high + reach]),
        fed=int(ticks[course.present][-1]),
        waiting=schedule.samples(~arrived),
    )
    recent = np.flatnonzero(arrived & (schedule.row >= engine.history.first))
    cells = schedule.row[recent] % brief.history, schedule.target[recent]
    engine.history.results[cells] = schedule.value[recent]
    return engine


def _lay_out(
    brief: Brief, screen: Screen, X: Array, ticks: Array, schedule: Schedule, arrived: Array, first: int
) -> _Course:
    clean, present = np.empty_like(X), np.ones(len(X), dtype=bool)
    for start in range(0, len(X), screen.rows_at_once):
        rows = slice(start, start + screen.rows_at_once)
        clean[rows], flags = screen.check(X[rows])
        if flags is not None:
            present[rows] = has_reading(flags, screen.habits.scale)
    kept = ticks[present]
    steps = brief.clock.steps(np.diff(kept, prepend=kept[0])).clip(1, LONGEST_BRIDGE)
    clean, where = clean if present.all() else clean[present], np.arange(len(kept))
    if steps.max() > 1:
        clean, where = bridged(clean[0], clean, steps)
    # A row without readings takes the place of the next one that has some.
    places = np.append(where, len(clean))[np.cumsum(np.append(False, present))]

    due_rows = np.maximum(schedule.due_row, schedule.row + 1) - first
    due = np.maximum(np.searchsorted(ticks, schedule.due_tick), due_rows)
    usable = arrived & present[schedule.row - first]
    cells = places[schedule.row[usable] - first], schedule.target[usable]
    shape = len(clean), len(brief.targets)
    Y, known_from = np.full(shape, np.nan), np.full(shape, np.inf)
    Y[cells], known_from[cells] = schedule.value[usable], places[due[usable].clip(max=len(X))]
    counts = (~np.isnan(Y)).sum(axis=0)
    if counts.min() < 2:
        raise InputError(
            f"{listing(np.array(brief.targets)[counts < 2])} has fewer than two results that arrive within "
            "the training rows, on rows with readings. Check lab_delay, and that X and y line up."
        )
    return _Course(clean, Y, known_from, places[:-1], present)


def _predict(estimator: Any, X: Array, columns: list[str] | None) -> Array:
    """Return the core's estimates for consecutive rows, of shape (rows, targets)."""
    anatomy = Anatomy.of(estimator)
    size = len(X) if anatomy.core_has_state else ROWS_AT_ONCE + anatomy.window
    parts = []
    for start in range(0, len(X), size):
        lead = min(anatomy.window, start)
        rows = X[start - lead : start + size]
        values = anatomy.core.predict(anatomy.features(as_given(rows, columns)))
        parts.append(np.asarray(values, dtype=float).reshape(len(rows), -1)[lead:])
    return np.vstack(parts)


def _fit(brief: Brief, course: _Course) -> _Fit:
    estimator = fit_sparse(brief.estimator, as_given(course.X, brief.columns), course.Y, brief.labels)
    estimates, results = (
        _predict(estimator, course.X, brief.columns),
        Anatomy.of(estimator).from_units(course.Y),
    )
    if np.isnan(results - estimates).all(axis=0).any():
        raise InputError("The fitted estimator gives no number on the sampled rows; check its settings.")
    floors = 1e-7 * np.nanstd(results, axis=0) + 1e-12 * np.nanmax(np.abs(results), axis=0) + 1e-100
    return _Fit(estimator, estimates, results, results - estimates, floors.tolist())


def _warn_of(wrong: Array, brief: Brief, course: _Course, ticks: Array) -> None:
    tick_at = dict(zip(course.places[course.present].tolist(), ticks[course.present].tolist(), strict=True))
    found = [
        f"{brief.targets[j]} = {course.Y[row, j]:g} at {brief.clock.label(tick_at[row])}"
        for row, j in np.argwhere(wrong)
    ]
    warnings.warn(
        f"Left out {counted(len(found), 'implausible result')}: {listing(found, 4)}.",
        DataWarning,
        stacklevel=4,
    )


def _calibrate(brief: Brief, course: _Course, runner: Runner, fit: _Fit) -> list[Correction]:
    results, errors, floors = fit.results, fit.errors, fit.floors
    limits = brief.max_bias.tolist()
    if runner.tracker is not None:
        scores = _try_tracker(brief, course)
        return [
            start_tracked_correction(
                errors[:, j], scores[:, j], floor=floor, coverage=brief.coverage, max_bias=limit
            )
            for j, (floor, limit) in enumerate(zip(floors, limits, strict=True))
        ]

    def errors_of(known: Array, stop: int) -> Array:
        last = int(course.due[known].max())
        given = np.where(known, course.Y, np.nan)[:last]
        trial = fit_sparse(brief.estimator, as_given(course.X[:last], brief.columns), given, brief.labels)
        in_units = Anatomy.of(trial).to_units(_predict(trial, course.X[:stop], brief.columns))
        return results[:stop] - runner.anatomy.from_units(
            np.where(np.isnan(results[:stop]), np.nan, in_units)
        )

    trials, corrections = forward_trials(errors_of, course.due), []
    for j, (floor, limit) in enumerate(zip(floors, limits, strict=True)):
        rows = np.flatnonzero(np.isfinite(course.due[:, j]))
        corrections.append(
            start_correction(
                Samples(rows, course.due[rows, j]),
                errors[:, j],
                [(trial.start, trial.errors[:, j]) for trial in trials],
                floor=floor,
                coverage=brief.coverage,
                gain=brief.gain,
                max_bias=limit,
            )
        )
    return corrections


def _try_tracker(brief: Brief, course: _Course) -> Array:
    """Fit to the earlier samples, and return the scores (rows, targets) of the rest, with their delays."""
    first, cut = trial_rows(course.due)
    given, Y = as_given(course.X[first:cut], brief.columns), course.Y[first:cut]
    fitted = attempt(~np.isnan(Y), lambda: fit_sparse(brief.estimator, given, Y, brief.labels))
    if fitted is None:
        return Y[:0]
    trial = Anatomy.of(fitted)
    rows = np.asarray(trial.features(as_given(course.X[first:], brief.columns)), dtype=float)
    results = trial.from_units(course.Y[cut:])
    return tracked_scores(trial.core.tracker(), rows[cut - first :], results, course.due[cut:] - cut)


def _warm_up(
    runner: Runner, corrections: list[Correction], course: _Course, ticks: Array, first: int, size: int
) -> History:
    """Bring the runner to the end of the training rows, and return the history of the last of them."""
    kept = slice(max(len(ticks) - size, 0), None)
    present, places = course.present[kept], course.places[kept]
    start = min(int(places[0]), len(course.X) - 1)
    lead = 0 if runner.filter is not None else max(start - runner.memory, 0)
    if runner.tracker is not None:
        # The tracker starts after the training rows; the results under way were drawn among them.
        runner.tracker.row -= len(course.X) - lead
    for row in range(lead, start, ROWS_AT_ONCE):
        runner.run(course.X[row : min(row + ROWS_AT_ONCE, start)])
    latest = runner.run(course.X[start:])
    records = np.full((len(places), latest.shape[1]), np.nan)
    records[present] = latest[places[present] - start]
    raw, units = runner.look_back(records)
    units = np.ones(raw.shape) if units is None else units
    estimate, width = (
        raw + [each.bias for each in corrections],
        units * [each.interval.width() for each in corrections],
    )
    history = History.empty(size, records.shape[1], len(corrections), first + kept.start)
    history.add(ticks[kept], records, np.stack([estimate, estimate - width, estimate + width], axis=1), units)
    return history


def _sensitivity(habits: Habits, X: Array, estimates: Array) -> Array:
    """Regress the estimates on the standardised tags, which works for any model."""
    rows = np.flatnonzero(np.isfinite(estimates).all(axis=1))
    rows = rows[:: len(rows) // 20_000 + 1]
    Z = (X[rows] - habits.centre) / habits.scale
    Z -= Z.mean(axis=0)
    return np.linalg.solve(Z.T @ Z + 1e-6 * len(Z) * np.eye(Z.shape[1]), Z.T @ estimates[rows])
