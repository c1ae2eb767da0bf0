"""Setting computed figures beside printed ones, and judging whether they agree."""

from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal

import pandas as pd

from softsensor.core.names import listing


def matches(printed: str, computed: float, tolerance: float = 0.005) -> bool:
    """Say whether ``computed`` is within ``tolerance`` (a share) of a printed figure, or has its digits.

    The papers round some figures and cut others short.
    """
    digit, figure = 10.0 ** int(Decimal(printed).as_tuple().exponent), float(printed)
    cut_short = 0 <= (computed - figure) * (-1 if figure < 0 else 1) < digit
    return cut_short or abs(computed - figure) <= max(tolerance * abs(figure), digit / 2)


@dataclass
class Printed:
    """Figures as printed, each with ours, by row and column of a table."""

    tolerance: float = 0.005
    cells: dict[tuple[str, str], tuple[str, float]] = field(default_factory=dict)

    def add(self, row: str, printed: str, computed: float, column: str = "") -> None:
        """Record one figure. ``printed`` is text, since its digits say how precise it is."""
        self.cells[row, column] = printed, float(computed)

    @property
    def misses(self) -> list[str]:
        """The places at which the figures differ."""
        return [
            ": ".join(filter(None, place))
            for place, figures in self.cells.items()
            if not matches(*figures, self.tolerance)
        ]

    @property
    def agreement(self) -> Literal["agrees", "partly", "differs"]:
        """Whether all, most or few of the figures agree."""
        if not self.misses:
            return "agrees"
        return "partly" if 2 * len(self.misses) <= len(self.cells) else "differs"

    @property
    def summary(self) -> str:
        """One sentence on how many figures agree."""
        count = f"{len(self.cells) - len(self.misses)} of {len(self.cells)}"
        others = f"; {listing(self.misses, 4)} do not" if self.misses else ""
        return f"{count} figures agree to {100 * self.tolerance:g}% or to their printed digits{others}."

    def frame(self, index: str = "Quantity") -> pd.DataFrame:
        """Return the table, with a published and a computed column for each of its own."""
        rows: dict[str, dict[str, float]] = {}
        for (row, column), (printed, computed) in self.cells.items():
            names = [f"{column}, published", f"{column}, computed"] if column else ["Published", "Computed"]
            rows.setdefault(row, {}).update(zip(names, [float(printed), computed], strict=True))
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(index)
