"""The report of a comparison on logged data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from softsensor.comparison.on_data.comparison import (
    LAST,
    LEAST_SQUARES,
    MEAN,
    HistoryComparison,
    TargetComparison,
)
from softsensor.comparison.on_data.verdict import history_verdicts
from softsensor.comparison.verdict import Verdict
from softsensor.core.text import counted, joined, titled
from softsensor.online import Run
from softsensor.report import charts
from softsensor.report.comparison import Comparison, calls_table
from softsensor.report.on_data import figures as history_figures
from softsensor.report.page import Badge, Block, Bullets, Page, Paragraph, Section, Table, provenance_section
from softsensor.report.style import INK, MUTED, Pen, pens_for

_BADGES = {"chosen": Badge("chosen", "good"), "failed": Badge("failed", "bad")}
_BASELINE_PENS = {MEAN: Pen("#9aa3b0", (1.0, 1.2)), LAST: Pen(INK, (4.0, 1.5)), LEAST_SQUARES: Pen(MUTED)}
# Figures for more targets than this would take the page past what mail and browsers bear.
_ILLUSTRATED_TARGETS = 4


@dataclass(eq=False, repr=False)
class HistoryReport(Comparison):
    """A :class:`Comparison` on logged data."""

    _result: HistoryComparison

    @property
    def table(self) -> pd.DataFrame:
        return self._result.table

    @cached_property
    def verdicts(self) -> list[Verdict]:
        return history_verdicts(self._result)

    @property
    def best(self) -> dict[str, Any]:
        return {each.target: each.chosen.sensor for each in self._result.targets}

    @cached_property
    def _pens(self) -> dict[str, Pen]:
        return pens_for(self._result.calls) | _BASELINE_PENS

    def _rankings(self) -> list[Table]:
        return [self._ranking(each) for each in self._result.targets]

    def _ranking(self, result: TargetComparison) -> Table:
        unit, periods = self._result.data.units.get(result.target), result.periods
        errors = {
            "validation_rmse": "Validation RMSE",
            "test_rmse": "Test RMSE",
            "test_rmse_frozen": "Frozen RMSE",
        }
        header = [f"Estimator of {result.target}", *(titled(title, unit) for title in errors.values())]
        rows = [
            [
                name,
                *row[[*errors, "test_r2"]],
                100 * row["coverage"],
                _BADGES.get(row["standing"], row["standing"]),
            ]
            for name, row in result.table.iterrows()
        ]
        caption = (
            f"Ranked on {len(periods.validation_rows):,} validation samples; the other columns are for "
            f"{len(periods.test_rows):,} later test samples. Frozen is without laboratory updates after "
            "training. Covered is the share of samples inside the 90% interval."
        )
        return Table(
            [*header, "Test R²", "Covered (%)", "Result"], rows, caption, self._pens, result.chosen.name
        )

    def _results(self) -> dict[str, Any]:
        result = self._result
        return {
            "job": "compare",
            "verdicts": self.verdicts,
            "table": self.table,
            "units": result.data.units,
            "periods": {each.target: _period_starts(each) for each in result.targets},
            "influence": {each.target: each.influence for each in result.targets},
            "skipped": result.skipped,
            "notes": result.data.notes,
            "quality": result.data.quality,
            "estimators": result.calls,
            **vars(result.provenance),
        }

    def _page(self) -> Page:
        result, data = self._result, self._result.data
        ranking = [*self._rankings(), *self._note_blocks()]
        if len(result.targets) > _ILLUSTRATED_TARGETS:
            ranking.append(Paragraph(f"Only the first {_ILLUSTRATED_TARGETS} targets have figures below."))
        sections = [Section("Ranking", ranking)]
        for each in result.targets[:_ILLUSTRATED_TARGETS]:
            sections += self._illustrate(each, f": {each.target}" if len(result.targets) > 1 else "")
        quality = data.quality.loc[:, (data.quality.notna() & (data.quality != "")).any()]
        sections += [
            Section("Data quality", [Bullets([note.strip() for note in data.notes]), Table.of(quality)]),
            provenance_section(result.provenance, calls_table(result.calls)),
        ]
        subtitle = f"{counted(data.X.shape[1], 'tag')} and {counted(len(data.X), 'row')}"
        if isinstance(data.X.index, pd.DatetimeIndex):
            subtitle += f", from {data.X.index[0]:%Y-%m-%d} to {data.X.index[-1]:%Y-%m-%d}"
        title = f"{joined(data.y, 3)}: estimators compared"
        return Page(title, f"{subtitle}, replayed in time order", self.verdicts, sections)

    def _illustrate(self, result: TargetComparison, suffix: str) -> list[Section]:
        units, chosen = self._result.data.units, result.chosen
        quantity, pen = titled(result.target, units.get(result.target)), self._pens[chosen.name]
        truth = result.periods.y.to_numpy()[result.periods.test_rows]
        estimates = {e.name: truth - e.test_errors for e in result.entries if not e.failed and e.name != MEAN}
        service: list[Block] = [history_figures.overview(result, quantity)]
        if chosen.run is not None:
            service += [history_figures.over_time(result, chosen.run, pen, quantity), *_service(chosen.run)]
        errors = [charts.parity(truth, estimates, self._pens, quantity)]
        errors.append(history_figures.residuals(result, self._pens, quantity))
        sections = [Section(f"Over time{suffix}", service), Section(f"Parity and residuals{suffix}", errors)]
        if result.influence is not None:
            bars = charts.influence_bars(result.influence.to_frame(result.target), units, chosen.name, pen)
            sections.append(Section(f"Which tags matter{suffix}", [bars]))
        return sections


def _period_starts(result: TargetComparison) -> dict[str, Any]:
    periods, index = result.periods, result.periods.y.index
    return {"training": index[0], "validation": index[periods.validation], "test": index[periods.test]}


def _service(run: Run) -> list[Block]:
    """Say how often the sensor trusted itself, and what became of the laboratory results."""
    statuses = joined(
        f"{status} on {share:.1%}"
        for status, share in run.status.value_counts(normalize=True).items()
        if share
    )
    outcomes = joined(
        f"{count:,} {outcome}" for outcome, count in run.lab["outcome"].value_counts().items() if count
    )
    blocks: list[Block] = [
        Paragraph(f"The status was {statuses} of the rows. Laboratory results: {outcomes}.")
    ]
    reasons = run.reason[run.status != "Good"].astype(str).value_counts().head(5)
    if len(reasons):
        blocks.append(Table(["Commonest reasons for doubt", "Rows"], list(reasons.items())))
    return blocks
