"""``softsensor fit``: build a sensor from files."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from softsensor.cli.options.reading import DataFiles, LabFiles, Reading, reads_data
from softsensor.cli.options.sensor_options import (
    Bounds,
    ChecksOff,
    FreezeLimits,
    LabTimeout,
    Signs,
    TagLimits,
    read_settings,
)
from softsensor.cli.options.targets import LabDelay, Targets, prepare_targets, read_delay
from softsensor.cli.output import check_output, show_report_table
from softsensor.cli.terminal import say, show_table
from softsensor.core.display.text import counted, joined
from softsensor.core.errors import InputError

if TYPE_CHECKING:
    from softsensor.historian import PreparedData
    from softsensor.online import SoftSensor


class Kind(StrEnum):
    FIR = "fir"
    ADAPTIVE = "adaptive"
    SPARSE = "sparse"
    PLS = "pls"
    PCR = "pcr"
    KALMAN = "kalman"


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
    max_tags: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="For sparse: the most tags to use, 5 by default.")
    ] = None,
    shortlist: Annotated[
        bool, typer.Option("--shortlist", help="First drop the tags that seem unrelated to the targets.")
    ] = False,
    lab_delay: LabDelay = None,
    coverage: Annotated[
        float, typer.Option(help="Share of the results that the intervals should hold.")
    ] = 0.9,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to save the sensor.")] = Path(
        "sensor.json"
    ),
    bounds: Bounds = None,
    tag_limits: TagLimits = None,
    freeze_limit: FreezeLimits = None,
    lab_timeout: LabTimeout = None,
    check_off: ChecksOff = None,
    sign: Signs = None,
    *,
    reading: Reading,
) -> None:
    """Fit a soft sensor to a historian export and laboratory results, and save it."""
    check_output(out, [*data, *(lab or ()), reading.description])
    settings = read_settings(bounds, tag_limits, freeze_limit, lab_timeout, check_off, sign)
    model = _model(estimator, components, max_tags, bool(sign))

    from softsensor.comparison.on_data.settings import shortlisted
    from softsensor.core.files import locked

    prepared = prepare_targets(reading, data, lab, target)
    settings.check(list(prepared.X), list(prepared.y))
    tags = shortlisted(prepared.X, prepared.y) if shortlist else list(prepared.X)
    sensor = settings.sensor(model, read_delay(lab_delay) or 0, tags, list(prepared.y))
    sensor.set_params(coverage=coverage).fit(prepared.narrowed(tags, list(prepared.y)))
    # A scheduled run that is under way would put the old sensor back when it ends.
    with locked([out] if out.exists() else []):
        sensor.save(out)
    _describe(sensor, prepared)
    _advise(sensor, prepared)
    if lab_delay is None and prepared.arrivals is None:
        say(
            "Each result is taken as known by the next row. If it takes longer, give --lab-delay.",
            style="yellow",
        )
    say(f"Wrote {out}")


def _model(kind: Kind, components: int | None, max_tags: int | None, signs: bool) -> Any:
    """Return the very estimator that ``compare`` tried under that name."""
    from softsensor.comparison.candidates import BY_FLAG, for_history

    models = {flag: for_history()[name] for flag, name in BY_FLAG.items()}
    options: dict[str, tuple[str, object]] = {
        "--components": ("n_components", components),
        "--max-tags": ("max_tags", max_tags),
        "--sign": ("signs", {} if signs else None),
    }
    for option, (parameter, value) in options.items():
        able = [flag for flag, model in models.items() if parameter in model.get_params()]
        if value is not None and kind not in able:
            raise InputError(
                f"{option} is for --estimator {' or '.join(able)}; choose that, or leave it out."
            )
        if value:
            models[kind].set_params(**{parameter: value})
    return models[kind]


def _describe(sensor: "SoftSensor", prepared: "PreparedData") -> None:
    from softsensor.historian.timestamps.microseconds import show_duration
    from softsensor.report.on_data.model import model_tables

    spacing = "" if sensor.every_ is None else f", {show_duration(sensor.every_.value // 1000)} apart"
    offered, used = prepared.X.shape[1], sensor.used_tags_
    say(
        f"Fitted {type(sensor.estimator_).__name__} to {counted(offered, 'tag')} on "
        f"{counted(len(prepared.X), 'row')}{spacing}."
    )
    if len(used) < offered:
        say(f"It needs only {counted(len(used), 'tag')}: {joined(used, 12)}.")
    widths = sensor.state_.half_width
    rows = [
        (name, sensor.units_.get(name, ""), int(results.count()), results.std(), widths[name])
        for name, results in prepared.y.items()
    ]
    show_table(["Target", "Unit", "Results", "Their deviation", f"{sensor.coverage:.0%} interval, ±"], rows)
    for table in model_tables(sensor):
        say()
        show_report_table(table)


def _advise(sensor: "SoftSensor", prepared: "PreparedData") -> None:
    from softsensor.comparison.on_data.comparison import MOST_TAGS
    from softsensor.comparison.on_data.leaks import (
        copy_warning,
        find_copies,
        other_results,
        other_results_warning,
    )

    for name, results in prepared.y.items():
        if copies := find_copies(results, prepared.X[sensor.used_tags_]):
            say(copy_warning(str(name), copies), style="yellow")
        elif analyses := other_results(results, prepared.X[sensor.used_tags_]):
            say(other_results_warning(str(name), analyses), style="yellow")
    if len(sensor.used_tags_) > MOST_TAGS:
        say(
            "It uses every one of those tags, and unrelated ones raise its error. Try --estimator adaptive "
            "or sparse, or --shortlist.",
            style="yellow",
        )
    problems = prepared.quality["Problems"].drop(
        prepared.X.columns.difference(sensor.used_tags_), errors="ignore"
    )
    if troubled := int((problems != "").sum()):
        say(
            f"There are problems in {counted(troubled, 'tag')}; softsensor inspect lists them.",
            style="yellow",
        )
