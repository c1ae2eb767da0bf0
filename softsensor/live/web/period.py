"""Which period a sensor's page shows, and the links that move it."""

from collections.abc import Mapping
from datetime import tzinfo
from typing import NamedTuple

from starlette.exceptions import HTTPException

from softsensor.core.errors import InputError
from softsensor.historian.timestamps.microseconds import DAY, HOUR, MINUTE, SECOND
from softsensor.live.clock import possible_moments, to_datetime
from softsensor.live.state.history import Window

# The periods that follow the present. "all" reaches back to the oldest estimate.
LATEST = {"1h": HOUR, "8h": 8 * HOUR, "24h": DAY, "7d": 7 * DAY, "30d": 30 * DAY, "all": None}
KEYS = ("period", "start", "end")
_SHORTEST, _LONGEST = MINUTE, 3660 * DAY


class View(NamedTuple):
    """A period, with its ``name`` if it follows the present."""

    period: Window
    name: str
    now: int
    zone: tzinfo

    @classmethod
    def read(cls, query: Mapping[str, str], now: int, beginning: int, zone: tzinfo) -> "View":
        if not (query.get("start") or query.get("end")):
            if (name := query.get("period", "24h")) not in LATEST:
                raise HTTPException(404, "There is no such period.")
            return cls(Window(now - (LATEST[name] or max(now - beginning, HOUR)), now), name, now, zone)
        try:
            # In the hour that autumn repeats, the period takes in both.
            end = possible_moments(query["end"], zone)[-1] if query.get("end") else now
            start = possible_moments(query["start"], zone)[0] if query.get("start") else end - DAY
        except InputError as error:
            raise HTTPException(400, str(error)) from None
        if start >= end:
            raise HTTPException(400, "The period must start before it ends.")
        return cls(Window(max(min(start, end - _SHORTEST), end - _LONGEST), end), "", now, zone)

    def link(self, start: int, end: int) -> dict[str, str]:
        """Return the query of a fixed period, moved back if it would reach into the future."""
        ahead = max(end - self.now - SECOND, 0)
        times = (to_datetime(time - ahead, self.zone).isoformat(timespec="seconds") for time in (start, end))
        return dict(zip(("start", "end"), times, strict=True))

    def around(self, start: int, end: int) -> dict[str, str]:
        """Return the query that shows a stretch with some of what came before and after."""
        margin = max((end - start) // 2, 10 * MINUTE)
        return self.link(start - margin, end + margin)

    def moves(self) -> dict[str, dict[str, str]]:
        start, end = self.period
        half = (end - start) // 2
        return {
            "Earlier": self.link(start - half, end - half),
            "Later": self.link(start + half, end + half),
            "Zoom in": self.link(start + half // 2, end - half // 2),
            "Zoom out": self.link(start - half, end + half),
        }
