"""Against PostgreSQL, as the state and as the laboratory. ``.ci/live-peers`` starts it and runs these."""

import os
import uuid

import pytest
import sqlalchemy as sa

from softsensor.historian.timestamps.microseconds import HOUR, MINUTE
from softsensor.live.clock import to_datetime
from softsensor.live.connectors.base import LinkError
from softsensor.live.connectors.sql import LabSource
from softsensor.live.pull import pull
from softsensor.live.settings.file import read_settings
from softsensor.live.state.lock import SecondCopyError
from softsensor.live.state.store import Store

from ..rig import START, run_with_kills, write_file

URL = os.environ.get("SOFTSENSOR_POSTGRES_URL")
pytestmark = pytest.mark.skipif(not URL, reason="needs PostgreSQL; run .ci/live-peers")


class Database:
    def __init__(self):
        self.admin, self.name = sa.create_engine(URL, isolation_level="AUTOCOMMIT"), f"t{uuid.uuid4().hex}"
        self.order(f"create database {self.name}")
        self.url = sa.make_url(URL).set(database=self.name)
        self.engine = sa.create_engine(self.url, poolclass=sa.NullPool)

    def order(self, statement):
        with self.admin.connect() as connection:
            connection.execute(sa.text(statement))

    def allow(self, allowed):
        self.order(f"alter database {self.name} allow_connections {allowed}")
        self.order(
            f"select pg_terminate_backend(pid, 5000) from pg_stat_activity where datname = '{self.name}'"
        )


@pytest.fixture
def database(monkeypatch):
    database = Database()
    monkeypatch.setenv("DATABASE_URL", database.url.render_as_string(hide_password=False))
    yield database
    database.order(f"drop database {database.name} with (force)")
    database.admin.dispose()


def test_kills_lose_and_repeat_nothing(database, rigs, monkeypatch):
    unbroken = run_with_kills(rigs(), monkeypatch, kills=0)
    assert run_with_kills(rigs(), monkeypatch, kills=8, state_env="DATABASE_URL") == unbroken


def test_a_second_copy_is_refused_until_the_first_has_gone(database, rig):
    rig.start(state_env="DATABASE_URL").cycle()
    second = Store(rig.service.settings.state)
    with pytest.raises(SecondCopyError):
        second.claim()
    database.allow(True)
    second.claim()
    with pytest.raises(SecondCopyError):
        rig.cycle(2)
    second.close()


def test_estimates_go_on_while_the_database_is_away_and_are_stored_afterwards(database, rig, caplog):
    rig.start(state_env="DATABASE_URL").minutes(3)
    database.allow(False)
    assert rig.minutes(4).status == "Good"
    assert "state database" in rig.service.status.problems[0]
    database.allow(True)
    rig.minutes(3)
    assert not rig.service.status.problems
    assert [row.time for row in rig.restart().rows()] == [START + i * MINUTE for i in range(1, 11)]
    assert database.url.password not in caplog.text


def test_a_result_that_commits_after_a_later_id_is_not_missed(database, rig):
    with database.engine.begin() as connection:
        connection.execute(
            sa.text("create table results (id serial, analysis text, sampled timestamptz, value numeric)")
        )
    query = "select id, analysis, sampled, value from results where sampled > :since"
    rig.start(lab={"url_env": "DATABASE_URL", "query": query}).minutes(5)

    def insert(connection, minute):
        sampled = START + minute * MINUTE
        statement = sa.text("insert into results (analysis, sampled, value) values ('y', :sampled, :value)")
        connection.execute(statement, {"sampled": to_datetime(sampled), "value": rig.truth(sampled)})

    with database.engine.begin() as slow:
        insert(slow, 2)
        with database.engine.begin() as quick:
            insert(quick, 3)
        rig.minutes(1)
        assert list(rig.results()) == ["2"]
    rig.minutes(1)
    assert {key: result.outcome for key, result in rig.results().items()} == {"1": "used", "2": "used"}


@pytest.mark.parametrize("column", ["timestamptz", "timestamp"])
def test_history_is_pulled_whole_with_or_without_zones(database, tmp_path, column):
    local = "" if column == "timestamptz" else " at time zone 'Europe/Oslo'"
    series = "generate_series(timestamptz '2024-10-20 00:00Z', timestamptz '2024-10-26 22:00Z', '1 hour')"
    with database.engine.begin() as connection:
        connection.execute(
            sa.text(f"create table h as select t{local} as time, 1.5 as value from {series} t")
        )
    query = "select 'A' as tag, time, value from h where time > :start and time < :end"
    settings = read_settings(
        write_file(tmp_path, {}, history={"url_env": "DATABASE_URL", "query": query, "page": "1d"})
    )
    times = pull(settings, START - 100 * HOUR, START).table()["Time"].cast("int64").to_pylist()
    assert times == list(range(START - 100 * HOUR, START + 1, HOUR))


def test_columns_are_matched_although_the_database_folds_their_case(database, tmp_path):
    query = "select cast(:end as timestamp) - interval '27 hours' as Time, 1.5 as TI101 where :start < now()"
    history = {"url_env": "DATABASE_URL", "query": query, "tags": ["TI101"]}
    pulled = pull(read_settings(write_file(tmp_path, {}, history=history)), START - 9 * HOUR, START)
    assert list(pulled.counts) == ["TI101"]


@pytest.fixture(params=["url_env", "odbc_env"])
def laboratory(request, database, tmp_path, monkeypatch):
    """Return a source on an empty table, through psycopg or through PostgreSQL's ODBC driver."""
    with database.engine.begin() as connection:
        connection.execute(
            sa.text("create table results (id text, analysis text, sampled timestamp, value real)")
        )
    url, made = database.url, []

    def make(password=url.password):
        odbc = f"Driver=PostgreSQL Unicode;Server={url.host};Port={url.port};Database={url.database}"
        ways = {
            "url_env": url.set(password=password).render_as_string(hide_password=False),
            "odbc_env": f"{odbc};UID={url.username};PWD={password}",
        }
        monkeypatch.setenv("LIMS", ways[request.param])
        query = "select id, analysis, sampled, value from results where sampled > :since"
        lab = {request.param: "LIMS", "query": query, "timeout": "2s"}
        made.append(LabSource(read_settings(write_file(tmp_path, {}, lab=lab)).lab, None))
        return made[-1]

    yield make
    for each in made:
        each.close()


def test_a_query_behind_a_lock_is_cancelled_in_the_database(database, laboratory):
    source = laboratory()
    with database.engine.begin() as locking:
        locking.execute(sa.text("lock table results"))
        with pytest.raises(LinkError, match="no answer in 2 s"):
            source.results(START)
        assert "cancel" in str(source._hanging[0].exception(30))
    assert source.results(START) == []


def test_a_refused_password_is_tried_once(laboratory):
    source, attempts = laboratory("hunter2"), []
    sa.event.listen(source._engine, "do_connect", lambda *_: attempts.append(1))
    for _ in range(3):
        with pytest.raises(LinkError, match="login was refused") as refusal:
            source.results(START)
    assert len(attempts) == 1 and "hunter2" not in str(refusal.value)
