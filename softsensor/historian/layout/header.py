"""Which of the rows above the data hold names, units and descriptions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.historian import vocabulary as words
from softsensor.historian.files.cells import NoRows
from softsensor.historian.files.top import Top
from softsensor.historian.layout.body import (
    Body,
    Row,
    end_of_table,
    find_body,
    first_data_row,
    is_ruler,
    past_preamble,
)
from softsensor.historian.options import ReadOptions, several
from softsensor.historian.values.kinds import Kind, kind_of
from softsensor.historian.vendors import header_row_holds
from softsensor.historian.vocabulary import bare_unit, is_generic, is_unit, key, names_time

# The numbers below are round ones, set so that the public exports and the tests' imitations read rightly.
# A header row has cells over at least this share of the values; a sparser one is a title or a setting.
_SPANNING_SHARE = 1 / 3
# "Most" of a row's cells, and "nearly all".
_MOST, _NEARLY_ALL = 0.5, 0.8
_LONGEST_UNIT = 12
# A file without a number that is no longer than this is an empty export: a title and headings.
_LONGEST_HEADER = 12
# What speaks for a row as the one of names, and against it. Each is multiplied by a share from 0 to 1.
_NAME_WEIGHTS = {
    "filled": 4,
    "distinct": 2,
    "labelled as tags": 3,
    "labelled as channels": 4,
    "labelled as units or descriptions": -9,
    "heads the times": 1,
    "a word over the times": 0.5,
    "a setting over the times": -2,
    "prose": -1.5,
    "server paths": -2,
    "units": -5,
    "statistics": -6,
    "numbers or times": -3,
    "repeated generic headings": -5,
}


@dataclass(frozen=True)
class Header:
    """The headings of a table, and the file's numbers for their rows, 0 for none."""

    data_row: int
    names: list[str]
    units: list[str]
    descriptions: list[str]
    header_row: int
    other_name_rows: tuple[int, ...]
    unit_row: int
    description_row: int
    # How many fields the row of names has, if there is one.
    fields: int | None


def find_header(top: Top, options: ReadOptions) -> Header:
    """Read the header from the first rows of a table."""
    width = max(map(len, top.rows), default=0)
    rows = [[*row, *[""] * (width - len(row))] for row in top.rows]
    given = {
        name: _position(top, name, options)
        for name in ("header_row", "unit_row", "description_row", "data_row")
    }
    body, start = _find_data(rows, given, options)
    lengths = list(map(len, top.rows))
    count, span = len(body.used), body.used[-1] + 1
    for i, row in enumerate(rows[:start]):
        if count <= lengths[i] < span and row[count - 1] and not any(row[count:]):
            # Some instruments write fields that are always empty, and give those no heading.
            rows[i], lengths[i] = _placed(row[:count], body, width), span
    block = _heading_rows(rows[:start], body)
    found = _roles(block, body, given)
    names, units, descriptions = (
        [" ".join(cell.split()) for cell in block.get(found[role], rows[found[role]])]
        if role in found
        else [""] * width
        for role in ("header_row", "unit_row", "description_row")
    )
    others: list[int] = []
    fields = None
    if options.names is not None:
        names = _placed(given_names(options, len(body.used)), body)
    elif listed := _listed_names(rows[:start], body, names, options):
        names, others = _placed(listed[1], body), [listed[0]]
    elif "header_row" in found:
        fields = lengths[found["header_row"]]
        names, others = _by_channel(names, block, found["header_row"], body)
        names, groups = _under_groups(names, rows, found, start, body)
        names = _completed(names, [row for i, row in block.items() if i != found.get("unit_row")], body)
        others += groups
    numbers = {role: top.numbers[position] for role, position in found.items()}
    # The empty rows above the data belong to it, for a circular log will fill them.
    above = max((i for i in range(start) if any(rows[i])), default=-1)
    return Header(
        options.data_row
        or max(top.numbers[above] + 1 if above >= 0 else 1, *(n + 1 for n in (0, *numbers.values()))),
        names,
        ["" if _is_no_unit(unit) else bare_unit(unit) for unit in units],
        descriptions,
        numbers.get("header_row", 0),
        tuple(sorted(top.numbers[i] for i in set(others) - {found.get("header_row")})),
        numbers.get("unit_row", 0),
        numbers.get("description_row", 0),
        fields,
    )


