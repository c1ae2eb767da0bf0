"""Comparing estimators on a plant model: on fresh steady states, and by μ."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from softsensor.cases import Study
from softsensor.comparison import candidates
from softsensor.comparison.on_data.influence import influence
from softsensor.comparison.on_model.candidates import for_study
from softsensor.comparison.record import Provenance
from softsensor.comparison.trials import Outcome, attempt, require_one, run_trials
from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.datasets import make_calibration_set
from softsensor.estimators import BrosilowEstimator, KalmanEstimator
from softsensor.estimators.base import LinearEstimator
from softsensor.online.fitting.pipeline import memory_of, pieces
from softsensor.online.fitting.sparse_samples import fit_sparse
from softsensor.robust import LoopAnalysis
from softsensor.robust.loop.analysis import TESTS

EXACT = "Exact measurements"
PASSES, CONTROLS, MISSES = "passes all", "passes control", "misses"
UNSTABLE, UNTESTED, FAILED = "unstable", "not analysed", "failed"
_ORDER = [PASSES, CONTROLS, MISSES, UNTESTED, UNSTABLE, FAILED]
_FRESH_RUNS, _LARGEST_FACTORIAL, _SIMULATED = 200, 64, 3


@dataclass(frozen=True, eq=False)
class StudyEntry:
    """One estimator's results. What could not be computed is None, and ``notes`` says why.

    ``estimates`` has a row for each fresh run and a column for each output, and ``rmse`` is in the
    outputs' units. ``error`` is the root mean square of those in units of the outputs' scales.
    """

    name: str
    estimator: Any = None
    estimates: pd.DataFrame | None = None
    rmse: pd.Series | None = None
    error: float = np.nan
    analysis: LoopAnalysis | None = None
    notes: tuple[str, ...] = ()

    def peak(self, test: str) -> float:
        """Return the peak μ of one test; NaN if there was no analysis."""
        return np.nan if self.analysis is None else self.analysis.peaks[test]

    @property
    def standing(self) -> str:
        """How the estimator did in the μ tests, in a word or two."""
        if self.analysis is None:
            return FAILED if self.rmse is None else UNTESTED
        if not self.analysis.stable:
            return UNSTABLE
        if self.peak("robust_control") >= 1:
            return MISSES
        return PASSES if max(self.analysis.peaks.values()) < 1 else CONTROLS


@dataclass(frozen=True, eq=False)
class StudyComparison:
    """Estimators compared on a study, best first.

    ``exact`` is the analysis with the outputs measured exactly, or None if the plant has no dynamics.
    ``responses`` holds the scenario for that and for the leaders, and ``influence`` is the leader's.
    """

    study: Study
    entries: tuple[StudyEntry, ...]
    calibration: pd.DataFrame
    fresh: pd.DataFrame
    exact: LoopAnalysis | None
    responses: Mapping[str, Outcome[pd.DataFrame]]
    influence: pd.DataFrame | None
    calls: Mapping[str, str]
    provenance: Provenance

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimator, best first."""
        outputs, rows = self.study.plant.outputs, {}
        for entry in self.entries:
            rmse = pd.Series(entry.rmse, index=outputs, dtype=float)
            rows[entry.name] = {
                **{f"rmse_{name}": rmse[name] for name in outputs},
                **{test: entry.peak(test) for test in TESTS},
                "stable": None if entry.analysis is None else entry.analysis.stable,
                "standing": entry.standing,
                "notes": " ".join(entry.notes),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator")

    def scaled_errors(self, entry: StudyEntry | None) -> Array:
        """Return each fresh run's error in units of the outputs' scales; for None, that of the mean."""
        outputs = self.study.plant.outputs
        estimates = self.calibration[outputs].mean() if entry is None else entry.estimates
        return _scaled_errors(self.fresh[outputs] - estimates, self.study)


def compare_on_study(
    estimators: candidates.Estimators | None, study: Study, n_jobs: int | None, seed: int
) -> StudyComparison:
    """Fit each estimator to a calibration set, then score it on fresh runs and by μ."""
    chosen = candidates.named(for_study(study) if estimators is None else estimators, [EXACT], seed)
    draw = partial(make_calibration_set, study.model or study.plant, spans=study.spans, noise=study.noise)
    streams = np.random.default_rng(seed).spawn(2)
    factorial = 2 ** len(study.spans)
    if factorial <= _LARGEST_FACTORIAL:
        design, count = "factorial", max(factorial, 16)
    else:
        design, count = "space-filling", max(_LARGEST_FACTORIAL, 4 * len(study.spans))
    calibration = draw(design, n_runs=count, random_state=streams[0])  # type: ignore[arg-type]
    fresh = draw("random", n_runs=_FRESH_RUNS, random_state=streams[1])
    # Tuning, if the study needs it, happens here once and travels to the workers with the study.
    exact = None if study.loop is None else study.loop.analyze(None)
    trials = {name: (name, estimator, study, calibration, fresh) for name, estimator in chosen.items()}
    outcomes = run_trials(_trial, trials, n_jobs, "Comparing estimators")
    require_one(outcomes)
    entries = sorted((_entry(name, outcome) for name, outcome in outcomes.items()), key=_rank)
    leaders = {entry.name: entry.estimator for entry in entries if entry.analysis and entry.analysis.stable}
    runs = {EXACT: None, **dict(list(leaders.items())[:_SIMULATED])} if exact and exact.stable else {}
    scenarios = {name: (study, estimator) for name, estimator in runs.items() if study.scenario}
    best = entries[0].estimator
    inputs = fresh[_features(best, study)]
    weighed = attempt(influence, partial(_steady_estimates, best), inputs.head(20), inputs.std()).value
    settings = {
        "study": study.name,
        "calibration": f"{count} runs, {design}",
        "fresh_runs": _FRESH_RUNS,
        "model": "linear" if study.model is None else "nonlinear",
        "spans": study.spans,
        "noise": candidates.describe(study.noise),
        "output_scales": study.outputs,
        "disturbance_sizes": study.disturbances,
        **({} if study.loop is None else {"controller": candidates.describe(study.loop.controller)}),
        "seed": seed,
    }
    return StudyComparison(
        study,
        tuple(entries),
        calibration,
        fresh,
        exact,
        run_trials(Study.responses, scenarios, n_jobs, "Simulating the leaders"),
        None if weighed is None else weighed.set_axis(study.plant.outputs, axis=1),
        {name: candidates.describe(estimator) for name, estimator in chosen.items()},
        Provenance(settings, study.sources),
    )


def _trial(
    name: str, estimator: Any, study: Study, calibration: pd.DataFrame, fresh: pd.DataFrame
) -> StudyEntry:
    features, outputs = _features(estimator, study), study.plant.outputs
    fitted = _fit(estimator, calibration[features], calibration[outputs])
    values = np.reshape(_steady_estimates(fitted, fresh[features]), (len(fresh), len(outputs)))
    if not np.isfinite(values).all():
        raise InputError("It gives NaN or infinity on some fresh runs.")
    estimates = pd.DataFrame(values, columns=outputs)
    errors = fresh[outputs] - estimates
    error = float(np.sqrt(np.mean(_scaled_errors(errors, study) ** 2)))
    entry = StudyEntry(name, fitted, estimates, (errors**2).mean() ** 0.5, error)
    if study.loop is None:
        return entry
    analysed = attempt(partial(study.loop.analyze, features=features, targets=outputs), fitted)
    notes = (f"No μ-analysis: {analysed.error}",) if analysed.error else analysed.warnings
    return replace(entry, analysis=analysed.value, notes=notes)


def _features(estimator: Any, study: Study) -> list[str]:
    reads_inputs = any(
        isinstance(piece, BrosilowEstimator | KalmanEstimator)
        and (piece.plant or getattr(piece, "inputs", None))
        for piece in pieces(estimator)
    )
    return study.plant.measurements + (study.plant.inputs if reads_inputs else [])


def _fit(estimator: Any, X: pd.DataFrame, y: pd.DataFrame) -> Any:
    fitted = fit_sparse(estimator, X, y.to_numpy(), list(y))
    if memory_of(fitted) and getattr(fitted, "plant", None) is None:
        raise InputError(
            "It learns dynamics from consecutive rows, and a calibration set has only steady states. "
            "Compare it on logged data instead."
        )
    return fitted


def _steady_estimates(estimator: Any, X: pd.DataFrame) -> Any:
    if isinstance(estimator, LinearEstimator) and estimator.model_.has_memory:
        return X.to_numpy() @ estimator.coef_.T + estimator.intercept_
    return estimator.predict(X)


def _scaled_errors(errors: pd.DataFrame, study: Study) -> Array:
    return np.sqrt(((errors / pd.Series(study.outputs)) ** 2).mean(axis=1).to_numpy())


def _entry(name: str, outcome: Outcome[StudyEntry]) -> StudyEntry:
    entry = outcome.value or StudyEntry(name, notes=(outcome.error,))
    return replace(entry, notes=entry.notes + outcome.warnings)


def _rank(entry: StudyEntry) -> tuple[int, float]:
    """Order by standing; then by robust control among those that miss it, and otherwise by error."""
    measure = entry.peak("robust_control") if entry.standing == MISSES else entry.error
    # Estimators that differ only by rounding keep the order in which they were given.
    return _ORDER.index(entry.standing), float(f"{np.nan_to_num(measure):.6g}")
