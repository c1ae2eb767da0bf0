"""Finding the sheets of a workbook that hold the data: one, or one for each tag or period."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.historian.files.cells import NoRows
from softsensor.historian.files.documents import Document
from softsensor.historian.files.workbook import Workbook
from softsensor.historian.options import Ambiguous, ReadOptions
from softsensor.historian.sheet_reading import Known, ParsedTable, read_sheet, settle_doubts
from softsensor.historian.signals import Export, Signal, fold
from softsensor.historian.vocabulary import EVENT, LABORATORY, VALUE, key

# A sheet with this many times the rows of any other is the data, and the others are its summaries.
_DWARFS = 10
# A cover or summary that cannot be read, or has no times, fills no more than a printed page.
_PAGE_ROWS = 30
# Sheets of successive periods may share this much of the shorter one, where the exports meet.
_SEAM = 0.1
_EVENT_SHEET = re.compile(r"(?i)event|alarm|audit|journal|message|meldung")
_HEADER_ROWS = 10

_Outcomes = Mapping[str, ParsedTable | InputError]


def read_sheets(
    document: Document,
    book: Workbook,
    lone_name: str,
    options: ReadOptions,
    known: Known,
    wanted: Sequence[str],
) -> dict[str, ParsedTable]:
    """Return the tables that are plainly meant: by the names of their sheets if there are several."""

    def attempt(name: str, own: ReadOptions = options, lone: str = lone_name) -> ParsedTable | InputError:
        try:
            return read_sheet(document, name, own, known, lone)
        except InputError as error:
            return error

    found, sizes, logs = {}, {}, set()
    for name in book.visible or book.names:
        sheet = book.sheet(name)
        if size := sum(any(not isinstance(c, str) or c[:1].isdigit() for c in row) for row in sheet.rows):
            found[name], sizes[name] = attempt(name), size
            headings = {key(cell) for row in sheet.top.rows[:_HEADER_ROWS] for cell in row}
            if _EVENT_SHEET.search(name) or len(headings.intersection(EVENT)) > 1:
                logs.add(name)
    if not found:
        raise NoRows(f"No sheet has numbers or times; the sheets are {listing(book.names)}.")
    # A short sheet may not show the order of day and month, which a longer one has proved.
    described = [each.description for each in _read(found).values() if each.description]
    settled = dict.fromkeys(found, options)
    for name in found:
        found[name], settled[name] = settle_doubts(found[name], partial(attempt, name), options, described)

    names = _likeliest(found, sizes, logs, options, wanted)
    family = _alike(_read({name: found[name] for name in found if name in names}))
    lone = [name for name, table in family.items() if all(key(tag) in VALUE for tag in _tags(table))]
    family |= _read({name: attempt(name, settled[name], name) for name in lone if len(family) > 1})
    is_joined = names[0] in family and _complete_each_other(family)
    chosen = family if is_joined else {names[0]: found[names[0]]}
    rivals = [name for name in names if name not in chosen]
    # A laboratory sheet is the small one beside the process data, so there size is no guide.
    if rivals and (sum(map(sizes.__getitem__, chosen)) < _DWARFS * sizes[rivals[0]] or options.lab):
        listed = ", ".join(f"{name!r} ({counted(sizes[name], 'row')})" for name in names[:10])
        example = options.spell("sheet", names[0])
        raise Ambiguous(f"Several sheets hold data: {listed}. Name one or more, as in {example}.")
    if isinstance(error := chosen[names[0]], InputError):
        error.args = (f"In the sheet {names[0]!r}: {error}",)
        raise error
    tables = _with_account(_read(chosen), found, rivals, options)
    return tables if len(tables) > 1 else {"": tables[names[0]]}


def _with_account(
    tables: dict[str, ParsedTable], found: _Outcomes, rivals: list[str], options: ReadOptions
) -> dict[str, ParsedTable]:
    """Note the sheets that were not read, and warn if the ``rivals`` among them hold as many tags."""
    if not (unread := [name for name in found if name not in tables]):
        return tables
    said = f"Sheets not read: {listing(unread)}; see {options.spell('sheet')}."
    tags = {tag for table in tables.values() for tag in _tags(table)}
    others = {name for name in rivals if isinstance(found[name], InputError)}
    others |= {tag for name, table in _read(found).items() if name in rivals for tag in _tags(table)}
    name, first = next(iter(tables.items()))
    export = replace(first.export, notes=(*first.export.notes, said))
    if len(others - tags) >= max(len(tags), 1):
        export = replace(export, warnings=(*export.warnings, f"{said} They seem to hold as many tags."))
    return tables | {name: replace(first, export=export)}


def _read(found: _Outcomes) -> dict[str, ParsedTable]:
    return {name: each for name, each in found.items() if isinstance(each, ParsedTable)}


def _tags(table: ParsedTable) -> dict[str, Signal]:
    return {fold(name): signal for name, signal in table.export.signals.items() if not signal.counter}


def _likeliest(
    found: _Outcomes,
    sizes: Mapping[str, int],
    logs: set[str],
    options: ReadOptions,
    wanted: Sequence[str],
) -> list[str]:
    """Return the sheets that may be meant, by what they hold and by their names, the largest first."""
    read = {name: table.export for name, table in _read(found).items()}
    page = max(max(sizes.values()) / _DWARFS, _PAGE_ROWS)
    timed = [n for n in found if isinstance(found[n], Ambiguous) or (n in read and read[n].timed)]
    names = [n for n in found if n in timed or sizes[n] > page] or list(read)
    names = names or [max(sizes, key=sizes.__getitem__)]
    for preferred in (
        lambda name: name in read and read[name].followed,
        lambda name: name in read and wanted and all(map(read[name].matches, wanted)),
        lambda name: name not in logs and not isinstance(found[name], NoRows),
        lambda name: bool(LABORATORY.search(name)) == options.lab,
    ):
        names = list(filter(preferred, names)) or names
    measured = {name for name in names if name not in read or _has_numbers(read[name])}
    # A sheet of states or of errors counts only as one of a kind with others.
    alike = set(_alike(_read({name: found[name] for name in names})))
    measured |= alike if alike & measured else set()
    return sorted([name for name in names if name in measured] or names, key=lambda name: -sizes[name])


def _has_numbers(export: Export) -> bool:
    return any(np.isfinite(export.signals[name].values).any() for name in export.numeric())


def _alike(tables: Mapping[str, ParsedTable]) -> dict[str, ParsedTable]:
    """Return the largest group of sheets with times that have the same headings, or one tag each."""
    groups: dict[object, dict[str, ParsedTable]] = {}
    for name, table in tables.items():
        if table.export.timed and table.description:
            groups.setdefault(tuple(map(fold, table.description.headings)), {})[name] = table
    single = {name: table for name, table in tables.items() if table.export.timed and len(_tags(table)) == 1}
    return max([*groups.values(), single if len(single) > 2 else {}], key=len)


def _complete_each_other(tables: Mapping[str, ParsedTable]) -> bool:
    """Say whether no two sheets hold one tag in one period, as raw values and their averages do."""
    spans: dict[str, list[tuple[int, int]]] = {}
    for name, signal in (each for table in tables.values() for each in _tags(table).items()):
        spans.setdefault(name, []).extend([(signal.times[0], signal.times[-1])] if len(signal.times) else [])
    return all(
        a[1] - b[0] <= _SEAM * min(a[1] - a[0], b[1] - b[0]) and a != b
        for own in spans.values()
        for a, b in pairwise(sorted(own))
    )
