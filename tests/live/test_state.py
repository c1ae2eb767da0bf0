"""What the service keeps through kills and faults of its database."""

import sqlite3
from contextlib import closing

import pytest

from softsensor import InputError
from softsensor.historian.timestamps.microseconds import MINUTE
from softsensor.live.state.lock import SecondCopyError
from softsensor.live.state.store import StateError, Store

from .old_state import carries_on_from_release_0_2, unpack
from .rig import START, run_with_kills


def on_state(rig, statement):
    with closing(sqlite3.connect(rig.folder / "state.db")) as connection, connection:
        return connection.execute(statement).fetchall()


def test_kills_lose_and_repeat_nothing(rigs, monkeypatch):
    unbroken = run_with_kills(rigs(), monkeypatch, kills=0)
    assert len(unbroken[0]) == 90 and [outcome for _, outcome, _ in unbroken[1]].count("used") > 8
    assert run_with_kills(rigs(), monkeypatch, kills=12) == unbroken


def test_rows_go_to_the_journal_and_now_and_then_into_a_snapshot(rig, monkeypatch):
    monkeypatch.setattr("softsensor.live.service.keeper.JOURNAL_LENGTH", 4)
    rig.start()
    lengths = [rig.minutes(1) and len(on_state(rig, "select * from softsensor_journal")) for _ in range(7)]
    assert lengths == [1, 2, 3, 4, 0, 1, 2]


@pytest.mark.parametrize("stored", [False, True])
def test_a_commit_that_fails_or_whose_answer_is_lost_is_made_once(rig, monkeypatch, stored):
    store = rig.start().service.store
    commit = store.commit

    def failing(batch):
        if stored:
            mark = store._mark
            commit(batch)
            store._mark, store._attempted = mark, store._mark
        raise StateError("It is away.")

    with monkeypatch.context() as patch:
        patch.setattr(store, "commit", failing)
        assert rig.minutes(3).status == "Good" and rig.service.status.problems == ["It is away."]
    rig.minutes(2)
    assert [row.time for row in rig.restart().rows()] == [START + i * MINUTE for i in range(1, 6)]


def test_a_second_copy_is_refused(rig):
    with closing(Store(rig.start().service.settings.state)) as second, pytest.raises(SecondCopyError):
        second.claim()
    assert rig.minutes(1).status == "Good"


def test_a_newer_format_is_refused_and_left_alone(rig):
    rig.start().minutes(1)
    on_state(rig, "update softsensor_meta set value = '3' where key = 'format'")
    with pytest.raises(InputError, match="has format 3"):
        rig.restart()
    assert len(on_state(rig, "select * from softsensor_estimates")) == 1


def test_estimates_and_changes_are_kept_up_to_the_retention_limit(rig):
    rig.start(retention="10min").ask("mode", mode="Auto")
    rig.cycle(1, 3600)
    assert [row.time for row in rig.rows()] == [START + i * MINUTE for i in range(50, 61)]
    assert rig.service.store.changes() == []


def test_a_damaged_snapshot_stops_its_sensor_alone_and_is_kept_until_someone_acts(rig):
    rig.start({"s": {}, "t": {}}).minutes(2)
    on_state(rig, "update softsensor_snapshots set content = x'00' where sensor = 's'")
    assert "stored state cannot be used" in rig.restart().minutes(2).reason
    assert rig.plant.nodes["s=t.Q"] == 192 and not rig.ask("mode", mode="Out of Service").done
    assert on_state(rig, "select content from softsensor_snapshots where sensor = 's'") == [(b"\0",)]
    rig.ask("mode", mode="Auto")
    assert rig.restart().minutes(1).status == "Good"
    assert [row.time for row in rig.rows()] == [START + i * MINUTE for i in (1, 2, 5)]


def test_a_database_of_release_0_2_opens_with_its_whole_history(rig):
    unpack(rig, "state.db")
    carries_on_from_release_0_2(rig)


def test_the_status_that_still_holds_outlives_the_retention_limit(rig):
    rig.start(retention="10min").minutes(62)
    assert on_state(rig, "select time, status from softsensor_statuses") == [(START + MINUTE, "Good")]
    assert on_state(rig, "select min(time) from softsensor_outputs") == [(START + 51 * MINUTE,)]
