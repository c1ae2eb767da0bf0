"""The second step of detection: the lists that stand side by side in a table, and each column's role."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from softsensor.core.errors import InputError
from softsensor.historian import vocabulary as words
from softsensor.historian.description import CALENDAR, ColumnBlock, Role, TableDescription
from softsensor.historian.files.cells import CellTable
from softsensor.historian.layout.roles import Layout, column_kind, find_layout
from softsensor.historian.options import ROLE_OPTIONS, ReadOptions, several
from softsensor.historian.timestamps.microseconds import Mask
from softsensor.historian.values.kinds import Kind, summary_rows
from softsensor.historian.vocabulary import key

_Changes = dict[int, dict[str, Any]]
# The positions of a list's columns in the table, and their layout.
_List = tuple[list[int], Layout]


def with_roles(table: CellTable, description: TableDescription, options: ReadOptions) -> TableDescription:
    """Return the description with a role for each column."""
    everything, rows = list(range(len(table.columns))), _data_rows(table)
    lists = _side_by_side(table, rows, options) or [
        (everything, find_layout(table.part(everything, rows), options))
    ]
    changes: _Changes = {}
    first_block = 1
    for columns, layout in lists:
        for i, change in _roles(layout, [table.names[i] for i in columns], first_block):
            change["of"] = tuple(columns[each] + 1 for each in change.get("of", ()))
            is_shared = sum(columns[i] in other for other, _ in lists) > 1
            changes[columns[i]] = change | {"block": 0 if is_shared else change.get("block", first_block)}
        first_block += len(layout.blocks)
    for i in everything:
        is_unused = changes.get(i, {}).get("role") in (None, Role.IGNORED, Role.LABEL)
        if not table.columns[i].sample and is_unused:
            changes[i] = changes.get(i, {}) | {"role": Role.EMPTY, "of": ()}
    laboratory = options.lab or any(layout.laboratory for _, layout in lists)
    fixed = options.tag_column is not None or options.layout == "wide"
    description = description.changed(changes).replace(laboratory=laboratory, fixed_names=fixed)
    return _with_naming(description, table, shorten=options.tag_column is None)


def with_tag(
    table: CellTable, description: TableDescription, block: ColumnBlock, column: int
) -> TableDescription:
    """Return the description with one more column among those that name a block's tags."""
    keys = block.keys
    names_part = key(table.names[column]) in words.COMPONENT + words.TAG
    is_last = names_part and (column > max(keys, default=0) or description.lab)
    keys.insert(len(keys) if is_last else 0, column)
    changes: _Changes = {}
    if description.lab and len(keys) == 1:
        # In a table of samples, the other texts are labels too.
        changes = {i: {"role": Role.LABEL} for i in block.having(Role.STATE)}
    changes |= {i: {"role": Role.TAG, "order": order} for order, i in enumerate(keys, start=1)}
    return _with_naming(description.changed(changes), table, shorten=True)


def _data_rows(table: CellTable) -> Mask:
    """Mark the rows that are no totals or repeated headings, which would pass for tag names or states."""
    times = [
        i
        for i, cells in enumerate(table.columns)
        if cells.codes is not None and column_kind(cells) is Kind.TIME
    ]
    times += [i for i, cells in enumerate(table.columns) if cells.stamps is not None]
    timed = np.full(table.size, not times)
    for cells in (table.columns[i] for i in times):
        timed |= cells.filled() & ~cells.matching(r"^\D*$") & ~cells.matching(words.SUMMARY_WORD)
    return timed if timed.all() else timed | ~summary_rows(table)


def _side_by_side(table: CellTable, rows: Mask, options: ReadOptions) -> list[_List]:
    """Return the lists of a table that has several with tag names of their own; or else none."""
    by_number = any(
        str(each).isdecimal() for name in ROLE_OPTIONS for each in several(getattr(options, name))
    )
    if by_number or options.layout == "wide" or table.keys:
        return []
    options = options.replace(layout=None if options.layout == "pairs" else options.layout)
    table = replace(table, names=list(map(_without_number, table.names)))
    for shared, segments in _cuts(table):
        try:
            layouts = [
                find_layout(table.part(shared + own, rows & table.any_filled(own)), options)
                for own in segments
            ]
        except InputError:
            continue
        # A list of one sample point does not show that its column names the tags, but its twin does.
        headings = [[key(table.names[i]) for i in own] for own in segments]
        layouts = [
            max(
                (layout, *(b for b, h in zip(layouts, headings, strict=True) if h == own)),
                key=lambda x: len(x.keys),
            )
            for layout, own in zip(layouts, headings, strict=True)
        ]
        timed = all(layout.blocks[0].time and not layout.only_result_time for layout in layouts)
        named = [any(i >= len(shared) for i in layout.keys) for layout in layouts]
        if timed and (all(named) if shared else any(named)):
            return [(shared + own, layout) for own, layout in zip(segments, layouts, strict=True)]
    return []


