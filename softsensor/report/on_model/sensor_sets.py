"""The page of ``softsensor select``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import ticker

from softsensor.comparison.on_model.sensor_sets import Selection
from softsensor.report.document import Report
from softsensor.report.drawing import label, logarithmic, sheet, short
from softsensor.report.page import Block, Bullets, Figure, Page, Paragraph, Section, Table, provenance_section
from softsensor.report.style import MUTED, Pen, pens_for
from softsensor.soc import Loss, LossPart

_PEN, _CHOSEN = (Pen(pen.colour, shape="dot") for pen in pens_for(["other", "chosen"]).values())
_MOST_TICKS = 45
_MOST_NAMES = 12


@dataclass(eq=False, repr=False)
class SelectionReport(Report):
    """Which sensors to install, as a page."""

    selection: Selection

    def _results(self) -> dict[str, Any]:
        return self.selection.to_dict()

    def _page(self) -> Page:
        found = self.selection
        sections = [
            Section("The best sets", [best_table(found), _places(found)]),
            Section("What each further sensor buys", [_loss_curve(found), count_table(found)]),
            Section("What to hold constant", _combination(found)),
            Section("If a sensor fails", [_failures(found)]),
            Section("Why these sensors", [_profiles(found)]),
            provenance_section(found.provenance),
        ]
        return Page("Which sensors to install", found.name, [found.verdict], sections)


def best_table(found: Selection) -> Table:
    """Return the best sets of the size asked for."""
    rows = [
        [rank, ", ".join(s.measurements), s.loss, _proof(s.gap)]
        for rank, (_, s) in enumerate(found.best.iterrows(), 1)
    ]
    caption = f"Ranked by {found.measure}. A loss of 1 is one output off by its allowed deviation."
    return Table(["Rank", "Sensors", "Loss", "Proof"], rows, caption, digits=4)


def count_table(found: Selection) -> Table:
    """Return the best set of each size."""
    table, rows = found.by_count, []
    saved = -table.loss.diff() / table.index.to_series().diff()
    for count, best in table.iterrows():
        names = ", ".join(best.measurements) if len(best.measurements) <= _MOST_NAMES else "…"
        rows.append([count, best.loss, saved[count], _proof(best.gap), names])
    caption = "The best set of each size, which need not hold the smaller ones."
    if table.index[-1] > _MOST_NAMES:
        caption += " results.json lists the large sets."
    return Table(["Sensors", "Loss", "Saved per sensor", "Proof", "Best set"], rows, caption)


def _proof(gap: float) -> str:
    return "proven" if gap == 0 else f"within {max(gap, 0.001):.1%}"


def _along_candidates(panel: Any, found: Selection) -> None:
    names = found.candidates.index
    shown = np.arange(0, len(names), -(-len(names) // _MOST_TICKS))
    texts = [short(name, 16) for name in names[shown]]
    panel.set_xticks(shown, texts, rotation=90 if sum(map(len, texts)) > 80 else 0)
    panel.set_xlim(-0.7, len(names) - 0.3)


def _places(found: Selection) -> Figure:
    sets, names = found.by_count.measurements, found.candidates.index
    sets = sets[(sets.index < len(names)) | (sets.index == found.H.shape[1])]
    with sheet(height=0.9 + 0.17 * len(sets)) as drawing:
        (panel,) = drawing.panels
        for row, members in enumerate(sets):
            pen = _CHOSEN if len(members) == found.H.shape[1] else _PEN
            panel.plot(
                names.get_indexer(members), [row] * len(members), **pen.dots(7 if len(names) < 90 else 3)
            )
        panel.set_yticks(range(len(sets)), map(str, sets.index))
        panel.set_ylim(len(sets) - 0.4, -0.6)
        _along_candidates(panel, found)
        label(panel, "Where the sensors sit", y="Sensors")
        legend = {"The size asked for": _CHOSEN, "Other sizes": _PEN}
        return drawing.finish("The best set of each size among the candidates, in the study's order.", legend)


def _loss_curve(found: Selection) -> Figure:
    table, count = found.by_count, found.H.shape[1]
    with sheet(height=2.5) as drawing:
        (panel,) = drawing.panels
        panel.plot(table.index, table.loss, marker="o", markersize=4, **_PEN.line())
        panel.vlines(table.index, table.loss * (1 - table.gap), table.loss, color=_PEN.colour, linewidth=0.8)
        panel.plot(count, table.loss[count], **_CHOSEN.dots(9))
        if table.loss.max() > 30 * table.loss.min() > 0:
            logarithmic(panel, "y")
        else:
            panel.set_ylim(bottom=0)
        panel.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        label(panel, found.measure.capitalize(), "Sensors", "Loss")
        unproven = " A line reaches down to what an unproven size could still attain." * bool(table.gap.any())
        return drawing.finish("The least loss for each number of sensors." + unproven)


def _combination(found: Selection) -> list[Block]:
    parts: dict[str, Loss | LossPart] = {
        "Disturbances": found.loss.disturbance,
        "Measurement errors": found.loss.noise,
        "Both": found.loss,
    }
    rows = [[source, part.worst_case, part.average] for source, part in parts.items()]
    caption = (
        "The loss with these held. In the worst case all errors together have their stated size; in the "
        "average each has its own, so it can be the larger. Both rest on a linear model."
    )
    return [
        Paragraph(
            "Control these combinations c = H y with integral action. Any independent mixture of them has "
            "the same loss."
        ),
        Bullets(found.equations),
        Table(["Source", "Worst-case loss", "Average loss"], rows, caption),
    ]


def _failures(found: Selection) -> Table:
    rows = [["None", found.loss.worst_case], *map(list, found.failures.items())]
    return Table(
        ["Failed sensor", "Worst-case loss"],
        rows,
        "With the other sensors combined anew; ∞ if they cannot do.",
    )


def _profiles(found: Selection) -> Figure:
    table = found.candidates
    span = (table.variation + table.noise).where(lambda span: span > 0)
    curves = {
        "Response to the inputs": table.gain / span,
        "Share of its span that disturbances cause": table.variation / span,
    }
    with sheet(2, height=1.7, sharex=True) as drawing:
        for panel, (title, values) in zip(drawing.panels, curves.items(), strict=True):
            colours = np.where(table.chosen, _CHOSEN.colour, MUTED)
            panel.bar(np.arange(len(table)), values.fillna(0), color=colours, width=0.7)
            label(panel, title)
        _along_candidates(drawing.panels[-1], found)
        caption = (
            "A candidate's span is its optimal variation plus its error. Above: how many spans it moves "
            "when the inputs are wrong by a loss of 1. Below: a high share marks a sensor that mostly sees "
            "disturbances, which can serve to correct the others."
        )
        return drawing.finish(caption, {"Chosen": _CHOSEN})
