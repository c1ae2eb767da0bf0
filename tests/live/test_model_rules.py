"""The conditions, limits and grid that a model brings from its training, in the live service."""

import asyncio
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from asyncua import ua

from softsensor import PLS, SoftSensor
from softsensor.historian import prepare
from softsensor.historian.timestamps.microseconds import MINUTE, SECOND
from softsensor.live.connectors.base import PlantReading

from .rig import START, TRAINING, X, Y
from .server import BAD, GOOD, TYPES, UNCERTAIN, says

NAMES = [ua.LocalizedText("Stopped"), ua.LocalizedText("Running")]


def fit(folder, where=(), shift="0s", **states):
    """Save a model that was fitted with conditions on these state tags, and return its text."""
    rows, results = X[:TRAINING].round(4).assign(**states), Y[5 : TRAINING - 10 : 10].round(4)
    rows.shift(freq=pd.Timedelta(shift)).to_csv(folder / "training.csv", index_label="Time")
    results.shift(freq=pd.Timedelta(shift)).to_csv(folder / "lab.csv", index_label="Sampled")
    rules = {"targets": "y", "tags": ["A", "B", "F"], "where": list(where), "limits": {"A": "40..60"}}
    data = prepare(folder / "training.csv", folder / "lab.csv", **rules)
    SoftSensor(PLS(3), checks_off=["overdue"]).fit(data).save(folder / "model.json")
    return (folder / "model.json").read_text()


@pytest.mark.parametrize(
    ("trained", "condition", "kind", "on", "off", "properties"),
    [
        ("Running", "Pump == Running", TYPES.String, "RUNNING", "Stopped", {}),
        ("Running", "Pump == Running", TYPES.UInt32, 1, 0, {"EnumStrings": NAMES}),
        (
            "Running",
            "Pump == Running",
            TYPES.Boolean,
            True,
            False,
            {"FalseState": NAMES[0], "TrueState": NAMES[1]},
        ),
        (True, "Pump == true", TYPES.Boolean, True, False, {"FalseState": NAMES[0], "TrueState": NAMES[1]}),
        (1, "Pump == 1", TYPES.UInt32, 1, 0, {"EnumStrings": NAMES}),
    ],
)
def test_a_models_own_rules_reach_the_plant(
    server, running, tmp_path, trained, condition, kind, on, off, properties
):
    fit(tmp_path, [condition], Pump=trained)
    server.add("Pump", on, kind, **properties)

    async def scenario():
        async with running():
            for value, status, code in [
                (on, "Good", GOOD),
                (off, "Good", BAD),
                (on, "UncertainLastUsableValue", UNCERTAIN),
                (on, "BadNoCommunication", BAD),
                (on, "Good", GOOD),
            ]:
                server.set("Pump", value, status, kind)
                await says(server, code)
            server.set("A", 61.0)
            await says(server, UNCERTAIN)

    asyncio.run(scenario())


@pytest.mark.parametrize("scan", [20, 60])
def test_rows_keep_the_odd_times_of_their_training_through_a_restart(rig, scan):
    fit(rig.folder, shift="-17s")
    rig.start(scan=f"{scan}s")
    for minutes in (5, 4):
        assert {rig.cycle(1, scan).status for _ in range(minutes * 60 // scan)} == {"Good"}
        rig.restart()
    assert [row.time for row in rig.rows()] == [START + i * MINUTE - 17 * SECOND for i in range(1, 10)]
    assert {row.status for row in rig.rows()} == {"Good"}


def test_a_swap_brings_the_new_models_conditions_and_a_rollback_the_old(rig):
    new = fit(rig.folder, ["Mode == Normal"], Mode="Normal")
    fit(rig.folder, ["Pump == ON"], Pump="ON")
    states = rig.plant.overrides
    states["s=Pump"] = PlantReading("ON", "Good")
    rig.start().minutes(2)
    assert rig.ask("swap", new, file="new.json", ramp=0).done
    now = rig.minutes(2)
    assert (now.status, now.model) == (
        "Good",
        "model.json",
    ) and "Mode == Normal cannot be read" in now.standby
    states["s=Mode"] = PlantReading("Normal", "Good")
    assert rig.minutes(2).model == "new.json"
    states["s=Pump"] = PlantReading("OFF", "Good")
    assert rig.restart().minutes(2).status == "Good"
    assert rig.ask("roll back", ramp=10 * MINUTE).done
    assert rig.minutes(1).reason == "The condition Pump == ON is not met."


def test_release_0_2_is_carried_on_in_mid_journal_and_the_models_rules_apply_from_then(rig):
    """Release 0.2 fitted the model with Pump == ON, F > 0.5 and limits on A and y, and ran it for 30 minutes.

    It applied none of them live, so its journal has rows and a result, A2, that break them. The values are
    those that it gave itself after a restart. Never write the file again.
    """
    with zipfile.ZipFile(Path(__file__).with_name("released") / "rules-0.2.zip") as archive:
        archive.extractall(rig.folder)
    rig.file, rig.write, rig.clock.true = rig.folder / "live.toml", True, START + 30 * MINUTE
    rig.plant.overrides["s=Pump"] = PlantReading("ON", "Good")
    for expected in [(8.959492425, 8.828183973, 9.090800876), (9.022123718, 8.891914414, 9.152333022)]:
        now = rig.restart().minutes(1)
        assert now.values["y"][:3] == pytest.approx(expected) and "far from the estimate" in now.reason
    assert "too long ago" not in rig.ask("retract", id="A2").outcome
    assert rig.minutes(1).status == "Good"
    rig.plant.overrides["s=Pump"] = PlantReading("OFF", "Good")
    assert rig.minutes(2).status == rig.restart().minutes(1).status == "Bad"


def test_a_model_that_an_editor_has_saved_as_utf_16_runs(rig):
    (rig.folder / "model.json").write_text(fit(rig.folder), encoding="utf-16")
    assert rig.start().minutes(1).status == "Good"
