"""The connection to one server: holding a session, and knowing how fit the server says that it is."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from asyncua import ua

from softsensor.core.errors import InputError
from softsensor.live.connectors.base import LinkError, LoginRefusedError
from softsensor.live.connectors.opcua.connecting import (
    FAILURES,
    close_session,
    ends_session,
    explained,
    open_session,
)
from softsensor.live.connectors.opcua.session import NAMESPACES, USUAL_LIMITS, Session
from softsensor.live.connectors.opcua.values import to_reading
from softsensor.live.settings.schema import OpcUaSettings

log = logging.getLogger(__name__)

# Seconds between attempts. With the default timeout, a server that returns is found within ten.
_FIRST_WAIT, _LONGEST_WAIT = 0.25, 2.0
# Service levels (OPC UA Part 4, 6.6.2.4): 0 is maintenance, 1 no data, and below 200 a server is degraded.
_LOWEST_USABLE, LOWEST_HEALTHY = 2, 200
_IDS = ua.ObjectIds
HEALTH_NODES = NAMESPACES, ua.NodeId(_IDS.Server_ServerStatus_State), ua.NodeId(_IDS.Server_ServiceLevel)


class Connection:
    """Holds at most one session. ``level`` is the last service level, and 0 while the server is of no use."""

    def __init__(self, settings: OpcUaSettings) -> None:
        self.settings = settings
        self.session: Session | None = None
        self.level, self.attempted = 0, False
        self._limits = dict(USUAL_LIMITS)
        self._problem = f"Not yet connected to {settings.url}."

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[Session]:
        """Connect once."""
        session = Session(await open_session(self.settings), self.settings.namespace, self._limits)

        async def on_loss(_: Exception) -> None:
            self.drop(session, f"The link to {self.settings.url} was lost.")

        session.client.connection_lost_callback = on_loss
        try:
            with explained(self.settings):
                await session.start()
            self.session = session
            yield session
        finally:
            self.session, self.level = None, 0
            await close_session(session.client, self.settings)

    async def keep_open(self, changed: Callable[[], None]) -> None:
        wait, refusals, reported, now = _FIRST_WAIT, 0, "", asyncio.get_running_loop().time
        while True:
            pause = wait
            try:
                async with self.opened() as session:
                    log.info("Connected to %s.", self.settings.url)
                    began, refusals, reported = now(), 0, ""
                    await self._watch(session, changed)
                # A session that ends at once is one more failed attempt, and does not shorten the wait.
                if now() - began > _LONGEST_WAIT:
                    pause = wait = _FIRST_WAIT
            except LoginRefusedError as error:
                refusals += 1
                pause, self._problem = error.pause(refusals)
            except (OSError, InputError) as error:
                self._problem = str(error)
            except Exception as error:
                # A half-started server can send anything, and nothing may end the attempts.
                self._problem = f"No link to {self.settings.url}: {type(error).__name__}."
                log.debug("Unexpected failure in connecting.", exc_info=True)
            self.attempted = True
            if self._problem != reported:
                reported = self._problem
                changed()
            await asyncio.sleep(pause)
            wait = min(2 * wait, _LONGEST_WAIT)

    async def _watch(self, session: Session, changed: Callable[[], None]) -> None:
        """Keep the level up to date until the session is lost, since a server that stands by is not read."""
        reported = None
        while not session.lost.is_set():
            with suppress(LinkError):
                await self.require_fit()
            if (fitness := (self.level > 0, self.level >= LOWEST_HEALTHY)) != reported:
                reported, self.attempted = fitness, True
                changed()
            with suppress(TimeoutError):
                async with asyncio.timeout(_LONGEST_WAIT):
                    await session.lost.wait()

    async def require_fit(self) -> None:
        """Ask the server how it is, and raise the reason if its values cannot be used."""
        try:
            async with self.using() as session:
                self.judge(session, *await session.attributes(HEALTH_NODES))
        except LinkError as error:
            self.level, self._problem = 0, str(error)
            raise

    def judge(self, session: Session, names: ua.DataValue, state: ua.DataValue, level: ua.DataValue) -> None:
        """Take in the values of ``HEALTH_NODES``, and raise the reason if the server is of no use."""
        url, stated = self.settings.url, to_reading(level).number
        self.level = 255 if stated is None or self.settings.ignore_service_level else int(stated)
        # Some servers reload their configuration within a session, and even a Bad would go to another's node.
        if names.Value.Value and names.Value.Value != session.namespaces:
            self.drop(session, problem := f"{url} has changed its namespaces.")
        elif number := state.Value.Value:
            name = next((each.name for each in ua.ServerState if each == number), number)
            problem = f"{url} is not running: its state is {name}."
        elif self.level == 0:
            problem = (
                f"{url} is in maintenance: its service level is 0. If this server always leaves it at 0, set "
                "opcua.ignore_service_level = true."
            )
        elif self.level < _LOWEST_USABLE:
            problem = f"{url} has no data: its service level is {self.level}."
        else:
            return
        self.level, self._problem = 0, problem
        raise LinkError(problem)

    @property
    def problem(self) -> str:
        """Why this server is of no use, or is degraded; or nothing."""
        if not self.level:
            return self._problem
        degraded = f"{self.settings.url} is degraded: its service level is {self.level}."
        return degraded if self.level < LOWEST_HEALTHY else ""

    @asynccontextmanager
    async def using(self) -> AsyncIterator[Session]:
        """Give the session. It outlasts a request that is slow or refused, so that Bad can still be written.

        A server that has fallen silent altogether is found by the client's own regular probe.
        """
        if (session := self.session) is None:
            raise LinkError(self._problem)
        with explained(self.settings):
            try:
                yield session
            except FAILURES as error:
                if ends_session(error):
                    self.drop(session, f"The link to {self.settings.url} was lost.")
                raise

    def drop(self, session: Session, problem: str) -> None:
        if self.session is session:
            self.session, self.level, self._problem = None, 0, problem
        session.lost.set()
