"""Laboratory results, modes and the replacement of models."""

import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from softsensor import SoftSensor
from softsensor.historian.timestamps.microseconds import DAY, HOUR, MINUTE
from softsensor.live.clock import to_datetime
from softsensor.live.connectors.base import PlantReading
from softsensor.live.service.status import against_holding
from softsensor.live.state.records import Result

from .rig import START, TRAINING, X, Y, saved_model

SAMPLED = START + 2 * MINUTE


def estimate(rig, minutes=1):
    return rig.minutes(minutes).values["y"][0]


def reference(minutes, *values):
    """Return what the library gives after so many rows, with results for ``SAMPLED`` in the fifth minute."""
    sensor = SoftSensor.loads(saved_model())
    for row, (time, readings) in enumerate(X[TRAINING : TRAINING + minutes].iterrows()):
        for value in values if row == 4 else ():
            sensor.add_result(value, to_datetime(SAMPLED))
        last = sensor.step(readings, time)
    return pytest.approx(last.estimate["y"], abs=1e-9)


def test_the_laboratorys_result_is_taken_once_and_follows_its_corrections(rig, monkeypatch):
    right = rig.truth(SAMPLED) + 0.1
    rig.start(lab=rig.laboratory(monkeypatch)).minutes(4)
    rig.analyse("A1", SAMPLED, right - 0.2)
    assert estimate(rig, 2) == reference(6, right - 0.2) and reference(6) != estimate(rig, 0)
    rig.sql("update results set value = ?", right)
    assert estimate(rig.restart()) == reference(7, right)
    rig.sql("delete from results")
    assert estimate(rig) == reference(8)
    assert rig.results()["A1"].outcome == "retracted"
    rig.analyse("A1", SAMPLED, right)
    assert estimate(rig) == reference(9, right)


def test_a_change_by_hand_stands_although_the_laboratory_still_lists_the_result(rig, monkeypatch):
    rig.start(lab=rig.laboratory(monkeypatch)).minutes(4)
    rig.analyse("A1", SAMPLED, rig.truth(SAMPLED) + 0.1)
    rig.minutes(1)
    assert rig.ask("retract", id="A1").done
    assert estimate(rig.restart()) == reference(6)
    assert rig.ask("result", id="A1", value=rig.truth(SAMPLED) - 0.1).done
    assert estimate(rig.restart()) == reference(7, rig.truth(SAMPLED) - 0.1)


@pytest.mark.parametrize(
    ("sampled", "value", "note"),
    [
        (SAMPLED, 99.0, "outside the limits"),
        (START - 2 * HOUR, 10.0, "limit on age"),
        (START + DAY, 10.0, "in the future"),
    ],
)
def test_results_outside_the_limits_are_refused_from_any_source(rig, monkeypatch, sampled, value, note):
    rig.start({"s": {"lab": {"limits": [5, 15], "max_age": "1h"}}}, lab=rig.laboratory(monkeypatch)).minutes(
        4
    )
    rig.analyse("A1", sampled, value)
    change = rig.ask("result", value=value, sampled=sampled)
    assert not change.done and note in change.outcome
    assert estimate(rig) == reference(5)
    assert [(each.outcome, note in each.note) for each in rig.results().values()] == [("refused", True)]


def test_times_without_a_zone_need_the_files_and_odd_rows_spoil_no_others(rig, monkeypatch):
    rig.start(lab=rig.laboratory(monkeypatch)).minutes(4)
    rows = [("local", "2024-10-27 00:02", rig.truth(SAMPLED)), ("text", "2024-10-27 00:01", "<0.01")]
    for row in [
        *rows,
        ("twice", "2024-10-27 02:30", 10),
        ("nonsense", "soon", 10),
        ("open", "2024-10-27", None),
    ]:
        rig.sql("insert into results values (?, 'y', ?, ?, null)", *row)
    rig.minutes(1)
    outcomes = {key: result.outcome for key, result in rig.results().items()}
    assert outcomes == {"local": "used"} | dict.fromkeys(["text", "twice", "nonsense"], "refused")
    assert rig.results()["local"].sampled == SAMPLED


