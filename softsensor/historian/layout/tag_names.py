"""Naming the tag on each row of a long table."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.names import listing
from softsensor.core.text import counted
from softsensor.historian.files.cells import Codes, Table
from softsensor.historian.layout.roles import Block, Layout
from softsensor.historian.layout.tag_splitting import tells_apart
from softsensor.historian.layout.vocabulary import (
    ANALYSIS,
    ASSET,
    COMPONENT,
    PRODUCT,
    SAMPLE_POINT,
    TAG,
    VALUE,
    key,
    same_unit,
)
from softsensor.historian.signals import fold
from softsensor.historian.timestamps.microseconds import Mask, Times

_Key = tuple[str, ...]

# WinCC writes rows such as $RT_OFF$ when its runtime stops.
_MARKER = re.compile(r"\$RT_\w+\$")


@dataclass(frozen=True)
class Tag:
    """A tag of a long table."""

    name: str
    unit: str
    description: str


@dataclass(frozen=True)
class RowTags:
    """The tags in order of appearance, and each row's place among them, or -1."""

    tags: list[Tag]
    codes: Codes

    def groups(self, rows: Mask) -> Iterator[tuple[Tag, np.ndarray]]:
        """Yield each tag with those of ``rows`` that are its own, in file order."""
        # Small integers are sorted by radix, in linear time.
        codes = np.where(rows, self.codes + 1, 0).astype(np.min_scalar_type(len(self.tags)))
        ends = np.cumsum(np.bincount(codes, minlength=len(self.tags) + 1))
        for tag, own in zip(self.tags, np.split(np.argsort(codes, kind="stable"), ends)[1:], strict=False):
            if len(own):
                yield tag, own


def with_hidden_keys(
    table: Table, layout: Layout, times: Times, numbers: dict[int, Array], *, lab: bool
) -> Layout:
    """Add to the keys each column that tells apart rows which the others would merge."""
    block, keys = layout.blocks[0], list(layout.keys)
    candidates = [i for i in layout.labels if keys or lab or key(table.names[i]) in ASSET]
    values = [numbers[i] for i in block.values if i not in candidates]
    candidates = candidates if values else []
    tags = None
    for column in candidates:
        tags = _combinations(table, keys, None)[0] if tags is None else tags
        if tells_apart(table, column, tags, times, values, laboratory=lab or layout.laboratory):
            names_part = key(table.names[column]) in COMPONENT + TAG and (
                column > max(keys, default=0) or lab
            )
            keys.insert(len(keys) if names_part else 0, column)
            tags = None
    if keys == layout.keys:
        return layout
    spare = [i for i in block.values if i in candidates and i not in keys]
    return replace(
        layout,
        blocks=[Block(block.time, [i for i in block.values if i not in candidates])],
        keys=keys,
        unused=[i for i in layout.unused + spare if i not in keys],
    )


def _combinations(table: Table, keys: list[int], unit: int | None) -> tuple[Codes, list[_Key]]:
    """Return each row's place among the distinct combinations of labels, and those combinations."""
    combined = np.zeros(table.size, dtype=np.int64)
    combinations: list[_Key] = [()]
    for column in keys + ([] if unit is None else [unit]):
        codes, labels = _folded(table, column, any_case=column != unit)
        combined, distinct = pd.factorize(combined * len(labels) + codes)
        combinations = [(*combinations[i // len(labels)], labels[i % len(labels)]) for i in distinct.tolist()]
    return combined, combinations


def row_tags(table: Table, layout: Layout, *, shorten: bool) -> RowTags:
    """Name each row by its key columns, joined with ``|``, or if ``shorten`` by as few as are needed."""
    combined, combinations = _combinations(table, layout.keys, layout.unit)
    identities = [each[: len(layout.keys)] for each in combinations]
    units = [each[-1] if layout.unit is not None else "" for each in combinations]
    headings = tuple(table.names[i] for i in layout.keys)
    real = [any(each) and not _MARKER.fullmatch(each[-1]) and each != headings for each in identities]
    parts = {each: each for each in compress(identities, real)}
    parts = _shortened(table, layout, parts) if shorten else parts
    names = {identity: "|".join(filter(None, each)) for identity, each in parts.items()}
    units_of: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for identity, unit in zip(identities, units, strict=True):
        if unit and not any(same_unit(unit, other) for other in units_of[identity]):
            units_of[identity].append(unit)

    first_rows = np.zeros(len(combinations), dtype=np.int64)
    first_rows[combined[::-1]] = np.arange(table.size)[::-1]
    tags: dict[str, Tag] = {}
    places: dict[str, int] = {}
    lookup = np.full(len(combinations), -1)
    for i in np.flatnonzero(real):
        name, known = names[identities[i]], units_of[identities[i]]
        unit = next(
            (each for each in known if same_unit(each, units[i]) and (units[i] or len(known) == 1)), ""
        )
        name = f"{name} [{unit or 'no unit'}]" if len(known) > 1 else name
        full = "|".join(filter(None, identities[i]))
        description = (
            "" if layout.description is None else table.columns[layout.description].cell(first_rows[i])
        )
        tags.setdefault(name, Tag(name, unit, description or (full if full != name else "")))
        lookup[i] = places.setdefault(name, len(places))
    if mixed := [
        names[identity] for identity, known in units_of.items() if len(known) > 1 and identity in names
    ]:
        table.notes.append(f"Results in different units were kept apart for {listing(mixed)}.")
    codes = lookup[combined]
    nameless = (codes < 0) & table.columns[layout.blocks[0].values[0]].filled()
    if nameless.any():
        example = table.quote(layout.keys[-1], int(nameless.argmax()))
        table.notes.append(
            f"Left out {counted(int(nameless.sum()), 'row')} that name no tag, such as {example}."
        )
    return RowTags(list(tags.values()), codes)


def _folded(table: Table, column: int, *, any_case: bool) -> tuple[Codes, list[str]]:
    """Return a column's labels, with those that differ only in case or padding as one, and "" for none."""
    codes, labels = table.columns[column].labels()
    spelling: dict[str, str] = {}
    names = [
        spelling.setdefault(fold(label).rstrip(".") if any_case else label, " ".join(label.split()))
        for label in labels
    ]
    places, distinct = pd.factorize(np.array([*names, ""], dtype=object))
    return places[codes], list(distinct)


def _shortened(table: Table, layout: Layout, parts: dict[_Key, _Key]) -> dict[_Key, _Key]:
    """Leave the component and the sample point out of names that are distinct without them."""
    headings = [key(table.names[column]) for column in layout.keys]
    if len(headings) > 1 and headings[-1] in COMPONENT + TAG and headings[-2] in ANALYSIS:
        sizes = Counter(identity[:-1] for identity in parts)
        parts = {each: each if sizes[each[:-1]] > 1 else each[:-1] for each in parts}
    # With no other key, the headings of the values name the analyses, unless they are just "Result".
    has_analyses = len(headings) > 1 or key(table.names[layout.blocks[0].values[0]]) not in VALUE
    is_point = headings[0] in SAMPLE_POINT or (
        layout.laboratory and len(headings) > 1 and headings[0] in PRODUCT + TAG
    )
    if is_point and has_analyses and len({each[1:] for each in parts.values()}) == len(parts):
        parts = {identity: each[1:] for identity, each in parts.items()}
    return parts
