"""A saved sensor on its grid of times. Every call to :class:`SoftSensor` is made here."""

import hashlib
import math
from bisect import bisect_right
from collections import deque
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any, Self

from softsensor.core.errors import InputError
from softsensor.core.pipeline import Steps
from softsensor.core.protocols import LearnsFromResults
from softsensor.live.clock import to_datetime, to_moment
from softsensor.live.service.signals import Output, Row, Value
from softsensor.live.settings.schema import BlockSettings
from softsensor.live.settings.sensors import last_time, own_conditions, spacing_of
from softsensor.online import Estimate, SoftSensor
from softsensor.online.results import BAD, NO_ESTIMATE

# For a model that counts rows: how many are remembered by time, and how many empty ones stand for a gap.
_ROWS_REMEMBERED, _LONGEST_FILLER = 5000, 100


def fingerprint(text: str) -> str:
    """Return a name for the content of a sensor's file that does not depend on its line ends."""
    return hashlib.sha256("".join(text.split()).encode()).hexdigest()[:12]


@dataclass
class Position:
    """Where a model stands in time.

    ``last_row`` is the last time of its grid that was dealt with, and ``last_step`` the last that it ran on.
    Its own clock is ``offset`` ahead of UTC. The offset is fixed, so summer time repeats and skips no row.
    ``numbers`` has the time and number of the recent rows of a model that was fitted without times.
    """

    label: str
    fingerprint: str
    started: int
    last_row: int
    last_step: int
    offset: int = 0
    numbers: list[list[int]] = field(default_factory=list)


