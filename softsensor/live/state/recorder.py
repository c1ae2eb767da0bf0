"""Noting what went to the plant, which differs from the model's estimate by modes, limits and outages."""

import re
from typing import Any

from softsensor.historian.timestamps.microseconds import MINUTE
from softsensor.live.service.block import MANUAL
from softsensor.live.service.status import NOT_RUNNING, SensorStatus, Status
from softsensor.live.state.records import CycleRecords
from softsensor.online.results import BAD

_ENDED = "The service ended without warning, and wrote nothing until its next start."
_STALLED = "The cycles stalled, and nothing was written."
# A reason that quotes the present estimate is still the same reason in the next cycle.
_CLOSING_NUMBER = re.compile(r"(?<= )-?\d[\d.e+-]*\.(?= |$)")
# For each sensor, while the database is away.
_MOST_UNSTORED = 2000


class Recorder:
    """Keeps each change of a sensor's status or reason, and its values then and at steps in between."""

    def __init__(self, scan: int) -> None:
        self._scan = scan
        self._statuses: list[dict[str, Any]] = []
        self._outputs: list[dict[str, Any]] = []
        self._states: dict[str, object] = {}
        self._last: Status | None = None
        self._stands_until = 0

    def resume(self, before: Status, now: int) -> None:
        """Close the record of the last run, if that could not do so itself."""
        if NOT_RUNNING not in before.problems:
            self._interrupt(before, now, _ENDED)

    def note(self, status: Status, every: dict[str, int], lapse: int) -> None:
        """Take a cycle's status, which stands for ``lapse``. ``every`` has each model's spacing of rows."""
        if self._last is not None and status.time > self._stands_until:
            self._interrupt(self._last, status.time, _STALLED)
        for name, sensor in status.sensors.items():
            changed, step = self._change(name, sensor, status.time, status.writing), min(every[name], MINUTE)
            if changed or self._last is None or status.time // step != self._last.time // step:
                row = {"sensor": name, "time": status.time, "status": sensor.status}
                self._outputs += (row | {"target": t, "value": v[0]} for t, v in sensor.values.items())
        self._last, self._stands_until = status, status.time + lapse
        for rows in (self._statuses, self._outputs):
            del rows[: -_MOST_UNSTORED * len(every)]

    def collect(self, batch: CycleRecords) -> None:
        batch.statuses, batch.outputs, self._statuses, self._outputs = self._statuses, self._outputs, [], []

    def _interrupt(self, last: Status, now: int, reason: str) -> None:
        for name, sensor in last.without_service(reason).sensors.items():
            self._change(name, sensor, min(last.time + self._scan, now), last.writing)

    def _change(self, name: str, sensor: SensorStatus, time: int, writing: bool) -> bool:
        """Keep a sensor's status if it is a new one, and say whether it is."""
        values = {target: value[0] for target, value in sensor.values.items()}
        by_hand = values if sensor.mode == MANUAL and sensor.status != BAD else {}
        state = sensor.status, _CLOSING_NUMBER.sub("", sensor.reason), by_hand
        if self._states.get(name) == state:
            return False
        self._states[name] = state
        row = {"sensor": name, "time": time, "status": sensor.status, "reason": sensor.reason}
        self._statuses.append(row | {"written": writing, "by_hand": by_hand})
        return True
