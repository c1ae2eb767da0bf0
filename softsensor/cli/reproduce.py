"""``softsensor reproduce``."""

from pathlib import Path
from typing import Annotated

import typer

from softsensor.cli.shared.output import Jobs, ReportFolder, check_folder, save_report
from softsensor.cli.shared.terminal import say, show_table


def reproduce(
    paper: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="mejdell, halvorsen, hori or klemets. Repeatable; all by default."),
    ] = None,
    jobs: Jobs = 1,
    out: ReportFolder = Path("softsensor-reproduce"),
) -> None:
    """Compute the papers' tables and figures, and set them beside the published ones."""
    check_folder(out)

    from softsensor.comparison.record import Provenance
    from softsensor.papers import catalogue
    from softsensor.report.reproduction import ReproductionReport

    papers = catalogue.reproduce(paper or (), jobs)
    report = ReproductionReport(papers, Provenance({"papers": list(papers)}))
    for citation, findings in papers.items():
        show_table([citation, "Result"], [[each.title, each.agreement] for each in findings])
        say()
    say(report.verdict.headline, style="bold")
    save_report(report, out)
