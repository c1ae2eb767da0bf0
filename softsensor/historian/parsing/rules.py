"""The two rules that hold for every layout, checked here after parsing.

1. Every cell is accounted for: used, or left out under a counted reason.
2. Values are never merged under one name when anything in the source tells them apart: a column, a
   neighbouring list, or the file that they are in. JSON keys and partition folders arrive here as columns.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import fdtrc

from softsensor.core.display.text import counted
from softsensor.core.names import listing
from softsensor.historian import vocabulary as words
from softsensor.historian.description import ColumnBlock, Role, TableDescription
from softsensor.historian.files.cells import CellTable, column_letter
from softsensor.historian.files.sources import names_a_series
from softsensor.historian.ordering import concatenated
from softsensor.historian.parsing.assembly import BlockCells, Piece, unused_columns
from softsensor.historian.parsing.tag_splitting import tells_apart
from softsensor.historian.signals import Export, Signal, fold
from softsensor.historian.timestamps.microseconds import NO_TIME
from softsensor.historian.vocabulary import key

UNEXPLAINED = "unexplained"
# Two files are of one period if they share this much of the shorter one. Less is the seam of two exports.
_SHARED_PERIOD = 0.5
# Files of one period are of different equipment if this share of their common tags differ throughout.
_DIFFERING_TAGS = 1 / 3
# Two laboratory files are of different samples if they disagree at this share of at least this many times.
_DIFFERING_TIMES, _FEWEST_TIMES = 0.6, 3
# Two files of one tag interleave smoothly. They are of two if the mean square of the steps from one file to
# the other is this many times that within either, which chance would give this seldom (an F test).
_ROUGHER, _CHANCE = 4.0, 0.01


def count_cells(
    table: CellTable, mended: CellTable, description: TableDescription
) -> tuple[int, Counter[str]]:
    """Return how many cells a table has, and what became of those that are not in a column of values.

    ``mended`` is the table with the gaps in its values filled from other columns.
    """
    counts = [int(np.count_nonzero(cells.filled())) for cells in table.columns]
    values = {i for block in description.blocks() for i in block.recorded}
    in_values = sum(
        counts[i] if mended.columns[i] is table.columns[i] else int(mended.columns[i].filled().sum())
        for i in values
    )
    unused = sum(counts[i] for i in unused_columns(description))
    others = Counter(
        {"times, names and qualities": sum(counts) - in_values - unused, "in columns not used": unused}
    )
    return sum(counts) + table.left_out.total(), others


def with_every_cell(export: Export) -> Export:
    """Rule 1. Count the export's values and rejected cells too, and warn if any cell is missing."""
    cells = Counter(values=0, rejected=sum(len(each.rejections.times) for each in export.signals.values()))
    for each in export.signals.values():
        cells["in counters" if each.counter else "values"] += int(np.count_nonzero(~np.isnan(each.values)))
    cells.update(+export.cells)
    if not (missing := export.size - cells.total()):
        return replace(export, cells=cells)
    cells[UNEXPLAINED] = missing
    warning = (
        f"The reader cannot account for {counted(abs(missing), 'cell')}. This is a bug; please report it."
    )
    return replace(export, cells=cells, notes=(*export.notes, warning), warnings=(*export.warnings, warning))


def telling_column(
    table: CellTable, description: TableDescription, blocks: list[BlockCells]
) -> tuple[ColumnBlock, int] | None:
    """Rule 2, for columns. Return a list and a column of it that tells apart rows of one name."""
    for cells in blocks:
        if cells.stamps is None or not (candidates := _labels(table, description, cells)):
            continue
        tags = np.zeros(table.size, np.int8) if cells.tags is None else cells.tags.codes
        for column in candidates:
            values = [cells.values[i].numbers for i in cells.block.values if i not in candidates]
            if values and tells_apart(
                table, column, tags, cells.stamps.times, values, laboratory=description.laboratory
            ):
                return cells.block, column
    return None


def _labels(table: CellTable, description: TableDescription, cells: BlockCells) -> list[int]:
    """Return the columns that may name tags. Among process data, an unknown one is more likely a state."""
    block, places = cells.block, words.ASSET + words.EQUIPMENT + words.SAMPLE_POINT
    labels = block.having(Role.LABEL, Role.SAMPLE_ID, Role.STATE)
    labels = [i for i in labels if block.keys or description.lab or key(table.names[i]) in places]
    numbered = [
        i
        for i in block.having(Role.VALUE)
        if (description.lab or key(table.names[i]) in places)
        and all(map(str.isdecimal, table.columns[i].sample or [""]))
    ]
    if numbered and cells.stamps is not None and cells.tags is None:
        # Whole numbers are results as often as they are the numbers of tanks, unless times repeat.
        times = cells.stamps.times[cells.stamps.times != NO_TIME]
        repeat = len(np.unique(times)) < len(times)
        labels += [i for i in numbered if key(table.names[i]) in places or (repeat and _few_levels(table, i))]
    return labels


def _few_levels(table: CellTable, column: int) -> bool:
    sample = table.columns[column].sample
    return len(set(sample)) <= len(sample) / 3


