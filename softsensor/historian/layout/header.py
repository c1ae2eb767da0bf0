"""Which of the rows above the data hold names, units and descriptions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from softsensor.core.errors import InputError
from softsensor.core.text import counted
from softsensor.historian.files.cells import Cells, Table
from softsensor.historian.layout import vocabulary as words
from softsensor.historian.layout.body import Body, Kind, Row, find_body, first_data_row, is_ruler, kind_of
from softsensor.historian.layout.vocabulary import bare_unit, is_generic, is_unit, key, names_time
from softsensor.historian.options import ReadOptions, several

# How many rows from the top are searched for the header.
HEAD_ROWS = 2000
# The labels of rows that PI DataLink, Ignition and InfluxDB put among the headings.
_COUNTS_AND_TYPES = ("numberofvalues", "rows", "types", "datatype")


@dataclass(frozen=True)
class Header:
    """The headings of a table, and the position of its first row of data."""

    start: int
    names: list[str]
    units: list[str]
    descriptions: list[str]
    note: str
    # How many fields the row of names has, if there is one.
    fields: int | None = None

    def table(self, columns: list[Cells]) -> Table:
        """Return the table of these columns."""
        names, units, descriptions = (
            _padded(row, len(columns)) for row in (self.names, self.units, self.descriptions)
        )
        return Table(columns, names, units, descriptions, self.start + 1, notes=[self.note])


def _padded(row: Row, width: int) -> list[str]:
    return [*row, *[""] * width][:width]


def find_header(head: Sequence[Row], options: ReadOptions) -> Header:
    """Read the header from the first rows of a table, given as trimmed text."""
    width = max(map(len, head), default=0)
    rows = [_padded(row, width) for row in head]
    body, start = _find_data(rows, options)
    block = _heading_rows(rows[:start], body)
    found = _roles(block, body, options)
    names, units, descriptions = (
        [" ".join(cell.split()) for cell in block.get(found[role], rows[found[role]])]
        if role in found
        else [""] * width
        for role in ("names", "units", "descriptions")
    )
    units = ["" if _is_no_unit(unit) else bare_unit(unit) for unit in units]
    if options.names is not None or (listed := _listed_names(rows[:start], body, names, options)):
        chosen, origin = (
            (listed, "from the title")
            if options.names is None
            else (given_names(options, len(body.used)), "as given")
        )
        placed = dict(zip(body.used, chosen, strict=True))
        names = [placed.get(i, "") for i in range(body.used[-1] + 1)]
        return Header(
            start, names, units, descriptions, f"Names are {origin}; data starts in row {start + 1}."
        )
    note = "".join(f"{role} in row {row + 1}, " for role, row in found.items())
    note = f"Found {note or 'no names (the columns are x1, x2 and so on), '}data from row {start + 1}"
    if skipped := sum(any(row) for i, row in enumerate(rows[:start]) if i not in found.values()):
        note += f"; {counted(skipped, 'other row')} above it passed over"
    if "names" not in found:
        return Header(start, names, units, descriptions, f"{note}.")
    names = _under_groups(names, rows, found, start, body)
    names = _completed(names, [row for i, row in block.items() if i != found.get("units")], body)
    return Header(start, names, units, descriptions, f"{note}.", len(head[found["names"]]))


def given_names(options: ReadOptions, count: int) -> list[str]:
    """Return the names that the user gave for ``count`` columns."""
    names = options.names.split(",") if isinstance(options.names, str) else several(options.names)
    if len(names) != count:
        raise InputError(
            f"{options.spell('names')} has {counted(len(names), 'name')} for {counted(count, 'column')}."
        )
    return [str(name).strip() for name in names]


def _find_data(rows: Sequence[Row], options: ReadOptions) -> tuple[Body, int]:
    given = {
        name: getattr(options, name) or 0
        for name in ("header_row", "unit_row", "description_row", "data_row")
    }
    for name, row in given.items():
        if row > len(rows):
            raise InputError(f"{options.spell(name, row)} is beyond the rows that can hold a header.")
    least = options.data_row - 1 if options.data_row else max(given.values())
    body = find_body(rows[least:])
    if not body.used:
        raise InputError(
            "There are no rows with numbers or times. If there should be, check "
            f"{options.spell('separator')} and {options.spell('encoding')}."
        )
    if options.data_row or (options.header_row == least == 0 and body.is_data(rows[0])):
        return body, least
    return body, least + first_data_row(rows[least:], body)


def _heading_rows(above: Sequence[Row], body: Body) -> dict[int, Row]:
    """Return the unbroken run of rows over the data that have cells over its columns, by position."""
    block: dict[int, Row] = {}
    for i in reversed(range(len(above))):
        aside = key(above[i][0]) in _COUNTS_AND_TYPES or (i > 0 and above[i - 1][0] == "#TYPES")
        if aside or (is_ruler(above[i]) and (not block or any(above[i]))):
            continue
        row = _over_values(
            above[i], body, alone=any(key(each[0]) == "numberofvalues" for each in above[i:][:2])
        )
        cells = body.over_values(row)
        labelled = key(row[0]) in words.UNIT + words.DESCRIPTION
        spans = len(cells) >= len(body.values) / 3 or labelled or all(map(is_unit, cells))
        is_title = sum(map(bool, row)) == 1 and row[0] and len(body.values) > 1
        if cells and spans and not is_title:
            block[i] = row
        elif not labelled and any(each[0] or not _may_be_units(each, body) for each in block.values()):
            break
    return dict(sorted(block.items()))


def _over_values(row: Row, body: Body, *, alone: bool) -> Row:
    """Move the names of pairs, or of one ``alone``, from over the times to over the values."""
    moved = list(row)
    over_times = [
        i
        for i in body.times
        if i + 1 in body.values and not row[i + 1] and kind_of(row[i]) is Kind.TEXT and not names_time(row[i])
    ]
    for i in over_times if len(over_times) > 1 or alone else ():
        moved[i], moved[i + 1] = "", row[i]
    return moved


def _roles(block: dict[int, Row], body: Body, options: ReadOptions) -> dict[str, int]:
    """Return the position of the names, units and descriptions, for those that there are."""
    given = {"names": options.header_row, "units": options.unit_row, "descriptions": options.description_row}
    found = {role: row - 1 for role, row in given.items() if row}

    def choose(role: str, candidates: list[int]) -> None:
        unclaimed = [i for i in candidates if i not in found.values()]
        if given[role] is None and role not in found and unclaimed:
            found[role] = unclaimed[0]

    choose("units", [i for i in reversed(block) if _is_unit_row(i, block, body)])
    choose("names", sorted(block, key=lambda i: (_name_score(block[i], body), i), reverse=True))
    if "names" in found:
        choose("units", [i for i in reversed(block) if _may_be_units(block[i], body)])
        settings_beside = found["names"] in block and _is_foreign(block[found["names"]], body)
        choose("descriptions", [i for i in block if key(block[i][0]) in words.DESCRIPTION])
        choose("descriptions", [i for i in block if _may_describe(block[i], body, settings_beside)])
    return {role: found[role] for role in given if role in found}


def _is_label(cell: str) -> bool:
    """Say whether a cell is a name or a description, not a setting's value or a generic heading."""
    return kind_of(cell) not in (Kind.NUMBER, Kind.TIME) and not is_generic(cell)


