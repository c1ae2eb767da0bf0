import asyncio
import sys
from contextlib import asynccontextmanager

import pytest

from softsensor.cli import main
from softsensor.live.connectors.opcua.link import OpcUaLink
from softsensor.live.service.cycle import Service
from softsensor.live.settings.file import read_settings

from .rig import Rig, write_file
from .server import PlantServer, furnish


@pytest.fixture(scope="session")
def _one_server(tmp_path_factory):
    server = PlantServer(tmp_path_factory.mktemp("server"))
    yield server
    server.close()


@pytest.fixture
def server(_one_server):
    return _one_server.reset()


@pytest.fixture(scope="session")
def _plain_server(tmp_path_factory):
    server = PlantServer(tmp_path_factory.mktemp("server"), secure=False)
    yield server
    server.close()


@pytest.fixture
def other(server, _plain_server):
    """A second server with the same namespace, which has no certificate."""
    return _plain_server.reset(server.namespace)


@pytest.fixture
def connection(server, tmp_path):
    """Return the settings of a link to the server, with the given keys."""

    def settings(**keys):
        opcua = {"url": server.url, "namespace": server.namespace} | keys
        return read_settings(write_file(tmp_path, {}, opcua)).plant

    return settings


@pytest.fixture
def rigs(tmp_path):
    """Make any number of rigs, each in a folder of its own."""
    made = []
    with asyncio.Runner() as runner:
        yield lambda: made.append(Rig(tmp_path / f"rig{len(made)}", runner)) or made[-1]
    for rig in made:
        rig.close()


@pytest.fixture
def rig(rigs):
    return rigs()


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command line in ``tmp_path``; return its exit status and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["softsensor", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    return call


@pytest.fixture
def running(server, tmp_path):
    """Run a service that writes to the server, with the given keys."""
    furnish(server)

    @asynccontextmanager
    async def run(sensor=None, **keys):
        opcua = {"url": server.url, "namespace": server.namespace, "watchdog": "s=W"} | keys
        settings = read_settings(write_file(tmp_path, {"s": sensor or {}}, opcua, scan="0.1s", backfill="0s"))
        service, stop = Service(settings, OpcUaLink(settings.plant), write=True), asyncio.Event()
        service.open()
        task = asyncio.create_task(service.run(stop))
        try:
            yield service
        finally:
            server.slow = {}
            stop.set()
            await task
            service.close()

    return run
