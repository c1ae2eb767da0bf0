"""The figures that both kinds of comparison use."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import ticker

from softsensor.core.arrays import Array
from softsensor.core.display.text import titled
from softsensor.report.drawing import label, multiples, sheet, short
from softsensor.report.page import Figure
from softsensor.report.style import MUTED, Pen

_MOST_VECTOR_POINTS = 600


def parity(truth: Array, estimates: Mapping[str, Array], pens: Mapping[str, Pen], quantity: str) -> Figure:
    """Draw each estimator's estimates against the true values, on the same axes."""
    columns = max(len(estimates), 4) if len(estimates) <= 6 else 5
    values = np.concatenate([truth, *estimates.values()])
    reach = np.ptp(truth) or 1.0
    low, high = max(values.min(), truth.min() - reach), min(values.max(), truth.max() + reach)
    limits = low - 0.05 * reach, high + 0.05 * reach
    many = len(truth) > _MOST_VECTOR_POINTS
    with multiples(list(estimates), columns, 7 / columns, f"Actual {quantity}", "Estimate") as drawing:
        for panel, (name, estimate) in zip(drawing.panels, estimates.items(), strict=True):
            panel.plot(limits, limits, color=MUTED, linewidth=0.7)
            dots = pens[name].dots(2 if many else 3)
            panel.plot(truth, estimate.clip(*limits), alpha=0.6, rasterized=many, **dots)
            panel.set_xlim(limits)
            panel.set_ylim(limits)
            panel.locator_params(nbins=3)
        cut = (
            " Points beyond the frame sit on its edge." if (low, high) != (values.min(), values.max()) else ""
        )
        return drawing.finish(
            f"Estimated against actual {quantity}. A perfect estimate lies on the line.{cut}"
        )


def influence_bars(table: pd.DataFrame, units: Mapping[str, str], name: str, pen: Pen) -> Figure:
    """Draw how far each tag (rows) moves each estimate (columns); the dozen that matter most."""
    count = min(len(table), 12)
    with sheet(table.shape[1], min(table.shape[1], 2), 0.9 + 0.19 * count) as drawing:
        for panel, (target, effects) in zip(drawing.panels, table.items(), strict=True):
            shown = effects[effects.abs().nlargest(count).index]
            panel.barh(range(len(shown)), shown, color=pen.colour, height=0.65)
            panel.set_yticks(range(len(shown)), [short(tag, 40) for tag in shown.index])
            panel.set_ylim(len(shown) - 0.4, -0.6)
            panel.axvline(0, color=MUTED, linewidth=0.8)
            panel.grid(False, axis="y")
            panel.xaxis.set_major_locator(ticker.MaxNLocator(5))
            label(panel, x=titled(f"Change in {short(target, 30)}", units.get(target)))
        which = f"The {count} strongest of {len(table)} tags: how" if count < len(table) else "How"
        return drawing.finish(
            f"{which} far the estimate of {name} moves when one tag stands a standard deviation higher. "
            "Tags that move together share their weight, so this shows reliance, not cause."
        )
