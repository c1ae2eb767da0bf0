"""An OPC UA server as a source and a sink. It is polled, as subscriptions cost more and can fall silent."""

import asyncio
import copy
import logging
import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import UTC, datetime
from typing import NamedTuple

from asyncua import ua

from softsensor.live.clock import to_moment
from softsensor.live.connectors.base import CLAMPED, USUAL_LOOK_BACK, LinkError, PlantReading
from softsensor.live.connectors.opcua import history
from softsensor.live.connectors.opcua.connection import HEALTH_NODES, LOWEST_HEALTHY, Connection
from softsensor.live.connectors.opcua.session import Session
from softsensor.live.connectors.opcua.values import (
    FRACTIONAL,
    RANGES,
    code_name,
    is_whole,
    to_reading,
    to_variant,
)
from softsensor.live.settings.schema import OpcUaSettings

log = logging.getLogger(__name__)

_ATTRIBUTES = ua.AttributeIds
_TIME = ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime)
_LARGEST_COUNT = 2**15 - 1
# A fault that both servers share must not make the service hop between them at every cycle.
_LEAST_SECONDS_ON_A_SERVER = 30
# A server that failed while it called itself healthy is not taken at its word again for this long.
_SECONDS_OF_DISTRUST = 600


class NodeDescription(NamedTuple):
    reading: PlantReading
    unit: str
    type: str
    fractional: bool
    largest: float | None
    states: list[str]
    readable: bool
    writable: bool
    historized: bool


class OpcUaLink:
    """The :class:`Source` and :class:`Sink` for a server and its standby. One of them is in use at a time."""

    def __init__(self, settings: OpcUaSettings) -> None:
        self.settings = settings
        self.plant_time: int | None = None
        self._active, *others = map(Connection, settings.servers)
        self._standby = others[0] if others else None
        self._next_change = self._next_return = 0.0

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[Session]:
        """Connect once: to the server, or else to its standby."""
        async with AsyncExitStack() as stack:
            try:
                session = await stack.enter_async_context(self._active.opened())
            except LinkError as error:
                if self._standby is None:
                    raise
                self._active, self._standby = self._standby, self._active
                try:
                    session = await stack.enter_async_context(self._active.opened())
                except LinkError as second:
                    raise LinkError(f"{error} {second}") from None
            yield session

    async def keep_connected(self, changed: Callable[[], None]) -> None:
        async with asyncio.TaskGroup() as tasks:
            for connection in filter(None, (self._active, self._standby)):
                tasks.create_task(connection.keep_open(changed))

    @property
    def standby(self) -> "OpcUaLink | None":
        if self._standby is None or not self._standby.level:
            return None
        link = copy.copy(self)
        link._active, link._standby = self._standby, None
        return link

    def fail_over(self) -> bool:
        if self._standby is None or not self._standby.level or not self._active.attempted:
            return False
        now, level = time.monotonic(), self._active.level
        if level >= min(self._standby.level, LOWEST_HEALTHY) and now < self._next_change:
            return False
        self._next_change = now + _LEAST_SECONDS_ON_A_SERVER
        self._next_return = now + _SECONDS_OF_DISTRUST * (level >= LOWEST_HEALTHY)
        self._active, self._standby = self._standby, self._active
        log.warning("Changed over to %s.", self._active.settings.url)
        return True

    @property
    def remark(self) -> str:
        if self._standby and self._standby.attempted and not self._standby.level:
            return f"No server stands by. {self._standby.problem}"
        return self._active.problem if self._active.level else ""

    async def require_fit(self) -> None:
        """Raise the reason if the server says that its values cannot be used."""
        await self._active.require_fit()

    async def read(self, addresses: Sequence[str]) -> list[PlantReading]:
        active = self._active
        async with active.using() as session:
            nodes = [*map(session.node, addresses), _TIME, *HEALTH_NODES]
            *values, clock, names, state, level = await session.attributes(
                nodes, max_age=self.settings.cache_age / 1000
            )
            active.judge(session, names, state, level)
            outdone = self._standby and active.level < LOWEST_HEALTHY <= self._standby.level
            if outdone and time.monotonic() >= self._next_return:
                raise LinkError(active.problem)
            readings = await _readings(session, addresses, values)
        now = to_reading(clock).value
        self.plant_time = to_moment(now) if isinstance(now, datetime) else None
        return readings

    async def write(self, values: Mapping[str, float]) -> dict[str, str]:
        # Many controllers refuse a write that has a timestamp or a status, so by default it has neither.
        stamp = datetime.now(UTC) if self.settings.write_timestamps else None
        async with self._active.using() as session:
            refused, writes = await session.learn_types(list(values)), {}
            for address, value in values.items():
                variant = refused.get(address) or to_variant(value, session.types[address])
                if isinstance(variant, str):
                    refused[address] = variant
                else:
                    data = ua.DataValue(variant, None, stamp)
                    writes[address] = ua.WriteValue(session.node(address), _ATTRIBUTES.Value, None, data)
            codes = await session.in_batches(
                "write",
                list(writes.values()),
                lambda batch: session.client.uaclient.write(ua.WriteParameters(batch)),
            )
        for address, code in zip(writes, codes, strict=True):
            if code.value and (not code.is_good() or code_name(code) == CLAMPED):
                refused[address] = code_name(code)
        for address in refused:
            session.types.pop(address, None)
        return refused

    async def largest_count(self, address: str) -> int:
        async with self._active.using() as session:
            await session.learn_types([address])
        return int(min(RANGES.get(session.types.get(address), (0, 1))[1], _LARGEST_COUNT))

    async def history(self, address: str, start: int, end: int) -> AsyncIterator[list[PlantReading]]:
        async with self._active.using() as session:
            async for page in history.pages(session, address, start, end):
                yield page

    async def last_before(
        self, address: str, moment: int, reach: int = USUAL_LOOK_BACK
    ) -> PlantReading | None:
        async with self._active.using() as session:
            return await history.last_before(session, address, moment, reach)

    async def describe(self, addresses: Sequence[str]) -> list[NodeDescription]:
        """Return what the server says about each node."""
        async with self._active.using() as session:
            nodes = [session.node(address) for address in addresses]
            await session.learn_types(addresses)
            await session.learn_states(addresses)
            values = await session.attributes(nodes, max_age=self.settings.cache_age / 1000)
            readings = await _readings(session, addresses, values)
            units = await session.properties(nodes, "EngineeringUnits")
            levels = await session.attributes(nodes, _ATTRIBUTES.UserAccessLevel)
        described = []
        for address, reading, unit, level in zip(addresses, readings, units, levels, strict=True):
            kind, bits = session.types.get(address), int(to_reading(level).number or 0)
            rights = (ua.AccessLevel.CurrentRead, ua.AccessLevel.CurrentWrite, ua.AccessLevel.HistoryRead)
            described.append(
                NodeDescription(
                    reading,
                    (unit.DisplayName.Text or "") if isinstance(unit, ua.EUInformation) else "",
                    kind.name if kind else "",
                    kind in FRACTIONAL,
                    RANGES[kind][1] if kind in RANGES else None,
                    list(session.states[address].values()),
                    *(bool(bits >> right & 1) for right in rights),
                )
            )
        return described


async def _readings(
    session: Session, addresses: Sequence[str], values: list[ua.DataValue]
) -> list[PlantReading]:
    pairs = list(zip(addresses, values, strict=True))
    await session.learn_states([address for address, data in pairs if is_whole(data)])
    return [to_reading(data, session.states.get(address)) for address, data in pairs]
