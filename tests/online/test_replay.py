"""Replay is what would have happened live, for every kind of model, and knows nothing of the future."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from softsensor import PCR, PLS, BayesianFIR, SoftSensor
from softsensor.preprocessing import Lags, LogComposition

KINDS = ["static", "tracker", "filter", "lags", "scaled filter", "log tracker", "foreign"]
PARTS = ("estimate", "lower", "upper", "bias")


@pytest.fixture
def models(kalman):
    return {
        "static": PLS(3),
        "tracker": BayesianFIR(memory=8),
        "filter": kalman,
        "lags": make_pipeline(StandardScaler(), Lags(4), Ridge()),
        "scaled filter": make_pipeline(StandardScaler(with_std=False), kalman),
        "log tracker": TransformedTargetRegressor(BayesianFIR(memory=8), transformer=LogComposition(100)),
        "foreign": make_pipeline(Lags(2), StandardScaler(), SVR()),
    }


def troubled(plant_log):
    """Return a log with every kind of trouble after row 600, and arrivals that overtake each other."""
    X, y, _ = plant_log(rows=800)
    X.iloc[610:625, 2] = np.nan
    X.iloc[640:690, 4] = X.iloc[640, 4]
    X.iloc[660:664, 1] += 30
    X.iloc[700:708] = np.nan
    X.iloc[720:740] = X.iloc[720]
    y.iloc[630, 0] += 15
    y.iloc[745:, 1] += 5
    y.iloc[655, 1] = np.nan
    waits = pd.to_timedelta(np.random.default_rng(0).integers(0, 25, len(X)), "min")
    arrivals = pd.DataFrame(dict.fromkeys(y, X.index + waits), X.index)
    kept = X.index.delete(slice(770, 776))
    return X.loc[kept], y.loc[kept], arrivals.loc[kept]


@pytest.mark.parametrize("name", KINDS)
def test_replay_is_what_step_gives(plant_log, models, live, name):
    X, y, arrivals = troubled(plant_log)
    sensor = SoftSensor(models[name]).fit(X[:600], y[:600], arrivals=arrivals[:600])
    run = sensor.replay(X[600:], y[600:], arrivals=arrivals[600:])
    steps = live(sensor, X[600:], y[600:], arrivals[600:])
    for part in PARTS:
        stepped = pd.DataFrame([getattr(step, part) for step in steps])
        if name != "foreign":
            assert_array_equal(stepped, getattr(run, part))
        else:
            assert_allclose(stepped, getattr(run, part), rtol=0, atol=1e-11)
    assert [(step.status, step.reason) for step in steps] == list(zip(run.status, run.reason, strict=True))
    assert set(run.status) == {"Good", "Uncertain", "Bad"}
    assert {"used", "implausible", "shift", "no estimate", "pending"} <= set(run.lab.outcome)


@pytest.mark.parametrize("name", ["static", "tracker", "filter", "lags"])
def test_pieces_equal_the_whole_and_replay_changes_nothing(plant_log, models, name):
    X, y, _ = troubled(plant_log)
    sensor = SoftSensor(models[name], "7min").fit(X[:600], y[:600])
    whole = sensor.replay(X[600:], y[600:]).to_frame()
    # The pieces overlap, as successive exports do.
    pieces = [sensor.catch_up(X[a:b], y[a:b]) for a, b in ((590, 601), (595, 703), (650, 703), (703, 800))]
    assert_array_equal(pd.concat(piece.to_frame() for piece in pieces).fillna(0), whole.fillna(0))


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("now", [599, 652])
def test_nothing_depends_on_what_has_not_arrived(plant_log, models, name, now):
    X, y, arrivals = troubled(plant_log)
    arrivals.iloc[540] = X.index[700]
    other_X, other_y = X.copy(), y.mask(arrivals > X.index[now], y + 0.4)
    other_X.iloc[now + 1 :] += 0.3
    assert not other_y[:600].equals(y[:600])
    runs, sensors = [], []
    for tags, results in ((X, y), (other_X, other_y)):
        sensor = SoftSensor(models[name]).fit(tags[:600], results[:600], arrivals=arrivals[:600])
        runs.append(sensor.replay(tags[600:], results[600:], arrivals=arrivals[600:]).to_frame())
        sensors.append(sensor)
    known = now + 1 - 600
    pd.testing.assert_frame_equal(runs[0][:known], runs[1][:known], check_exact=True)
    assert not runs[0][known:].equals(runs[1][known:])
    # Every fitted value and setting, whatever its name; only the results under way may differ.
    for sensor in sensors:
        sensor._engine.laboratory.waiting.clear()
    assert pickle.dumps(sensors[0]) == pickle.dumps(sensors[1])


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize(("delay", "first_changed"), [(0, 1), (1, 1), (8, 8)])
def test_a_result_first_counts_when_its_delay_is_over(plant_log, timed, delay, first_changed):
    X, y, _ = plant_log(timed=timed)
    sensor = SoftSensor(PLS(3), delay).fit(X[:600], y[:600])
    later = y[600:].copy()
    later.iloc[20] += 0.1
    changed = sensor.replay(X[600:], later).estimate != sensor.replay(X[600:], y[600:]).estimate
    assert changed.to_numpy()[:, 0].argmax() == 20 + first_changed


def test_results_under_way_at_the_end_of_training_wait(plant_log):
    X, y, _ = plant_log()
    sensor = SoftSensor(PCR(3), "12min").fit(X[:600], y[:600])
    assert_allclose(sensor.estimator_.coef_, PCR(3).fit(X[:588], y[:588]).coef_, rtol=1e-9)
    lab = sensor.replay(X[600:620]).lab
    assert list(lab.sampled) == list(X.index[[590, 590, 595, 595]])
    assert list(lab.arrived) == list(X.index[[602, 602, 607, 607]])
    assert set(lab.outcome) == {"used"}


@pytest.mark.parametrize("name", ["static", "filter", "lags", "scaled filter", "foreign"])
def test_without_a_bias_it_continues_the_estimators_own_prediction(plant_log, models, name):
    X, y, _ = plant_log()
    sensor = SoftSensor(models[name], max_bias=0).fit(X[:600], y[:600])
    run = sensor.replay(X[600:], y[600:])
    assert_allclose(run.estimate, sensor.estimator_.predict(X)[600:], rtol=1e-12)
    assert not run.needs_refit


def test_a_bayesian_model_is_its_tracker(plant_log):
    X, y, _ = plant_log()
    sensor = SoftSensor(BayesianFIR(memory=8), 3).fit(X[:600], y[:600])
    run = sensor.replay(X[600:], y[600:])
    tracker, records, expected = sensor.estimator_.tracker(), [], []
    for k, row in enumerate(X[600:].to_numpy()):
        if k >= 3:
            tracker.update(records[k - 3], y.to_numpy()[597 + k])
        records.append(tracker.advance(row))
        expected.append(tracker.estimate(records[-1]))
    means, deviations = np.transpose(expected, (1, 0, 2))
    assert_allclose(run.estimate, means, rtol=1e-12)
    # Between two arrivals, the multiple of the standard deviation depends on the estimate's level alone.
    multiples = ((run.upper - run.estimate) / deviations).to_numpy()[3:8]
    sensor.catch_up(X[600:604], y[600:604])
    for column, update in enumerate(sensor._engine.corrections):
        factors = update.widening.factor(means[3:8, column])
        assert_allclose(multiples[:, column], update.interval.width() * factors, rtol=1e-9)


def test_lags_reach_back_to_rows_and_not_to_samples(plant_log):
    X, y, _ = plant_log()
    target = X.T0.shift(2).where(y.top.notna())
    model = make_pipeline(Lags(3), SelectKBest(f_regression, k=8), Ridge(1e-9))
    run = SoftSensor(model).fit(X[:600], target[:600].rename("late")).replay(X[600:])
    assert_allclose(run.estimate.late, X.T0.shift(2)[600:], atol=1e-6)
    with pytest.raises(ValueError, match="Put Lags in a Pipeline in front"):
        SoftSensor(GridSearchCV(model, {"ridge__alpha": [1, 2]})).fit(X, y.top)


def test_targets_sampled_apart_get_their_own_foreign_models(plant_log):
    X, y, truth = plant_log()
    y["bottom"] = truth.bottom.where(np.arange(len(X)) % 5 == 2)
    sensor = SoftSensor(Ridge(), max_bias=0).fit(X[:600], y[:600])
    rows = y.bottom[:600].dropna().index
    expected = Ridge().fit(X.loc[rows], y.bottom[rows]).predict(X[600:])
    assert_allclose(sensor.replay(X[600:]).estimate.bottom, expected, rtol=1e-12)


def test_absent_rows_are_a_gap_for_a_model_with_memory(plant_log, models):
    X, y, _ = plant_log()
    sensor, blank = SoftSensor(models["lags"]).fit(X[:600], y[:600]), X[600:].copy()
    blank.iloc[50:70] = np.nan
    run, whole = sensor.replay(blank.dropna()), sensor.replay(X[600:])
    assert_array_equal(run.estimate, sensor.replay(blank).estimate.dropna())
    assert list(run.reason.str.contains("settling")[49:56]) == [False, True, True, True, True, False, False]
    assert_array_equal(run.estimate[54:], whole.estimate[74:])


def test_rows_come_by_name_or_by_position(plant_log):
    X, y, _ = plant_log()
    sensor, row = SoftSensor(PLS(3)).fit(X[:600], y[:600]), X.iloc[600]
    expected = sensor.replay(X[600:601]).estimate.iloc[0].to_dict()
    for form in (
        row,
        row[::-1],
        {**row, "other": "text"},
        row.to_numpy(),
        list(row),
        X[600:601].iloc[:, ::-1],
    ):
        assert pickle.loads(pickle.dumps(sensor)).step(form).estimate == expected
    assert sensor.step({**row, "T3": "Comm Fail", "T5": None}).reason.startswith("T3 and T5 are missing")
    assert sensor.replay(X[:0]).estimate.shape == (0, 2)


def test_arrays_need_no_names_or_times(plant_log):
    X, y, _ = (table.to_numpy() for table in plant_log())
    sensor = SoftSensor(PLS(3), 2).fit(X[:600], y[:600, 0])
    now = sensor.step(X[600])
    assert now.row == 600
    assert sensor.add_result(y[600, 0], now.row).estimate == now.estimate["y0"]


@pytest.mark.parametrize("names", [["a", "b", "c"], ["x0", "x1", "x2"]])
def test_every_kind_of_row_with_names_is_read_by_them(names):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=names)
    sensor, other = SoftSensor(PLS(3)).fit(X, X @ [1, 2, 3]), X[names[::-1]]
    for row in (other.iloc[0], next(other.itertuples()), other.to_records()[0], tuple(X.iloc[0])):
        assert sensor.step(row).estimate["y0"] == pytest.approx(X.iloc[0] @ [1, 2, 3])
    assert sensor.step(np.ma.array([0.1, 0.2, 0.3], mask=[0, 1, 0])).reason.startswith(
        f"{names[1]} is missing"
    )


def test_results_and_arrivals_for_other_rows_are_refused(plant_log):
    X, y, _ = plant_log(timed=False)
    with pytest.raises(ValueError, match="in their order"):
        SoftSensor(PLS(3)).fit(X, y[::-1])
    X, y, _ = plant_log()
    with pytest.raises(ValueError, match="arrivals is for other rows"):
        SoftSensor(PLS(3)).fit(X[300:], y[300:], arrivals=X.index.to_series()[:600])


def test_overlapping_exports_count_each_result_once(plant_log):
    X, y, _ = plant_log()
    sensor = SoftSensor(PLS(3), "12min", max_age="1h").fit(X[:600], y[:600])
    whole = sensor.replay(X[600:], y[600:])
    runs = [sensor.catch_up(X[:stop], y[:stop]) for stop in (700, 700, 703, 900)]
    assert_array_equal(pd.concat(run.estimate for run in runs), whole.estimate)
    taken = [outcome for run in runs for outcome in run.lab.outcome if outcome != "pending"]
    assert taken == [outcome for outcome in whole.lab.outcome if outcome != "pending"]
    assert list(runs[1].lab.outcome) == ["pending"] * 4


def test_going_over_old_rows_warns(plant_log):
    X, y, _ = plant_log()
    sensor = SoftSensor(PLS(3), max_bias=0).fit(X, y)
    with pytest.warns(UserWarning, match="already learnt"):
        assert_allclose(sensor.replay(X, y).estimate, sensor.estimator_.predict(X))


def test_other_units_warn(plant_log):
    X, y, _ = plant_log()
    X.attrs["units"] = {"T1": "°C"}
    sensor, later = SoftSensor(PLS(3)).fit(X[:600], y[:600]), X[600:].copy()
    later.attrs["units"] = {"T1": "°F"}
    with pytest.warns(UserWarning, match="T1 is in °F, but was fitted in °C"):
        sensor.replay(later)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda s, X, y: s.step(X.iloc[599]), "does not come after"),
        (lambda s, X, y: s.step(X.iloc[600].drop("T2")), "no entry for 'T2'"),
        (lambda s, X, y: s.step(X.to_numpy()[:3]), "use replay"),
        (lambda s, X, y: s.step(X.iloc[600], X.index[599] + pd.Timedelta("1s")), "closer than the 1 min"),
        (lambda s, X, y: s.replay(X[600:].tz_localize("UTC")), "time zone"),
        (lambda s, X, y: s.replay(X[600:][::-1]), "rising order"),
        (lambda s, X, y: s.replay(X[600:].rename(columns={"T1": "t1"})), "Did you mean 't1'"),
        (lambda s, X, y: s.replay(X[600:700], y[601:701]), "must have the rows of X"),
        (lambda s, X, y: s.add_result(20.0, X.index[590]), "which target"),
        (lambda s, X, y: s.add_result(np.nan, X.index[590], "top"), "finite number"),
        (lambda s, X, y: s.add_result(20.0, 590, "top"), "fitted on rows with times"),
        (lambda s, X, y: s.add_result(20.0, X.index[700], "top"), "later than the last row"),
        (lambda s, X, y: s.set_params(lab_delay="2h").fit(X.to_numpy(), y), "the rows have no times"),
        (lambda s, X, y: s.set_params(lab_delay=-1).fit(X, y), "whole number of rows"),
        (lambda s, X, y: s.set_params(lab_delay="3d").fit(X, y), "Check lab_delay"),
        (lambda s, X, y: s.set_params(coverage=90).fit(X, y), "between 0 and 1"),
        (lambda s, X, y: s.set_params(lab_delay=9, max_age=3).fit(X, y), "at least lab_delay"),
        (lambda s, X, y: s.set_params(estimator=PLS).fit(X, y), "regressor or pipeline"),
        (lambda s, X, y: s.fit(X * 0, y), "No tag varies"),
        (lambda s, X, y: s.fit(X.assign(top=y.top), y), "holds the target 'top'"),
    ],
)
def test_misuse_is_named(plant_log, misuse, message):
    X, y, _ = plant_log()
    sensor = SoftSensor(make_pipeline(Lags(2), Ridge())).fit(X[:600], y[:600])
    with pytest.raises(ValueError, match=message):
        misuse(sensor, X, y)


def test_a_clone_is_unfitted(plant_log):
    X, y, _ = plant_log()
    with pytest.raises(NotFittedError, match="call fit"):
        clone(SoftSensor(PLS(3)).fit(X, y)).step(X.iloc[0])


@pytest.mark.slow
def test_memory_does_not_grow(plant_log):
    X, y, _ = plant_log(rows=7000, every=2, timed=False)
    sensor, sizes = SoftSensor(PLS(3), 4).fit(X[:600], y[:600]), []
    for start in (600, 3800):
        sensor.catch_up(X[start : start + 3200], y[start : start + 3200])
        sizes.append(len(pickle.dumps(sensor)))
    assert abs(sizes[1] - sizes[0]) < 500
