"""Which columns hold times and numbers, and where the rows of data begin."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import dropwhile, pairwise

from softsensor.historian.values.kinds import Kind, kind_of
from softsensor.historian.vocabulary import is_unit, names_time

Row = Sequence[str]

# An Excel serial day from 1982 to 2064.
_SERIAL = re.compile(r"[345]\d{4}(?:[.,]\d+)?")
# Columns are judged by all of the top, where a short one ends, and by a spread of the rest.
_TOP_ROWS, _SPREAD_ROWS = 40, 20
# Query settings, and the header below them, each fill less than a screen.
_SETTINGS_ROWS, _HEADER_ROWS = 30, 40
# Tables above the data hold no more times than this, and the data has this many times their numbers.
_SETTING_TIMES, _DWARFS = 3, 2


@dataclass(frozen=True)
class Body:
    """The columns that hold times, numbers, and anything at all, in the rows of data."""

    times: list[int]
    numbers: list[int]
    used: list[int]

    @property
    def values(self) -> list[int]:
        """The columns other than times."""
        return [i for i in self.used if i not in self.times] or self.used

    def over_values(self, row: Row) -> list[str]:
        """Return a row's filled cells in those columns."""
        return [row[i] for i in self.values if row[i]]

    def share(self, row: Row, test: Callable[[str], float]) -> float:
        """Return the share of those cells that pass ``test``, or their mean score."""
        cells = self.over_values(row)
        return sum(map(test, cells)) / max(len(cells), 1)

    def has_time(self, row: Row) -> bool:
        """Say whether a row has a time where the data has them."""
        return any(kind_of(row[i]) is Kind.TIME or _SERIAL.fullmatch(row[i]) for i in self.times)

    def is_data(self, row: Row) -> bool:
        """Say whether a row looks like the data."""
        values, texts = self._tally(row)
        if self.times:
            return self.has_time(row) and values >= texts
        return values > texts and not is_ruler(row) and not names_time(row[0]) and not row[0].startswith("# ")

    def is_heading(self, row: Row) -> bool:
        """Say whether a row has text over most of the numbers."""
        values, texts = self._tally(row)
        return not self.has_time(row) and texts > max(values, len(self.numbers) / 2)

    def _tally(self, row: Row) -> tuple[int, int]:
        """Count the cells over the number columns that could be values, and those that could not."""
        kinds = Counter(kind_of(row[i]) for i in self.numbers)
        return kinds[Kind.NUMBER] + kinds[Kind.ERROR], kinds[Kind.TEXT] + kinds[Kind.TIME]


