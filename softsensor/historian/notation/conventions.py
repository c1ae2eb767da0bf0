"""The last step of detection: each column's decimal mark, time format and quality convention.

This step also runs under a description that was given. It then settles only what that leaves open, and
raises if the file contradicts it.
"""

import re
from collections import Counter
from typing import Any

import numpy as np

from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.historian.description import ColumnBlock, Role, TableDescription
from softsensor.historian.files.cells import CellTable, per_row
from softsensor.historian.notation.time_formats import with_time_formats
from softsensor.historian.options import Ambiguous, ReadOptions
from softsensor.historian.parsing.special_rows import row_numbers
from softsensor.historian.timestamps.microseconds import NO_TIME
from softsensor.historian.timestamps.parsing import read_times
from softsensor.historian.values.kinds import Kind, kind_of
from softsensor.historian.values.numbers import (
    OTHER_MARK,
    doubt_pattern,
    is_numeral,
    mark_proofs,
    parse_numbers,
)
from softsensor.historian.values.quality_codes import (
    CONVENTIONS,
    OPC_DA_GOOD,
    as_code,
    convention_of,
    poor_rows,
    verdict,
)
from softsensor.historian.values.readings import holds_states
from softsensor.historian.vendors import GOOD_BY_HEADING
from softsensor.historian.vocabulary import QUALITY_FLAGS, REMARK, is_error, key, quality_heading

# The shares below are round numbers, set so that the public exports and the tests' imitations read rightly.
# A report leaves the date or the tag out of at least this share of its rows, if it writes them once a group.
_INDENTED_SHARE = 0.3
# With more than this share of a column written with the other decimal mark, the stated one is wrong.
_FOREIGN_SHARE = 0.2
# A mark with this many times the proofs of the other is the true one, and the other a slip.
_OUTVOTED = 4
_FEWEST_ROWS_FOR_A_SLIP = 5

# An empty cell in such a column means that there is nothing to say.
_NEVER_FILLED = (Role.VALUE, Role.STATE, Role.VALUE_AGAIN, Role.QUALITY, Role.QUALIFIER, Role.RESULT_TIME)
# The top two bits of OPC UA's 32 mark uncertain and bad values.
_OPC_UA_UNCERTAIN = 2**30
_OPC_DA_OVERRIDE, _OPC_DA_CAUSES = 216, set(range(4, 92, 4))
_WINCC_GOOD, _WONDERWARE_INITIAL = 128, 133


def with_fill_down(table: CellTable, description: TableDescription) -> TableDescription:
    """Mark the columns of names and times that a report writes only on the first row of their group."""
    changes = {}
    for block in (block for block in description.blocks() if block.keys):
        has_values = table.any_filled(block.values)
        indented, leading = has_values.copy(), block.leading
        for i in leading:
            filled = table.columns[i].filled()
            indented &= ~filled
            if np.count_nonzero(indented) < max(_INDENTED_SHARE * np.count_nonzero(has_values), 1):
                break
            if block.columns[i].role not in _NEVER_FILLED and filled.any():
                changes[i] = {"fill_down": True}
    return description.changed(changes)


def with_conventions(
    table: CellTable, description: TableDescription, options: ReadOptions, *, followed: bool
) -> TableDescription:
    """Return the description with nothing left open that this table needs."""
    for i, column in enumerate(description.columns):
        if column.role is Role.EMPTY and key(column.name) not in REMARK:
            kinds = set(map(kind_of, table.columns[i].sample))
            if Kind.TIME in kinds or (kinds and column.name):
                raise InputError(f"The column {table.name(i)!r} is no longer empty.")
    description = with_decimal_marks(table, description, stated=followed or options.decimal is not None)
    description = with_time_formats(table, description, followed=followed)
    for block in description.blocks():
        description = description.changed(_quality(table, description, block, options))
    return description if followed else description.changed(_states(table, description))


