"""The OPC UA connector against asyncua's server, and the ways in which servers and libraries misbehave."""

import asyncio
import logging
import math
import time
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import Client, ua
from asyncua.ua.ua_binary import struct_to_binary

from softsensor.live.clock import to_moment
from softsensor.live.connectors.base import LinkError
from softsensor.live.connectors.opcua import certificates, history

from .rig import until
from .server import PASSWORD, TYPES, USER, data_value, kept, once

T0 = datetime(2024, 3, 1, tzinfo=UTC)


@pytest.mark.parametrize("restart", [True, False])
def test_renumbered_namespaces_never_give_another_tags_value(server, connection, restart):
    server.add("A", 1.0)

    async def scenario():
        async with kept(connection()) as (_, value):
            assert await until(value) == 1
            if restart:
                server.go_down()
            server.set("A", 666.0)
            server.renumber()
            server.add("A", 2.0)
            if restart:
                assert await value() is None
                server.come_back()
            assert await until(value) == 2

    asyncio.run(scenario())


def test_a_pause_costs_the_link_only_for_its_length_and_leaves_one_session(server, connection):
    server.add("A", 1.0)

    async def scenario():
        async with kept(connection(timeout="0.5s")) as (_, value):
            await until(value)
            server.pause(1.5)
            assert await value() is None
            assert await until(value) == 1
            await until(lambda: len(server.sessions()) == 1)

    asyncio.run(scenario())


@pytest.mark.slow
def test_the_link_is_back_within_ten_seconds_however_long_the_server_was_away(server, connection):
    server.add("A", 1.0)

    async def scenario():
        async with kept(connection()) as (_, value):
            await until(value)
            server.go_down()
            await asyncio.sleep(8)
            server.come_back()
            assert await until(value, seconds=10) == 1

    asyncio.run(scenario())


def test_the_session_is_short_lived_and_polls_without_subscriptions(server, connection):
    server.add("A", 1.0)

    async def work(link):
        await link.read(["s=A"])
        subscriptions = server.server.iserver.subscription_service.subscriptions
        return [session.session_timeout for session in server.sessions()], len(subscriptions)

    assert once(connection(), work) == ([15], 0)


