"""``softsensor pull``: fetch training data from an OPC UA server or an SQL historian."""

from pathlib import Path
from typing import Annotated

import typer

from softsensor.cli.live import ServiceFile, require_extra
from softsensor.cli.shared.output import check_output
from softsensor.cli.shared.terminal import say
from softsensor.core.errors import InputError


def pull(
    file: ServiceFile,
    start: Annotated[str, typer.Option(metavar="T", help='The first time, as "2024-03-01 08:00".')],
    end: Annotated[str, typer.Option(metavar="T", help="The last time, or now.")] = "now",
    out: Annotated[Path, typer.Option(metavar="FILE", help="Parquet or CSV.")] = Path("history.parquet"),
    tag: Annotated[
        list[str] | None, typer.Option(help="A tag to fetch; repeat for more. By default those of the file.")
    ] = None,
    lab_out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also fetch the laboratory's results, into this file.")
    ] = None,
) -> None:
    """Fetch history from OPC UA or SQL, as compare and fit read it."""
    require_extra()
    for path in filter(None, (out, lab_out)):
        check_output(path, [file])
        if path.suffix.lower() not in (".parquet", ".csv"):
            raise InputError(f"{path} must end in .parquet or .csv.")
    if lab_out and lab_out.resolve() == out.resolve():
        raise InputError("--out and --lab-out need a file each.")

    from softsensor.core.display.text import counted
    from softsensor.live import pull as pulling
    from softsensor.live.clock import SystemClock, read_moment
    from softsensor.live.settings.file import read_settings

    settings = read_settings(file)
    if lab_out and settings.lab is None:
        raise InputError("lab: --lab-out needs this table in the file, with a query and its database.")
    first, last = (
        read_moment(start, settings.zone),
        SystemClock().now() if end == "now" else read_moment(end, settings.zone),
    )
    history = pulling.pull(settings, first, last, tag or ())
    pulling.save(history.table(), out)
    say(f"Wrote {out}: {counted(history.counts.total(), 'value')} of {counted(len(history.counts), 'tag')}.")
    if lab_out and settings.lab:
        results = pulling.pull_results(settings, settings.lab, first, last)
        pulling.save(results, lab_out)
        say(f"Wrote {lab_out}: {counted(len(results), 'result')}.")
