"""The ``[sensor.NAME]`` tables, checked against their models."""

from collections.abc import Mapping
from datetime import datetime, tzinfo
from operator import attrgetter
from typing import Annotated, Any, TypeVar

from pydantic import Discriminator, Field, Tag

from softsensor.cases.study.tables import about
from softsensor.core.errors import InputError
from softsensor.core.names import listing, unknown
from softsensor.core.schema import Schema
from softsensor.historian import Condition, parse_condition
from softsensor.historian.timestamps.microseconds import show_duration
from softsensor.live.settings.schema import BlockSettings, LiveSettings, TargetSettings
from softsensor.live.settings.values import (
    Addresses,
    File,
    Length,
    LengthOrZero,
    Node,
    NodesByTag,
    Range,
    Rate,
    Texts,
)
from softsensor.online import SoftSensor

T = TypeVar("T")
# One value for a model with one target, or else a table by target.
ByTarget = Annotated[
    Annotated[T, Tag("one value")] | Annotated[dict[str, T], Tag("by target")],
    Discriminator(lambda given: "by target" if isinstance(given, dict) else "one value"),
]
_VALUES = ("estimate", "lower", "upper")


class _WriteTable(Schema):
    estimate: ByTarget[Node] = Field(default={})
    lower: ByTarget[Node] = Field(default={})
    upper: ByTarget[Node] = Field(default={})
    status: Node | None = None


class _ResultsTable(Schema):
    analysis: ByTarget[str] = Field(default={})
    limits: ByTarget[Range] = Field(default={})
    max_age: Length | None = None
    node: ByTarget[Node] = Field(default={})
    sampled_node: ByTarget[Node] = Field(default={})
    delay: LengthOrZero = 0


class SensorTable(Schema):
    model: File
    inputs: NodesByTag
    every: Length | None = None
    run_when: Texts = Field(default=[])
    write: _WriteTable = Field(default_factory=_WriteTable)
    clamp: ByTarget[Range] = Field(default={})
    max_rate: ByTarget[Rate] = Field(default={})
    lab: _ResultsTable = Field(default_factory=_ResultsTable)


class SensorTables(Schema):
    sensor: dict[str, SensorTable]


def read_sensor(name: str, table: SensorTable, service: LiveSettings) -> BlockSettings:
    key = f"sensor.{name}"
    if not name.strip(". "):
        raise InputError(f"{key}: Give the sensor a name.")
    try:
        model = SoftSensor.load(table.model)
    except (InputError, OSError) as error:
        raise InputError(f"{key}.model: {error}") from None
    inputs = Addresses.from_table(f"{key}.inputs", table.inputs)
    settings = BlockSettings(
        name=name,
        model=table.model,
        every=table.every,
        inputs=inputs,
        run_when=dict(_condition(key, text, inputs) for text in table.run_when),
        status_node=table.write.status,
        targets=_targets(key, table, model.targets_),
        max_age=table.lab.max_age or service.laboratory.max_age,
        result_delay=table.lab.delay,
    )
    check_model(model, settings, service.zone, service.scan)
    return settings


def check_model(model: SoftSensor, settings: BlockSettings, zone: tzinfo | None, scan: int) -> None:
    """Refuse a model that cannot run as this sensor."""
    key = f"sensor.{settings.name}"
    if set(model.targets_) != set(settings.targets):
        raise InputError(
            f"The model estimates {listing(model.targets_)}, but {key} is for {listing(settings.targets)}."
        )
    if own := set(settings.inputs.of(model.raw_tags_)) & set(settings.written()):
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


def own_conditions(model: SoftSensor) -> tuple[Condition, ...]:
    """Return the conditions that a model brings with it from its training."""
    return model.preparation_.conditions if model.preparation_ else ()


def last_time(model: SoftSensor) -> datetime | None:
    """Return the time of a model's last row, or None if it counts rows."""
    last = model.state_.time
    return last if isinstance(last, datetime) else None


def spacing_of(model: SoftSensor, settings: BlockSettings) -> int:
    """Return the time between a model's rows: that of its training rows, if they had one."""
    if model.every_ is not None:
        return int(model.every_.value // 1000)
    if settings.every is None:
        raise InputError(
            f"sensor.{settings.name}.every: The model was not fitted on evenly timed rows. Say how far apart "
            'its rows are, as every = "1min".'
        )
    return settings.every


def _condition(key: str, text: str, inputs: Addresses) -> tuple[Condition, str]:
    with about(f"{key}.run_when"):
        condition = parse_condition(text)
        if any(sign in condition.tag for sign in "<>="):
            raise InputError('Give each comparison by itself, as ["F > 0.3", "P < 120"].')
    return condition, inputs.of([condition.tag])[0]


def _targets(key: str, table: SensorTable, names: list[str]) -> dict[str, TargetSettings]:
    def by_target(inner: str) -> Mapping[str, Any]:
        if not isinstance(given := attrgetter(inner)(table), dict):
            if len(names) > 1:
                advice = f"give a table, as {{ {names[0]} = ... }}"
                raise InputError(f"{key}.{inner}: The model estimates {listing(names)}; {advice}.")
            return {names[0]: given}
        if strangers := [name for name in given if name not in names]:
            raise InputError(f"{key}.{inner}.{strangers[0]}: {unknown(strangers[0], names, 'target')}")
        return given

    nodes = {kind: by_target(f"write.{kind}") for kind in _VALUES}
    clamps, rates, analyses, limits = map(by_target, ("clamp", "max_rate", "lab.analysis", "lab.limits"))
    results, sampled = by_target("lab.node"), by_target("lab.sampled_node")
    if sampled.keys() - results.keys():
        raise InputError(f"{key}.lab.sampled_node: It goes with node, which holds the result itself.")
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