def test_a_failing_query_is_reported_and_retracts_nothing(rig, monkeypatch):
    rig.start(lab=rig.laboratory(monkeypatch)).minutes(4)
    rig.analyse("A1", SAMPLED, rig.truth(SAMPLED))
    rig.minutes(1)
    rig.sql("drop table results")
    assert estimate(rig) == reference(6, rig.truth(SAMPLED))
    assert "lab.query failed" in rig.service.status.notes[0] and not rig.service.status.problems


def test_a_result_that_is_a_little_ahead_waits_for_its_row(rig):
    rig.start().minutes(1)
    assert "waiting" in rig.ask("result", id="A1", value=rig.truth(SAMPLED), sampled=SAMPLED).outcome
    rig.restart().minutes(2)
    assert rig.results()["A1"].outcome == "used"


def test_a_sample_of_a_stopped_plant_moves_nothing(rig):
    rig.start().minutes(1)
    rig.ask("mode", mode="Out of Service")
    assert rig.minutes(120).reason == "Out of Service."
    assert "no estimate" in rig.ask("result", value=10.0, sampled=START + 2 * HOUR).outcome


def test_a_model_without_times_finds_the_row_of_a_sample(rig):
    (rig.folder / "model.json").write_text(saved_model(times=None))
    rig.start({"s": {"every": "1min"}}).minutes(4)
    rig.restart().ask("result", id="A1", value=rig.truth(SAMPLED), sampled=SAMPLED)
    assert rig.results()["A1"].estimate == next(row.estimate for row in rig.rows() if row.time == SAMPLED)


def test_a_node_gives_a_result_when_its_value_changes(rig):
    rig.plant.overrides["s=Lab"] = PlantReading(3.0, "Good")
    rig.start({"s": {"lab": {"node": "s=Lab", "delay": "3min"}}}).minutes(4)
    rig.plant.overrides["s=Lab"] = PlantReading(rig.truth(SAMPLED), "Good")
    rig.minutes(3)
    rig.restart().minutes(3)
    assert [(each.sampled, each.outcome) for each in rig.results().values()] == [(SAMPLED, "used")]


def test_a_value_that_a_node_shows_before_its_time_corrects_no_older_sample(rig):
    def show(value, sampled):
        rig.plant.overrides = {
            "s=Lab": PlantReading(value, "Good"),
            "s=When": PlantReading(to_datetime(sampled), "Good"),
        }

    rig.start({"s": {"lab": {"node": "s=Lab", "sampled_node": "s=When"}}}).minutes(4)
    for value, sampled, cycles in [(10.0, SAMPLED, 2), (10.1, SAMPLED, 1), (10.1, SAMPLED + MINUTE, 2)]:
        show(value, sampled)
        rig.cycle(cycles)
    assert [each.value for each in rig.results().values()] == [10.0, 10.1]


def test_several_targets_have_their_own_nodes_limits_and_results(rig, monkeypatch):
    results = pd.DataFrame({"y": Y, "z": -Y})[:TRAINING][5::10].reindex(X.index[:TRAINING])
    SoftSensor(Ridge(1e-6), bias_gain=0.5).fit(X[:TRAINING], results).save(rig.folder / "model.json")
    sensor = {
        "write": {"estimate": {"y": "s=Y", "z": "s=Z"}},
        "clamp": {"z": [-5, 0]},
        "lab": {"analysis": {"z": "Z-1"}},
    }
    rig.start({"s": sensor}, lab=rig.laboratory(monkeypatch)).minutes(4)
    rig.analyse("A1", SAMPLED, rig.truth(SAMPLED))
    rig.sql("insert into results select id, 'Z-1', sampled, -value, arrived from results")
    rig.minutes(1)
    assert "which target" in rig.ask("retract", id="A1").outcome
    assert rig.ask("retract", id="A1", target="y").done
    stored = rig.restart().service.store.results("s", 0)
    assert {each.target: each.outcome for each in stored} == {"y": "retracted", "z": "used"}
    assert rig.plant.nodes == {"s=Y": pytest.approx(rig.truth(rig.clock.true), abs=0.3), "s=Z": -5}


