"""Finding what separates the fields of a text file, and splitting lines at it."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from softsensor.core.errors import InputError
from softsensor.historian.layout.body import Kind, kind_of
from softsensor.historian.layout.vocabulary import ERROR_PHRASES, is_unit, names_time
from softsensor.historian.options import ReadOptions

WHITESPACE = " "
_NO_SEPARATOR = "\x1f"
_NAMED = {
    "tab": "\t",
    "\\t": "\t",
    "whitespace": WHITESPACE,
    "space": WHITESPACE,
    "comma": ",",
    "semicolon": ";",
}
# Between spaces, a quoted text, a date with its time, and an error text are each still one field.
_FIELD = re.compile(
    r'"([^"]*)"|('
    r"(?:\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}|\d\d? [A-Za-z]{3} \d{4}) {1,2}\d\d?:\d\d\S*(?: [AaPp][Mm]\b)?|"
    rf"(?i:{'|'.join(map(re.escape, ERROR_PHRASES))})(?!\S)|\S+)"
)


def split(lines: Sequence[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """Return the rows in ``lines``, and for each the number of lines read by its end."""
    if separator == WHITESPACE:
        rows = [
            [quoted or bare for quoted, bare in _FIELD.findall(line)]
            if re.search(r'[":A-DF-Za-df-z]', line)
            else line.split()
            for line in lines
        ]
        return rows, list(range(1, len(rows) + 1))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        raise InputError(
            f"A quote opens and is never closed, after {lines[ends[-1] if ends else 0][:60]!r}. Mend that "
            "row."
        ) from None
    return rows, ends


def find_separator(lines: Sequence[str], declared: str | None, options: ReadOptions) -> str:
    """Return the separator that was given or declared, or else the one that leaves the most sense."""
    if options.separator is not None:
        separator = _NAMED.get(options.separator.lower(), options.separator)
        if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
            raise InputError(
                f"{options.spell('separator')} is one character, 'tab' or 'whitespace'; got {separator!r}."
            )
        return separator
    if declared:
        return declared
    filled = [line[:5000] for line in lines if line.strip()]
    top, bottom = filled[:20], filled[len(filled) // 2 :: max(len(filled) // 30, 1)]
    present = [mark for mark in "\t;|," if any(mark in line for line in bottom)]
    scores = {mark: _sense(top, bottom, mark) for mark in (*present, _NO_SEPARATOR, WHITESPACE)}
    # Spaces also occur inside fields, so they separate only if nothing else will do.
    scores[WHITESPACE] -= 0.15 if present else 0.01
    return max(scores, key=scores.__getitem__)


def _sense(top: list[str], bottom: list[str], separator: str) -> float:
    """Score a separator by the share of the text that becomes numbers and times, in rows of one length."""
    rows = [split([line], separator)[0][0] for line in bottom]
    cells = [cell.strip() for row in rows for cell in row]
    if not any(cells):
        return 0.0
    typed = sum(len(cell) for cell in cells if kind_of(cell) is not Kind.TEXT) / sum(map(len, cells))
    width, count = Counter(map(len, rows)).most_common(1)[0]
    headings = [
        row for line in top if kind_of((row := split([line], separator)[0][0])[-1].strip()) is Kind.TEXT
    ]
    headed = bool(headings) and len(headings[-1]) == width
    return typed * (0.5 + 0.5 * count / len(rows)) + 0.05 * headed + 0.02 * (width > 1)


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
