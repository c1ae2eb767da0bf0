"""Naming the tag on each row of a long table."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.names import listing
from softsensor.historian import vocabulary as words
from softsensor.historian.description import ColumnBlock, Role, TableDescription
from softsensor.historian.files.cells import CellTable, Codes, code_type, per_row
from softsensor.historian.signals import fold
from softsensor.historian.timestamps.microseconds import Mask
from softsensor.historian.vocabulary import key, same_unit

_Labels = tuple[str, ...]

# WinCC writes rows such as $RT_OFF$ when its runtime stops.
_MARKER = re.compile(r"\$RT_\w+\$")
# Tags are sorted out of a long table in this many passes, since the order of all rows is as large as the
# result.
_PASSES = 8


@dataclass(frozen=True)
class TagName:
    """All that tells a signal from the others: its ``keys``, a unit, its column's heading and its letter.

    The ``optional`` keys can be left out of a name that stays distinct.
    """

    keys: _Labels = ()
    optional: tuple[bool, ...] = ()
    unit: str = ""
    heading: str = ""
    letter: str = ""

    def __str__(self) -> str:
        tag = "|".join(filter(None, self.keys)) + f" [{self.unit}]" * bool(self.unit)
        return "|".join(filter(None, [tag, self.heading])) + f" (column {self.letter})" * bool(self.letter)

    def without(self, position: int) -> "TagName":
        """Return the name with one key left out."""
        return replace(self, keys=tuple("" if i == position else each for i, each in enumerate(self.keys)))

    def spellings(self) -> set[str]:
        """Return the names that a user may know it by, without case."""
        required = [each for each, optional in zip(self.keys, self.optional, strict=True) if not optional]
        return set(map(fold, [str(self), "|".join(required), self.heading or self.keys[-1]]))


def shortened(names: Collection[TagName]) -> dict[str, str]:
    """Return each name in full, with the shortest that its optional keys allow among these names."""
    alike: dict[object, dict[TagName, TagName]] = defaultdict(dict)
    for name in names:
        alike[name.optional, bool(name.heading)][name] = name
    short: dict[str, str] = {}
    for group in alike.values():
        first = next(iter(group))
        last = len(first.keys) - 1
        for position in (i for i in (last, *range(last)) if first.keys and first.optional[i]):
            group = _without(group, position, one_by_one=position == last)
        # The keys of one single tag add nothing to the headings of its values.
        alone = first.heading and len({(_folded(each), each.unit) for each in group.values()}) == 1
        short |= {
            str(n): str(replace(each, keys=(), unit="") if alone else each) for n, each in group.items()
        }
    return short


def _folded(name: TagName) -> _Labels:
    return tuple(map(fold, name.keys))


def _without(group: dict[TagName, TagName], position: int, *, one_by_one: bool) -> dict[TagName, TagName]:
    """Leave a key out of each name that it does not tell from another, or else out of all or none."""
    merged: dict[_Labels, set[_Labels]] = defaultdict(set)
    for name in group.values():
        merged[_folded(name.without(position))].add(_folded(name))
    needed = {rest for rest, own in merged.items() if len(own) > 1 or not any(rest)}
    if needed and not one_by_one:
        return group
    return {
        full: name if _folded(name.without(position)) in needed else name.without(position)
        for full, name in group.items()
    }


@dataclass(frozen=True)
class Tag:
    """A tag of a long table."""

    name: TagName
    unit: str
    description: str


@dataclass(frozen=True)
class RowTags:
    """The tags in order of appearance, and each row's place among them, or -1."""

    tags: list[Tag]
    codes: Codes

    def groups(self, rows: Mask) -> Iterator[tuple[Tag, np.ndarray]]:
        """Yield each tag with those of ``rows`` that are its own, in file order."""
        size = len(self.tags) // _PASSES + 1
        for first in range(0, len(self.tags), size):
            tags = self.tags[first : first + size]
            chosen = np.flatnonzero(rows & (self.codes >= first) & (self.codes < first + len(tags)))
            codes = self.codes[chosen]
            # Small integers are sorted by radix, in linear time.
            chosen, ends = chosen[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes)[first:])
            yield from (
                (tag, own) for tag, own in zip(tags, np.split(chosen, ends), strict=False) if len(own)
            )


