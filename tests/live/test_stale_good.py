"""The whole service on real servers: whatever fails, the plant's status node must not keep its Good."""

import asyncio
import time
from contextlib import asynccontextmanager

import pytest
from asyncua import ua

from .rig import until
from .server import BAD, GOOD, TYPES, UNCERTAIN, codes, furnish, says


# At two seconds, the session is lost as well.
@pytest.mark.parametrize("seconds", [0.6, pytest.param(2, marks=pytest.mark.slow)])
def test_an_input_that_is_slow_to_read_gives_bad(server, running, seconds):
    async def scenario():
        async with running(timeout="0.5s"):
            await says(server, GOOD)
            server.slow["B"] = seconds
            await says(server, BAD)
            server.slow = {}
            await says(server, GOOD)

    asyncio.run(scenario())


def test_the_good_of_a_crashed_service_is_withdrawn_before_the_first_read(server, running):
    server.set("s.Q", GOOD, kind=TYPES.Byte)

    async def scenario():
        async with running():
            await says(server, GOOD)

    asyncio.run(scenario())
    assert codes(server)[0] == BAD


@pytest.mark.parametrize("health", [{"level": 0}, {"level": 1}, {"state": ua.ServerState.Failed.value}])
def test_an_unfit_server_is_told_bad_within_its_one_session(server, running, health):
    async def scenario():
        async with running() as service:
            await says(server, GOOD)
            server.say(**health)
            await says(server, BAD)
            assert server.url in await until(lambda: service.status.sensors["s"].reason)
            server.say(state=0, level=255)
            await says(server, GOOD)

    asyncio.run(scenario())
    assert len(server.users.logins) == 1


def test_a_write_that_fails_as_a_whole_gives_bad(server, running, monkeypatch):
    count = server._count

    def refuse_the_estimate(nodes):
        if nodes[0].NodeId.Identifier == "s.PV":
            raise ua.uaerrors.BadResourceUnavailable
        count(nodes)

    async def scenario():
        async with running() as service:
            await says(server, GOOD)
            monkeypatch.setattr(server, "_count", refuse_the_estimate)
            await says(server, BAD)
            await until(lambda: "BadResourceUnavailable" in service.status.sensors["s"].reason)

    asyncio.run(scenario())


def test_a_clamped_write_and_a_forced_input_are_uncertain_and_named(server, running):
    async def scenario():
        async with running() as service:
            await says(server, GOOD)
            server.answers["s.PV"] = ua.StatusCode(ua.StatusCodes.GoodClamped)
            await until(lambda: "clamps s=s.PV" in service.status.sensors["s"].reason)
            since, count = len(codes(server)), service.status.watchdog
            await until(lambda: service.status.watchdog > count + 2)
            assert set(codes(server)[since:]) == {UNCERTAIN}
            server.answers = {}
            await says(server, GOOD)
            server.set("A", 50.0, "GoodLocalOverride")
            await says(server, UNCERTAIN)
            await until(lambda: "s=A (GoodLocalOverride)" in " ".join(service.status.notes))

    asyncio.run(scenario())


@pytest.mark.parametrize("condition", ["Pump = Running", "Pump = 1", "Pump != Stopped"])
def test_a_run_condition_knows_a_state_by_its_name_and_its_number(server, running, condition):
    server.add(
        "Pump", 1, TYPES.UInt32, EnumStrings=[ua.LocalizedText("Stopped"), ua.LocalizedText("Running")]
    )

    async def scenario():
        async with running({"run_when": condition}):
            await says(server, GOOD)
            server.set("Pump", 0, kind=TYPES.UInt32)
            await says(server, BAD)

    asyncio.run(scenario())


@pytest.mark.parametrize("fault", ["no data", "degraded", "frozen", "down"])
def test_the_standby_takes_over_and_the_server_that_is_left_says_bad(server, other, running, fault):
    furnish(other)
    other.set("A", 50.5)
    beating = [server, other]

    async def beat():
        for count in range(10**6):
            for each in beating:
                each.set("Beat", float(count))
            await asyncio.sleep(0.05)

    async def scenario():
        beats = asyncio.create_task(beat())
        async with running(standby_url=other.url, heartbeat="s=Beat", stale_after="2s") as service:
            await says(server, GOOD)
            assert other.writes == []
            if fault == "down":
                server.go_down()
            elif fault == "frozen":
                beating.remove(server)
            else:
                server.say(level=1 if fault == "no data" else 100)
            try:
                await says(other, GOOD)
                assert other.get("s.PV") - server.get("s.PV") == pytest.approx(0.25, abs=0.05)
                if fault == "down":
                    await until(lambda: "No server stands by" in " ".join(service.status.notes))
                else:
                    assert codes(server)[-1] == BAD
            finally:
                if fault == "down":
                    server.come_back()
            server.say(level=255)
            await until(lambda: not service.status.notes)
            assert service.plant._active.settings.url == other.url
        beats.cancel()

    asyncio.run(scenario())


def test_a_service_starts_on_the_standby_while_the_first_server_is_down(server, other, running):
    furnish(other)

    async def scenario():
        async with running(standby_url=other.url):
            await says(other, GOOD)

    server.go_down()
    try:
        asyncio.run(scenario())
    finally:
        server.come_back()


