"""What the commands that write files share."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from softsensor.cli.shared.terminal import say, say_beside_table, show_table
from softsensor.core.errors import InputError

if TYPE_CHECKING:
    from softsensor.comparison.verdict import Verdict
    from softsensor.report import Report
    from softsensor.report.page import Table

ReportFolder = Annotated[
    Path, typer.Option("--out", metavar="DIR", help="Folder for report.html and results.json.")
]
Jobs = Annotated[int, typer.Option("--jobs", help="Processes to work in; -1 uses every core.")]


def check_folder(folder: Path) -> None:
    """Refuse a place that cannot take the report, before the long work rather than after."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file; --out needs a folder.")
    if not os.access(existing, os.W_OK):
        raise OSError(f"Cannot write in {existing}; choose another folder with --out.")


def check_output(out: Path, inputs: Iterable[Path | None]) -> None:
    """Refuse, before the work, an output file that cannot be written or that is one of the inputs."""
    if out.is_dir():
        raise InputError(f"{out} is a folder; --out needs the name of a file.")
    given = [str(path) for path in inputs if path]
    found = (
        [*given, *(each for pattern in given for each in glob.iglob(pattern, recursive=True))]
        if out.exists()
        else []
    )
    if any(os.path.exists(path) and out.samefile(path) for path in found):
        raise InputError(f"--out {out} would overwrite an input; choose another name.")
    check_folder(out.absolute().parent)


def show_report_table(table: "Table") -> None:
    """Print a table of the report, with its caption."""
    from softsensor.report.page import Badge

    show_table(table.header, ([c.text if isinstance(c, Badge) else c for c in row] for row in table.rows))
    if table.caption:
        say_beside_table(table.caption)


def show_verdict(verdict: "Verdict") -> None:
    """Print a verdict with its reasons and cautions."""
    say()
    say(verdict.headline, style="bold")
    for reason in verdict.reasons:
        say(f"- {reason}")
    for caution in verdict.cautions:
        say(f"! {caution}", style="yellow")


def save_report(report: "Report", folder: Path) -> None:
    """Write the report, and say where it is."""
    show_saved(report.save(folder))


def show_saved(page: Path) -> None:
    """Say where a report is."""
    say(f"\nWrote {page} and {page.with_name('results.json')}")
