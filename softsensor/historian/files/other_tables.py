"""Where a table ends: summaries and sections round it, and rows whose fields do not fit its columns."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.historian.files.cells import CellTable
from softsensor.historian.files.dialect import WHITESPACE
from softsensor.historian.options import ReadOptions
from softsensor.historian.signals import fold
from softsensor.historian.timestamps.microseconds import Mask
from softsensor.historian.values.kinds import Kind, column_kind, kind_of
from softsensor.historian.vocabulary import SUMMARY_WORD

# Rows whose fields are astray are slips, and left out, if they are one in five at most, and a single row
# or one in a hundred. More than that is a wrong separator or an unquoted decimal comma.
_FEWEST_ROWS_PER_SLIP, _ROWS_PER_SLIP = 5, 100
# A table of summaries has at most this share of the rows of the data.
_SUMMARY_SHARE = 1 / 3
# So many breaks in the data are looked at, and so many rows of each.
_MOST_BREAKS, _MOST_ROWS = 2000, 50
_SECTION = re.compile(r"\[[^\[\]]*[^\W\d][^\[\]]*\]")


@dataclass(frozen=True)
class _OtherTable:
    """Where data goes on after a break: the rows of the break ``above`` it, and its first ``row``."""

    first_row: int
    above: list[list[str]]
    row: list[str]

    @property
    def titles(self) -> list[str]:
        return ["".join(row) for row in self.above if sum(map(bool, row)) == 1]

    @property
    def is_announced(self) -> bool:
        return any(_SECTION.fullmatch(title) or re.search(SUMMARY_WORD, title) for title in self.titles)

    @property
    def is_summary(self) -> bool:
        return any(re.search(SUMMARY_WORD, cell) for row in (*self.above, self.row) for cell in row)

    @property
    def is_headed(self) -> bool:
        """Whether it is a section, or is set off by a gap or a title and has a heading for each column."""
        columns = [i for i, cell in enumerate(self.row) if cell and i]
        is_set_off = any(sum(map(bool, row)) < 2 for row in self.above[:-1])
        headings = (all(i < len(row) and kind_of(row[i]) is Kind.TEXT for i in columns) for row in self.above)
        return any(map(_SECTION.fullmatch, self.titles)) or (is_set_off and bool(columns) and any(headings))

    def is_unlike(self, own: list[Kind]) -> bool:
        """Say whether it lists things by name or has no times, where the data has rows of these kinds."""
        kinds = list(map(kind_of, self.row))
        return Kind.TIME not in kinds and (Kind.TIME in own or kinds[0] is Kind.TEXT is not own[0])


def first_table(table: CellTable, options: ReadOptions) -> CellTable:
    """Return the table without small tables below it. A large one is refused, unless a row was given."""
    if any(cells.codes is None and cells.filled().all() for cells in table.columns):
        return table
    has_data = np.logical_or.reduce([cells.numeric() for cells in table.columns])
    has_data[
        [*table.astray, *(i for i, row in table.remarks.items() if Kind.NUMBER in map(kind_of, row))]
    ] = True
    own = list(map(kind_of, table.row(int(has_data.argmax()))))
    lead = table.columns[own.index(Kind.TIME) if Kind.TIME in own[: len(table.columns)] else 0]
    foreign, others = np.zeros(table.size, bool), []
    for start, end, rows in _breaks(table, has_data):
        other = _OtherTable(table.first_row + end, rows, table.row(end))
        # The table's own headings come again on each page, but also under "Daily averages" or "[Vessel 2]".
        is_own = max(_share_in_place(table, row) for row in rows) > 0.5
        if is_own and not (other.is_announced or other.is_unlike(own)):
            foreign[start:] = False
        elif other.is_headed:
            foreign[start:] = True
            others.append(other)
            if other.is_unlike(own):
                # The data may go on below a table of another kind, without its headings.
                like = lead.matching(r"\d[-/.: ]\w+[-/.: ]\d|\d{5}") if Kind.TIME in own else lead.numeric()
                foreign[end:] = ~np.logical_or.accumulate(like[end:])
    if not foreign.any():
        return table
    size, own_size = (int((has_data & rows).sum()) for rows in (foreign, ~foreign))
    is_small = size <= _SUMMARY_SHARE * own_size
    is_footer = all(other.is_unlike(own) or (other.is_summary and is_small) for other in others)
    # A logger that was given another channel starts a new table, which holds the newest rows.
    continues = any(
        len(set(other.above[-1]) & set(table.headings)) > len(table.names) / 2 for other in others
    )
    if not (is_footer or options.header_row) and (continues or not is_small):
        raise _refusal(table, others, options)
    kept = table.emptied(foreign)
    said = f"Left out {counted(size, 'row')} of another table, from row {others[0].first_row}."
    (kept.notes if is_footer else kept.warnings).append(said)
    lost = [sum(map(bool, row)) for i, row in table.astray.items() if foreign[i]]
    kept.left_out["in tables below"] += sum(lost) + sum(int(c.filled()[foreign].sum()) for c in table.columns)
    return replace(kept, astray={i: row for i, row in table.astray.items() if not foreign[i]})


def summary_beside(table: CellTable) -> range:
    """Return the first or last columns if they hold summaries, and no values of the rows beside them."""
    width, top = len(table.columns), min(int(_SUMMARY_SHARE * table.size), _MOST_ROWS)

    def is_short(i: int) -> bool:
        return not table.columns[i].filled()[top:].any()

    def is_gap(i: int) -> bool:
        return not (table.names[i] or table.columns[i].sample)

    first, last = (list(takewhile(is_short, order)) for order in (range(width), reversed(range(width))))
    places = [(range(i, width), is_gap(i - 1)) for i in reversed(last) if i > 1]
    places += [(range(i), True) for i in reversed(first) if 0 < i < width - 2 and is_gap(i)]
    for columns, is_set_off in places[:_MOST_ROWS]:
        # A list with times of its own is data, however short.
        if any(column_kind(table.columns[i]) is Kind.TIME for i in columns):
            break
        leading = table.columns[columns[0]].sample
        labels = [text for text in leading if kind_of(text) is Kind.TEXT]
        # A tag's states recur, where each summary has a label of its own.
        is_labelled = len(set(labels)) == len(leading) > 0
        is_said = any(re.search(SUMMARY_WORD, text) for text in labels or [table.names[columns[0]]])
        has_numbers = any(column_kind(table.columns[i]) is Kind.NUMBER for i in columns)
        if has_numbers and is_set_off + is_labelled + is_said >= 2:
            return columns
    return range(0)


def _breaks(table: CellTable, has_data: Mask) -> Iterator[tuple[int, int, list[list[str]]]]:
    """Yield the start and end of each run of rows without data that has data on both sides, and its rows."""
    edges = np.flatnonzero(np.diff(has_data))[int(not has_data[0]) :] + 1
    for start, end in list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=False))[:_MOST_BREAKS]:
        rows = [table.row(i) for i in range(max(start, end - _MOST_ROWS), end)]
        while rows and not any(rows[-1]):
            rows.pop()
        if rows:
            yield start, end, rows


def _share_in_place(table: CellTable, row: list[str]) -> float:
    """Return the share of a row's cells that repeat the heading above them; 0 if it has more columns."""
    same = sum(fold(cell) == fold(heading) != "" for cell, heading in zip(row, table.headings, strict=False))
    return (
        0
        if any(row[len(table.names) :])
        else same / max(sum(map(bool, row)), sum(map(bool, table.headings)), 1)
    )


