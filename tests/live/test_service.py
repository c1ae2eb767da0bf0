"""The cycle, on a plant in memory."""

import asyncio
import threading

import pandas as pd
import pytest

from softsensor import PLS, SoftSensor
from softsensor.historian import prepare
from softsensor.historian.timestamps.microseconds import DAY, HOUR, MINUTE
from softsensor.live.connectors.base import AccessDeniedError, LinkError, PlantReading

from .rig import START, TRAINING, X, Y, saved_model

HEARTBEAT = {"heartbeat": "s=Counter", "stale_after": "60s"}


def minutes_of(rows):
    return [(row.time - START) / MINUTE for row in rows]


def values_written(rig, address="s=s.PV"):
    return [value for written, value in rig.plant.writes if written == address]


@pytest.mark.parametrize(("kind", "times"), [("dynamic", "UTC"), ("dynamic", "local"), ("static", None)])
def test_rows_are_those_of_a_replay_also_when_the_clocks_go_back(rig, kind, times):
    (rig.folder / "model.json").write_text(saved_model(kind, times))
    rig.start({"s": {"every": "1min"}}, scan="1min").minutes(3)
    rig.plant.up = False
    rig.minutes(1)
    rig.plant.up = True
    rig.cycle(1, 4 * 3600)
    rig.minutes(2)
    rows, following = rig.rows(), X[TRAINING : TRAINING + 246]
    reference = SoftSensor.loads(saved_model(kind, times and "UTC"))
    expected = reference.replay(following if times else following.reset_index(drop=True))
    assert minutes_of(rows) == list(range(1, 247))
    assert [row.estimate for row in rows] == pytest.approx(expected.estimate["y"].tolist(), abs=1e-9)
    assert [row.status for row in rows] == expected.status.tolist()


def test_between_rows_the_estimate_follows_the_inputs_and_the_model_stays(rig):
    at_row = rig.start().cycle(3).values["y"][0]
    model = rig.service.blocks["s"].models[0].sensor
    before = model.dumps()
    rig.plant.overrides["s=A"] = PlantReading(rig.plant.reading("s=A", rig.clock.true).value + 0.1, "Good")
    assert rig.cycle().values["y"][0] == pytest.approx(at_row + 0.05, abs=0.01)
    assert model.dumps() == before and len(rig.rows()) == 1


def test_without_write_nothing_is_written(rig):
    assert rig.start(write=False, opcua={"watchdog": "s=W"}).cycle(4).status == "Good"
    rig.run(rig.service.finish())
    assert rig.plant.writes == []


def test_an_inputs_quality_reaches_the_status_node(rig):
    rig.start().cycle(3)
    rig.plant.overrides["s=A"] = rig.plant.reading("s=A", rig.clock.true)._replace(quality="Uncertain")
    assert "A" in rig.cycle().reason
    rig.plant.overrides = dict.fromkeys(["s=A", "s=B", "s=F"], PlantReading(None, "Bad"))
    written = len(values_written(rig))
    assert rig.cycle(4).values == {}
    assert values_written(rig, "s=s.Q") == [0] + [192] * 3 + [64] + [0] * 4
    assert len(values_written(rig)) == written


def test_a_status_falls_before_its_value_and_rises_after_it(rig):
    rig.start().cycle(3)
    rig.plant.overrides["s=A"] = rig.plant.reading("s=A", rig.clock.true)._replace(quality="Uncertain")
    rig.cycle()
    rig.plant.overrides = {}
    rig.cycle()
    assert [address for address, _ in rig.plant.writes[-4:]] == ["s=s.Q", "s=s.PV", "s=s.PV", "s=s.Q"]


@pytest.mark.parametrize(
    ("reading", "status"),
    [
        (PlantReading("Running", "Good"), "Good"),
        (PlantReading("Running", "Uncertain"), "Uncertain"),
        (PlantReading("Stopped", "Good"), "Bad"),
        (PlantReading(None, "Bad"), "Bad"),
    ],
)
def test_a_sensor_runs_only_while_its_condition_holds(rig, reading, status):
    rig.plant.overrides["s=Pump"] = reading
    assert rig.start({"s": {"run_when": ["F > 0.3", "Pump = running"]}}).cycle(4).status == status
    assert [row.status for row in rig.rows()] == [status]


