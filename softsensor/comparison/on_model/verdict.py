"""The conclusion of a comparison on a plant model."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from softsensor.comparison.on_data.bootstrap import improvement
from softsensor.comparison.on_model import standing as standings
from softsensor.comparison.on_model.bench import Bench
from softsensor.comparison.on_model.comparison import StudyComparison
from softsensor.comparison.on_model.entry import DRAWS, StudyEntry
from softsensor.comparison.on_model.standing import CONTROL, EXACT, MARGINAL_PEAK, TONES
from softsensor.comparison.verdict import Verdict
from softsensor.core.display.text import joined, number, with_unit
from softsensor.robust import LoopAnalysis

# An estimator with less than this share of the leader's lasting error deserves a mention.
_CLEARLY_LESS = 0.8
# The band starts far below every corner frequency, so up to this multiple of its start is steady state.
_STEADY = 3


def study_verdict(result: StudyComparison) -> Verdict:
    """Say which estimator to use on the study's plant, why, and what to watch."""
    best, bench, seed = result.entries[0], result.bench, result.provenance.settings["seed"]
    gain = improvement(result.scaled_errors(best), result.scaled_errors(None), seed)
    headline, tone = loop_headline(best, bench), best.tone
    if bench.exact.analysis is not None and not any(each.closed.is_stable for each in result.entries):
        tone = tone if bench.exact.is_stable else "bad"
    if gain.low <= 0 and tone != "bad":
        others = [result.scaled_errors(each) for each in result.entries[1:] if each.estimates is not None]
        headline, tone = "No estimator clearly beats taking the outputs as constant.", "bad"
        if any(improvement(errors, result.scaled_errors(None), seed).low > 0 for errors in others):
            headline = (
                f"{best.name} ranks first by μ, but does not clearly beat taking the outputs as constant."
            )
    reasons = [
        *loop_reasons(best, bench),
        f"On {len(result.fresh)} fresh steady states its RMSE is {_amounts(best.rmse, bench)}: {gain} taking "
        "the outputs as constant.",
    ]
    if tone != "bad" and result.ties:
        reasons.append(
            f"Its lasting error is on a par with that of {joined(result.ties)}, and none of those is simpler."
        )
    return Verdict(headline, tone, tuple(reasons), tuple(_cautions(result)))


def loop_headline(best: StudyEntry, bench: Bench) -> str:
    """Say in a sentence what the first of a ranking is good for."""
    exact, name = bench.exact.analysis, best.name
    if exact is not None and not exact.stable and not best.closed.is_stable:
        return "The loop is unstable even with exact measurements; retune the controller first."
    if best.is_fragile:
        return (
            f"No estimator passes; even on {name}, which comes closest, the stated errors may destabilise "
            "the loop."
        )
    use = f"Use {name}: of those that pass the control test, none has clearly less lasting error."
    return {
        standings.PASSES: use,
        standings.CONTROLS: use,
        standings.INCOMPLETE: (
            f"{name} passes as far as it could be tested, which is not far enough to rely on."
        ),
        standings.MARGINAL: f"No estimator clearly passes the control test; {name} is marginal.",
        standings.OFFSET: f"{name} copes with the dynamics, but leaves more lasting error than is allowed.",
        standings.MISSES: f"No estimator passes the robust control test; {name} comes closest.",
        standings.UNTESTED: f"{name} is the most accurate at steady state; it is untested in a loop.",
        standings.UNSTABLE: "Do not close this loop on any of these estimators: each makes it unstable.",
        standings.FAILED: "No estimator could be put in this loop.",
    }[best.standing]


def loop_reasons(best: StudyEntry, bench: Bench) -> Iterator[str]:
    """Give the figures behind an estimator's standing."""
    analysis, exact, study = best.analysis, bench.exact.analysis, bench.study
    if best.lasting is not None:
        model = "linear" if study.model is None else "nonlinear"
        settled = (
            f"the {model} model settles with an error of {_amounts(best.lasting, bench)} (RMS, with sensor "
            "noise)."
        )
        if bench.corrected:
            settled = (
                f"before any bias update, {settled} The update removes that in {joined(bench.corrected)}."
            )
        allowed = _amounts(bench.allowed.drop(bench.corrected, errors="ignore"), bench)
        yield f"With the loop closed on {best.name}, {settled}" + f" Allowed: {allowed}." * bool(allowed)
    if analysis is not None and analysis.stable:
        beside = ""
        if exact and exact.stable:
            beside = f", against {number(exact.peaks[CONTROL])} with exact measurements"
        yield f"Robust control peaks at μ = {number(best.peak(CONTROL))}{beside}. Below 1 passes."
        if np.isfinite(analysis.stability_margin):
            yield (
                f"The loop stays stable with {number(analysis.stability_margin)} times the stated "
                f"uncertainty. {analysis.worst_combination}"
            ).strip()
    if best.wrong_model_runs is not None:
        peaks = best.wrong_model_peaks
        ends = dict.fromkeys(number(end(peaks)) for end in (min, max) if peaks)
        yield (
            f"Built from {DRAWS} models with {100 * study.model_error:g}% error in each gain, its median "
            f"lasting error is {_amounts(best.wrong_model_lasting, bench)}"
            + (f", and μ is {' to '.join(ends)}." if peaks else ".")
        )


