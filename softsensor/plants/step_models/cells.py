"""The headings and cells of a model table, as people type them into a spreadsheet."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import isfinite
from numbers import Real

import pandas as pd
from narwhals.typing import IntoDataFrame

from softsensor.core.errors import InputError
from softsensor.core.frames import as_pandas
from softsensor.core.names import listing
from softsensor.plants.time_units import time_factor
from softsensor.plants.uncertainty import Element, UncertainParameter, own_name

TableLike = IntoDataFrame | Sequence[Mapping[str, object]]

SIGNALS = {"output": ("cv", "response"), "input": ("mv", "cause", "mvdv")}
GAIN_ERRORS = {"gain_error": ("gainuncertainty",), "error_group": ("group",)}

_TIMES = ("time", "time_constant", "time_constant_2", "lead", "dead_time", "dead_time_error")
_MINUS_SIGNS = str.maketrans(dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}\N{HYPHEN}", "-"))
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]\s*$")
_BLANKS = ("", "-", "nan", "na", "n/a")
_YES, _NO = ("yes", "y", "true", "1", "1.0", "x"), ("no", "n", "false", "0", "0.0")


def as_table(table: TableLike) -> pd.DataFrame:
    """Return any data frame, or a list of rows, as a pandas one whose named index is among the columns."""
    is_rows = isinstance(table, list | tuple) and all(isinstance(row, Mapping) for row in table)
    frame = pd.DataFrame(table) if is_rows else as_pandas(table, time_index=False)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"The table must be a data frame or a list of rows, not {type(table).__name__}. Read a file "
            "with pandas.read_csv or read_excel first, or name it in a study file."
        )
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    kept = frame.loc[[not all(map(is_blank, row)) for row in frame.to_numpy(dtype=object)]]
    if kept.empty:
        raise InputError("The table has no rows; give one for each element of the model.")
    return kept


def folded(heading: object) -> str:
    """Return a heading without its case, punctuation and any unit in brackets."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", str(heading))).casefold()


def find_columns(table: pd.DataFrame, known: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """Return where each known column stands, under its own name or one of its others."""
    found = {}
    for name, others in known.items():
        places = [k for k, heading in enumerate(table.columns) if folded(heading) in (folded(name), *others)]
        if len(places) > 1:
            raise InputError(f"The columns {listing(table.columns[places])} both give {name}; keep one.")
        if places:
            found[name] = places[0]
    return found


def unit_of(heading: object) -> str:
    """Return what a heading has in brackets at its end."""
    if "%" in str(heading):
        return "%"
    return match[1].strip() if (match := _UNIT.search(str(heading))) else ""


def is_blank(cell: object) -> bool:
    """Say whether a cell is empty."""
    if isinstance(cell, str):
        return cell.translate(_MINUS_SIGNS).strip().casefold() in _BLANKS
    return pd.isna(cell) is True


def read_number(cell: object, where: str) -> float:
    """Return a cell's number, which may have a decimal comma or a typographic minus."""
    if isinstance(cell, Real) and not isinstance(cell, bool) and isfinite(cell):
        return float(cell)
    text = "".join(str(cell).translate(_MINUS_SIGNS).replace(",", ".").split())
    if not _NUMBER.fullmatch(text):
        raise InputError(f"{where} is {'empty' if is_blank(cell) else repr(cell)}; give a number.")
    return float(text)


@dataclass(frozen=True)
class ElementCells:
    """One element's cells by column name. ``units`` are those of the headings."""

    cells: Mapping[str, object]
    units: Mapping[str, str] = field(default_factory=dict)
    time_unit: str = ""

    @property
    def element(self) -> Element:
        """The response and the cause."""
        if any(self.text(role) == "" for role in SIGNALS):
            raise InputError(f"The row {dict(self.cells)} needs both an output and an input.")
        return self.text("output"), self.text("input")

    def text(self, column: str) -> str:
        """Return a cell as a name, or "" if it is empty."""
        cell = self.cells.get(column)
        whole = isinstance(cell, float) and cell.is_integer()
        return "" if is_blank(cell) else f"{cell:.0f}" if whole else str(cell).strip()

    def where(self, column: str) -> str:
        """Name a cell in a message."""
        return f"The {own_name(column, self.element)}"

    def number(self, column: str, default: float | None = 0.0) -> float:
        """Return a cell's number; ``default`` if it is empty, unless that is None."""
        cell = self.cells.get(column)
        if default is not None and is_blank(cell):
            return default
        return read_number(cell, self.where(column)) * self._factor(column)

    def _factor(self, column: str) -> float:
        unit = self.units.get(column)
        return time_factor(unit, self.time_unit) if unit and column in _TIMES else 1.0

    def duration(self, column: str) -> float:
        """Return a time, which cannot be negative."""
        if (value := self.number(column)) < 0:
            raise InputError(
                f"{self.where(column)} is {value:g}, but it cannot be negative. For an inverse response give "
                "a negative lead, and for an unstable plant use LinearPlant.from_statespace."
            )
        return value

    def error(self, column: str, nominal: float) -> float:
        """Return a half-width, which may be written ``±0.2`` or as a percentage of ``nominal``."""
        cell = self.cells.get(column)
        if is_blank(cell):
            return 0.0
        relative = self.units.get(column) == "%" or str(cell).rstrip().endswith("%")
        size = read_number(re.sub(r"^\s*(±|\+/?-)|%\s*$", "", str(cell)), self.where(column))
        return size * nominal / 100 if relative else size * self._factor(column)

    def flag(self, column: str) -> bool:
        """Return a yes or no."""
        if (word := self.text(column).casefold()) not in ("", *_YES, *_NO):
            raise InputError(f"{self.where(column)} is {self.cells[column]!r}; write yes or no.")
        return word in _YES


def rows_of(table: pd.DataFrame, columns: Mapping[str, int], time_unit: str) -> list[ElementCells]:
    """Return the table's rows with the cells of the given columns."""
    units = {name: unit_of(table.columns[k]) for name, k in columns.items()}
    cells = table.to_numpy(dtype=object)[:, list(columns.values())]
    return [ElementCells(dict(zip(columns, row, strict=True)), units, time_unit) for row in cells]


def one_row_each(rows: Sequence[ElementCells]) -> dict[Element, ElementCells]:
    """Return the rows by element, refusing a second row for any."""
    found: dict[Element, ElementCells] = {}
    for row in rows:
        if found.setdefault(row.element, row) is not row:
            raise InputError(f"The {own_name('element', row.element)} has two rows; keep one.")
    return found


def parameters(errors: Sequence[tuple[ElementCells, float, float]]) -> list[UncertainParameter]:
    """Gather each row's errors in gain and in dead time into parameters, one for each group or lone error."""
    groups: dict[str, tuple[dict[Element, float], dict[Element, float]]] = {}
    for row, *sizes in errors:
        for k, (quantity, size) in enumerate(zip(("gain", "dead time"), sizes, strict=True)):
            if size:
                name = row.text("error_group") or own_name(quantity, row.element)
                groups.setdefault(name, ({}, {}))[k][row.element] = size
    return [UncertainParameter(name, *parts) for name, parts in groups.items()]
