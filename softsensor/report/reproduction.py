"""The page of ``softsensor reproduce``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from matplotlib import ticker

from softsensor.comparison.record import Provenance
from softsensor.comparison.verdict import Verdict
from softsensor.papers.finding import Curves, Finding
from softsensor.report.document import Report
from softsensor.report.drawing import label, logarithmic, mark_level, sheet, short
from softsensor.report.page import Badge, Block, Figure, Page, Paragraph, Section, Table, provenance_section
from softsensor.report.style import Pen, pens_for

_BADGES = {
    "agrees": Badge("Agrees", "good"),
    "partly": Badge("Partly agrees", "caution"),
    "differs": Badge("Differs", "bad"),
}


@dataclass(eq=False, repr=False)
class ReproductionReport(Report):
    """The findings of each paper, by its citation."""

    papers: Mapping[str, Sequence[Finding]]
    provenance: Provenance

    @property
    def verdict(self) -> Verdict:
        """How many findings reproduce, and which do not."""
        findings = [(paper, finding) for paper, group in self.papers.items() for finding in group]
        others = [(paper, finding) for paper, finding in findings if finding.agreement != "agrees"]
        return Verdict(
            f"{len(findings) - len(others)} of {len(findings)} published findings reproduce in full.",
            "caution" if others else "good",
            tuple(
                f"{paper}: {sum(each.agreement == 'agrees' for each in group)} of {len(group)} agree."
                for paper, group in self.papers.items()
            ),
            tuple(f"{paper}, {f.title} ({_BADGES[f.agreement].text.lower()})." for paper, f in others),
        )

    def _results(self) -> dict[str, Any]:
        return {"job": "reproduce", "verdict": self.verdict, "papers": self.papers, **vars(self.provenance)}

    def _page(self) -> Page:
        sections = []
        for paper, findings in self.papers.items():
            summary = Table(["Finding", "Result"], [[f.title, _BADGES[f.agreement]] for f in findings])
            sections += [Section(paper, [summary]), *map(_section, findings)]
        sections.append(provenance_section(self.provenance))
        return Page("The papers, reproduced", "Published results beside ours", [self.verdict], sections)


def _section(finding: Finding) -> Section:
    blocks: list[Block] = [Paragraph(finding.claim, "The paper"), Paragraph(finding.result, "Here")]
    if finding.table is not None:
        table = Table.of(finding.table, digits=4)
        header = [title[:1].upper() + title[1:] if title[:1].isascii() else title for title in table.header]
        quoted = [k for k, title in enumerate(header) if "published" in title.lower()]
        blocks.append(replace(table, header=header, quoted=quoted))
    pens = pens_for(dict.fromkeys(name for curves in finding.curves for name in curves.data))
    columns = 3 if len(finding.curves) % 3 == 0 else min(len(finding.curves), 2)
    for start in range(0, len(finding.curves), columns or 1):
        blocks.append(curves_figure(finding.curves[start : start + columns], pens))
    return Section(finding.title, blocks, minor=True, badge=_BADGES[finding.agreement])


def curves_figure(group: Sequence[Curves], pens: Mapping[str, Pen]) -> Figure:
    """Draw sets of curves side by side, under one key."""
    with sheet(len(group), len(group), 2.7) as drawing:
        for panel, curves in zip(drawing.panels, group, strict=True):
            logarithmic(panel, "x" * curves.log_x + "y" * curves.log_y)
            for name, values in curves.data.items():
                values = (values.where(values > 0) if curves.log_y else values).dropna()
                marker = "o" if curves.markers else None
                panel.plot(values.index, values, marker=marker, markersize=4, **pens[str(name)].line())
            if pd.api.types.is_integer_dtype(curves.data.index) and not curves.log_x:
                panel.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
            if curves.limit is not None:
                mark_level(panel, curves.limit)
            label(panel, short(curves.title, 110 // len(group)), curves.x_label, curves.y_label)
        legend = {str(name): pens[str(name)] for curves in group for name in curves.data}
        return replace(drawing.finish("; ".join(curves.title for curves in group), legend), captioned=False)
