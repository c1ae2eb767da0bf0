"""Everything that the user names (files, archives, sheets, data frames), read and joined into one export."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from softsensor.core.display.progress import progress
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.historian.description import TableDescription, distinct
from softsensor.historian.files.archives import File, unpack
from softsensor.historian.files.cells import CellTable, NoRows
from softsensor.historian.files.documents import Document
from softsensor.historian.files.sources import Source, expand, in_natural_order, series_names, with_partitions
from softsensor.historian.files.workbook import Workbook
from softsensor.historian.frames import from_frame, restore
from softsensor.historian.options import Ambiguous, ReadOptions, read_options, several, spell
from softsensor.historian.ordering import merge
from softsensor.historian.parsing.judging import without_measurements
from softsensor.historian.parsing.rules import apart_by_file, with_every_cell
from softsensor.historian.parsing.tag_names import shortened
from softsensor.historian.sheet_reading import Known, ParsedTable, has_headings, read_sheet, settle_doubts
from softsensor.historian.sheets import read_sheets
from softsensor.historian.signals import Export, Signal, fold
from softsensor.historian.timestamps.microseconds import Zone
from softsensor.historian.values.readings import CENSORED
from softsensor.historian.vocabulary import LABORATORY, LABORATORY_HEADING, key

_NOTHING_KNOWN = Known()
# A file no longer than this may be an empty export whose title has passed for data.
_SHORT_FILE = 1 << 16


@dataclass(frozen=True)
class _Item:
    """A file or data frame, and what it calls a lone column headed "Value"."""

    source: File | pd.DataFrame
    lone_name: str


@dataclass(frozen=True)
class SourceReading:
    """The options for a source, and what is known of its layout.

    ``amend`` may correct what was detected, and the source is then read again by its descriptions.
    ``follows`` is the last time that a sensor has seen and its rows' spacing, if the source carries on from
    there. Nobody is then at hand to say which of a repeated hour's two passes is meant.
    """

    options: ReadOptions = field(default_factory=ReadOptions)
    known: Known = _NOTHING_KNOWN
    amend: Callable[[Export], tuple[TableDescription, ...]] | None = None
    follows: tuple[int, int] | None = None

    def read(self, source: Source, zone: Zone, *, wanted: Sequence[str] = (), allow_empty: bool) -> Export:
        """Load ``source`` on the clock of ``zone``."""

        def read_with(options: ReadOptions) -> Export:
            export = load(source, options, self.known, wanted=wanted, allow_empty=allow_empty)
            if self.amend is None or (amended := self.amend(export)) == export.descriptions:
                return export
            return load(
                source, options, Known(amended, options.given()), wanted=wanted, allow_empty=allow_empty
            )

        options = self.options.replace(timezone=zone)
        try:
            return read_with(options)
        except Ambiguous as doubt:
            if (follows := self.follows) is None or doubt.option != "dst":
                raise
        # A sample comes again in later files, and must get the same time in each.
        rules: tuple[Literal["earlier", "later"], ...] = ("earlier",) if options.lab else ("later", "earlier")
        exports = {rule: read_with(options.replace(dst=rule)) for rule in rules}
        rule = min(rules, key=lambda rule: _time_uncovered(exports[rule], *follows))
        warning = f"Times at the change of daylight saving were taken as the {rule} ones."
        return replace(exports[rule], warnings=(*exports[rule].warnings, warning))


def _time_uncovered(export: Export, last: int, spacing: int) -> int:
    """Return how much time has no rows, within an export and between it and the time ``last``."""
    times = np.unique(np.concatenate([[last], *(signal.times for signal in export.signals.values())]))
    return int((np.diff(times) - spacing).clip(min=0).sum())


_Outcome = dict[str, ParsedTable] | InputError


def load(
    source: Source,
    options: ReadOptions,
    known: Known = _NOTHING_KNOWN,
    *,
    wanted: Sequence[str] = (),
    allow_empty: bool = False,
) -> Export:
    """Read and join everything in ``source``. The names ``wanted`` help to find the sheet of a workbook.

    A source without data is refused, unless that is allowed or its layout is ``known``.
    """
    notes: list[str] = []
    try:
        outcomes = _read_all(source, options, known, wanted, notes)
        empty = {label: each for label, each in outcomes.items() if isinstance(each, NoRows)}
        for label, each in outcomes.items():
            if isinstance(each, InputError) and label not in empty:
                raise _labelled(each, label)
        if len(empty) == len(outcomes) and not (allow_empty or known.tables):
            label, error = next(iter(empty.items()))
            raise _labelled(error, label)
        tables = {
            f"{label}{', ' * bool(label and sheet)}{sheet}": table
            for label, each in outcomes.items()
            if isinstance(each, dict)
            for sheet, table in each.items()
        }
        export = with_every_cell(_joined(tables, options, known)) if tables else _no_data(known, options)
    except MemoryError:
        raise InputError("The data does not fit in memory. Export a shorter period or fewer tags.") from None
    skipped = {f"{label}: {error}".removeprefix(": "): error for label, error in empty.items()}
    # A period without results is nothing unusual.
    warnings = [note for note, error in skipped.items() if error.failed or not options.lab]
    for name in options.texts("states") + options.texts("keep_columns") if tables else ():
        export.find(name)
    if not (export.followed or options.states):
        warnings += (lacking := without_measurements(list(export.signals.values())))
        notes += lacking
    return replace(export, notes=(*notes, *skipped, *export.notes), warnings=(*warnings, *export.warnings))


def load_both(
    data: Source,
    lab: Source | None,
    targets: list[str],
    reading: SourceReading,
    lab_reading: SourceReading,
    *,
    allow_empty: bool = False,
) -> tuple[Export, Export | None]:
    """Read process data and laboratory results, on clocks that can be compared."""
    process = reading.read(data, reading.options.timezone, allow_empty=allow_empty)
    if lab is None:
        return process, None

    def read_results(zone: Zone) -> Export:
        own = replace(lab_reading, options=read_options(lab_reading.options, lab=True))
        return own.read(lab, zone, wanted=targets, allow_empty=allow_empty)

    # The laboratory keeps the plant's clock, unless the user says otherwise.
    described = any(each.timezone for each in lab_reading.known.tables)
    results = read_results(lab_reading.options.timezone or (None if described else reading.options.timezone))
    if results.zone is None and (zone := _plant_zone(process)):
        results = read_results(zone)
    elif process.zone is None and (zone := _plant_zone(results, by_heading=True)):
        process = reading.read(data, zone, allow_empty=allow_empty)
    _check_clocks(process, results)
    return process, results


def _plant_zone(export: Export, *, by_heading: bool = False) -> Zone:
    """Return the local zone that a description or a heading names. UTC and bare offsets may be a server's."""
    for description in export.descriptions:
        places = [column.zone for column in description.columns if "/" in column.zone]
        if zone := (None if by_heading else description.timezone) or next(iter(places), None):
            return zone
    return None


