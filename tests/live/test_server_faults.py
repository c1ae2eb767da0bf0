"""The OPC UA connector on servers that are unfit, strict, small or faulty."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import uatcp_to_binary
from cryptography.hazmat.primitives import serialization

from softsensor.live.clock import to_moment
from softsensor.live.connectors.base import AccessDeniedError, LinkError
from softsensor.live.connectors.opcua import certificates

from .rig import until
from .server import PASSWORD, TYPES, USER, data_value, kept, once

T0 = datetime(2024, 3, 1, tzinfo=UTC)
DAY = to_moment(T0), to_moment(T0 + timedelta(days=1))
STOPPED, RUNNING = ua.LocalizedText("Stopped"), ua.LocalizedText("Running")


async def history(link, address="s=A"):
    return [each async for page in link.history(address, *DAY) for each in page]


def test_a_read_lets_the_server_answer_from_a_cache_of_just_under_a_scan(server, connection):
    server.add("A")
    once(connection(), lambda link: link.read(["s=A"]))
    assert server.max_ages["A"] == 18_000
    once(connection(cache_age="0s"), lambda link: link.read(["s=A"]))
    assert server.max_ages["A"] == 0


@pytest.mark.parametrize(
    ("health", "message"),
    [
        ({"level": 0}, "in maintenance.*ignore_service_level"),
        ({"level": 1}, "has no data"),
        ({"state": ua.ServerState.Suspended.value}, "its state is Suspended"),
        ({"state": 99}, "its state is 99"),
    ],
)
def test_an_unfit_server_gives_no_values_and_keeps_its_one_session(server, connection, health, message):
    server.add("A", 1.0, writable=True)
    server.say(**health)

    async def scenario():
        async with kept(connection()) as (link, value):
            await until(lambda: link._active.attempted)
            for _ in range(3):
                with pytest.raises(LinkError, match=message):
                    await link.read(["s=A"])
            assert await link.write({"s=A": 2.0}) == {}
            server.say(state=0, level=255)
            assert await value() == 2

    asyncio.run(scenario())
    assert len(server.users.logins) == 1


def test_a_small_server_may_leave_its_service_level_at_zero(server, connection):
    server.add("A", 1.0)
    server.say(level=0)
    assert once(connection(ignore_service_level=True), lambda link: link.read(["s=A"]))[0].value == 1


def test_a_refused_password_is_not_tried_again_for_minutes(server, connection, monkeypatch):
    monkeypatch.setenv("DCS_PASSWORD", "wrong")
    waits, sleep = [], asyncio.sleep

    async def short_sleep(seconds):
        waits.extend([seconds] if seconds >= 60 else [])
        await sleep(seconds if seconds < 60 else 0 if len(waits) < 3 else 60)

    async def scenario():
        async with kept(connection(user=USER, password_env="DCS_PASSWORD")) as (link, _):
            await until(lambda: len(waits) == 3)
            with pytest.raises(LinkError, match=r"refused the user.*20 min apart"):
                await link.read([])

    monkeypatch.setattr(
        "softsensor.live.connectors.opcua.connection.asyncio", Patched(asyncio, sleep=short_sleep)
    )
    asyncio.run(scenario())
    assert waits == [300, 600, 1200] and server.users.logins == [USER] * 3


class Patched:
    """A module with some names replaced, for one of its users only."""

    def __init__(self, module, **names):
        vars(self).update(vars(module) | names)


def test_a_password_is_never_sent_readable(other, connection, monkeypatch):
    monkeypatch.setenv("DCS_PASSWORD", PASSWORD)
    with pytest.raises(LinkError, match=r"opcua\.security: .*was not sent"):
        once(connection(url=other.url, user=USER, password_env="DCS_PASSWORD"), None)
    assert other.users.logins == []
    assert once(connection(url=other.url), lambda link: link.read([])) == []


def test_long_node_ids_stay_within_the_servers_stated_message_size(server, connection, monkeypatch):
    names = [f"{'Area.Unit.Module.' * 12}{i}" for i in range(600)]
    server.add(names[-1], 7.0)
    monkeypatch.setattr(server.server.limits, "max_message_size", 2**16)
    readings = once(connection(), lambda link: link.read([f"s={name}" for name in names]))
    assert len(readings) == 600 and readings[-1].value == 7


@pytest.mark.parametrize("code", ["BadTcpMessageTooLarge", "BadRequestTooLarge", "BadResponseTooLarge"])
def test_a_message_that_proves_too_large_is_halved(server, connection, monkeypatch, code):
    server.add("A", 1.0)
    server.record("A", [data_value(float(i), T0 + timedelta(seconds=i)) for i in range(1500)])
    read = server.storage.read_node_history

    def refuse_above(count, most):
        if count > most:
            raise getattr(ua.uaerrors, code)

    monkeypatch.setattr(server, "_count", lambda nodes: refuse_above(len(nodes), 20))
    server.storage.read_node_history = lambda *asked: refuse_above(asked[3], 700) or read(*asked)

    async def work(link):
        return await link.read(["s=A"] * 100), await history(link)

    readings, recorded = once(connection(), work)
    assert [each.value for each in readings] == [1] * 100
    assert [each.value for each in recorded] == list(range(1500))


@pytest.mark.parametrize(("step", "most"), [(0, 5), (1, 102)])
def test_empty_pages_of_history_do_not_go_on_for_ever(server, connection, step, most):
    server.add("A", 1.0)
    server.record("A", [])
    requests = []

    async def empty(*asked):
        requests.append(asked)
        return [], T0 + timedelta(seconds=step * len(requests))

    async def work(link):
        with pytest.raises(LinkError, match="does not advance"):
            await history(link)
        return await link.read(["s=A"])

    server.storage.read_node_history = empty
    assert once(connection(), work)[0].value == 1 and len(requests) <= most


@pytest.mark.parametrize(
    ("code", "error"), [("BadUserAccessDenied", AccessDeniedError), ("BadInternalError", LinkError)]
)
def test_a_refusal_of_history_is_named_and_keeps_the_session(server, connection, monkeypatch, code, error):
    server.add("A", 1.0)

    async def refuse(_):
        return [ua.HistoryReadResult(ua.StatusCode(getattr(ua.StatusCodes, code)))]

    async def work(link):
        with pytest.raises(error, match=code):
            await history(link)
        return await link.read(["s=A"])

    monkeypatch.setattr(server.server.iserver.history_manager, "read_history", refuse)
    assert once(connection(), work)[0].value == 1


@pytest.mark.parametrize(
    ("value", "kind", "properties"),
    [
        (1, TYPES.UInt32, {"EnumStrings": [STOPPED, RUNNING]}),
        (8, TYPES.Int16, {"EnumValues": [ua.EnumValueType(4, STOPPED), ua.EnumValueType(8, RUNNING)]}),
        (True, TYPES.Boolean, {"FalseState": STOPPED, "TrueState": RUNNING}),
    ],
)
def test_a_state_has_its_name_beside_its_number(server, connection, value, kind, properties):
    server.add("A", value, kind, **properties)
    server.add("Count", 1, TYPES.Int32)
    server.record("A", [data_value(value, T0, kind=kind)])
    now, count = once(connection(), lambda link: link.read(["s=A", "s=Count"]))
    [recorded] = once(connection(), history)
    assert (now.value, now.state) == (recorded.value, recorded.state) == (value, "Running")
    assert (count.value, count.state) == (1, "")


def test_a_server_that_cannot_follow_a_path_still_gives_its_integers(server, connection, monkeypatch):
    def refuse(_):
        raise ua.uaerrors.BadServiceUnsupported

    server.add("A", 3, TYPES.Int32)
    monkeypatch.setattr(server.server.iserver.view_service, "translate_browsepaths_to_nodeids", refuse)
    assert once(connection(), lambda link: link.read(["s=A"]))[0].value == 3


def test_a_state_can_have_its_name_from_its_type(connection):
    state = f"nsu=http://opcfoundation.org/UA/;i={ua.ObjectIds.Server_ServerStatus_State}"
    assert once(connection(), lambda link: link.read([state]))[0].state == "Running"


@pytest.mark.parametrize(
    ("code", "quality", "fault"),
    [
        (0x00960000, "Uncertain", "GoodLocalOverride"),
        (0x00000500, "Good", "at its low limit"),
        (0x00000600, "Good", "at its high limit"),
        (0x00000700, "Good", "constant"),
        (0x00000480, "Good", ""),
        (0x40940600, "Uncertain", "UncertainEngineeringUnitsExceeded, at its high limit"),
        (0x808C0500, "Bad", "BadSensorFailure"),
    ],
)
def test_a_forced_input_is_uncertain_and_one_at_a_limit_keeps_its_quality(
    server, connection, code, quality, fault
):
    server.add("A")
    server.kept_numbers["A"] = data_value(1.0, T0, code)
    [reading] = once(connection(), lambda link: link.read(["s=A"]))
    assert (reading.quality, reading.fault) == (quality, fault)


@pytest.fixture
def secure(server, connection):
    settings = connection(security="Basic256Sha256", private_key="pki/own/softsensor.key", timeout="2s")
    certificates.accept(server.certificate, settings.trust)
    return settings


def test_a_server_whose_clock_is_slow_takes_a_new_certificate_or_is_told_apart(server, secure):
    async def by_its_clock(certificate, _):
        if datetime.now(UTC) - behind < certificate.not_valid_before_utc:
            raise ua.uaerrors.BadCertificateTimeInvalid

    server.server.set_certificate_validator(by_its_clock)
    behind = timedelta(hours=23)
    assert once(secure, lambda link: link.read([])) == []
    behind = timedelta(days=400)
    with pytest.raises(LinkError, match="Check the clocks"):
        once(secure, None)


@pytest.mark.parametrize("form", [serialization.Encoding.PEM, serialization.Encoding.DER])
def test_a_key_is_read_by_its_content_whatever_its_name(secure, form):
    certificates.ensure_own(secure.certificate, secure.private_key)
    key = serialization.load_pem_private_key(secure.private_key.read_bytes(), None)
    plain = serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption()
    secure.private_key.write_bytes(key.private_bytes(form, *plain))
    assert once(secure, lambda link: link.read([])) == []


def test_a_server_with_secure_channels_only_is_reached_by_its_trusted_certificate(
    server, other, secure, monkeypatch
):
    open_channel = UaProcessor.open_secure_channel

    def secure_only(self, header, *others):
        if not header.SecurityPolicyURI.endswith("#None"):
            return open_channel(self, header, *others)
        refusal = ua.ErrorMessage(ua.StatusCode(ua.StatusCodes.BadSecurityPolicyRejected), "")
        self._transport.write(uatcp_to_binary(ua.MessageType.Error, refusal))
        self._transport.close()

    monkeypatch.setattr(UaProcessor, "open_secure_channel", secure_only)
    (secure.trust / "0 another.der").write_bytes(other.certificate.public_bytes(serialization.Encoding.DER))
    assert once(secure, lambda link: link.read([])) == []
    for file in secure.trust.iterdir():
        file.unlink()
    with pytest.raises(LinkError, match="copy its certificate into"):
        once(secure, None)
