"""What passes through a sensor: the plant's readings, a model's row, and its output."""

from collections.abc import Mapping
from typing import NamedTuple, cast

from softsensor.live.connectors.base import NO_READING, PlantReading
from softsensor.live.settings.schema import BlockSettings
from softsensor.online.results import BAD, GOOD, UNCERTAIN
from softsensor.online.sensor import Quality

SEVERITY = {GOOD: 0, UNCERTAIN: 1, BAD: 2}


class Scan(NamedTuple):
    """The readings of one moment, by address. ``problem`` says why none of them can be believed."""

    time: int
    readings: Mapping[str, PlantReading]
    problem: str = ""


class Value(NamedTuple):
    estimate: float
    lower: float
    upper: float
    bias: float


class Output(NamedTuple):
    """A sensor's values by target, all finite. A Bad output has none."""

    values: dict[str, Value]
    status: str
    reason: str = ""

    @classmethod
    def bad(cls, reason: str) -> "Output":
        return cls({}, BAD, reason)

    def doubted(self, reason: str) -> "Output":
        """Return this output as Uncertain at best, with one more reason. An empty reason changes nothing."""
        if not reason or self.status == BAD or reason in self.reason:
            return self
        return Output(self.values, UNCERTAIN, f"{reason} {self.reason}".strip())


class Row(NamedTuple):
    """A model's raw readings at one time. ``quality`` lists the tags that are not Good.

    ``stopped`` says why the model must not run on this row, and ``doubt`` why it is not sure that it may.
    """

    time: int
    values: dict[str, float | str | None]
    quality: dict[str, Quality]
    stopped: str = ""
    doubt: str = ""


def make_row(
    scan: Scan, addresses: Mapping[str, str], states: Mapping[str, bool], settings: BlockSettings
) -> Row:
    """Return the raw row of the tags at ``addresses``, with the verdict of the file's run conditions.

    The tags among ``states`` serve only the model's own conditions, and so may be text. It says of each
    whether a condition compares it with a name.
    """
    values, quality = {}, {}
    for tag, address in addresses.items():
        reading = scan.readings.get(address, NO_READING)
        values[tag] = value = _state(reading, states[tag]) if tag in states else reading.number
        if value is None or reading.quality != GOOD:
            quality[tag] = cast(Quality, BAD if value is None else reading.quality)
    stopped, doubt = scan.problem, ""
    for condition, address in settings.run_when.items():
        reading = scan.readings.get(address, NO_READING)
        if (met := condition.met_by(_state(reading, condition.level is None))) != 1:
            stopped = stopped or f"{condition.unmet if met == 0 else condition.unknown}."
        elif reading.quality != GOOD:
            doubt = f"{condition.in_doubt}."
    return Row(scan.time, values, quality, stopped, doubt)


def _state(reading: PlantReading, by_name: bool) -> float | str | None:
    if by_name and reading.state:
        return reading.state
    return reading.value if isinstance(reading.value, str) and reading.quality != BAD else reading.number