@pytest.mark.parametrize("stated", [True, False])
def test_requests_are_split_by_the_servers_limit(server, connection, stated):
    names = [f"N{i}" for i in range(25)]
    for name in names:
        server.add(name, writable=True)
    limits = ["MaxNodesPerRead", "MaxNodesPerWrite"] if stated else []
    nodes = [getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_{name}") for name in limits]

    def state(limit):
        for node in nodes:
            server.call(server.server.get_node(node).write_value(ua.Variant(limit, TYPES.UInt32)))

    async def work(link):
        assert await link.write({f"s={name}": float(i) for i, name in enumerate(names)}) == {}
        return [reading.value for reading in await link.read([f"s={name}" for name in names])]

    state(10)
    server.limit, server.batches = 10, []
    try:
        assert once(connection(), work) == list(range(25))
    finally:
        state(0)
    assert (max(server.batches) <= 10) == stated


def test_quality_comes_with_each_value_and_a_bad_number_is_no_number(server, connection):
    for name in ("good", "uncertain", "bad", "nan"):
        server.add(name, 1.0)
    server.add("state", "Running", TYPES.String)
    server.add("array", [1.0, 2.0])
    server.set("uncertain", 2.0, "UncertainLastUsableValue")
    server.set("nan", math.nan)
    server.kept_numbers["bad"] = data_value(3.0, T0, "BadSensorFailure")
    names = ["good", "uncertain", "bad", "nan", "state", "array", "absent"]
    readings = once(connection(), lambda link: link.read([f"s={name}" for name in names]))
    nothing = (None, "Bad")
    expected = [(1, "Good"), (2, "Uncertain"), nothing, nothing, ("Running", "Good"), nothing, nothing]
    assert [reading[:2] for reading in readings] == expected
    assert readings[2].fault == "BadSensorFailure"


def test_a_write_has_the_nodes_own_type_and_is_never_nan(server, connection):
    kinds = {
        "float": TYPES.Float,
        "byte": TYPES.Byte,
        "nan": TYPES.Double,
        "huge": TYPES.Float,
        "int": TYPES.Int32,
    }
    for name, kind in kinds.items():
        server.add(name, 0, kind, writable=True)
    server.add("locked")
    values = {
        "float": 0.25,
        "byte": 192,
        "nan": math.nan,
        "huge": 1e39,
        "int": 0.4,
        "locked": 1.0,
        "absent": 1.0,
    }
    refused = once(
        connection(), lambda link: link.write({f"s={name}": value for name, value in values.items()})
    )
    assert set(refused) == {"s=nan", "s=huge", "s=int", "s=locked", "s=absent"}
    assert [server.get(name) for name in kinds] == [0.25, 192, 0, 0, 0]


def test_a_write_is_the_value_alone_as_some_controllers_demand(server, connection, monkeypatch):
    server.add("out", writable=True)
    server.values_only, sent = True, []

    async def plainly():
        async with Client(server.url) as client:
            await client.get_node(ua.NodeId("out", server.index)).write_value(1.0)

    async def work(link):
        write = link._active.session.client.uaclient.write
        monkeypatch.setattr(
            link._active.session.client.uaclient, "write", lambda p: sent.append(p) or write(p)
        )
        return await link.write({"s=out": 2.0})

    with pytest.raises(ua.uaerrors.BadWriteNotSupported):
        asyncio.run(plainly())
    assert once(connection(), work) == {}
    # The first byte on the wire has a bit for each field that is present, and the lowest is the value's.
    assert struct_to_binary(sent[0].NodesToWrite[0].Value)[0] == 1
    assert once(connection(write_timestamps=True), work) == {"s=out": "BadWriteNotSupported"}


def test_each_side_has_to_trust_the_other_and_each_refusal_says_how(server, connection):
    server.add("A", 1.0)
    settings = connection(security="Basic256Sha256")

    async def work(link):
        return (await link.read(["s=A"]))[0].value, link._active.session.client.security_policy.Mode

    async def refuse(*_):
        raise ua.uaerrors.BadCertificateUntrusted

    with pytest.raises(
        LinkError, match=f"{certificates.thumbprint(server.certificate)}.*softsensor live trust"
    ):
        once(settings, work)
    certificates.accept(certificates.ensure_own(settings.certificate, settings.private_key), settings.trust)
    with pytest.raises(LinkError, match="is not trusted"):
        once(settings, work)
    certificates.accept(server.certificate, settings.trust)
    assert once(settings, work) == (1, ua.MessageSecurityMode.SignAndEncrypt)
    assert settings.private_key.stat().st_mode & 0o077 == 0
    server.server.set_certificate_validator(refuse)
    with pytest.raises(LinkError, match=r"refused our certificate.*softsensor\.der"):
        once(settings, work)


def test_a_login_is_checked_and_its_password_is_logged_nowhere(server, connection, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    settings = connection(user=USER, password_env="DCS_PASSWORD")
    monkeypatch.setenv("DCS_PASSWORD", PASSWORD)
    assert once(settings, lambda link: link.read([])) == []
    monkeypatch.setenv("DCS_PASSWORD", f"{PASSWORD}!")
    with pytest.raises(LinkError, match="refused the user 'softsensor'") as refusal:
        once(settings, lambda link: link.read([]))
    assert PASSWORD not in caplog.text + str(refusal.value)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"namespace": "urn:typo"}, "opcua.namespace: The server has no namespace 'urn:typo'"),
        ({"security": "Aes256Sha256RsaPss"}, "It offers: Basic256Sha256, none"),
    ],
)
def test_a_setting_that_the_server_cannot_meet_names_its_key(connection, keys, message):
    with pytest.raises(LinkError, match=message):
        once(connection(**keys), lambda link: link.read([]))


def read_history(settings, start, end):
    async def work(link):
        return [each async for page in link.history("s=A", to_moment(start), to_moment(end)) for each in page]

    return once(settings, work)


def test_history_longer_than_the_servers_cap_comes_whole(server, connection):
    server.add("A")
    server.record("A", [data_value(float(i), T0 + timedelta(seconds=i)) for i in range(15_000)])
    readings = read_history(connection(), T0, T0 + timedelta(days=1))
    assert [reading.value for reading in readings] == list(range(15_000))


@pytest.mark.parametrize(("page", "cap"), [(4, 100), (100, 5), (7, 7), (1, 100)])
def test_no_value_is_lost_or_repeated_at_the_edge_of_a_page(server, connection, monkeypatch, page, cap):
    # Three values share each time, and two of them are equal.
    recorded = [(float(i - (i % 3 == 1)), T0 + timedelta(seconds=i // 3)) for i in range(60)]
    server.add("A")
    server.record("A", [data_value(*each) for each in recorded])
    server.storage.max_history_data_response_size = cap
    monkeypatch.setattr(history, "PAGE_SIZE", page)
    readings = read_history(connection(), T0 + timedelta(seconds=1), T0 + timedelta(seconds=18))
    assert [(each.value, each.time) for each in readings] == [(v, to_moment(t)) for v, t in recorded[3:57]]


def test_the_value_in_force_is_found_and_a_node_without_history_has_none(server, connection):
    server.add("A")
    server.add("B")
    server.record("A", [data_value(float(day), T0 + timedelta(days=day)) for day in range(5)])

    async def work(link):
        moment = to_moment(T0 + timedelta(days=2.5))
        return (await link.last_before("s=A", moment)).value, await link.last_before("s=B", moment)

    assert once(connection(), work) == (2, None)


def test_the_plants_clock_comes_with_each_read(connection):
    async def work(link):
        await link.read([])
        return link.plant_time / 1e6

    assert once(connection(), work) == pytest.approx(time.time(), abs=30)
