"""``softsensor export``: write a saved sensor for a control system."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from softsensor.cli.predict import SensorFile
from softsensor.cli.shared.output import check_output
from softsensor.cli.shared.terminal import say


class Form(StrEnum):
    FORMULA = "formula"
    CSV = "csv"
    ST = "st"


def export(
    sensor_file: SensorFile,
    to: Annotated[
        Form | None,
        typer.Option(
            case_sensitive=False,
            help="Equations, a table of coefficients, or IEC 61131-3 Structured Text. By default as --out "
            "ends, or else formula.",
        ),
    ] = None,
    name: Annotated[str, typer.Option(help="The function block is called FB_<name>.")] = "SoftSensor",
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default standard output.")] = None,
) -> None:
    """Write a linear sensor as a formula, a coefficient table or a function block."""
    if out is not None:
        check_output(out, [sensor_file])

    from softsensor.core.files import write_atomic
    from softsensor.online import SoftSensor

    by_suffix = {".csv": Form.CSV, ".st": Form.ST}.get(out.suffix.lower() if out else "", Form.FORMULA)
    # A spreadsheet would run the lines of a formula, so a .csv file always gets the table.
    form = by_suffix if to is None or (to, by_suffix) == (Form.FORMULA, Form.CSV) else to
    text = SoftSensor.load(sensor_file).export(form.value, name=name)  # type: ignore[arg-type]
    if out is None:
        # Not through the terminal's wrapping, which would break lines of code. The text is already inert.
        # As bytes, so that a redirected export is UTF-8 whatever the console's code page.
        typer.echo(text.encode(), nl=False)
    else:
        write_atomic(out, text)
        update = "It has a limited bias update, but no" if form == Form.ST else "It has no bias update,"
        say(f"Wrote {out}. {update} intervals, status or handling of faults.")
