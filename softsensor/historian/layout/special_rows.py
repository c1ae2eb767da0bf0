"""The rows that are no plain data: footers, headings in mid-file, and rows that lean on the one above."""

import re
from dataclasses import replace

import numpy as np

from softsensor.core.errors import InputError
from softsensor.core.text import counted
from softsensor.historian.files.cells import Codes, Table
from softsensor.historian.layout.body import Kind, kind_of
from softsensor.historian.layout.roles import Block, Layout
from softsensor.historian.layout.tag_splitting import Labelling
from softsensor.historian.layout.vocabulary import (
    NO_DATE,
    SUMMARY,
    bare_unit,
    is_generic,
    is_unit,
    names_time,
    same_unit,
)
from softsensor.historian.options import Ambiguous, ReadOptions
from softsensor.historian.signals import fold
from softsensor.historian.timestamps.microseconds import NO_TIME, Mask, Times


def filled_down(table: Table, layout: Layout) -> Table:
    """Repeat the names and times that a report writes only once, on the first row of their group."""
    if not layout.keys:
        return table
    block, columns = layout.blocks[0], list(table.columns)
    has_values = np.logical_or.reduce([table.columns[i].filled() for i in block.values])
    indented = has_values.copy()
    for i, cells in enumerate(table.columns[: max(*layout.keys, *block.time, 0) + 1]):
        filled = cells.filled()
        indented &= ~filled
        if indented.sum() < 0.3 * has_values.sum() or not indented.any():
            break
        if i in (*layout.keys, *block.time, *layout.unused) and filled.any():
            rows = np.arange(table.size)
            columns[i] = cells.take(np.where(indented, np.maximum.accumulate(rows * filled), rows))
            table.notes.append(f"Empty cells of {table.name(i)!r} were taken to repeat the one above.")
    return replace(table, columns=columns)


def refuse_other_headings(table: Table, block: Block, rows: np.ndarray, options: ReadOptions) -> None:
    """Stop if one of ``rows`` gives a column another name or unit, as when unlike files were joined."""
    lead = block.time[0] if block.time else 0
    if table.columns[lead].texts is None or options.names is not None:
        return
    names = {fold(name) for name in table.names} - {""}
    for row in rows[:1000].tolist():
        first = table.columns[lead].cell(row)
        heads = names_time(first) or fold(first) in names
        for i in block.values:
            text = table.columns[i].cell(row)
            cell = fold(text)
            own = (table.names[i], *table.names[i].split("|"), table.units[i], table.descriptions[i])
            if is_unit(text) and kind_of(text) is Kind.TEXT and cell not in names:
                is_new = not same_unit(bare_unit(text), table.units[i])
            else:
                is_new = (cell in names or (heads and kind_of(text) is Kind.TEXT)) and not is_generic(text)
            if is_new and cell not in map(fold, own):
                raise InputError(
                    f"The column {table.name(i)!r} gets another heading, {table.quote(i, row)}, so the file "
                    "holds more than one table. Save each as a file of its own, and give them all."
                )


def refuse_stacked(table: Table, block: Block, times: Times, tags: Codes, options: ReadOptions) -> None:
    """Stop if titles divide the rows into tables of one period, which would merge into one signal."""
    first = next((i for i, cells in enumerate(table.columns) if cells.sample), 0)
    if options.repeats or table.columns[first].texts is None:
        return
    has_values = np.logical_or.reduce([table.columns[i].filled() for i in block.values])
    titles = (times == NO_TIME) & table.columns[first].filled() & ~has_values
    if titles.any() and Labelling(tags, np.cumsum(titles), times).take_turns():
        raise Ambiguous(
            f"Titles such as {table.quote(first, int(titles.argmax()))} divide the file into tables of the "
            "same period, seemingly of different tags. Save each as a file named after its tag, and give "
            f"them all. If they are of one tag, give {options.spell('repeats', 'last')}."
        )


def account_for_timeless(table: Table, block: Block, timeless: Mask, options: ReadOptions) -> None:
    """Count the rows without a readable time, and stop if there are too many to be footers and slips."""
    column = block.time[0]
    written = table.columns[column].filled()
    has_values = np.logical_or.reduce([table.columns[i].filled() for i in block.values])
    lost = np.flatnonzero(timeless & (written | has_values))
    refuse_other_headings(table, block, lost, options)
    data = [
        row
        for row in lost[:1000].tolist()
        if has_values[row] and not re.fullmatch(rf"\D+|{NO_DATE}", table.columns[column].cell(row))
    ]
    if timeless.all() or (len(data) > 3 and len(lost) > 0.05 * (len(lost) + (~timeless).sum())):
        example = f", such as {table.quote(column, (data or lost)[0])}" if len(lost) else ""
        raise InputError(
            f"{counted(len(lost), 'row')} of {table.size:,} have no readable time in "
            f"{table.name(column)!r}{example}. Give the pattern with {options.spell('time_format')}, or the "
            f"column with {options.spell('time_column')}."
        )
    if len(lost):
        table.notes.append(
            f"Left out {counted(len(lost), 'row')} with no readable time, such as "
            f"{table.quote(column, lost[0])}."
        )


def row_numbers(table: Table, block: Block, options: ReadOptions) -> Times:
    """Number the rows of a table without times, passing over blank rows, repeated headings and totals."""
    filled = np.sum([cells.filled() for cells in table.columns], axis=0)
    if not filled.any():
        raise InputError(f"No row of data was found. Check {options.spell('separator')}.")
    # Where rows are matched by position, or there is one column, a blank row is a missing value.
    kept = (filled > 0) | options.lab | (len(table.columns) == 1)
    first = table.columns[0]
    if first.texts is not None and len(table.columns) > 1:
        codes, texts = first.labels()
        refuse_other_headings(table, block, np.flatnonzero(np.isin(codes, _worded(texts))), options)
        aside = [bool(SUMMARY.fullmatch(text)) or text == table.names[0] for text in texts]
        remark = [kind_of(text) is Kind.TEXT or text.startswith("# ") for text in texts]
        kept &= ~np.array([*aside, False])[codes] & ~(np.array([*remark, False])[codes] & (filled == 1))
    if lost := int((~kept[: np.flatnonzero(filled)[-1] + 1]).sum()):
        table.notes.append(f"Left out {counted(lost, 'row')} of blanks, headings, remarks or totals.")
    return np.where(kept, np.cumsum(kept) - 1, NO_TIME)


def _worded(texts: list[str]) -> list[int]:
    return [i for i, text in enumerate(texts) if kind_of(text) is Kind.TEXT]
