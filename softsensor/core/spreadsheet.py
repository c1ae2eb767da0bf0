"""Names in CSV files, which spreadsheets will open."""

import re

from softsensor.core.display.text import printable

# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value. Where the
# list separator is a semicolon, a new cell starts after each one.
_FORMULA = r"""["\s]*[=+\-@＝＋－＠]"""
_VALUE = r"\s*[.\d][\d\s.,:/%eE+-]*|true|false"


def as_text(name: str) -> str:
    """Return ``name`` with the apostrophe that marks a cell as text, if it needs one."""
    text = re.sub(f";(?={_FORMULA})", ";'", printable(name))
    return f"'{text}" if re.match(_FORMULA, text) or re.fullmatch(_VALUE, text, re.IGNORECASE) else text