def _is_no_unit(cell: str) -> bool:
    return cell == "-" or kind_of(cell) is Kind.TIME or key(cell) in words.UNIT


def _is_unit_row(position: int, block: dict[int, Row], body: Body) -> bool:
    row = block[position]
    # Tags may well be called L, V and F, so a row is of units only if another can hold the names.
    others = [
        other
        for i, other in block.items()
        if i != position
        and len(body.over_values(other)) >= len(body.over_values(row))
        and body.share(other, _is_label) > 0.5
    ]
    if names_time(row[0]):
        others = [
            other for other in others if not other[0] or names_time(other[0]) or key(other[0]) in words.TAG
        ]
    return bool(others) and (key(row[0]) in words.UNIT or body.share(row, is_unit) > 0.5)


def _may_be_units(row: Row, body: Body) -> bool:
    """Say whether a row beside the names is of units, though some are new to us."""
    short = body.share(row, lambda cell: len(cell) <= 12 and _is_label(cell))
    known = body.share(row, is_unit)
    return known >= 0.5 or (short >= 0.8 and known > 0)


def _may_describe(row: Row, body: Body, settings_beside: bool) -> bool:
    full = len(body.over_values(row)) > len(body.values) / 2
    # Over a narrow table, a line of settings such as "Interval,15m" is as full as any heading.
    heading = len(body.values) > 2 or settings_beside or not _is_foreign(row, body)
    return full and heading and body.share(row, _is_label) > 0.8


