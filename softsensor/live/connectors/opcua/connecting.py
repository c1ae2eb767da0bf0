"""Opening one session with a server, and saying in plain words why that failed."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from softsensor.core.errors import InputError
from softsensor.historian.timestamps.microseconds import SECOND
from softsensor.live.connectors.base import LinkError
from softsensor.live.connectors.opcua import certificates
from softsensor.live.settings.schema import OpcUaSettings

# asyncua logs whole requests, passwords among them, and a traceback for each failure that is explained here.
logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)

# A crashed client's session holds one of the server's few places until it expires, so it is kept short.
_SESSION_TIMEOUTS = 3
_LOGIN_REFUSALS = ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignature")
_CERTIFICATE_REFUSALS = ("BadCertificate", "BadSecurityChecksFailed")
# A refused secure channel can surface from asyncua as a failed assertion.
FAILURES = (OSError, ua.UaError, AssertionError)


async def open_session(settings: OpcUaSettings) -> Client:
    """Return a connected client, which will never reconnect by itself."""
    client = _client(settings)
    if settings.user is not None and settings.password is not None:
        client.set_user(settings.user)
        client.set_password(settings.password.reveal())
    if settings.security == "none":
        await _endpoint(settings)
    else:
        await _secure(client, settings)
    try:
        await client.connect()
    except FAILURES as error:
        raise LinkError(_refusal(error, settings)) from None
    except asyncio.CancelledError:
        await close_session(client, settings)
        raise
    return client


async def close_session(client: Client, settings: OpcUaSettings) -> None:
    """Give the server its session back if it still listens, and in any case drop the socket."""
    try:
        with suppress(*FAILURES):
            await asyncio.wait_for(client.disconnect(), min(settings.timeout / SECOND, 2))
    finally:
        client.disconnect_socket()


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
        raise LinkError(f"No link to {settings.url}: {_cause(error)}.") from None


def _client(settings: OpcUaSettings) -> Client:
    # The library's own reconnection keeps old namespace indexes, and so reads other tags without an error.
    timeout = settings.timeout / SECOND
    client = Client(settings.url, timeout, watchdog_intervall=timeout, auto_reconnect=False)
    client.name = client.description = "softsensor"
    client.session_timeout = round(1000 * _SESSION_TIMEOUTS * timeout)
    return client


def _policy(name: str) -> type[security_policies.SecurityPolicy]:
    return getattr(security_policies, f"SecurityPolicy{'None' if name == 'none' else name}")


async def _endpoint(settings: OpcUaSettings) -> ua.EndpointDescription:
    with explained(settings):
        endpoints = await _client(settings).connect_and_get_server_endpoints()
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


async def _secure(client: Client, settings: OpcUaSettings) -> None:
    own = certificates.ensure_own(settings.certificate, settings.private_key)
    presented = await server_certificate(settings)
    certificates.require_trusted(presented, settings.trust)
    client.application_uri = certificates.application_uri(own)
    try:
        # The channel is encrypted to the certificate that was just checked, so no other server can answer.
        await client.set_security(
            _policy(settings.security),
            own.public_bytes(Encoding.DER),
            settings.private_key,
            server_certificate=presented.public_bytes(Encoding.DER),
        )
    except (ValueError, TypeError):
        raise InputError(
            f"opcua.private_key: {settings.private_key} is not a key without a passphrase."
        ) from None


def _refusal(error: BaseException, settings: OpcUaSettings) -> str:
    cause = _cause(error)
    if cause.startswith(_LOGIN_REFUSALS):
        who = f"the user {settings.user!r}" if settings.user else "an anonymous login"
        return f"The server refused {who} ({cause}). Check opcua.user and opcua.password_env."
    if cause.startswith(("BadTooManySessions", "BadMaxConnectionsReached")):
        return f"The server has no session free ({cause}). Close another client, or wait for one to expire."
    # The server has just listed its endpoints, so a channel that it drops at once was refused.
    dropped = isinstance(error, AssertionError | ConnectionError) and not isinstance(
        error, ConnectionRefusedError
    )
    if settings.security != "none" and (dropped or cause.startswith(_CERTIFICATE_REFUSALS)):
        own = certificates.ensure_own(settings.certificate, settings.private_key)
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
