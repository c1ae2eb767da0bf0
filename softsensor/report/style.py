"""One look for every figure, and one pen for each estimator."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import cycle
from typing import Any

INK, MUTED, GRID = "#1c2430", "#5d6877", "#e6e9ee"

# Okabe and Ito's colours, then Paul Tol's. No palette keeps this many apart for every reader, so the
# later ones are also dashed.
_COLOURS = [
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),
    *("#332288", "#882255", "#999933", "#117733", "#AA4499", "#44AA99"),
    *("#CC6677", "#004488", "#997700", "#6699CC", "#994455", "#225555"),
]
_DASHES = [(), (4.0, 1.5), (1.0, 1.2)]

RC: dict[Any, Any] = {
    "font.family": "DejaVu Sans",
    "font.size": 9,
    "text.color": INK,
    "text.parse_math": False,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.labelcolor": MUTED,
    "axes.edgecolor": "#b8bfca",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": GRID,
    "xtick.color": "#b8bfca",
    "ytick.color": "#b8bfca",
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "date.converter": "concise",
    "svg.fonttype": "none",
    "svg.hashsalt": "softsensor",
}


@dataclass(frozen=True)
class Pen:
    """How one series is drawn. ``shape`` is "line", "dot" or "band"."""

    colour: str
    dashes: tuple[float, ...] = ()
    shape: str = "line"

    def line(self, width: float = 1.5) -> dict[str, Any]:
        """Return the keywords that make matplotlib draw a line with this pen."""
        return {
            "color": self.colour,
            "linewidth": width,
            "linestyle": (0, self.dashes) if self.dashes else "-",
        }

    def dots(self, size: float = 3.0) -> dict[str, Any]:
        """Return the keywords that make matplotlib draw separate points with this pen."""
        return {"color": self.colour, "linestyle": "none", "marker": "o", "markersize": size, "mew": 0}


def pens_for(names: Iterable[object]) -> dict[str, Pen]:
    """Give each name its own pen, in order."""
    pens = (Pen(colour, _DASHES[i // 6]) for i, colour in enumerate(_COLOURS))
    return dict(zip(map(str, names), cycle(pens)))
