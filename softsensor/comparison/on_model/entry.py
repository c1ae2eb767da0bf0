"""One estimator on a plant model: fitted, tried on fresh runs, and put in the loop."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from softsensor.cases import Study
from softsensor.comparison.on_model.bench import Bench, ClosedLoop
from softsensor.comparison.on_model.lasting_error import root_mean_square
from softsensor.comparison.on_model.model_error import models_in, with_wrong_model
from softsensor.comparison.on_model.standing import (
    CONTROL,
    FAILED,
    MARGINAL_PEAK,
    MISSES,
    TONES,
    order_of,
    standing_of,
)
from softsensor.comparison.trials import attempt
from softsensor.comparison.verdict import Tone
from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.names import positions
from softsensor.core.pipeline import linear_model, memory_of, pieces
from softsensor.online.fitting.sparse_samples import fit_sparse
from softsensor.robust import LoopAnalysis

# Odd, so that the median is a draw.
DRAWS = 5


@dataclass(frozen=True, eq=False)
class StudyEntry:
    """One estimator's results. What could not be computed is None, and ``notes`` says why.

    Attributes
    ----------
    estimates : DataFrame
        A row for each fresh run, and a column for each output.
    rmse : Series
        On those runs, in the outputs' units. ``error`` sums them up in units of the outputs' scales.
    lasting_runs : DataFrame
        The lasting error of each closed-loop run and output, with sensor noise and the stated errors.
    lasting_ideal : Series
        Its root mean square with exact sensors and none of those errors.
    wrong_model_runs : DataFrame
        Like ``lasting_runs``, when it is built from a wrong model: the median draw. None if it uses no model.
    wrong_model_peaks : tuple of float
        Robust control in each of those draws.
    """

    name: str
    estimator: Any = None
    estimates: pd.DataFrame | None = None
    rmse: pd.Series | None = None
    error: float = np.nan
    closed: ClosedLoop = field(default_factory=ClosedLoop)
    lasting_runs: pd.DataFrame | None = None
    lasting_ideal: pd.Series | None = None
    wrong_model_runs: pd.DataFrame | None = None
    wrong_model_peaks: tuple[float, ...] = ()
    standing: str = FAILED
    notes: tuple[str, ...] = ()

    @property
    def analysis(self) -> LoopAnalysis | None:
        """That of its loop."""
        return self.closed.analysis

    def peak(self, test: str) -> float:
        """Return the peak μ of one test; NaN if there was no analysis."""
        return np.nan if self.analysis is None else self.analysis.peaks[test]

    @property
    def wrong_model_peak(self) -> float:
        """The median of ``wrong_model_peaks``; NaN if there are none."""
        return float(np.median(self.wrong_model_peaks)) if self.wrong_model_peaks else np.nan

    @property
    def lasting(self) -> pd.Series | None:
        """The root mean square of ``lasting_runs``."""
        return None if self.lasting_runs is None else root_mean_square(self.lasting_runs)

    @property
    def wrong_model_lasting(self) -> pd.Series | None:
        """The root mean square of ``wrong_model_runs``."""
        return None if self.wrong_model_runs is None else root_mean_square(self.wrong_model_runs)

    def worse_runs(self, bench: Bench) -> pd.DataFrame | None:
        """Return the lasting errors that it is ranked by: the worse of its own model and a wrong one."""
        is_worse = bench.scaled(self.wrong_model_lasting) > bench.scaled(self.lasting)
        return self.wrong_model_runs if is_worse else self.lasting_runs

    def worse_lasting(self, bench: Bench) -> float:
        """Return the size of those errors, in units of the outputs' scales."""
        return float(np.fmax(bench.scaled(self.lasting), bench.scaled(self.wrong_model_lasting)))

    @property
    def is_fragile(self) -> bool:
        """Whether the loop is stable as modelled, but perhaps not with the stated errors."""
        return self.analysis is not None and self.analysis.stable and self.analysis.stability_margin <= 1

    @property
    def tone(self) -> Tone:
        """Whether the loop can be closed on it as it is, with reservations, or not at all."""
        return "bad" if self.is_fragile else TONES[self.standing]

    @property
    def complexity(self) -> tuple[bool, bool, bool]:
        """Whether it needs a model, has dynamics, and is nonlinear: what makes it harder to maintain."""
        model = linear_model(self.estimator)
        is_dynamic = model is not None and model.system.n_states > 0
        return self.wrong_model_runs is not None, is_dynamic, bool(self.analysis and self.analysis.linearized)

    def judged(self, bench: Bench) -> "StudyEntry":
        """Return the entry with its standing."""
        offset = np.fmax(bench.offset_ratio(self.lasting), bench.offset_ratio(self.wrong_model_lasting))
        return replace(self, standing=standing_of(self.analysis, offset, self.wrong_model_peaks))

    def rank(self, bench: Bench) -> tuple[int, bool, float]:
        """Order by standing; then by robust control among those that miss it, else by lasting error."""
        if self.standing == MISSES:
            later, measure = self.is_fragile, np.fmax(self.peak(CONTROL), self.wrong_model_peak)
        else:
            later = self.lasting is None
            measure = self.error if later else self.worse_lasting(bench)
        # Estimators that differ only by rounding keep the order in which they were given.
        return order_of(self.standing), later, float(f"{np.nan_to_num(measure):.4g}")


