"""The parts of a page, and its rendering through one escaping template."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from softsensor.comparison.record import Provenance
from softsensor.comparison.verdict import Tone, Verdict
from softsensor.core.display.text import number, printable
from softsensor.report.style import Pen


@dataclass(frozen=True)
class Paragraph:
    """Running text, with an optional bold lead-in."""

    text: str
    lead: str = ""


@dataclass(frozen=True)
class Bullets:
    """A list of sentences."""

    items: Sequence[str]


@dataclass(frozen=True)
class Code:
    """A command to copy."""

    text: str


@dataclass(frozen=True)
class Badge:
    """A word or two with a tone, for a table cell or a heading."""

    text: str
    tone: Tone


@dataclass(frozen=True)
class Table:
    """Rows of text, numbers and badges. A row whose first cell is in ``pens`` shows that pen.

    Numbers get ``digits`` digits, except in the ``quoted`` columns, where that would invent precision.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    pens: Mapping[str, Pen] = field(default_factory=dict)
    highlight: str | None = None
    digits: int = 3
    quoted: Sequence[int] = ()

    @classmethod
    def of(cls, frame: pd.DataFrame, caption: str = "", **options: Any) -> "Table":
        """Show a DataFrame, with its index as the first column."""
        header = [" / ".join(str(n) for n in frame.index.names if n is not None), *map(_label, frame.columns)]
        return cls(header, [[_label(row[0]), *row[1:]] for row in frame.itertuples()], caption, **options)

    def is_numeric(self, column: int) -> bool:
        """Say whether a column holds numbers, which are set to the right."""
        return any(isinstance(row[column], Real) and not isinstance(row[column], bool) for row in self.rows)

    def show(self, value: Any, column: int) -> str:
        """Write one cell."""
        if value is None or value is pd.NA or value is pd.NaT:
            return number(None)
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, Integral):
            return f"{value:,}"
        if column in self.quoted and isinstance(value, float) and math.isfinite(value):
            return f"{value:g}"
        return number(float(value), self.digits) if isinstance(value, Real) else str(value)


def _label(value: Any) -> str:
    if isinstance(value, tuple):
        return " / ".join(map(_label, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True)
class Figure:
    """A picture as a data address, with the pens that need a key. The caption is also its alt text."""

    image: str
    caption: str
    legend: Mapping[str, Pen] = field(default_factory=dict)
    captioned: bool = True


Block = Paragraph | Bullets | Code | Table | Figure


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it. A ``minor`` one belongs to the section before."""

    title: str
    blocks: Sequence[Block]
    minor: bool = False
    badge: Badge | None = None


@dataclass(frozen=True)
class Page:
    """A whole report: its verdicts first, then its sections."""

    title: str
    subtitle: str
    verdicts: Sequence[Verdict]
    sections: Sequence[Section]

    def render(self) -> str:
        """Return one self-contained HTML document."""
        environment = Environment(
            loader=PackageLoader("softsensor.report", "templates"),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            finalize=lambda value: (
                printable(value) if type(value) is str and not value.isprintable() else value
            ),
        )
        environment.filters["kind"] = lambda part: type(part).__name__
        return environment.get_template("page.html").render(page=self)


def provenance_section(provenance: Provenance, *more: Block) -> Section:
    """Return the closing section, with what is needed to repeat the run."""
    settings = [
        [name[:1].upper() + name[1:].replace("_", " "), _setting(v)]
        for name, v in provenance.settings.items()
    ]
    settings.append(["Versions", ", ".join(f"{name} {v}" for name, v in provenance.versions.items())])
    blocks: list[Block] = [Table(["Setting", "Value"], settings), *more]
    if provenance.sources:
        blocks.append(Table(["Input", "SHA-256"], list(provenance.sources.items())))
    return Section("To repeat this run", blocks)


def _setting(value: Any) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {_setting(item)}" for name, item in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(map(_setting, value)) or "none"
    return "none" if value is None else _label(value)
