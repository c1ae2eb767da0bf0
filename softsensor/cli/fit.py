"""``softsensor fit``: build a sensor from files."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from softsensor.cli.output import check_output
from softsensor.cli.reading import DataFiles, LabFiles, Reading, reads_data
from softsensor.cli.targets import LabDelay, Targets, prepare_targets, read_delay
from softsensor.cli.terminal import say, show_table
from softsensor.core.errors import InputError
from softsensor.core.text import counted

if TYPE_CHECKING:
    from softsensor.historian import PreparedData
    from softsensor.online import SoftSensor


class Kind(StrEnum):
    FIR = "fir"
    PLS = "pls"
    PCR = "pcr"
    KALMAN = "kalman"


_COMPARED_AS = {Kind.FIR: "Bayesian FIR", Kind.PLS: "PLS", Kind.PCR: "PCR", Kind.KALMAN: "Kalman"}


@reads_data
def fit(
    data: DataFiles,
    lab: LabFiles = None,
    target: Targets = None,
    estimator: Annotated[
        Kind, typer.Option(case_sensitive=False, help="The model; softsensor compare shows which suits.")
    ] = Kind.FIR,
    components: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="For pls and pcr. By default chosen by validation.")
    ] = None,
    lab_delay: LabDelay = None,
    coverage: Annotated[
        float, typer.Option(help="Share of the results that the intervals should hold.")
    ] = 0.9,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to save the sensor.")] = Path(
        "sensor.json"
    ),
    *,
    reading: Reading,
) -> None:
    """Fit a soft sensor to a historian export and laboratory results, and save it."""
    check_output(out, [*data, *(lab or ())])
    model = _model(estimator, components)

    from softsensor.online import SoftSensor

    prepared = prepare_targets(reading, data, lab, target)
    prepared.X.attrs["units"] = prepared.units
    sensor = SoftSensor(model, read_delay(lab_delay) or 0, coverage=coverage)
    sensor.fit(prepared.X, prepared.y, arrivals=prepared.arrivals).save(out)
    _describe(sensor, prepared)
    if lab_delay is None and prepared.arrivals is None:
        say(
            "Each result is taken as known by the next row. If it takes longer, give --lab-delay.",
            style="yellow",
        )
    say(f"Wrote {out}")


def _model(kind: Kind, components: int | None) -> Any:
    """Return the very estimator that ``compare`` tried under that name."""
    from softsensor.comparison.candidates import for_history

    model = for_history()[_COMPARED_AS[kind]]
    if components is None:
        return model
    if "n_components" not in model.get_params():
        raise InputError("--components is for --estimator pls or pcr; choose one of those, or leave it out.")
    return model.set_params(n_components=components)


def _describe(sensor: "SoftSensor", prepared: "PreparedData") -> None:
    from softsensor.comparison.on_data.leaks import copies_of, copy_warning
    from softsensor.historian.timestamps.microseconds import show_duration

    spacing = "" if sensor.every_ is None else f", {show_duration(sensor.every_.value // 1000)} apart"
    say(
        f"Fitted {type(sensor.estimator_).__name__} to {counted(len(sensor.tags_), 'tag')} on "
        f"{counted(len(prepared.X), 'row')}{spacing}."
    )
    last = prepared.X.dropna(how="all").tail(1).to_numpy()
    now = sensor.replay(last)
    rows = [
        (
            name,
            sensor.units_.get(name, ""),
            int(results.count()),
            results.std(),
            (now.upper - now.lower)[name].iloc[0] / 2,
        )
        for name, results in prepared.y.items()
    ]
    show_table(["Target", "Unit", "Results", "Their deviation", f"{sensor.coverage:.0%} interval, ±"], rows)
    for name, results in prepared.y.items():
        if copies := copies_of(results, prepared.X):
            say(copy_warning(str(name), copies), style="yellow")
    problems = prepared.quality["Problems"]
    if troubled := int((problems != "").sum()):
        say(
            f"There are problems in {counted(troubled, 'tag')}; softsensor inspect lists them.",
            style="yellow",
        )
