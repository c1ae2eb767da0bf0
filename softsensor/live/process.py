"""The service as a process: its log, its signals, and its page."""

import asyncio
import gc
import logging
import signal
import time
from collections.abc import Coroutine, Iterator
from contextlib import AsyncExitStack, closing, contextmanager
from typing import Any

from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.live.connectors.opcua.link import OpcUaLink
from softsensor.live.service.cycle import Service
from softsensor.live.settings.schema import LiveSettings
from softsensor.live.web.app import serving
from softsensor.live.web.pages import Panel

log = logging.getLogger(__name__)

_ECHO_SECONDS = 2


def run_loop(main: Coroutine[Any, Any, None]) -> None:
    """Run on the selector loop. On Windows' default, a reset connection can close the page for good."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(main)


def start_logging() -> None:
    """Send the service's log to standard error, unless logging has been set up already."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("softsensor").setLevel(logging.INFO)


@contextmanager
def stop_on_signal() -> Iterator[asyncio.Event]:
    """Give an event that is set by Ctrl-C, Ctrl-Break, a closed terminal or the service manager's signal.

    A later signal ends the process. One that comes at once is the same request again, since a terminal and
    wrappers such as ``timeout`` send theirs twice.
    """
    stop, loop, hangup = asyncio.Event(), asyncio.get_running_loop(), getattr(signal, "SIGHUP", None)
    times: list[float] = []

    def handle(number: int, _: object) -> None:
        times.append(time.monotonic())
        if number != hangup and times[-1] - times[0] > _ECHO_SECONDS:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        loop.call_soon_threadsafe(stop.set)

    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]
    # Under nohup the service is meant to outlive its terminal.
    if hangup and signal.getsignal(hangup) != signal.SIG_IGN:
        numbers.append(hangup)
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


async def run_file(settings: LiveSettings, *, write: bool) -> None:
    """Run the service that a file describes, until a signal stops it."""
    if not settings.sensors:
        raise InputError("sensor: There is none. Add a table [sensor.NAME] with its model and inputs.")
    if write:
        settings.plant.require_watchdog()
    settings.require_secrets()
    with stop_on_signal() as stop:
        await serve(Service(settings, OpcUaLink(settings.plant), write=write), stop)


async def serve(service: Service, stop: asyncio.Event, panel: Panel | None = None) -> None:
    """Run a service, with its page if it has one, until ``stop`` is set."""
    async with AsyncExitStack() as stack:
        stack.enter_context(closing(service))
        service.open()
        # The models and libraries live on, and going through them again costs a cycle 0.1 s now and then.
        gc.freeze()
        if service.settings.web:
            url = await stack.enter_async_context(serving(service, service.settings.web, panel))
            log.info("The page is at %s", url)
        writes = "Writing to the plant." if service.status.writing else "Writing nothing without --write."
        log.info("Running %s. %s", counted(len(service.blocks), "sensor"), writes)
        await service.run(stop)
    log.info("Stopped.")