def test_the_heartbeat_is_believed_only_while_it_is_seen_to_move(rig):
    rig.start(opcua=HEARTBEAT)
    assert [rig.cycle().status for _ in range(2)] == ["Bad", "Good"]
    rig.plant.overrides["s=Counter"] = rig.plant.reading("s=Counter", rig.clock.true)
    assert [rig.cycle().status for _ in range(4)] == ["Good", "Good", "Good", "Bad"]
    assert "heartbeat" in rig.service.status.problems[0]
    # Neither a restart nor another frozen value after a lost link brings Good back.
    assert rig.restart().cycle(2).status == "Bad"
    rig.plant.up = False
    rig.cycle()
    rig.plant.up, rig.plant.overrides["s=Counter"] = True, PlantReading(0.0, "Good")
    assert {rig.cycle().status for _ in range(6)} == {"Bad"}
    rig.plant.overrides = {}
    assert rig.cycle().status == "Good"


def test_rows_of_which_history_has_no_record_stay_missing(rig):
    rig.start().minutes(2)
    rig.plant.up, rig.plant.recorded = False, lambda moment: not 4 < (moment - START) / MINUTE < 9
    assert rig.minutes(7).reason == "No link."
    rig.plant.up = True
    assert rig.minutes(1).status != "Bad"
    assert minutes_of(rig.rows()) == [1, 2, 3, 4, 9, 10]


@pytest.mark.parametrize(("backfill", "rows"), [("0s", [1, 61]), ("3min", [1, 58, 59, 60, 61])])
def test_history_is_read_only_as_far_back_as_allowed(rig, backfill, rows):
    rig.start(backfill=backfill).minutes(1)
    rig.cycle(1, 3600)
    assert minutes_of(rig.rows()) == rows


def test_history_in_which_the_heartbeat_stood_still_gives_bad_rows(rig):
    history = rig.plant.history

    async def with_heartbeat(address, start, end):
        # The server goes on recording, but the counter stands from minute 4 to minute 7.
        async for page in history("s=A" if address == "s=Counter" else address, start, end):
            beats = [r._replace(value=0.0) if 4 <= (r.time - START) / MINUTE <= 7 else r for r in page]
            yield beats if address == "s=Counter" else page

    rig.plant.history = with_heartbeat
    rig.start(opcua=HEARTBEAT).cycle(3)
    rig.restart().cycle(1, 490)
    rig.cycle(1, 10)
    assert [row.time for row in rig.rows() if row.status == "Bad"] == [START + i * MINUTE for i in (5, 6, 7)]


def test_a_historian_that_always_fails_is_given_up(rig):
    def failing(*_):
        raise LinkError("It broke off.")

    rig.start().minutes(1)
    rig.plant.history = failing
    rig.cycle(1, 600)
    assert rig.minutes(3).status == "Good" and minutes_of(rig.rows()) == [1, 11, 12, 13, 14]


@pytest.mark.parametrize(("denied", "rows"), [("s=A", [1, 5]), ("s=Counter", [1, 2, 3, 4, 5])])
def test_a_refusal_of_history_is_shown_and_not_asked_again(rig, denied, rows):
    history, refusals = rig.plant.history, []

    def guarded(address, *period):
        if address == denied:
            refusals.append(address)
            raise AccessDeniedError("BadUserAccessDenied")
        return history(address, *period)

    rig.start(opcua=HEARTBEAT).cycle(3)
    rig.plant.history = guarded
    rig.cycle(1, 240)
    assert rig.cycle().status == "Good" and minutes_of(rig.rows()) == rows and len(refusals) == 1
    assert ("BadUserAccessDenied" in " ".join(rig.service.status.notes)) == (denied == "s=A")


