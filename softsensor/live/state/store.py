"""The state database, in SQLite or PostgreSQL."""

import json
import uuid
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import sqlalchemy as sa

from softsensor.core.errors import InputError
from softsensor.live.connectors.sql import describe_failure, make_engine, parse_url
from softsensor.live.settings.values import Secret
from softsensor.live.state.lock import AdvisoryLock, FileLock, SecondCopyError
from softsensor.live.state.records import RETRACTED, Change, CycleRecords, Result
from softsensor.live.state.schema import (
    FORMAT,
    audit,
    estimates,
    journal,
    meta,
    metadata,
    outputs,
    results,
    snapshots,
    statuses,
)

_BUSY_MILLISECONDS = 10_000


class StateError(OSError):
    """The state database cannot be read or written just now."""


class StoredSensor(NamedTuple):
    """A sensor's snapshot and the events since, as they are stored."""

    snapshot: bytes
    events: list[str]

    def unpack(self) -> tuple[str, list[list[Any]]]:
        return zlib.decompress(self.snapshot).decode(), [json.loads(event) for event in self.events]


def state_engine(state: str | Secret) -> sa.Engine:
    """Return an engine for the state, which has not connected yet."""
    key, given = (state.key, state.reveal()) if isinstance(state, Secret) else ("state", state)
    url = parse_url(given, key) if "://" in given else sa.URL.create("sqlite", database=given)
    is_file = url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:")
    if not is_file and url.get_backend_name() != "postgresql":
        raise InputError(f"{key}: Give an SQLite file or a PostgreSQL URL.")
    return make_engine(url, key)


class Store:
    """Anyone may read the state and ask for a change. Only the one service that has claimed it commits."""

    def __init__(self, state: str | Secret, *, create: bool = True) -> None:
        self._engine = state_engine(state)
        self._url = self._engine.url
        self._lock: FileLock | AdvisoryLock = AdvisoryLock(self._engine)
        if self._url.get_backend_name() == "sqlite":
            path = Path(str(self._url.database))
            if not create and not path.exists():
                raise self._never_run()
            path.parent.mkdir(parents=True, exist_ok=True)
            sa.event.listen(self._engine, "connect", _prepare_sqlite)
            self._lock = FileLock(self._engine, path)
        self._mark = self._attempted = ""
        if not self._has_format() and not create:
            raise self._never_run()

    def claim(self) -> None:
        """Become the one service on this state, making the tables that it lacks."""
        with self._guarded(), self._lock.transaction() as connection:
            metadata.create_all(connection)
            stored = dict(connection.execute(sa.select(meta.c.key, meta.c.value)).all())
            first = {"format": str(FORMAT), "commit": "", "status": ""}
            for key in first.keys() - stored.keys():
                connection.execute(meta.insert().values(key=key, value=first[key]))
            connection.execute(meta.update().where(meta.c.key == "format").values(value=str(FORMAT)))
            self._mark = stored.get("commit", "")

    def close(self) -> None:
        self._lock.release()
        self._engine.dispose()

    def commit(self, batch: CycleRecords) -> None:
        """Store a batch in one transaction. After a StateError, call this again with the same batch."""
        self._attempted = self._attempted or uuid.uuid4().hex
        with self._guarded(), self._lock.transaction() as connection:
            found = connection.scalar(sa.select(meta.c.value).where(meta.c.key == "commit"))
            # A commit can succeed although its answer is lost; then the mark is already there.
            if found != self._attempted:
                if found != self._mark:
                    raise SecondCopyError("Another copy of the service has used this state meanwhile.")
                _write(connection, batch)
                connection.execute(meta.update().where(meta.c.key == "commit").values(value=self._attempted))
        self._mark, self._attempted = self._attempted, ""

    def prune(self, before: int, results_before: int) -> None:
        """Delete what is older than the retention limit."""
        with self._guarded(), self._engine.begin() as connection:
            for table in (estimates, outputs):
                connection.execute(table.delete().where(table.c.time < before))
            # Each sensor's last status before the limit still holds after it.
            old = statuses.alias()
            holding = sa.select(sa.func.max(old.c.id)).where(old.c.time < before).group_by(old.c.sensor)
            connection.execute(
                statuses.delete().where(statuses.c.time < before, statuses.c.id.not_in(holding))
            )
            connection.execute(results.delete().where(results.c.sampled < results_before))
            connection.execute(audit.delete().where(audit.c.time < before, audit.c.done.is_not(None)))

    def saved(self, sensor: str) -> StoredSensor | None:
        """Return a sensor's snapshot and the events since, if it has run before."""
        found = self.rows(sa.select(snapshots.c.content).where(snapshots.c.sensor == sensor))
        if not found:
            return None
        events = self.rows(
            sa.select(journal.c.event).where(journal.c.sensor == sensor).order_by(journal.c.number)
        )
        return StoredSensor(found[0].content, [row.event for row in events])

    def results(self, sensor: str, since: int) -> list[Result]:
        """Return a sensor's results from ``since`` on, and older ones whose retraction waits; by sampling."""
        waits = (results.c.outcome == RETRACTED) & (sa.cast(results.c.pending, sa.Text) != "[]")
        query = results.select().where(results.c.sensor == sensor, (results.c.sampled >= since) | waits)
        return [
            Result(**row._asdict())
            for row in self.rows(query.order_by(results.c.sampled, results.c.sample_id))
        ]

    def sample(self, sensor: str, sample_id: str) -> list[Result]:
        """Return the results with one id, however old they are."""
        query = results.select().where(results.c.sensor == sensor, results.c.sample_id == sample_id)
        return [Result(**row._asdict()) for row in self.rows(query)]

    def estimates(self, sensor: str, target: str, start: int, end: int) -> Sequence[sa.Row[Any]]:
        column = estimates.c
        query = estimates.select().where(
            column.sensor == sensor, column.target == target, column.time.between(start, end)
        )
        return self.rows(query.order_by(column.time))

    def status(self) -> str:
        """Return what the service said of itself in its last cycle."""
        return str(self.rows(sa.select(meta.c.value).where(meta.c.key == "status"))[0].value)

    def submit(self, change: Change) -> int:
        """Add a change to the audit log, and return its number. The service acts on it unless it is done."""
        with self._guarded(), self._engine.begin() as connection:
            return connection.execute(
                audit.insert().values(_without_id(change)).returning(audit.c.id)
            ).scalar_one()

    def requests(self) -> list[Change]:
        """Return the changes that wait for the service, oldest first."""
        query = audit.select().where(audit.c.done.is_(None)).order_by(audit.c.id)
        return [Change(**row._asdict()) for row in self.rows(query)]

    def changes(
        self,
        *,
        sensor: str | None = None,
        number: int | None = None,
        before: int | None = None,
        most: int = 100,
    ) -> list[Change]:
        """Return the audit log, newest first: of one sensor, with one number, or before a number."""
        query = sa.select(*(column for column in audit.c if column.name != "model"))
        if sensor is not None:
            query = query.where(audit.c.sensor == sensor)
        if number is not None:
            query = query.where(audit.c.id == number)
        if before is not None:
            query = query.where(audit.c.id < before)
        return [Change(**row._asdict()) for row in self.rows(query.order_by(audit.c.id.desc()).limit(most))]

    def rows(self, query: sa.Select[Any]) -> Sequence[sa.Row[Any]]:
        with self._guarded(), self._engine.connect() as connection:
            return connection.execute(query).all()

    def _has_format(self) -> bool:
        with self._guarded():
            if not sa.inspect(self._engine).has_table(meta.name):
                return False
        found = self.rows(sa.select(meta.c.value).where(meta.c.key == "format"))
        if found and found[0].value not in map(str, range(1, FORMAT + 1)):
            raise InputError(
                f"state: The database has format {found[0].value}, and this release reads up to {FORMAT}. "
                "Upgrade softsensor; the database was left as it is."
            )
        return bool(found)

    @staticmethod
    def _never_run() -> InputError:
        return InputError("state: No service has run on it yet. Start one with: softsensor live run FILE")

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except sa.exc.SQLAlchemyError as error:
            raise StateError(
                f"The state database cannot be used: {describe_failure(error, self._url)}."
            ) from None


