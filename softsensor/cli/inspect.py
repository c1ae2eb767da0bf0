"""``softsensor inspect``: how a file was read, and what is wrong with its tags."""

from typing import TYPE_CHECKING, Annotated

import typer

from softsensor.cli.reading import DataFiles, LabFiles, Reading, reads_data
from softsensor.cli.terminal import say, show_table
from softsensor.core.text import counted

if TYPE_CHECKING:
    from softsensor.historian import PreparedData


@reads_data
def inspect(
    data: DataFiles,
    lab: LabFiles = None,
    target: Annotated[
        list[str] | None,
        typer.Option(
            "--target", metavar="NAME", help="Also estimate each tag's dead time to this. Repeatable."
        ),
    ] = None,
    max_lag: Annotated[
        str | None, typer.Option(metavar="LAG", help="The longest dead time to try, in rows or such as 2h.")
    ] = None,
    *,
    reading: Reading,
) -> None:
    """Say how an export was read, and what is wrong with each tag."""
    from softsensor.historian import read_historian

    try:
        prepared = reading.prepare(data, lab, targets=target or "*")
    except ValueError:
        # How the data was read is the best clue to why it could not be prepared.
        _show_notes(read_historian(data, **reading.data).attrs["notes"])
        raise
    _show_notes(prepared.notes)
    _show_tags(prepared)
    for name in target or ():
        _show_dead_times(prepared, name, max_lag)


def _show_notes(notes: tuple[str, ...]) -> None:
    say("How it was read", style="bold")
    source = ""
    for note in notes:
        label, colon, rest = note.partition(": ")
        # The notes on one file each begin with its name; say that once.
        shared = colon and sum(other.startswith(label + colon) for other in notes) > 2
        if shared and label != source:
            say(f"  {label}")
        source = label if shared else ""
        say(f"    {rest}" if shared else f"  {note}")
    say()


def _show_tags(prepared: "PreparedData") -> None:
    table = prepared.quality.drop(columns="Problems")
    if not table["Unit"].any():
        table = table.drop(columns="Unit")
    show_table(["Tag", *table.columns], table.itertuples())
    problems = prepared.quality["Problems"]
    problems = problems[problems != ""]
    say(
        f"\nProblems in {counted(len(problems), 'tag')}" if len(problems) else "\nNo problems found.",
        style="bold",
    )
    for name, text in problems.items():
        say(f"  {name}: {text}")


def _show_dead_times(prepared: "PreparedData", target: str, max_lag: str | None) -> None:
    from softsensor.historian import estimate_dead_times

    say(f"\nApparent dead time to {target}", style="bold")
    try:
        lag = int(max_lag) if max_lag and max_lag.isdecimal() else max_lag
        found = estimate_dead_times(prepared.X, prepared.y[target], max_lag=lag)
    except ValueError as error:
        if max_lag is not None:
            raise
        say(f"  Not estimated. {error}")
        return
    clear = found[found["reliable"]].sort_values("correlation", key=abs, ascending=False)
    if len(clear):
        minutes = clear["dead_time"].dt.total_seconds() / 60
        rows = zip(clear.index, clear["rows"], minutes, clear["correlation"], strict=True)
        show_table(["Tag", "Rows", "Minutes", "Correlation"], rows)
    if len(clear) < len(found):
        say(f"  No clear dead time for {counted(len(found) - len(clear), 'tag')}.")
