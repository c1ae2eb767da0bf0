"""Logins, and the checks that every request passes."""

import asyncio
import hmac
import ipaddress
import logging
import re
import secrets
import socket
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple
from urllib.parse import parse_qsl

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request

from softsensor.core.display.text import printable
from softsensor.live.settings.schema import WebSettings
from softsensor.live.settings.values import Secret

log = logging.getLogger(__name__)

# The key of a request's scope that says whether it came through a trusted proxy.
PROXIED = "softsensor.proxied"
LARGEST_FORM = 16_384
_FORM_SECONDS = 10
# A login lasts for a shift.
_LOGIN_SECONDS, _MOST_LOGINS = 12 * 3600, 1000
# Failed logins that are allowed within the window: from one address, and from all together.
_WINDOW_SECONDS, _FAILURES_EACH, _FAILURES_IN_ALL = 300, 5, 50
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Login(NamedTuple):
    """``token`` must come back in each form, which another site's page cannot read."""

    user: str
    token: str
    expires: float


class Logins:
    """Who is logged in, by cookie. It is kept in memory only, so a restart logs everyone out."""

    def __init__(self, users: Mapping[str, Secret], clock: Callable[[], float] = time.monotonic) -> None:
        self._users, self._clock = users, clock
        self._logins: dict[str, Login] = {}
        self._failures: deque[tuple[float, str]] = deque(maxlen=_FAILURES_IN_ALL)

    def log_in(self, user: str, password: str, address: str) -> str:
        """Return a new cookie."""
        now = self._clock()
        recent = [source for when, source in self._failures if now - when < _WINDOW_SECONDS]
        if len(recent) >= _FAILURES_IN_ALL or recent.count(address) >= _FAILURES_EACH:
            raise HTTPException(429, f"Too many failed logins. Wait {_WINDOW_SECONDS // 60} minutes.")
        expected = self._users[user].reveal() if user in self._users else secrets.token_hex()
        if not _same(password, expected):
            self._failures.append((now, address))
            # The name is left out, since people type their password there by mistake.
            log.warning("A login from %s failed.", address)
            raise HTTPException(401, "The user or the password is wrong.")
        current = [(cookie, login) for cookie, login in self._logins.items() if login.expires > now]
        self._logins, cookie = dict(current[-_MOST_LOGINS:]), secrets.token_urlsafe()
        self._logins[cookie] = Login(user, secrets.token_urlsafe(), now + _LOGIN_SECONDS)
        log.info("%s logged in from %s.", printable(user), address)
        return cookie

    def log_out(self, cookie: str) -> None:
        self._logins.pop(cookie, None)

    def find(self, cookie: str) -> Login | None:
        login = self._logins.get(cookie)
        return login if login and login.expires > self._clock() else None

    def require(self, cookie: str, form: Mapping[str, str]) -> Login:
        if (login := self.find(cookie)) is None:
            raise HTTPException(401, "Nothing was changed. Log in, and try again.")
        if not _same(form.get("token", ""), login.token):
            raise HTTPException(403, "This form is out of date, or is not ours. Load the page again.")
        return login


def is_our_name(host: str, settings: WebSettings) -> bool:
    """Say whether a request is addressed to us. Another site can point its own name at this machine."""
    name = (host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]).lower()
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name in map(str.lower, ("localhost", socket.gethostname(), settings.host, *settings.names))
    return True


def is_proxy(client: tuple[str, int] | None, settings: WebSettings) -> bool:
    networks = map(ipaddress.ip_network, settings.trusted_proxies)
    return client is not None and any(ipaddress.ip_address(client[0]) in network for network in networks)


def _is_our_origin(origin: str, request: Request) -> bool:
    given, host = origin.partition("://")[2], request.headers.get("host")
    # nginx's usual `Host $host` leaves out the port on which the proxy itself listens.
    return given == host or (request.scope[PROXIED] and re.sub(r":\d+$", "", given) == host)


async def read_form(request: Request) -> dict[str, str]:
    """Return the fields of a small form that was sent from our own page."""
    origin, site = request.headers.get("origin"), request.headers.get("sec-fetch-site")
    foreign_origin = origin is not None and not _is_our_origin(origin, request)
    if foreign_origin or site in ("cross-site", "same-site"):
        raise HTTPException(
            403,
            "Forms from another site are refused. If you use a proxy, name it in web.trusted_proxies.",
        )
    body = b""
    try:
        async with asyncio.timeout(_FORM_SECONDS):
            async for chunk in request.stream():
                if len(body := body + chunk) > LARGEST_FORM:
                    raise HTTPException(413, "The form is too large.")
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, "The form did not arrive whole.") from None
    return {key: value.replace("\0", "") for key, value in parse_qsl(body.decode(errors="replace"))}


def _same(given: str, expected: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), expected.encode(errors="replace"))
