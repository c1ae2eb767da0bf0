"""The conclusion of a comparison on a plant model."""

from collections.abc import Iterator

import numpy as np

from softsensor.comparison.on_data.bootstrap import improvement
from softsensor.comparison.on_model.comparison import (
    CONTROLS,
    EXACT,
    FAILED,
    MISSES,
    PASSES,
    UNSTABLE,
    UNTESTED,
    StudyComparison,
    StudyEntry,
)
from softsensor.comparison.verdict import Tone, Verdict
from softsensor.core.text import joined, number, with_unit
from softsensor.online.fitting.pipeline import pieces
from softsensor.robust import LoopAnalysis


def study_verdict(result: StudyComparison) -> Verdict:
    """Say which estimator to use on the study's plant, why, and what to watch."""
    best, seed = result.entries[0], result.provenance.settings["seed"]
    gain = improvement(result.scaled_errors(best), result.scaled_errors(None), seed)
    headline, tone = _headline(best, result.exact)
    if gain.low <= 0 and tone != "bad":
        others = [result.scaled_errors(each) for each in result.entries[1:] if each.estimates is not None]
        headline, tone = "No estimator clearly beats taking the outputs as constant.", "bad"
        if any(improvement(errors, result.scaled_errors(None), seed).low > 0 for errors in others):
            headline = (
                f"{best.name} ranks first by μ, but does not clearly beat taking the outputs as constant."
            )
    units, rmse = result.study.plant.units, {} if best.rmse is None else best.rmse
    errors = joined(f"{with_unit(value, units.get(name))} in {name}" for name, value in rmse.items())
    reasons = [
        f"On {len(result.fresh)} fresh runs the RMSE of {best.name} is {errors}: {gain} taking the "
        "outputs as constant.",
        *_loop_reasons(best, result.exact),
    ]
    peers = [entry for entry in result.entries[1:] if entry.standing == best.standing != MISSES]
    errors_of = result.scaled_errors
    ties = [each.name for each in peers if not improvement(errors_of(best), errors_of(each), seed).is_clear]
    if ties and tone != "bad":
        reasons.append(f"Its error cannot be told apart from that of {joined(ties)}; take the simplest.")
    return Verdict(headline, tone, tuple(reasons), tuple(_cautions(result)))


def _headline(best: StudyEntry, exact: LoopAnalysis | None) -> tuple[str, Tone]:
    if exact is not None and not exact.stable:
        return "The loop is unstable even with exact measurements; retune the controller first.", "bad"
    headlines: dict[str, tuple[str, Tone]] = {
        PASSES: (
            f"Use {best.name}: it is the most accurate estimator that passes all three μ tests.",
            "good",
        ),
        CONTROLS: (
            f"Use {best.name}: it is the most accurate estimator that passes the control test.",
            "good",
        ),
        MISSES: (f"No estimator passes the robust control test; {best.name} comes closest.", "caution"),
        UNTESTED: (f"{best.name} is the most accurate at steady state; it is untested in a loop.", "caution"),
        UNSTABLE: ("Do not close this loop on any of these estimators: each makes it unstable.", "bad"),
    }
    return headlines[best.standing]


def _loop_reasons(best: StudyEntry, exact: LoopAnalysis | None) -> Iterator[str]:
    if exact is not None and best.analysis is not None and best.analysis.stable and exact.stable:
        yield (
            f"With the loop closed on it, the worst-case control error peaks at μ = "
            f"{number(best.peak('robust_control'))}, against {number(exact.peaks['robust_control'])} with "
            "exact measurements. Below 1 passes."
        )


def _cautions(result: StudyComparison) -> Iterator[str]:
    best, exact, study = result.entries[0], result.exact, result.study
    if exact is None:
        yield "The plant has steady gains only. μ-analysis needs a model with dynamics."
    elif exact.stable and exact.peaks["robust_control"] >= 1:
        yield "Even exact measurements miss the control test, so the controller or the weights set the limit."
    if exact is not None and (free := [name for name in study.plant.outputs if name not in study.held]):
        yield f"The loop leaves {joined(free)} uncontrolled, so the control test says nothing of that."
    if best.analysis is not None and best.analysis.stable:
        yield from _loop_cautions(best, best.analysis, result)
    for name, outcome in result.responses.items():
        if name in (EXACT, best.name) and (trouble := outcome.error or " ".join(outcome.warnings)):
            yield f"Look at the closed-loop responses. {name}: {trouble}"
    if any(getattr(piece, "plant", None) is not None for piece in pieces(best.estimator)):
        yield (
            f"{best.name} is built from the very model that judges it. On the plant it is only as good as "
            f"that model, while those fitted to data saw just {len(result.calibration)} runs."
        )
    closest = min(result.entries, key=lambda entry: np.nan_to_num(entry.error, nan=np.inf))
    if closest.standing == MISSES and closest.error < 0.9 * best.error:
        yield (
            f"{closest.name} has {1 - closest.error / best.error:.0%} less steady-state error, but misses "
            f"the control test (μ = {number(closest.peak('robust_control'))}). Use it for monitoring only."
        )
    if study.model is None:
        yield "The fresh runs come from the linear model, so they leave out the plant's nonlinearity."
    for standing, text in [(UNSTABLE, "The loop is unstable on"), (FAILED, "No result for")]:
        if names := [entry.name for entry in result.entries if entry.standing == standing]:
            yield f"{text} {joined(names)}."
    yield from (f"{best.name}: {note}" for note in best.notes)


def _loop_cautions(best: StudyEntry, analysis: LoopAnalysis, result: StudyComparison) -> Iterator[str]:
    worst = max(analysis.peaks, key=best.peak)
    if np.isfinite(best.peak(worst)) and best.peak(worst) >= 1:
        yield (
            f"It misses the {worst.replace('_', ' ')} test (μ = {number(best.peak(worst))}), mostly through "
            f"{analysis.drivers[worst].idxmax()}, at {number(analysis.peak_frequencies[worst], 2)} "
            f"rad/{result.study.plant.time_unit}."
        )
    offsets = analysis.offset.abs().div(dict(result.study.outputs), axis=0).stack().dropna()
    if len(offsets) and offsets.max() > 0.02:
        output, cause = offsets.idxmax()
        size = with_unit(abs(analysis.offset.loc[output, cause]), result.study.plant.units.get(output))
        yield f"A lasting change in {cause} leaves its estimate of {output} off by {size}."
    if analysis.linearized:
        yield "It is nonlinear, so its μ values hold near the operating point only."
