"""Printing to the terminal. Everything passes through here, so users' text stays text."""

import sys
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from softsensor.core.text import number, printable


def say(text: str = "", *, style: str = "", error: bool = False) -> None:
    """Print lines of plain text, to standard error if ``error``."""
    console = Console(stderr=error)
    lines = "\n".join(printable(line) for line in text.split("\n"))
    console.print(Text(lines, style=style), soft_wrap=not console.is_terminal)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table. Columns of numbers are rounded for reading and set to the right."""
    cells = [list(row) for row in rows]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for i, title in enumerate(header):
        numeric = any(isinstance(row[i], Real) for row in cells)
        table.add_column(Text(printable(title)), justify="right" if numeric else "left", overflow="fold")
    for row in cells:
        table.add_row(*(Text(_cell(value)) for value in row))
    # In a pipe, keep each row on one line for grep.
    Console(width=None if sys.stdout.isatty() else 400).print(table)


def _cell(value: object) -> str:
    if value is None:
        return number(None)
    if isinstance(value, Real) and not isinstance(value, Integral):
        return number(float(value))
    return printable(value)
