"""Any ODBC driver as an SQLAlchemy dialect that runs the user's query and sends no SQL of its own."""

from types import ModuleType
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import registry
from sqlalchemy.engine.default import DefaultDialect

from softsensor.core.errors import InputError

_CONNECT_SECONDS = 10
# The states with which a driver says that it lacks a feature.
_NOT_CAPABLE = ("HYC00", "IM001", "S1C00")


class OdbcDialect(DefaultDialect):
    name, driver, supports_statement_cache = "odbc", "pyodbc", True

    @classmethod
    def import_dbapi(cls) -> ModuleType:
        try:
            import pyodbc
        except ImportError as error:
            raise InputError(
                f"ODBC cannot be used ({error}). It needs pyodbc from the live extra and, on Linux, unixODBC."
            ) from None
        return pyodbc

    def create_connect_args(self, url: sa.URL) -> Any:
        return [url.query["odbc_connect"]], {"timeout": _CONNECT_SECONDS}

    def connect(self, *arguments: Any, **options: Any) -> Any:
        odbc = self.import_dbapi()
        try:
            return odbc.connect(*arguments, **options)
        except odbc.Error as error:
            # Many historians have no transactions, and refuse the request to start one.
            if error.args[0] not in _NOT_CAPABLE:
                raise
            return odbc.connect(*arguments, autocommit=True)

    def do_ping(self, dbapi_connection: Any) -> bool:
        # No statement is valid on every source.
        return True

    def is_disconnect(self, *_: Any, **__: Any) -> bool:
        # Drivers do not agree on how they report a lost connection, so any failure gets a new one.
        return True


def odbc_url(connection_string: str) -> sa.URL:
    registry.register(OdbcDialect.name, __name__, OdbcDialect.__name__)
    return sa.URL.create(OdbcDialect.name, query={"odbc_connect": connection_string})
