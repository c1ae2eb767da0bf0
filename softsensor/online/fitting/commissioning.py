"""From training rows to an engine that stands just after them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.core.pipeline import Steps, as_given
from softsensor.online.clock import Clock
from softsensor.online.engine import Engine
from softsensor.online.fitting.influence import probe_influence, taps_influence
from softsensor.online.fitting.outliers import ends_in_a_shift, placeholder_zeros, wrong_results
from softsensor.online.fitting.sparse_samples import fit_sparse
from softsensor.online.fitting.training_rows import TrainingRows, lay_out, screen_all
from softsensor.online.fitting.unusable import unusable_in
from softsensor.online.lab_update import tuning
from softsensor.online.lab_update.arrivals import Schedule
from softsensor.online.lab_update.bias import Correction
from softsensor.online.lab_update.issued_estimates import IssuedEstimates, Trust
from softsensor.online.lab_update.laboratory import Laboratory
from softsensor.online.lab_update.learning import Issuer
from softsensor.online.rows import ROWS_AT_ONCE, Rows
from softsensor.online.runner import Runner
from softsensor.online.settings import Settings
from softsensor.online.validation.flags import QUALITY_CODES
from softsensor.online.validation.harm import UNKNOWN_INFLUENCE
from softsensor.online.validation.jumps import Jumps
from softsensor.online.validation.lab_checks import LabChecks
from softsensor.online.validation.replays import Replays
from softsensor.online.validation.screen import Screen
from softsensor.online.validation.tag_limits import SHORTEST_FREEZE, learn_limits

# A result this many training ranges away is a code for something else, however often it comes.
_INCREDIBLE = 20.0
# From this many tags on, an estimator that can name the few worth fitting is asked before they are screened.
_MANY_TAGS = 100


@dataclass(frozen=True, eq=False)
class Specification:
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
    settings: Settings


class _Fit(NamedTuple):
    """A fitted estimator on its training rows, in the units that its core was fitted to: (rows, targets).

    ``floors`` holds each target's least error that is more than rounding.
    """

    estimator: Any
    results: Array
    errors: Array
    floors: list[float]
    estimates: Array


class Commissioned(NamedTuple):
    """An engine, and sentences on what was left out of its fit.

    ``estimates`` are the fitted model's own on the training rows, in engineering units, and ``learnt`` marks
    the results that it was fitted to. Both have shape (rows, targets).
    """

    engine: Engine
    left_out: list[str]
    estimates: Array
    learnt: Array


def commission(spec: Specification, rows: Rows, first: int, schedule: Schedule) -> Commissioned:
    """Fit everything to ``rows``, which are numbered from ``first``."""
    X = rows.X if rows.quality is None else np.where(rows.quality == QUALITY_CODES["Bad"], np.nan, rows.X)
    if np.isnan(X).all():
        raise InputError("X holds no numbers at all; check how it was read.")
    ticks = rows.ticks
    arrived = (schedule.due_tick <= ticks[-1]) & (schedule.due_row < first + len(X))
    known = schedule.part(arrived, first)
    Y = np.full((len(X), len(spec.targets)), np.nan)
    Y[known.row, known.target] = known.value

    candidates = _candidates(spec, X, Y, known, rows.running)
    index = spec.clock.labels(ticks) if spec.clock.timed else pd.RangeIndex(first, first + len(X))
    usable, notes = _usable_readings(spec, X, Y, candidates, index, rows.running)
    screen = _new_screen(spec, usable, candidates)
    clean, present = screen_all(screen, usable)
    training = lay_out(_widened(clean, candidates, X), present, ticks, spec.clock, known, spec.targets)
    fit = _fit(spec, training)
    # A run of zeros makes its neighbours look wrong too, so it goes first.
    for find in (_placeholder_zeros, _lone_wrong_results):
        if (wrong := np.column_stack(list(find(training, fit)))).any():
            notes.append(_about_wrong_results(wrong, spec, training, ticks))
            training = training.without(wrong)
            fit = _fit(spec, training)

    used = Steps.of(fit.estimator).used_inputs(len(spec.tags))[candidates] & np.isfinite(screen.limits.low)
    # A model that uses no tag at all still needs rows to run on.
    if not used.all() and np.isfinite(screen.limits.scale[used]).any():
        candidates, usable = candidates[used], usable[:, used]
        screen = _new_screen(spec, usable, candidates)
        screen_all(screen, usable)
    runner = Runner.start(fit.estimator, spec.columns, candidates, training.X)
    corrections = _calibrate(spec, training, runner, fit)
    lab_checks = _lab_checks(spec, schedule, int(ticks[-1]), runner)
    # A sensor that expects no results could never be rid of the doubt.
    for target in np.flatnonzero(np.isfinite(lab_checks.first_timeout)):
        if ends_in_a_shift(fit.errors[:, target], fit.floors[target]):
            corrections[target].await_confirmation()
    history = _warm_up(runner, corrections, training, ticks, first, spec.history)
    recent = known.row >= history.first - first
    history.results[(first + known.row[recent]) % spec.history, known.target[recent]] = known.value[recent]
    laboratory = Laboratory(
        corrections, history, _credible(fit.results), _open(len(spec.targets)), history.count
    )
    laboratory.waiting = schedule.samples(~arrived)
    engine = Engine(
        tags=spec.tags,
        targets=spec.targets,
        clock=spec.clock,
        screen=screen,
        runner=runner,
        laboratory=laboratory,
        lab_checks=lab_checks,
        bounds=_open(len(spec.targets)),
        never_negative=np.nanmin(training.Y, axis=0) >= 0,
        fed=int(ticks[training.present][-1]),
        heard=int(ticks[-1]),
    )
    engine.screen = _with_influence(screen, runner, training.X, engine.half_widths)
    engine.screen.jumps = Jumps(_laboratory_cycle(training) if len(candidates) > 1 else 0)
    # Rows without times may well be shown twice.
    engine.screen.replays = Replays.learn(usable) if spec.clock.timed else Replays()
    engine.apply(spec.settings)
    estimates, learnt = np.full(Y.shape, np.nan), np.zeros(Y.shape, dtype=bool)
    sampled = training.present & ~np.isnan(Y).all(axis=1)
    with np.errstate(all="ignore"):
        estimates[sampled] = runner.steps.to_units(fit.estimates[training.places[sampled]])
    learnt[sampled] = ~np.isnan(training.Y[training.places[sampled]])
    return Commissioned(engine, notes, estimates, learnt)


def _open(targets: int) -> Array:
    return np.repeat([[-np.inf], [np.inf]], targets, axis=1)


def _credible(results: Array) -> Array:
    low, high = np.nanmin(results, axis=0), np.nanmax(results, axis=0)
    reach = _INCREDIBLE * np.where(high > low, high - low, np.inf)
    return np.array([low - reach, high + reach])


def _candidates(spec: Specification, X: Array, Y: Array, known: Schedule, running: Array | None) -> Array:
    """Return the columns that the model might use, so that no time is spent on screening the others."""
    every = np.arange(len(spec.tags))
    if len(every) < _MANY_TAGS or not hasattr(spec.estimator, "screen_tags") or len(known.row) < 2:
        return every
    # A shutdown moves every tag, and would make them all look alike.
    usable = _usable_readings(spec, X, Y, every, pd.RangeIndex(len(X)), running)[0]
    results = np.where(np.isnan(usable).all(axis=1, keepdims=True), np.nan, Y)
    delay = np.median(known.due_row - known.row + (known.due_tick - known.tick) / spec.clock.spacing)
    given = as_given(usable, spec.columns), as_given(results, spec.labels)
    kept = every[spec.estimator.screen_tags(*given, lab_delay=max(round(delay), 1))]
    return kept if len(kept) else every


def _usable_readings(
    spec: Specification, X: Array, Y: Array, columns: Array, index: pd.Index, running: Array | None
) -> tuple[Array, list[str]]:
    """Return the ``columns`` of ``X`` without shutdowns and gross faults, and what was left out."""
    readings, names = X.take(columns, axis=1), [spec.tags[column] for column in columns]
    search = "shutdown" not in spec.settings.checks_off
    unusable = unusable_in(readings, Y, names, index, None if running is None else ~running, search)
    low, high = spec.settings.tag_limits[:, columns]
    vouched_for = (low <= readings) & (readings <= high)
    readings[unusable.stopped[:, None] | unusable.faulty & ~vouched_for] = np.nan
    return readings, unusable.notes


def _new_screen(spec: Specification, readings: Array, columns: Array) -> Screen:
    """Return a screen that does not know the model yet, and so takes every tag to matter."""
    if np.isnan(readings).all() or not np.isfinite((limits := learn_limits(readings)).scale).any():
        raise InputError("No tag varies in the training rows; fit on a period in which the plant moves.")
    gains = np.zeros((len(columns), len(spec.targets)))
    return Screen.start(limits, spec.settings.user_limits(columns), gains, np.ones(len(columns)))


def _widened(clean: Array, columns: Array, X: Array) -> Array:
    """Put the screened ``columns`` among constants, which the model will find no use for."""
    if len(columns) == X.shape[1]:
        return clean
    wide = np.tile(np.nan_to_num(np.fmax.reduce(X)), (len(X), 1))
    wide[:, columns] = clean
    return wide


def _predict(estimator: Any, X: Array, columns: list[str] | None) -> Array:
    """Return the core's estimates for consecutive rows, of shape (rows, targets)."""
    steps = Steps.of(estimator)
    size = len(X) if steps.core_has_state else ROWS_AT_ONCE + steps.window
    parts = []
    for start in range(0, len(X), size):
        lead = min(steps.window, start)
        rows = X[start - lead : start + size]
        values = steps.core.predict(steps.features(as_given(rows, columns)))
        parts.append(np.asarray(values, dtype=float).reshape(len(rows), -1)[lead:])
    return np.vstack(parts)


