"""``softsensor predict``: run a saved sensor over files."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from softsensor.cli.output import check_output
from softsensor.cli.reading import DataFiles, LabFiles, Reading, reads_data
from softsensor.cli.terminal import say, show_table
from softsensor.core.errors import InputError
from softsensor.core.text import counted

if TYPE_CHECKING:
    from softsensor.historian import PreparedData
    from softsensor.online import Run, SoftSensor

SensorFile = Annotated[Path, typer.Argument(metavar="SENSOR", help="A file from softsensor fit.")]
_MOST_REASONS = 5


@reads_data
def predict(
    sensor_file: SensorFile,
    data: DataFiles,
    lab: LabFiles = None,
    target: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Take in these results only; they may be columns of DATA. Repeatable."
        ),
    ] = None,
    update: Annotated[
        bool, typer.Option("--update", help="Skip rows already seen, and save the new state in SENSOR.")
    ] = False,
    out: Annotated[Path, typer.Option(metavar="FILE", help="CSV file for the estimates.")] = Path(
        "estimates.csv"
    ),
    *,
    reading: Reading,
) -> None:
    """Run a saved sensor over an export as if live, taking in laboratory results as they would arrive."""
    check_output(out, [sensor_file, *data, *(lab or ())])

    import pandas as pd

    from softsensor.core.names import positions
    from softsensor.online import SoftSensor

    sensor = SoftSensor.load(sensor_file)
    positions(target or (), sensor.targets_, "target of this sensor")
    prepared = _prepare(sensor, reading, data, lab, target)
    y, arrivals = prepared.y.reindex(columns=sensor.targets_), prepared.arrivals
    arrivals = None if arrivals is None else arrivals.reindex(columns=sensor.targets_)
    prepared.X.attrs["units"] = prepared.units
    run = (sensor.catch_up if update else sensor.replay)(prepared.X, y, arrivals=arrivals)
    run.save(out)
    if update:
        sensor.save(sensor_file)
    _describe(run)
    if update and not isinstance(prepared.X.index, pd.DatetimeIndex):
        say("The rows have no times, so all were taken as new. Give each row only once.", style="yellow")
    say(f"Wrote {out}" + (f" and updated {sensor_file}" if update else ""))


def _prepare(
    sensor: "SoftSensor",
    reading: Reading,
    data: list[Path],
    lab: list[Path] | None,
    targets: list[str] | None,
) -> "PreparedData":
    from softsensor.historian import read_lab

    if reading.preparing.keys() & {"tags", "exclude_tags"}:
        raise InputError("A sensor keeps the tags that it was fitted to; leave out --tag and --exclude-tag.")
    if lab and not targets:
        # A laboratory file need not hold every target, but one without any is a mistake to report.
        offered = read_lab(lab, **reading.lab).columns
        targets = [name for name in sensor.targets_ if name in offered]
        targets = targets or sensor.targets_
    spacing = {} if sensor.every_ is None else {"every": sensor.every_}
    return reading.prepare(data, lab, targets=targets or (), tags=sensor.tags_, **spacing)


def _describe(run: "Run") -> None:
    shares = ", ".join(f"{count:,} {status}" for status, count in run.status.value_counts().items())
    say(f"{counted(len(run.status), 'row')}: {shares}." if shares else "There are no new rows.")
    reasons = run.reason[run.reason != ""].value_counts()
    for reason, count in reasons.head(_MOST_REASONS).items():
        say(f"  {counted(count, 'row')}: {reason}")
    if len(reasons) > _MOST_REASONS:
        say(f"  and {counted(int(reasons.iloc[_MOST_REASONS:].sum()), 'row')} with other reasons")
    rows = []
    for name, results in run.lab.groupby("target", sort=False):
        judged = results[results["error"].notna()]
        inside = judged["value"].between(judged["lower"], judged["upper"])
        outcomes = ", ".join(f"{count:,} {what}" for what, count in results["outcome"].value_counts().items())
        rows.append((name, (judged["error"] ** 2).mean() ** 0.5, 100 * inside.mean(), outcomes))
    if rows:
        show_table(["Target", "RMSE", "Inside the interval, %", "Results"], rows)
    if run.needs_refit:
        say("The laboratory errors have drifted. Fit the sensor again on recent data.", style="yellow")
