"""Opening one session with a server, and saying in plain words why that failed."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from softsensor.historian.timestamps.microseconds import SECOND
from softsensor.live.connectors.base import LinkError, LoginRefusedError
from softsensor.live.connectors.opcua import certificates
from softsensor.live.settings.schema import OpcUaSettings

# asyncua logs whole requests, passwords among them, and a traceback for each failure that is explained here.
logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)

# A crashed client's session holds one of the server's few places until it expires, so it is kept short.
_SESSION_TIMEOUTS = 3
_LOGIN_REFUSALS = ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignature")
_CERTIFICATE_REFUSALS = ("BadCertificate", "BadSecurityChecksFailed")
_SESSION_ENDS = (
    *(
        "BadSession",
        "BadSecureChannel",
        "BadSecurityChecks",
        "BadTcp",
        "BadConnectionClosed",
        "BadSequenceNumber",
    ),
    *("BadDisconnect", "BadShutdown"),
)
_LARGEST_MESSAGE = 4 * 2**20
# A refused secure channel can surface from asyncua as a failed assertion.
FAILURES = (OSError, ua.UaError, AssertionError)


class CarefulClient(Client):
    """A client that sends no readable password, and remembers how large a message the server takes."""

    largest_message = _LARGEST_MESSAGE

    async def send_hello(self) -> None:
        answer = await self.uaclient.send_hello(
            self.server_url.geturl(), self.max_messagesize, self.max_chunkcount
        )
        if isinstance(answer, ua.UaStatusCodeError):
            raise answer
        stated = answer.MaxMessageSize, answer.MaxChunkCount * answer.ReceiveBufferSize
        # A tenth is left for headers, padding and signatures.
        self.largest_message = min(filter(None, (*stated, _LARGEST_MESSAGE))) * 9 // 10

    async def activate_session(self, username: str | None = None, *others: Any, **named: Any) -> Any:
        # This is asked of the session itself, since the list of endpoints before it may say otherwise.
        if username and self.security_policy.Mode != ua.MessageSecurityMode.SignAndEncrypt:
            cipher = self.server_policy(ua.UserTokenType.UserName).SecurityPolicyUri
            if cipher in (None, "", _policy("none").URI) or not self.security_policy.peer_certificate:
                raise LinkError(
                    'opcua.security: With "none", this server would get the password as readable text, so it '
                    "was not sent. Turn on a security policy in the server and here, or leave out the user."
                )
        return await super().activate_session(username, *others, **named)


class _NoDiscoveryError(LinkError):
    """The server listens, but will not list its endpoints over a channel without security."""


async def open_session(settings: OpcUaSettings) -> CarefulClient:
    """Return a connected client, which will never reconnect by itself."""
    if settings.security == "none":
        await _endpoint(settings)
        return await _connect(settings, None)
    certificates.ensure_own(settings.certificate, settings.private_key)
    try:
        presented = await server_certificate(settings)
    except _NoDiscoveryError as error:
        return await _connect_to_trusted(settings, error)
    return await _connect(settings, presented)


async def _connect_to_trusted(settings: OpcUaSettings, problem: LinkError) -> CarefulClient:
    """Try each accepted certificate on a server that does not show its own."""
    for certificate in certificates.trusted(settings.trust):
        try:
            return await _connect(settings, certificate)
        except LoginRefusedError:
            raise
        except LinkError as error:
            problem = LinkError(
                f"{error} Or else its own certificate, which it does not show, is not in {settings.trust}."
            )
    raise problem


async def _connect(settings: OpcUaSettings, server: x509.Certificate | None) -> CarefulClient:
    client = _client(settings)
    if settings.user is not None and settings.password is not None:
        client.set_user(settings.user)
        client.set_password(settings.password.reveal())
    if server is not None:
        await _secure(client, settings, server)
    try:
        await client.connect()
    except LinkError:
        raise
    except FAILURES as error:
        locks = settings.user is not None and _cause(error).startswith(_LOGIN_REFUSALS)
        raise (LoginRefusedError if locks else LinkError)(_refusal(error, settings)) from None
    except asyncio.CancelledError:
        await close_session(client, settings)
        raise
    return client


async def close_session(client: Client, settings: OpcUaSettings) -> None:
    """Give the server its session back if it still listens, and in any case drop the socket."""
    # Once the client has found the link lost, it no longer closes its socket itself.
    socket = client.uaclient.protocol
    try:
        with suppress(*FAILURES):
            await asyncio.wait_for(client.disconnect(), min(settings.timeout / SECOND, 2))
    finally:
        client.disconnect_socket()
        if socket is not None:
            socket.disconnect_socket()


async def server_certificate(settings: OpcUaSettings) -> x509.Certificate:
    """Return the certificate that the server presents, whether it is trusted or not."""
    chain = (await _endpoint(settings)).ServerCertificate or b""
    try:
        # The server's own comes first in a chain, with its length in the third and fourth byte.
        return x509.load_der_x509_certificate(chain[: int.from_bytes(chain[2:4]) + 4])
    except ValueError:
        raise LinkError(f"{settings.url} presents no certificate that can be read.") from None


@contextmanager
def explained(settings: OpcUaSettings) -> Iterator[None]:
    """Turn whatever a request raises for a lost or refusing server into a LinkError."""
    try:
        yield
    except LinkError:
        raise
    except TimeoutError:
        raise LinkError(f"{settings.url} did not answer within {settings.timeout / SECOND:g} s.") from None
    except FAILURES as error:
        what = f"No link to {settings.url}" if ends_session(error) else f"{settings.url} refused a request"
        raise LinkError(f"{what}: {_cause(error)}.") from None


def ends_session(error: BaseException) -> bool:
    """Say whether the failure of a request means that its session is gone."""
    if isinstance(error, ua.UaStatusCodeError):
        return _cause(error).startswith(_SESSION_ENDS)
    return not isinstance(error, LinkError | TimeoutError)


def _client(settings: OpcUaSettings) -> CarefulClient:
    # The library's own reconnection keeps old namespace indexes, and so reads other tags without an error.
    timeout = settings.timeout / SECOND
    client = CarefulClient(settings.url, timeout, watchdog_intervall=timeout, auto_reconnect=False)
    client.name = client.description = "softsensor"
    client.session_timeout = round(1000 * _SESSION_TIMEOUTS * timeout)
    return client


def _policy(name: str) -> type[security_policies.SecurityPolicy]:
    return getattr(security_policies, f"SecurityPolicy{'None' if name == 'none' else name}")


async def _endpoint(settings: OpcUaSettings) -> ua.EndpointDescription:
    with explained(settings):
        try:
            endpoints = await _client(settings).connect_and_get_server_endpoints()
        except FAILURES as error:
            if not (_dropped(error) or _cause(error).startswith("BadSecurity")):
                raise
            raise _NoDiscoveryError(
                f"{settings.url} does not list its endpoints ({_cause(error)}). If it allows secure channels "
                f"only, set opcua.security to its policy, and copy its certificate into {settings.trust}."
            ) from None
    modes = ua.MessageSecurityMode
    usable = [each for each in endpoints if each.SecurityMode in (modes.None_, modes.SignAndEncrypt)]
    for endpoint in usable:
        if endpoint.SecurityPolicyUri == _policy(settings.security).URI:
            return endpoint
    names = {
        each.SecurityPolicyUri.rpartition("#")[2].replace("_", "").replace("None", "none") for each in usable
    }
    raise LinkError(
        f'opcua.security: {settings.url} does not offer "{settings.security}". It offers: '
        f"{', '.join(sorted(names)) or 'signing without encryption only'}."
    )


async def _secure(client: Client, settings: OpcUaSettings, server: x509.Certificate) -> None:
    own = certificates.ensure_own(settings.certificate, settings.private_key)
    certificates.require_trusted(server, settings.trust)
    client.application_uri = certificates.application_uri(own)
    # The channel is encrypted to the certificate that was just checked, so no other server can answer.
    await client.set_security(
        _policy(settings.security),
        own.public_bytes(Encoding.DER),
        certificates.read_key(settings.private_key),
        server_certificate=server.public_bytes(Encoding.DER),
    )


def _dropped(error: BaseException) -> bool:
    """Say whether the server took the connection and then closed it."""
    return isinstance(error, AssertionError | ConnectionError) and not isinstance(
        error, ConnectionRefusedError
    )


def _refusal(error: BaseException, settings: OpcUaSettings) -> str:
    cause = _cause(error)
    if cause.startswith(_LOGIN_REFUSALS):
        who = f"the user {settings.user!r}" if settings.user else "an anonymous login"
        return f"The server refused {who} ({cause}). Check opcua.user and opcua.password_env."
    if cause.startswith(("BadTooManySessions", "BadMaxConnectionsReached")):
        return f"The server has no session free ({cause}). Close another client, or wait for one to expire."
    # The server has just answered, so a channel that it drops at once was refused.
    if settings.security != "none" and (_dropped(error) or cause.startswith(_CERTIFICATE_REFUSALS)):
        own = certificates.ensure_own(settings.certificate, settings.private_key)
        if cause.endswith("TimeInvalid"):
            return (
                f"By the server's clock our certificate is not valid ({cause}). It runs from "
                f"{own.not_valid_before_utc:%Y-%m-%d %H:%M} UTC to {own.not_valid_after_utc:%Y-%m-%d}. Check "
                "the clocks of both machines."
            )
        return (
            f"The server refused our certificate ({cause}). Have its administrator trust "
            f"{settings.certificate}, thumbprint {certificates.thumbprint(own)}. It is usually waiting "
            "among the server's rejected ones."
        )
    return f"No link to {settings.url}: {cause}."


def _cause(error: BaseException) -> str:
    if isinstance(error, ua.UaStatusCodeError):
        return str(ua.StatusCode(error.code).name)
    if isinstance(error, ConnectionRefusedError):
        return "nothing listens there"
    if isinstance(error, TimeoutError):
        return "it did not answer in time"
    return str(error).rstrip(".") or "it closed the connection"
