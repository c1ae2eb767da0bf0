"""The ``[sensor.NAME]`` tables, checked against their models."""

from datetime import datetime, tzinfo
from pathlib import Path

from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.historian import parse_condition
from softsensor.historian.timestamps.microseconds import show_duration
from softsensor.live.settings.schema import (
    Addresses,
    LiveSettings,
    RunCondition,
    SensorSettings,
    TargetSettings,
)
from softsensor.live.settings.section import Section
from softsensor.online import SoftSensor

_KEYS = ("model", "every", "inputs", "run_when", "write", "clamp", "max_rate", "lab")
_LAB_KEYS = ("analysis", "limits", "max_age", "node", "sampled_node", "delay")
_VALUES = ("estimate", "lower", "upper")


def read_sensor(
    name: str, tables: Section, folder: Path, zone: tzinfo | None, scan: int, max_age: int
) -> SensorSettings:
    table = tables.section(name, _KEYS)
    if not name.strip(". "):
        raise tables.error(name, "Give the sensor a name.")
    path = table.file("model", folder)
    with table.blame("model"):
        model = SoftSensor.load(path)
    inputs = table.addresses("inputs")
    write, lab = table.section("write", (*_VALUES, "status")), table.section("lab", _LAB_KEYS)
    settings = SensorSettings(
        name=name,
        model=path,
        every=table.length("every", 0) or None,
        inputs=inputs,
        run_when=[_condition(table, text, inputs) for text in table.texts("run_when")],
        status_node=write.node("status"),
        targets=_targets(table, write, lab, model.targets_),
        max_age=lab.length("max_age", max_age),
        result_delay=lab.length("delay", 0, allow_zero=True),
    )
    check_model(model, settings, zone, scan)
    return settings


def check_model(model: SoftSensor, settings: SensorSettings, zone: tzinfo | None, scan: int) -> None:
    """Refuse a model that cannot run as this sensor."""
    key = f"sensor.{settings.name}"
    if set(model.targets_) != set(settings.targets):
        raise InputError(
            f"The model estimates {listing(model.targets_)}, but {key} is for {listing(settings.targets)}."
        )
    if own := set(settings.inputs.of(model.used_tags_)) & set(settings.written()):
        raise InputError(
            f"{key}.write: {listing(sorted(own))} is an input of this sensor. Write to another node."
        )
    every = spacing_of(model, settings)
    if settings.every not in (None, every):
        raise InputError(
            f"{key}.every: The model was fitted on rows {show_duration(every)} apart; remove this key."
        )
    if every < scan:
        raise InputError(f"scan: {key} needs a row every {show_duration(every)}; scan at least that often.")
    if zone is None and (last := last_time(model)) is not None and last.tzinfo is None:
        raise InputError(
            f'timezone: {key} was fitted on times without a zone. Give theirs, as timezone = "Europe/Oslo".'
        )


def last_time(model: SoftSensor) -> datetime | None:
    """Return the time of a model's last row, or None if it counts rows."""
    last = model.state_.time
    return last if isinstance(last, datetime) else None


def spacing_of(model: SoftSensor, settings: SensorSettings) -> int:
    """Return the time between a model's rows: that of its training rows, if they had one."""
    if model.every_ is not None:
        return int(model.every_.value // 1000)
    if settings.every is None:
        raise InputError(
            f"sensor.{settings.name}.every: The model was not fitted on evenly timed rows. Say how far apart "
            'its rows are, as every = "1min".'
        )
    return settings.every


def _condition(table: Section, text: str, inputs: Addresses) -> RunCondition:
    with table.blame("run_when"):
        condition = parse_condition(text)
    if any(sign in condition.tag for sign in "<>="):
        raise table.error("run_when", 'Give each comparison by itself, as ["F > 0.3", "P < 120"].')
    return RunCondition(text, inputs.of([condition.tag])[0], condition)


def _targets(table: Section, write: Section, lab: Section, names: list[str]) -> dict[str, TargetSettings]:
    nodes = {kind: write.by_target(kind, names, Section.node) for kind in _VALUES}
    clamps, rates = (
        table.by_target("clamp", names, Section.limits),
        table.by_target("max_rate", names, Section.rate),
    )
    analyses, limits = (
        lab.by_target("analysis", names, Section.text),
        lab.by_target("limits", names, Section.limits),
    )
    results, sampled = (lab.by_target(key, names, Section.node) for key in ("node", "sampled_node"))
    if sampled.keys() - results.keys():
        raise lab.error("sampled_node", "It goes with node, which holds the result itself.")
    return {
        name: TargetSettings(
            write={kind: address for kind in _VALUES if (address := nodes[kind].get(name))},
            clamp=clamps.get(name),
            max_rate=rates.get(name),
            analysis=analyses.get(name, name),
            limits=limits.get(name),
            result_node=results.get(name),
            sampled_node=sampled.get(name),
        )
        for name in names
    }


def refuse_shared_nodes(settings: LiveSettings) -> None:
    """Refuse a node that two keys write, or that is written and also trusted as a heartbeat or a result."""
    owners: dict[str | None, str] = {}
    writers: list[tuple[str | None, str]] = []
    if settings.opcua:
        owners[settings.opcua.heartbeat] = "opcua.heartbeat"
        writers.append((settings.opcua.watchdog, "opcua.watchdog"))
    for name, sensor in settings.sensors.items():
        owners.update(dict.fromkeys(sensor.result_nodes(), f"sensor.{name}.lab"))
        writers += [(address, f"sensor.{name}.write") for address in sensor.written()]
    for address, key in writers:
        if address and address in owners:
            raise InputError(f"{key}: {address} is also the node of {owners[address]}. Give each its own.")
        owners[address] = key