def with_decimal_marks(table: CellTable, description: TableDescription, *, stated: bool) -> TableDescription:
    """Give each column the decimal mark that it proves, or else the one that the others prove."""
    columns = sorted({i for block in description.blocks() for i in block.values})
    if stated and description.decimal:
        for i in columns:
            _refuse_other_mark(table, description, i)
        return description
    own = {}
    for i, cells in ((i, table.columns[i]) for i in columns):
        # These were converted with the mark that the first rows proved.
        converted = description.decimal if cells.numbers is not None else None
        own[i] = mark_proofs(cells.words, others_proven=bool(converted))
        if converted and cells.numbers is not None:
            own[i][converted] += max(int((cells.numbers % 1 > 0).sum()), 1) if own[i] else 1
    everywhere = sum(own.values(), Counter(description.decimal or ""))
    usual = everywhere.most_common(1)[0][0] if everywhere else None
    marks = {i: _marks(table, description, i, +own[i] or everywhere) for i in columns}
    changes = {i: {"decimal": mark} for i, mark in marks.items() if mark not in ("", usual)}
    return description.changed(changes).replace(decimal=usual)


def _marks(table: CellTable, description: TableDescription, column: int, proofs: Counter[str]) -> str:
    """Return the one mark of a column, or both if it mixes them without leaving any number in doubt."""
    cells = table.columns[column]
    if len(proofs) == 1 or cells.codes is None:
        return "".join(proofs) if len(proofs) == 1 else ""
    for mark in ",.":
        doubtful = cells.matching(doubt_pattern(mark))
        if not doubtful.any() or not (proofs or mark == "," or _dots_may_group(table, description)):
            continue
        if proofs and max(proofs.values()) >= _OUTVOTED * min(proofs.values()):
            return proofs.most_common(1)[0][0]
        raise Ambiguous(
            f"{table.quote(column, int(doubtful.argmax()))} of {table.name(column)!r} is ambiguous: "
            f"{mark!r} may be the decimal mark or a thousands separator, and no other number settles it. "
            f"Give the decimal mark: {description.spell('decimal', ',')} or "
            f"{description.spell('decimal', '.')}.",
            "decimal",
        )
    return ".," if proofs else ""


def _dots_may_group(table: CellTable, description: TableDescription) -> bool:
    """Say whether a text has semicolons or dotted dates, or a column that goes from 987 to 1.200."""
    columns = ("\n".join(cells.sample) for cells in table.columns if cells.codes is not None)
    return description.separator == ";" or (
        description.kind == "text"
        and any(
            re.match(r"\d\d?\.\d\d?\.\d{4}", column)
            or (re.search(r"(?m)^\d{3}$", column) and re.search(r"(?m)^[1-9]\.\d{3}$", column))
            for column in columns
        )
    )


def _refuse_other_mark(table: CellTable, description: TableDescription, column: int) -> None:
    marks = description.marks(column)
    parsed = parse_numbers(table, column, marks)
    if parsed.codes is None:
        return
    foreign = [not n and is_numeral(text) for n, text in zip(parsed.numerals, parsed.texts, strict=True)]
    rows = per_row(foreign, parsed.codes, False)
    if np.count_nonzero(rows) > _FOREIGN_SHARE * np.count_nonzero(table.columns[column].filled()):
        raise InputError(
            f"{table.quote(column, int(rows.argmax()))} of {table.name(column)!r} is no number with the "
            f"decimal mark {marks!r}. Give {description.spell('decimal', OTHER_MARK[marks[0]])}."
        )


def _states(table: CellTable, description: TableDescription) -> dict[int, dict[str, Any]]:
    """Return the columns of a wide table that hold states."""
    changes = {}
    for block in (block for block in description.blocks() if not block.keys):
        cells = {i: parse_numbers(table, i, description.marks(i), lab=description.lab) for i in block.values}
        if not (worded := [i for i in cells if not all(map(is_error, cells[i].texts))]):
            continue
        clock = block.clock()
        rows = (
            read_times(table, clock, description).times if clock else row_numbers(table, block, description)
        ) != NO_TIME
        for i in worded:
            poor = poor_rows(table, block, i)
            if holds_states(cells[i].take(rows), None if poor is None else poor[rows], description.missing):
                changes[i] = {"role": Role.STATE}
    return changes


