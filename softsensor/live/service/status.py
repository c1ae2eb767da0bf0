"""What the service says of itself after each cycle: to the page, to ``live status`` and to its next start."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import NamedTuple, Self

from softsensor.core.display.text import counted, number
from softsensor.historian.timestamps.microseconds import show_duration
from softsensor.live.clock import show_moment
from softsensor.live.service.block import Block
from softsensor.live.service.signals import SEVERITY, Output
from softsensor.live.state.records import Change, Result
from softsensor.online.results import BAD

NOT_RUNNING = "The service is not running."


@dataclass
class SensorStatus:
    """``values`` has the estimate, limits and bias by target, and ``last`` the value that went out last."""

    status: str
    reason: str
    mode: str
    bias_update: bool
    model: str
    standby: str
    values: dict[str, Sequence[float]]
    last: dict[str, float]

    @classmethod
    def of(cls, block: Block, output: Output, last: dict[str, float], now: int) -> Self:
        controls, label = block.controls, block.models[0].position.label
        settings = controls.mode, controls.bias_update, label, _standby(block, now)
        return cls(output.status, output.reason, *settings, dict(output.values), last)


@dataclass
class Status:
    """``problems`` fail a cycle, and ``notes`` do not. ``expires`` is by the machine's clock.

    ``cut_off`` says that the statuses did not reach the plant, whose nodes then keep what they held.
    """

    time: int
    expires: int
    writing: bool
    watchdog: int = 0
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    sensors: dict[str, SensorStatus] = field(default_factory=dict)
    cut_off: bool = False

    def dumps(self) -> str:
        return json.dumps(self, default=vars, allow_nan=False)

    @classmethod
    def loads(cls, text: str) -> Self:
        status = cls(**(stored := json.loads(text)))
        status.sensors = {name: SensorStatus(**each) for name, each in stored["sensors"].items()}
        return status

    def without_service(self, reason: str, *, cut_off: bool = True) -> "Status":
        """Return this status as it stands when no cycle keeps it up."""
        sensors = {
            name: replace(each, status=BAD, reason=reason, values={}) for name, each in self.sensors.items()
        }
        return Status(self.time, 0, self.writing, self.watchdog, [reason], [], sensors, cut_off)

    def worst_first(self) -> list[tuple[str, SensorStatus]]:
        return sorted(self.sensors.items(), key=lambda item: -SEVERITY[item[1].status])


class Errors(NamedTuple):
    """The root mean square errors of two ways to estimate the same ``samples`` results."""

    samples: int
    first: float
    second: float

    @classmethod
    def of(cls, triples: Iterable[tuple[float | None, float | None, float | None]]) -> "Errors | None":
        """Compare over those (result, first estimate, second estimate) in which all three are known."""
        errors = [
            (a - value, b - value) for value, a, b in triples if not (value is None or a is None or b is None)
        ]
        if not errors:
            return None
        first, second = (math.hypot(*each) / math.sqrt(len(errors)) for each in zip(*errors, strict=True))
        return cls(len(errors), first, second)


def against_holding(results: Sequence[Result], most: int = 30) -> Errors | None:
    """Compare the recent estimates with holding the last result that was known at each sampling time."""
    standing = sorted((result for result in results if result.stands), key=lambda result: result.sampled)
    triples = []
    for place, result in list(enumerate(standing))[-most:]:
        known = (earlier.value for earlier in reversed(standing[:place]) if earlier.arrived <= result.sampled)
        triples.append((result.value, result.estimate, next(known, None)))
    return Errors.of(triples)


def against_standby(block: Block, target: str) -> Errors | None:
    """Compare the two models on the samples drawn since both have run, which neither was fitted on."""
    since = max(model.position.started for model in block.models)
    ours, other = block.models[0].fingerprint, block.models[-1].fingerprint
    return Errors.of(
        (result.value, result.by_model.get(ours), result.by_model.get(other))
        for result in block.ledger.results.values()
        if result.target == target and result.stands and result.sampled >= since
    )


def _standby(block: Block, now: int) -> str:
    if len(block.models) < 2:
        return ""
    role = "runs in shadow" if block.controls.shadow else "stands by for a rollback"
    if block.controls.take_over is not None:
        role = "takes over once it has an estimate"
    if (share := block.share(now)) < 1:
        role = f"still gives {1 - share:.0%} of the output"
    sentences = [f"{block.models[1].position.label} {role}."]
    if (output := block.models[1].output).reason:
        sentences.append(f"It is {output.status}: {output.reason}")
    for target in block.settings.targets:
        if errors := against_standby(block, target):
            sentences.append(
                f"On {counted(errors.samples, 'new result')} of {target} its RMS error is "
                f"{number(errors.second)}, against {number(errors.first)} for the model in service."
            )
    return " ".join(sentences)


def at_precision(value: Sequence[float]) -> list[str]:
    """Write an estimate, its limits and its bias with the decimals that its interval warrants."""
    width = value[2] - value[1]
    if not width > 1e-9 * abs(value[0]):
        return [f"{each:.6g}" for each in value]
    decimals = max(1 - math.floor(math.log10(width)), 0)
    return [f"{each:z.{decimals}f}" for each in value]


def describe_arguments(change: Change, zone: tzinfo | None) -> str:
    """Write what a change asked for, for the audit log."""
    given = {key: value for key, value in change.arguments.items() if value not in (None, "")}
    given |= given.pop("values", {})
    if "sampled" in given:
        given["sampled"] = show_moment(given["sampled"], zone)
    if "ramp" in given:
        given["ramp"] = show_duration(given["ramp"])
    if "on" in given:
        return "on" if given["on"] else "off"
    return ", ".join(f"{key} {value}" for key, value in given.items())
