"""The tables and figures of estimators in a loop, whether they were fitted to a model or to data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from softsensor.comparison.on_model.bench import Bench
from softsensor.comparison.on_model.entry import DRAWS, StudyEntry
from softsensor.comparison.on_model.lasting_error import RUNS
from softsensor.comparison.on_model.standing import CONTROL, EXACT, MARGINAL_PEAK
from softsensor.core.display.text import joined, titled, with_unit
from softsensor.report.comparison import Comparison, remarks
from softsensor.report.on_model import figures
from softsensor.report.on_model.figures import TEST_TITLES
from softsensor.report.page import Badge, Block, Bullets, Paragraph, Section, Table
from softsensor.report.style import INK, Pen, pens_for
from softsensor.robust import LoopAnalysis

_LEADERS = 3
# Of a terminal's 100 columns, the ranking has this many for the outputs' lasting errors. If they need more,
# it shows them as one figure. A number takes up to eight.
_ROOM_FOR_OUTPUTS, _NUMBER_WIDTH = 35, 8
_KEPT = ("peak_frequencies", "offset", "control_offset", "noise_gain", "curves")
_ON_STABILITY = ("stability_margin", "worst_combination", "worst_errors", "caveats")


class LoopReport(Comparison):
    """A :class:`Comparison` whose ``_result`` ranks its ``entries`` in the loop of its ``bench``."""

    _result: Any

    @property
    def table(self) -> pd.DataFrame:
        return self._result.table

    @cached_property
    def _tables(self) -> "LoopTables":
        return LoopTables(self._result.entries, self._result.bench)

    def _rankings(self) -> list[Table]:
        return [self._tables.ranking()]

    def _loop_results(self) -> dict[str, Any]:
        return {"job": "compare", "verdicts": self.verdicts, "table": self.table, **self._tables.results()}

    def __repr__(self) -> str:
        return "\n".join([self.verdicts[0].headline, _as_text(self._tables.ranking()), *self._notes()])


@dataclass(frozen=True, eq=False)
class LoopTables:
    """Shows a ranking of ``entries``, best first, and what lies behind it."""

    entries: Sequence[StudyEntry]
    bench: Bench

    @cached_property
    def pens(self) -> dict[str, Pen]:
        """A colour for each estimator, and for exact measurements."""
        return {**pens_for(entry.name for entry in self.entries), EXACT: Pen(INK, (4.0, 1.5))}

    def ranking(self) -> Table:
        """Return the figures that decide the order, and no more, so that it fits a terminal."""
        bench, plant, entries = self.bench, self.bench.study.plant, self.entries
        exact = [StudyEntry(EXACT, closed=bench.exact)] if bench.exact.analysis else []
        rows = [*entries, *exact]
        columns: dict[str, list[Any]] = {"Estimator": [entry.name for entry in rows]}
        headings = [titled(name, plant.units.get(name)).split() for name in plant.outputs]
        if sum(max(_NUMBER_WIDTH, *map(len, words)) + 1 for words in headings) > _ROOM_FOR_OUTPUTS:
            columns["Lasting error / scale"] = [bench.scaled(entry.lasting) for entry in rows]
        else:
            columns |= self._by_output("Lasting", [entry.lasting for entry in rows])
        if any(entry.analysis for entry in rows):
            columns["Control μ"] = [entry.peak(CONTROL) for entry in rows]
            columns["Margin"] = [entry.analysis and entry.analysis.stability_margin for entry in rows]
        if any(entry.wrong_model_runs is not None for entry in entries):
            columns["Wrong model: lasting ×"] = [self._growth(entry) for entry in rows]
        if any(entry.wrong_model_peaks for entry in entries):
            columns["Wrong model: μ"] = [entry.wrong_model_peak for entry in rows]
        columns["Result"] = [Badge(each.standing, each.tone) for each in entries]
        columns["Result"] += ["reference"] * len(exact)
        cells = list(zip(*columns.values(), strict=True))
        return Table(list(columns), cells, self._ranking_caption(list(columns)), self.pens, entries[0].name)

    def sections(self) -> list[Section]:
        """Return the sections on the lasting error, robustness and stability, where there is any to show."""
        blocks = {
            "Lasting error": self._lasting(),
            "Robustness": self._robustness(),
            "Stability": self._stability(),
        }
        return [Section(title, each) for title, each in blocks.items() if each]

    def results(self) -> dict[str, Any]:
        """Return the part of ``results.json`` that is about the loops."""
        exact = self.bench.exact.analysis
        loops = {
            entry.name: {key: getattr(entry.analysis, key) for key in _KEPT + _ON_STABILITY}
            | {"controller": _pids(entry), "wrong_model_peaks": entry.wrong_model_peaks}
            for entry in self.entries
            if entry.analysis is not None
        }
        return {
            "units": self.bench.study.plant.units,
            "exact_measurements": None if exact is None else exact.peaks,
            "exact_stability": None if exact is None else {key: getattr(exact, key) for key in _ON_STABILITY},
            "loops": loops,
        }

    @property
    def _analyses(self) -> dict[str, LoopAnalysis]:
        return {entry.name: entry.analysis for entry in self.entries if entry.analysis is not None}

    def _by_output(self, title: str, errors: Sequence[pd.Series | None]) -> dict[str, list[Any]]:
        plant = self.bench.study.plant
        return {
            titled(f"{title} {name}", plant.units.get(name)): [None if e is None else e[name] for e in errors]
            for name in plant.outputs
        }

    def _growth(self, entry: StudyEntry) -> float | None:
        own = self.bench.scaled(entry.lasting)
        if entry.wrong_model_runs is None or not 0 < own < np.inf:
            return None
        return self.bench.scaled(entry.wrong_model_lasting) / own

    def _ranking_caption(self, columns: list[str]) -> str:
        parts = [
            "Lasting: the RMS error once the loop has settled on the estimate, with sensor noise; ∞ if it "
            "cannot always settle." + " It is that before the bias update." * bool(self.bench.corrected)
        ]
        if "Margin" in columns:
            parts.append(
                f"Control μ passes below 1 and is marginal below {MARGINAL_PEAK}. Margin: how many times the "
                "stated uncertainty the loop surely survives."
            )
        if any(name.startswith("Wrong model") for name in columns):
            parts.append(
                f"Wrong model: built from a model with {100 * self.bench.study.model_error:g}% error in "
                f"each gain (median of {DRAWS} draws); the result counts that too."
            )
        return " ".join(parts)

    def _lasting(self) -> list[Block]:
        entries, study = [entry for entry in self.entries if entry.lasting is not None], self.bench.study
        if not entries:
            return []
        columns = self._by_output("Ideal", [entry.lasting_ideal for entry in entries])
        columns |= self._by_output("In service", [entry.lasting for entry in entries])
        wrong = [entry.wrong_model_lasting for entry in entries]
        if any(each is not None for each in wrong):
            columns |= self._by_output("Wrong model", wrong)
        allowed = joined(
            f"{with_unit(size, study.plant.units.get(str(name)))} in {name}"
            for name, size in self.bench.allowed.items()
        )
        text = (
            "A controller brings the estimate to its setpoint, so the product misses the setpoint by the "
            "estimator's steady error. The loop is settled on the "
            f"{'linear' if study.model is None else 'nonlinear'} model at {RUNS} random setpoints and "
            f"disturbances. The error that is allowed is {allowed}."
        )
        if self.bench.corrected:
            text += " These are the errors that the bias update has to remove."
        caption = (
            "Root mean square over the runs. Ideal: with exact sensors, inputs and gains. In service: each "
            "sensor is off by a draw of its noise, and each stated error in an input or a gain is drawn "
            "within its limits. ∞ means that an estimate could not be brought to its setpoint."
        )
        rows = list(zip([entry.name for entry in entries], *columns.values(), strict=True))
        return [Paragraph(text), Table(["Estimator", *columns], rows, caption, self.pens)]

    def _robustness(self) -> list[Block]:
        analyses, exact, unit = self._analyses, self.bench.exact.analysis, self.bench.study.plant.time_unit
        if not analyses:
            return []
        leaders = dict(list(analyses.items())[:_LEADERS]) | ({} if exact is None else {EXACT: exact})
        text = (
            "μ is the worst error at each frequency, as a share of what is allowed: a curve that stays "
            "below 1 passes. The estimation tests judge the estimate while the true outputs are under "
            "control, without and with uncertainty; the control test closes the loop on the estimate. All "
            "three count sensor noise and run down to steady state, where the control curve is the offset "
            "over what is allowed."
        )
        rows = [
            [name, *(each.peaks[test] for test in TEST_TITLES), _driver(each), *self._noise_gains(each)]
            for name, each in (analyses | leaders).items()
        ]
        header = [
            "Estimator",
            *(f"μ {title.lower()}" for title in TEST_TITLES.values()),
            "Drives the control peak",
        ]
        header += [f"Noise gain to {name}" for name in self.bench.study.plant.outputs]
        caption = (
            "The peak of each test; ∞ is an unstable loop. The noise gain is the estimate's noise for one "
            "unit of noise on every measurement."
        )
        return [
            Paragraph(text, "How to read these"),
            figures.mu_by_test(leaders, self.pens, unit),
            figures.mu_by_estimator(analyses, self.pens, unit),
            Table(header, rows, caption, self.pens),
        ]

    def _noise_gains(self, analysis: LoopAnalysis) -> pd.Series:
        return analysis.noise_gain.reindex(self.bench.study.plant.outputs)

    def _stability(self) -> list[Block]:
        entries = [*self.entries, StudyEntry(EXACT, closed=self.bench.exact)]
        analyses = {entry.name: entry.analysis for entry in entries if entry.analysis is not None}
        if not analyses:
            return []
        rows = [[name, each.stability_margin, _worst(each)] for name, each in analyses.items()]
        caption = (
            "The loop is surely stable while every stated error stays within the margin times its size, at "
            "all frequencies. Below 1, the stated errors themselves may make it unstable."
        )
        blocks: list[Block] = [
            Table(["Estimator", "Stability margin", "Worst combination"], rows, caption, self.pens)
        ]
        said = [(name, note) for name, each in self._analyses.items() for note in each.caveats]
        blocks += [Bullets(remarks(said))] if said else []
        return blocks + ([] if self.bench.tuning is None else [self._tunings(entries)])

    def _tunings(self, entries: Sequence[StudyEntry]) -> Table:
        unit = self.bench.study.plant.time_unit
        titles = {"output": "Holds", "input": "Moves", "gain": "Gain"}
        titles |= {
            f"{kind}_time": f"{kind.capitalize()} time ({unit})" for kind in ("integral", "derivative")
        }
        header = ["Estimator", *titles.values()]
        rows = [[each.name, *(pid[key] for key in titles)] for each in entries for pid in _pids(each) or ()]
        return Table(
            header, rows, "The study gives no controller, so one was tuned for each estimator.", self.pens
        )


def _pids(entry: StudyEntry) -> list[Mapping[str, Any]] | None:
    controller = entry.closed.loop and entry.closed.loop.controller
    return [vars(each) for each in controller] if isinstance(controller, tuple) else None


def _worst(analysis: LoopAnalysis) -> str:
    if not analysis.stable:
        return "none is needed: the loop is unstable as it is"
    return analysis.worst_combination.removeprefix("The worst combination is ").removesuffix(".")


def _driver(analysis: LoopAnalysis) -> str | None:
    shares = analysis.drivers[CONTROL]
    return f"{shares.idxmax()} ({shares.max():.0%})" if shares.max() > 0 else None


def _as_text(table: Table) -> str:
    """Return a table as plain text, with each word of a heading on a line of its own to keep it narrow."""
    words = [title.split() for title in table.header]
    depth = max(map(len, words))
    lines = [list(line) for line in zip(*([""] * (depth - len(each)) + each for each in words), strict=True)]
    lines += [
        [cell.text if isinstance(cell, Badge) else table.show(cell, k) for k, cell in enumerate(row)]
        for row in table.rows
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