def rejection_notes(export: Export, *, lab: bool) -> list[str]:
    """Count the rejected values of an export, or of the period that is left of it."""
    rejected = Counter[str]()
    for signal in export.signals.values():
        rejected.update(signal.rejected)
    if not rejected:
        return []
    causes = ", ".join(f"{cause[:40]} ({count:,})" for cause, count in rejected.most_common(8))
    note = (
        f"Rejected {counted(rejected.total(), 'result' if lab else 'value')}: "
        f"{causes}{' and others' * (len(rejected) > 8)}."
    )
    if set(CENSORED.values()) & set(rejected):
        note += f" To use censored results, give {spell('censored', 'limit', prefix='lab-' * lab)} or 'half'."
    return [note]


def _labelled(error: InputError, label: str) -> InputError:
    if label:
        error.args = (f"{label}: {error}",)
    return error


def _items(source: Source, notes: list[str]) -> Iterator[tuple[str, _Item]]:
    """Yield each file with its label, unpacking one archive at a time."""
    given = expand(source)
    paths = [each.path for each in given.values() if isinstance(each, File)]
    names = series_names(paths) if len(given) > 1 else {}
    with progress("Reading", len(given)) as bar:
        for label, each in given.items():
            if isinstance(each, pd.DataFrame):
                yield label, _Item(each, "")
                continue
            try:
                members, passed_over = unpack(each)
                if not members:
                    raise InputError(f"The archive holds no data file, only {listing(passed_over)}.")
            except InputError as error:
                raise _labelled(error, label) from None
            if passed_over:
                notes.append(f"{label}: Passed over {listing(passed_over)}, which are no data files.")
            if len(members) == 1:
                yield label, _Item(replace(members[0], partitions=each.partitions), names.get(each.path, ""))
            else:
                own = series_names([member.path for member in members])
                for member in sorted(with_partitions(members), key=lambda file: in_natural_order(file.path)):
                    inside = member.path.relative_to(each.path.parent).parts[1:]
                    yield "/".join([label, *inside]), _Item(member, own[member.path])
            bar.advance(status=label)