def test_modes_last_through_a_restart_and_the_model_runs_on_in_manual(rig):
    held = estimate(rig.start({"s": {"clamp": [0, 20]}}))
    rig.ask("mode", mode="Manual")
    assert estimate(rig.restart()) == held and rig.plant.nodes["s=s.Q"] == 64
    assert not rig.ask("mode", mode="Manual", values={"y": 21}).done
    rig.ask("mode", mode="Manual", values={"y": 12})
    assert estimate(rig) == 12
    rig.ask("mode", mode="Auto")
    assert estimate(rig) == reference(4)
    rig.ask("mode", mode="Out of Service")
    assert rig.restart().minutes(1).values == {} and rig.plant.nodes["s=s.Q"] == 0


def test_with_the_bias_update_off_a_result_is_compared_and_moves_nothing(rig):
    rig.start().minutes(4)
    rig.ask("bias update", on=False)
    rig.restart().ask("result", id="A1", value=rig.truth(SAMPLED) + 0.1, sampled=SAMPLED)
    assert estimate(rig) == reference(5)
    assert rig.results()["A1"].estimate == reference(2)


def test_a_shadow_is_compared_takes_over_on_a_ramp_and_is_rolled_back(rigs):
    rig, old = rigs().start(), rigs().start()

    def lead(minutes):
        return estimate(rig, minutes) - estimate(old, minutes)

    assert rig.ask("shadow", saved_model(shift=0.1), file="new.json").done
    assert lead(4) == 0
    rig.ask("bias update", on=False)
    rig.ask("result", value=rig.rows()[1].estimate + 0.1, sampled=SAMPLED)
    assert (
        "On 1 new result of y its RMS error is" in (words := rig.cycle(1, 0).standby)
        and "against 0.100" in words
    )
    rig.ask("take over", ramp=4 * MINUTE)
    assert not rig.ask("drop").done
    rig.restart()
    assert [lead(1) for _ in range(5)] == pytest.approx([0.025, 0.05, 0.075, 0.1, 0.1], abs=1e-6)
    assert rig.ask("roll back", ramp=2 * MINUTE).done
    assert [lead(1) for _ in range(3)] == pytest.approx([0.05, 0, 0], abs=1e-6)
    assert rig.ask("drop").done and rig.restart().cycle().standby == ""


def test_a_rollback_during_the_ramp_turns_round_without_a_jump(rig):
    rig.start().ask("swap", saved_model(shift=0.1), file="new.json", ramp=4 * MINUTE)
    before = estimate(rig, 2)
    rig.ask("roll back", ramp=4 * MINUTE)
    assert estimate(rig, 0) == pytest.approx(before)
    assert estimate(rig, 2) == reference(4)


def test_a_changed_file_takes_over_at_the_next_start_and_a_rollback_stands(rig):
    rig.start().minutes(2)
    (rig.folder / "model.json").write_text(saved_model(shift=0.1))
    assert estimate(rig.restart(), 11) - 0.1 == reference(13)
    rig.ask("roll back", ramp=0)
    assert estimate(rig.restart(), 2) == reference(15)


@pytest.mark.parametrize(
    ("action", "model", "message"),
    [
        ("swap", lambda: "{}", "not a saved sensor"),
        ("swap", saved_model, "in service already"),
        ("swap", lambda: saved_model(times=None), "sensor.s.every"),
        ("take over", str, "No model runs in shadow"),
        ("roll back", str, "no earlier model"),
    ],
)
def test_a_refused_swap_leaves_the_model_in_service(rig, action, model, message):
    change = rig.start().ask(action, model(), file="new.json")
    assert not change.done and message in change.outcome
    assert estimate(rig) == reference(1)


def test_holding_the_last_sample_uses_only_what_had_arrived():
    values = [1.0, 2.0, 4.0, 7.0]
    results = [
        Result("s", "y", str(i), i * HOUR, v, i * HOUR + 90 * MINUTE, "hand") for i, v in enumerate(values)
    ]
    for result in results:
        result.estimate = result.value + 0.5
    assert against_holding(results) == pytest.approx((2, 0.5, ((3**2 + 5**2) / 2) ** 0.5))
