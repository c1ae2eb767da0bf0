"""Printing to the terminal. Everything passes through here, so users' text stays text."""

import sys
import textwrap
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from softsensor.core.display.text import number, printable

# The width of what is written to a pipe or a file.
_PIPE_WIDTH = 100
_WIDE_GAP = 3


def say(text: str = "", *, style: str = "", error: bool = False, wrap: bool = True) -> None:
    """Print lines of plain text, to standard error if ``error``. Only a terminal has them wrapped."""
    console = Console(stderr=error)
    lines = "\n".join(printable(line) for line in text.split("\n"))
    console.print(Text(lines, style=style), soft_wrap=not (wrap and console.is_terminal))


def say_beside_table(text: str) -> None:
    """Print a caption, which even in a pipe is no wider than a table."""
    say(
        text if sys.stdout.isatty() else textwrap.fill(text, _PIPE_WIDTH, break_on_hyphens=False), style="dim"
    )


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table. Columns of numbers are rounded for reading and set to the right."""
    cells = [list(row) for row in rows]
    texts = [[_cell(value) for value in row] for row in [header, *cells]]
    columns, console = list(zip(*texts, strict=True)), Console()
    if not sys.stdout.isatty():
        # Headings may wrap, but each row stays on one line for grep.
        console = Console(width=max(_PIPE_WIDTH, sum(_bodies(columns)) + len(columns) - 1))
    gap, widths = _layout(columns, console.width)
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
    words, bodies = list(map(_longest_word, columns)), _bodies(columns)
    unwrapped = [(gap, bodies) for gap in range(_WIDE_GAP, 0, -1)]
    for gap, floors in [*unwrapped, (2, words), (1, words), (1, [1] * len(columns))]:
        while (excess := sum(widths) + gap * (len(columns) - 1) - room) > 0 and sum(widths) > sum(floors):
            widths[max(range(len(widths)), key=lambda i: widths[i] - floors[i])] -= 1
        if excess <= 0:
            break
    return gap, widths


def _longest_word(column: Sequence[str]) -> int:
    return max(map(cell_len, " ".join(column).split()), default=1)


def _bodies(columns: Sequence[Sequence[str]]) -> list[int]:
    """Return the width that each column needs if only its heading wraps."""
    return [max([_longest_word(column), *map(cell_len, column[1:])]) for column in columns]


def _cell(value: object) -> str:
    if value is None:
        return number(None)
    if isinstance(value, Real) and not isinstance(value, Integral):
        return number(float(value))
    return printable(value)
