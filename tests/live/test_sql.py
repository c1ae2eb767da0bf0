"""Queries: the times that they get, their zones, their timeouts and refused logins."""

import sqlite3
import threading
from datetime import datetime

import pytest
import sqlalchemy as sa
from sqlalchemy.dialects.mssql import pyodbc as sql_server

from softsensor.historian.timestamps.microseconds import HOUR
from softsensor.live.connectors.base import LinkError
from softsensor.live.connectors.sql import LabSource
from softsensor.live.settings.file import read_settings

from .rig import START, write_file


@pytest.fixture
def source(rig, monkeypatch):
    """Return a source on the rig's laboratory, with the given keys."""
    made = []

    def make(**keys):
        settings = read_settings(write_file(rig.folder, {}, lab=rig.laboratory(monkeypatch) | keys))
        made.append(LabSource(settings.lab, settings.zone))
        return made[-1]

    yield make
    for each in made:
        each.close()


def test_sql_server_gets_a_plain_time_in_whole_seconds(source):
    laboratory, sent = source(), []
    sa.event.listen(laboratory._engine, "before_execute", lambda _, statement, *__: sent.append(statement))
    laboratory.results(START + 123_456)
    dialect = sql_server.dialect()
    since = sent[0].compile(dialect=dialect).binds["since"]
    # 26 hours before midnight in Oslo, and not turned into text with an offset as a zoned time would be.
    assert since.type.dialect_impl(dialect).bind_processor(dialect)(since.value) == datetime(2024, 10, 25, 22)


@pytest.mark.parametrize(
    ("keys", "hours"), [({}, 10), ({"timezone": "UTC"}, 12), ({"timezone": "America/Chicago"}, 17)]
)
def test_a_source_can_have_a_zone_of_its_own(rig, source, keys, hours):
    rig.sql("insert into results values ('A1', 'y', '2024-10-26 12:00', 1, null)")
    assert source(**keys).results(START)[0].sampled == START + (hours - 22) * HOUR


def test_a_query_that_takes_too_long_is_cancelled(source):
    endless = (
        "with recursive n(i) as (select 1 union all select i + 1 from n) "
        "select max(i) as id, 'y' as analysis, :since as sampled, 1 as value from n"
    )
    laboratory = source(query=endless, timeout="0.3s")
    with pytest.raises(LinkError, match=r"no answer in .*raise lab\.timeout"):
        laboratory.results(START)
    assert "interrupted" in str(laboratory._hanging[0].exception(30))


def test_a_driver_that_hangs_holds_only_a_few_connections(source):
    laboratory, answering, attempts = source(timeout="0.05s"), threading.Event(), []
    sa.event.listen(
        laboratory._engine, "do_connect", lambda *_: attempts.append(1) or (answering.wait() and None)
    )
    for _ in range(6):
        with pytest.raises(LinkError, match="no answer"):
            laboratory.results(START)
    answering.set()
    assert [each.result(30)[1] for each in laboratory._hanging] == [[]] * 3 and len(attempts) == 3


@pytest.mark.parametrize(
    ("message", "attempts"),
    [
        ("ORA-01017: invalid username/password; logon denied", 1),
        ("('28000', '[28000] Fehler bei der Anmeldung (18456)')", 1),
        ('(1045, "Access denied for user")', 1),
        ("ORA-12541: TNS:no listener", 4),
        ("connection to port 10450 failed: Connection refused", 4),
    ],
)
def test_only_a_refused_login_is_not_tried_again_at_once(source, message, attempts):
    laboratory, made = source(), []

    def refuse(*_):
        made.append(1)
        raise sqlite3.OperationalError(message)

    sa.event.listen(laboratory._engine, "do_connect", refuse)
    for _ in range(4):
        with pytest.raises(LinkError) as failure:
            laboratory.results(START)
    assert len(made) == attempts and ("5 min apart" in str(failure.value)) == (attempts == 1)
    sa.event.remove(laboratory._engine, "do_connect", refuse)
    laboratory._next_login = 0
    assert laboratory.results(START) == []
