"""``softsensor compare``."""

from pathlib import Path
from typing import Annotated

import typer

from softsensor.cli.output import Jobs, ReportFolder, check_folder, save_report, show_verdict
from softsensor.cli.reading import LabFiles, Reading, reads_data
from softsensor.cli.targets import LabDelay, Targets, prepare_targets, read_delay
from softsensor.cli.terminal import say, show_table
from softsensor.core.errors import InputError


@reads_data
def compare(
    data: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="DATA", help="Historian exports: files, a folder or a glob.", show_default=False
        ),
    ] = None,
    lab: LabFiles = None,
    target: Targets = None,
    study: Annotated[Path | None, typer.Option(metavar="FILE", help="A study file, instead of DATA.")] = None,
    lab_delay: LabDelay = None,
    test_size: Annotated[float, typer.Option(help="Share of the samples, the latest, to test on.")] = 0.5,
    seed: Annotated[int, typer.Option(help="Seeds the calibration noise and the bootstrap.")] = 0,
    jobs: Jobs = 1,
    out: ReportFolder = Path("softsensor-compare"),
    *,
    reading: Reading,
) -> None:
    """Fit estimators, rank them and write a report. With no DATA and no study: the built-in column."""
    if data and study:
        raise InputError("Give DATA or --study, not both: each is a comparison of its own.")
    if not data and (lab or target or reading != Reading()):
        raise InputError(
            "--lab, --target and the reading options need a DATA file; name one, or leave them out."
        )
    check_folder(out)

    from softsensor import job
    from softsensor.report.comparison import summary
    from softsensor.report.page import Badge

    prepared = prepare_targets(reading, data, lab, target) if data else None
    delay = read_delay(lab_delay)
    result = job.compare(
        X=prepared, study=study, lab_delay=delay, test_size=test_size, n_jobs=jobs, random_state=seed
    )
    tables, notes = summary(result)
    for table in tables:
        show_table(table.header, ([c.text if isinstance(c, Badge) else c for c in row] for row in table.rows))
        say(table.caption, style="dim")
    for note in notes:
        say(note, style="dim")
    for verdict in result.verdicts:
        show_verdict(verdict)
    save_report(result, out)
