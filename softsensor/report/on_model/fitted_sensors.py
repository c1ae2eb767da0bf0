"""The report of sensors that were fitted to data, in a study's loop."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from softsensor.comparison.on_model.fitted_sensors import SensorsInLoop
from softsensor.comparison.verdict import Verdict
from softsensor.core.display.text import counted
from softsensor.report.on_model.loop_tables import LoopReport
from softsensor.report.page import Page, Section, provenance_section


@dataclass(eq=False, repr=False)
class SensorLoopReport(LoopReport):
    """A :class:`Comparison` of fitted sensors in a loop. Its sections can also join another report."""

    _result: SensorsInLoop

    @cached_property
    def verdicts(self) -> list[Verdict]:
        return [self._result.verdict]

    @property
    def best(self) -> dict[str, Any]:
        return dict(self._result.sensors[self._result.entries[0].name])

    def sections(self) -> list[Section]:
        """Return the ranking in the loop, and what lies behind it."""
        title = f"In the loop of {self._result.bench.study.name}"
        details = [Section(each.title, each.blocks, minor=True) for each in self._tables.sections()]
        return [Section(title, [*self._rankings(), *self._note_blocks()]), *details]

    def _results(self) -> dict[str, Any]:
        return self._loop_results() | vars(self._result.provenance)

    def _page(self) -> Page:
        result = self._result
        subtitle = f"{counted(len(result.entries), 'sensor')} fitted to logged data"
        sections = [*self.sections(), provenance_section(result.provenance)]
        return Page(f"{result.bench.study.name}: sensors in the loop", subtitle, self.verdicts, sections)
