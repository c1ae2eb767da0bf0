"""An OPC UA server as a source and a sink. It is polled, as subscriptions cost more and can fall silent."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import NamedTuple, TypeVar

from asyncua import Client, ua

from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.live.clock import to_moment
from softsensor.live.connectors.base import LinkError, PlantReading
from softsensor.live.connectors.opcua import history
from softsensor.live.connectors.opcua.node_ids import parse_address
from softsensor.live.connectors.opcua.session import close_session, explained, open_session
from softsensor.live.connectors.opcua.values import FRACTIONAL, RANGES, to_reading, to_variant, type_of
from softsensor.live.settings.schema import OpcUaSettings

log = logging.getLogger(__name__)
Item = TypeVar("Item")
Answer = TypeVar("Answer")

# Seconds between attempts. With the default timeout, a server that returns is found within ten.
_FIRST_WAIT, _LONGEST_WAIT = 0.25, 2.0
# Nodes in one request if the server states no limit, which keeps a message well under the usual 4 MB.
_USUAL_LIMIT = 2000
_IDS, _ATTRIBUTES = ua.ObjectIds, ua.AttributeIds
_NAMESPACES, _STATE = ua.NodeId(_IDS.Server_NamespaceArray), ua.NodeId(_IDS.Server_ServerStatus_State)
_TIME = ua.NodeId(_IDS.Server_ServerStatus_CurrentTime)
_LIMITS = {
    "read": ua.NodeId(_IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead),
    "write": ua.NodeId(_IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite),
    "browse": ua.NodeId(
        _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerTranslateBrowsePathsToNodeIds
    ),
}
_LARGEST_COUNT = 2**15 - 1


class NodeDescription(NamedTuple):
    reading: PlantReading
    unit: str
    type: str
    fractional: bool
    largest: float | None
    readable: bool
    writable: bool
    historized: bool


class _Session:
    """One session, with all that is true only for as long as it lasts."""

    def __init__(self, client: Client, default_namespace: str) -> None:
        self.client, self.default_namespace = client, default_namespace
        self.lost = asyncio.Event()
        self.namespaces: list[str] = []
        self.limits = dict.fromkeys(_LIMITS, _USUAL_LIMIT)
        self.types: dict[str, ua.VariantType | None] = {}
        self._nodes: dict[str, ua.NodeId] = {}

    async def start(self) -> None:
        names, *limits = await self.attributes([_NAMESPACES, *_LIMITS.values()])
        self.namespaces = list(names.Value.Value or ())
        for kind, limit in zip(_LIMITS, limits, strict=True):
            self.limits[kind] = min(int(to_reading(limit).number or _USUAL_LIMIT), _USUAL_LIMIT)
        if self.default_namespace not in self.namespaces:
            raise LinkError(
                f"opcua.namespace: The server has no namespace {self.default_namespace!r}. It has "
                f"{listing(self.namespaces, 20)}."
            )

    def node(self, address: str) -> ua.NodeId:
        if address not in self._nodes:
            uri, identifier = parse_address(address)
            uri = uri or self.default_namespace
            # No namespace has the last index, so the server itself reports such a node as unknown.
            index = self.namespaces.index(uri) if uri in self.namespaces else 2**16 - 1
            self._nodes[address] = ua.NodeId(identifier, index)
        return self._nodes[address]

    async def in_batches(
        self, kind: str, items: Sequence[Item], send: Callable[[list[Item]], Awaitable[list[Answer]]]
    ) -> list[Answer]:
        """Send the items in requests within the server's limit, which is halved if it proves too high."""
        answers: list[Answer] = []
        while len(answers) < len(items):
            batch = list(items[len(answers) : len(answers) + self.limits[kind]])
            try:
                answered = await send(batch)
            except ua.uaerrors.BadTooManyOperations:
                if len(batch) == 1:
                    raise
                self.limits[kind] = len(batch) // 2
                continue
            if len(answered) != len(batch):
                raise LinkError(
                    f"The server gave {len(answered)} answers to a request about {len(batch)} nodes."
                )
            answers += answered
        return answers

    async def attributes(
        self, nodes: Sequence[ua.NodeId], attribute: int = _ATTRIBUTES.Value
    ) -> list[ua.DataValue]:
        def send(batch: list[ua.NodeId]) -> Awaitable[list[ua.DataValue]]:
            wanted = [ua.ReadValueId(node, attribute) for node in batch]
            return self.client.uaclient.read(ua.ReadParameters(0, ua.TimestampsToReturn.Neither, wanted))

        return await self.in_batches("read", nodes, send)

    async def learn_types(self, addresses: Sequence[str]) -> dict[str, str]:
        """Look up the types that are not known yet, and return the reason for each that cannot be."""
        if not (new := [address for address in addresses if address not in self.types]):
            return {}
        nodes, faults = [self.node(address) for address in new], {}
        declared, values = await self.attributes(nodes, _ATTRIBUTES.DataType), await self.attributes(nodes)
        for address, data_type, value in zip(new, declared, values, strict=True):
            if data_type.StatusCode.is_good():
                self.types[address] = type_of(data_type, value)
            else:
                faults[address] = data_type.StatusCode.name
        return faults

    async def units(self, nodes: Sequence[ua.NodeId]) -> list[str]:
        step = ua.RelativePathElement(
            ua.NodeId(_IDS.HasProperty), False, True, ua.QualifiedName("EngineeringUnits", 0)
        )
        paths = [ua.BrowsePath(node, ua.RelativePath([step])) for node in nodes]
        found = await self.in_batches("browse", paths, self.client.uaclient.translate_browsepaths_to_nodeids)
        places = {i: result.Targets[0].TargetId for i, result in enumerate(found) if result.Targets}
        units = [""] * len(nodes)
        for i, data in zip(places, await self.attributes(list(places.values())), strict=True):
            if isinstance(data.Value.Value, ua.EUInformation):
                units[i] = data.Value.Value.DisplayName.Text or ""
        return units