def _position(top: Top, option: str, options: ReadOptions) -> int | None:
    """Return the place from 1 of a row that the user gave, 0 for "no such row", or None."""
    if not (number := getattr(options, option)):
        return number
    if (position := top.position(number)) == len(top.rows):
        beyond = NoRows if option == "data_row" and len(top.rows) <= _LONGEST_HEADER else InputError
        raise beyond(f"{options.spell(option, number)} is beyond the rows that can hold a header.")
    return position + 1


def _placed(names: list[str], body: Body, width: int = 0) -> list[str]:
    placed = dict(zip(body.used, names, strict=True))
    return [placed.get(i, "") for i in range(width or body.used[-1] + 1)]


def given_names(options: ReadOptions, count: int) -> list[str]:
    """Return the names that the user gave for ``count`` columns."""
    names = options.names.split(",") if isinstance(options.names, str) else several(options.names)
    if len(names) != count:
        raise InputError(
            f"{options.spell('names')} has {counted(len(names), 'name')} for {counted(count, 'column')}."
        )
    return [str(name).strip() for name in names]


def _find_data(rows: Sequence[Row], given: dict[str, int | None], options: ReadOptions) -> tuple[Body, int]:
    least = given["data_row"] - 1 if given["data_row"] else max(row or 0 for row in given.values())
    least = past_preamble(rows) if all(row is None for row in given.values()) else least
    body = find_body(rows[least : end_of_table(rows, least)])
    if not body.used:
        filled = [row for row in rows[least:] if any(row)]
        if len(filled) <= _LONGEST_HEADER and not any(
            re.search(r"\d\D\d", "".join(row)) for row in filled[1:]
        ):
            raise NoRows("There are no rows with numbers or times, only headings or text.")
        raise InputError(
            "There are no rows with numbers or times; the last that was tried is "
            f"{' '.join(filled[-1])[:80]!r}. "
            f"If that holds several fields, give {options.spell('separator')}."
        )
    if options.data_row or (options.header_row == least == 0 and body.is_data(rows[0])):
        return body, least
    return body, least + first_data_row(rows[least:], body)


def _heading_rows(above: Sequence[Row], body: Body) -> dict[int, Row]:
    """Return the unbroken run of rows over the data that have cells over its columns, by position."""
    block: dict[int, Row] = {}
    holds = [header_row_holds(row[0], above[i - 1][0] if i else "") for i, row in enumerate(above)]
    for i in reversed(range(len(above))):
        if (
            holds[i] in ("counts", "other")
            or _is_summary(above[i], body)
            or (is_ruler(above[i]) and (not block or any(above[i])))
        ):
            continue
        row = _over_values(above[i], body, alone="counts" in holds[i : i + 2])
        row = ["Unit", *row[1:]] if holds[i] == "units" else row
        cells = body.over_values(row)
        labelled = key(row[0]) in words.UNIT + words.DESCRIPTION or (key(row[0]) in words.TAG and not cells)
        # Names are still to be found above a row of units, however few or far.
        wanted = all(
            body.share(each, _like_unit) > _MOST or _is_statistics(each, body) for each in block.values()
        )
        if not wanted and any(row[body.used[-1] + 1 :]) and list(map(kind_of, row)).count(Kind.NUMBER) > 1:
            # This row of settings belongs to a wider table above.
            break
        spans = len(cells) >= _SPANNING_SHARE * len(body.values) or labelled or all(map(is_unit, cells))
        spans = spans or (wanted and bool(block) and len(cells) > 1)
        is_title = sum(map(bool, row)) == 1 and row[0] and len(body.values) > 1
        if cells and spans and not is_title:
            block[i] = row
        elif not (labelled or wanted):
            break
    return dict(sorted(block.items()))


def _is_summary(row: Row, body: Body) -> bool:
    """Say whether a row holds numbers under a label such as "Mean value"."""
    return (
        any(map(words.is_summary, row)) and body.share(row, lambda cell: kind_of(cell) is Kind.NUMBER) > _MOST
    )


def _is_statistics(row: Row, body: Body) -> bool:
    """Say whether a row says Min, Avg and so on for names in another row."""
    return not names_time(row[0]) and body.share(row, lambda cell: key(cell) in words.STATISTICS) == 1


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


