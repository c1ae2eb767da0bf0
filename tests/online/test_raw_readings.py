"""A sensor that keeps its preparation takes raw readings, a table or a moment at a time."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from softsensor import PLS, BayesianFIR, InputError, SoftSensor
from softsensor.historian import prepare, read_historian

ROWS, TRAINED = 1500, 1200
END = pd.Timestamp("2025-01-01") + pd.Timedelta(minutes=TRAINED)
RULES = {"where": ["Pump == ON", "F > 40"], "limits": {"T1": (40, 60), "y": (0, 20)}}


def plant(seed=0):
    """Return three tags and a pump every minute, and a result every quarter of an hour."""
    random = np.random.default_rng(seed)
    moves = lfilter([0.3], [1, -0.95], random.normal(size=(ROWS, 3)), axis=0)
    index = pd.date_range("2025-01-01", periods=ROWS, freq="min", name="Time")
    X = pd.DataFrame(50 + moves, index, ["T1", "T2", "F"]).assign(Pump="ON")
    for start in (300, TRAINED + 41):
        X.iloc[start : start + 13, 3] = "OFF"
        X.iloc[start + 50 : start + 58, 2] = 30.0
        X.iloc[start + 90 : start + 99, 0] = 99.0
    y = pd.Series(10 + moves @ [1, -0.5, 0.2] + 0.05 * random.normal(size=ROWS), index, name="y")
    return X, y.where(np.arange(ROWS) % 15 == 7)


def fitted(X, y, estimator=None, **options):
    data = prepare(X, y.dropna().to_frame(), targets="y", end=str(END), **RULES | options)
    return SoftSensor(estimator or PLS(3), "10min").fit(data), data


def as_table(estimates, index):
    return pd.DataFrame([(each.estimate["y"], each.status, each.reason) for each in estimates], index)


@pytest.mark.parametrize("every", [None, "5min"])
def test_service_gives_the_training_rows_again(every):
    X, y = plant()
    X = X.assign(T2=X["T2"].where(np.arange(ROWS) % 4 == 0))
    sensor, data = fitted(X, y, every=every)
    with pytest.warns(match="start before"):
        run = sensor.replay(X[:END])
    assert run.status.index.equals(data.X.index)
    assert_array_equal(run.estimate["y"].notna(), data.kept)
    sensor.preparation_ = None
    with pytest.warns(match="start before"):
        assert_allclose(run.estimate, sensor.replay(data.X).estimate)


@pytest.mark.parametrize("seed", range(3))
def test_readings_that_come_faster_than_the_rows_move_the_sensor_only_at_its_rows(seed):
    X, y = plant(seed)
    sensor, _ = fitted(X, y, BayesianFIR(4), every="5min")
    random, new = np.random.default_rng(seed), X[X.index > END]
    new = new[random.random(len(new)) < 0.85]
    whole, first = sensor.replay(new), sensor.state_.row
    stepped = as_table([sensor.step(row) for _, row in new.iterrows()], new.index)
    on_rows = new.index.intersection(whole.status.index)
    assert len(on_rows) > 40
    assert_allclose(stepped[0][on_rows], whole.estimate["y"][on_rows], rtol=1e-10)
    assert stepped[2][on_rows].tolist() == whole.reason[on_rows].tolist()
    assert sensor.state_.row - first == whole.estimate["y"].count()
    assert set(stepped[1][new["Pump"] == "OFF"]) == {"Bad"}


def test_tags_with_their_own_times_may_come_one_at_a_time():
    X, y = plant()
    random = np.random.default_rng(1)
    events = X.drop(columns="Pump").stack().rename_axis(["Time", "Tag"]).rename("Value").reset_index()
    events = events[random.random(len(events)) < 0.7]
    events["Time"] += pd.to_timedelta(random.integers(1, 59_000, len(events)), "ms")
    events = events.sort_values("Time")
    sensor, _ = fitted(events, y, every="2min", where="F > 40")
    new = events[events["Time"] > sensor.state_.time]
    twin = pickle.loads(pickle.dumps(sensor))
    run = twin.catch_up(read_historian(new))
    assert (run.status == "Good").mean() > 0.6
    assert run.to_frame().equals(
        sensor.replay(new.pivot(index="Time", columns="Tag", values="Value")).to_frame()
    )
    for time, tag, value in new.itertuples(index=False):
        sensor.step({tag: value}, time)
    assert sensor.state_ == twin.state_


def test_a_skipped_row_holds_the_last_estimate_and_teaches_nothing():
    X, y = plant()
    sensor, _ = fitted(X, y)
    new = X[TRAINED + 1 : TRAINED + 40]
    run = sensor.replay(
        new.drop(new.index[5:30]), results=pd.DataFrame({"sampled": new.index[5:6], "value": 9.0})
    )
    assert run.status[4:31].tolist() == ["Good", *["Uncertain"] * 15, *["Bad"] * 10, "Good"]
    assert run.estimate["y"][4:20].nunique() == 1
    assert run.lab.set_index("sampled")["outcome"][new.index[5]] == "no estimate"


@pytest.mark.parametrize("kind", ["dict", "series", "tuple", "frame"])
def test_the_tag_of_a_condition_is_needed_and_its_quality_counts(kind):
    X, y = plant()
    sensor, _ = fitted(X, y)

    def peek(quality=None, without=(), **changes):
        row = X[TRAINED + 1 : TRAINED + 2].assign(**changes).drop(columns=list(without))
        forms = {
            "dict": row.iloc[0].to_dict(),
            "series": row.iloc[0],
            "tuple": next(row.itertuples()),
            "frame": row,
        }
        return sensor.peek(forms[kind], quality=quality)

    assert (peek().status, peek(Pump="on").status) == ("Good", "Good")
    assert peek(Pump="OFF").reason == "The condition Pump == ON is not met"
    assert peek({"Pump": "Uncertain"}).status == "Uncertain"
    for unread in (peek(Pump="Comm Fail"), peek({"Pump": "Bad"}), peek(F=np.nan)):
        assert (unread.status, unread.reason.endswith("cannot be read")) == ("Bad", True)
    with pytest.raises(InputError, match="runs only while Pump == ON, so give 'Pump'"):
        peek(without=["Pump"])


def test_the_tables_of_prepare_carry_its_conditions_and_limits_to_the_sensor():
    X, y = plant()
    data = prepare(X, y.dropna().to_frame(), targets="y", **RULES)
    sensor = SoftSensor(PLS(3), "10min").fit(data.X[:TRAINED], data.y[:TRAINED])
    raw, prepared = sensor.replay(X[TRAINED:], y[TRAINED:]), sensor.replay(data.X[TRAINED:], data.y[TRAINED:])
    assert_allclose(raw.estimate, prepared.estimate)
    assert_array_equal(raw.status, prepared.status)
    assert set(raw.status[~data.kept[TRAINED:]]) == {"Bad"}
    assert sensor.step(data.X.iloc[TRAINED]).status == "Good"


def test_a_result_outside_its_limits_is_rejected_by_every_way_in():
    X, y = plant()
    sensor, _ = fitted(X, y)
    new, results = X[TRAINED + 1 :], y[TRAINED + 1 :]
    without = sensor.replay(new, results.mask(results.index == results.first_valid_index()))
    wrong = results.mask(results.index == results.first_valid_index(), -0.1)
    listed = pd.DataFrame({"sampled": wrong.dropna().index, "value": wrong.dropna().to_numpy()})
    for run in (sensor.replay(new, wrong), sensor.replay(new, results=listed)):
        assert run.to_frame().equals(without.to_frame())
        assert run.lab.query("outcome == 'rejected'")["value"].tolist() == [-0.1]
    sensor.catch_up(new[:20])
    before = sensor.state_.bias
    for name in ("A", None):
        assert sensor.add_result(10.2, new.index[5], sample_id=name).outcome != "rejected"
        answer = sensor.add_result(25.0, new.index[5], sample_id=name)
        assert (answer.outcome, answer.corrected, sensor.state_.bias) == ("rejected", True, before)
        assert 10.2 not in sensor.results_["value"].tolist()


def test_rows_without_times_keep_their_conditions_and_limits():
    X, y = plant()
    table = X.assign(y=y).reset_index(drop=True)
    sensor = SoftSensor(PLS(3), 10).fit(prepare(table[:TRAINED], targets="y", **RULES))
    new = table[TRAINED:]
    run = sensor.replay(new)
    assert_array_equal(run.estimate["y"].isna(), (new["Pump"] == "OFF") | (new["F"] < 40))
    assert run.reason[new["T1"] > 60].str.contains("T1 is missing").all()
    stepped = as_table([sensor.step(row) for _, row in new.iterrows()], new.index)
    assert_allclose(stepped[0], run.estimate["y"])
    assert stepped[2].tolist() == run.reason.tolist()


def test_quality_and_running_apply_to_a_raw_table():
    X, y = plant()
    sensor, _ = fitted(X, y, every="5min")
    new = X[TRAINED + 1 : TRAINED + 31]
    quality = pd.DataFrame({"T2": np.repeat(["Good", "Uncertain", "Bad"], 10)}, new.index)
    run = sensor.replay(new, quality=quality, running=np.arange(30) >= 5)
    assert run.status.tolist() == ["Bad", "Good", *["Uncertain"] * 4]
    assert "Uncertain quality" in run.reason.iloc[2] and "Bad quality" in run.reason.iloc[4]


def test_one_wrong_time_does_no_harm():
    X, y = plant()
    sensor, _ = fitted(X, y)
    new = X[TRAINED + 1 : TRAINED + 20]
    whole = sensor.replay(new)
    for place, (time, row) in enumerate(new.iterrows()):
        if place == 5:
            sensor.step(row, time + pd.Timedelta("30D"))
        assert sensor.step(row).estimate["y"] == pytest.approx(whole.estimate["y"][time])
    with pytest.raises(InputError, match="does not come after"):
        sensor.step(new.iloc[-1])


def test_prepared_data_without_a_target_is_explained():
    data = prepare(plant()[0])
    for given in ([data], [data.X, data.y]):
        with pytest.raises(InputError, match="Name the targets"):
            SoftSensor(PLS(3)).fit(*given)


@pytest.mark.parametrize("form", ["formula", "csv", "st"])
def test_an_export_names_the_rules_that_it_does_not_apply(form):
    text = fitted(*plant())[0].export(form)
    assert "only while Pump == ON" in text and "T1 is rejected outside 40 to 60" in text


def by_steps(sensor, rows):
    return as_table([sensor.step(row) for _, row in rows.iterrows()], rows.index)


@pytest.mark.parametrize("fault", ["I/O Timeout", np.inf])
@pytest.mark.parametrize("hold", [None, "1h"])
def test_error_text_ends_the_holding_of_a_value_and_an_empty_cell_does_not(fault, hold):
    X, y = plant()
    sensor, _ = fitted(X.assign(T2=X["T2"].where(np.arange(ROWS) % 4 == 0)), y, hold=hold)
    new = X[TRAINED + 1 : TRAINED + 9].astype({"T2": object})
    new["T2"] = [new["T2"].iloc[0], None, "", fault, None, None, None, new["T2"].iloc[-1]]
    expected = [False] * 3 + [True] * 4 + [False]
    assert sensor.replay(new).reason.str.contains("T2 is missing").tolist() == expected
    assert by_steps(sensor, new)[2].str.contains("T2 is missing").tolist() == expected


def test_limits_hold_for_the_tag_of_a_condition_whatever_else_its_column_holds():
    X, y = plant()
    sensor, _ = fitted(X, y, tags=["T1", "T2"], limits={"F": (20, 70)})
    new = X[TRAINED + 1 : TRAINED + 5].assign(F=[50.0, "Bad", 9999.0, "50.5"])
    assert sensor.replay(new).status.tolist() == ["Good", "Bad", "Bad", "Good"]
    assert sensor.peek([*new.iloc[0][sensor.raw_tags_]]).status == "Good"
    assert by_steps(sensor, new.rename(columns={"Pump": "PUMP"}))[1].tolist() == [
        "Good",
        "Bad",
        "Bad",
        "Good",
    ]


def with_pump_on_change(X):
    return X.assign(Pump=X["Pump"].where(X["Pump"] != X["Pump"].shift()))


def test_a_state_is_held_for_ever_only_if_it_was_recorded_on_change():
    X, y = plant()
    new = X[TRAINED + 1 : TRAINED + 40].assign(Pump=None)
    assert fitted(X, y)[0].replay(new).status.iloc[-1] == "Bad"
    sensor, _ = fitted(with_pump_on_change(X), y)
    assert set(sensor.replay(new).status) == {"Good"}
    with pytest.warns(match="start before"):
        assert set(sensor.replay(X[TRAINED : TRAINED + 9].assign(Pump=None)).status) == {"Good"}
    sensor.step(new.iloc[0].to_dict() | {"Pump": "OFF"}, END + pd.Timedelta("30D"))
    sensor.step(new.iloc[0].to_dict() | {"Pump": "ON"}, END + pd.Timedelta("31D"))
    assert set(by_steps(sensor, new)[1]) == {"Good"}


def test_a_whole_row_must_have_the_tag_of_a_condition_even_where_tags_come_one_at_a_time():
    X, y = plant()
    long = with_pump_on_change(X).stack().dropna().rename_axis(["Time", "Tag"]).rename("Value").reset_index()
    sensor, _ = fitted(long[(long["Tag"] != "T2") | (long.index % 2 == 0)], y, where="Pump == ON")
    with pytest.raises(InputError, match="so give 'Pump'"):
        sensor.step(X.iloc[TRAINED + 1].drop("Pump"))
    assert sensor.peek({"Another tag": 1.0}, END + pd.Timedelta("1s")).status != "Bad"


@pytest.mark.parametrize("shift", ["-2s", "-20s", "20s"])
def test_a_sample_belongs_to_its_own_row_when_the_rows_come_off_the_grid(shift):
    X, y = plant()
    sensor, _ = fitted(X, y, BayesianFIR(3))
    new, results = X[TRAINED + 1 :], y[TRAINED + 1 :].dropna()

    def errors(by):
        listed = pd.DataFrame({"sampled": results.index + by, "value": results.to_numpy()})
        return sensor.replay(new.shift(freq=by), results=listed).lab["error"]

    assert_allclose(errors(pd.Timedelta(shift)), errors(pd.Timedelta(0)))
    whole = sensor.replay(new.shift(freq=shift))
    assert_allclose(by_steps(sensor, new.shift(freq=shift))[0], whole.estimate["y"])


def test_monthly_rows_each_get_an_estimate():
    X, _ = plant()
    table = (
        X[["T1", "T2"]][:200].assign(y=X["T2"][:200]).set_axis(pd.date_range("2001", periods=200, freq="MS"))
    )
    sensor = SoftSensor(PLS(2)).fit(prepare(table[:100], targets="y"))
    assert sensor.replay(table[100:]).estimate.dropna().index.equals(table.index[100:])


@pytest.mark.parametrize("timed", [True, False])
def test_a_held_analyser_counts_only_when_it_changes(timed):
    X, y = plant()
    table = X.assign(y=y.ffill()) if timed else X.assign(y=y.ffill()).reset_index(drop=True)
    sensor = SoftSensor(PLS(3), 0).fit(prepare(table[:TRAINED], targets="y", **RULES))
    runs = [sensor.catch_up(part, part[["y"]]) for part in (table[TRAINED:][:20], table[TRAINED:][20:40])]
    assert pd.concat([run.lab for run in runs])["value"].tolist() == y[TRAINED:][:40].dropna().tolist()


def test_the_rules_of_a_table_that_was_converted_since_are_dropped_aloud():
    X, y = plant()
    data = prepare(
        X, y.dropna().to_frame(), targets="y", where="F > 40", limits={"y": (2, 20), "T1": (40, 60)}
    )
    X, y = data.X.assign(F=data.X["F"] / 3.6), data.y / 100
    with pytest.warns(match="values of 'F', 'y' have changed since prepare"):
        sensor = SoftSensor(PLS(3)).fit(X[:TRAINED], y[:TRAINED])
    assert sensor.preparation_.rules() == ["T1 is rejected outside 40 to 60."]


def test_the_rules_of_a_table_leave_its_rows_as_they_are():
    X, y = plant()
    data = prepare(X, y.dropna().to_frame(), targets="y", **RULES)
    sensor = SoftSensor(PLS(3)).fit(data.X[:TRAINED], data.y[:TRAINED])
    thinned = data.X[TRAINED::6], data.y[TRAINED::6]
    with_rules = sensor.replay(*thinned)
    sensor.preparation_ = None
    assert (
        with_rules.to_frame()
        .drop(columns="reason")
        .equals(sensor.replay(*thinned).to_frame().drop(columns="reason"))
    )
