"""asyncua's server on loopback, in a thread of its own, with the faults of real servers on request."""

import asyncio
import threading
import time
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.binary_server_asyncio import BinaryServer
from asyncua.server.history import HistoryDict

from softsensor.live.connectors.base import LinkError
from softsensor.live.connectors.opcua import certificates
from softsensor.live.connectors.opcua.link import OpcUaLink
from softsensor.live.demo.server import mark_historizing

from .rig import until

GOOD, UNCERTAIN, BAD = 192, 64, 0
USER, PASSWORD = "softsensor", "correct-horse-4711"
TYPES = ua.VariantType


class Users:
    """``logins`` lists the user of each attempt."""

    def __init__(self):
        self.logins = []

    def get_user(self, iserver, username=None, password=None, certificate=None):
        self.logins.append(username)
        return User(role=UserRole.User) if (username, password) in ((None, None), (USER, PASSWORD)) else None


class PlantServer:
    """Each test gets a namespace of its own from ``reset``. ``writes`` lists what clients have written."""

    def __init__(self, folder, secure=True):
        self.secure, self.users, self.slow, self.answers = secure, Users(), {}, {}
        self.loop, self.tests, self.port = asyncio.new_event_loop(), 0, 0
        self.own = folder / "server.der", folder / "server.pem"
        self.certificate = certificates.ensure_own(*self.own, "plant")
        threading.Thread(target=self.loop.run_forever, daemon=True).start()
        self.call(self._start())

    def call(self, work):
        return asyncio.run_coroutine_threadsafe(work, self.loop).result(60)

    async def _start(self):
        self.server = server = Server(user_manager=self.users)
        await server.init()
        await server.set_application_uri(certificates.application_uri(self.certificate))
        policies = [ua.SecurityPolicyType.NoSecurity]
        if self.secure:
            await server.load_certificate(self.own[0])
            await server.load_private_key(self.own[1])
            policies.append(ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt)
        server.set_security_policy(policies)
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        await server.start()
        self.port = server.bserver.port
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        service = server.iserver.attribute_service
        self._read, self._write = service.read, service.write
        self.batches, self.limit, self.kept_numbers, self.max_ages = [], None, {}, {}
        service.read, service.write = self.read, self.write

    def reset(self, namespace=None):
        """``slow`` has the seconds that a node takes to read, and ``answers`` the code for a write to it."""
        self.slow, self.answers, self.max_ages, self.users.logins = {}, {}, {}, []
        self.say(state=0, level=255)
        self.tests += 1
        self.writes, self.batches, self.limit, self.values_only, self.kept_numbers = [], [], None, False, {}
        self.namespace = namespace or f"urn:plant:{self.tests}"
        self.index = self.call(self.server.register_namespace(self.namespace))
        self.server.iserver.history_manager.storage = self.storage = HistoryDict()
        self.server.set_certificate_validator(None)
        return self

    def read(self, params, *user, **named):
        self._count(params.NodesToRead)
        for each in params.NodesToRead:
            if each.AttributeId == ua.AttributeIds.Value:
                self.max_ages[each.NodeId.Identifier] = params.MaxAge
                time.sleep(self.slow.get(each.NodeId.Identifier, 0))
        answers = zip(params.NodesToRead, self._read(params, *user, **named), strict=True)
        return [self.kept_numbers.get(node.NodeId.Identifier, answer) for node, answer in answers]

    async def write(self, params, user):
        if user.role == UserRole.Admin:
            return await self._write(params, user)
        self._count(params.NodesToWrite)
        sent = [each.Value for each in params.NodesToWrite]
        if self.values_only and any(data.SourceTimestamp or data.ServerTimestamp for data in sent):
            return [ua.StatusCode(ua.StatusCodes.BadWriteNotSupported)] * len(sent)
        self.writes += [(each.NodeId.Identifier, each.Value) for each in params.NodesToWrite]
        codes = zip(params.NodesToWrite, await self._write(params, user), strict=True)
        return [self.answers.get(each.NodeId.Identifier, code) for each, code in codes]

    def say(self, state=None, level=None):
        """Set the state and the service level that the server reports."""
        for node, value, kind in [
            (ua.ObjectIds.Server_ServerStatus_State, state, TYPES.Int32),
            (ua.ObjectIds.Server_ServiceLevel, level, TYPES.Byte),
        ]:
            if value is not None:
                self.call(
                    self.server.write_attribute_value(ua.NodeId(node), ua.DataValue(ua.Variant(value, kind)))
                )

    def _count(self, nodes):
        self.batches.append(len(nodes))
        if self.limit and len(nodes) > self.limit:
            raise ua.uaerrors.BadTooManyOperations

    def node(self, name):
        return self.server.get_node(ua.NodeId(name, self.index))

    def add(self, name, value=0.0, kind=TYPES.Double, *, writable=False, unit=None, **properties):
        async def add():
            objects, identity = self.server.nodes.objects, ua.NodeId(name, self.index)
            node = await objects.add_variable(identity, ua.QualifiedName(name, self.index), value, kind)
            await node.set_writable(writable)
            if unit:
                information = ua.EUInformation(DisplayName=ua.LocalizedText(unit))
                await node.add_property(
                    ua.NodeId(f"{name}.EU", self.index), "0:EngineeringUnits", information
                )
            for key, given in properties.items():
                await node.add_property(ua.NodeId(f"{name}.{key}", self.index), f"0:{key}", given)

        self.call(add())

    def set(self, name, value, status="Good", kind=TYPES.Double):
        data = data_value(value, datetime.now(UTC), status, kind)
        self.call(self.server.write_attribute_value(ua.NodeId(name, self.index), data))

    def get(self, name):
        return self.call(self.node(name).read_value())

    def record(self, name, values):
        """Give a node the history ``values``, a list of what ``data_value`` makes."""
        self.call(mark_historizing(self.node(name)))
        self.storage._datachanges[ua.NodeId(name, self.index)] = list(values)

    def renumber(self):
        """Give the namespace a new index, and its old one to another, as some servers do at a restart."""

        async def renumber():
            names = await self.server.get_namespace_array()
            names[self.index], self.index = f"{self.namespace}:other", len(names)
            await self.server.nodes.namespace_array.write_value([*names, self.namespace])

        self.call(renumber())

    def pause(self, seconds):
        self.loop.call_soon_threadsafe(time.sleep, seconds)

    def go_down(self):
        self.call(self.server.bserver.stop())

    def come_back(self):
        server = self.server
        server.bserver = BinaryServer(server.iserver, "127.0.0.1", self.port, server.limits)
        server.bserver.set_policies(server._policies)
        self.call(server.bserver.start())

    def sessions(self):
        found = (client.processor.session for client in self.server.bserver.clients if client.processor)
        return [session for session in found if session]

    def close(self):
        self.call(self.server.stop())
        self.loop.call_soon_threadsafe(self.loop.stop)