class Model:
    """``queue`` holds the rows that were polled while an earlier gap was still being filled."""

    def __init__(self, sensor: SoftSensor, position: Position, settings: BlockSettings) -> None:
        self.sensor, self.position = sensor, position
        self.every = spacing_of(sensor, settings)
        self.addresses = dict(zip(sensor.raw_tags_, settings.inputs.of(sensor.raw_tags_), strict=True))
        by_name = {each.tag for each in own_conditions(sensor) if each.level is None}
        self.states = {tag: tag in by_name for tag in self.addresses.keys() - sensor.used_tags_}
        self.queue: deque[Row] = deque()
        self.output = Output.bad("No reading yet.")
        self.last_missed = 0
        last = last_time(sensor)
        self._timed, self._zoned = last is not None, last is not None and last.tzinfo is not None

    @classmethod
    def start(cls, text: str, label: str, settings: BlockSettings, zone: tzinfo | None, now: int) -> Self:
        """Return the sensor saved as ``text``, ready for the first row of the grid after its last one."""
        sensor = SoftSensor.loads(text)
        every, last, offset = spacing_of(sensor, settings), last_time(sensor), 0
        if last is None:
            # Nothing says when its training ended, so that is taken to be long ago.
            seen = now - now % every - _LONGEST_FILLER * every
        else:
            seen = to_moment(last if last.tzinfo else last.replace(tzinfo=zone))
            offset = 0 if last.tzinfo else to_moment(last.replace(tzinfo=UTC)) - seen
        # Evenly spaced rows keep the times of their training, and others fall on round ones.
        on_grid = seen + -seen % every * (sensor.every_ is None)
        model = cls(sensor, Position(label, fingerprint(text), now, on_grid, on_grid, offset), settings)
        if last is None:
            model.pass_over(now - now % every)
        return model

    def snapshot(self) -> dict[str, Any]:
        return {"sensor": self.sensor.dumps(), "position": asdict(self.position)}

    @classmethod
    def restore(cls, snapshot: dict[str, Any], settings: BlockSettings) -> Self:
        return cls(SoftSensor.loads(snapshot["sensor"]), Position(**snapshot["position"]), settings)

    @property
    def fingerprint(self) -> str:
        return self.position.fingerprint

    @property
    def learns(self) -> bool:
        """Whether results update the model itself, and not only its bias."""
        return isinstance(Steps.of(self.sensor.estimator_).core, LearnsFromResults)

    @property
    def next_row(self) -> int:
        return self.position.last_row + self.every

    def gap(self) -> tuple[int, int] | None:
        """Return the first and the last row that were missed, if any were."""
        last = self.queue[0].time - self.every if self.queue else self.last_missed
        return (self.next_row, last) if last >= self.next_row else None

    def pass_over(self, last: int) -> None:
        """Leave out the rows up to ``last``. A model that counts rows learns of the gap from empty ones."""
        first, self.position.last_row = self.next_row, last
        if not self._timed:
            end = min(last, self.position.last_step + _LONGEST_FILLER * self.every)
            for _ in range(first, end + 1, self.every):
                self.sensor.step(dict.fromkeys(self.addresses))

    def step(self, row: Row) -> Output:
        self.pass_over(row.time if row.stopped else row.time - self.every)
        if row.stopped:
            return Output.bad(row.stopped)
        position = self.position
        position.last_row = row.time
        estimate = self.sensor.step(row.values, self._own_time(row.time), quality=row.quality or None)
        # A row without any usable reading does not move the sensor's clock.
        if not self._timed or estimate.stopped or any(map(math.isfinite, estimate.estimate.values())):
            position.last_step = row.time
        if not self._timed:
            position.numbers = [*position.numbers[1 - _ROWS_REMEMBERED :], [row.time, estimate.row]]
        return _output(estimate).doubted(row.doubt)

    def peek(self, row: Row) -> Output:
        """Return the estimate for a moment between rows, as if the next row had these values."""
        if row.stopped:
            return Output.bad(row.stopped)
        estimate = self.sensor.peek(row.values, self._own_time(self.next_row), quality=row.quality or None)
        return _output(estimate).doubted(row.doubt)

    def add_result(self, target: str, sample_id: str, sampled: int, value: float) -> tuple[str, float | None]:
        """Return what became of a result, and what the model had estimated for it."""
        when = self._own_time(sampled) if self._timed else self._row_number(sampled)
        if when is None or sampled >= self.position.last_step + self.every:
            # The plant stood, or could not be read. An earlier version of the result must not stay.
            self.retract_result(target, sample_id)
            return NO_ESTIMATE, None
        taken = self.sensor.add_result(value, when, target, sample_id=sample_id)
        return taken.outcome, taken.estimate if math.isfinite(taken.estimate) else None

    def retract_result(self, target: str, sample_id: str) -> bool:
        """Take a result back, and say whether the model still held it."""
        try:
            self.sensor.retract_result(sample_id, target)
        except InputError:
            return False
        return True

    def outcomes(self) -> dict[tuple[str, str], str]:
        """Return the present outcome of each recent result. A later one can confirm one in doubt."""
        table = self.sensor.results_
        return dict(zip(zip(table["target"], table["sample_id"], strict=True), table["outcome"], strict=True))

    def contributions(self, target: str) -> dict[str, float]:
        moves = self.sensor.contributions()[target]
        return {tag: float(moves[tag]) for tag in moves.index if math.isfinite(moves[tag])}

    def turn_back(self, length: int) -> None:
        """Follow a clock that was set back. The model's own clock runs on, and notices nothing."""
        position = self.position
        position.offset += length
        position.last_row, position.last_step = position.last_row - length, position.last_step - length
        position.started -= length
        position.numbers = [[time - length, number] for time, number in position.numbers]

    def _own_time(self, moment: int) -> datetime | None:
        if not self._timed:
            return None
        time = to_datetime(moment) + timedelta(microseconds=self.position.offset)
        return time if self._zoned else time.replace(tzinfo=None)

    def _row_number(self, moment: int) -> int | None:
        numbers = self.position.numbers
        place = bisect_right(numbers, moment, key=lambda pair: pair[0]) - 1
        return numbers[place][1] if place >= 0 and moment < numbers[place][0] + self.every else None


def _output(estimate: Estimate) -> Output:
    parts = estimate.estimate, estimate.lower, estimate.upper, estimate.bias
    values = {target: Value(*(part[target] for part in parts)) for target in estimate.estimate}
    reason = " ".join(f"{each.rstrip('.')}." for each in estimate.reasons)
    if estimate.status == BAD or not all(math.isfinite(each) for value in values.values() for each in value):
        return Output.bad(reason or "The model gave no finite number.")
    return Output(values, estimate.status, reason)
