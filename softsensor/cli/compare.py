"""``softsensor compare``."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from softsensor.cli.options.reading import LabFiles, Reading, reads_data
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
from softsensor.cli.output import ReportFolder, check_folder, save_report, show_report_table, show_verdict
from softsensor.cli.terminal import say
from softsensor.core.errors import InputError

if TYPE_CHECKING:
    from softsensor.report import Comparison

# The options that mean nothing to `fit`, or that its command gives anew for each target.
_NOT_FOR_FIT = {
    "target",
    "study",
    "sensor",
    "allowed_offset",
    "test_size",
    "seed",
    "jobs",
    "scheduler",
    "out",
    "bounds",
}
_CONNECT_SECONDS = 10


@reads_data
def compare(
    context: typer.Context,
    data: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="DATA", help="Historian exports: files, a folder or a glob.", show_default=False
        ),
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
    lab_delay: LabDelay = None,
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
    bounds: Bounds = None,
    tag_limits: TagLimits = None,
    freeze_limit: FreezeLimits = None,
    lab_timeout: LabTimeout = None,
    check_off: ChecksOff = None,
    sign: Signs = None,
    *,
    reading: Reading,
) -> None:
    """Fit estimators, rank them and write a report. With no DATA and no study: the built-in column."""
    if not data and (lab or target or reading != Reading()):
        raise InputError(
            "--lab, --target and the reading options need a DATA file; name one, or leave them out."
        )
    check_folder(out)
    settings = read_settings(bounds, tag_limits, freeze_limit, lab_timeout, check_off, sign)

    from softsensor import job
    from softsensor.online import SoftSensor
    from softsensor.report.on_data.sections import HistoryReport

    with _workers(scheduler):
        prepared = prepare_targets(reading, data, lab, target) if data else None
        result = job.compare(
            X=prepared,
            study=study,
            sensors={str(path): SoftSensor.load(path) for path in sensor} if sensor else None,
            allowed_offset=allowed_offset,
            lab_delay=read_delay(lab_delay),
            test_size=test_size,
            n_jobs=-1 if scheduler and jobs is None else jobs,
            random_state=seed,
            **settings.given,
        )
    if isinstance(result, HistoryReport) and prepared is not None:
        # Another target's column would become a tag once it is no longer named as a target.
        columns = [name for name in prepared.y if name in (prepared.signals or ())]
        result.name_files(_shared_with_fit(context), columns)
    _show(result)
    save_report(result, out)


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


def _shared_with_fit(context: typer.Context) -> list[str]:
    """Return the files and options of this call, as arguments for ``fit``."""
    words = []
    for parameter in context.command.params:
        value = context.params.get(parameter.name or "")
        if parameter.name in _NOT_FOR_FIT or value is None:
            continue
        if isinstance(value, bool):
            words += parameter.opts[:1] if value else parameter.secondary_opts[:1]
            continue
        for each in map(str, value if isinstance(value, list | tuple) else [value]):
            if parameter.param_type_name == "argument":
                words.append(f"./{each}" if each.startswith("-") else each)
            else:
                words += [parameter.opts[0], each]
    return words


@contextmanager
def _workers(scheduler: str | None) -> Iterator[None]:
    """Send joblib's work to a Dask scheduler, if one is named."""
    with ExitStack() as stack:
        if scheduler is not None:
            from joblib import parallel_config

            try:
                from distributed import Client
            except ImportError:
                raise ImportError("--scheduler needs Dask: pip install 'dask[distributed]'.") from None
            try:
                client = stack.enter_context(Client(scheduler, timeout=_CONNECT_SECONDS))
                client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"Cannot use the Dask scheduler at {scheduler}: {error}. Check the address, and that it "
                    "has a worker."
                ) from None
            stack.enter_context(parallel_config(backend="dask"))
        yield