def _without_number(heading: str) -> str:
    """Return "Tag" for "Tag2" or "Tag.1", as the headings of further lists are written."""
    stem = re.sub(r"[._ ]?\d+$", "", heading)
    generic = words.TAG + words.ANALYSIS + words.SAMPLE_POINT + words.VALUE + words.QUALITY + words.UNIT
    return stem if key(stem) in generic or words.names_time(stem) else heading


def _cuts(table: CellTable) -> Iterator[tuple[list[int], list[list[int]]]]:
    """Yield ways to cut a table into shared columns and lists: at empty columns or a recurring heading."""
    headings = [key(name) for name in table.names]
    used = [i for i, cells in enumerate(table.columns) if headings[i] or cells.sample]
    if not any(table.columns[i].codes is not None or "tag" in headings[i] for i in used):
        return

    def between(starts: list[int]) -> list[list[int]]:
        return [[i for i in used if start <= i < end] for start, end in pairwise([*starts, len(headings)])]

    recurring = next((heading for heading in headings if heading and headings.count(heading) > 1), None)
    starts = [i for i, heading in enumerate(headings) if heading == recurring]
    if len(after_gaps := [i for i in used if i - 1 not in used]) > 1:
        yield [], between(after_gaps)
    if starts:
        yield [i for i in used if i < starts[0]], between(starts)


def _roles(layout: Layout, names: list[str], first_block: int) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield each column with its fields. Where a column comes twice, the later stands."""
    for i in layout.unused + layout.labels:
        role = (
            Role.SAMPLE_ID
            if key(names[i]) in words.SAMPLE_ID
            else Role.LABEL
            if i in layout.labels
            else Role.IGNORED
        )
        yield i, {"role": role}
    yield from _clock_roles(layout.result_time, Role.RESULT_TIME, layout, names)
    for number, block in enumerate(layout.blocks, start=first_block):
        own: _Changes = dict(_clock_roles(block.time, Role.TIME, layout, names)) | {
            i: {"role": Role.VALUE} for i in block.values
        }
        signs = {i: [sign] for i, sign in layout.qualifiers.items()}
        for role, columns in ((Role.QUALITY, layout.quality), (Role.QUALIFIER, signs)):
            for column in {each for i in block.values for each in columns.get(i, ())}:
                judged = [i for i in columns if column in columns[i]]
                own[column] = {"role": role, "of": () if layout.keys else judged}
                if not set(judged) <= set(block.values):
                    own[column]["block"] = 0
        yield from ((i, {"block": number} | change) for i, change in own.items())
    yield from ((i, {"role": Role.TAG, "order": order}) for order, i in enumerate(layout.keys, start=1))
    yield from ((i, {"role": Role.VALUE_AGAIN}) for i in layout.stand_ins)
    about = {Role.UNIT: layout.unit, Role.DESCRIPTION: layout.description}
    yield from ((i, {"role": role}) for role, i in about.items() if i is not None)


def _clock_roles(
    time: tuple[int, ...], role: Role, layout: Layout, names: list[str]
) -> Iterator[tuple[int, dict[str, Any]]]:
    if not time:
        return
    yield time[0], {"role": role}
    is_calendar = len(time) > 2 or [key(names[i]) for i in time] == ["year", "month"]
    parts = dict(zip(time[1:], CALENDAR if is_calendar else [Role.TIME_OF_DAY], strict=False))
    parts |= {layout.half_days[i]: Role.HALF_DAY for i in time if i in layout.half_days}
    if layout.utc_offsets and role is Role.TIME:
        parts[min(layout.utc_offsets, key=lambda i: (i < time[0], abs(i - time[0])))] = Role.UTC_OFFSET
    yield from ((i, {"role": part, "of": time[:1]}) for i, part in parts.items())


def _with_naming(description: TableDescription, table: CellTable, *, shorten: bool) -> TableDescription:
    """Say which columns make up a tag's name, and which of them it can do without if it stays distinct."""
    changes: _Changes = {}
    for block in description.blocks():
        if not (keys := block.keys):
            continue
        headings = [key(table.names[i]) for i in keys]
        has_heading = key(table.names[block.values[0]]) not in ("", *words.VALUE)
        # A sample point or a partition says where, so the heading of the values has to say what.
        says_where = headings[-1] in words.SAMPLE_POINT + words.PRODUCT + words.ASSET + words.EQUIPMENT
        says_where |= keys[-1] in table.keys and headings[-1] not in words.TAG + words.ANALYSIS
        changes |= {
            i: {"in_name": len(block.values) > 1 or (says_where and has_heading)} for i in block.values
        }
        is_component = (
            len(keys) > 1 and headings[-1] in words.COMPONENT + words.TAG and headings[-2] in words.ANALYSIS
        )
        is_point = headings[0] in words.SAMPLE_POINT or (
            description.laboratory and headings[0] in words.PRODUCT + words.TAG
        )
        optional = {i for i in keys[:-1] if i in table.keys or (is_point and i == keys[0])}
        optional |= {keys[-1]} if is_component else set()
        for order, i in enumerate(keys, start=1):
            changes[i] = {"optional": shorten and i in optional, "order": order * (len(keys) > 1)}
    return description.changed(changes)
