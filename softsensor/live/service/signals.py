"""What passes through a sensor: the plant's readings, a model's row, and its output."""

from collections.abc import Mapping
from typing import NamedTuple, cast

from softsensor.live.connectors.base import NO_READING, PlantReading
from softsensor.live.settings.schema import SensorSettings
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
    """A model's inputs at one time. ``quality`` lists the tags that are not Good.

    ``stopped`` says why the model must not run on this row, and ``doubt`` why it is not sure that it may.
    """

    time: int
    values: dict[str, float | None]
    quality: dict[str, Quality]
    stopped: str = ""
    doubt: str = ""


def make_row(scan: Scan, addresses: Mapping[str, str], settings: SensorSettings) -> Row:
    """Return the row of the tags at ``addresses``, with the verdict of the sensor's run conditions."""
    values, quality = {}, {}
    for tag, address in addresses.items():
        reading = scan.readings.get(address, NO_READING)
        values[tag] = number = reading.number
        if number is None or reading.quality != GOOD:
            quality[tag] = cast(Quality, BAD if number is None else reading.quality)
    stopped, doubt = scan.problem, ""
    for each in settings.run_when:
        reading = scan.readings.get(each.address, NO_READING)
        if not isinstance(reading.value, float | str):
            stopped = stopped or f"The run condition {each.text} cannot be read."
        elif not each.condition.holds(reading.value):
            stopped = stopped or f"Stopped: the run condition {each.text} does not hold."
        elif reading.quality != GOOD:
            doubt = f"The run condition {each.text} rests on an Uncertain reading."
    return Row(scan.time, values, quality, stopped, doubt)
