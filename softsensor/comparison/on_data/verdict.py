"""The conclusion of a comparison on logged data."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from softsensor.comparison.on_data.bootstrap import Improvement, improvement, rmse
from softsensor.comparison.on_data.choice import MARGIN
from softsensor.comparison.on_data.comparison import (
    BASELINES,
    LAST,
    LEAST_SQUARES,
    MEAN,
    SINGLE_TAG,
    HistoryComparison,
    HistoryEntry,
    TargetComparison,
)
from softsensor.comparison.on_data.leaks import (
    Copy,
    copy_warning,
    find_copies,
    other_results,
    other_results_warning,
)
from softsensor.comparison.on_model.fitted_sensors import SensorsInLoop
from softsensor.comparison.trials import Outcome
from softsensor.comparison.verdict import Tone, Verdict
from softsensor.core.display.text import counted, joined, number, with_unit
from softsensor.historian import find_faults
from softsensor.online import Run

_DOING = {MEAN: "taking the training mean", LAST: "holding the last sample"}
_FITTED_BASELINES = {LEAST_SQUARES: "plain least squares", SINGLE_TAG: "a straight line on one tag"}
_COVERAGE = 0.9
# "Use" needs this many test samples; with fewer, the bootstrap's own interval cannot be trusted.
_FEWEST_SAMPLES = 12
# It is withheld if another candidate's test error is clearly lower, and by this much.
_FAR_BETTER = 0.25
# And if the 90% intervals held clearly less than this.
_LEAST_COVERAGE = 0.75
# An error this small, as a share of the results' spread, is less than any laboratory repeats itself to.
_EXACT = 1e-3
# Values that lie on straight lines this often were filled in afterwards, from later readings.
_INTERPOLATED_TAG, _INTERPOLATED_TARGET = 0.1, 0.3
# A tag is leant on if it has this share of the strongest tag's influence.
_LEANT_ON = 0.2


def history_verdicts(result: HistoryComparison, loop: Outcome[SensorsInLoop] | None = None) -> list[Verdict]:
    """Return a verdict for each target. With a ``loop``, a sensor must pass there too to be approved."""
    skipped = [Verdict(f"No comparison for {name}.", "bad", (why,)) for name, why in result.skipped.items()]
    objection = None
    if loop is not None and loop.value is None:
        objection = f"It could not be judged in the study's loop. {loop.error}"
    elif loop is not None and loop.value is not None:
        objection = loop.value.caution(result.choice_name)
    verdicts = [_Evidence(each, result, objection).verdict() for each in result.targets]
    if loop is None:
        untested = "Feedback on this estimate is untested: μ-analysis needs a plant model (--study)."
        verdicts = [replace(each, cautions=(*each.cautions, untested)) for each in verdicts]
    return verdicts + skipped


class _Evidence:
    """What the test period says of one target's chosen estimator. ``objection`` comes from a study's loop."""

    def __init__(self, result: TargetComparison, whole: HistoryComparison, objection: str | None) -> None:
        self.result, self.whole, self.chosen, self.objection = result, whole, result.chosen, objection
        self.seed, errors = whole.provenance.settings["seed"], result.chosen.test_errors
        # The harder of the two baselines on the test itself, so that the claim is never flattered.
        self.simple = min(map(result.entry, _DOING), key=lambda entry: rmse(entry.test_errors))
        self.gain = improvement(errors, self.simple.test_errors, self.seed)
        others = [e for e in result.entries if e is not self.chosen and e.name not in _DOING and not e.failed]
        self.leads = {entry.name: improvement(errors, entry.test_errors, self.seed) for entry in others}
        self.smoothed = result.periods.smoothing_errors()
        self.tags_help = improvement(errors, self.smoothed, self.seed).low > 0
        self.leant_on = _leant_on(result.influence, list(whole.data.X))
        self.copies = find_copies(result.periods.y, whole.data.X)
        copied = {copy.tag for copy in self.copies}
        self.analyses = other_results(
            result.periods.y, whole.data.X[[t for t in self.leant_on if t not in copied]]
        )
        self.interpolated = [
            tag for tag in self.leant_on[:10] if _interpolated_share(whole.data.X[tag]) > _INTERPOLATED_TAG
        ]

    def verdict(self) -> Verdict:
        chosen, unit = self.chosen, self.whole.data.units.get(self.result.target)
        reasons = [
            self.result.choice.reason,
            f"On {counted(len(chosen.test_errors), 'later sample')} that the choice never saw, its RMSE is "
            f"{with_unit(rmse(chosen.test_errors), unit)}: {self.gain} {_DOING[self.simple.name]} "
            f"({number(rmse(self.simple.test_errors))}).",
        ]
        if behind := [name for name, each in self.leads.items() if each.low > 0]:
            reasons.append(f"There it is clearly better than {joined(behind, 8)}.")
        if ties := [name for name, each in self.leads.items() if not each.is_clear]:
            reasons.append(f"It cannot be told apart from {joined(ties, 8)}.")
        cautions = (*self._cautions(), *_cautions(self.result, self.whole))
        return Verdict(*self._headline(), tuple(reasons), cautions)

    def _is_leak(self, copy: Copy) -> bool:
        # A copy that appears no sooner than the result, and is not used, has flattered nothing.
        return copy.shift < self.result.periods.delay or copy.tag in self.leant_on

    def _headline(self) -> tuple[str, Tone]:
        name, target, doing = self.chosen.name, self.result.target, _DOING[self.simple.name]
        if leaks := [copy.tag for copy in self.copies if self._is_leak(copy)]:
            return f"Check the tags first: {target} seems to be copied in {joined(leaks, 3)}.", "caution"
        if self.gain.low <= 0:
            return self._no_clear_gain()
        if doubt := next(self._doubts(), ""):
            return f"For {target}, {name} beats {doing} by {self.gain.value:.0%}, but {doubt}.", "caution"
        if not self.tags_help:
            return f"For {target}, {name} does not clearly beat a moving average of the results.", "caution"
        return f"Use {name} for {target}: its error is {self.gain.value:.0%} below that of {doing}.", "good"

    def _no_clear_gain(self) -> tuple[str, Tone]:
        target, doing = self.result.target, _DOING[self.simple.name]
        gains: dict[str, Improvement] = {
            name: improvement(self.result.entry(name).test_errors, self.simple.test_errors, self.seed)
            for name in self.leads
        }
        if winners := [name for name, each in gains.items() if each.low > 0]:
            return (
                f"For {target}, the estimator chosen on validation, {self.chosen.name}, does not clearly "
                f"beat {doing}; {joined(winners, 3)} did.",
                "caution",
            )
        if self.gain.value > 0 or any(each.value > 0 for each in gains.values()):
            return f"For {target}, nothing clearly beats {doing}.", "caution"
        return f"For {target}, nothing beats {doing}.", "bad"

    def _doubts(self) -> Iterator[str]:
        """Yield what stands against approving an estimator that does beat the baselines."""
        chosen, count = self.chosen, len(self.chosen.test_errors)
        # Signs that the test gave the results away come first: no ranking means anything then.
        if rmse(chosen.test_errors) < _EXACT * self.result.periods.y.std():
            yield "no measurement is that exact: check whether a tag is calculated from the results"
        if self.analyses:
            yield "it leans on what seem to be other laboratory results"
        if self.interpolated:
            yield "it leans on interpolated values, which a live sensor lacks"
        if _interpolated_share(self.result.periods.y) > _INTERPOLATED_TARGET:
            yield "many of the results are interpolated, and so give away later ones"
        for name, words in _FITTED_BASELINES.items():
            if name in self.leads and self.leads[name].high < 0 and self.leads[name].value < -MARGIN:
                yield f"{words} does better still"
        # On a noisy target whose level has moved, both baselines lose to a constant that is merely current.
        if self.result.table.loc[chosen.name, "test_r2"] <= 0:
            yield "it follows only the level, and none of the variation"
        if chosen.run is not None and _not_good(chosen.run)[0] > 0.5:
            yield "its status was not Good for most of the test period"
        for name, lead in self.leads.items():
            if lead.high < 0 and 1 - 1 / (1 - lead.value) > _FAR_BETTER:
                yield f"{name} did far better in the test period"
        if count < _FEWEST_SAMPLES:
            yield f"on only {counted(count, 'sample')}"
        if self.gain.value < MARGIN:
            yield "that is too little to be worth a sensor"
        latest = slice(-max(count // 3, _FEWEST_SAMPLES), None)
        if improvement(chosen.test_errors[latest], self.simple.test_errors[latest], self.seed).value < 0:
            yield "no longer in the last third of the test period"
        if _clearly_below(chosen.coverage, _LEAST_COVERAGE, count):
            yield "its prediction intervals do not hold"
        if self.objection:
            yield "it does not pass in the study's loop"

    def _cautions(self) -> Iterator[str]:
        if self.copies:
            yield copy_warning(self.result.target, self.copies)
        if self.analyses:
            yield other_results_warning(self.result.target, self.analyses)
        if self.objection:
            yield self.objection
        yield from self.whole.data.left_out
        for name, lead in self.leads.items():
            if lead.high < 0:
                yield _overtaken(self.result.entry(name), self.chosen)
        if self.gain.low > 0 and not self.tags_help:
            yield (
                "A moving average of the results, with no tags at all, has an RMSE of "
                f"{number(rmse(self.smoothed))}, so this test does not show that the tags help."
            )
        if self.interpolated:
            yield (
                f"The interpolated values of {joined(self.interpolated)} rest on later readings, which a "
                "live sensor lacks, so these errors may be too low."
            )


def _overtaken(rival: HistoryEntry, chosen: HistoryEntry) -> str:
    lead = f"{rival.name} did clearly better in the test period ({number(rmse(rival.test_errors))})"
    if rmse(rival.validation_errors) > rmse(chosen.validation_errors):
        return f"{lead}, so the ranking is not stable over time. Compare again when there are more samples."
    if rival.name in BASELINES:
        return f"{lead}, and led on validation too; as a baseline it could not be chosen."
    return f"{lead}, and led on validation too, though not clearly."


def _leant_on(influence: pd.Series | None, tags: list[str]) -> list[str]:
    """Return the tags that the estimate mostly rests on, strongest first; all, if that is not known."""
    if influence is None:
        return tags
    sizes = influence.abs().sort_values(ascending=False)
    return list(sizes.index[sizes > _LEANT_ON * sizes.max()])


def _interpolated_share(values: pd.Series) -> float:
    known = values.dropna().to_frame("value")
    return float(find_faults(known).interpolated["value"].mean()) if len(known) else 0.0


def _clearly_below(share: float, expected: float, count: int) -> bool:
    """Say whether a share of ``count`` samples is over two binomial deviations below that ``expected``."""
    return bool(share < expected - 2 * np.sqrt(expected * (1 - expected) / count))


def _not_good(run: Run) -> tuple[float, pd.Series]:
    """Return the share of the estimates whose status was not Good, and the reason for each."""
    given = run.estimate.iloc[:, 0].notna().to_numpy()
    reasons = run.reason[given & (run.status != "Good").to_numpy()]
    return len(reasons) / max(given.sum(), 1), reasons


def _cautions(result: TargetComparison, whole: HistoryComparison) -> Iterator[str]:
    chosen, count = result.chosen, len(result.chosen.test_errors)
    if whole.settings[result.target].lab_delay is None and whole.data.arrivals is None:
        yield (
            "Each result was taken to be known on the next row. If the laboratory takes longer, give "
            "--lab-delay (lab_delay in Python): these errors are then too low."
        )
    if wrong := list(result.periods.y.index[list(result.periods.implausible)]):
        yield f"Validation passed over {counted(len(wrong), 'implausible result')}, at {joined(wrong, 3)}."
    if count < 30:
        yield f"Only {counted(count, 'test sample')}: every figure here is rough."
    squares = chosen.test_errors**2
    zeros = result.periods.y.to_numpy()[result.periods.test_rows] == 0
    # Real zeros, as of a trace impurity, have no more than their share of the error.
    if squares[zeros].sum() > max(0.5, 2 * zeros.mean()) * squares.sum():
        yield (
            f"{squares[zeros].sum() / squares.sum():.0%} of the squared test error comes from "
            f"{counted(int(zeros.sum()), 'result')} of exactly zero. If zero stands for no result, say so "
            "(--lab-missing 0) and compare again."
        )
    elif count >= 10 and squares.max() > squares.sum() / 2:
        when = result.periods.y.index[result.periods.test_rows[squares.argmax()]]
        yield (
            f"One sample, at {when}, makes {squares.max() / squares.sum():.0%} of the squared test error. "
            "If that result is wrong, leave it out (--limit or --exclude-period) and compare again."
        )
    if rmse(chosen.frozen_errors) > 1.25 * rmse(chosen.test_errors):
        yield f"Keep sampling: with no updates its RMSE rises to {number(rmse(chosen.frozen_errors))}."
    if chosen.coverage < _COVERAGE - MARGIN and _clearly_below(chosen.coverage, _COVERAGE, count):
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
    if failed := [entry.name for entry in result.entries if entry.failed]:
        yield f"No result for {joined(failed)}; the table's notes say why."


def _service_cautions(run: Run) -> Iterator[str]:
    share, reasons = _not_good(run)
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
