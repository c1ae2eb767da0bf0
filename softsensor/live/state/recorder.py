"""Noting what went to the plant, which differs from the model's estimate by modes, limits and outages."""

import re
from typing import Any

from softsensor.historian.timestamps.microseconds import MINUTE
from softsensor.live.service.block import MANUAL
from softsensor.live.service.status import NOT_RUNNING, Status
from softsensor.live.state.records import CycleRecords
from softsensor.online.results import BAD

_ENDED = "The service ended without warning."
_STALLED = "The cycles stalled."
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
        self._kept: dict[str, int] = {}
        self._last: Status | None = None
        self._stands_until = 0

    def resume(self, before: Status, now: int) -> None:
        """Close the record of the last run, if that could not do so itself."""
        if NOT_RUNNING not in before.problems:
            self._interrupt(before, now, _ENDED)

    def note(self, status: Status, every: dict[str, int], lapse: int) -> None:
        """Take a cycle's status, which stands for ``lapse``. ``every`` has each model's spacing of rows."""
        if (last := self._last) and status.time > self._stands_until:
            self._interrupt(last, status.time, _STALLED)
        for name in status.sensors:
            changed, step = self._change(name, status, status.time), min(every[name], MINUTE)
            # The value before a change is kept too, or a step would be drawn as a slope.
            if changed and last and self._kept.get(name) != last.time:
                self._keep_values(name, last)
            if changed or last is None or status.time // step != last.time // step:
                self._keep_values(name, status)
        self._last, self._stands_until = status, status.time + lapse
        for rows in (self._statuses, self._outputs):
            del rows[: -_MOST_UNSTORED * len(every)]

    def collect(self, batch: CycleRecords) -> None:
        batch.statuses, batch.outputs, self._statuses, self._outputs = self._statuses, self._outputs, [], []

    def _keep_values(self, name: str, status: Status) -> None:
        sensor, self._kept[name] = status.sensors[name], status.time
        row = {"sensor": name, "time": status.time, "status": sensor.status}
        self._outputs += (row | {"target": t, "value": value[0]} for t, value in sensor.values.items())

    def _interrupt(self, last: Status, now: int, reason: str) -> None:
        silent = last.without_service(reason)
        for name in silent.sensors:
            self._change(name, silent, min(last.time + self._scan, now))

    def _change(self, name: str, status: Status, time: int) -> bool:
        """Keep a sensor's status if it is a new one, and say whether it is."""
        sensor, written = status.sensors[name], status.writing and not status.cut_off
        values = {target: value[0] for target, value in sensor.values.items()}
        by_hand = values if sensor.mode == MANUAL and sensor.status != BAD else {}
        state = sensor.status, _CLOSING_NUMBER.sub("", sensor.reason), by_hand, written
        if self._states.get(name) == state:
            return False
        self._states[name] = state
        row = {"sensor": name, "time": time, "status": sensor.status, "reason": sensor.reason}
        self._statuses.append(row | {"written": written, "by_hand": by_hand})
        return True