def try_estimator(
    name: str, estimator: Any, bench: Bench, calibration: pd.DataFrame, fresh: pd.DataFrame, seed: int
) -> StudyEntry:
    """Fit an estimator to the calibration runs, and score it on the fresh runs and in the loop."""
    study = bench.study
    features, outputs = features_of(estimator, study), study.plant.outputs
    fit = partial(_fit, X=calibration[features], y=calibration[outputs])
    fitted = fit(estimator)
    estimates = pd.DataFrame(steady_estimates(fitted, features, fresh), columns=outputs)
    if not np.isfinite(estimates).all(axis=None):
        raise InputError("It gives NaN or infinity on some fresh runs.")
    rmse = root_mean_square(fresh[outputs] - estimates)
    closed = bench.close(fitted, features=features, targets=outputs)
    entry = StudyEntry(name, fitted, estimates, rmse, bench.scaled(rmse), closed, notes=closed.notes)
    if closed.analysis is not None and not closed.is_stable:
        return entry.judged(bench)
    copies = [
        attempt(fit, with_wrong_model(estimator, study.model_error, (seed, draw))).value
        for draw in range(DRAWS if models_in(estimator) else 0)
    ]
    if failures := sum(each is None for each in copies):
        note = f"It could not be built from {failures} of the {DRAWS} wrong models."
        entry = replace(entry, notes=(*entry.notes, note))
    if closed.loop is not None:
        peak = partial(closed.loop.control_peak, features=features, targets=outputs)
        found = (None if each is None else attempt(peak, each).value for each in copies)
        entry = replace(entry, wrong_model_peaks=tuple(np.inf if each is None else each for each in found))
        unstable = int(np.isinf(entry.wrong_model_peaks).sum()) - failures
        if unstable and entry.peak(CONTROL) < MARGINAL_PEAK:
            note = f"The loop is unstable when it is built from {unstable} of the {DRAWS} wrong models."
            entry = replace(entry, notes=(*entry.notes, note))
    if bench.conditions.value is not None:
        settled = attempt(_with_lasting_errors, entry, bench, features, copies)
        entry = settled.value or replace(entry, notes=(*entry.notes, f"No lasting error: {settled.error}"))
    return entry.judged(bench)


def _with_lasting_errors(
    entry: StudyEntry, bench: Bench, features: list[str], copies: list[Any]
) -> StudyEntry:
    assert bench.conditions.value is not None
    in_service, ideal = bench.conditions.value
    own, *built = (
        partial(steady_estimates, each, features) for each in (entry.estimator, *copies) if each is not None
    )
    runs, *draws = in_service.errors(own, *built)
    if entry.analysis is None and not np.isfinite(runs).all(axis=None):
        return entry  # An estimator without a slope, such as a tree, has no steady state to solve for.
    draws += [runs.abs() + np.inf] * (len(copies) - len(built))
    draws.sort(key=lambda errors: bench.scaled(root_mean_square(errors)))
    return replace(
        entry,
        lasting_runs=runs,
        lasting_ideal=root_mean_square(ideal.errors(own)[0]),
        wrong_model_runs=draws[len(draws) // 2] if draws else None,
    )


def features_of(estimator: Any, study: Study) -> list[str]:
    """Return what an estimator is given: the measurements, and the inputs if it has a use for them."""
    reads_inputs = any(
        getattr(piece, "reads_inputs", False) and (piece.plant or getattr(piece, "inputs", None))
        for piece in pieces(estimator)
    )
    return study.plant.measurements + (study.plant.inputs if reads_inputs else [])


def steady_estimates(estimator: Any, features: list[str], signals: pd.DataFrame) -> Array:
    """Return the estimates (runs, outputs), with each row of ``signals`` taken as a steady state."""
    if (model := linear_model(estimator)) is not None:
        columns = positions(features, signals.columns.tolist())
        values = signals.to_numpy()[:, columns] @ model.gain.T + model.intercept
    else:
        values = estimator.predict(signals[features])
    return np.reshape(values, (len(signals), -1))


def _fit(estimator: Any, X: pd.DataFrame, y: pd.DataFrame) -> Any:
    fitted = fit_sparse(estimator, X, y.to_numpy(), list(y))
    if memory_of(fitted) and getattr(fitted, "plant", None) is None:
        raise InputError(
            "It learns dynamics from consecutive rows, and a calibration set has only steady states. "
            "Compare it on logged data instead."
        )
    return fitted