def _read_all(
    source: Source, options: ReadOptions, known: Known, wanted: Sequence[str], notes: list[str]
) -> dict[str, _Outcome]:
    """Read each file. Files given together come from one system, so one can settle another's doubts."""

    def read(item: _Item, own: ReadOptions) -> _Outcome:
        try:
            return _read(item, own, known, wanted)
        except InputError as error:
            return error

    outcomes, doubtful = {}, {}
    for label, item in _items(source, notes):
        outcomes[label] = read(item, options)
        if isinstance(outcomes[label], InputError) or (
            isinstance(item.source, File) and item.source.size < _SHORT_FILE
        ):
            doubtful[label] = item
    described = {label: _descriptions(each) for label, each in outcomes.items()}
    others = [each for own in described.values() for each in own]
    for label, item in doubtful.items() if len(outcomes) > 1 else ():
        outcome, _ = settle_doubts(outcomes[label], partial(read, item), options, others)
        headings = [each.headings for each in described[label]]
        unlike = [each for each in distinct(others) if each.headings not in headings][:3]
        if not isinstance(outcome, NoRows) and any(_is_empty(item, each, options) for each in unlike):
            outcome = NoRows("There are no rows of data below the headings.")
        outcomes[label] = outcome
    return outcomes


def _descriptions(outcome: _Outcome) -> list[TableDescription]:
    return (
        [] if isinstance(outcome, InputError) else [t.description for t in outcome.values() if t.description]
    )


def _is_empty(item: _Item, description: TableDescription, options: ReadOptions) -> bool:
    """Say whether a file has another's headings, and nothing below them."""
    try:
        document = Document(item.source, options)
        if document.kind != description.kind or isinstance(sheet := document.sheet(description), CellTable):
            return False
    except InputError:
        return False
    below = sheet.top.rows[sheet.top.position(description.data_row) :]
    return has_headings(sheet, description) and not any(
        c.isdigit() for row in below for cell in row for c in cell[:1]
    )


def _read(item: _Item, options: ReadOptions, known: Known, wanted: Sequence[str]) -> dict[str, ParsedTable]:
    """Return the tables of one file: by the names of their sheets if there are several."""
    document = Document(item.source, options)
    if document.workbook is not None:
        return _read_workbook(document, document.workbook, item.lone_name, options, known, wanted)
    frame = document.frame
    if frame is not None and not (options.given() or known.edited) and (export := from_frame(frame)):
        return {"": ParsedTable(export)}
    table = read_sheet(document, "", options, known, item.lone_name)
    return {"": table if frame is None else replace(table, export=restore(table.export, frame.attrs))}


def _read_workbook(
    document: Document,
    book: Workbook,
    lone_name: str,
    options: ReadOptions,
    known: Known,
    wanted: Sequence[str],
) -> dict[str, ParsedTable]:
    described = {fold(each.sheet) for each in known.tables}
    if len(described) > 1 and not (known.edited or "sheet" in known.options):
        # These were joined unasked, so a sheet for a new month or tag belongs with them.
        described = set()
    sheets = [book.find(n) for n in several(options.sheet)] or [n for n in book.names if fold(n) in described]
    if len(sheets) == 1:
        return {"": read_sheet(document, sheets[0], options, known, lone_name)}
    if sheets:
        return {name: read_sheet(document, name, options, known, name) for name in sheets}
    return read_sheets(document, book, lone_name, options, known, wanted)


def _joined(tables: dict[str, ParsedTable], options: ReadOptions, known: Known) -> Export:
    """Give the signals their short names, and merge the tables, saying once what holds for several."""
    described = {label: _names_from(table, known) for label, table in tables.items()}
    short = shortened(
        [name for label, table in tables.items() if described[label] is None for name in table.names.values()]
    )
    parts, descriptions, analyses = {}, [], set()
    for label, table in tables.items():
        own = described[label]
        names = {n: short[n] if own is None else _as_described(table, n, own) for n in table.names}
        if len(set(names.values())) < len(names):
            raise InputError(f"{label}: The description's names give two tags one name. Make each distinct.")
        parts[label] = _with_full_names(table).renamed(names)
        if table.description is not None:
            changed = {full: name for full, name in names.items() if name != full}
            descriptions.append(table.description.replace(names={**table.description.names, **changed}))
        if _is_from_laboratory(label, table.description):
            analyses |= set(parts[label].signals)
    notes, warnings = (
        _said_once({label: getattr(part, kind) for label, part in parts.items()})
        for kind in ("notes", "warnings")
    )
    parts = {label: replace(part, notes=(), warnings=()) for label, part in parts.items()}
    export = next(iter(parts.values()))
    if len(parts) > 1:
        if not export.timed and len({tuple(part.without_counters().signals) for part in parts.values()}) > 1:
            # Files of different columns are joined side by side, and each may number its rows under one name.
            parts = {label: part.without_counters() for label, part in parts.items()}
        repeats = descriptions[0].repeats if descriptions else None
        parts, apart = (parts, []) if repeats else apart_by_file(parts, lab=options.lab)
        export = merge(parts, repeats, options.spell, laboratory=options.lab)
        notes, warnings = [*notes, *apart], [*warnings, *apart]
    return replace(
        export,
        notes=(*notes, *export.notes),
        warnings=tuple(warnings),
        descriptions=distinct(descriptions),
        followed=all(own is not None for own in described.values()),
        analyses=frozenset(analyses),
    )