def row_tags(table: CellTable, block: ColumnBlock) -> RowTags:
    """Name each row by its key columns, and keep results in different units apart."""
    keys, unit_column, description = block.keys, block.first(Role.UNIT), block.first(Role.DESCRIPTION)
    combined, combinations = _combinations(table, keys, unit_column)
    identities = [each[: len(keys)] for each in combinations]
    units = ["" if unit_column is None else each[-1] for each in combinations]
    units_of: dict[_Labels, list[str]] = defaultdict(list)
    for identity, unit in zip(identities, units, strict=True):
        if unit and not any(same_unit(unit, other) for other in units_of[identity]):
            units_of[identity].append(unit)

    first_rows = np.zeros(len(combinations), dtype=np.int64)
    if description is not None:
        first_rows[combined[::-1]] = np.arange(table.size)[::-1]
    headings, optional = tuple(table.names[i] for i in keys), tuple(block.columns[i].optional for i in keys)
    places: dict[TagName, int] = {}
    tags: list[Tag] = []
    lookup = np.full(len(combinations), -1, code_type(len(combinations)))
    for i, identity in enumerate(identities):
        if not any(identity) or _MARKER.fullmatch(identity[-1]) or identity == headings:
            continue
        known = units_of[identity]
        unit = next(
            (each for each in known if same_unit(each, units[i]) and (units[i] or len(known) == 1)), ""
        )
        name = TagName(identity, optional, (unit or "no unit") * (len(known) > 1))
        if name not in places:
            places[name] = len(tags)
            tags.append(
                Tag(name, unit, "" if description is None else table.columns[description].cell(first_rows[i]))
            )
        lookup[i] = places[name]
    if mixed := dict.fromkeys(str(replace(name, unit="")) for name in places if name.unit):
        table.notes.append(f"Results in different units were kept apart for {listing(mixed)}.")
    return RowTags(tags, lookup[combined])


def _combinations(table: CellTable, keys: list[int], unit: int | None) -> tuple[Codes, list[_Labels]]:
    """Return each row's place among the distinct combinations of labels, and those combinations."""
    combined, labels = _labels(table, keys[0], any_case=True)
    combinations: list[_Labels] = [(label,) for label in labels]
    for column in keys[1:] + ([] if unit is None else [unit]):
        codes, labels = _labels(table, column, any_case=column != unit)
        combined, distinct = pd.factorize(
            combined.astype(code_type(len(combinations) * len(labels))) * len(labels) + codes
        )
        combinations = [(*combinations[i // len(labels)], labels[i % len(labels)]) for i in distinct.tolist()]
        combined = combined.astype(code_type(len(combinations)))
    return combined, combinations


def _labels(table: CellTable, column: int, *, any_case: bool) -> tuple[Codes, list[str]]:
    """Return a column's labels, with those that differ only in case or padding as one, and "" for none."""
    codes, labels = table.columns[column].labels()
    spelling: dict[str, str] = {}
    names = [
        spelling.setdefault(fold(label).rstrip(".") if any_case else label, " ".join(label.split()))
        for label in labels
    ]
    places, distinct = pd.factorize(np.array([*names, ""], dtype=object))
    return per_row(places[:-1].astype(code_type(len(distinct))), codes, places[-1]), list(distinct)


def with_tag(
    table: CellTable, description: TableDescription, block: ColumnBlock, column: int
) -> TableDescription:
    """Return the description with one more column among those that name a block's tags."""
    keys = block.keys
    names_part = key(table.names[column]) in words.COMPONENT + words.TAG
    is_last = names_part and (column > max(keys, default=0) or description.lab)
    keys.insert(len(keys) if is_last else 0, column)
    changes: dict[int, dict[str, Any]] = {}
    if description.lab and len(keys) == 1:
        # In a table of samples, the other texts are labels too.
        changes = {i: {"role": Role.LABEL} for i in block.having(Role.STATE)}
    changes |= {i: {"role": Role.IGNORED} for i in block.having(Role.COUNTER)}
    changes |= {i: {"role": Role.TAG, "order": order} for order, i in enumerate(keys, start=1)}
    return with_naming(description.changed(changes), table, shorten=True)


def with_naming(description: TableDescription, table: CellTable, *, shorten: bool) -> TableDescription:
    """Say which columns make up a tag's name, and which of them it can do without if it stays distinct."""
    changes: dict[int, dict[str, Any]] = {}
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
