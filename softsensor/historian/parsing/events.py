"""Logs of alarms and events, which have times and numbers as a trend does, but no measured values."""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from softsensor.core.names import listing
from softsensor.historian import vocabulary as words
from softsensor.historian.description import TableDescription
from softsensor.historian.files.cells import CellTable, NoRows
from softsensor.historian.options import ReadOptions
from softsensor.historian.parsing.assembly import BlockCells
from softsensor.historian.timestamps.microseconds import NO_TIME
from softsensor.historian.timestamps.parsing import numbers_in
from softsensor.historian.values.kinds import Kind, column_kind
from softsensor.historian.vocabulary import key

# A log has a message on this share of at least this many rows, and another one on this share of them.
_LOGGED_SHARE, _FEWEST_EVENTS, _CHANGING_SHARE = 0.8, 6, 0.45
# Without a message or a heading to go by, this many rows are needed, and under this share of them on a beat.
_FEWEST_CODED, _ON_BEAT_SHARE = 12, 0.3
_PROSE = re.compile(r"[^\W\d_]{2}\S* +\S*[^\W\d_]{2}|[\u3040-\u9fff]{5}")


def check_messages(table: CellTable, description: TableDescription, options: ReadOptions) -> None:
    """Refuse a table with a column of messages and only codes beside it."""
    for i in _changing_texts(table, description, options):
        sample = set(table.columns[i].sample)
        # A laboratory describes each sample in words, and may report its results in whole numbers.
        is_prose = not options.lab and len(set(filter(_PROSE.search, sample))) >= max(len(sample) / 2, 3)
        if is_prose or key(table.names[i]) in words.EVENT:
            raise _refusal(table, i, options)


def check_codes(
    table: CellTable, description: TableDescription, blocks: Sequence[BlockCells], options: ReadOptions
) -> None:
    """Refuse a table of words and codes at chance times, unless one of the words may name a digital tag."""
    if options.lab or description.laboratory or (stamps := blocks[0].stamps) is None:
        return
    if not (texts := _changing_texts(table, description, options)):
        return
    gaps = np.diff(np.unique(stamps.times[stamps.times != NO_TIME]))
    if len(gaps) < _FEWEST_CODED or np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.05) >= _ON_BEAT_SHARE:
        return

    def count(*columns: int) -> int:
        return len(np.unique(table.combined(columns)))

    # A unit or a description goes with its tag. What happened and where it did vary each on its own.
    for pair in combinations(texts[:8], 2):
        if count(*pair) > 1.5 * max(map(count, pair)):
            raise _refusal(table, pair[1], options)
    codes = [i for i in blocks[0].block.values if column_kind(table.columns[i]) is Kind.NUMBER]
    for i in texts:
        if codes and count(i, *codes) == count(i) <= table.size / 3:
            raise _refusal(table, i, options)


def _changing_texts(table: CellTable, description: TableDescription, options: ReadOptions) -> list[int]:
    """Return the texts that change from row to row, if the table has times and no measured values."""
    blocks = description.blocks()
    is_stated = options.layout or options.value_column or options.states
    if is_stated or table.size < _FEWEST_EVENTS or blocks[0].clock() is None:
        return []
    headed = [i for i, name in enumerate(table.names) if key(name) in words.EVENT]
    values = [(i, block.columns[i]) for block in blocks for i in block.values]
    # Under several headings of a log, a lone value or duration is that of the event.
    for i, column in values if len(headed) < 2 or len(values) > len(headed) + 2 else ():
        if key(column.name) in words.VALUE or column.unit:
            return []
        if column_kind(table.columns[i]) is Kind.NUMBER:
            numbers = (numbers := numbers_in(table, i))[np.isfinite(numbers)]
            if (numbers % 1).any():
                return []
            if len(np.unique(numbers)) > max(len(numbers) / 4, 3) and not (np.diff(numbers) > 0).all():
                return []
    keys = {i for block in blocks for i in block.keys if key(table.names[i]) in words.TAG + words.ANALYSIS}
    return [
        i
        for i in dict.fromkeys([*headed, *(i for i in range(len(table.columns)) if i not in keys)])
        if (cells := table.columns[i]).codes is not None
        and column_kind(cells) is Kind.TEXT
        and cells.filled().mean() >= _LOGGED_SHARE
        and (np.diff(cells.encoded()[0]) != 0).mean() > _CHANGING_SHARE
    ]


def _refusal(table: CellTable, column: int, options: ReadOptions) -> NoRows:
    return NoRows(
        f"This is a log of events, with no process values: {table.name(column)!r} holds "
        f"{listing(dict.fromkeys(table.columns[column].sample), 2)}, and the numbers beside it only "
        "describe those. Export the trends instead. If a column does hold values, give "
        f"{options.spell('value_column')}.",
        failed=True,
    )
