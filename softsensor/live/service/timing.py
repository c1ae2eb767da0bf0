"""The service's own time, and its watch on the plant's heartbeat. No jump of the clock fools either."""

from softsensor.historian.timestamps.microseconds import SECOND, show_duration
from softsensor.live.clock import SystemClock
from softsensor.live.connectors.base import PlantReading

# Time servers slew a clock by less than this, and step it beyond.
_SMALLEST_JUMP = 2 * SECOND


class Timekeeper:
    """The time of day, which follows a jump of the machine's clock only if the plant's clock bears it out."""

    def __init__(self, clock: SystemClock) -> None:
        self._clock = clock
        self._origin = clock.now() - clock.elapsed()
        self.ignored_jump = 0

    def now(self) -> int:
        return self._origin + self._clock.elapsed()

    def compare(self, plant_time: int | None) -> None:
        """Set the time by the machine's clock, given the plant's present time if it tells one."""
        ours, machine = self.now(), self._clock.now()
        jump = machine - ours
        borne_out = plant_time is None or abs(plant_time - machine) < abs(plant_time - ours)
        self.ignored_jump = 0 if abs(jump) < _SMALLEST_JUMP or borne_out else jump
        self._origin += jump - self.ignored_jump


class Heartbeat:
    """A value that moves while the source is alive. It is believed only once it has been seen to move."""

    def __init__(self, stale_after: int) -> None:
        self._stale_after = stale_after
        self._last: object = None
        self._moved: int | None = None
        self._watching: int | None = None

    def interrupt(self) -> None:
        """Note a lost link. A value that differs afterwards may have stopped long before."""
        self._last = self._watching = None

    def watch(self, reading: PlantReading, elapsed: int) -> str | None:
        """Return the problem: empty if the source is alive, and None if it is too early to say."""
        if self._watching is None:
            self._watching = elapsed
        if reading.value is not None:
            if self._last is not None and reading.value != self._last:
                self._moved = elapsed
            self._last = reading.value
        if self._moved is not None and elapsed - self._moved <= self._stale_after:
            return ""
        watched_enough = elapsed - self._watching > self._stale_after
        return stalled(self._stale_after) if watched_enough else None


def stalled(stale_after: int) -> str:
    return f"The plant's heartbeat has not moved for {show_duration(stale_after)}."
