"""One table, from its file to its signals: detect a description or take a known one, then parse by it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.historian.description import Role, TableDescription
from softsensor.historian.files.cells import CellTable, NoRows
from softsensor.historian.files.documents import Document, Sheet, headings_of
from softsensor.historian.files.text import TextSheet
from softsensor.historian.layout.roles import with_roles
from softsensor.historian.layout.shape import find_shape
from softsensor.historian.notation.conventions import with_conventions, with_fill_down
from softsensor.historian.options import ROLE_OPTIONS, SHAPE_OPTIONS, Ambiguous, ReadOptions, read_options
from softsensor.historian.ordering import in_order
from softsensor.historian.parsing import events, judging
from softsensor.historian.parsing.assembly import assemble, layout_notes, read_blocks
from softsensor.historian.parsing.rules import apart_by_column, count_cells, telling_column
from softsensor.historian.parsing.special_rows import standing_alone
from softsensor.historian.parsing.tag_names import TagName, with_tag
from softsensor.historian.signals import Export, fold
from softsensor.historian.values.kinds import Kind, kind_of
from softsensor.historian.vendors import declared_columns

# What the user said of the plant rather than of the file, and so holds whatever the layout.
_LASTING = ("timezone", "dst", "missing", "states", "repeats", "censored")
_SEPARATORS = {",": "commas", ";": "semicolons", "tab": "tabs", "whitespace": "whitespace"}

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Known:
    """The descriptions that a file may fit, and the options that were given when they were made.

    ``edited`` says that they come from the user, whose word stands against any doubt.
    """

    tables: tuple[TableDescription, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    edited: bool = False


@dataclass(frozen=True)
class ParsedTable:
    """A table's signals under their names in full, and the description by which it was read."""

    export: Export
    description: TableDescription | None = None
    names: Mapping[str, TagName] = field(default_factory=dict)


def read_sheet(
    document: Document, sheet: str, options: ReadOptions, known: Known, lone_name: str
) -> ParsedTable:
    """Read a table by a known description if it has that layout, and by a fresh one if not."""
    cause = ""
    new_roles = any(getattr(options, name) not in (None, known.options.get(name)) for name in ROLE_OPTIONS)
    for description, rows in () if new_roles else _fitting(document, sheet, options, known):
        try:
            return parse(document, rows, description, options, lone_name, followed=True)
        except NoRows:
            raise
        except InputError as error:
            cause = cause or str(error).split(". ")[0].rstrip(".")
    parsed = _afresh(document, sheet, options, known, lone_name)
    described = [table for table in known.tables if table.columns]
    if not described or new_roles or document.kind == "frame":
        return parsed
    assert parsed.description is not None
    cause = cause or _difference(described[0], parsed.description)
    warning = f"The layout is not the described one, so it was detected afresh: {cause}."
    notes, warnings = (warning, *parsed.export.notes), (warning, *parsed.export.warnings)
    return replace(parsed, export=replace(parsed.export, notes=notes, warnings=warnings))


def detect(document: Document, sheet: str, options: ReadOptions, lone_name: str) -> ParsedTable:
    """Describe a table from its own content, and parse it."""
    description, rows = find_shape(document, sheet, options)
    return parse(document, rows, description, options, lone_name, followed=False)


def parse(
    document: Document,
    sheet: Sheet,
    description: TableDescription,
    options: ReadOptions,
    lone_name: str,
    *,
    followed: bool,
) -> ParsedTable:
    """Complete a description and parse by it. Unless it is ``followed``, its columns have no roles yet."""
    description = description.replace(file=document.name).with_options(options)
    whole = document.cells(sheet, description)
    above = [] if isinstance(sheet, CellTable) else sheet.top.rows[: sheet.top.position(description.data_row)]
    keys, whole.bookkeeping = declared_columns(above, whole.names)
    whole.keys = (*whole.keys, *keys)
    if not followed:
        description = with_roles(whole, description, options).with_options(options)
        judging.check_columns(whole, description, options)
        events.check_messages(whole, description, options)
    description = with_fill_down(whole, description)
    table = standing_alone(whole, description)
    description = with_conventions(table, description, options, followed=followed)

    blocks = read_blocks(table, description)
    if not followed:
        judging.check_periods(table, blocks, options)
        events.check_codes(table, description, blocks, options)
        if (judged := judging.with_only_tags(table, description, blocks, options)) != description:
            description, blocks = judged, read_blocks(table, judged)
    while not description.fixed_names and (found := telling_column(table, description, blocks)):
        if followed:
            table.warnings.append(
                f"The column {table.name(found[1])!r} now tells tags apart, and joins their names."
            )
        description = with_tag(table, description, *found)
        blocks = read_blocks(table, description)
    size, cells = count_cells(whole, table, description)
    pieces, zone = assemble(table, description, blocks, lone_name)
    pieces = apart_by_column(pieces, table)

    if not followed:
        judging.check_tags(pieces, table, description)
    if not options.data_row:
        table.warnings += judging.unread_warnings(table, description, blocks, above)

    cells["above the data"] = sum(bool(cell) for row in above for cell in row)
    notes = [*_shape_notes(sheet, description, table), *table.notes[:1] * isinstance(sheet, CellTable)]
    notes += [*layout_notes(table, description), *table.notes, *table.warnings]
    export = Export(
        {str(piece.name): piece.signal for piece in pieces},
        blocks[0].stamps is not None,
        zone,
        tuple(dict.fromkeys(notes)),
        tuple(table.warnings),
        cells + table.left_out,
        size + cells["above the data"],
        followed=followed,
    )
    export = in_order(export, description.repeats, description.spell, laboratory=description.laboratory)
    return ParsedTable(export, description, {str(piece.name): piece.name for piece in pieces})


