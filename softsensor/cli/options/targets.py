"""What to estimate and how late its results come, as ``compare`` and ``fit`` both ask it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from softsensor.cli.options.reading import Reading
from softsensor.core.errors import InputError

if TYPE_CHECKING:
    from softsensor.historian import PreparedData

Targets = Annotated[
    list[str] | None,
    typer.Option(
        "--target", metavar="NAME", help="What to estimate: a column of DATA or an analysis. Repeatable."
    ),
]
LabDelay = Annotated[
    str | None,
    typer.Option("--lab-delay", metavar="DELAY", help="From sampling to result: rows, or a time such as 2h."),
]


def prepare_targets(
    reading: Reading, data: list[Path], lab: list[Path] | None, targets: list[str] | None
) -> "PreparedData":
    """Read the files. The target may go unnamed only if the laboratory file holds just one analysis."""
    from softsensor.core.names import listing

    prepared = reading.prepare(data, lab, targets=targets or "*")
    if not targets and len(prepared.analyses) != 1:
        choices = listing(prepared.analyses or prepared.X.columns, 30)
        raise InputError(f"Say what to estimate with --target NAME. The choices are {choices}.")
    return prepared


def read_delay(text: str | None) -> int | str | None:
    """Return a bare number as a count of rows, and leave a duration as text."""
    return int(text) if text and text.isdecimal() else text
