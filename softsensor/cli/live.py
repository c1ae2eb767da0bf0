"""``softsensor live``: run saved sensors against a plant."""

import sys
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from softsensor.cli.shared.terminal import say, show_table
from softsensor.core.errors import InputError

if TYPE_CHECKING:
    from softsensor.live.settings.schema import LiveSettings, OpcUaSettings

_EXTRA = ("asyncua", "sqlalchemy", "starlette", "uvicorn", "prometheus_client")

live = typer.Typer(help="Run sensors against a plant: OPC UA in and out, laboratory results, and a page.")
ServiceFile = Annotated[Path, typer.Argument(metavar="FILE", help="The service's settings, in TOML.")]
SensorName = Annotated[str, typer.Argument(metavar="SENSOR", help="Its name in the file.")]


def require_extra() -> None:
    if missing := [name for name in _EXTRA if find_spec(name) is None]:
        raise ImportError(
            f"This command needs the live extra ({', '.join(missing)}). Install it in your clone of "
            'softsensor with: pip install ".[live]"'
        )


@live.callback(invoke_without_command=True)
def _before(context: typer.Context) -> None:
    require_extra()
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())


def _settings(file: Path, *, sensors: bool = True) -> "LiveSettings":
    from softsensor.live.settings.file import read_settings

    return read_settings(file, sensors=sensors)


@live.command()
def demo(
    port: Annotated[int, typer.Option(min=0, max=65535, help="The page's port; 0 takes a free one.")] = 8400,
    speed: Annotated[float, typer.Option(min=1, max=600, help="Plant seconds in one real second.")] = 120,
) -> None:
    """Start a simulated column as an OPC UA server, with a laboratory, sensors and the page."""
    from softsensor.live.demo.launch import run_demo

    run_demo(port, speed, say)