def _refusal(table: CellTable, others: list[_OtherTable], options: ReadOptions) -> InputError:
    titles = [*map(str.strip, table.titles), *(title for other in others for title in other.titles)]
    sections = list(filter(_SECTION.fullmatch, titles))
    cause = (
        f"The file is divided into the sections {listing(sections, 6)}, each with a table of its own."
        if len(sections) > 1
        else f"The file holds more than one table: another begins in row {others[0].first_row}."
    )
    return InputError(
        f"{cause} Save each table that you need as a file of its own, and give them all; or give "
        f"{options.spell('header_row')} to read one."
    )


def account_for_astray(table: CellTable, separator: str, options: ReadOptions) -> None:
    """Warn of rows with fields astray if they are slips, and refuse them if not."""
    if not table.astray:
        return
    position, row = min(table.astray.items())
    number, width, text = table.first_row + position, len(table.names), separator.join(row)[:80]
    # Without times, leaving a row out would move all the later ones.
    timed = any(Kind.TIME in map(kind_of, cells.sample[:3]) for cells in table.columns)
    if (
        timed
        and table.size >= _FEWEST_ROWS_PER_SLIP
        and len(table.astray) <= max(table.size / _ROWS_PER_SLIP, 1)
    ):
        table.warnings.append(
            f"Left out {counted(len(table.astray), 'row')} whose fields are astray, first row "
            f"{number}: {text!r}."
        )
        table.left_out["fields astray"] += sum(bool(cell) for each in table.astray.values() for cell in each)
        return
    if "".join(row).count('"') % 2:
        raise InputError(f"A quote opens in row {number} and is not closed there. Mend that row.")
    cause = "If a cell of that row is empty or holds a space, mend it."
    if len(row) > width and separator != WHITESPACE:
        # Only a comma is likely to stand unquoted in every row.
        is_usual, is_comma = len(table.astray) > table.size / 2, separator == ","
        headings = f"Most rows are like it, so headings may be missing: give {options.spell('names')}."
        quotes = f"A cell that holds {separator!r} must be quoted{', as must a decimal comma' * is_comma}."
        cause = " ".join([quotes] * (is_comma or not is_usual) + [headings] * is_usual)
    raise InputError(
        f"Row {number} has {counted(len(row), 'field')} where the table has {width}: {text!r}. {cause} If "
        f"the names are in another row than was found, give {options.spell('header_row')}."
    )
