"""Drawing with matplotlib, without touching the user's backend or settings."""

import base64
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import style, ticker
from matplotlib.figure import Figure as Canvas

from softsensor.core.arrays import Array
from softsensor.core.display.text import printable
from softsensor.report.page import Figure
from softsensor.report.style import MUTED, RC, Pen

_WIDTH = 10.0
_FONTS = "system-ui, 'Segoe UI', Helvetica, Arial, 'DejaVu Sans', sans-serif"


@dataclass(frozen=True)
class Drawing:
    """A grid of panels that is being drawn."""

    canvas: Canvas
    panels: list[Any]

    def finish(self, caption: str, legend: Mapping[str, Pen] | None = None) -> Figure:
        """Return the drawing as a figure for the page."""
        buffer = io.StringIO()
        self.canvas.savefig(
            buffer, format="svg", dpi=130, metadata=dict.fromkeys(["Date", "Creator", "Type", "Format"])
        )
        svg = buffer.getvalue().replace("'DejaVu Sans'", _FONTS)
        image = base64.b64encode(svg[svg.index("<svg") :].encode()).decode()
        return Figure(f"data:image/svg+xml;base64,{image}", caption, legend or {})


@contextmanager
def _styled() -> Iterator[None]:
    with style.context(["default", RC]), warnings.catch_warnings():
        # The browser draws the text, so a glyph that matplotlib's font lacks is no loss.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


@contextmanager
def sheet(count: int = 1, columns: int = 1, height: float = 2.8, **sharing: Any) -> Iterator[Drawing]:
    """Open ``count`` panels of ``height`` inches across the page. Call ``finish`` inside the block."""
    rows = -(-count // columns)
    with _styled():
        canvas = Canvas(figsize=(_WIDTH, height * rows + 0.3), layout="constrained")
        panels = list(canvas.subplots(rows, columns, squeeze=False, **sharing).flat)
        for spare in panels[count:]:
            spare.remove()
        yield Drawing(canvas, panels[:count])


@contextmanager
def multiples(titles: Sequence[str], columns: int, height: float, x: str, y: str) -> Iterator[Drawing]:
    """Open a small panel for each title, with numbers on the outer axes only; give all the same limits.

    The margins are fixed, since fitting them to dozens of panels takes most of a report's time.
    """
    rows, left, bottom, title = -(-len(titles) // columns), 0.85, 0.3, 0.5
    total, width = rows * (height + title) + bottom, (_WIDTH - left) / columns
    with _styled():
        canvas, panels = Canvas(figsize=(_WIDTH, total)), []
        for k, name in enumerate(titles):
            row, column = divmod(k, columns)
            corner = (
                (left + column * width) / _WIDTH,
                (total - (row + 1) * (height + title) + title / 2) / total,
            )
            panel = canvas.add_axes((*corner, (width - 0.22) / _WIDTH, height / total))
            panel.tick_params(labelleft=column == 0, labelbottom=k + columns >= len(titles))
            powers_on_ticks(panel)
            panel.set_title(short(name, 110 // columns), y=1.0, pad=4)
            panels.append(panel)
        canvas.text(0.53, 0.06 / total, short(x), color=MUTED, ha="center")
        canvas.text(0.005, 0.55, y, color=MUTED, va="center", rotation=90)
        yield Drawing(canvas, panels)


def short(text: object, most: int = 60) -> str:
    """Make a user's text safe for SVG, and cut it in the middle if it would not fit."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}"


def label(panel: Any, title: str = "", x: str = "", y: str = "") -> None:
    """Set a panel's title and axis labels."""
    panel.set_title(short(title, 100))
    panel.set_xlabel(short(x))
    panel.set_ylabel(short(y, 36))


def logarithmic(panel: Any, axes: str) -> None:
    """Make the axes named in ``axes`` ("x", "y" or "xy") logarithmic, with plain numbers on the ticks."""
    for name in axes:
        panel.set(**{f"{name}scale": "log"})
        axis = getattr(panel, f"{name}axis")
        axis.set_major_locator(_LogTicks())
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(ticker.NullLocator())


class _LogTicks(ticker.LogLocator):
    """Decades, with more ticks between them when the range is short."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        if vmin > 0 and vmax / vmin < 5:
            return [tick for tick in ticker.MaxNLocator(5).tick_values(vmin, vmax) if tick > 0]
        subs = (1.0, 2.0, 5.0) if vmin > 0 and vmax / vmin < 60 else (1.0,)
        return ticker.LogLocator(subs=subs, numticks=7).tick_values(vmin, vmax)


def powers_on_ticks(panel: Any) -> None:
    """Write any power of ten on each tick of the vertical axis, where a heading would hide it above."""
    panel.yaxis.set_major_formatter(_WholeTicks())


class _WholeTicks(ticker.ScalarFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        text = super().__call__(x, pos)
        return text + super().get_offset().removeprefix("1") if text.strip("0.") else text

    def get_offset(self) -> str:
        return ""


def mark_level(panel: Any, level: float) -> None:
    """Draw a reference level across a panel."""
    panel.axhline(level, color=MUTED, linewidth=0.8, zorder=1.5)


def extremes(values: Array, stretches: int = 1200) -> Array:
    """Return the positions of each stretch's lowest and highest value, so that thinning hides no spike.

    A stretch with no value keeps one position, so that a gap stays a gap.
    """
    if len(values) <= 2 * stretches:
        return np.arange(len(values))
    kept = {0, len(values) - 1}
    for start, end in pairwise(np.linspace(0, len(values), stretches + 1).astype(int)):
        part = values[start:end]
        kept |= {start} if np.isnan(part).all() else {start + np.nanargmin(part), start + np.nanargmax(part)}
    return np.array(sorted(kept))
