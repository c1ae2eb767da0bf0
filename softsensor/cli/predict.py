"""``softsensor predict``: run a saved sensor over files."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from softsensor.cli.shared.options import Exports, LabFiles, is_project, takes
from softsensor.cli.shared.output import check_output
from softsensor.cli.shared.terminal import say, show_table
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.project.options import CheckOptions, DataOptions

if TYPE_CHECKING:
    import pandas as pd

    from softsensor.online import Run

SensorFile = Annotated[Path, typer.Argument(metavar="SENSOR", help="A file from softsensor fit.")]
_MOST_REASONS = 5


@takes(CheckOptions)
def predict(
    sensor_file: SensorFile,
    data: Exports,
    lab: LabFiles = None,
    target: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Take in these results only; they may be columns of DATA. Repeatable."
        ),
    ] = None,
    update: Annotated[
        bool,
        typer.Option(
            "--update", help="Skip rows already seen, add to --out, and save the new state in SENSOR."
        ),
    ] = False,
    out: Annotated[Path, typer.Option(metavar="FILE", help="CSV file for the estimates.")] = Path(
        "estimates.csv"
    ),
    *,
    options: dict[str, Any],
) -> None:
    """Run a saved sensor over an export as if live, taking in laboratory results as they would arrive."""
    description = Path(options["description"]) if "description" in options else None
    check_output(out, [sensor_file, *data, *(lab or ()), description])
    if is_project(data):
        raise InputError("The sensor keeps all that it needs of its project. Give it the new export as DATA.")

    from softsensor.scheduled.run import run_files

    settings = CheckOptions(
        **{name: options.pop(name) for name in options.keys() & CheckOptions.model_fields}
    )
    given = DataOptions(**options).for_prepare() | {"settings": settings.for_sensor()}
    outcome, aside = run_files(
        sensor_file, data, lab or None, out, targets=target or (), update=update, **given
    )
    _describe_rows(outcome.run, update)
    if lab or target:
        _describe_results(outcome.run.lab, outcome.trained_until)
    for note in outcome.notes:
        say(note, style="yellow")
    if outcome.run.needs_refit:
        say("The laboratory errors have drifted. Fit the sensor again on recent data.", style="yellow")
    if aside is not None:
        say(f"{out} held other estimates, which are now in {aside}.", style="yellow")
    say(f"Wrote {out}" + (f" and updated {sensor_file}" if update else ""))


def _describe_rows(run: "Run", update: bool) -> None:
    shares = ", ".join(f"{count:,} {status}" for status, count in run.status.value_counts().items())
    nothing = "There are no new rows." if update else "There are no rows."
    say(f"{counted(len(run.status), 'row')}: {shares}." if shares else nothing)
    reasons = run.reason[run.reason != ""].value_counts()
    for reason, count in reasons.head(_MOST_REASONS).items():
        say(f"  {counted(count, 'row')}: {reason}")
    if len(reasons) > _MOST_REASONS:
        say(f"  and {counted(int(reasons.iloc[_MOST_REASONS:].sum()), 'row')} with other reasons")
    if reasons.index.str.contains("overdue").any():
        say(
            "Give results with --lab, or --check-off overdue if the sensor is to run without them.",
            style="dim",
        )


def _describe_results(lab: "pd.DataFrame", trained_until: "pd.Timestamp | None") -> None:
    """Say what became of the results. Only those sampled after the training rows can test the sensor."""
    from softsensor.online.results import TOO_LATE

    # Files that reach far back repeat results that the sensor used long ago, and no longer remembers.
    forgotten, lab = int((lab["outcome"] == TOO_LATE).sum()), lab[lab["outcome"] != TOO_LATE]
    later = lab["error"].notna() & (True if trained_until is None else lab["sampled"] > trained_until)
    rows = []
    for name, results in lab.groupby("target", sort=False):
        judged = results[later[results.index]]
        inside = judged["value"].between(judged["lower"], judged["upper"])
        outcomes = ", ".join(f"{count:,} {what}" for what, count in results["outcome"].value_counts().items())
        rows.append((name, len(judged), (judged["error"] ** 2).mean() ** 0.5, 100 * inside.mean(), outcomes))
    if not rows:
        say("There are no new laboratory results.")
    elif later.any():
        show_table(["Target", "Compared", "RMSE", "Inside the interval, %", "Results"], rows)
    else:
        show_table(["Target", "Results"], [(row[0], row[-1]) for row in rows])
    if early := int((lab["error"].notna() & ~later).sum()):
        say(f"No error is given for {counted(early, 'result')} from the training period.", style="dim")
    if forgotten:
        say(
            f"Passed over {counted(forgotten, 'result')} from further back than the sensor remembers.",
            style="dim",
        )