def _roles(block: dict[int, Row], body: Body, given: dict[str, int | None]) -> dict[str, int]:
    """Return the position of the names, units and descriptions, for those that there are."""
    found = {role: row - 1 for role, row in given.items() if row and role != "data_row"}
    for role, score in (
        ("header_row", _name_score),
        ("unit_row", _unit_score),
        ("description_row", _prose_score),
    ):
        scores = {i: score(row, body) for i, row in block.items() if i not in found.values()}
        best = max(scores, key=lambda i: (scores[i], i), default=None)
        # Some row holds the names, but the others have to look their part.
        if given[role] is None and best is not None and (role == "header_row" or scores[best] > 0):
            found[role] = best
    return found


def _is_label(cell: str) -> bool:
    """Say whether a cell is a name or a description, not a setting's value or a generic heading."""
    return kind_of(cell) not in (Kind.NUMBER, Kind.TIME) and not is_generic(cell)


def _is_no_unit(cell: str) -> bool:
    return cell == "-" or kind_of(cell) is Kind.TIME or key(cell) in words.UNIT


def _label(row: Row, body: Body) -> str:
    """Return the word before a row's headings, which may say what they are."""
    return key(next(filter(None, row[: body.values[0]]), ""))


def _like_unit(cell: str) -> float:
    """Score a cell as a unit, up to 1. Tags may be called L, V and F, and many units are new to us."""
    if len(cell) > _LONGEST_UNIT + 2 or not _is_label(cell):
        return is_unit(cell)
    if bare_unit(cell) != cell or re.search(r"^[°%]|[²³µμ‰]|^[a-z]\w*/\w+$", cell):
        return 1
    return is_unit(cell) * (0.25 if len(cell) == 1 and cell.isupper() else 1)


def _unit_score(row: Row, body: Body) -> float:
    known = body.share(row, _like_unit)
    is_short = body.share(row, lambda cell: len(cell) <= _LONGEST_UNIT and _is_label(cell)) >= _NEARLY_ALL
    if _is_statistics(row, body):
        # "min" may be minutes, unless another row has the units.
        return 0.01 * (known == 1)
    is_labelled = _label(row, body) in words.UNIT or re.match(
        r"(ddmm|mmdd|yyyymm|hhmm)[dmyhs]*$", _label(row, body)
    )
    return 2 * bool(is_labelled) + known * (is_short or known >= _MOST)


def _prose_score(row: Row, body: Body) -> float:
    cells = body.over_values(row)
    # Over a narrow table, a line of settings such as "Interval,15m" is as full as any heading.
    is_setting = len(body.values) <= 2 and _is_foreign(row, body) and not all(" " in cell for cell in cells)
    is_one_word = len(body.values) > 2 and len(set(cells)) == 1
    is_full = len(cells) > len(body.values) / 2 and body.share(row, _is_label) > _NEARLY_ALL
    fits = is_full and not (is_setting or is_one_word or _is_statistics(row, body))
    return 3 * (_label(row, body) in words.DESCRIPTION) + fits * (
        1 + body.share(row, lambda cell: " " in cell)
    )


def _is_foreign(row: Row, body: Body) -> bool:
    """Say whether the cell over the times is neither a heading for them nor a label for the row."""
    cell = row[body.times[0]] if body.times else ""
    return (
        bool(cell) and not names_time(cell) and key(cell) not in words.TAG + words.CHANNEL + words.DESCRIPTION
    )


def _name_score(row: Row, body: Body) -> float:
    """Score a row as the one of names, which are many, distinct, and more like codes than like prose."""
    cells = body.over_values(row)
    distinct, label = len(set(cells)) / len(cells), _label(row, body)
    # The heading of the times may be in any language, and units or descriptions seldom have one.
    is_word = bool(body.times) and row[body.times[0]].isalpha() and len(cells) == len(body.values) > 1
    shares = {
        "filled": len(cells) / len(body.values),
        "distinct": distinct,
        "labelled as tags": label in words.TAG,
        "labelled as channels": label in words.CHANNEL and label not in words.TAG,
        "labelled as units or descriptions": label in words.DESCRIPTION + words.UNIT,
        "heads the times": any(names_time(row[i]) for i in body.times or [0]),
        "a setting over the times": _is_foreign(row, body) and not is_word,
        "a word over the times": is_word and not any(map(names_time, row[: body.values[0]])),
        "prose": body.share(row, lambda cell: " " in cell),
        "server paths": body.share(row, lambda cell: cell.startswith("\\\\")),
        "units": body.share(row, _like_unit),
        "statistics": _is_statistics(row, body),
        "numbers or times": body.share(row, lambda cell: kind_of(cell) is not Kind.TEXT),
        "repeated generic headings": (distinct < 1) * body.share(row, is_generic),
    }
    return sum(_NAME_WEIGHTS[name] * share for name, share in shares.items())


