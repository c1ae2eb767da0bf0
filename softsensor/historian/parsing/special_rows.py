"""The rows that are no plain data: footers, headings in mid-file, and rows that lean on the one above."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.historian.description import ColumnBlock, Role, TableDescription
from softsensor.historian.files.cells import Cells, CellTable, Codes, NoRows, per_row
from softsensor.historian.options import Ambiguous
from softsensor.historian.parsing.tag_splitting import Labelling
from softsensor.historian.signals import fold
from softsensor.historian.timestamps.microseconds import NO_TIME, Mask, Times
from softsensor.historian.values.kinds import Kind, kind_of, summary_rows
from softsensor.historian.vocabulary import (
    NO_DATE,
    TYPED_VALUE,
    bare_unit,
    is_generic,
    is_summary,
    is_unit,
    key,
    names_time,
    same_unit,
)

# So many odd rows are looked at one by one.
_MOST_ROWS = 1000
# More rows of data than this many, and than this share, without a readable time are no slips but a wrong
# format.
_MOST_SLIPS, _SLIP_SHARE = 3, 0.05


def standing_alone(table: CellTable, description: TableDescription) -> CellTable:
    """Return a table in which no row leans on the one above, and no value on another column."""
    columns = list(table.columns)
    for block in description.blocks():
        if filling := [i for i in block.leading if block.columns[i].fill_down]:
            indented, rows = table.any_filled(block.values), np.arange(table.size)
            for i in block.leading:
                indented &= ~(filled := table.columns[i].filled())
                if i in filling and indented.any():
                    columns[i] = columns[i].take(
                        np.where(indented, np.maximum.accumulate(rows * filled), rows)
                    )
                    table.notes.append(
                        f"Empty cells of {table.name(i)!r} were taken to repeat the one above."
                    )
        for i in block.having(Role.VALUE_AGAIN):
            columns[block.values[0]] = _completed(columns[block.values[0]], columns[i], table.names[i])
    return table if columns == table.columns else replace(table, columns=columns, cache={})


def _completed(cells: Cells, other: Cells, heading: str) -> Cells:
    """Return a column with ``other``'s ``<0.01`` for its 0.01, and its gaps filled from another type."""
    taken = other.matching("^[<>≤≥]")
    if TYPED_VALUE.fullmatch(key(heading)):
        theirs, ours = (each.filled() & ~each.matching("^NULL$") for each in (other, cells))
        taken = taken | (theirs & ~ours)
    if not taken.any():
        return cells
    numbers = [np.nan if each.numbers is None else each.numbers for each in (other, cells)]
    texts = [replace(each, numbers=None).text() for each in (other, cells)]
    return Cells.of_text(pc.if_else(pa.array(taken), *texts), np.where(taken, *numbers))


def refuse_other_headings(table: CellTable, block: ColumnBlock, lead: int, rows: np.ndarray) -> None:
    """Stop if one of ``rows`` gives a column another name or unit, as when unlike files were joined."""
    if table.columns[lead].codes is None:
        return
    names = {fold(name) for name in table.names} - {""}
    for row in rows[:_MOST_ROWS].tolist():
        first = table.columns[lead].cell(row)
        heads = names_time(first) or fold(first) in names
        for i in block.values:
            text, column = table.columns[i].cell(row), block.columns[i]
            cell = fold(text)
            if is_unit(text) and kind_of(text) is Kind.TEXT and cell not in names and not is_summary(text):
                is_new = not same_unit(bare_unit(text), column.unit)
            else:
                is_new = (cell in names or (heads and kind_of(text) is Kind.TEXT)) and not is_generic(text)
            own = (
                column.name,
                *column.name.split("|"),
                column.unit,
                column.description,
                *table.headings[i : i + 1],
            )
            if is_new and cell not in map(fold, own):
                raise InputError(
                    f"The column {table.name(i)!r} gets another heading, {table.quote(i, row)}, so the file "
                    "holds more than one table. Save each as a file of its own, and give them all."
                )


def refuse_stacked(
    table: CellTable, block: ColumnBlock, times: Times, tags: Codes, description: TableDescription
) -> None:
    """Stop if titles divide the rows into tables of one period, which would merge into one signal."""
    first = next((i for i, cells in enumerate(table.columns) if cells.sample), 0)
    if description.repeats or table.columns[first].codes is None:
        return
    titles = (times == NO_TIME) & table.columns[first].filled() & ~table.any_filled(block.values)
    if titles.any() and Labelling(tags, np.cumsum(titles), times).take_turns():
        raise Ambiguous(
            f"Titles such as {table.quote(first, int(titles.argmax()))} divide the file into tables of the "
            "same period, seemingly of different tags. Save each as a file named after its tag, and give "
            f"them all. If they are of one tag, give {description.spell('repeats', 'last')}."
        )