def test_a_fault_of_both_servers_causes_no_hopping_between_them(server, other, running, monkeypatch, caplog):
    furnish(other)

    def refuse_the_inputs(nodes):
        if nodes[0].NodeId.Identifier == "A":
            raise ua.uaerrors.BadResourceUnavailable

    for each in (server, other):
        monkeypatch.setattr(each, "_count", refuse_the_inputs)

    async def scenario():
        async with running(standby_url=other.url) as service:
            await says(other, BAD)
            cycles = service.cycles
            await until(lambda: service.cycles > cycles + 5)

    asyncio.run(scenario())
    assert caplog.text.count("Changed over") == 1


async def cycles_pass(service, count):
    start = service.cycles
    await until(lambda: service.cycles >= start + count)


@asynccontextmanager
async def beating(*servers):
    async def beat():
        while True:
            for each in servers:
                each.set("Beat", time.monotonic())
            await asyncio.sleep(0.05)

    task = asyncio.create_task(beat())
    try:
        yield
    finally:
        task.cancel()


def test_an_input_at_its_limit_is_named_and_stays_good(server, running):
    async def scenario():
        async with running() as service:
            await says(server, GOOD)
            since = len(codes(server))
            server.set("A", 50.0, 0x0600)
            await until(lambda: "s=A (at its high limit)" in " ".join(service.status.notes))
            await cycles_pass(service, 2)
            assert set(codes(server)[since:]) == {GOOD}

    asyncio.run(scenario())


def test_a_standby_that_has_long_been_frozen_never_gets_good(server, other, running):
    furnish(other)

    async def scenario():
        async with beating(server), running(standby_url=other.url, heartbeat="s=Beat") as service:
            await says(server, GOOD)
            server.say(level=1)
            await says(other, BAD)
            await cycles_pass(service, 3)

    asyncio.run(scenario())
    assert set(codes(other)) == {BAD}


@pytest.mark.parametrize("fault", ["refused writes", "no source"])
def test_a_server_that_answers_to_no_purpose_is_left_even_for_a_degraded_one(server, other, running, fault):
    furnish(other)
    other.say(level=100)

    async def scenario():
        async with running(standby_url=other.url) as service:
            await says(server, GOOD)
            if fault == "refused writes":
                server.answers["s.PV"] = ua.StatusCode(ua.StatusCodes.BadCommunicationError)
            for tag in "ABF" if fault == "no source" else "":
                server.set(tag, 1.0, "BadNoCommunication")
            await says(other, GOOD)
            await cycles_pass(service, 3)
            assert (codes(server)[-1], codes(other)[-1]) == (BAD, GOOD)
            server.answers = {}
            for tag, value in {"A": 50.0, "B": 80.0, "F": 1.0}.items():
                server.set(tag, value)
            other.say(level=0)
            await says(server, GOOD)
            assert codes(other)[-1] == BAD

    asyncio.run(scenario())


@pytest.mark.parametrize("watchdog", ["s=W", "none"])
def test_a_good_that_was_left_on_the_standby_is_withdrawn(server, other, running, watchdog):
    furnish(other)
    other.set("s.Q", GOOD, kind=TYPES.Byte)

    async def scenario():
        async with running(standby_url=other.url, timeout="0.5s", watchdog=watchdog):
            await says(other, BAD)
            await says(server, GOOD)

    asyncio.run(scenario())
    assert [name for name, _ in other.writes] == ["s.Q"]


@pytest.mark.parametrize("watchdog", ["s=W", "none"])
def test_a_standby_that_shows_the_same_nodes_is_not_told_bad(server, running, watchdog):
    async def scenario():
        async with running(standby_url=f"{server.url}/twin", timeout="0.5s", watchdog=watchdog) as service:
            await says(server, GOOD)
            since = len(codes(server))
            await cycles_pass(service, 20)
            assert service.plant.standby and set(codes(server)[since:]) == {GOOD}

    asyncio.run(scenario())


@pytest.mark.parametrize("place", ["in use", "standing by"])
def test_a_server_that_reloads_its_namespaces_gets_no_write_to_anothers_node(server, other, running, place):
    furnish(other)
    reloading = server if place == "in use" else other

    async def scenario():
        async with running(standby_url=other.url) as service:
            await says(server, GOOD)
            await until(lambda: service.plant.standby)
            reloading.say(state=ua.ServerState.NoConfiguration.value)
            await until(lambda: service.status.notes)
            if reloading is server:
                other.say(level=0)
            reloading.renumber()
            furnish(reloading)
            await until(lambda: len(reloading.users.logins) == 2)
            reloading.say(state=0)
            if reloading is other:
                server.say(level=0)
            await until(lambda: reloading.get("s.Q") == GOOD)

    asyncio.run(scenario())


def test_a_stop_during_a_reconnection_still_writes_bad(server, running):
    async def scenario():
        async with running() as service:
            await says(server, GOOD)
            server.go_down()
            await until(lambda: service.status.problems)
            server.come_back()

    asyncio.run(scenario())
    assert server.get("s.Q") == BAD
