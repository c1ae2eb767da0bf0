"""What the service asks of a plant. A connector for another protocol, such as MQTT or Modbus, provides this.

An address is text that only the connector understands.
"""

import math
import threading
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from concurrent.futures import Future
from datetime import datetime
from typing import NamedTuple, Protocol, TypeVar

from softsensor.historian.timestamps.microseconds import DAY, MINUTE, SECOND, show_duration
from softsensor.online.results import BAD

Answer = TypeVar("Answer")

# The answer to a write that the plant took only up to its own limit, and the fault of a value set by hand.
CLAMPED, OVERRIDDEN = "GoodClamped", "GoodLocalOverride"
AT_LOW_LIMIT, AT_HIGH_LIMIT = "at its low limit", "at its high limit"
USUAL_LOOK_BACK = 30 * DAY


class LinkError(ConnectionError):
    """The other side cannot be reached, or refuses. The message says why, and holds no secret."""


class AccessDeniedError(LinkError):
    """The link works, but this user may not have what was asked for."""


class LoginRefusedError(LinkError):
    """The user or the password is refused. A few more attempts may lock the account."""

    def pause(self, refusals: int) -> tuple[float, str]:
        """Return the seconds to wait after so many refusals in a row, and the message that says so."""
        length = min(5 * MINUTE * 2 ** (refusals - 1), DAY)
        return length / SECOND, (
            f"{self} So that the account is not locked, attempts are now {show_duration(length)} apart. A "
            "restart of the service tries at once."
        )


class PlantReading(NamedTuple):
    """A value, its quality (Good, Uncertain or Bad), its moment if known, and any fault's name.

    ``state`` is what the plant calls the value, if that is a number that stands for a state.
    """

    value: float | str | datetime | None
    quality: str
    time: int | None = None
    fault: str = ""
    state: str = ""

    @property
    def number(self) -> float | None:
        """The value, if it is a finite number that is not Bad."""
        value = self.value
        return value if isinstance(value, float) and self.quality != BAD and math.isfinite(value) else None

    @property
    def at_limit(self) -> bool:
        """Whether the plant says that the value can go no further."""
        return any(words in self.fault for words in (AT_LOW_LIMIT, AT_HIGH_LIMIT, CLAMPED))


NO_READING = PlantReading(None, BAD)


class Source(Protocol):
    """Where readings come from. ``read`` and the history raise :class:`LinkError` while there is no link."""

    plant_time: int | None
    """The plant's own clock at the last ``read``, if it tells the time."""

    @property
    def remark(self) -> str:
        """What is amiss with the link although it works, such as a standby that is away; or nothing."""

    def fail_over(self) -> bool:
        """Change to a standby if one is ready, and say whether that was done."""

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
        """Write the values, and return the reason for each address that did not take its own.

        The reason is ``CLAMPED`` if it took another value in its place.
        """

    async def largest_count(self, address: str) -> int:
        """Return the number after which a counter at this address must start again."""


class Plant(Source, Sink, Protocol):
    """A source that is also the sink."""

    @property
    def standby(self) -> "Plant | None":
        """The server that is not in use, if there is one and it is ready."""


def in_background(work: Callable[..., Answer], *arguments: object) -> Future[Answer]:
    """Start work in a thread of its own, which cannot keep the process from ending if a driver hangs."""
    future: Future[Answer] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(work(*arguments))
            except BaseException as error:
                future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