def _fit_to(spec: Specification, training: TrainingRows, rows: slice, Y: Array) -> Any:
    given = as_given(training.X[rows], spec.columns)
    return fit_sparse(spec.estimator, given, Y[rows], spec.labels, training.lab_delay)


def _fit(spec: Specification, training: TrainingRows) -> _Fit:
    estimator = _fit_to(spec, training, slice(None), training.Y)
    results = Steps.of(estimator).from_units(training.Y)
    estimates = _predict(estimator, training.X, spec.columns)
    errors = results - estimates
    if np.isnan(errors).all(axis=0).any():
        raise InputError("The fitted estimator gives no number on the sampled rows; check its settings.")
    floors = 1e-7 * np.nanstd(results, axis=0) + 1e-12 * np.nanmax(np.abs(results), axis=0) + 1e-100
    return _Fit(estimator, results, errors, floors.tolist(), estimates)


def _placeholder_zeros(training: TrainingRows, fit: _Fit) -> Iterator[Array]:
    return map(placeholder_zeros, training.Y.T, fit.results.T, fit.errors.T, fit.floors)


def _lone_wrong_results(_: TrainingRows, fit: _Fit) -> Iterator[Array]:
    return map(wrong_results, fit.errors.T, fit.floors)


def _about_wrong_results(wrong: Array, spec: Specification, training: TrainingRows, ticks: Array) -> str:
    present = training.present
    tick_at = dict(zip(training.places[present].tolist(), ticks[present].tolist(), strict=True))
    found = [
        f"{spec.targets[j]} = {training.Y[row, j]:g} at {spec.clock.label(tick_at[row])}"
        for row, j in np.argwhere(wrong)
    ]
    return f"Left out {counted(len(found), 'implausible result')}: {listing(found, 4)}."


