"""The separators of text files, and splitting a few lines at them."""

import csv
import re
from collections.abc import Sequence

from softsensor.core.errors import InputError
from softsensor.historian.vocabulary import ERROR_PHRASES

WHITESPACE = " "
_NAMED = {
    "tab": "\t",
    "\\t": "\t",
    "whitespace": WHITESPACE,
    "space": WHITESPACE,
    "comma": ",",
    "semicolon": ";",
    "none": "\x1f",
}
NO_SEPARATOR = _NAMED["none"]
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


def as_separator(given: str, option: str) -> str:
    """Return the character that the user means by a separator or its name."""
    separator = _NAMED.get(given.lower(), given)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
        raise InputError(f"{option} is one character, 'tab' or 'whitespace'; got {separator!r}.")
    return separator


def separator_name(separator: str) -> str:
    """Return a separator as a description writes it."""
    return {"\t": "tab", WHITESPACE: "whitespace", NO_SEPARATOR: "none"}.get(separator, separator)
