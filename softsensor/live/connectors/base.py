"""What the service asks of a plant. A connector for another protocol, such as MQTT or Modbus, provides this.

An address is text that only the connector understands.
"""

import math
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple, Protocol

from softsensor.online.results import BAD


class LinkError(ConnectionError):
    """The other side cannot be reached, or refuses. The message says why, and holds no secret."""


class PlantReading(NamedTuple):
    """A value, its quality (Good, Uncertain or Bad), its moment if known, and any fault's name."""

    value: float | str | datetime | None
    quality: str
    time: int | None = None
    fault: str = ""

    @property
    def number(self) -> float | None:
        """The value, if it is a finite number that is not Bad."""
        value = self.value
        return value if isinstance(value, float) and self.quality != BAD and math.isfinite(value) else None


NO_READING = PlantReading(None, BAD)


class Source(Protocol):
    """Where readings come from. ``read`` and the history raise :class:`LinkError` while there is no link."""

    plant_time: int | None
    """The plant's own clock at the last ``read``, if it tells the time."""

    async def keep_connected(self, changed: Callable[[], None]) -> None:
        """Hold the link until cancelled, and call ``changed`` after each attempt to connect and each loss."""

    async def read(self, addresses: Sequence[str]) -> list[PlantReading]:
        """Return the present reading at each address."""

    def history(self, address: str, start: int, end: int) -> AsyncIterator[list[PlantReading]]:
        """Yield, in pages, what was recorded from ``start`` to ``end`` inclusive; nothing if none is kept."""

    async def last_before(self, address: str, moment: int) -> PlantReading | None:
        """Return the last recorded reading at or before ``moment``, if there is one."""


class Sink(Protocol):
    """Where estimates go."""

    async def write(self, values: Mapping[str, float]) -> dict[str, str]:
        """Write the values, and return the reason for each address that did not take its own."""

    async def largest_count(self, address: str) -> int:
        """Return the number after which a counter at this address must start again."""


class Plant(Source, Sink, Protocol):
    """A source that is also the sink."""