def account_for_timeless(
    table: CellTable, block: ColumnBlock, column: int, timeless: Mask, description: TableDescription
) -> None:
    """Note the rows without a readable time in ``column``, and stop if they are too many to be slips."""
    cells, has_values = table.columns[column], table.any_filled(block.values)
    lost = np.flatnonzero(timeless & (cells.filled() | has_values))
    end = _end_of_data(table, column, timeless, has_values)
    refuse_other_headings(table, block, column, lost[lost < end])
    has_numbers = np.logical_or.reduce(
        [table.columns[i].numeric()[lost] for i in block.having(Role.VALUE) or block.values]
    )
    data = lost[(lost < end) & has_numbers & ~summary_rows(table)[lost]]
    data = data[~cells.matching(rf"^(\D+|{NO_DATE})$")[data]]
    timed = np.count_nonzero(~timeless)
    if (
        not timed
        and not any(re.search(r"\d", cells.cell(row)) for row in lost[:_MOST_ROWS])
        and not len(data)
    ):
        if len(description.blocks()) == 1:
            raise NoRows(f"No row has a time in {table.name(column)!r}.")
    elif not timed or len(data) > max(_MOST_SLIPS, _SLIP_SHARE * (len(data) + timed)):
        raise InputError(
            f"{counted(len(lost), 'row')} of {table.size:,} have no readable time in "
            f"{table.name(column)!r}, such "
            f"as {table.quote(column, (data if len(data) else lost)[0])}. Give the pattern with "
            f"{description.spell('time_format')}, or the column with {description.spell('time_column')}."
        )
    if len(lost):
        table.notes.append(
            f"Left out {counted(len(lost), 'row')} with no readable time, such as "
            f"{table.quote(column, lost[0])}."
        )


def _end_of_data(table: CellTable, column: int, timeless: Mask, has_values: Mask) -> int:
    """Return where a footer starts: at a wordy or empty row below the last time, with no date after it."""
    last = table.size - int(np.argmin(timeless[::-1]))
    if timeless.all() or last == table.size:
        return table.size
    cells = table.columns[column]
    wordy = not has_values[last] or kind_of(cells.cell(last)) is Kind.TEXT
    return last if wordy and not cells.matching(r"^\W*\d+[-/.:]\w+[-/.:]\d")[last:].any() else table.size


def row_numbers(table: CellTable, block: ColumnBlock, description: TableDescription) -> Times:
    """Number the rows of a table without times, passing over blank rows, repeated headings and totals."""
    filled = np.zeros(table.size, np.int32)
    for cells in table.columns:
        filled += cells.filled()
    if not filled.any():
        raise NoRows("Every row is empty.")
    # Where rows are matched by position, or there is one column, a blank row is a missing value.
    kept = (filled > 0) | description.lab | (len(table.columns) == 1)
    first = table.columns[0]
    if first.codes is not None and first.words is not None and len(table.columns) > 1:
        texts = first.words.to_pylist()
        worded = per_row([kind_of(text) is Kind.TEXT for text in texts], first.codes, False)
        has_numbers = np.logical_or.reduce(
            [~np.isnan(c.numbers) for c in table.columns if c.numbers is not None] or [kept]
        )
        end = table.size - int(np.argmax(has_numbers[::-1]))
        refuse_other_headings(table, block, 0, np.flatnonzero(worded[:end]))
        aside = per_row([is_summary(text) or text == table.names[0] for text in texts], first.codes, False)
        kept &= ~aside & ~((worded | first.matching("^(# |```)")) & (filled == 1))
        # Labelled figures below a gap at the end, such as "R2, 0.99", are no rows of a column of numbers.
        gap = table.size - int(np.argmax((filled == 0)[::-1] & (np.cumsum(filled[::-1]) > 0)))
        if (worded | (filled == 0))[gap:].all() and first.numeric()[:gap].mean() > 0.5:
            kept[gap:] = False
    if lost := int((~kept[: np.flatnonzero(filled)[-1] + 1]).sum()):
        table.notes.append(f"Left out {counted(lost, 'row')} of blanks, headings, remarks or totals.")
    return np.where(kept, np.cumsum(kept) - 1, NO_TIME)
