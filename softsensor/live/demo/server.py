"""The simulated plant's control system, as an OPC UA server on loopback, and its laboratory, as SQLite."""

import math
import sqlite3
from collections import deque
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from asyncua import Node, Server, ua

from softsensor.historian.timestamps.microseconds import HOUR, MINUTE
from softsensor.live.clock import to_datetime
from softsensor.live.connectors.opcua import certificates
from softsensor.live.demo.column import TAGS, RunningColumn

NAMESPACE = "urn:softsensor:demo"
LAB_EVERY, LAB_DELAY = 2 * HOUR, HOUR
_MINUTES_KEPT = 48 * 60


async def mark_historizing(node: Node) -> None:
    """Say that a node's history is kept. The server answers requests for history only on such nodes."""
    await node.write_attribute(ua.AttributeIds.Historizing, ua.DataValue(True))
    for level in (ua.AttributeIds.AccessLevel, ua.AttributeIds.UserAccessLevel):
        await node.set_attr_bit(level, ua.AccessLevel.HistoryRead)


class SimulatedPlant:
    def __init__(self, column: RunningColumn, folder: Path) -> None:
        self.column, self._folder = column, folder
        self.laboratory = folder / "laboratory.db"
        self._server = Server()
        self._nodes: dict[str, ua.NodeId] = {}
        self._in_analysis: deque[tuple[int, dict[str, float]]] = deque()
        self._execute("create table results (id text, analysis text, sampled text, value real, arrived text)")

    async def start(self, sensors: Sequence[str]) -> str:
        """Start the server, with nodes for the sensors and a certificate that they trust; return its URL."""
        server, own, key = self._server, self._folder / "server.der", self._folder / "server.pem"
        certificate = certificates.ensure_own(own, key, "column")
        certificates.accept(certificate, self._folder / "pki/trusted")
        await server.init()
        await server.set_application_uri(certificates.application_uri(certificate))
        await server.load_certificate(own)
        await server.load_private_key(key)
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        index, types = await server.register_namespace(NAMESPACE), ua.VariantType
        recorded = {f"{tag}.PV": types.Float for tag in TAGS} | {"DCS.Counter": types.Int32}
        written = {f"{name}.PV": types.Float for name in sensors} | {
            f"{name}.Q": types.Byte for name in sensors
        }
        for name, kind in (recorded | written | {"SS.Watchdog": types.Int16}).items():
            node = await server.nodes.objects.add_variable(ua.NodeId(name, index), f"{index}:{name}", 0, kind)
            self._nodes[name] = node.nodeid
            if name in recorded:
                await mark_historizing(node)
                await server.iserver.history_manager.storage.new_historized_node(
                    node.nodeid, None, _MINUTES_KEPT
                )
            else:
                await node.set_writable()
        await server.start()
        return f"opc.tcp://127.0.0.1:{server.bserver.port}"

    async def stop(self) -> None:
        await self._server.stop()

    async def advance(self, time: int) -> None:
        """Run the plant for the minute that ends at ``time``, and publish its readings and results."""
        self.column.advance()
        values = {
            f"{tag}.PV": ua.Variant(value, ua.VariantType.Float)
            for tag, value in self.column.readings().items()
        }
        values["DCS.Counter"] = ua.Variant(time // MINUTE % 2**15, ua.VariantType.Int32)
        for name, variant in values.items():
            code = ua.StatusCodes.BadSensorFailure if math.isnan(variant.Value) else ua.StatusCodes.Good
            data = ua.DataValue(variant, ua.StatusCode(code), to_datetime(time))
            await self._server.write_attribute_value(self._nodes[name], data)
            await self._server.iserver.history_manager.storage.save_node_value(self._nodes[name], data)
        if time % LAB_EVERY < MINUTE:
            self._in_analysis.append((time, self.column.sample()))
        if self._in_analysis and self._in_analysis[0][0] + LAB_DELAY <= time:
            sampled, results = self._in_analysis.popleft()
            for analysis, value in results.items():
                times = (to_datetime(moment).isoformat(" ") for moment in (sampled, time))
                row = f"S{sampled // LAB_EVERY % 10_000}", analysis, value, *times
                self._execute(
                    "insert into results (id, analysis, value, sampled, arrived) values (?, ?, ?, ?, ?)", row
                )

    def _execute(self, statement: str, parameters: Sequence[object] = ()) -> None:
        with closing(sqlite3.connect(self.laboratory)) as connection, connection:
            connection.execute(statement, parameters)