class OpcUaLink:
    """The :class:`Source` and :class:`Sink` for one server. It holds at most one session."""

    def __init__(self, settings: OpcUaSettings) -> None:
        self.settings = settings
        self.plant_time: int | None = None
        self._session: _Session | None = None
        self._problem = f"Not yet connected to {settings.url}."

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[asyncio.Event]:
        """Connect once, and give an event that is set if the link is lost."""
        session = _Session(await open_session(self.settings), self.settings.namespace)

        async def on_loss(_: Exception) -> None:
            self._drop(session, f"The link to {self.settings.url} was lost.")

        session.client.connection_lost_callback = on_loss
        try:
            with explained(self.settings):
                await session.start()
            self._session = session
            yield session.lost
        finally:
            self._session = None
            await close_session(session.client, self.settings)

    async def keep_connected(self, changed: Callable[[], None]) -> None:
        wait, reported = _FIRST_WAIT, ""
        while True:
            try:
                async with self.connected() as lost:
                    log.info("Connected to %s.", self.settings.url)
                    wait, reported = _FIRST_WAIT, ""
                    changed()
                    await lost.wait()
            except (OSError, InputError) as error:
                self._problem = str(error)
            except Exception as error:
                # A half-started server can send anything, and nothing may end the attempts.
                self._problem = f"No link to {self.settings.url}: {type(error).__name__}."
                log.debug("Unexpected failure in connecting.", exc_info=True)
            if self._problem != reported:
                reported = self._problem
                changed()
            await asyncio.sleep(wait)
            wait = min(2 * wait, _LONGEST_WAIT)

    async def read(self, addresses: Sequence[str]) -> list[PlantReading]:
        async with self._using() as session:
            nodes = [*map(session.node, addresses), _NAMESPACES, _STATE, _TIME]
            *values, names, state, time = await session.attributes(nodes)
            # Some servers reload their configuration without ending the session.
            if names.Value.Value != session.namespaces:
                raise LinkError("The server has changed its namespaces.")
            if state.Value.Value:
                raise LinkError(
                    f"The server is not running: its state is {ua.ServerState(state.Value.Value).name}."
                )
        now = to_reading(time).value
        self.plant_time = to_moment(now) if isinstance(now, datetime) else None
        return [to_reading(value) for value in values]

    async def write(self, values: Mapping[str, float]) -> dict[str, str]:
        # Many controllers refuse a write that has a timestamp or a status, so by default it has neither.
        stamp = datetime.now(UTC) if self.settings.write_timestamps else None
        async with self._using() as session:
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
        refused |= {
            address: code.name for address, code in zip(writes, codes, strict=True) if not code.is_good()
        }
        for address in refused:
            session.types.pop(address, None)
        return refused

    async def largest_count(self, address: str) -> int:
        async with self._using() as session:
            await session.learn_types([address])
        return int(min(RANGES.get(session.types.get(address), (0, 1))[1], _LARGEST_COUNT))

    async def history(self, address: str, start: int, end: int) -> AsyncIterator[list[PlantReading]]:
        async with self._using() as session:
            async for page in history.pages(session.client, session.node(address), start, end):
                yield page

    async def last_before(self, address: str, moment: int) -> PlantReading | None:
        async with self._using() as session:
            return await history.last_before(session.client, session.node(address), moment)

    async def describe(self, addresses: Sequence[str]) -> list[NodeDescription]:
        """Return what the server says about each node."""
        async with self._using() as session:
            nodes = [session.node(address) for address in addresses]
            await session.learn_types(addresses)
            values, units = await session.attributes(nodes), await session.units(nodes)
            levels = await session.attributes(nodes, _ATTRIBUTES.UserAccessLevel)
        described = []
        for address, value, unit, level in zip(addresses, values, units, levels, strict=True):
            kind, bits = session.types.get(address), int(to_reading(level).number or 0)
            rights = (ua.AccessLevel.CurrentRead, ua.AccessLevel.CurrentWrite, ua.AccessLevel.HistoryRead)
            largest = RANGES[kind][1] if kind in RANGES else None
            described.append(
                NodeDescription(
                    to_reading(value),
                    unit,
                    kind.name if kind else "",
                    kind in FRACTIONAL,
                    largest,
                    *(bool(bits >> right & 1) for right in rights),
                )
            )
        return described

    @asynccontextmanager
    async def _using(self) -> AsyncIterator[_Session]:
        """Give the session, and end it if a request fails as a whole."""
        if (session := self._session) is None:
            raise LinkError(self._problem)
        try:
            with explained(self.settings):
                yield session
        except LinkError as error:
            self._drop(session, str(error))
            raise

    def _drop(self, session: _Session, problem: str) -> None:
        if self._session is session:
            self._session, self._problem = None, problem
        session.lost.set()