def test_a_models_own_condition_knows_a_state_by_its_name(rig):
    table = X[:TRAINING].assign(Pump="Running", y=Y.where(Y.index.minute % 5 == 0))
    table.iloc[:20, table.columns.get_loc("Pump")] = "Stopped"
    data = prepare(table, targets="y", where="Pump = Running")
    SoftSensor(PLS(), checks_off=["overdue"]).fit(data).save(rig.folder / "model.json")
    rig.plant.overrides["s=Pump"] = PlantReading(4.0, "Good", state="Running")
    assert rig.start().minutes(2).status == "Good"
    rig.plant.overrides["s=Pump"] = PlantReading(8.0, "Good", state="Stopped")
    assert "Pump == Running is not met" in rig.minutes(1).reason


def test_a_result_that_an_operator_forces_into_its_node_is_taken(rig):
    rig.start({"s": {"lab": {"node": "s=Lab"}}})
    for value in (10.0, 10.1):
        rig.plant.overrides["s=Lab"] = PlantReading(value, "Uncertain", fault="GoodLocalOverride")
        rig.minutes(3)
    assert [result.value for result in rig.results().values()] == [10.1] and not rig.service.status.notes


def test_an_analyser_at_the_end_of_its_range_gives_no_result(rig):
    rig.start({"s": {"lab": {"node": "s=Lab"}}})
    for value, fault in [(10.0, ""), (12.0, "at its high limit"), (10.1, "")]:
        rig.plant.overrides["s=Lab"] = PlantReading(value, "Good", fault=fault)
        rig.minutes(3)
    assert [result.value for result in rig.results().values()] == [10.1]


def test_a_slow_historian_holds_up_no_cycle_and_loses_no_row(rig):
    history, answering = rig.plant.history, asyncio.Event()

    async def slowly(*arguments):
        await answering.wait()
        async for page in history(*arguments):
            yield page

    rig.start().minutes(1)
    rig.plant.history, rig.service._patience = slowly, 0.02
    assert rig.cycle(1, 120).status == "Uncertain"
    behind = rig.minutes(5)
    assert behind.status == "Bad" and "Filling a gap" in behind.reason
    answering.set()
    rig.service._patience = 10
    assert rig.minutes(2).status == "Good"
    assert minutes_of(rig.rows()) == list(range(1, 11))


def test_the_value_is_clamped_and_then_not_good(rig):
    nodes = {kind: f"s={kind}" for kind in ("estimate", "lower", "upper", "status")}
    assert "clamped" in rig.start({"s": {"clamp": [0, 5], "write": nodes}}).cycle().reason
    assert rig.plant.nodes == {"s=estimate": 5, "s=lower": 5, "s=upper": 5, "s=status": 64}


def test_the_rate_limit_holds_through_an_outage_and_a_restart(rig):
    rig.start({"s": {"max_rate": "0.003/min"}}).cycle(3)
    rig.plant.up = False
    rig.minutes(20)
    rig.plant.up = True
    assert "rate limit" in rig.cycle(3).reason
    rig.restart().cycle(3)
    steps = pd.Series(values_written(rig)).diff().abs()
    assert steps.max() == pytest.approx(0.001)


def test_the_watchdog_advances_only_after_all_writes_and_a_refusal_spoils_one_sensor(rig):
    rig.start({"s": {}, "t": {}}, opcua={"watchdog": "s=W"}).cycle(7)
    assert values_written(rig, "s=W") == [1, 2, 3, 4, 5, 0, 1] and rig.plant.writes[-1][0] == "s=W"
    rig.plant.refusals["s=s.PV"] = "BadNotWritable"
    assert "BadNotWritable" in rig.cycle(2).reason
    assert [rig.plant.nodes[address] for address in ("s=s.Q", "s=t.Q", "s=W")] == [0, 192, 1]
    rig.plant.refusals = {}
    rig.restart().cycle()
    assert rig.plant.nodes["s=W"] == 2 and not rig.service.status.problems


def test_no_doubtful_value_goes_out_under_a_good_that_cannot_be_lowered(rig):
    rig.start().cycle(3)
    rig.plant.refusals["s=s.Q"] = "BadCommunicationError"
    rig.plant.overrides["s=A"] = PlantReading(51.0, "Uncertain")
    assert "BadCommunicationError" in rig.cycle(2).reason and len(values_written(rig)) == 3


