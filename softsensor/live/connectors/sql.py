"""Queries to a laboratory system or a historian. Times go in as bound parameters, never as text."""

import math
import re
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from datetime import tzinfo
from decimal import Decimal
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import sqlalchemy as sa

from softsensor.core.display.text import printable
from softsensor.core.errors import InputError
from softsensor.historian.timestamps.microseconds import DAY, SECOND, show_duration
from softsensor.live.clock import read_moment, to_datetime
from softsensor.live.connectors.base import LinkError, LoginRefusedError, in_background
from softsensor.live.connectors.odbc import odbc_url
from softsensor.live.settings.schema import Query

# A database may compare times as text, or in a zone of its own, and so miss an edge by up to a day. Every
# query therefore asks for more than it needs, and the rows are sorted out here.
MARGIN = DAY + DAY // 12
_CONNECT_SECONDS, _LONGEST_ID = 10, 200
# Queries that would not be cancelled and still hold a connection, beyond which no more are started.
_MOST_HANGING = 3
# How ODBC, PostgreSQL, SQL Server, Oracle and MySQL refuse a login. Codes hold in any language.
_LOGIN_REFUSED = re.compile(
    r"\b(28000|28P01|1845[26]|1848[678]|ORA-(01017|2800[01])|1045,)(?!\w)|authentication failed|login failed",
    re.IGNORECASE,
)
_ODBC_PASSWORD = re.compile(r"(?:pwd|password)\s*=\s*(?:\{((?:[^}]|\}\})*)\}|([^;]*))", re.IGNORECASE)


def parse_url(text: str, key: str) -> sa.URL:
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        raise InputError(
            f"{key}: This is not an SQLAlchemy URL, such as postgresql://user@host/database."
        ) from None
    if "@" in (url.host or ""):
        # The rest of the password would be taken for the host, and quoted in errors.
        raise InputError(f"{key}: The URL has more than one @. Write one in the password as %40.")
    return url


def make_engine(url: sa.URL, key: str) -> sa.Engine:
    """Return an engine that has not connected yet."""
    # Before version 2.1, SQLAlchemy looks for the older psycopg2.
    url = url.set(drivername="postgresql+psycopg") if url.drivername == "postgresql" else url
    patience = {"connect_timeout": _CONNECT_SECONDS} if url.drivername == "postgresql+psycopg" else {}
    try:
        return sa.create_engine(url, pool_pre_ping=True, hide_parameters=True, connect_args=patience)
    except sa.exc.ArgumentError:
        raise InputError(
            f"{key}: SQLAlchemy cannot use this {url.drivername!r} URL. Check its form."
        ) from None
    except ImportError as error:
        raise InputError(
            f"{key}: The driver for {url.drivername} is missing. Install {error.name}."
        ) from None


def describe_failure(error: Exception, url: sa.URL) -> str:
    """Return the first line of a driver's message, with any password taken out."""
    message = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
    # An ODBC string, password and all, travels in the URL's query.
    options = [
        str(value) for key, value in url.query.items() if key.lower() in ("password", "pwd", "odbc_connect")
    ]
    inner = ["".join(groups) for option in options for groups in _ODBC_PASSWORD.findall(option)]
    for secret in filter(None, [url.password, *options, *inner]):
        message = message.replace(secret, "***")
    return printable(message).rstrip(".")


