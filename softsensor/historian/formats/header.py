"""Finding where the data starts, and which rows above it hold names, units and descriptions."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

from softsensor.core.text import counted
from softsensor.historian import vocabulary as words
from softsensor.historian.dates import is_clock, read_date
from softsensor.historian.numerals import is_numeral
from softsensor.historian.options import ReadOptions, several
from softsensor.historian.table import Cells, Table
from softsensor.historian.vocabulary import bare_unit, is_error, is_unit, key, names_time

Row = Sequence[str]

# How many rows from the top are searched for the header.
HEAD_ROWS = 2000
_PLAIN_NUMBER = re.compile(r"-?\d*\.?\d+(?:[eE][-+]?\d+)?")


class Kind(Enum):
    """What a cell looks like."""

    BLANK = auto()
    NUMBER = auto()
    TIME = auto()
    CLOCK = auto()
    ERROR = auto()
    TEXT = auto()


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    """Say what a cell looks like."""
    if not cell:
        return Kind.BLANK
    # Eight digits could be a date or a number; twelve that make a date and a time are no accident.
    if _PLAIN_NUMBER.fullmatch(cell) and not (cell.isdecimal() and len(cell) >= 12):
        return Kind.NUMBER
    if read_date(cell):
        return Kind.TIME
    if is_numeral(cell):
        return Kind.NUMBER
    return Kind.CLOCK if is_clock(cell) else Kind.ERROR if is_error(cell) else Kind.TEXT


def column_letter(column: int) -> str:
    """Return a spreadsheet's name for a column that is counted from 0."""
    return (column_letter(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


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


@dataclass(frozen=True)
class _Body:
    """Which columns hold times, numbers, and anything at all, further down."""

    times: list[int]
    numbers: list[int]
    used: list[int]

    @property
    def values(self) -> list[int]:
        return [i for i in self.used if i not in self.times] or self.used

    def has_time(self, row: Row) -> bool:
        return any(kind_of(row[i]) is Kind.TIME for i in self.times)

    def tally(self, row: Row) -> tuple[int, int]:
        """Count the cells over the number columns that could be values, and those that could not."""
        kinds = Counter(kind_of(row[i]) for i in self.numbers)
        return kinds[Kind.NUMBER] + kinds[Kind.ERROR], kinds[Kind.TEXT] + kinds[Kind.TIME]

    def is_data(self, row: Row) -> bool:
        values, texts = self.tally(row)
        if self.times:
            return self.has_time(row) and values >= texts
        return (
            values > texts and not _is_ruler(row) and not names_time(row[0]) and not row[0].startswith("# ")
        )

    def is_heading(self, row: Row) -> bool:
        values, texts = self.tally(row)
        return not self.has_time(row) and texts > max(values, len(self.numbers) / 2)


def find_header(head: Sequence[Row], options: ReadOptions) -> Header:
    """Read the header from the first rows of a table, given as trimmed text."""
    width = max(map(len, head), default=0)
    rows = [_padded(row, width) for row in head]
    for option in ("header_row", "unit_row", "description_row", "data_row"):
        if (getattr(options, option) or 0) > len(rows):
            raise ValueError(
                f"{options.spell(option, getattr(options, option))} is beyond the rows that can hold a header."
            )
    given = [row or 0 for row in (options.header_row, options.unit_row, options.description_row)]
    least = options.data_row - 1 if options.data_row else max(given)
    body = _body(rows[least:])
    if not body.used:
        raise ValueError(
            "There are no rows with numbers or times. If there should be, check "
            f"{options.spell('separator')} and {options.spell('encoding')}."
        )
    start = (
        least
        if options.data_row or options.header_row == 0 == least and body.is_data(rows[0])
        else least + _first_data_row(rows[least:], body)
    )
    block = _heading_rows(rows[:start], body)
    unit_row = _choose(options.unit_row, lambda: _unit_row(block, body, options.header_row))
    rest = {i: row for i, row in block.items() if i != unit_row and i + 1 != options.description_row}
    name_row = _choose(
        options.header_row, lambda: max(rest, key=lambda i: (_name_score(rest[i], body), i), default=None)
    )
    listed = [] if options.header_row is not None else _listed_names(rows[:start], len(body.used))
    if listed and not (
        name_row is not None
        and all(block[name_row][i] for i in body.used)
        and len(listed) > 1
        and "(" not in "".join(block[name_row])
    ):
        return _named(
            Header(start, listed, [], [], f"Names are from the title; data starts in row {start + 1}."),
            body,
            options,
        )
    rest.pop(name_row, None)  # type: ignore[arg-type]
    if unit_row is None and options.unit_row is None and name_row is not None:
        unit_row = next((i for i, row in rest.items() if i > name_row and _may_be_units(row, body)), None)
    described = [i for i, row in rest.items() if i != unit_row and _may_describe(row, body)]
    description_row = _choose(options.description_row, lambda: described[0] if described else None)

    def cells(row: int | None) -> list[str]:
        return [""] * width if row is None else [" ".join(cell.split()) for cell in block.get(row, rows[row])]

    names = cells(name_row)
    for row in (cells(i) for i in rest if name_row is not None):
        for i in body.used:
            if (names_time(row[i]) and i in [*body.times, 0] and not names_time(names[i])) or (
                not names[i] and key(row[i]) in words.QUALITY + words.VALUE
            ):
                names[i] = row[i]
    names[0] = re.sub(r"^(#|//|%)\s+|^#(?=\w)", "", names[0]) or names[0]
    units = [
        "" if unit == "-" or kind_of(unit) is Kind.TIME or key(unit) in words.UNIT else bare_unit(unit)
        for unit in cells(unit_row)
    ]
    found = {"names": name_row, "units": unit_row, "descriptions": description_row}
    note = "".join(f"{what} in row {row + 1}, " for what, row in found.items() if row is not None)
    note = f"{note or 'no names (the columns are x1, x2 and so on), '}data from row {start + 1}"
    if skipped := sum(any(row) for i, row in enumerate(rows[:start]) if i not in found.values()):
        note += f"; {counted(skipped, 'other row')} above it passed over"
    fields = None if name_row is None else len(head[name_row])
    return _named(
        Header(start, names, units, cells(description_row), f"Found {note}.", fields), body, options
    )


def _choose(given: int | None, detect: Callable[[], int | None]) -> int | None:
    return detect() if given is None else given - 1 if given else None


def _named(header: Header, body: _Body, options: ReadOptions) -> Header:
    if options.names is None:
        return header
    names = given_names(options, len(body.used))
    placed = dict(zip(body.used, names, strict=True))
    every = [placed.get(i, "") for i in range(body.used[-1] + 1)]
    return Header(
        header.start,
        every,
        header.units,
        header.descriptions,
        f"Names are as given; data starts in row {header.start + 1}.",
    )


def given_names(options: ReadOptions, count: int) -> list[str]:
    """Return the names that the user gave for ``count`` columns."""
    names = options.names.split(",") if isinstance(options.names, str) else several(options.names)
    if len(names) != count:
        raise ValueError(
            f"{options.spell('names')} has {counted(len(names), 'name')} for {counted(count, 'column')}."
        )
    return [str(name).strip() for name in names]


def _body(rows: Sequence[Row]) -> _Body:
    # All of the top, where a short column ends, and a spread of the rest.
    sample = [*rows[:40], *rows[40 :: max(len(rows) // 40, 1)]]
    typed = [kinds for row in sample if {Kind.NUMBER, Kind.TIME} & set(kinds := list(map(kind_of, row)))]
    times, numbers, used = [], [], []
    for i, column in enumerate(zip(*typed, strict=True)):
        counts = Counter(column)
        last = next((kind for kind in reversed(column) if kind is not Kind.BLANK), None)
        if counts[Kind.TIME] > counts[Kind.NUMBER] and (
            last is Kind.TIME or 2 * counts[Kind.TIME] > counts[Kind.TEXT]
        ):
            times.append(i)
        elif counts[Kind.NUMBER] and (last is Kind.NUMBER or 2 * counts[Kind.NUMBER] > counts[Kind.TEXT]):
            numbers.append(i)
        if last is not None:
            used.append(i)
    # A date in the settings above a column of text does not make it a column of times.
    common = [i for i in times if any(kinds[i] is Kind.TIME for kinds in typed[len(typed) // 2 :])]
    return _Body(times if common else [], numbers, used)


def _is_ruler(row: Row) -> bool:
    return all(re.fullmatch(r"[-=_+* |:]{2,}|", cell) for cell in row)


def _first_data_row(rows: Sequence[Row], body: _Body) -> int:
    def size(row: Row) -> int:
        return sum(map(bool, row))

    start = next((i for i, row in enumerate(rows) if body.is_data(row)), None)
    if start is None:
        start = next((i for i, row in enumerate(rows) if body.has_time(row)), 0)
    # Query settings can look like data. They give themselves away by the wider heading that follows.
    for i in range(start + 1, min(start + 30, len(rows) - 1)):
        widest = max((size(row) for row in rows[:i] if body.is_heading(row)), default=0)
        if body.is_heading(rows[i]) and size(rows[i]) > widest and len(set(rows[i])) > 1:
            following = [j for j in range(i + 1, min(i + 40, len(rows))) if body.is_data(rows[j])]
            if len(following) > sum(map(body.is_data, rows[:i])) / 2:
                start = following[0]
    # The first rows of data may hold nothing but error text that is new to us.
    while start > 1 and body.has_time(rows[start - 1]):
        texts = [rows[start - 1][i] for i in body.numbers if rows[start - 1][i]]
        if (
            any(map(is_unit, texts))
            or (len(set(texts)) == len(texts) > 1)
            or not any(map(size, rows[: start - 1]))
        ):
            break
        start -= 1
    counting = [str(i) for i in range(len(rows[start]))]
    if start == 0 and len(counting) > 2 and list(rows[0]) in (counting, ["", *counting[:-1]]):
        return 1
    return start


def _heading_rows(above: Sequence[Row], body: _Body) -> dict[int, Row]:
    """Return the unbroken run of rows over the data that have cells over its columns, by position."""
    block: dict[int, Row] = {}
    for i in reversed(range(len(above))):
        row = list(above[i])
        if _is_ruler(row) and (not block or any(row)):
            continue
        for time in body.times if len(body.times) > 1 else ():
            # A pair's name may stand over its times instead of its values.
            if (
                time + 1 in body.values
                and not row[time + 1]
                and kind_of(row[time]) is Kind.TEXT
                and not names_time(row[time])
            ):
                if (
                    any(row[other] for other in body.times if other != time)
                    or any(row[j] for j in body.values if j > time)
                    and time
                ):
                    row[time], row[time + 1] = "", row[time]
        filled = [row[j] for j in body.values if row[j]]
        labelled = key(row[0]) in words.UNIT + words.DESCRIPTION
        if filled and (len(filled) >= len(body.values) / 3 or labelled or all(map(is_unit, filled))):
            if sum(map(bool, row)) > 1 or len(body.values) == 1 or not row[0]:
                block[i] = row
                continue
        if block and not labelled and any(not _may_be_units(each, body) for each in block.values()):
            break
    return dict(sorted(block.items()))


def _share(row: Row, body: _Body, test: Callable[[str], object]) -> float:
    cells = [row[i] for i in body.values if row[i]]
    return sum(bool(test(cell)) for cell in cells) / max(len(cells), 1)


def _unit_row(block: dict[int, Row], body: _Body, header_row: int | None) -> int | None:
    def size(row: Row) -> int:
        return sum(bool(row[i]) for i in body.values)

    for i, row in reversed(block.items()):
        # Tags may well be called L, V and F, so a row is of units only if another can hold the names.
        others = [other for j, other in block.items() if j != i and size(other) >= size(row)]
        named = names_time(row[0]) and not any(
            not other[0] or names_time(other[0]) or key(other[0]) in words.TAG for other in others
        )
        if (
            others
            and i + 1 != header_row
            and not named
            and (key(row[0]) in words.UNIT or _share(row, body, is_unit) >= 0.5)
        ):
            return i
    return None


def _is_foreign(row: Row, body: _Body) -> bool:
    """Say whether the cell over the times is neither a heading for them nor a label for the row."""
    cell = row[body.times[0]] if body.times else ""
    return bool(cell) and not names_time(cell) and key(cell) not in words.TAG + words.DESCRIPTION


def _name_score(row: Row, body: _Body) -> float:
    cells = [row[i] for i in body.values if row[i]]
    # A row of Value, Quality, Value... under the names says what the columns are, not whose.
    generic = len(set(cells)) < len(cells) and _share(
        row, body, lambda cell: key(cell) in words.VALUE + words.QUALITY
    )
    return (
        4 * len(cells) / len(body.values)
        + 2 * len(set(cells)) / len(cells)
        + 3 * (key(row[0]) in words.TAG)
        - 9 * (key(row[0]) in words.DESCRIPTION + words.UNIT)
        + any(names_time(row[i]) for i in body.times or [0])
        - 2 * _is_foreign(row, body)
        - 1.5 * _share(row, body, lambda cell: " " in cell)
        - 2 * _share(row, body, lambda cell: cell.startswith("\\\\"))
        - 3 * _share(row, body, lambda cell: kind_of(cell) is not Kind.TEXT)
        - 5 * generic
    )


def _may_be_units(row: Row, body: _Body) -> bool:
    short = _share(
        row,
        body,
        lambda cell: (
            len(cell) <= 8
            and kind_of(cell) is not Kind.NUMBER
            and key(cell) not in words.VALUE + words.QUALITY
        ),
    )
    label = row[body.times[0]] if body.times else "no times"
    return _share(row, body, is_unit) >= 0.5 or (
        short >= 0.8 and not label and _share(row, body, is_unit) > 0
    )


def _may_describe(row: Row, body: _Body) -> bool:
    if key(row[0]) in words.DESCRIPTION:
        return True
    texts = _share(
        row, body, lambda cell: kind_of(cell) is Kind.TEXT and key(cell) not in words.VALUE + words.QUALITY
    )
    full = sum(bool(row[i]) for i in body.values) > len(body.values) / 2
    return texts > 0.8 and full and (len(body.values) > 2 or not _is_foreign(row, body))


def _listed_names(above: Sequence[Row], count: int) -> list[str]:
    """Return the names from a title such as ``Column data (u1,u2,y)``, if there is one for each column."""
    for row in above:
        for listed in re.findall(r"[(\[]([^()\[\]]+)[)\]]", " ".join(row)):
            names = [name.strip() for name in listed.split(",")]
            if len(names) == count > 1 and all(names):
                return names
    return []
