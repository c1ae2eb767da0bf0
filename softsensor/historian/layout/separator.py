"""Finding what separates the fields of a text file."""

import re
from collections import Counter
from collections.abc import Sequence

from softsensor.historian.files.dialect import NO_SEPARATOR, WHITESPACE, as_separator, split
from softsensor.historian.files.text import TextFile
from softsensor.historian.options import ReadOptions
from softsensor.historian.values.kinds import Kind, kind_of
from softsensor.historian.vocabulary import is_unit, names_time

# How much of a file is tried: lines from its top, lines from its lower half, and characters of each.
_TOP_LINES, _BOTTOM_LINES, _CHARACTERS = 20, 30, 5000
# A separator scores up to 1 for making numbers and times. These small amounts only break near ties.
_HEADING_FITS, _SEVERAL_COLUMNS = 0.05, 0.02
# Spaces also occur inside fields, so they separate only if nothing else will do.
_SPACE_BESIDE_OTHERS, _SPACE_ALONE = -0.15, -0.01
_DATE = re.compile(r"\d[-/.]\w{1,3}[-/.]\d")


def find_separator(text: TextFile, options: ReadOptions) -> str:
    """Return the separator that was given or declared, or else the one that leaves the most sense."""
    if options.separator is not None:
        return as_separator(options.separator, options.spell("separator"))
    if text.declared_separator:
        return text.declared_separator
    filled = [line[:_CHARACTERS] for line in text.lines if line.strip(' \t\n,;|"')]
    filled = [line for line in filled if not line.startswith("#")] or filled
    # Below a short table, the lower half may be all footer.
    dated = [line for line in filled if _DATE.search(line)]
    lower = filled[len(filled) // 2 :]
    if not any(map(_DATE.search, lower)) and len(dated) > max(len(filled) / 10, 2):
        lower = dated
    elif not any(re.search(r"\d", line) for line in lower):
        lower = filled[:_TOP_LINES]
    top, bottom = filled[:_TOP_LINES], lower[:: len(lower) // _BOTTOM_LINES + 1]
    present = [mark for mark in "\t;|," if any(mark in line for line in bottom)]
    scores = {mark: _sense(top, bottom, mark) for mark in (*present, NO_SEPARATOR, WHITESPACE)}
    scores[WHITESPACE] += _SPACE_BESIDE_OTHERS if present else _SPACE_ALONE
    if any(_heads_evenly(top[0], bottom, mark) for mark in present):
        del scores[WHITESPACE]
    return max(scores, key=scores.__getitem__)


def _heads_evenly(heading: str, lines: list[str], mark: str) -> bool:
    """Say whether a heading without spaces has a mark as often as each line has."""
    return len(heading.split()) == 1 and {line.count(mark) for line in lines} == {heading.count(mark)}


def _sense(top: list[str], bottom: list[str], separator: str) -> float:
    """Score a separator by the share of the text that becomes numbers and times, in rows of one length."""
    rows = [split([line], separator)[0][0] for line in bottom]
    cells = [cell.strip() for row in rows for cell in row]
    if not any(cells):
        return 0.0
    width, count = Counter(map(len, rows)).most_common(1)[0]
    # "January 2024,1" is a date only if the comma separates nothing, and then there are no values.
    untyped = (Kind.TEXT, Kind.TIME) if width == 1 else (Kind.TEXT,)
    typed = sum(len(cell) for cell in cells if kind_of(cell) not in untyped) / sum(map(len, cells))
    headings = [
        row for line in top if kind_of((row := split([line], separator)[0][0])[-1].strip()) is Kind.TEXT
    ]
    headed = bool(headings) and len(headings[-1]) == width
    return typed * (1 + count / len(rows)) / 2 + _HEADING_FITS * headed + _SEVERAL_COLUMNS * (width > 1)


def fit_headings(rows: list[list[str]], lines: Sequence[str]) -> list[list[str]]:
    """Between spaces, make each line above the data a row of the data's width, or else a title."""
    numeric = [i for i, row in enumerate(rows) if _is_numeric(row)]
    if not numeric:
        return rows
    width = Counter(len(rows[i]) for i in numeric).most_common(1)[0][0]
    start = next(i for i in numeric if len(rows[i]) == width)
    fitted = []
    for row, line in zip(rows[:start], lines, strict=False):
        row = row[1:] if row[:1] in (["#"], ["%"], ["//"]) else row
        options = [
            row,
            re.split(r"\s{2,}|\t", line.strip("#% \t\n")),
            re.findall(r"\S+(?: [(\[]\S+[)\]])?", " ".join(row)),
        ]
        if len(row) > 1 and names_time(row[0]) and names_time(row[1]):
            options.append([f"{row[0]} {row[1]}", *row[2:]])
        if row and (
            all(map(is_unit, row))
            or (kind_of(rows[start][0]) is Kind.TIME and not names_time(row[0]) and line[0].isspace())
        ):
            options.append(["", *row])
        fitted.append(
            next((option for option in options if len(option) == width), [line.strip()] if row else [])
        )
    return fitted + rows[start:]


def _is_numeric(row: list[str]) -> bool:
    kinds = [kind_of(cell) for cell in row[:12]]
    return Kind.NUMBER in kinds and (Kind.TIME in kinds or kinds.count(Kind.TEXT) <= len(kinds) / 2)