class SqlSource:
    """One query. Its connection is never committed. ``zone`` is used unless the query has its own."""

    def __init__(self, query: Query, zone: tzinfo | None) -> None:
        self.query, self.zone = query, query.zone or zone
        self._url = (
            odbc_url(query.url.reveal()) if query.is_odbc else parse_url(query.url.reveal(), query.url.key)
        )
        self._engine = make_engine(self._url, query.url.key)
        sa.event.listen(self._engine, "before_cursor_execute", self._note_how_to_cancel)
        self._cancel: Callable[[], object] | None = None
        self._hanging: list[Future[Any]] = []
        self._refusals, self._refusal, self._next_login = 0, "", 0.0

    def fetch(self, **moments: int) -> tuple[list[str], Sequence[Sequence[Any]]]:
        """Run the query with these times, and return its column names and its rows."""
        if self._refusals and time.monotonic() < self._next_login:
            raise LinkError(self._refusal)
        self._hanging, self._cancel = [each for each in self._hanging if not each.done()], None
        if len(self._hanging) < _MOST_HANGING:
            # Not every driver has a timeout, and none covers a network that has fallen silent.
            answer = in_background(self._run, moments)
            if wait([answer], self.query.timeout / SECOND).done:
                return answer.result()
            self._hanging.append(answer)
            if self._cancel:
                in_background(self._cancel)
        raise LinkError(
            f"{self.query.key}.query: The database gave no answer in {show_duration(self.query.timeout)}. "
            f"If the query needs longer, raise {self.query.key}.timeout."
        )

    def _run(self, moments: dict[str, int]) -> tuple[list[str], Sequence[Sequence[Any]]]:
        # SQL Server's datetime refuses an offset or six decimals, and the margin makes both needless.
        times = [
            sa.bindparam(
                name, to_datetime(moment, self.zone).replace(tzinfo=None, microsecond=0), sa.DateTime()
            )
            for name, moment in moments.items()
        ]
        try:
            with self._connect() as connection:
                result = connection.execute(sa.text(self.query.text).bindparams(*times))
                return list(result.keys()), result.all()
        except sa.exc.SQLAlchemyError as error:
            raise LinkError(f"{self.query.key}.query failed: {describe_failure(error, self._url)}.") from None

    def _connect(self) -> sa.Connection:
        key, file = self.query.url.key, self._url.database or ""
        if (
            self._url.get_backend_name() == "sqlite"
            and not file.startswith("file:")
            and not Path(file).is_file()
        ):
            raise LinkError(f"{key}: The SQLite file that it names does not exist.")
        try:
            connection = self._engine.connect()
        except sa.exc.DBAPIError as error:
            if not _LOGIN_REFUSED.search(str(error.orig)):
                raise
            refusal = LoginRefusedError(
                f"{key}: The login was refused ({describe_failure(error, self._url)})."
            )
            self._refusals += 1
            seconds, self._refusal = refusal.pause(self._refusals)
            self._next_login = time.monotonic() + seconds
            raise refusal from None
        self._refusals = 0
        return connection

    def _note_how_to_cancel(self, connection: sa.Connection, cursor: Any, *_: object) -> None:
        """pyodbc cancels on the cursor, psycopg and oracledb on the connection, and SQLite interrupts."""
        driver = connection.connection.driver_connection
        ways = (cursor, "cancel"), (driver, "cancel_safe"), (driver, "cancel"), (driver, "interrupt")
        self._cancel = next((getattr(owner, name) for owner, name in ways if hasattr(owner, name)), None)

    def columns(
        self, names: list[str], needed: Sequence[str], optional: Sequence[str] = ()
    ) -> list[int | None]:
        """Return the place of each needed and optional column, whatever the case of its name."""
        names = [name.lower() for name in names]
        if missing := [name for name in needed if name not in names]:
            raise InputError(
                f"{self.query.key}.query: It must return the columns {', '.join(needed)}, and lacks "
                f"{', '.join(missing)}. Name a column with AS, as in: select ... as {missing[0]}."
            )
        return [names.index(name) if name in names else None for name in (*needed, *optional)]

    def close(self) -> None:
        self._engine.dispose()


def to_number(value: object) -> float | None:
    """Return a cell as a finite number, or None. Text such as ``<0.01`` is not a number."""
    if not isinstance(value, int | float | Decimal | str):
        return None
    try:
        number = float(value)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def as_id(given: object) -> str:
    """Return a sample's id as text that any state database takes as a key."""
    return printable(str(given).strip())[:_LONGEST_ID]


class LabRow(NamedTuple):
    """A result as its source gives it. ``problem`` says why its time or value cannot be read."""

    sample_id: str
    analysis: str
    sampled: int | None
    value: float | None
    arrived: int | None = None
    problem: str = ""


class LabSource(SqlSource):
    """The laboratory's query. It gives much the same rows each time, so each is interpreted only once."""

    def __init__(self, query: Query, zone: tzinfo | None) -> None:
        super().__init__(query, zone)
        self._known: dict[tuple[object, ...], LabRow] = {}

    def results(self, since: int) -> list[LabRow]:
        """Return at least the results sampled after ``since``. A row without a value is not a result yet."""
        names, rows = self.fetch(since=since - MARGIN)
        places = self.columns(names, ("id", "analysis", "sampled", "value"), ("arrived",))
        cells = map(itemgetter(*(place for place in places if place is not None)), rows)
        known, zone = self._known, self.zone
        self._known = {
            row: known.get(row) or _lab_row(zone, *row) for row in cells if row[3] not in (None, "")
        }
        return list(self._known.values())


def _lab_row(
    zone: tzinfo | None,
    sample_id: object,
    analysis: object,
    sampled: object,
    value: object,
    arrived: object = None,
) -> LabRow:
    names, number = (as_id(sample_id), str(analysis).strip()), to_number(value)
    if isinstance(sampled, str) and len(sampled.strip()) <= len("2024-03-01"):
        return LabRow(*names, None, number, problem=f"{sampled!r} is not a date with a time of day.")
    try:
        moment = read_moment(sampled, zone)
    except InputError as error:
        return LabRow(*names, None, number, problem=str(error))
    try:
        known = None if arrived is None else read_moment(arrived, zone)
    except InputError:
        known = None
    if sample_id is None:
        return LabRow(*names, None, number, problem="It has no id.")
    return LabRow(*names, moment, number, known, "" if number is not None else f"{value!r} is not a number.")
