"""Choosing the sheet of a workbook that holds the data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.historian.files.workbook import Worksheet
from softsensor.historian.options import Ambiguous, ReadOptions
from softsensor.historian.signals import Export
from softsensor.historian.vocabulary import LABORATORY, key

# A sheet with this many times the rows of any other is the data, and the others are its summaries.
_DWARFS = 10
# A cover or summary that cannot be read, or has no times, fills no more than a printed page.
_PAGE_ROWS = 30
_EVENT_SHEET = re.compile(r"(?i)event|alarm|audit|journal|message|meldung")
_EVENT_HEADINGS = {"message", "eventtype", "eventtime", "alarmtext", "severity", "priority", "meldetext"}
_HEADER_ROWS = 10


@dataclass(frozen=True)
class SheetSummary:
    """A sheet's number of rows with numbers or times, and whether it calls itself a log of events."""

    size: int
    is_log: bool

    @classmethod
    def of(cls, sheet: Worksheet) -> "SheetSummary":
        """Look a sheet over."""
        size = sum(
            any(cell[:1].isdigit() if isinstance(cell, str) else True for cell in row) for row in sheet.rows
        )
        headings = {key(cell) for row in sheet.top.rows[:_HEADER_ROWS] for cell in row}
        return cls(size, bool(_EVENT_SHEET.search(sheet.name) or headings & _EVENT_HEADINGS))


def choose_sheet(
    found: Mapping[str, Export | InputError],
    summaries: Mapping[str, SheetSummary],
    options: ReadOptions,
    wanted: Sequence[str],
) -> str:
    """Return the one sheet that is plainly meant, by what it holds, its name or its size."""
    read = {name: each for name, each in found.items() if isinstance(each, Export)}
    sizes = {name: summaries[name].size for name in found}
    page = max(max(sizes.values()) / _DWARFS, _PAGE_ROWS)

    def is_timed(name: str) -> bool:
        return isinstance(found[name], Ambiguous) or (name in read and read[name].timed)

    def has_numbers(name: str) -> bool:
        return name not in read or any(
            np.isfinite(read[name].signals[n].values).any() for n in read[name].numeric()
        )

    names = [name for name in found if is_timed(name) or sizes[name] > page]
    names = names or list(read) or [max(sizes, key=sizes.__getitem__)]
    for preferred in (
        lambda name: name in read and wanted and all(map(read[name].matches, wanted)),
        has_numbers,
        lambda name: not summaries[name].is_log,
        lambda name: bool(LABORATORY.search(name)) == options.lab,
    ):
        names = list(filter(preferred, names)) or names
    names.sort(key=lambda name: -sizes[name])
    # A laboratory sheet is the small one beside the process data, so there size is no guide.
    if len(names) == 1 or (sizes[names[0]] >= _DWARFS * sizes[names[1]] and not options.lab):
        return names[0]
    described = ", ".join(f"{name!r} ({counted(sizes[name], 'row')})" for name in names[:10])
    raise Ambiguous(
        f"Several sheets hold data: {described}. Name one or more, as in {options.spell('sheet', names[0])}."
    )