def _by_channel(
    names: list[str], block: dict[int, Row], position: int, body: Body
) -> tuple[list[str], list[int]]:
    """Name a recorder's columns by tag, or else by channel, and add Min or Max where a name repeats."""
    channels = [i for i, row in block.items() if key(row[0]) in words.CHANNEL]
    tags = [i for i, row in block.items() if key(row[0]) in words.TAG and i not in channels]
    used = tags[:1] + channels[:1] if channels and position in tags + channels else []
    names = [
        next((block[row][i] for row in used if block[row][i]), name) if i in body.values else name
        for i, name in enumerate(names)
    ]
    own = [names[i] for i in body.values if names[i]]
    statistics = [i for i in block if i != position and _is_statistics(block[i], body)][:1]
    if not statistics or len(set(own)) == len(own):
        return names, used
    kinds = block[statistics[0]]
    return [
        f"{n}|{kinds[i]}" if own.count(n) > 1 and kinds[i] else n for i, n in enumerate(names)
    ], used + statistics


def _under_groups(
    names: list[str], rows: Sequence[Row], found: dict[str, int], start: int, body: Body
) -> tuple[list[str], list[int]]:
    """Join headings on two levels, such as a controller over its PV and SP, and return their rows."""
    own = [names[i] for i in body.values if not is_generic(names[i])]
    if len(body.times) > 1 or (len(set(own)) == len(own) and all(own)):
        return names, []
    position = found["header_row"]
    for top in (position - 1, position):
        if top < 0 or top + 1 >= start or found.get("unit_row") in (top, top + 1):
            continue
        joined, group = list(names), ""
        for i in body.values:
            group, part = rows[top][i] or group, rows[top + 1][i]
            if group and kind_of(part) is Kind.TEXT and not is_generic(part):
                joined[i] = f"{group}|{part}"
        made = [joined[i] for i in body.values if joined[i] and not is_generic(joined[i])]
        if len(set(made)) == len(made) > len(set(own) - {""}):
            return joined, [top, top + 1]
    return names, []


def _completed(names: list[str], others: list[Row], body: Body) -> list[str]:
    """Take the headings of times and qualities from other rows, where the row of names lacks them."""
    for row in others:
        for i in body.used:
            heads_time = names_time(row[i]) and i in (*body.times, 0) and not names_time(names[i])
            if heads_time or (not names[i] and is_generic(row[i])):
                names[i] = row[i]
    # A heading may be written as a comment. But "% Solids" and "# of batches" are names.
    first = re.sub(r"^(#|//)\s+(?!of\b)|^#(?=\w)", "", names[0])
    if first.startswith("%") and (
        0 in body.times or names_time(first) or key(first) in (*words.COUNTER, "t")
    ):
        first = first.lstrip("% ")
    return [first, *names[1:]]


def _listed_names(
    above: Sequence[Row], body: Body, names: list[str], options: ReadOptions
) -> tuple[int, list[str]] | None:
    """Return the place and names of a title such as ``Column data (u1,u2,y)``, if no proper row has them."""
    headed = all(names[i] for i in body.used) and not any(
        name.count("(") != name.count(")") or re.search(r"\(.*,.*\)", name) for name in names
    )
    if options.header_row is not None or headed or (body.times and any(names)):
        return None
    for position, row in enumerate(above):
        for listed in re.findall(r"[(\[]([^()\[\]]+)[)\]]", " ".join(row)):
            parts = [name.strip() for name in listed.split(",")]
            if len(parts) == len(body.used) > 1 and all(parts):
                return position, parts
    return None