def _quality(
    table: CellTable, description: TableDescription, block: ColumnBlock, options: ReadOptions
) -> dict[int, dict]:
    """Return what counts as good in each of a block's quality columns."""
    words = {i: (quality_heading(table.names[i]) or ("", ""))[1] for i in block.having(Role.QUALITY)}
    given = tuple(part.strip() for each in options.texts("good_quality") for part in each.split(","))
    # The user's codes are for the column of codes. A flag beside it says what it says.
    ranked = sorted(
        words, key=lambda i: (words[i] == "questionable", words[i] in QUALITY_FLAGS, _is_worded(table, i))
    )
    addressed = [
        i for i in ranked if words[i] == words[ranked[0]] or not (block.keys or words[i] in QUALITY_FLAGS)
    ]
    changes = {}
    for i, word in words.items():
        good = block.columns[i].good
        if given and (i in addressed or convention_of(given) == "any"):
            good = given
        elif convention_of(good or ["words"]) == "words":
            # What a code means matters only where there is a value to believe or not.
            has_value = np.zeros(table.size, dtype=bool)
            for value in (each for each in block.values if i in block.having(Role.QUALITY, of=each)):
                has_value |= ~np.isnan(parse_numbers(table, value, description.marks(value)).numbers)
            codes, texts = table.columns[i].labels()
            in_use = [texts[code] for code in np.flatnonzero(np.bincount(codes[has_value & (codes >= 0)]))]
            strange = per_row(
                [as_code(text) is None and verdict(text) is None for text in texts], codes, False
            )
            # One mangled cell is simply not good.
            is_slip = np.count_nonzero(strange) == 1 and table.size >= _FEWEST_ROWS_FOR_A_SLIP
            if not (good or given or is_slip):
                _refuse_strange(table.name(i), in_use, description)
            beside_detail = word == "quality" and "qualitydetail" in words.values()
            good = (
                ("wonderware",)
                if beside_detail
                else GOOD_BY_HEADING.get(word) or _by_codes(table.name(i), in_use, description)
            )
        changes[i] = {"good": good}
    return changes


def _is_worded(table: CellTable, column: int) -> bool:
    return all(verdict(text) is not None for text in table.columns[column].sample)


def _remedy(description: TableDescription) -> str:
    return f"or {description.spell('quality_column', 'none')} to ignore the column"


def _refuse_strange(heading: str, texts: list[str], description: TableDescription) -> None:
    if strange := [text for text in texts if as_code(text) is None and verdict(text) is None]:
        raise Ambiguous(
            f"The quality column {heading!r} holds {listing(strange)}, which may be good or bad. List the "
            f"good ones among {listing(texts)} with {description.spell('good_quality')}; give it "
            "'none' if only "
            f"empty cells are good, {_remedy(description)}.",
            "good_quality",
        )


def _by_codes(heading: str, texts: list[str], description: TableDescription) -> tuple[str, ...]:
    """Return the one convention that these codes can belong to."""
    codes = {code for text in texts if (code := as_code(text)) is not None}
    if not codes:
        return ("words",)
    if any(abs(code) >= _OPC_UA_UNCERTAIN for code in codes) and OPC_DA_GOOD not in codes:
        return ("opc-ua",)
    if _WONDERWARE_INITIAL in codes and codes <= {0, 1, 16, _WONDERWARE_INITIAL}:
        return ("wonderware",)
    # Systems that count both 0 and 192 as good have no use for OPC DA's codes for the causes of bad values.
    zero_is_bad = 0 not in codes or codes & _OPC_DA_CAUSES
    # Ignition's 500, stale, would pass for good in the low byte.
    foreign = any(code < 0 or (code > 0xFF and CONVENTIONS["wincc"](code)) for code in codes)
    if zero_is_bad and not foreign and codes & {OPC_DA_GOOD, _OPC_DA_OVERRIDE, _WINCC_GOOD}:
        return ("wincc",) if _WINCC_GOOD in codes else ("opc-da",)
    raise Ambiguous(
        f"The quality column {heading!r} holds the codes {listing(sorted(codes))}, and their meaning is "
        "ambiguous: 0 is bad in OPC DA and WinCC, but good in OPC UA, IP.21, Ignition and Wonderware. List "
        f"the good codes, such as {description.spell('good_quality', '192')} or '0,192'; or give 'opc-da' or "
        f"'opc-ua', {_remedy(description)}.",
        "good_quality",
    )
