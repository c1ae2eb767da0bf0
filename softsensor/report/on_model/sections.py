"""The report of a comparison on a plant model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from softsensor.comparison.on_model import comparison as standings
from softsensor.comparison.on_model.comparison import EXACT, StudyComparison
from softsensor.comparison.on_model.verdict import study_verdict
from softsensor.comparison.verdict import Tone, Verdict
from softsensor.core.text import counted, joined, titled
from softsensor.report import charts
from softsensor.report.comparison import Comparison, calls_table, remarks
from softsensor.report.on_model import figures as study_figures
from softsensor.report.on_model.figures import TEST_TITLES
from softsensor.report.page import Badge, Block, Bullets, Page, Paragraph, Section, Table, provenance_section
from softsensor.report.style import INK, Pen, pens_for
from softsensor.robust import LoopAnalysis

_TONES: dict[str, Tone] = {
    standings.PASSES: "good",
    standings.CONTROLS: "good",
    standings.MISSES: "caution",
    standings.UNTESTED: "caution",
    standings.UNSTABLE: "bad",
    standings.FAILED: "bad",
}
_LEADERS = 3


@dataclass(eq=False, repr=False)
class StudyReport(Comparison):
    """A :class:`Comparison` on a study."""

    _result: StudyComparison

    @property
    def table(self) -> pd.DataFrame:
        return self._result.table

    @cached_property
    def verdicts(self) -> list[Verdict]:
        return [study_verdict(self._result)]

    @property
    def best(self) -> dict[str, Any]:
        return dict.fromkeys(self._result.study.plant.outputs, self._result.entries[0].estimator)

    @cached_property
    def _pens(self) -> dict[str, Pen]:
        return {**pens_for(entry.name for entry in self._result.entries), EXACT: Pen(INK, (4.0, 1.5))}

    @property
    def _analyses(self) -> dict[str, LoopAnalysis]:
        return {entry.name: entry.analysis for entry in self._result.entries if entry.analysis is not None}

    def _rankings(self) -> list[Table]:
        plant, exact = self._result.study.plant, self._result.exact
        tests = [] if exact is None else list(TEST_TITLES)
        header = ["Estimator", *(titled(f"RMSE {name}", plant.units.get(name)) for name in plant.outputs)]
        header += [f"μ {TEST_TITLES[test].lower()}" for test in tests]
        columns = [f"rmse_{output}" for output in plant.outputs] + tests
        rows = [
            [name, *row[columns], Badge(row["standing"], _TONES[row["standing"]])]
            for name, row in self.table.iterrows()
        ]
        caption = "Ranked by RMSE, each output counted in units of its scale."
        if exact is not None:
            rows.append(
                [EXACT, *[None] * len(plant.outputs), *(exact.peaks[test] for test in tests), "reference"]
            )
            caption = (
                "Ranked by the μ tests passed, then by RMSE; those that miss the control test, by its peak. "
                f"Peaks are over {exact.band[0]:.3g} to {exact.band[1]:.3g} rad/{plant.time_unit}, and ∞ "
                "is an unstable loop."
            )
        return [Table([*header, "Result"], rows, caption, self._pens, self._result.entries[0].name)]

    def _results(self) -> dict[str, Any]:
        result, kept = self._result, ("peak_frequencies", "offset", "control_offset", "noise_gain", "curves")
        return {
            "job": "compare",
            "verdicts": self.verdicts,
            "table": self.table,
            "units": result.study.plant.units,
            "exact_measurements": None if result.exact is None else result.exact.peaks,
            "loops": {
                name: {key: getattr(each, key) for key in kept} for name, each in self._analyses.items()
            },
            "estimators": result.calls,
            **vars(result.provenance),
        }

    def _page(self) -> Page:
        result, plant = self._result, self._result.study.plant
        sections = [Section("Ranking", [*self._rankings(), *self._note_blocks()])]
        if self._analyses:
            sections.append(Section("Robustness", self._robustness()))
        if result.responses:
            sections.append(Section("Closed-loop responses", self._responses()))
        sections.append(Section("Steady-state accuracy", self._accuracy()))
        if result.influence is not None:
            name = result.entries[0].name
            bars = charts.influence_bars(result.influence, plant.units, name, self._pens[name])
            sections.append(Section("Which tags matter", [bars]))
        sections.append(provenance_section(result.provenance, calls_table(result.calls)))
        subtitle = (
            f"{counted(len(result.entries), 'estimator')} of {joined(plant.outputs)} from "
            f"{counted(len(plant.measurements), 'measurement')}, calibrated on {len(result.calibration)} runs"
        )
        return Page(f"{result.study.name}: estimators compared", subtitle, self.verdicts, sections)

    def _robustness(self) -> list[Block]:
        analyses, exact, unit = self._analyses, self._result.exact, self._result.study.plant.time_unit
        leaders = dict(list(analyses.items())[:_LEADERS]) | ({} if exact is None else {EXACT: exact})
        return [
            Paragraph(
                "μ is the worst error at each frequency, as a share of what is allowed: a curve that stays "
                "below 1 passes. The estimation tests judge the estimate while the true outputs are under "
                "control, without and with uncertainty; the control test closes the loop on the estimate. "
                "A control curve that climbs towards the left shows a steady offset. Estimators fitted to "
                "a few noisy runs always have some, which laboratory updates remove in service.",
                "How to read these",
            ),
            study_figures.mu_by_test(leaders, self._pens, unit),
            study_figures.mu_by_estimator(analyses, self._pens, unit),
            self._drivers(),
        ]

    def _drivers(self) -> Table:
        plant, rows = self._result.study.plant, []
        for name, analysis in self._analyses.items():
            shares = analysis.drivers["robust_control"]
            driver = f"{shares.idxmax()} ({shares.max():.0%})" if shares.max() > 0 else None
            offsets, noise = analysis.offset.abs().max(axis=1), analysis.noise_gain
            rows.append([name, driver, *offsets.reindex(plant.outputs), *noise.reindex(plant.outputs)])
        header = ["Estimator", "Drives the control peak"]
        header += [titled(f"Offset in {name}", plant.units.get(name)) for name in plant.outputs]
        header += [f"Noise gain to {name}" for name in plant.outputs]
        caption = (
            "The offset is the largest lasting error after one setpoint or disturbance changes by its stated "
            "size. The noise gain is the estimate's noise for one unit of noise on every measurement."
        )
        return Table(header, rows, caption, self._pens)

    def _responses(self) -> list[Block]:
        study, outcomes = self._result.study, self._result.responses
        runs = {name: each.value for name, each in outcomes.items() if each.value is not None}
        changes = study.scenario.steps.items() if study.scenario else ()
        steps = sorted((time, name, value) for name, moves in changes for time, value in moves.items())
        story = joined(
            f"{name}{' setpoint' * (name in study.plant.outputs)} to {value:.4g} at {time:.4g}"
            for time, name, value in steps
        )
        model = "linear" if study.model is None else "nonlinear"
        caption = (
            f"The true outputs of the {model} model with the loop closed on each estimate. Steps: {story}. "
            "An offset that stands from the start is the error that noisy calibration runs left in the "
            "estimator's constant term; the μ tests leave it out."
        )
        blocks: list[Block] = (
            [study_figures.responses(runs, study.plant, self._pens, caption)] if runs else []
        )
        notes = remarks(
            (name, note) for name, each in outcomes.items() for note in (each.error, *each.warnings)
        )
        return [*blocks, Bullets(notes)] if notes else blocks

    def _accuracy(self) -> list[Block]:
        result, plant = self._result, self._result.study.plant
        estimates = {entry.name: entry.estimates for entry in result.entries if entry.estimates is not None}
        text = (
            f"{len(result.fresh)} fresh steady states, drawn at random over the calibration ranges, with the "
            "same measurement noise. No estimator saw them. Brosilow and Kalman estimators that read the "
            "plant's inputs get them free of error here, which flatters them; the robust μ tests do not."
        )
        figures = [
            charts.parity(
                result.fresh[output].to_numpy(),
                {name: table[output].to_numpy() for name, table in estimates.items()},
                self._pens,
                titled(output, plant.units.get(output)),
            )
            for output in plant.outputs
        ]
        return [Paragraph(text), *figures]
