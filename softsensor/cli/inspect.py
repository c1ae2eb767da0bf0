"""``softsensor inspect``: how a file was read, and what is wrong with its tags."""

from typing import Annotated

import typer

from softsensor.cli.reading import DataFiles, LabFiles, Reading, reads_data
from softsensor.cli.terminal import say, show_table


@reads_data
def inspect(
    data: DataFiles,
    lab: LabFiles = None,
    target: Annotated[list[str] | None, typer.Option("--target", metavar="NAME", help="A target.")] = None,
    *,
    reading: Reading,
) -> None:
    """Say how an export was read, and what is wrong with each tag."""
    prepared = reading.prepare(data, lab, targets=target or ())
    say("\n".join(prepared.notes))
    show_table(["Tag", *prepared.quality.columns], prepared.quality.itertuples())
