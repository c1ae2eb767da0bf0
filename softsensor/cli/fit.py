"""``softsensor fit``: build sensors from a project or from files."""

from pathlib import Path
from typing import Annotated, Any

import typer

from softsensor.cli.shared.options import DataFiles, LabFiles, Targets, is_project, open_project, takes
from softsensor.cli.shared.output import check_output, show_report_table
from softsensor.cli.shared.terminal import say
from softsensor.project.options import FitOptions


@takes(FitOptions)
def fit(
    data: DataFiles,
    lab: LabFiles = None,
    target: Targets = None,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="Where to save the sensor. Its report goes beside it.")
    ] = Path("sensor.json"),
    *,
    options: dict[str, Any],
) -> None:
    """Fit a soft sensor to a historian export and laboratory results, and save it with a report."""
    from softsensor.project.fitting import report_of, sensor_files
    from softsensor.report.on_data.fit import fit_summary, fit_tables

    project = open_project(data, lab, target, options)
    check_output(out, [*data, *project.inputs()])
    together = not is_project(data)
    sensors = project.fit(target or (), out, together=together)
    files = sensor_files(out, list(sensors)[: 1 if together else None])
    for place, (name, path) in enumerate(files.items()):
        say("\n" * bool(place) + "\n".join(fit_summary(sensors[name])))
        for number, table in enumerate(fit_tables(sensors[name])):
            if number:
                say()
            show_report_table(table)
        for caution in sensors[name].record_["cautions"]:
            say(caution, style="yellow")
        say(f"Wrote {path} and {report_of(path)}")