def apart_by_column(pieces: list[Piece], table: CellTable) -> list[Piece]:
    """Rule 2, for neighbours. Give a column's letter to signals of one name, unless a list runs on there."""
    groups: dict[str, list[Piece]] = defaultdict(list)
    for piece in pieces:
        groups[fold(str(piece.name)) if piece.name.keys else str(piece.name)].append(piece)
    kept, repeated = [], []
    for group in groups.values():
        first = group[0]
        if len(group) == 1:
            kept.append(first)
        elif first.name.keys and not _overlap([piece.signal for piece in group]):
            signals = {f"column {column_letter(piece.column)}": piece.signal for piece in group}
            kept.append(replace(first, signal=concatenated(str(first.name), signals)))
        else:
            repeated.append(first.name)
            kept += [
                replace(each, name=replace(each.name, letter=column_letter(each.column))) for each in group
            ]
    if repeated:
        table.notes.append(f"Several columns hold {listing(repeated)}; each got its column's letter.")
    return kept if any(piece.name.keys for piece in kept) else sorted(kept, key=lambda piece: piece.column)


def _overlap(signals: list[Signal]) -> bool:
    spans = sorted((each.times.min(), each.times.max()) for each in signals if len(each.times))
    return any(later[0] <= earlier[1] for earlier, later in pairwise(spans))


def apart_by_file(parts: Mapping[str, Export], *, lab: bool) -> tuple[dict[str, Export], list[str]]:
    """Rule 2, for files. Add the file's name to tags of one name and period that are plainly not the same."""
    owners: dict[str, dict[str, Signal]] = defaultdict(dict)
    for label, part in parts.items():
        for name, signal in part.signals.items():
            if part.timed and len(signal.times) and not signal.counter:
                owners[fold(name)][label] = signal
    verdicts: dict[tuple[str, ...], dict[str, bool]] = defaultdict(dict)
    for name, signals in owners.items():
        if len(signals) > 1 and (differ := _differ(signals, lab)) is not None:
            verdicts[tuple(signals)][name] = differ
    apart = {
        name: labels
        for labels, own in verdicts.items()
        if sum(own.values()) >= _DIFFERING_TAGS * len(own)
        for name in own
    }
    if not apart:
        return dict(parts), []
    labels = list(dict.fromkeys(label for each in apart.values() for label in each))
    prefixes = dict(zip(labels, _telling_parts(labels), strict=True))
    renamed = {
        label: part.renamed(
            {n: f"{prefixes[label]}|{n}" for n in part.signals if label in apart.get(fold(n), ())}
        )
        for label, part in parts.items()
    }
    warning = (
        f"{listing(labels)} cover one period and have the same names, but other values. They were "
        "kept apart by their files' names. If they are the same tags, give repeats= (--repeats)."
    )
    return renamed, [warning]


def _differ(signals: Mapping[str, Signal], lab: bool) -> bool | None:
    """Say whether files' signals of one period are of different things, or None if the periods differ."""
    found = None
    for labels in pairwise(sorted(signals, key=lambda label: signals[label].times[0])):
        pair = [signals[label] for label in labels]
        start, end = pair[1].times[0], min(each.times[-1] for each in pair)
        if end - start < max(_SHARED_PERIOD * min(each.times[-1] - each.times[0] for each in pair), 1):
            continue
        found = bool(found)
        if any(each.states for each in pair):
            continue
        _, rows, others = np.intersect1d(
            pair[0].times, pair[1].times, assume_unique=True, return_indices=True
        )
        disagree = np.abs(pair[0].values[rows] - pair[1].values[others]) > 0
        if len(rows) >= _FEWEST_TIMES and (disagree.mean() < 1 - _DIFFERING_TIMES or lab):
            found |= bool(disagree.mean() > _DIFFERING_TIMES)
        else:
            found |= _in_named_folders(labels) or _zigzag(pair, start, end)
    return found


def _in_named_folders(labels: Sequence[str]) -> bool:
    """Say whether two files have one name, in folders such as "Unit A" and "Unit B"."""
    one_name = len(set(map(os.path.basename, labels))) == 1
    return one_name and all(any(map(names_a_series, part.split("/"))) for part in _telling_parts(labels))


def _zigzag(pair: list[Signal], start: int, end: int) -> bool:
    """Say whether two signals, interleaved from ``start`` to ``end``, are far rougher than either alone."""
    times, values = [], []
    for each in pair:
        # The value on each side of the common period counts too, or a short file would have too few.
        first, last = np.searchsorted(each.times, [start, end])
        rows = np.arange(max(first - 1, 0), min(last + 2, len(each.times)))
        rows = rows[np.isfinite(each.values[rows])]
        times.append(each.times[rows])
        values.append(each.values[rows])
    order = np.argsort(np.concatenate(times), kind="stable")
    across = np.diff(np.concatenate(values)[order])[np.diff(order < len(times[0]))] ** 2
    within = [np.diff(each) ** 2 for each in values if len(each) > 1]
    if not (len(across) and within):
        return False
    ratio = across.mean() / max(
        *(each.mean() for each in within), np.finfo(float).eps * across.mean(), 1e-300
    )
    return bool(ratio > _ROUGHER and fdtrc((len(across) + 1) // 2, sum(map(len, within)), ratio) < _CHANCE)


def _telling_parts(labels: Sequence[str]) -> list[str]:
    """Return the labels of files without the folders, the name or the suffix that they share."""
    paths = [os.path.splitext(label)[0].split(os.sep) for label in labels]
    common = set.intersection(*map(set, paths))
    parts = ["/".join(part for part in path if part not in common) for path in paths]
    return parts if len(set(parts) - {""}) == len(labels) else list(labels)