def has_headings(sheet: Sheet, description: TableDescription) -> bool:
    """Say whether a sheet has a description's headings in the described rows."""
    found = headings_of(sheet, description)
    return any(found) and list(map(fold, found)) == list(map(fold, description.headings))


def _fitting(
    document: Document, sheet: str, options: ReadOptions, known: Known
) -> Iterator[tuple[TableDescription, Sheet]]:
    """Yield the known descriptions that have this table's headings: in the same rows, or else in others."""
    given = {name: getattr(options, name) for name in SHAPE_OPTIONS if getattr(options, name) is not None}
    tables = [
        each.replace(sheet=sheet, **given)
        for each in known.tables
        if each.columns and each.kind == document.kind
    ]
    for description in tables:
        rows = _sheet_as_described(document, description)
        if rows and has_headings(rows, description) and (known.edited or not _skips_data(rows, description)):
            yield description, rows
    if _edited_shape(document, sheet, known):
        return
    for attempt in _attempts(options, known) if tables else ():
        try:
            found, rows = find_shape(document, sheet, attempt)
        except InputError:
            continue
        for description in tables:
            same = list(map(fold, found.headings)) == list(map(fold, description.headings))
            if same and len(found.columns) == len(description.columns):
                shape = {name: getattr(found, name) for name in (*SHAPE_OPTIONS, "other_name_rows")}
                # Another separator is the sign of other regional settings, and so of other dates and
                # decimals.
                if found.separator == description.separator:
                    yield description.replace(**shape), document.sheet(found)


def _skips_data(sheet: Sheet, description: TableDescription) -> bool:
    """Say whether rows with times stand between the header and the described start of the data."""
    if isinstance(sheet, CellTable):
        return False
    last = max(
        description.header_row,
        description.unit_row,
        description.description_row,
        *description.other_name_rows,
    )
    between = sheet.top.rows[sheet.top.position(last + 1) : sheet.top.position(description.data_row)]
    return any(kind_of(cell) in (Kind.TIME, Kind.NUMBER) for row in between for cell in row)


def _sheet_as_described(document: Document, description: TableDescription) -> Sheet | None:
    try:
        return document.sheet(description)
    except NoRows:
        raise
    except InputError:
        return None


def _edited_shape(document: Document, sheet: str, known: Known) -> dict[str, Any]:
    """Return as options what a user's description states, if its columns are to be detected again.

    That is so if it lists none, or if it is of this very file and now points to another row of names.
    """
    for each in known.tables if known.edited else ():
        stated = {name: value for name in (*SHAPE_OPTIONS, "decimal") if (value := getattr(each, name))}
        stated |= {} if each.day_first is None else {"day_first": each.day_first}
        if not each.columns:
            return {name: value for name, value in stated.items() if (name, value) != ("data_row", 1)}
        if (each.kind, each.file) != (document.kind, document.name):
            continue
        rows = _sheet_as_described(document, each.replace(sheet=sheet))
        if rows and not isinstance(rows, CellTable) and not has_headings(rows, each):
            names = [cell for cell in rows.top.row(each.header_row) if kind_of(cell) is Kind.TEXT]
            if len(names) >= max(len(each.columns) / 2, 2):
                return stated | {
                    "unit_row": each.unit_row,
                    "data_row": max(each.data_row, each.header_row + 1, each.unit_row + 1),
                }
    return {}


