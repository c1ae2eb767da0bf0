"""``softsensor inspect``: how a file was read, and what is wrong with its tags."""

from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from softsensor.cli.shared.options import DataFiles, LabFiles, open_project, takes
from softsensor.cli.shared.output import check_output
from softsensor.cli.shared.terminal import say, show_table
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError

if TYPE_CHECKING:
    from softsensor.historian import Description, PreparedData
    from softsensor.historian.description import Column, TableDescription


@takes()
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
    save_description: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save how the files were read, to edit and give as --description."),
    ] = None,
    *,
    options: dict[str, Any],
) -> None:
    """Say how an export was read, and what is wrong with each tag."""
    project = open_project(data, lab, target, options)
    if save_description is not None:
        check_output(
            save_description, [*data, *(path for path in project.inputs() if path.suffix != ".toml")]
        )
    try:
        prepared = project.prepare()
    except InputError:
        # How the data was read is the best clue to why it could not be prepared.
        notes, description = project.how_read()
        _show_notes(notes)
        _show_columns(description)
        _save(description, save_description)
        raise
    _show_notes(prepared.notes)
    _show_columns(prepared.description)
    _show_tags(prepared)
    for name in prepared.y.columns.intersection(project.named(target)) if target else ():
        _show_dead_times(prepared, name, max_lag)
    _save(prepared.description, save_description)


def _save(description: "Description", path: Path | None) -> None:
    if path is not None:
        description.save(path)
        say(f"Wrote {path}")


def _show_columns(description: "Description") -> None:
    """Print each column's role. Neighbours that are read alike share a line."""
    from softsensor.core.names import listing

    for table in (*description.data, *description.lab):
        say(f"Columns of {table.file}{f', sheet {table.sheet!r}' * bool(table.sheet)}", style="bold")
        rows = []
        for _, run in groupby(enumerate(table.columns, start=1), key=lambda each: _details(table, each[1])):
            (first, column), *others = run
            if column.name or column.role not in ("ignored", "empty"):
                numbers = f"{first}-{others[-1][0]}" if others else str(first)
                names = listing([column.name, *(each.name for _, each in others)], 4)
                rows.append((numbers, names, *_details(table, column)))
        show_table(["Column", "Name", "Role", "Read as"], rows)
        say()


def _details(table: "TableDescription", column: "Column") -> tuple[str, str]:
    several_lists = len({each.block for each in table.columns}) > 1
    details = [
        f"list {column.block}" * (several_lists and column.block > 0 and column.role != "ignored"),
        f"of column {', '.join(map(str, column.of))}" * bool(column.of),
        column.format,
        {True: "day first", False: "month first", None: ""}[
            table.day_first if column.role == "time" else None
        ],
        f"{column.period} of the period" * bool(column.period),
        column.zone,
        f"decimal mark {column.decimal!r}" * bool(column.decimal),
        f"good: {', '.join(column.good)}" * bool(column.good),
    ]
    return str(column.role), "; ".join(filter(None, details))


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
    except InputError as error:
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