def loop_cautions(entries: Sequence[StudyEntry], bench: Bench) -> Iterator[str]:
    """Say what limits the ranking's first entry, and how the others fall short."""
    best, exact, study = entries[0], bench.exact.analysis, bench.study
    if bench.loop is None:
        yield "The plant has steady gains only. μ-analysis needs a model with dynamics."
    elif exact is None:
        yield f"{EXACT}: {' '.join(bench.exact.notes)}"
    elif exact.stable and not exact.passes and TONES[best.standing] != "good":
        yield (
            "Even exact measurements miss the control test, so the plant, the controller or the weights set "
            "the limit. Ask for less: a longer response time, or smaller disturbances."
        )
    if bench.conditions.error:
        yield f"The lasting error could not be computed: {bench.conditions.error}"
    if bench.loop is not None and (free := [name for name in study.plant.outputs if name not in study.held]):
        yield f"The loop leaves {joined(free)} uncontrolled, so the control test says nothing of that."
    if best.analysis is not None and best.analysis.stable:
        yield from _analysis_cautions(best, best.analysis, study.plant.time_unit)
    yield from _shortfalls(entries, bench)
    if study.model is None:
        yield "The model is linear, so these figures leave out the plant's nonlinearity."
    yield from (f"{best.name}: {note}" for note in best.notes)


def _cautions(result: StudyComparison) -> Iterator[str]:
    best, bench = result.entries[0], result.bench
    yield from loop_cautions(result.entries, bench)
    for name, outcome in result.responses.items():
        if name in (EXACT, best.name) and (trouble := outcome.error or " ".join(outcome.warnings)):
            yield f"Look at the closed-loop responses. {name}: {trouble}"
    if best.wrong_model_runs is not None:
        yield (
            f"{best.name} is built from the model. If its gains may be more than "
            f"{100 * result.study.model_error:g}% off, say so in the study and compare again."
        )
    for name, peaks in result.sampling.iterrows():
        standing = next((entry.standing for entry in result.entries if entry.name == name), None)
        enough = peaks.index[peaks < 1]
        if standing in (standings.MARGINAL, standings.MISSES) and len(enough) and np.isfinite(enough[0]):
            yield (
                f"A bias update every {enough[0]:g} {result.study.plant.time_unit} would bring the control "
                f"peak of {name} below 1."
            )


def _analysis_cautions(best: StudyEntry, analysis: LoopAnalysis, time_unit: str) -> Iterator[str]:
    yield from analysis.caveats
    worst = CONTROL if best.peak(CONTROL) >= 1 else max(analysis.peaks, key=best.peak)
    if np.isfinite(best.peak(worst)) and best.peak(worst) >= 1:
        consequence = (
            "" if worst == CONTROL else " The estimate is then off for a while, which matters for monitoring."
        )
        frequency = analysis.peak_frequencies[worst]
        is_steady = frequency <= _STEADY * analysis.band[0]
        where = "steady state" if is_steady else f"{number(frequency, 2)} rad/{time_unit}"
        yield (
            f"Its {worst.replace('_', ' ')} test peaks at μ = {number(best.peak(worst))}, mostly through "
            f"{analysis.drivers[worst].idxmax()}, at {where}.{consequence}"
        )


def _shortfalls(entries: Sequence[StudyEntry], bench: Bench) -> Iterator[str]:
    def having(standing: str) -> list[StudyEntry]:
        return [entry for entry in entries if entry.standing == standing]

    if marginal := having(standings.MARGINAL):
        yield (
            f"Marginal: {joined(map(_with_peak, marginal))}. A peak between 1 and {MARGINAL_PEAK} is too "
            "close to call; the loop is still robustly stable."
        )
    good_on_paper = [
        entry.name
        for entry in having(standings.MISSES) + having(standings.OFFSET)
        if entry.wrong_model_peaks
        and entry.peak(CONTROL) < MARGINAL_PEAK
        and bench.offset_ratio(entry.lasting) <= 1
    ]
    if good_on_paper:
        yield (
            f"Good only with an exact model, and not with {100 * bench.study.model_error:g}% error in its "
            f"gains: {joined(good_on_paper)}."
        )
    if fragile := [each.name for each in entries if each.is_fragile]:
        yield f"The stated errors may make the loop unstable on {joined(fragile)}: the margin is below 1."
    endings = {standings.UNSTABLE: "The loop is unstable on", standings.FAILED: "No result for"}
    for standing, text in endings.items():
        if names := [entry.name for entry in having(standing)]:
            yield f"{text} {joined(names)}."
    errors = {
        entry: np.nan_to_num(entry.worse_lasting(bench), nan=np.inf, posinf=np.inf) for entry in entries
    }
    closest = min(entries, key=errors.__getitem__)
    if closest.analysis is not None and errors[closest] < _CLEARLY_LESS * errors[entries[0]] < np.inf:
        yield (
            f"{closest.name} has {1 - errors[closest] / errors[entries[0]]:.0%} less lasting error, but its "
            f"control test peaks at μ = {number(closest.peak(CONTROL))}."
        )


def _with_peak(entry: StudyEntry) -> str:
    if entry.peak(CONTROL) < 1 and entry.wrong_model_peaks:
        median, worst = number(entry.wrong_model_peak), number(max(entry.wrong_model_peaks))
        return f"{entry.name} ({median} with a wrong model, {worst} at worst)"
    return f"{entry.name} ({number(entry.peak(CONTROL))})"


def _amounts(errors: pd.Series | None, bench: Bench) -> str:
    units, amounts = bench.study.plant.units, {} if errors is None else errors.dropna()
    return joined(f"{with_unit(value, units.get(str(name)))} in {name}" for name, value in amounts.items())