def _calibrate(spec: Specification, training: TrainingRows, runner: Runner, fit: _Fit) -> list[Correction]:
    """Return each target's bias update, tuned on models that had not seen the rows they are judged on."""
    results, errors = fit.results, fit.errors
    settings = [
        {"floor": floor, "coverage": spec.coverage, "max_bias": limit}
        for floor, limit in zip(fit.floors, spec.max_bias.tolist(), strict=True)
    ]
    if runner.tracker is not None:
        trial = _try_tracker(spec, training, runner.steps)
        return [
            tuning.start_tracked_correction(results[:, j], errors[:, j], trial[:, :, j], **own)
            for j, own in enumerate(settings)
        ]

    def errors_of(known: Array, stop: int) -> Array:
        rows = slice(int(training.due[known].max()))
        trial = _fit_to(spec, training, rows, np.where(known, training.Y, np.nan))
        in_units = Steps.of(trial).to_units(_predict(trial, training.X[:stop], spec.columns))
        return results[:stop] - runner.steps.from_units(np.where(np.isnan(results[:stop]), np.nan, in_units))

    trials, corrections = tuning.forward_trials(errors_of, training.due), []
    for j, own in enumerate(settings):
        rows = np.flatnonzero(np.isfinite(training.due[:, j]))
        samples = tuning.Samples(rows, training.due[rows, j])
        unseen = [(t.start, t.errors[:, j]) for t in trials]
        corrections.append(
            tuning.start_correction(samples, results[:, j], errors[:, j], unseen, gain=spec.gain, **own)
        )
    return corrections