def _attempts(options: ReadOptions, known: Known) -> list[ReadOptions]:
    """Return the options for a fresh detection: with those given for the old layout, and without."""
    lasting = {
        name: value for each in known.tables[:1] for name in _LASTING if (value := getattr(each, name))
    }
    earlier = {name: value for name, value in known.options.items() if name != "sheet"}
    attempts = [lasting | earlier | options.given(), lasting | options.given()]
    return [read_options(each, lab=options.lab) for each in attempts[: 1 + (attempts[0] != attempts[1])]]


def _afresh(
    document: Document, sheet: str, options: ReadOptions, known: Known, lone_name: str
) -> ParsedTable:
    *first, last = _attempts(options, known)
    if stated := _edited_shape(document, sheet, known):
        first.insert(0, read_options(stated | last.given(), lab=options.lab))
    for attempt in first:
        try:
            return _with_hints(document, sheet, attempt, known, lone_name)
        except InputError:
            continue
    return _with_hints(document, sheet, last, known, lone_name)


def _with_hints(
    document: Document, sheet: str, options: ReadOptions, known: Known, lone_name: str
) -> ParsedTable:
    """Detect a layout. If the dialect is the same, the old one settles what this file leaves ambiguous."""
    try:
        return detect(document, sheet, options, lone_name)
    except Ambiguous as doubt:
        if not (known.tables and doubt.option) or getattr(options, doubt.option) is not None:
            raise
        found, _ = find_shape(document, sheet, options)
        alike = [
            each for each in known.tables if (each.kind, each.separator) == (found.kind, found.separator)
        ]
        if (hint := _settled_by(alike, doubt.option)) is None:
            raise
        return _with_hints(document, sheet, options.replace(**{doubt.option: hint}), known, lone_name)


def settle_doubts(
    outcome: Outcome | InputError,
    read: Callable[[ReadOptions], Outcome | InputError],
    options: ReadOptions,
    others: list[TableDescription],
) -> tuple[Outcome | InputError, ReadOptions]:
    """Read a source again for each question that ``others`` answer, and return the options that did."""
    while isinstance(outcome, Ambiguous) and outcome.option and getattr(options, outcome.option) is None:
        if (hint := _settled_by(others, outcome.option)) is None:
            break
        outcome = read(options := options.replace(**{outcome.option: hint}))
    return outcome, options


def _settled_by(descriptions: list[TableDescription], option: str) -> Any:
    """Return the one value that other files have settled for an option, or None."""
    if option == "good_quality":
        values: set[Any] = {c.good for each in descriptions for c in each.columns if c.role is Role.QUALITY}
        values -= {(), ("words",), ("if-true",), ("if-false",)}
    else:
        values = {getattr(each, option) for each in descriptions} - {None}
    return values.pop() if len(values) == 1 else None


def _difference(old: TableDescription, new: TableDescription) -> str:
    if old.kind != new.kind:
        return f"the file is of the kind {new.kind!r}, not {old.kind!r}"
    if old.separator != new.separator:
        return f"the separator is {new.separator!r}, not {old.separator!r}"
    before, after = (
        [cell.strip() for row in each.headings for cell in row.split("|") if cell.strip()]
        for each in (old, new)
    )
    changes = {"new": [c for c in after if c not in before], "missing": [c for c in before if c not in after]}
    found = [f"{what} headings {listing(cells, 5)}" for what, cells in changes.items() if cells]
    return "; ".join(found) or "the columns have moved"


def _shape_notes(sheet: Sheet, description: TableDescription, table: CellTable) -> Iterator[str]:
    if isinstance(sheet, CellTable):
        return
    if isinstance(sheet, TextSheet):
        encoding = sheet.text.encoding.upper().replace("_", "-").replace("ASCII", "UTF-8")
        if encoding == "CP1252" and not description.encoding:
            encoding = f"Windows-1252 (assumed; see {description.spell('encoding')})"
        separator = _SEPARATORS.get(description.separator, repr(description.separator))
        how = f"separated by {separator}" if len(description.columns) > 1 else "in one column"
        yield f"Text in {encoding}, {how}."
    else:
        yield f"Workbook, sheet {description.sheet!r}."
    rows = {
        "names": description.header_row,
        "units": description.unit_row,
        "descriptions": description.description_row,
    }
    found = "".join(f"{what} in row {row}, " for what, row in rows.items() if row)
    unnamed = "" if any(table.names) else "no names (the columns are x1, x2 and so on), "
    used = {*rows.values(), *description.other_name_rows}
    top = zip(sheet.top.numbers, sheet.top.rows, strict=True)
    skipped = sum(any(row) for number, row in top if number < description.data_row and number not in used)
    passed = f"; {counted(skipped, 'other row')} above it passed over" * bool(skipped)
    yield f"Found {found or unnamed}data from row {table.first_row}{passed}."
