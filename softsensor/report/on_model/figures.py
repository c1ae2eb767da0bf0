"""The figures of a comparison on a plant model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from softsensor.core.display.text import titled
from softsensor.plants import LinearPlant
from softsensor.report.drawing import label, logarithmic, mark_level, multiples, sheet
from softsensor.report.page import Figure
from softsensor.report.style import MUTED, Pen
from softsensor.robust import LoopAnalysis

TEST_TITLES = {
    "nominal_estimation": "Nominal estimation",
    "robust_estimation": "Robust estimation",
    "robust_control": "Robust control",
}
_TEST_DASHES = {"nominal_estimation": (1.0, 1.2), "robust_estimation": (4.0, 1.5), "robust_control": ()}
_LOWEST_MU = 0.02


def _limits(analyses: Mapping[str, LoopAnalysis]) -> tuple[float, float]:
    peaks = [peak for each in analyses.values() for peak in each.peaks.values() if np.isfinite(peak)]
    return max(min([_LOWEST_MU, *(peak / 2 for peak in peaks if peak > 0)]), 0.005), 1.3 * max([2.0, *peaks])


def mu_by_test(analyses: Mapping[str, LoopAnalysis], pens: Mapping[str, Pen], time_unit: str) -> Figure:
    """Draw a panel for each test, with a curve for each estimator.

    Each has its own linear scale: leaders lie close to 1, where a shared logarithmic one hides their margin.
    """
    with sheet(3, 3, 2.7, sharex=True) as drawing:
        for panel, (test, title) in zip(drawing.panels, TEST_TITLES.items(), strict=True):
            logarithmic(panel, "x")
            # Exact measurements come last; drawn on top, their dashes show a curve that coincides.
            for name, analysis in analyses.items():
                curve = analysis.curves[test]
                panel.plot(curve.where(np.isfinite(curve)), **pens[name].line(1.7))
            mark_level(panel, 1)
            label(panel, title, f"Frequency (rad/{time_unit})")
            panel.set(xlim=analysis.band, ylim=(0, max(1.1, panel.get_ylim()[1])))
        drawing.panels[0].set_ylabel("μ")
        return drawing.finish("The leaders in the three tests.", {name: pens[name] for name in analyses})


def mu_by_estimator(analyses: Mapping[str, LoopAnalysis], pens: Mapping[str, Pen], time_unit: str) -> Figure:
    """Draw a panel for each estimator, with a curve for each test."""
    with multiples(list(analyses), 5, 1.15, f"Frequency (rad/{time_unit})", "μ") as drawing:
        for panel, (name, analysis) in zip(drawing.panels, analyses.items(), strict=True):
            logarithmic(panel, "xy")
            for test, curve in analysis.curves.items():
                pen = Pen(pens[name].colour, _TEST_DASHES[test])
                panel.plot(curve.where(np.isfinite(curve) & (curve > 0)), **pen.line(1.4))
            if not analysis.stable:
                panel.text(0.5, 0.85, "unstable", transform=panel.transAxes, ha="center", weight="bold")
            mark_level(panel, 1)
            panel.set_xlim(analysis.band)
            panel.set_ylim(_limits(analyses))
            panel.set_xticks(
                [t for t in panel.get_xticks()[::2] if analysis.band[0] <= t <= analysis.band[1]]
            )
        legend = {title: Pen(MUTED, _TEST_DASHES[test]) for test, title in TEST_TITLES.items()}
        return drawing.finish("Every estimator, on the same axes.", legend)


def responses(
    runs: Mapping[str, pd.DataFrame], plant: LinearPlant, pens: Mapping[str, Pen], caption: str
) -> Figure:
    """Draw each true output while the loop is closed on each estimator."""
    setpoint = Pen("#9aa3b0", (1.0, 1.2))
    with sheet(len(plant.outputs), min(len(plant.outputs), 2), 2.6) as drawing:
        for panel, output in zip(drawing.panels, plant.outputs, strict=True):
            for name, run in reversed(list(runs.items())):
                panel.plot(run[output], **pens[name].line())
            if f"{output} setpoint" in run:
                panel.plot(run[f"{output} setpoint"], zorder=1.8, **setpoint.line(1.2))
            label(panel, titled(output, plant.units.get(output)), f"Time ({plant.time_unit})")
        return drawing.finish(caption, {**{name: pens[name] for name in runs}, "Setpoint": setpoint})
