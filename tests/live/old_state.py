"""A state that release 0.2 wrote, in SQLite and as a dump of PostgreSQL. Never write it again.

Its service ran for 14 minutes. In the sixth, A2 and A3 were entered and A3 was retracted. The tag A was Bad
for the next three minutes, the mode was Manual for the three after those, and in the end it was killed.
"""

import zipfile
from pathlib import Path

import pytest
import sqlalchemy as sa

from softsensor.historian.timestamps.microseconds import MINUTE
from softsensor.live.settings.file import read_settings
from softsensor.live.state.history import History, Window
from softsensor.live.state.store import Store, state_engine

from .rig import START, write_file


def unpack(rig, name):
    with zipfile.ZipFile(Path(__file__).with_name("released") / "state-0.2.zip") as archive:
        archive.extractall(rig.folder, ["model.json", name])
    return rig.folder / name


def stored(state):
    engine = state_engine(state)
    with engine.connect() as connection:
        tables = [f"softsensor_{name}" for name in ("estimates", "results", "audit")]
        found = [connection.execute(sa.text(f"select * from {table}")).all() for table in tables]
    engine.dispose()
    return found


def carries_on_from_release_0_2(rig, **settings):
    state = read_settings(write_file(rig.folder, **settings)).state
    before = stored(state)
    assert list(map(len, before)) == [14, 2, 5]
    # A command may look at the state of an older service that is still running.
    (reader := Store(state, create=False)).status()
    reader.close()

    rig.clock.true = START + 15 * MINUTE
    assert rig.start(**settings).minutes(2).status == "Good"
    assert all(row in now for then, now in zip(before, stored(state), strict=True) for row in then)
    assert [row.time for row in rig.rows()] == [START + i * MINUTE for i in range(1, 18)]
    assert rig.rows()[-1].bias == pytest.approx(rig.rows()[13].bias, rel=1e-12)

    history, period = History(rig.service.store), Window(START, rig.clock.true + 1)
    stretches = history.stretches("s", "y", period, MINUTE, rig.clock.true)
    assert [((each.start - START) // MINUTE, each.status, each.written) for each in stretches] == [
        (1, "Good", None),
        (7, "Uncertain", None),
        (10, "Good", None),
        (14, "Bad", False),
        (16, "Good", True),
    ]
    assert len(history.estimates("s", "y", period, 5 * MINUTE, False)) == 4
    assert [span.mean for span in history.outputs("s", "y", period, 1)][-1] == rig.plant.nodes["s=s.PV"]
    assert [len(each) for each in history.latest_results(1).values()] == [1]
    assert history.doubted_results(0) == history.refused_entries("s", 1) == []
    assert rig.ask("retract", id="A2").done
    assert rig.restart().minutes(1).values["y"][3] == pytest.approx(rig.rows()[0].bias)