def _is_foreign(row: Row, body: Body) -> bool:
    """Say whether the cell over the times is neither a heading for them nor a label for the row."""
    cell = row[body.times[0]] if body.times else ""
    return bool(cell) and not names_time(cell) and key(cell) not in words.TAG + words.DESCRIPTION


def _name_score(row: Row, body: Body) -> float:
    """Score a row as the one of names, which are many, distinct, and more like codes than like prose."""
    cells = body.over_values(row)
    distinct = len(set(cells)) / len(cells)
    return (
        4 * len(cells) / len(body.values)
        + 2 * distinct
        + 3 * (key(row[0]) in words.TAG)
        - 9 * (key(row[0]) in words.DESCRIPTION + words.UNIT)
        + any(names_time(row[i]) for i in body.times or [0])
        - 2 * _is_foreign(row, body)
        - 1.5 * body.share(row, lambda cell: " " in cell)
        - 2 * body.share(row, lambda cell: cell.startswith("\\\\"))
        - 3 * body.share(row, lambda cell: kind_of(cell) is not Kind.TEXT)
        - 5 * (distinct < 1) * body.share(row, is_generic)
    )


def _under_groups(
    names: list[str], rows: Sequence[Row], found: dict[str, int], start: int, body: Body
) -> list[str]:
    """Join headings on two levels, such as a controller's name over its PV, SP and OP."""
    own = [names[i] for i in body.values if not is_generic(names[i])]
    if len(body.times) > 1 or (len(set(own)) == len(own) and all(own)):
        return names
    position = found["names"]
    for top in (position - 1, position):
        if top < 0 or top + 1 >= start or found.get("units") in (top, top + 1):
            continue
        joined, group = list(names), ""
        for i in body.values:
            group, part = rows[top][i] or group, rows[top + 1][i]
            if group and kind_of(part) is Kind.TEXT and not is_generic(part):
                joined[i] = f"{group}|{part}"
        made = [joined[i] for i in body.values if joined[i] and not is_generic(joined[i])]
        if len(set(made)) == len(made) > len(set(own) - {""}):
            return joined
    return names


def _completed(names: list[str], others: list[Row], body: Body) -> list[str]:
    """Take the headings of times and qualities from other rows, where the row of names lacks them."""
    for row in others:
        for i in body.used:
            heads_time = names_time(row[i]) and i in (*body.times, 0) and not names_time(names[i])
            if heads_time or (not names[i] and is_generic(row[i])):
                names[i] = row[i]
    # A heading may be written as a comment.
    return [re.sub(r"^(#|//|%)\s+|^#(?=\w)", "", names[0]), *names[1:]]


def _listed_names(above: Sequence[Row], body: Body, names: list[str], options: ReadOptions) -> list[str]:
    """Return the names from a title such as ``Column data (u1,u2,y)``, if no proper row has them."""
    headed = all(names[i] for i in body.used) and not any(
        name.count("(") != name.count(")") or re.search(r"\(.*,.*\)", name) for name in names
    )
    if options.header_row is not None or headed or (body.times and any(names)):
        return []
    for row in above:
        for listed in re.findall(r"[(\[]([^()\[\]]+)[)\]]", " ".join(row)):
            parts = [name.strip() for name in listed.split(",")]
            if len(parts) == len(body.used) > 1 and all(parts):
                return parts
    return []
