"""Against node-opcua, which shares no code with asyncua. ``.ci/live-peers`` installs it and runs these."""

import asyncio
import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

from softsensor.live.clock import read_moment
from softsensor.live.connectors.base import LinkError
from softsensor.live.connectors.opcua import certificates
from softsensor.live.connectors.opcua.connecting import open_session, server_certificate
from softsensor.live.connectors.opcua.link import OpcUaLink
from softsensor.live.process import serve
from softsensor.live.service.cycle import Service
from softsensor.live.settings.file import read_settings

from ..rig import until, write_file
from ..server import PASSWORD, USER, kept, once

MODULES = os.environ.get("SOFTSENSOR_NODE_MODULES")
pytestmark = pytest.mark.skipif(not MODULES, reason="needs node-opcua; run .ci/live-peers")


class Peer:
    def __init__(self, folder):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.folder, self.port = folder, probe.getsockname()[1]
        self.url = f"opc.tcp://127.0.0.1:{self.port}"

    def start(self, spare=0):
        command = ["node", Path(__file__).with_name("server.js"), str(self.port), self.folder, str(spare)]
        environment = {**os.environ, "NODE_PATH": MODULES, "DCS_PASSWORD": PASSWORD, "HOME": str(self.folder)}
        log = self.folder / "log"
        with log.open("w") as output:
            self.process = subprocess.Popen(command, env=environment, stdout=output, stderr=output)
        asyncio.run(until(lambda: "ready\n" in log.read_text() or self.process.poll() is not None, 300))
        assert self.process.poll() is None, log.read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture(scope="module")
def peer(tmp_path_factory):
    peer = Peer(tmp_path_factory.mktemp("node-opcua"))
    try:
        peer.start()
        yield peer
    finally:
        peer.kill()


@pytest.fixture
def plant(peer, tmp_path):
    return read_settings(write_file(tmp_path, {}, {"url": peer.url})).plant


def test_a_thousand_nodes_pass_a_limit_of_five_hundred(plant):
    async def work(link):
        assert await link.write({f"s=N{i}": i + 0.5 for i in range(1000)}) == {}
        return await link.read([*(f"s=N{i}" for i in range(1000)), "s=Broken"])

    *readings, broken = once(plant, work)
    assert [reading.value for reading in readings] == [i + 0.5 for i in range(1000)]
    assert (broken.value, broken.quality, broken.fault) == (None, "Bad", "BadSensorFailure")


def test_history_comes_whole(plant):
    async def work(link):
        start, end = (read_moment(f"2024-03-0{day} 00:00Z", None) for day in (1, 2))
        values = [each.value async for page in link.history("s=Recorded", start, end) for each in page]
        return values, (await link.last_before("s=Recorded", end)).value, await link.last_before("s=A", end)

    assert once(plant, work) == (list(range(15_000)), 14_999, None)


def test_a_service_runs_encrypted_once_both_sides_trust_each_other(peer, tmp_path, monkeypatch):
    opcua = {"url": peer.url, "security": "Basic256Sha256", "user": USER, "password_env": "DCS_PASSWORD"}
    settings = read_settings(write_file(tmp_path, opcua=opcua | {"watchdog": "s=Watchdog"}, scan="0.2s"))
    plant, outputs = settings.plant, ["s=s.PV", "s=s.Q", "s=Watchdog"]
    monkeypatch.setenv("DCS_PASSWORD", "wrong")
    with pytest.raises(LinkError, match="softsensor live trust"):
        once(plant, None)
    certificates.accept(asyncio.run(server_certificate(plant)), plant.trust)
    with pytest.raises(LinkError, match="refused our certificate"):
        once(plant, None)
    [ours] = (peer.folder / "pki/rejected").iterdir()
    shutil.move(ours, peer.folder / "pki/trusted/certs")

    async def login_is_refused():
        with pytest.raises(LinkError) as refusal:
            await open_session(plant)
        return "refused the user" in str(refusal.value)

    asyncio.run(until(login_is_refused, 60))
    monkeypatch.setenv("DCS_PASSWORD", PASSWORD)

    async def work(link):
        service, stop = Service(settings, OpcUaLink(plant), write=True), asyncio.Event()
        running = asyncio.create_task(serve(service, stop))
        await until(lambda: service.status.watchdog > 2)
        during = await link.read(outputs)
        stop.set()
        await running
        return during, await link.read(outputs)

    (estimate, status, watchdog), after = once(plant, work)
    assert estimate.value == pytest.approx(10, abs=0.5) and status.value in (64, 192) and watchdog.value > 2
    assert after[1].value == 0


def test_a_device_that_takes_six_seconds_gives_bad_within_the_same_session(peer, tmp_path):
    sensor = {"inputs": {"B": "s=Slow", "*": "s={tag}"}, "run_when": "Pump = Running"}
    settings = read_settings(
        write_file(tmp_path, {"s": sensor}, {"url": peer.url}, scan="0.2s", backfill="0s")
    )

    async def work(link):
        async def is_good():
            return (await link.read(["s=s.Q"]))[0].value == 192

        async def is_bad():
            return (await link.read(["s=s.Q"]))[0].value == 0

        service, stop = Service(settings, OpcUaLink(settings.plant), write=True), asyncio.Event()
        running = asyncio.create_task(serve(service, stop))
        await until(is_good)
        session = service.plant._active.session
        await link.write({"s=Delay": 6.0})
        await until(is_bad)
        await link.write({"s=Delay": 0.0})
        await until(is_good)
        assert service.plant._active.session is session
        stop.set()
        await running

    once(settings.plant, work)


def test_ten_crashes_do_not_lock_the_client_out(plant):
    plant = plant.model_copy(update={"timeout": 2_000_000})

    async def scenario():
        for _ in range(10):
            client = await open_session(plant)
            client.disconnect_socket()
        async with kept(plant) as (_, value):
            return await until(value, 30)

    assert asyncio.run(scenario()) == 50


def test_after_a_restart_that_renumbers_the_link_is_back_within_ten_seconds(peer, plant):
    async def scenario():
        async with kept(plant) as (_, value):
            assert await until(value) == 50
            peer.kill()
            assert await value() is None
            await asyncio.to_thread(peer.start, spare=1)
            return await until(value, 10)

    assert asyncio.run(scenario()) == 50
