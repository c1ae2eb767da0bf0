"""``softsensor pull``, and reading back what it wrote."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from asyncua import ua

from softsensor import SoftSensor
from softsensor.historian import read_historian
from softsensor.live.connectors.opcua import history

from .rig import QUERY, X, Y, write_file
from .server import TYPES, data_value

ROWS = X[:300]
PERIOD = "--start", ROWS.index[0].isoformat(), "--end", ROWS.index[-1].isoformat()


@pytest.fixture
def database(tmp_path, monkeypatch):
    monkeypatch.setenv("SQL_URL", f"sqlite:///{tmp_path / 'plant.db'}")
    with closing(sqlite3.connect(tmp_path / "plant.db")) as connection:
        yield connection


@pytest.mark.parametrize("out", ["history.parquet", "history.csv"])
def test_a_sensor_is_fitted_on_what_was_pulled(server, database, tmp_path, command, monkeypatch, out):
    monkeypatch.setattr(history, "PAGE_SIZE", 128)
    for tag in ROWS:
        server.add(tag)
        status = {7: "BadSensorFailure", 9: "UncertainLastUsableValue"} if tag == "A" else {}
        pairs = enumerate(X[tag][:400].items())
        server.record(tag, [data_value(v, t.to_pydatetime(), status.get(i, "Good")) for i, (t, v) in pairs])
    samples = Y[:400:5]
    table = {
        "id": range(len(samples)),
        "analysis": "y",
        "sampled": samples.index.astype(str),
        "value": samples.values,
    }
    pd.DataFrame(table).assign(arrived=None).to_sql("results", database)
    lab = {"url_env": "SQL_URL", "query": QUERY}
    file = write_file(tmp_path, opcua={"url": server.url, "namespace": server.namespace}, lab=lab)
    code, said = command("pull", file, *PERIOD, "--out", out, "--lab-out", f"lab-{out}")
    assert code == 0 and "900 values of 3 tags" in said and "60 results" in said
    expected = ROWS.copy()
    expected.iloc[[7, 9], 0] = np.nan
    np.testing.assert_allclose(read_historian(out)[list(ROWS)], expected, rtol=1e-12)
    code, said = command(
        "fit", out, "--lab", f"lab-{out}", "--target", "y", "--estimator", "pls", "--out", "y.json"
    )
    assert code == 0, said
    assert SoftSensor.load("y.json").tags_ == list(ROWS)


def test_states_and_odd_names_stay_text(server, tmp_path, command):
    times = ROWS.index.to_pydatetime()
    for tag, values, kind in [("=1+1", [1.5, -2.5], TYPES.Double), ("Pump", ["On", "@Off"], TYPES.String)]:
        server.add(tag, values[0], kind)
        server.record(
            tag, [data_value(value, time, kind=kind) for value, time in zip(values, times, strict=False)]
        )
    opcua, tags = (
        {"url": server.url, "namespace": server.namespace},
        {"tags": ["=1+1", "Pump"], "inputs": "s={tag}"},
    )
    assert command("pull", write_file(tmp_path, {}, opcua, history=tags), *PERIOD, "--out", "h.csv")[0] == 0
    table = pd.read_csv("h.csv")
    assert table["Tag"][0] == "'=1+1" and table["Value"].tolist() == ["1.5", "-2.5", "On", "'@Off"]


@pytest.mark.filterwarnings("ignore:The historian's times have no zone")
@pytest.mark.parametrize("zoned", [True, False])
@pytest.mark.parametrize(
    "query",
    [
        "select 'A' as tag, time, A as value, 192 as quality from h where time >= :start and time < :end",
        "select 'A' as TAG, time, A as VALUE from h where time between :start and :end order by time, rowid",
        "select time, A from h where time > :start and time < :end",
    ],
)
def test_sql_history_loses_nothing_at_a_pages_edge_or_when_the_clocks_go_back(
    database, tmp_path, command, query, zoned
):
    rows = X["A"][::10]
    local = rows.index.tz_convert("Europe/Oslo")
    pd.DataFrame(
        {"time": (local if zoned else local.tz_localize(None)).astype(str), "A": rows.values}
    ).to_sql("h", database)
    file = write_file(tmp_path, {}, history={"url_env": "SQL_URL", "query": query, "page": "7h"})
    wanted = rows[3:-3]
    assert command("pull", file, "--start", wanted.index[0], "--end", wanted.index[-1])[0] == 0
    pulled = pd.read_parquet("history.parquet").sort_values("Time")
    assert pulled["Time"].tolist() == wanted.index.tolist() and pulled["Value"].tolist() == wanted.tolist()


def test_an_empty_period_leaves_an_earlier_file_alone(server, tmp_path, command):
    (tmp_path / "history.parquet").write_text("earlier")
    code, said = command(
        "pull", write_file(tmp_path, opcua={"url": server.url, "namespace": server.namespace}), *PERIOD
    )
    assert code == 1 and "no history in that period" in said
    assert (tmp_path / "history.parquet").read_text() == "earlier"


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("source", ["opcua", "sql"])
def test_a_steady_tag_starts_with_the_value_in_force(server, database, tmp_path, command, source):
    start, day = ROWS.index[0].to_pydatetime(), pd.Timedelta("1D")
    recorded = {
        "Steady": [(1.0, start - 25 * day), (2.0, start - 20 * day)],
        "Late": [(3.0, start - day / 2), (4.0, start + day / 24)],
        "Exact": [(5.0, start - day), (6.0, start)],
    }
    database.execute("create table h (tag, value, time)")
    for tag, values in recorded.items():
        server.add(tag)
        server.record(tag, [data_value(*each) for each in values])
        database.executemany("insert into h values (?, ?, ?)", [(tag.lower(), v, str(t)) for v, t in values])
    database.commit()
    query = {"url_env": "SQL_URL", "query": "select * from h where time between :start and :end"}
    history = {"tags": list(recorded)} | (query if source == "sql" else {"inputs": "s={tag}"})
    file = write_file(tmp_path, {}, {"url": server.url, "namespace": server.namespace}, history=history)
    code, said = command("pull", file, *PERIOD)
    assert code == 0 and "Nothing was recorded of 'Steady' in" in said
    assert sorted(pd.read_parquet("history.parquet").iloc[:, :3].itertuples(index=False, name=None)) == [
        ("Exact", start, 6),
        ("Late", start, 3),
        ("Late", start + day / 24, 4),
        ("Steady", start, 2),
    ]


@pytest.mark.filterwarnings("default")
def test_a_refused_tag_is_named_and_a_state_comes_by_its_name(server, tmp_path, command, monkeypatch):
    start, manager = ROWS.index[0].to_pydatetime(), server.server.iserver.history_manager
    server.add("Pump", 1, TYPES.Int32, EnumStrings=[ua.LocalizedText("Off"), ua.LocalizedText("On")])
    server.record("Pump", [data_value(1, start, kind=TYPES.Int32)])
    read, denied = manager.read_history, ua.StatusCode(ua.StatusCodes.BadUserAccessDenied)

    async def only_the_pump(asked):
        allowed = asked.NodesToRead[0].NodeId.Identifier == "Pump"
        return await read(asked) if allowed else [ua.HistoryReadResult(denied)]

    monkeypatch.setattr(manager, "read_history", only_the_pump)
    file = write_file(
        tmp_path, {"s": {"run_when": "Pump = On"}}, {"url": server.url, "namespace": server.namespace}
    )
    code, said = command("pull", file, *PERIOD)
    assert code == 0 and "BadUserAccessDenied" in said and "no history" not in said
    assert pd.read_parquet("history.parquet")["Value"].tolist() == ["On"]
    code, said = command("pull", file, *PERIOD, "--tag", "A")
    assert code == 1 and "does not let this user read the history of s=A" in said


@pytest.mark.filterwarnings("default")
def test_a_server_that_cannot_read_backward_still_gives_the_period(server, tmp_path, command):
    server.add("A")
    server.record("A", [data_value(1.0, ROWS.index[5].to_pydatetime())])
    read = server.storage.read_node_history

    def forward_only(node, start, end, most):
        if end < start:
            raise ua.uaerrors.BadInvalidTimestampArgument
        return read(node, start, end, most)

    server.storage.read_node_history = forward_only
    file = write_file(tmp_path, opcua={"url": server.url, "namespace": server.namespace})
    code, said = command("pull", file, *PERIOD, "--tag", "A")
    assert code == 0 and "1 value of 1 tag" in said and "BadInvalidTimestampArgument" in said
