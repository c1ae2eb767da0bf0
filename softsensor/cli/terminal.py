"""Printing to the terminal. Everything passes through here, so users' text stays text."""

import sys
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

from rich import box
from rich.cells import cell_len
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
    texts = [[_cell(value) for value in row] for row in [header, *cells]]
    # In a pipe, keep each row on one line for grep.
    console = Console(width=None if sys.stdout.isatty() else 400)
    gap, widths = _layout(list(zip(*texts, strict=True)), console.width)
    table = Table(box=box.SIMPLE_HEAD, padding=(0, gap - 1, 0, 0), pad_edge=False, show_edge=False)
    for i, title in enumerate(texts[0]):
        numeric = any(isinstance(row[i], Real) for row in cells)
        table.add_column(
            Text(title), justify="right" if numeric else "left", overflow="fold", width=widths[i]
        )
    for row in texts[1:]:
        table.add_row(*map(Text, row))
    console.print(table)


def _layout(columns: Sequence[Sequence[str]], room: int) -> tuple[int, list[int]]:
    """Return the gap and the column widths: wrap the headings first, then cells, and split words last."""
    widths = [max(1, *map(cell_len, column)) for column in columns]
    words = [max(map(cell_len, " ".join(column).split()), default=1) for column in columns]
    bodies = [max([least, *map(cell_len, column[1:])]) for least, column in zip(words, columns, strict=True)]
    for gap, floors in [(3, bodies), (2, words), (1, words), (1, [1] * len(columns))]:
        while (excess := sum(widths) + gap * (len(columns) - 1) - room) > 0 and sum(widths) > sum(floors):
            widths[max(range(len(widths)), key=lambda i: widths[i] - floors[i])] -= 1
        if excess <= 0:
            break
    return gap, widths


def _cell(value: object) -> str:
    if value is None:
        return number(None)
    if isinstance(value, Real) and not isinstance(value, Integral):
        return number(float(value))
    return printable(value)
