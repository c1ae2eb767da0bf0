"""``softsensor compare``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from softsensor.cli.shared.options import DATA_HELP, LabFiles, Targets, open_project, takes
from softsensor.cli.shared.output import (
    ReportFolder,
    check_folder,
    show_report_table,
    show_saved,
    show_verdict,
)
from softsensor.cli.shared.terminal import say
from softsensor.core.errors import InputError
from softsensor.project.options import TrialOptions

if TYPE_CHECKING:
    from softsensor.report import Comparison


@takes(TrialOptions)
def compare(
    data: Annotated[
        list[Path] | None, typer.Argument(metavar="DATA", help=DATA_HELP, show_default=False)
    ] = None,
    lab: LabFiles = None,
    target: Targets = None,
    study: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A study file. With DATA, the fitted sensors are judged in its loop."
        ),
    ] = None,
    sensor: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Judge this saved sensor in the study's loop. Repeatable."),
    ] = None,
    allowed_offset: Annotated[
        float | None,
        typer.Option(
            metavar="A",
            help="The lasting error that is acceptable in the loop, as a share of each output's scale: 0.2, "
            "unless the study says otherwise.",
        ),
    ] = None,
    test_size: Annotated[float, typer.Option(help="Share of the samples, the latest, to test on.")] = 0.5,
    seed: Annotated[int, typer.Option(help="Seeds the calibration noise and the bootstrap.")] = 0,
    jobs: Annotated[
        int | None, typer.Option(help="Processes to work in; -1 uses every core. By default one.")
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="Send the work to this Dask scheduler, such as tcp://host:8786."
        ),
    ] = None,
    out: ReportFolder = Path("softsensor-compare"),
    *,
    options: dict[str, Any],
) -> None:
    """Fit estimators, rank them and write a report. With no DATA and no study: the built-in column."""
    if not data and (lab or target or options):
        raise InputError(
            "--lab, --target and the options for sensors and data need a DATA file; name one, or leave "
            "them out."
        )
    if data and sensor:
        raise InputError("Saved sensors are judged in the loop of a study: give the study, and no data.")
    check_folder(out)

    from softsensor import job
    from softsensor.comparison.trials import workers
    from softsensor.online import SoftSensor

    how: dict[str, Any] = {"study": study, "allowed_offset": allowed_offset, "test_size": test_size}
    how |= {"n_jobs": -1 if scheduler and jobs is None else jobs, "random_state": seed}
    with workers(scheduler):
        if data:
            result: Comparison = open_project(data, lab, target, options).compare(target or (), **how)
        else:
            result = job.compare(
                sensors={str(path): SoftSensor.load(path) for path in sensor or ()} or None, **how
            )
    page = result.save(out)
    _show(result)
    show_saved(page)


def _show(result: "Comparison") -> None:
    from softsensor.report.comparison import sequel, summary

    tables, notes = summary(result)
    for place, table in enumerate(tables):
        if place:
            say()
        show_report_table(table)
    for note in notes:
        say(note, style="dim")
    for verdict in result.verdicts:
        show_verdict(verdict)
    details, commands = sequel(result)
    for table in details:
        say()
        show_report_table(table)
    for lead, command in commands:
        say(f"\n{lead}")
        say(f"  {command}", wrap=False)