def _names_from(table: ParsedTable, known: Known) -> dict[str, str] | None:
    """Return the short names that a known description gives, if it names its tags by the same columns."""

    def keys(description: TableDescription) -> set[tuple[str, ...]]:
        return {tuple(key(block.columns[i].name) for i in block.keys) for block in description.blocks()}

    if table.description is None:
        return None
    alike = [
        each for each in known.tables if table.export.followed or any(keys(each) & keys(table.description))
    ]
    return {fold(full): name for each in alike for full, name in each.names.items()} if alike else None


def _as_described(table: ParsedTable, full: str, names: dict[str, str]) -> str:
    """Return a tag's described name, though a second unit may have come or gone since."""
    name, unit = table.names[full], table.export.signals[full].unit
    if found := names.get(fold(full)) or names.get(fold(str(replace(name, unit=unit)))):
        return found
    bare = names.get(fold(str(replace(name, unit=""))))
    return f"{bare} [{name.unit}]" if bare else full


def _with_full_names(table: ParsedTable) -> Export:
    """Describe each tag that has no description by all its keys, so that it can still be found by those."""
    signals = {
        name: replace(signal, description=str(replace(own, unit="", letter="")))
        if (own := table.names.get(name)) and own.keys and not (own.heading or signal.description)
        else signal
        for name, signal in table.export.signals.items()
    }
    return replace(table.export, signals=signals)


def _is_from_laboratory(label: str, description: TableDescription | None) -> bool:
    if description is None:
        return False
    headings = [
        block.columns[i].name
        for block in description.blocks()
        for i in block.leading
        if i not in block.values
    ]
    named = LABORATORY.search(f"{description.file} {description.sheet}")
    return bool(named or any(LABORATORY_HEADING.search(key(heading)) for heading in headings))


def _said_once(notes: dict[str, tuple[str, ...]]) -> list[str]:
    labels: dict[str, list[str]] = {}
    for label, own in notes.items():
        for note in own:
            labels.setdefault(note, []).append(label)
    said = []
    for note, each in labels.items():
        where = ", ".join(each) if len(each) <= 2 else f"{each[0]} and {len(each) - 1} more"
        said.append(f"{where}: {note}" if where else note)
    return said


def _no_data(known: Known, options: ReadOptions) -> Export:
    """Return an export without rows, with the columns that the known descriptions promise."""
    signals, timed, zone = {}, not known.tables, options.timezone
    for description in known.tables:
        for block in description.blocks():
            if clock := block.clock():
                timed, zone = True, zone or description.timezone or block.columns[clock.column].zone or None
            for i in () if block.keys else block.recorded:
                column = block.columns[i]
                name = description.names.get(column.name, column.name or f"x{i + 1}")
                signals[name] = Signal(
                    np.zeros(0, np.int64), np.zeros(0), np.zeros(0, bool), unit=column.unit
                )
    return Export(signals, timed, zone, descriptions=known.tables, followed=True)


def _check_clocks(tags: Export, lab: Export) -> None:
    """Refuse laboratory results whose times cannot be compared with those of the tags."""
    if not (tags.has_rows() and lab.has_rows()):
        return
    if tags.timed != lab.timed:
        without, prefix = ("laboratory results", "lab-") if tags.timed else ("tags", "")
        raise InputError(
            f"The {without} have no time column, so samples cannot be matched with rows. Name it with "
            f"{spell('time_column', prefix=prefix)}, and give {spell('time_format', prefix=prefix)} if "
            "needed."
        )
    if (tags.zone is None) != (lab.zone is None):
        zoned, plain = ("tags", "laboratory results") if lab.zone is None else ("laboratory results", "tags")
        option = spell("timezone", "Europe/Oslo", prefix="lab-" if lab.zone is None else "")
        raise InputError(
            f"The times of the {zoned} have a time zone and those of the {plain} do not, so they could be "
            f"hours apart. Read the {plain} with the zone of their clock, such as {option}."
        )
    if not tags.timed:
        rows = [max(len(signal.times) for signal in each.signals.values()) for each in (tags, lab)]
        if rows[0] != rows[1]:
            raise InputError(
                f"Without times, samples are matched row by row, but the tags have {rows[0]:,} rows and the "
                f"laboratory results {rows[1]:,}. Give both a time column, or the same rows."
            )