@live.command()
def init(
    sensors: Annotated[list[Path], typer.Argument(metavar="SENSOR...", help="Files from softsensor fit.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("live.toml"),
) -> None:
    """Write a file to start from."""
    from softsensor.core.files import write_atomic
    from softsensor.live.settings.template import starter_file

    if out.exists():
        raise InputError(f"{out} exists already. Choose another name with --out.")
    write_atomic(out, starter_file(sensors, out.absolute().parent))
    say(f"Wrote {out}. Fill in the server, the time zone and the nodes, then: softsensor live check {out}")


@live.command()
def check(file: ServiceFile) -> None:
    """Connect, and list every node with its value, unit, type and access, or what is wrong."""
    import asyncio

    from softsensor.live import check as checking

    findings = asyncio.run(checking.check(_settings(file)))
    if findings.rows:
        show_table(checking.HEADER, findings.rows)
    for note in findings.notes:
        say(note)
    if findings.problems:
        raise InputError("\n".join(findings.problems))
    say("Nothing is wrong.")


@live.command()
def run(
    file: ServiceFile,
    write: Annotated[
        bool, typer.Option("--write", help="Write to the plant. Without it, only read.")
    ] = False,
) -> None:
    """Run the sensors until Ctrl-C or a signal to stop."""
    from softsensor.live.process import run_file, run_loop, start_logging

    settings = _settings(file)
    start_logging()
    run_loop(run_file(settings, write=write))


@live.command()
def status(file: ServiceFile) -> None:
    """Show each sensor's state. The exit status is 1 unless cycles succeed."""
    from softsensor.live.clock import show_moment
    from softsensor.live.remote import read_status
    from softsensor.live.service.status import at_precision

    settings = _settings(file, sensors=False)
    found, rows = read_status(settings), []
    for name, sensor in found.worst_first():
        mode = sensor.mode if sensor.bias_update else f"{sensor.mode}, bias update off"
        values = {target: at_precision(value) for target, value in sensor.values.items()} or {"": [""] * 4}
        rows += [
            [name, sensor.status, mode, target, *value, sensor.reason] for target, value in values.items()
        ]
    if rows:
        writes = "writing" if found.writing else "writing nothing"
        say(f"Last cycle at {show_moment(found.time, settings.zone)} {settings.zone or 'UTC'}, {writes}.")
        show_table(
            ["Sensor", "Status", "Mode", "Target", "Estimate", "Lower", "Upper", "Bias", "Reason"], rows
        )
    for name, sensor in found.sensors.items():
        if sensor.standby:
            say(f"{name}: {sensor.model} is in service. {sensor.standby}")
    for message in (*found.notes, *found.problems):
        say(message, style="yellow")
    if found.problems:
        raise typer.Exit(1)


# So that a negative result is not taken for an option.
@live.command(context_settings={"ignore_unknown_options": True})
def lab(
    file: ServiceFile,
    sensor: SensorName,
    value: Annotated[float | None, typer.Argument(metavar="[VALUE]", help="The result.")] = None,
    sampled: Annotated[
        str | None, typer.Option(metavar="T", help="When the sample was drawn, or now.")
    ] = None,
    sample_id: Annotated[
        str | None, typer.Option("--id", help="The sample's id. A known one corrects it.")
    ] = None,
    target: Annotated[str | None, typer.Option(help="Which target, if the sensor has several.")] = None,
    retract: Annotated[bool, typer.Option("--retract", help="Withdraw the result with this --id.")] = False,
) -> None:
    """Enter, correct or retract a laboratory result."""
    import math

    from softsensor.live.clock import SystemClock, read_moment
    from softsensor.live.remote import ask

    settings = _settings(file, sensors=False)
    arguments: dict[str, Any] = {"target": target, "id": sample_id}
    if retract:
        if not sample_id or value is not None:
            raise InputError("--retract takes the result's --id, and no value.")
    elif value is None or not math.isfinite(value):
        raise InputError("Give the result as a finite number, or --retract with its --id.")
    elif sampled is None and not sample_id:
        raise InputError('Say when the sample was drawn, as --sampled "2024-03-01 08:00" or --sampled now.')
    else:
        moment = (
            None
            if sampled is None
            else SystemClock().now()
            if sampled == "now"
            else read_moment(sampled, settings.zone)
        )
        arguments |= {"value": value, "sampled": moment}
    say(ask(settings, sensor, "retract" if retract else "result", arguments))


@live.command()
def mode(
    file: ServiceFile,
    sensor: SensorName,
    mode: Annotated[
        str | None, typer.Argument(metavar="[MODE]", help="auto, manual or out-of-service.")
    ] = None,
    value: Annotated[
        list[str] | None,
        typer.Option(metavar="TARGET=NUMBER", help="The value in Manual; by default the last."),
    ] = None,
    bias_update: Annotated[
        bool | None, typer.Option("--bias-update/--no-bias-update", help="Switch the bias update on or off.")
    ] = None,
) -> None:
    """Set a sensor's mode, or switch its bias update."""
    from softsensor.live.connectors.sql import to_number
    from softsensor.live.remote import ask

    if mode is None and (bias_update is None or value):
        raise InputError(
            "Give a mode (auto, manual or out-of-service), or --bias-update or --no-bias-update."
        )
    values = {target: to_number(text) for target, _, text in (each.rpartition("=") for each in value or ())}
    if None in values.values():
        raise InputError("Give each value as a target and a number, as --value xB=0.01.")
    settings = _settings(file, sensors=False)
    if mode is not None:
        name = mode.replace("-", " ").title().replace(" Of ", " of ")
        say(ask(settings, sensor, "mode", {"mode": name, "values": values}))
    if bias_update is not None:
        say(ask(settings, sensor, "bias update", {"on": bias_update}))


@live.command()
def swap(
    file: ServiceFile,
    sensor: SensorName,
    model: Annotated[
        Path | None, typer.Argument(metavar="[MODEL]", help="A file from softsensor fit.")
    ] = None,
    shadow: Annotated[
        bool, typer.Option("--shadow", help="Only run MODEL beside the one in service.")
    ] = False,
    take_over: Annotated[bool, typer.Option("--take-over", help="Put the shadow model in service.")] = False,
    rollback: Annotated[bool, typer.Option("--rollback", help="Go back to the model before.")] = False,
    drop: Annotated[bool, typer.Option("--drop", help="Stop the model that is not in service.")] = False,
    ramp: Annotated[
        str, typer.Option(help="How long the output takes to pass from one to the other.")
    ] = "10min",
) -> None:
    """Replace a sensor's model, try one in shadow, or roll back."""
    from softsensor.historian.timestamps.microseconds import duration
    from softsensor.live.remote import ask

    asked = {
        "shadow" if shadow else "swap": model,
        "take over": take_over,
        "roll back": rollback,
        "drop": drop,
    }
    actions = [action for action, given in asked.items() if given]
    if len(actions) != 1 or (shadow and model is None):
        raise InputError("Give one of: MODEL, MODEL --shadow, --take-over, --rollback or --drop.")
    arguments = {} if shadow or drop else {"ramp": duration(ramp, "--ramp", allow_zero=True)}
    say(ask(_settings(file, sensors=False), sensor, actions[0], arguments, model))


@live.command()
def trust(
    file: ServiceFile,
    thumbprint: Annotated[
        list[str] | None,
        typer.Option(help="Accept only a certificate with this thumbprint; repeat for a standby."),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Accept without asking.")] = False,
) -> None:
    """Show the certificate of the server and of its standby, and accept them."""
    from softsensor.live.connectors.opcua import certificates

    plant, problems = _settings(file, sensors=False).plant, []
    if plant.security == "none":
        raise InputError('opcua.security: It is "none", so no certificate is used.')
    for server in plant.servers:
        try:
            _accept(server, ["".join(filter(str.isalnum, each)).upper() for each in thumbprint or ()], yes)
        except (InputError, ConnectionError) as error:
            problems.append(str(error))
    own = certificates.ensure_own(plant.certificate, plant.private_key)
    say(f"The server must trust ours in turn: {plant.certificate}, thumbprint {certificates.thumbprint(own)}")
    if problems:
        raise InputError("\n".join(problems))


def _accept(server: "OpcUaSettings", thumbprints: list[str], yes: bool) -> None:
    import asyncio

    from softsensor.live.connectors.opcua import certificates
    from softsensor.live.connectors.opcua.connecting import server_certificate

    presented = asyncio.run(server_certificate(server))
    found, refusal = certificates.thumbprint(presented), f"The certificate of {server.url} was not accepted."
    say(f"{server.url} presents {certificates.subject(presented)}\nThumbprint {found}")
    say(f"Valid from {presented.not_valid_before_utc:%Y-%m-%d} to {presented.not_valid_after_utc:%Y-%m-%d}")
    if thumbprints and found not in thumbprints:
        raise InputError(f"{refusal} Its thumbprint is not one that you gave.")
    if not (thumbprints or yes or certificates.is_trusted(presented, server.trust) or _confirmed()):
        raise InputError(f"{refusal} To accept it without a question, add --thumbprint or --yes.")
    say(f"Accepted, as {certificates.accept(presented, server.trust)}")


def _confirmed() -> bool:
    say("Does the server itself show this thumbprint? [y/N]")
    return sys.stdin.readline().strip().lower() in ("y", "yes")
