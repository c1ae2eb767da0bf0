"""Through unixODBC and the SQLite ODBC driver. ``.ci/live-peers`` installs them and runs these."""

import pandas as pd
import pytest

from softsensor.historian.timestamps.microseconds import MINUTE
from softsensor.live.connectors.base import LinkError
from softsensor.live.connectors.sql import LabSource
from softsensor.live.settings.file import read_settings

from ..rig import QUERY, START, X, write_file

pyodbc = pytest.importorskip("pyodbc", reason="needs unixODBC; run .ci/live-peers", exc_type=ImportError)
pytestmark = pytest.mark.skipif(
    "SQLite3" not in pyodbc.drivers(), reason="needs the SQLite ODBC driver; run .ci/live-peers"
)
LAB = {"odbc_env": "LIMS", "query": QUERY}


@pytest.fixture
def odbc(rig, monkeypatch):
    rig.sql("drop table results")
    rig.sql("create table results (id text, analysis text, sampled timestamp, value real, arrived timestamp)")
    monkeypatch.setenv("LIMS", f"Driver=SQLite3;Database={rig.folder / 'lims.db'};PWD=hunter2")

    def analyse(sample_id, sampled):
        time = f"{pd.Timestamp(sampled, unit='us')}"
        rig.sql("insert into results values (?, 'y', ?, ?, null)", sample_id, time, rig.truth(sampled))

    return analyse


def test_the_service_takes_results_and_recovers_from_a_failure(rig, odbc):
    rig.start(lab=LAB | {"timezone": "UTC"}).minutes(5)
    odbc("Å1", START + 2 * MINUTE)
    rig.minutes(1)
    rig.sql("alter table results rename to away")
    rig.minutes(1)
    assert "no such table" in rig.service.status.notes[0]
    rig.sql("alter table away rename to results")
    odbc("A2", START + 4 * MINUTE)
    rig.minutes(1)
    found = {key: (result.sampled - START, result.outcome) for key, result in rig.results().items()}
    assert found == {"Å1": (2 * MINUTE, "used"), "A2": (4 * MINUTE, "used")}


def test_a_query_changes_nothing_and_a_failure_shows_no_password(rig, odbc, monkeypatch):
    odbc("A1", START)

    def results(query):
        source = LabSource(read_settings(write_file(rig.folder, {}, lab=LAB | {"query": query})).lab, None)
        try:
            return source.results(START)
        finally:
            source.close()

    with pytest.raises(LinkError):
        results("delete from results where sampled > :since")
    assert len(results(QUERY)) == 1
    monkeypatch.setenv("LIMS", "Driver=hunter2;PWD=hunter2")
    with pytest.raises(LinkError, match=r"open lib '\*\*\*'"):
        results(QUERY)


def test_a_source_without_transactions_is_read_too(rig, odbc, monkeypatch):
    odbc("A1", START)
    connect = pyodbc.connect

    def without_transactions(text, autocommit=False, **options):
        if not autocommit:
            raise pyodbc.Error("HYC00", "Driver not capable (SQLSetConnectAttr)")
        return connect(text, autocommit=True, **options)

    monkeypatch.setattr(pyodbc, "connect", without_transactions)
    rig.start(lab=LAB).minutes(1)
    assert list(rig.results()) == ["A1"]


def test_history_is_pulled_whole(rig, odbc, command):
    rows = X["A"][:3000:10]
    rig.sql("create table h (time timestamp, a double)")
    for time, value in rows.round(6).items():
        rig.sql("insert into h values (?, ?)", f"{time:%Y-%m-%d %H:%M:%S}", value)
    query = "select time, a from h where time < :end and time >= :start"
    history = {"odbc_env": "LIMS", "query": query, "timezone": "UTC", "page": "7h", "tags": ["A"]}
    period = "--start", rows.index[0], "--end", rows.index[-1]
    assert command("pull", write_file(rig.folder, {}, history=history), *period)[0] == 0
    pulled = pd.read_parquet("history.parquet")
    assert set(pulled["Tag"]) == {"A"} and pulled["Time"].tolist() == rows.index.tolist()
    assert pulled["Value"].tolist() == rows.round(6).tolist()
