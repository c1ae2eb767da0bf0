"""Requests within one session: in pieces that the server can take, and with what it has said of its nodes."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, TypeVar

from asyncua import ua

from softsensor.core.names import listing
from softsensor.live.connectors.base import LinkError
from softsensor.live.connectors.opcua.connecting import CarefulClient, ends_session
from softsensor.live.connectors.opcua.node_ids import parse_address
from softsensor.live.connectors.opcua.values import declared_type, state_names, to_reading, type_of_value

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_IDS, _ATTRIBUTES = ua.ObjectIds, ua.AttributeIds
NAMESPACES = ua.NodeId(_IDS.Server_NamespaceArray)
_STATED_LIMITS = {
    "read": _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
    "browse": _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerTranslateBrowsePathsToNodeIds,
}
# Nodes in one request, or values in one page of history, unless the server needs fewer.
USUAL_LIMITS = {"read": 2000, "write": 2000, "browse": 2000, "history": 5000}
# The most bytes that a node or a value takes in a message, apart from the node's identifier.
_BYTES_EACH = 64
_TOO_MUCH = (
    *("BadTooManyOperations", "BadTcpMessageTooLarge", "BadRequestTooLarge", "BadResponseTooLarge"),
    "BadEncodingLimitsExceeded",
)
_STATE_PROPERTIES = ("EnumStrings", "EnumValues", "FalseState", "TrueState")


class Session:
    """One session, with all that is true only for as long as it lasts.

    ``limits`` outlives it, because a server may close the connection on a message that is too large.
    """

    def __init__(self, client: CarefulClient, default_namespace: str, limits: dict[str, int]) -> None:
        self.client, self.default_namespace, self._limits = client, default_namespace, limits
        self.lost = asyncio.Event()
        self.namespaces: list[str] = []
        self.types: dict[str, ua.VariantType | None] = {}
        self.states: dict[str, Mapping[int, str]] = {}
        self._nodes: dict[str, ua.NodeId] = {}
        self._longest_address = 0

    async def start(self) -> None:
        names, *stated = await self.attributes([NAMESPACES, *map(ua.NodeId, _STATED_LIMITS.values())])
        self.namespaces = list(names.Value.Value or ())
        for kind, limit in zip(_STATED_LIMITS, stated, strict=True):
            self._limits[kind] = min(int(to_reading(limit).number or self._limits[kind]), self._limits[kind])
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
            self._longest_address = max(self._longest_address, len(address.encode()))
        return self._nodes[address]

    async def within_limit(self, kind: str, wanted: int, send: Callable[[int], Awaitable[Answer]]) -> Answer:
        """Call ``send`` with as many of ``wanted`` as the server takes. A limit that fails is halved."""
        each = _BYTES_EACH + (0 if kind == "history" else self._longest_address)
        while True:
            count = max(min(wanted, self._limits[kind], self.client.largest_message // each), 1)
            try:
                return await send(count)
            except ua.UaStatusCodeError as error:
                if count == 1 or ua.StatusCode(error.code).name not in _TOO_MUCH:
                    raise
                self._limits[kind] = count // 2

    async def in_batches(
        self, kind: str, items: Sequence[Item], send: Callable[[list[Item]], Awaitable[list[Answer]]]
    ) -> list[Answer]:
        """Send the items in requests within the server's limit, and return an answer for each."""
        answers: list[Answer] = []

        async def send_next(count: int) -> list[Answer]:
            answered = await send(list(items[len(answers) : len(answers) + count]))
            if len(answered) != count:
                raise LinkError(f"The server gave {len(answered)} answers to a request about {count} nodes.")
            return answered

        while len(answers) < len(items):
            answers += await self.within_limit(kind, len(items) - len(answers), send_next)
        return answers

    async def attributes(
        self, nodes: Sequence[ua.NodeId], attribute: int = _ATTRIBUTES.Value, *, max_age: float = 0
    ) -> list[ua.DataValue]:
        """Read one attribute of each node. The server may answer from a cache that is ``max_age`` ms old."""

        def send(batch: list[ua.NodeId]) -> Awaitable[list[ua.DataValue]]:
            wanted = [ua.ReadValueId(node, attribute) for node in batch]
            return self.client.uaclient.read(
                ua.ReadParameters(max_age, ua.TimestampsToReturn.Neither, wanted)
            )

        return await self.in_batches("read", nodes, send)

    async def learn_types(self, addresses: Sequence[str]) -> dict[str, str]:
        """Look up the types that are not known yet, and return the reason for each that cannot be."""
        new, faults, undeclared = [address for address in addresses if address not in self.types], {}, []
        declared = await self.attributes([*map(self.node, new)], _ATTRIBUTES.DataType)
        for address, data_type in zip(new, declared, strict=True):
            if not data_type.StatusCode.is_good():
                faults[address] = data_type.StatusCode.name
            elif kind := declared_type(data_type):
                self.types[address] = kind
            else:
                undeclared.append(address)
        # A value may have to come from a slow device, so it is read only if the type is abstract or derived.
        values = await self.attributes([*map(self.node, undeclared)])
        self.types |= dict(zip(undeclared, map(type_of_value, values), strict=True))
        return faults

    async def learn_states(self, addresses: Sequence[str]) -> None:
        """Look up what the whole numbers of each node are called: by the node itself, or by its type."""
        if not (new := [address for address in addresses if address not in self.states]):
            return
        nodes = [*map(self.node, new)]
        declared = [each.Value.Value for each in await self.attributes(nodes, _ATTRIBUTES.DataType)]
        types = [kind or node for kind, node in zip(declared, nodes, strict=True)]
        found = zip(
            *[await self.properties([*nodes, *types], name) for name in _STATE_PROPERTIES], strict=True
        )
        names = [state_names(*properties) for properties in found]
        self.states |= {address: names[i] or names[len(new) + i] for i, address in enumerate(new)}

    async def properties(self, nodes: Sequence[ua.NodeId], name: str) -> list[Any]:
        """Return the value of each node's standard property ``name``, or None."""
        step = ua.RelativePathElement(ua.NodeId(_IDS.HasProperty), False, True, ua.QualifiedName(name, 0))
        paths, places = [ua.BrowsePath(node, ua.RelativePath([step])) for node in nodes], {}
        try:
            found = await self.in_batches(
                "browse", paths, self.client.uaclient.translate_browsepaths_to_nodeids
            )
            places = {i: result.Targets[0].TargetId for i, result in enumerate(found) if result.Targets}
        except ua.UaStatusCodeError as error:
            # The smallest servers cannot follow a path, and then have no properties to offer.
            if ends_session(error):
                raise
        values = dict(zip(places, await self.attributes(list(places.values())), strict=True))
        return [values[i].Value.Value if i in values else None for i in range(len(nodes))]
