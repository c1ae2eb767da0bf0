"""The conclusion of a comparison on logged data."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from softsensor.comparison.on_data.bootstrap import Improvement, improvement
from softsensor.comparison.on_data.comparison import (
    BASELINES,
    LAST,
    LEAST_SQUARES,
    MEAN,
    HistoryComparison,
    HistoryEntry,
    TargetComparison,
    rmse,
)
from softsensor.comparison.on_data.leaks import copies_of, copy_warning
from softsensor.comparison.verdict import Tone, Verdict
from softsensor.core.text import counted, joined, number, with_unit
from softsensor.online import Run

_DOING = {MEAN: "taking the training mean", LAST: "holding the last sample"}


def history_verdicts(result: HistoryComparison) -> list[Verdict]:
    """Return a verdict for each target."""
    skipped = [Verdict(f"No comparison for {name}.", "bad", (why,)) for name, why in result.skipped.items()]
    return [_verdict(each, result) for each in result.targets] + skipped


def _verdict(result: TargetComparison, whole: HistoryComparison) -> Verdict:
    chosen, target, seed = result.chosen, result.target, whole.provenance.settings["seed"]
    unit, count = whole.data.units.get(target), len(chosen.test_errors)
    # The harder of the two baselines on the test itself, so that the claim is never flattered.
    simple = min(map(result.entry, _DOING), key=lambda entry: rmse(entry.test_errors))
    gain = improvement(chosen.test_errors, simple.test_errors, seed)
    others = [entry for entry in result.entries if entry is not chosen and entry.name not in _DOING]
    gains = {e.name: improvement(chosen.test_errors, e.test_errors, seed) for e in others if not e.failed}
    headline, tone = _headline(result, simple, gain, gains, seed)
    cautions = [_overtaken(result.entry(name), chosen) for name, each in gains.items() if each.high < 0]
    smoothed = result.periods.smoothing_errors()
    if gain.low > 0 and improvement(chosen.test_errors, smoothed, seed).low <= 0:
        cautions.append(
            f"A moving average of the results, with no tags at all, has an RMSE of {number(rmse(smoothed))}, "
            "so this test does not show that the tags help."
        )
        if tone == "good":
            headline = f"For {target}, {chosen.name} does not clearly beat a moving average of the results."
            tone = "caution"
    if copies := copies_of(result.periods.y, whole.data.X):
        cautions.insert(0, copy_warning(target, copies))
        headline = f"Check the tags first: {target} seems to be copied in {joined(copies, 3)}."
        tone = "caution"
    validated = counted(len(chosen.validation_errors), "validation sample")
    basis = f"had the least error of the candidates on {validated}"
    alone = not any(name not in BASELINES for name in gains)
    reasons = [
        f"{chosen.name} {'was the only candidate' if alone else basis}.",
        f"On {counted(count, 'later sample')} that the choice never saw, its RMSE is "
        f"{with_unit(rmse(chosen.test_errors), unit)}: {gain} {_DOING[simple.name]} "
        f"({number(rmse(simple.test_errors))}).",
    ]
    if behind := [name for name, each in gains.items() if each.low > 0]:
        reasons.append(f"There it is clearly better than {joined(behind)}.")
    if ties := [name for name, each in gains.items() if not each.is_clear]:
        reasons.append(f"It cannot be told apart from {joined(ties)}.")
    return Verdict(headline, tone, tuple(reasons), (*cautions, *_cautions(result, whole)))


def _overtaken(rival: HistoryEntry, chosen: HistoryEntry) -> str:
    lead = f"{rival.name} did clearly better in the test period ({number(rmse(rival.test_errors))})"
    if rival.name in BASELINES and rmse(rival.validation_errors) <= rmse(chosen.validation_errors):
        return f"{lead}, and led on validation too; as a baseline it could not be chosen."
    return f"{lead}, so the ranking is not stable over time. Compare again when there are more samples."


def _headline(
    result: TargetComparison,
    simple: HistoryEntry,
    gain: Improvement,
    gains: dict[str, Improvement],
    seed: int,
) -> tuple[str, Tone]:
    name, target, doing = result.chosen.name, result.target, _DOING[simple.name]
    if gain.low > 0 and LEAST_SQUARES in gains and gains[LEAST_SQUARES].high < 0:
        return f"For {target}, {name} beats {doing}, but plain least squares does better still.", "caution"
    if gain.low > 0 and (doubt := _doubt(result)):
        return f"For {target}, {name} beats {doing} by {gain.value:.0%}, but {doubt}.", "caution"
    if gain.low > 0:
        return f"Use {name} for {target}: its error is {gain.value:.0%} below that of {doing}.", "good"
    rivals = [improvement(result.entry(other).test_errors, simple.test_errors, seed) for other in gains]
    if any(each.low > 0 for each in rivals):
        return (
            f"For {target}, the estimator chosen on validation, {name}, does not clearly beat {doing}.",
            "caution",
        )
    if gain.value > 0 or any(each.value > 0 for each in rivals):
        return f"For {target}, nothing clearly beats {doing}.", "caution"
    return f"For {target}, nothing beats {doing}.", "bad"


def _doubt(result: TargetComparison) -> str:
    """Say what stands against approving an estimator that does beat the baselines, if anything."""
    chosen = result.chosen
    # On a noisy target whose level has moved, both baselines lose to a constant that is merely up to date.
    if result.table.loc[chosen.name, "test_r2"] <= 0:
        return "it follows only the level, and none of the variation"
    if chosen.run is not None and _doubts(chosen.run)[0] > 0.5:
        return "its status was not Good for most of the test period"
    return ""


def _doubts(run: Run) -> tuple[float, pd.Series]:
    """Return the share of the estimates whose status was not Good, and the reason for each."""
    given = run.estimate.iloc[:, 0].notna().to_numpy()
    reasons = run.reason[given & (run.status != "Good").to_numpy()]
    return len(reasons) / max(given.sum(), 1), reasons


def _cautions(result: TargetComparison, whole: HistoryComparison) -> Iterator[str]:
    chosen, count = result.chosen, len(result.chosen.test_errors)
    if whole.provenance.settings["lab_delay"] is None and whole.data.arrivals is None:
        yield (
            "Each result was taken to be known on the next row. If the laboratory takes longer, give "
            "--lab-delay (lab_delay in Python): these errors are then too low."
        )
    if count < 30:
        yield f"Only {counted(count, 'test sample')}: every figure here is rough."
    squares = chosen.test_errors**2
    if count >= 10 and squares.max() > squares.sum() / 2:
        when = result.periods.y.index[result.periods.test_rows[squares.argmax()]]
        yield (
            f"One sample, at {when}, makes {squares.max() / squares.sum():.0%} of the squared test error. "
            "If that result is wrong, leave it out (--limit or --exclude-period) and compare again."
        )
    if rmse(chosen.frozen_errors) > 1.25 * rmse(chosen.test_errors):
        yield f"Keep sampling: with no updates its RMSE rises to {number(rmse(chosen.frozen_errors))}."
    if chosen.coverage < min(0.85, 0.9 - 2 * np.sqrt(0.09 / count)):
        yield f"Its 90% intervals held only {chosen.coverage:.0%} of the samples."
    if chosen.run is not None:
        yield from _service_cautions(chosen.run)
    if result.influence is not None and "Problems" in whole.data.quality:
        sizes = result.influence.abs()
        problems = whole.data.quality["Problems"].reindex(sizes.nlargest(5).index).fillna("")
        faulty = problems[(problems != "") & (sizes[problems.index] > 0)].head(3)
        if len(faulty):
            listed = joined(f"{tag} ({problem})" for tag, problem in faulty.items())
            yield f"Some tags that it leans on have flaws in the data: {listed}."
        if drawn := [tag for tag in faulty.index if _interpolated_share(whole.data.quality.loc[tag]) > 0.1]:
            yield (
                f"The interpolated values of {joined(drawn)} rest on later readings, which a live sensor "
                "lacks, so these errors may be too low."
            )
    if failed := [entry.name for entry in result.entries if entry.failed]:
        yield f"No result for {joined(failed)}; the table's notes say why."
    yield "Feedback on this estimate is untested: μ-analysis needs a plant model (--study)."


def _interpolated_share(quality: pd.Series) -> float:
    found = re.search(r"interpolated for ([\d,]+)", quality["Problems"])
    return int(found[1].replace(",", "")) / quality["Values"] if found else 0.0


def _service_cautions(run: Run) -> Iterator[str]:
    share, reasons = _doubts(run)
    if share > 0.1:
        reason = reasons.mode().iloc[0].rstrip(".")
        yield f"Its status was not Good on {share:.0%} of its test estimates; most often: {reason}."
    if (blank := run.estimate.iloc[:, 0].isna().mean()) > 0.1:
        yield (
            f"It had no estimate on {blank:.0%} of the test rows. Samples on rows that are left out, or have "
            "no readings at all, are not scored."
        )
    if run.needs_refit:
        yield "By the end of the test period it was calling for a refit."
