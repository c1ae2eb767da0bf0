"""The report of a comparison on logged data."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from softsensor.comparison.candidates import ADAPTIVE, SPARSE
from softsensor.comparison.on_data.comparison import (
    LAST,
    LEAST_SQUARES,
    MEAN,
    SINGLE_TAG,
    HistoryComparison,
    TargetComparison,
)
from softsensor.comparison.on_data.verdict import history_verdicts
from softsensor.comparison.on_model.fitted_sensors import SensorsInLoop
from softsensor.comparison.trials import Outcome
from softsensor.comparison.verdict import Verdict
from softsensor.core.display.text import counted, joined, titled
from softsensor.online import Run
from softsensor.report import charts
from softsensor.report.comparison import Comparison, calls_table, remarks
from softsensor.report.on_data import figures as history_figures
from softsensor.report.on_data.model import model_tables, named_terms
from softsensor.report.on_model.fitted_sensors import SensorLoopReport
from softsensor.report.page import (
    Badge,
    Block,
    Bullets,
    Code,
    Page,
    Paragraph,
    Section,
    Table,
    provenance_section,
)
from softsensor.report.style import INK, MUTED, Pen, pens_for

_BADGES = {"chosen": Badge("chosen", "good"), "failed": Badge("failed", "bad")}
_BASELINE_PENS = {
    MEAN: Pen("#9aa3b0", (1.0, 1.2)),
    LAST: Pen(INK, (4.0, 1.5)),
    LEAST_SQUARES: Pen(MUTED),
    SINGLE_TAG: Pen(MUTED, (4.0, 1.5)),
}
# Figures for more targets than this would take the page past what mail and browsers bear.
_ILLUSTRATED_TARGETS = 4
_LISTED_TAGS = 100


@dataclass(eq=False, repr=False)
class HistoryReport(Comparison):
    """A :class:`Comparison` on logged data, with its sensors in a study's loop if there was one."""

    _result: HistoryComparison
    _loop: Outcome[SensorsInLoop] | None = None
    _commands: dict[str, str] = field(default_factory=dict)

    @cached_property
    def _in_loop(self) -> SensorLoopReport | None:
        judged = self._loop and self._loop.value
        return SensorLoopReport(judged) if judged else None

    @property
    def table(self) -> pd.DataFrame:
        return self._result.table

    @cached_property
    def verdicts(self) -> list[Verdict]:
        return history_verdicts(self._result, self._loop) + (self._in_loop.verdicts if self._in_loop else [])

    @property
    def best(self) -> dict[str, Any]:
        return {each.target: each.chosen.sensor for each in self._result.targets}

    @cached_property
    def _pens(self) -> dict[str, Pen]:
        return pens_for(self._result.calls) | _BASELINE_PENS

    def _rankings(self) -> list[Table]:
        tables = [self._ranking(each) for each in self._result.targets]
        return tables + (self._in_loop._rankings() if self._in_loop else [])

    def _notes(self) -> list[str]:
        targets = self._result.targets
        notes = remarks(
            (entry.name, note) for each in targets for entry in each.entries for note in entry.notes
        )
        return notes + [note for each in targets for note in _tag_notes(each)]

    def _terminal_notes(self) -> list[str]:
        return self._notes() + (self._in_loop._notes() if self._in_loop else [])

    def _details(self) -> list[Table]:
        return [table for each in self._result.targets for table in _model(each, each.chosen.name)]

    def _instructions(self) -> list[tuple[str, str]]:
        return [
            (f"To build {each.chosen.name} for {each.target} from all the data:", self._commands[each.target])
            for each in self._result.targets
            if each.target in self._commands
        ]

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
            f"Ranked on {len(periods.validation_rows):,} validation samples in "
            f"{counted(len(periods.starts), 'forward fold')}; the other columns are for "
            f"{len(periods.test_rows):,} later test samples. Frozen is without laboratory updates after "
            "training. Covered is the share of samples inside the 90% prediction interval."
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
            "models": {each.target: _model_results(each) for each in result.targets},
            "fit": self._commands,
            **({"loop": self._in_loop._results()} if self._in_loop else {}),
            "skipped": result.skipped,
            "notes": result.data.notes,
            "quality": result.data.quality,
            "estimators": result.calls,
            **vars(result.provenance),
        }

    def _page(self) -> Page:
        result, data = self._result, self._result.data
        ranking = [*map(self._ranking, result.targets), *self._note_blocks()]
        for lead, command in self._instructions():
            ranking += [Paragraph(lead), Code(command)]
        if len(result.targets) > _ILLUSTRATED_TARGETS:
            ranking.append(Paragraph(f"Only the first {_ILLUSTRATED_TARGETS} targets have figures below."))
        sections = [Section("Ranking", ranking)]
        for each in result.targets[:_ILLUSTRATED_TARGETS]:
            sections += self._illustrate(each, f": {each.target}" if len(result.targets) > 1 else "")
        sections += [
            *(self._in_loop.sections() if self._in_loop else []),
            Section("Data quality", [Bullets([note.strip() for note in data.notes]), self._quality()]),
            provenance_section(result.provenance, calls_table(result.calls)),
        ]
        subtitle = f"{counted(data.X.shape[1], 'tag')} and {counted(len(data.X), 'row')}"
        if isinstance(data.X.index, pd.DatetimeIndex):
            subtitle += f", from {data.X.index[0]:%Y-%m-%d} to {data.X.index[-1]:%Y-%m-%d}"
        title = f"{joined(data.y, 3)}: estimators compared"
        return Page(title, f"{subtitle}, replayed in time order", self.verdicts, sections)

    def _quality(self) -> Table:
        result, quality, caption = self._result, self._result.data.quality, ""
        if len(quality) > _LISTED_TAGS:
            used = [tag for each in result.targets for tag in each.chosen.used_tags]
            quality = quality[quality.index.isin([*used, *result.data.y])]
            caption = "The targets, and the tags that the chosen estimators use. results.json has every tag."
        return Table.of(quality.loc[:, (quality.notna() & (quality != "")).any()], caption)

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
        for name in _explained(result):
            sections.append(
                Section(f"{name}{suffix}: check it against the plant", _model(result, name), minor=True)
            )
        return sections


