"""Keeping a second copy of the service off a state. Both locks end with the process, however that ends."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock
import sqlalchemy as sa

from softsensor.core.errors import InputError

_TAKEN = "state: Another copy of the service is running on this state. Stop it, or give this one its own."
# Services in different schemas of one database have different tables, and so different locks.
_TRY_LOCK = sa.text("select pg_try_advisory_lock(hashtext('softsensor'), hashtext(current_schema()))")
# Without these, PostgreSQL takes two hours to notice that a machine has died, and holds its lock so long.
_KEEPALIVES = {"tcp_keepalives_idle": 10, "tcp_keepalives_interval": 5, "tcp_keepalives_count": 3}


class SecondCopyError(InputError):
    """Another copy of the service has this state, so this one must stop."""


class FileLock:
    """A lock on a file beside an SQLite database."""

    def __init__(self, engine: sa.Engine, database: Path) -> None:
        self._engine = engine
        self._file = filelock.FileLock(f"{database.resolve()}.lock", thread_local=False)

    @contextmanager
    def transaction(self) -> Iterator[sa.Connection]:
        """Give a transaction under the lock, taking the lock first if need be."""
        if not self._file.is_locked:
            try:
                self._file.acquire(timeout=0)
            except filelock.Timeout:
                raise SecondCopyError(_TAKEN) from None
        with self._engine.begin() as connection:
            yield connection

    def release(self) -> None:
        self._file.release()


class AdvisoryLock:
    """PostgreSQL's own lock. Commits use the connection that holds it, so none is made without it."""

    def __init__(self, engine: sa.Engine) -> None:
        self._engine = engine
        self._connection: sa.Connection | None = None

    @contextmanager
    def transaction(self) -> Iterator[sa.Connection]:
        """Give a transaction under the lock, taking the lock first if need be."""
        try:
            connection = self._connection or self._acquire()
            with connection.begin():
                yield connection
        except sa.exc.DBAPIError as error:
            if error.connection_invalidated:
                self.release()
            raise

    def _acquire(self) -> sa.Connection:
        connection = self._connection = self._engine.connect()
        held = False
        try:
            with connection.begin():
                for name, value in _KEEPALIVES.items():
                    connection.execute(sa.select(sa.func.set_config(name, str(value), False)))
                held = connection.scalar(_TRY_LOCK)
        finally:
            if not held:
                self.release()
        if not held:
            raise SecondCopyError(_TAKEN)
        return connection

    def release(self) -> None:
        if self._connection is not None:
            # Back in the pool, the connection would keep the lock.
            self._connection.invalidate()
            self._connection.close()
            self._connection = None
