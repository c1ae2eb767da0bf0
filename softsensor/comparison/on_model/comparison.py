"""Comparing estimators on a plant model: by the error that lasts in closed loop, and by μ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from softsensor.cases import Study
from softsensor.comparison import candidates
from softsensor.comparison.on_data.bootstrap import improvement
from softsensor.comparison.on_data.influence import influence
from softsensor.comparison.on_model import lasting_error, sampling
from softsensor.comparison.on_model.bench import Bench
from softsensor.comparison.on_model.candidates import for_study
from softsensor.comparison.on_model.entry import (
    DRAWS,
    StudyEntry,
    features_of,
    steady_estimates,
    try_estimator,
)
from softsensor.comparison.on_model.standing import CONTROL, EXACT, MISSES, order_of
from softsensor.comparison.record import Provenance
from softsensor.comparison.trials import Outcome, attempt, require_one, run_trials
from softsensor.core.arrays import Array
from softsensor.core.sizes import Sizes
from softsensor.datasets import make_calibration_set
from softsensor.robust import EstimatorLoop
from softsensor.robust.loop.analysis import TESTS

_FRESH_RUNS, _LARGEST_FACTORIAL, _SIMULATED = 200, 64, 3
# Besides the leader, the sampling period is scanned for this many that miss through their offset.
_RESCUED = 1
# A smaller gain in lasting error than this is not worth a more complex estimator, however sure it is.
_NEGLIGIBLE = 0.05


@dataclass(frozen=True, eq=False)
class StudyComparison:
    """Estimators compared on a study, best first.

    ``ties`` names those whose lasting error cannot be told from the first one's, which is the simplest.
    ``responses`` holds the scenario for exact measurements and for the leaders, and ``influence`` is the
    leader's. ``sampling`` has the control peaks of a few (rows) by the time between bias updates (columns).
    """

    bench: Bench
    entries: tuple[StudyEntry, ...]
    ties: tuple[str, ...]
    calibration: pd.DataFrame
    fresh: pd.DataFrame
    responses: Mapping[str, Outcome[pd.DataFrame]]
    sampling: pd.DataFrame
    influence: pd.DataFrame | None
    calls: Mapping[str, str]
    provenance: Provenance

    @property
    def study(self) -> Study:
        """The plant and its settings."""
        return self.bench.study

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimator, best first."""
        return table_of(self.entries, self.study.plant.outputs)

    def scaled_errors(self, entry: StudyEntry | None) -> Array:
        """Return each fresh run's error in units of the outputs' scales; for None, that of the mean."""
        outputs = self.study.plant.outputs
        estimates = self.calibration[outputs].mean() if entry is None else entry.estimates
        return _scaled_runs(self.fresh[outputs] - estimates, self.study)