def _model(result: TargetComparison, name: str) -> list[Table]:
    sensor = result.entry(name).sensor
    return [] if sensor is None else model_tables(sensor)


def _explained(result: TargetComparison) -> list[str]:
    """Return the estimators whose gains are shown: the chosen one, and those made to be read."""
    tried = [entry.name for entry in result.entries]
    names = dict.fromkeys([result.chosen.name, ADAPTIVE, SPARSE, SINGLE_TAG])
    return [name for name in names if name in tried and _model(result, name)]


def _model_results(result: TargetComparison) -> dict[str, Any]:
    return {
        name: [
            [dict(zip(table.header, row, strict=True)) for row in table.rows]
            for table in _model(result, name)
        ]
        for name in _explained(result)
    }


def _tag_notes(result: TargetComparison) -> list[str]:
    """Name the tags and delays of the estimators that read only a few, and say which had a shortlist."""
    notes = []
    for entry in result.entries:
        is_sparse = entry.name in (SPARSE, SINGLE_TAG)
        if is_sparse and entry.sensor is not None and (terms := named_terms(entry.sensor)):
            notes.append(f"{entry.name} estimates {result.target} from {joined(terms)}.")
    if narrowed := [entry for entry in result.entries if entry.shortlisted and entry.sensor is not None]:
        notes.append(
            f"{joined(entry.name for entry in narrowed)} cannot drop tags, so for {result.target} each "
            "fit was given a shortlist, made from its own training rows."
        )
    return notes


def _period_starts(result: TargetComparison) -> dict[str, Any]:
    periods, index = result.periods, result.periods.y.index
    starts = {"training": index[0], "validation": index[periods.validation], "test": index[periods.test]}
    return starts | {"folds": index[list(periods.starts)]}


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