def find_body(rows: Sequence[Row]) -> Body:
    """Judge each column by the rows that have any number or time. All rows have one length."""
    rows = [row for row in rows if any(row)]
    sample = [*rows[:_TOP_ROWS], *rows[_TOP_ROWS :: max(len(rows) // _SPREAD_ROWS, 1)]]
    typed = [row for row in sample if any(kind_of(cell) in (Kind.NUMBER, Kind.TIME) for cell in row)]
    times: list[int] = []
    numbers: list[int] = []
    used: list[int] = []
    for i, cells in enumerate(zip(*typed, strict=True)):
        kinds = [kind_of(cell) for cell in cells if cell]
        if not used and Kind.TIME in kinds:
            # A spreadsheet shows a date as a serial number when its cell has lost its format.
            kinds = [Kind.TIME if _SERIAL.fullmatch(cell) else kind_of(cell) for cell in cells if cell]
        counts = Counter(kinds)
        kind = Kind.TIME if counts[Kind.TIME] > counts[Kind.NUMBER] else Kind.NUMBER
        if kinds and (kinds[-1] is kind or 2 * counts[kind] > counts[Kind.TEXT]):
            (times if kind is Kind.TIME else numbers).append(i)
        if kinds:
            used.append(i)
    times = [i for i in times if not _is_occasional(i, typed)]
    body = Body(times, numbers, used)
    # A date among the settings above a table does not give it a column of times.
    has_times = any(map(body.has_time, typed[len(typed) // 2 :])) or any(
        body.is_data(row) and body.is_data(below) and names_time(above[times[0]])
        for above, row, below in zip(sample, sample[1:], sample[2:], strict=False)
        if times
    )
    if not has_times:
        return Body([], numbers, used)
    # A title or a footer may be wider than the table.
    last = next(i for i in reversed(used) if any(row[i] and body.has_time(row) for row in sample))
    return Body(times, [i for i in numbers if i <= last], [i for i in used if i <= last])


def _is_occasional(column: int, rows: Sequence[Row]) -> bool:
    """Say whether a column has a date on few rows, and rows as full as those do without one before it."""
    dated = [i for i, row in enumerate(rows) if row[column]]
    blanks = rows[dated[0]].count("") + 1
    return len(dated) < len(rows) / 4 and sum(row.count("") <= blanks for row in rows[: dated[0]]) > 1


def _new_headings(rows: Sequence[Row]) -> list[int]:
    """Return the rows of text that follow an empty row, a title or a wider row of settings."""
    sizes = [len(row) - row.count("") for row in rows]
    breaks = [i for i in range(1, len(rows)) if sizes[i - 1] < 2 <= sizes[i]]
    near = range(1, min(len(rows) - 1, _SETTINGS_ROWS))
    breaks += [i for i in near if 2 < sizes[i + 1] <= sizes[i] < sizes[i - 1] and _figures(rows[i - 1 : i])]
    return [i for i in sorted(breaks) if all(kind_of(cell) is Kind.TEXT for cell in rows[i] if cell)]


def _figures(rows: Sequence[Row]) -> int:
    return sum(cell.lstrip("-")[:1].isdigit() for row in rows for cell in row)


def past_preamble(rows: Sequence[Row]) -> int:
    """Return where the data's headings begin, if smaller tables of settings or of channels come first."""
    start, headings = 0, _new_headings(rows)[:_HEADER_ROWS]
    for i, end in pairwise([*headings, len(rows)]):
        times = {cell for row in rows[:i] for cell in row[:2] if kind_of(cell) is Kind.TIME}
        if len(times) > _SETTING_TIMES or rows[i] in rows[:i]:
            break
        if _figures(rows[i:end]) >= _DWARFS * _figures(rows[:i]) > 0:
            start = i
    return start


def end_of_table(rows: Sequence[Row], start: int) -> int:
    """Return where the next table's headings stand, so that its columns are not taken for this one's."""
    later = (i for i in _new_headings(rows) if i > start)
    return next(
        (i for i in later if sum(bool(_figures([row])) for row in rows[start:i]) > _SETTINGS_ROWS), len(rows)
    )


def is_ruler(row: Row) -> bool:
    """Say whether a row is empty or only draws a line."""
    return all(re.fullmatch(r"[-=_+* |:]{2,}|", cell) for cell in row)


def first_data_row(rows: Sequence[Row], body: Body) -> int:
    """Return the position of the first row of data."""
    timed = (i for i, row in enumerate(rows) if body.has_time(row))
    start = next((i for i, row in enumerate(rows) if body.is_data(row)), None)
    start = _past_settings(rows, body, next(timed, 0) if start is None else start)
    while start > 1 and any(map(any, rows[: start - 1])) and _is_failed_data(rows, start - 1, body):
        start -= 1
    # A row of dashes says that there are no units, unless dashes stand for missing values further down.
    dashes = [i for i, row in enumerate(rows) if set(row) - {""} == {"-"}]
    start += dashes == [start] and len(body.used) > 1
    return 1 if start == 0 and _is_numbered_heading(rows[0], body) else start


def _is_failed_data(rows: Sequence[Row], position: int, body: Body) -> bool:
    """Say whether a row just above the data is data too, but with error text that is new to us."""
    row = rows[position]
    cells = [row[i] for i in body.numbers if row[i]]
    if any(map(is_unit, cells)):
        return False
    if not body.times:
        return Kind.NUMBER in map(kind_of, cells) and body.is_heading(rows[position - 1])
    # Beside a query's start date, there may be names or descriptions, each different.
    return body.has_time(row) and (
        names_time(rows[position - 1][body.times[0]]) or not len(set(cells)) == len(cells) > 1
    )


def _is_numbered_heading(row: Row, body: Body) -> bool:
    """Say whether a first row heads its columns with numbers: 0, 1, 2, or wavelengths beside a name."""
    cells = list(dropwhile(lambda cell: kind_of(cell) in (Kind.TEXT, Kind.BLANK), row))
    first = int(cells[0]) if cells and cells[0].isdecimal() else -1
    if len(row) > 2 and len(cells) > 1 and cells == [str(first + i) for i in range(len(cells))]:
        # Under a heading for the rows' names, days and years may start anywhere.
        return (first == 0 and not any(row[: -len(cells)])) or (2 < len(cells) < len(row) and not body.times)
    return not body.times and any(kind_of(row[i]) is Kind.TEXT for i in body.numbers)


def _past_settings(rows: Sequence[Row], body: Body, start: int) -> int:
    """Query settings can look like data. They give themselves away by the wider heading that follows."""
    widest = 0
    for i, row in enumerate(rows[: start + _SETTINGS_ROWS]):
        if not body.is_heading(row):
            continue
        size = sum(map(bool, row))
        if i > start and size > widest and len(set(row)) > 1:
            following = [j for j in range(i + 1, min(i + _HEADER_ROWS, len(rows))) if body.is_data(rows[j])]
            if len(following) > sum(map(body.is_data, rows[:i])) / 2:
                start = following[0]
        widest = max(widest, size)
    return start
