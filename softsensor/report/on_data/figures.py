"""The figures of a comparison on logged data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from softsensor.comparison.on_data.comparison import LAST, TargetComparison
from softsensor.core.arrays import Array
from softsensor.online import Run
from softsensor.report.drawing import extremes, label, mark_level, powers_on_ticks, sheet, short
from softsensor.report.page import Figure
from softsensor.report.style import INK, MUTED, Pen

_SAMPLE = Pen(INK, shape="dot")
_DOUBT = Pen("#8a5a00", shape="band")
_STRETCHES = 900


def _axis(index: pd.Index) -> tuple[Array, str]:
    """Return where each row stands on the horizontal axis, and what to call it."""
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy(), "" if index.tz is None else f"Time ({index.tz})"
    return (index.to_numpy() if pd.api.types.is_integer_dtype(index) else np.arange(len(index))), "Row"


def _draw(panel: Any, x: Array, values: Array, **style: Any) -> None:
    kept = extremes(values, _STRETCHES)
    panel.plot(*_broken(x[kept], values[kept]), **style)


def _broken(x: Array, *series: Array) -> list[Array]:
    """Put NaN in the long gaps between rows, so that no line suggests estimates there."""
    steps = np.diff(x)
    gaps = np.flatnonzero((steps > 10 * np.median(steps)) & (steps > (x[-1] - x[0]) / 50)) + 1
    return [np.insert(x, gaps, x[gaps]), *(np.insert(values, gaps, np.nan) for values in series)]


def _stretches(x: Array, *series: Array) -> list[Array]:
    """Return each stretch's start, the first series' least value in it, and the others' greatest."""
    starts = np.unique(np.linspace(0, len(x) - 1, 2 * _STRETCHES).astype(int))
    reducers = [np.fmin, *[np.fmax] * (len(series) - 1)]
    return [
        x[starts],
        *(each.reduceat(values, starts) for each, values in zip(reducers, series, strict=True)),
    ]


def overview(result: TargetComparison, quantity: str) -> Figure:
    """Draw all samples, and where the periods begin."""
    periods = result.periods
    x, name = _axis(periods.y.index)
    edges = [0, periods.validation, periods.test, len(x) - 1]
    with sheet(height=1.6) as drawing:
        panel = drawing.panels[0]
        _draw(panel, x[periods.rows], periods.y.to_numpy()[periods.rows], **_SAMPLE.dots(2.5))
        for k, period in enumerate(["Training", "Validation", "Test"]):
            panel.axvspan(x[edges[k]], x[edges[k + 1]], color=MUTED, alpha=0.1 * (k == 1), linewidth=0)
            panel.text(x[edges[k]], 1.03, f" {period}", transform=panel.get_xaxis_transform(), weight="bold")
        for start in periods.starts[1:]:
            panel.axvline(x[start], color=MUTED, linewidth=0.6, linestyle=":")
        panel.margins(x=0.005)
        powers_on_ticks(panel)
        label(panel, x=name, y=short(quantity, 24))
        return drawing.finish(
            "All samples. The validation period is cut into folds. Each estimator is fitted to all the rows "
            "before a fold and replayed over it, which ranks it; the test period is then run in the same way."
        )


def over_time(result: TargetComparison, run: Run, pen: Pen, quantity: str) -> Figure:
    """Draw the chosen sensor's estimate and interval with the samples, then its errors and its bias."""
    periods, chosen = result.periods, result.chosen
    x, name = _axis(periods.y.index)
    rows, shown = periods.test_rows, x[periods.test :]
    estimate, lower, upper = (table.to_numpy()[:, 0] for table in (run.estimate, run.lower, run.upper))
    heights = [3, 1.3, 1.3]
    legend = {chosen.name: pen, "90% interval": Pen(pen.colour, shape="band"), "Samples": _SAMPLE}
    with sheet(len(heights), 1, 0.85 * np.mean(heights), sharex=True, height_ratios=heights) as drawing:
        top, middle, bottom = drawing.panels
        at, low, high, doubtful = _stretches(
            shown, lower, upper, (run.status != "Good").to_numpy(dtype=float)
        )
        top.fill_between(*_broken(at, low, high), color=pen.colour, alpha=0.2, linewidth=0)
        _draw(top, shown, estimate, **Pen(pen.colour).line(1.1))
        size = 3.5 if len(rows) < 400 else 1.8
        _draw(top, x[rows], periods.y.to_numpy()[rows], **_SAMPLE.dots(size))
        _frame(top, np.concatenate([estimate, periods.y.to_numpy()[rows]]))
        if doubtful.any():
            strip = {"transform": top.get_xaxis_transform(), "step": "post", "linewidth": 0, "alpha": 0.35}
            top.fill_between(at, 0, 0.025 * doubtful, color=_DOUBT.colour, **strip)
            legend["Status not Good"] = _DOUBT
        label(top, y=quantity)
        mark_level(middle, 0)
        _draw(middle, x[rows], chosen.test_errors, **pen.dots(size))
        label(middle, "Residual: sample less estimate")
        mark_level(bottom, 0)
        _draw(bottom, shown, chosen.correction, **Pen(pen.colour).line(1.1))
        label(bottom, "Bias: what the laboratory updates added to the estimate", name)
        top.margins(x=0.005)
        caption = f"{chosen.name} over the test period, as it would have run live."
        if len(shown) > 2 * _STRETCHES:
            caption += " Long series are thinned to each stretch's lowest and highest value."
        return drawing.finish(caption, legend)


def _frame(panel: Any, values: Array) -> None:
    """Keep every estimate and sample in view, without letting one wide interval flatten them."""
    low, high = np.nanmin(values), np.nanmax(values)
    if high > low:
        bottom, top = panel.get_ylim()
        panel.set_ylim(max(bottom, low - 0.4 * (high - low)), min(top, high + 0.4 * (high - low)))


def residuals(result: TargetComparison, pens: Mapping[str, Pen], quantity: str) -> Figure:
    """Draw the chosen estimator's errors against its estimates, and the sizes of everyone's errors."""
    chosen, truth = result.chosen, result.periods.y.to_numpy()[result.periods.test_rows]
    entries = [entry for entry in result.entries if not entry.failed]
    quantity = short(quantity, 36)
    shares, many = np.linspace(0, 1, min(len(truth), 200)), len(truth) > 600
    with sheet(2, 2, 2.5) as drawing:
        left, right = drawing.panels
        mark_level(left, 0)
        dots = pens[chosen.name].dots(2 if many else 3.5)
        left.plot(truth - chosen.test_errors, chosen.test_errors, alpha=0.6, rasterized=many, **dots)
        label(left, short(f"Residuals of {chosen.name}", 45), f"Estimated {quantity}", "Sample less estimate")
        for entry in reversed(entries):
            sizes = np.quantile(np.abs(entry.test_errors), shares)
            right.plot(sizes, 100 * shares, **pens[entry.name].line(2.2 if entry is chosen else 1.2))
        right.set_xlim(0, max(np.abs(e.test_errors).max() for e in (chosen, result.entry(LAST))) or 1.0)
        label(right, "Samples within a given error", f"Error in {quantity}", "% of test samples")
        return drawing.finish(
            "Left: a trend or a funnel means that the model misses something. Right: further up and to the "
            "left is better.",
            {entry.name: pens[entry.name] for entry in entries},
        )
