"""The report of a comparison on a plant model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from softsensor.comparison.on_model.comparison import StudyComparison
from softsensor.comparison.on_model.verdict import study_verdict
from softsensor.comparison.verdict import Verdict
from softsensor.core.display.text import counted, joined, titled
from softsensor.report import charts
from softsensor.report.comparison import calls_table, remarks
from softsensor.report.on_model import figures as study_figures
from softsensor.report.on_model.loop_tables import LoopReport
from softsensor.report.page import Block, Bullets, Page, Paragraph, Section, Table, provenance_section


@dataclass(eq=False, repr=False)
class StudyReport(LoopReport):
    """A :class:`Comparison` on a study."""

    _result: StudyComparison

    @cached_property
    def verdicts(self) -> list[Verdict]:
        return [study_verdict(self._result)]

    @property
    def best(self) -> dict[str, Any]:
        return dict.fromkeys(self._result.study.plant.outputs, self._result.entries[0].estimator)

    def _results(self) -> dict[str, Any]:
        result = self._result
        sampling = [
            {"estimator": name, "every": every, "robust_control": peak}
            for name, peaks in result.sampling.iterrows()
            for every, peak in peaks.items()
        ]
        return (
            self._loop_results()
            | {"sampling": sampling, "estimators": result.calls}
            | vars(result.provenance)
        )

    def _page(self) -> Page:
        result, plant = self._result, self._result.study.plant
        sections = [Section("Ranking", [*self._rankings(), *self._note_blocks()])]
        sections += self._tables.sections()
        if not result.sampling.empty:
            sections.append(Section("How often to sample", self._sampling()))
        if result.responses:
            sections.append(Section("Closed-loop responses", self._responses()))
        sections.append(Section("Steady-state accuracy", self._accuracy()))
        if result.influence is not None:
            name = result.entries[0].name
            bars = charts.influence_bars(result.influence, plant.units, name, self._tables.pens[name])
            sections.append(Section("Which tags matter", [bars]))
        sections.append(provenance_section(result.provenance, calls_table(result.calls)))
        subtitle = (
            f"{counted(len(result.entries), 'estimator')} of {joined(plant.outputs)} from "
            f"{counted(len(plant.measurements), 'measurement')}, calibrated on {len(result.calibration)} runs"
        )
        return Page(f"{result.study.name}: estimators compared", subtitle, self.verdicts, sections)

    def _sampling(self) -> list[Block]:
        peaks, unit, loop = self._result.sampling, self._result.study.plant.time_unit, self._result.bench.loop
        text = (
            "A bias update adds the laboratory's or an analyser's correction to the estimate. It removes "
            "errors that change more slowly than the samples come, and no others. Take the longest time "
            "between samples at which the peak is below 1."
        )
        caption = "The peak of μ for robust control, with each estimator's own controller."
        if loop is not None and loop.bias_update is None:
            caption += (
                " Results arrive at once and are applied in full; state your own delay and gain in the study."
            )
        header = [f"Every {every:g} {unit}" if np.isfinite(every) else "No update" for every in peaks.columns]
        rows = [[name, *row] for name, row in peaks.iterrows()]
        return [Paragraph(text), Table(["Estimator", *header], rows, caption, self._tables.pens)]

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
            "estimator's constant term; the lasting error counts it, and the μ tests do not."
        )
        blocks: list[Block] = (
            [study_figures.responses(runs, study.plant, self._tables.pens, caption)] if runs else []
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
            "same measurement noise. No estimator saw them. The model-based estimators have the exact model "
            "and exact inputs here, which flatters them, so these figures do not decide the ranking."
        )
        header = ["Estimator", *(titled(f"RMSE {name}", plant.units.get(name)) for name in plant.outputs)]
        rows = [[entry.name, *entry.rmse] for entry in result.entries if entry.rmse is not None]
        figures = [
            charts.parity(
                result.fresh[output].to_numpy(),
                {name: table[output].to_numpy() for name, table in estimates.items()},
                self._tables.pens,
                titled(output, plant.units.get(output)),
            )
            for output in plant.outputs
        ]
        return [Paragraph(text), Table(header, rows, pens=self._tables.pens), *figures]