def _try_tracker(spec: Specification, training: TrainingRows, final: Steps) -> Array:
    """Fit to the earlier samples; return the means and deviations (2, rows, targets) on the rest."""
    first, cut = tuning.trial_rows(training.due)
    issued = np.full((2, *training.Y.shape), np.nan)
    rows = slice(first, cut)
    fitted = tuning.attempt(~np.isnan(training.Y[rows]), partial(_fit_to, spec, training, rows, training.Y))
    if fitted is not None:
        trial = Steps.of(fitted)
        features = np.asarray(trial.features(as_given(training.X[first:], spec.columns)), dtype=float)
        results, due = trial.from_units(training.Y[cut:]), training.due[cut:] - cut
        mean, deviation = tuning.tracked_estimates(
            trial.core.tracker(), features[cut - first :], results, due
        )
        # The trial's transform of the targets may differ from the final one; its scores still hold.
        scores = (results - mean) / deviation
        issued[:, cut:] = final.from_units(training.Y[cut:]) - scores * deviation, deviation
    return issued


def _warm_up(
    runner: Runner, corrections: list[Correction], training: TrainingRows, ticks: Array, first: int, size: int
) -> IssuedEstimates:
    """Bring the runner to the end of the training rows, and return the history of the last of them."""
    kept, X = slice(max(len(ticks) - size, 0), None), training.X.take(runner.inputs, axis=1)
    present, places = training.present[kept], training.places[kept]
    start = min(int(places[0]), len(X) - 1)
    lead = 0 if runner.filter is not None else max(start - runner.memory, 0)
    # The results that are still in the laboratory were drawn among the training rows, and need their records.
    runner.rewind(len(X) - lead)
    for row in range(lead, start, ROWS_AT_ONCE):
        runner.run(X[row : min(row + ROWS_AT_ONCE, start)])
    latest = runner.run(X[start:])
    records = np.full((len(places), latest.shape[1]), np.nan)
    records[present] = latest[places[present] - start]
    if (deviations := runner.estimate(latest)[1]) is not None:
        for correction, usual in zip(corrections, np.median(deviations, axis=0).tolist(), strict=True):
            correction.usual_deviation = usual
    issued, units, _ = Issuer.of(corrections, _open(len(corrections))).issue(runner, records, None)
    history = IssuedEstimates.empty(size, records.shape[1], len(corrections), first + kept.start)
    trust = np.where(np.isfinite(records).all(axis=1), Trust.SOUND, Trust.USELESS)
    history.add(ticks[kept], records, None, trust, issued, units)
    return history


def _lab_checks(spec: Specification, schedule: Schedule, last_tick: int, runner: Runner) -> LabChecks:
    waits = schedule.due_tick - schedule.tick + (schedule.due_row - schedule.row) * spec.clock.spacing
    own = [schedule.target == target for target in range(len(spec.targets))]
    delays = [float(np.quantile(waits[each], 0.9, method="lower")) for each in own]
    in_use = runner.tracker is not None or bool(spec.max_bias.any())
    return LabChecks.learn([schedule.tick[each] for each in own], delays, spec.clock, last_tick, in_use)


def _laboratory_cycle(training: TrainingRows) -> int:
    """Return the rows within which two results are usually sampled and reported."""
    between = max(np.median(np.diff(np.flatnonzero(np.isfinite(due)))) for due in training.due.T)
    return max(int(2 * between) + training.lab_delay, SHORTEST_FREEZE)


def _with_influence(screen: Screen, runner: Runner, X: Array, half_widths: Array) -> Screen:
    """Return the screen, told how far each tag can move the estimates."""
    varies, steps = screen.in_force.varies, screen.in_force.deviation
    if runner.taps is not None and not runner.steps.core_has_state:
        gains, largest = taps_influence(runner.taps.weights[:, runner.inputs], steps)
    else:
        predict = partial(_predict, runner.estimator, columns=runner.columns)
        gains, largest = probe_influence(predict, X, runner.inputs, steps, runner.memory)
    # The training rows say nothing of what a move in a constant tag does.
    influence = np.where(varies, (largest / half_widths).max(axis=1), UNKNOWN_INFLUENCE)
    return replace(screen, gains=gains, influence=influence.clip(1 / UNKNOWN_INFLUENCE, UNKNOWN_INFLUENCE))