def data_value(value, when, status="Good", kind=TYPES.Double):
    code = getattr(ua.StatusCodes, status) if isinstance(status, str) else status
    return ua.DataValue(ua.Variant(value, kind), ua.StatusCode(code), when)


def once(settings, work):
    """Connect, and return what ``work`` makes of the link."""

    async def session():
        link = OpcUaLink(settings)
        async with link.connected():
            return await work(link)

    return asyncio.run(session())


@asynccontextmanager
async def kept(settings):
    """Give a link that reconnects, and a function that reads the node A or else gives None."""
    link = OpcUaLink(settings)
    task = asyncio.create_task(link.keep_connected(lambda: None))

    async def value():
        with suppress(LinkError):
            return (await link.read(["s=A"]))[0].value

    try:
        yield link, value
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


def furnish(server):
    for tag, value in {"A": 50.0, "B": 80.0, "F": 1.0, "Beat": 0.0}.items():
        server.add(tag, value)
    for name, kind in {"s.PV": TYPES.Float, "s.Q": TYPES.Byte, "W": TYPES.Int16}.items():
        server.add(name, 0, kind, writable=True)


def codes(server):
    return [data.Value.Value for name, data in server.writes if name == "s.Q"]


async def says(server, code):
    await until(lambda: codes(server)[-1:] == [code])