def test_an_estimate_that_was_held_up_is_not_written(rig, monkeypatch):
    block = rig.start().service.blocks["s"]
    advance = block.advance

    def held_up(scan):
        rig.clock.true += 5 * MINUTE
        return advance(scan)

    monkeypatch.setattr(block, "advance", held_up)
    rig.cycle()
    assert set(rig.plant.writes) == {("s=s.Q", 0)}


def test_readings_that_were_held_up_make_no_row(rig):
    read = rig.start().plant.read

    async def held_up(addresses):
        readings = await read(addresses)
        rig.clock.true += 5 * MINUTE
        return readings

    rig.plant.read = held_up
    assert rig.minutes(1).status == "Bad" and rig.rows() == []


def test_one_sensors_failure_stops_no_other_and_is_logged_once(rig, monkeypatch, caplog):
    rig.start({"s": {}, "t": {}}).minutes(1)
    with monkeypatch.context() as patch:
        patch.setattr(rig.service.blocks["s"].models[0], "_own_time", lambda _: 1 / 0)
        assert "ZeroDivisionError" in rig.cycle(6).reason
    assert rig.plant.nodes["s=t.Q"] == 192 and caplog.text.count("Traceback") == 1
    assert rig.restart().minutes(1).status == "Good"
    assert [row.status for row in rig.rows()] == ["Good", "Bad", "Bad", "Good"]


def test_an_input_that_another_sensor_writes_has_that_sensors_status(rig):
    first = {"write": {"estimate": "s=Middle"}, "run_when": "Pump = 1"}
    rig.plant.overrides["s=Pump"] = PlantReading(1.0, "Good")
    assert rig.start({"first": first, "s": {"run_when": "Middle > 0"}}).cycle(2).status == "Good"
    rig.plant.overrides["s=Pump"] = PlantReading(0.0, "Good")
    assert rig.cycle(2).status == "Bad"


@pytest.mark.parametrize("jump", [HOUR, -HOUR, 400 * DAY, -400 * DAY])
def test_a_jump_of_our_clock_alone_changes_nothing(rigs, jump):
    steady, jumping = rigs().start(), rigs().start()
    for minute in range(8):
        jumping.clock.error = jump if 2 <= minute < 6 else 0
        assert jumping.minutes(1) == steady.minutes(1)
        assert bool(jumping.service.status.notes) == bool(jumping.clock.error)
    assert jumping.rows() == steady.rows()


@pytest.mark.parametrize("restart", [False, True])
def test_a_dynamic_model_runs_on_when_every_clock_is_set_back(rigs, restart):
    steady, jumping = rigs(), rigs()
    for rig in (steady, jumping):
        (rig.folder / "model.json").write_text(saved_model("dynamic"))
        rig.start().minutes(3)
    jumping.clock.error = jumping.plant.error = -DAY
    if restart:
        jumping.restart()
    for rig in (steady, jumping):
        rig.cycle(1, 20)
        rig.cycle(1, 40)
    assert [jumping.minutes(1).values for _ in range(4)] == [steady.minutes(1).values for _ in range(4)]


def test_a_start_with_the_clock_a_year_ahead_deletes_nothing_and_blocks_nothing(rig):
    rig.start().minutes(3)
    rig.clock.error = 365 * DAY
    rig.restart().minutes(5)
    rig.clock.error = 0
    assert rig.minutes(3).status == "Good"
    assert minutes_of(rig.rows())[:3] == [1, 2, 3] and 11 in minutes_of(rig.rows())


def test_a_laboratory_that_hangs_holds_up_no_cycle(rig, monkeypatch):
    answering = threading.Event()
    monkeypatch.setattr(
        "softsensor.live.connectors.sql.LabSource.results", lambda *_: answering.wait() and []
    )
    rig.start(lab=rig.laboratory(monkeypatch)).service._patience = 0.02
    assert rig.cycle(4).status == "Good"
    assert "does not answer" in rig.service.status.notes[0]
    answering.set()


def test_stopping_marks_every_output_bad_and_holds_its_value(rig):
    value = rig.start().cycle().values["y"][0]
    rig.run(rig.service.finish())
    assert rig.plant.nodes == {"s=s.PV": value, "s=s.Q": 0}