def table_of(entries: Sequence[StudyEntry], outputs: list[str]) -> pd.DataFrame:
    """Return a row of results for each entry; errors are in the outputs' units."""

    def by_output(prefix: str, errors: pd.Series | None) -> dict[str, float]:
        return dict(pd.Series(errors, index=outputs, dtype=float).add_prefix(f"{prefix}_"))

    rows = {}
    for entry in entries:
        analysis = entry.analysis
        rows[entry.name] = {
            **by_output("rmse", entry.rmse),
            **by_output("lasting", entry.lasting),
            **by_output("lasting_ideal", entry.lasting_ideal),
            **by_output("lasting_wrong_model", entry.wrong_model_lasting),
            **{test: entry.peak(test) for test in TESTS},
            "robust_control_wrong_model": entry.wrong_model_peak,
            "stability_margin": np.nan if analysis is None else analysis.stability_margin,
            "worst_combination": "" if analysis is None else analysis.worst_combination,
            "stable": None if analysis is None else analysis.stable,
            "standing": entry.standing,
            "notes": " ".join(entry.notes),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator")


def compare_on_study(
    estimators: candidates.Estimators | None,
    study: Study,
    n_jobs: int | None,
    seed: int,
    allowed_offset: Sizes | None = None,
) -> StudyComparison:
    """Fit each estimator to a calibration set, then score it on fresh runs and in the study's loop."""
    given = None if estimators is None else candidates.named(estimators, [EXACT], seed)
    bench = Bench.of(study, allowed_offset, seed)
    chosen = given or candidates.named(for_study(study, bench.loop), [EXACT], seed)
    design, calibration, fresh = _steady_runs(study, seed)
    trials = {name: (name, each, bench, calibration, fresh, seed) for name, each in chosen.items()}
    outcomes = run_trials(try_estimator, trials, n_jobs, "Comparing estimators")
    require_one(outcomes)
    entries = ranked(outcomes, bench)
    tied = _tied_with_first(entries, bench, seed)
    simplest = min(tied, key=lambda entry: (entry.complexity, list(chosen).index(entry.name)))
    entries = (simplest, *(entry for entry in entries if entry is not simplest))
    stable = [entry for entry in entries if entry.closed.is_stable]
    runs = {EXACT: (bench.exact.loop, None)} if bench.exact.is_stable else {}
    runs |= {entry.name: (entry.closed.loop, entry.estimator) for entry in stable[:_SIMULATED]}
    scenarios = {name: (study, *run) for name, run in runs.items() if study.scenario}
    best = entries[0].estimator
    inputs = fresh[features_of(best, study)]
    weighed = attempt(
        influence, partial(steady_estimates, best, list(inputs)), inputs.head(20), inputs.std()
    ).value
    settings = {
        "study": study.name,
        "calibration": f"{len(calibration)} runs, {design}",
        "fresh_runs": _FRESH_RUNS,
        "spans": study.spans,
        "model_error": study.model_error,
        "wrong_models": DRAWS,
        **bench_settings(bench),
        "seed": seed,
    }
    return StudyComparison(
        bench,
        entries,
        tuple(entry.name for entry in tied if entry is not simplest),
        calibration,
        fresh,
        run_trials(_responses, scenarios, n_jobs, "Simulating the leaders"),
        _sampling(stable, study, n_jobs),
        None if weighed is None else weighed.set_axis(study.plant.outputs, axis=1),
        {name: candidates.describe(estimator) for name, estimator in chosen.items()},
        Provenance(settings, study.sources),
    )


def ranked(outcomes: Mapping[str, Outcome[StudyEntry]], bench: Bench) -> tuple[StudyEntry, ...]:
    """Return an entry for each trial, failed ones too, best first."""
    entries = []
    for name, outcome in outcomes.items():
        entry = outcome.value or StudyEntry(name, notes=(outcome.error,))
        entries.append(replace(entry, notes=entry.notes + outcome.warnings))
    return tuple(sorted(entries, key=lambda entry: entry.rank(bench)))


def bench_settings(bench: Bench) -> dict[str, Any]:
    """Return what a record of the run needs to say of the loop."""
    study, loop = bench.study, bench.loop
    settings = {
        "model": "linear" if study.model is None else "nonlinear",
        "noise": candidates.describe(study.noise),
        "output_scales": study.outputs,
        "disturbance_sizes": study.disturbances,
        "closed_loop_runs": lasting_error.RUNS,
        "allowed_lasting_error": bench.allowed.round(12).to_dict(),
    }
    if loop is None:
        return settings
    return settings | {
        "controller": candidates.describe(loop.controller),
        "tuned_for_each_estimator": bench.tuning is not None,
        "response_time": loop.settings.response_time,
        "bias_update": None if loop.bias_update is None else candidates.describe(loop.bias_update),
    }


def _scaled_runs(errors: pd.DataFrame, study: Study) -> Array:
    """Return the root mean square of each row of errors, in units of the outputs' scales."""
    return np.sqrt(((errors / pd.Series(study.outputs)) ** 2).mean(axis=1).to_numpy())


def _tied_with_first(entries: Sequence[StudyEntry], bench: Bench, seed: int) -> list[StudyEntry]:
    """Return the first entry, and those of like standing whose lasting error is not clearly larger."""
    first, *others = entries
    errors = {
        entry: _scaled_runs(runs, bench.study)
        for entry in entries
        if (runs := entry.worse_runs(bench)) is not None and np.isfinite(runs).all(axis=None)
    }
    if first not in errors or first.standing == MISSES:
        return [first]
    peers = [
        each for each in others if each in errors and order_of(each.standing) == order_of(first.standing)
    ]
    gains = {each: improvement(errors[first], errors[each], seed) for each in peers}
    return [first, *(each for each in peers if not gains[each].is_clear or gains[each].value < _NEGLIGIBLE)]


def _steady_runs(study: Study, seed: int) -> tuple[str, pd.DataFrame, pd.DataFrame]:
    """Return the name of the calibration's design, its runs, and the fresh runs."""
    draw = partial(make_calibration_set, study.model or study.plant, spans=study.spans, noise=study.noise)
    first, second = np.random.default_rng(seed).spawn(2)
    fresh, factorial = draw("random", n_runs=_FRESH_RUNS, random_state=second), 2 ** len(study.spans)
    if factorial <= _LARGEST_FACTORIAL:
        return "factorial", draw("factorial", n_runs=max(factorial, 16), random_state=first), fresh
    count = max(_LARGEST_FACTORIAL, 4 * len(study.spans))
    return "space-filling", draw("space-filling", n_runs=count, random_state=first), fresh


def _responses(study: Study, loop: EstimatorLoop, estimator: Any) -> pd.DataFrame:
    settings = {**study.loop_settings, "controller": loop.controller}
    reading = {} if estimator is None else _reading(estimator, study)
    return replace(study, loop_settings=settings).responses(estimator, **reading)


def _reading(estimator: Any, study: Study) -> dict[str, list[str]]:
    return {"features": features_of(estimator, study), "targets": study.plant.outputs}


def _sampling(stable: list[StudyEntry], study: Study, n_jobs: int | None) -> pd.DataFrame:
    """Scan the leader, also with a tighter allowance, and the best of those that an update might rescue."""
    rescued = [each for each in stable[1:] if each.analysis and each.analysis.curves[CONTROL].iloc[0] >= 1]
    rescued = [each for each in rescued if not (each.wrong_model_peaks or each.is_fragile)]
    scans: dict[str, tuple[Any, ...]] = {}
    for entry in stable[:1] + rescued[:_RESCUED]:
        loop, given = entry.closed.loop, (entry.estimator, _reading(entry.estimator, study))
        scans[entry.name] = (loop, *given)
        if loop is not None and entry is stable[0]:
            scans[f"{entry.name}, 1/{sampling.TIGHTER} of the offset"] = (sampling.tightened(loop), *given)
    found = run_trials(sampling.peaks_by_period, scans, n_jobs, "Trying sampling periods")
    return pd.DataFrame({name: each.value for name, each in found.items() if each.value is not None}).T