def _prepare_sqlite(connection: Any, _: object) -> None:
    # With a write-ahead log, the page can read while a cycle commits.
    for setting in (f"busy_timeout = {_BUSY_MILLISECONDS}", "journal_mode = WAL", "synchronous = FULL"):
        connection.execute(f"PRAGMA {setting}")


def _without_id(change: Change) -> dict[str, Any]:
    return {key: value for key, value in asdict(change).items() if key != "id"}


def _write(connection: sa.Connection, batch: CycleRecords) -> None:
    if batch.events:
        connection.execute(journal.insert(), batch.events)
    for sensor, content in batch.snapshots.items():
        connection.execute(journal.delete().where(journal.c.sensor == sensor))
        connection.execute(snapshots.delete().where(snapshots.c.sensor == sensor))
        connection.execute(
            snapshots.insert().values(sensor=sensor, content=zlib.compress(content.encode(), 1))
        )
    for table, added in ((estimates, batch.estimates), (outputs, batch.outputs), (statuses, batch.statuses)):
        if added:
            connection.execute(table.insert(), added)
    if rows := batch.results:
        same = [column == sa.bindparam(column.name) for column in results.primary_key]
        keys = [{column.name: row[column.name] for column in results.primary_key} for row in rows]
        connection.execute(results.delete().where(*same), keys)
        connection.execute(results.insert(), rows)
    for change in batch.changes:
        if change.id is None:
            connection.execute(audit.insert().values(_without_id(change)))
        else:
            answer = {"done": change.done, "outcome": change.outcome, "model": None}
            connection.execute(audit.update().where(audit.c.id == change.id).values(answer))
    if batch.status is not None:
        connection.execute(meta.update().where(meta.c.key == "status").values(value=batch.status))
