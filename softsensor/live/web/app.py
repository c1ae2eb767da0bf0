"""The page's addresses, and the server that answers them inside the service's event loop."""

import asyncio
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from ipaddress import ip_address, ip_network
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.responses import PlainTextResponse
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from uvicorn.middleware.proxy_headers import ProxyHeadersMiddleware

from softsensor.core.errors import InputError
from softsensor.live.service.cycle import Service
from softsensor.live.settings.schema import WebSettings
from softsensor.live.state.store import StateError
from softsensor.live.web.pages import Pages, Panel
from softsensor.live.web.security import HEADERS, PROXIED, is_our_name, is_proxy

log = logging.getLogger(__name__)

_MOST_CONNECTIONS, _CLOSING_SECONDS = 200, 2


def make_app(service: Service, settings: WebSettings, panel: Panel | None = None, port: int = 0) -> ASGIApp:
    pages = Pages(service, settings, panel, port)
    routes = [
        Route("/", pages.overview),
        Route("/sensor", pages.sensor),
        Route("/results", pages.results),
        Route("/result", pages.result),
        Route("/audit", pages.audit),
        Route("/health", pages.health),
        Route("/metrics", pages.metrics),
        Route("/status", pages.status),
        Route("/login", pages.login, methods=["GET", "POST"]),
        Route("/logout", pages.logout, methods=["POST"]),
        Route("/change", pages.change, methods=["POST"]),
        Route("/press", pages.press, methods=["POST"]),
        Mount("/static", StaticFiles(packages=[(__package__, "static")])),
    ]
    inner = Starlette(
        routes=routes, exception_handlers=dict.fromkeys([HTTPException, StateError], pages.refusal)
    )
    # A trusted proxy says who its client is and whether that uses HTTPS.
    networks = [str(ip_network(proxy)) for proxy in settings.trusted_proxies]
    forwarded: Any = ProxyHeadersMiddleware(inner, networks)  # type: ignore[arg-type]
    stranger = PlainTextResponse("The service does not go by this host name. Add it to web.names.", 400)

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        ours = is_our_name(Headers(scope=scope).get("host", "localhost"), settings)
        scope[PROXIED] = is_proxy(scope.get("client"), settings)
        await (forwarded if ours else stranger)(scope, receive, with_headers)

    return app


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave the signals to the service, which has outputs to withdraw before it ends."""
        yield


@asynccontextmanager
async def serving(service: Service, settings: WebSettings, panel: Panel | None = None) -> AsyncIterator[str]:
    """Serve the page for the length of the block, and give its address."""
    with _listen(settings) as listener:
        address, port = listener.getsockname()[:2]
        if not (ip_address(address).is_loopback or settings.certificate):
            log.warning("Passwords cross the network unencrypted. Give web.certificate and web.private_key.")
        config = uvicorn.Config(
            make_app(service, settings, panel, port),
            http="h11",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            limit_concurrency=_MOST_CONNECTIONS,
            timeout_graceful_shutdown=_CLOSING_SECONDS,
            ssl_certfile=settings.certificate,
            ssl_keyfile=settings.private_key,
        )
        try:
            config.load()
        except ssl.SSLError:
            raise InputError(
                "web.certificate: Give a certificate and its private_key, both in PEM form."
            ) from None
        server = _Server(config)
        task = asyncio.create_task(server.serve([listener]))
        try:
            host = f"[{settings.host}]" if ":" in settings.host else settings.host
            yield f"http{'s' if settings.certificate else ''}://{host}:{port}/"
        finally:
            server.should_exit = True
            await task


def _listen(settings: WebSettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, settings.port), family=family)
    except OSError as error:
        raise InputError(
            f"web.port: Cannot listen on port {settings.port} of {settings.host}: "
            f"{str(error.strerror).partition(' (')[0]}. Choose another."
        ) from None
