"""``softsensor live check``: what the plant says about every node of a file, and what is wrong."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple

from softsensor.core.display.text import counted, joined
from softsensor.core.errors import InputError
from softsensor.historian import Condition
from softsensor.live.clock import SystemClock
from softsensor.live.connectors.base import LinkError
from softsensor.live.connectors.opcua.link import NodeDescription, OpcUaLink
from softsensor.live.connectors.sql import LabSource
from softsensor.live.service.writing import STATUS_CODES
from softsensor.live.settings.schema import LiveSettings, Query
from softsensor.live.settings.sensors import own_conditions
from softsensor.live.state.store import state_engine
from softsensor.online import SoftSensor

HEADER = ("Use", "Node", "Value", "Unit", "Type", "Access", "Problem")
_ABSENT = ("BadNodeIdUnknown", "BadNodeIdInvalid", "BadAttributeIdInvalid")


class Use(NamedTuple):
    """What a node is for. ``kind`` is number, state or time to read; value, status or counter to write."""

    name: str
    address: str
    kind: str
    unit: str = ""
    condition: Condition | None = None


@dataclass
class Findings:
    """A row of :data:`HEADER` for each node. ``problems`` must be mended, and ``notes`` are worth knowing."""

    rows: list[list[str]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


async def check(settings: LiveSettings) -> Findings:
    """Connect to the plant and the laboratory. Nothing is written to either, or to the state."""
    settings.require_secrets()
    state_engine(settings.state).dispose()
    findings, uses = Findings(), list(_uses(settings))
    for server in settings.plant.servers:
        link, mark = OpcUaLink(server), "" if server.url == settings.plant.url else "standby, "
        try:
            async with link.connected():
                described = await link.describe([use.address for use in uses])
                _judge_nodes(findings, [use._replace(name=mark + use.name) for use in uses], described)
                await link.require_fit()
                findings.notes += filter(None, [link.remark])
        except LinkError as error:
            findings.problems.append(str(error))
    if any(sensor.written() for sensor in settings.sensors.values()):
        try:
            settings.plant.require_watchdog()
        except InputError as error:
            findings.notes.append(str(error))
    if settings.lab:
        _try_laboratory(findings, settings, settings.lab)
    return findings


def _uses(settings: LiveSettings) -> Iterator[Use]:
    if heartbeat := settings.plant.heartbeat:
        yield Use("heartbeat", heartbeat, "state")
    if watchdog := settings.plant.watchdog:
        yield Use("watchdog", watchdog, "counter")
    for name, sensor in settings.sensors.items():
        model = SoftSensor.load(sensor.model)
        for tag, address in zip(model.used_tags_, sensor.inputs.of(model.used_tags_), strict=True):
            yield Use(f"{name}: {tag}", address, "number", model.units_.get(tag, ""))
        for condition in (*own_conditions(model), *sensor.run_when):
            yield Use(
                f"{name}: {condition}", sensor.inputs.of([condition.tag])[0], "state", condition=condition
            )
        for target, each in sensor.targets.items():
            unit = model.units_.get(target, "")
            for kind, address in each.write.items():
                yield Use(f"{name}: {target} {kind}", address, "value", unit)
            if each.result_node:
                yield Use(f"{name}: {target} result", each.result_node, "number", unit)
            if each.sampled_node:
                yield Use(f"{name}: {target} sampled", each.sampled_node, "time")
        if sensor.status_node:
            yield Use(f"{name}: status", sensor.status_node, "status")


def _judge_nodes(findings: Findings, uses: list[Use], described: list[NodeDescription]) -> None:
    faulty = 0
    for use, node in zip(uses, described, strict=True):
        problem, (value, quality, _, fault, state) = _problem(use, node), node.reading
        rights = {"read": node.readable, "write": node.writable, "history": node.historized}
        shown = "" if value is None else f"{value:.7g}" if isinstance(value, float) else str(value)
        shown += f" ({state}) {quality}" if state else f" {quality}"
        shown += f" ({fault})" if fault and value is not None else ""
        access = ", ".join(right for right, granted in rights.items() if granted)
        findings.rows.append([use.name, use.address, shown.strip(), node.unit, node.type, access, problem])
        faulty += bool(problem)
        if use.unit and node.unit and use.unit.casefold() != node.unit.casefold():
            findings.notes.append(
                f"{use.address} is in {node.unit}, and the model in {use.unit}. Nothing is converted."
            )
    if faulty:
        findings.problems.append(f"Something is wrong with {counted(faulty, 'node')}; see the last column.")


def _problem(use: Use, node: NodeDescription) -> str:
    value, fault = node.reading.value, node.reading.fault
    if fault in _ABSENT:
        return f"The server has no such variable ({fault})."
    if use.kind in ("value", "status", "counter"):
        if not node.writable:
            return "This user may not write it."
        if use.kind == "value" and not node.fractional:
            return "An estimate needs a Float or a Double."
        needed = max(STATUS_CODES.values()) if use.kind == "status" else 1
        return "" if (node.largest or 0) >= needed else f"Its type cannot hold the number {needed}."
    if value is None:
        return f"It has no usable value ({fault})."
    if use.condition and use.condition.level is None and isinstance(value, float):
        state = replace(use.condition, comparison="==")
        if not node.states:
            return f"Its numbers have no names, so it never equals {state.value}. Compare with a number."
        if not any(map(state.holds, node.states)):
            return f"It has no state {state.value}; its states are {joined(node.states)}."
    if use.kind == "time" and not isinstance(value, str | datetime):
        return "It does not hold a time."
    return "It does not hold a number." if use.kind == "number" and not isinstance(value, float) else ""


def _try_laboratory(findings: Findings, settings: LiveSettings, query: Query) -> None:
    since = SystemClock().now() - max((sensor.max_age for sensor in settings.sensors.values()), default=0)
    try:
        with closing(LabSource(query, settings.zone)) as source:
            rows = source.results(since)
    except (LinkError, InputError) as error:
        findings.problems.append(str(error))
        return
    for name, sensor in settings.sensors.items():
        for target in sensor.targets.values():
            own = [row for row in rows if row.analysis == target.analysis]
            findings.notes.append(
                f"{name}: The laboratory has {counted(len(own), 'recent result')} of {target.analysis}."
            )
            if unread := [row for row in own if row.problem]:
                place = findings.problems if len(unread) == len(own) else findings.notes
                place.append(f"lab.query: {len(unread)} of {len(own)} cannot be read. {unread[0].problem}")
