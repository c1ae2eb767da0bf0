"""Dead, frozen and faulty sensors are named and replaced; real moves are not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVR

from softsensor import PCR, PLS, BayesianFIR, SoftSensor, cases
from softsensor.datasets import make_calibration_set, make_historian
from softsensor.historian import align
from softsensor.plants import BinaryColumn
from softsensor.preprocessing import Lags


def rmse(run, truth):
    return np.sqrt(((run.estimate - truth) ** 2).to_numpy().mean())


@pytest.fixture(scope="module")
def fitted(plant_log):
    X, y, truth = plant_log(lag=0)
    return SoftSensor(PLS(3)).fit(X[:600], y[:600]), X[600:], truth[600:]


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_column_a_survives_the_loss_of_any_temperature(wide):
    column = BinaryColumn()
    if wide:
        train, test = (cases.column_a_wide_range(n, random_state=n) for n in (32, 100))
    else:
        train = make_calibration_set(column, noise=0.1, random_state=0)
        test = make_calibration_set(column, "random", n_runs=100, noise=0.1, random_state=1)
    X, truth = test[column.measurements], test[column.outputs]
    sensor = SoftSensor(cases.column_a_regressor() if wide else PCR(3))
    whole = sensor.fit(train[column.measurements], train[column.outputs]).replay(X)
    assert (whole.status == "Good").mean() >= 0.9
    for tag in column.measurements:
        for reading, word in ((np.nan, "missing"), (0.0, "faulty"), (X[tag].max() + 5, "faulty|frozen")):
            run = sensor.replay(X.assign(**{tag: reading}))
            assert rmse(run, truth) < 1.2 * rmse(whole, truth)
            # The temperatures at the column's ends hardly move, and have next to no weight.
            harmless = (run.status == "Good").mean() >= 0.9 and rmse(run, whole.estimate) < 0.2 * rmse(
                whole, truth
            )
            assert harmless or run.reason.str.contains(f"^{tag} is (?:{word})").all()


@pytest.mark.parametrize(
    ("spoil", "word", "found_by"),
    [
        (lambda x: x * np.nan, "missing", 0),
        (lambda x: x * np.inf, "missing", 0),
        (lambda x: x + 3, "faulty", 0),
        (lambda x: x * 0 - 9999, "faulty", 0),
        (lambda x: x * 0 + x.iloc[0], "frozen", 12),
        (lambda x: x + 0.02 * np.arange(len(x)), "faulty", 80),
    ],
)
def test_a_fault_is_named_and_does_no_harm(fitted, spoil, word, found_by):
    sensor, X, truth = fitted
    run = sensor.replay(X.assign(T6=spoil(X.T6)))
    assert set(run.reason[found_by:]) == {f"T6 is {word}, so estimated from the other tags"}
    assert set(run.status[found_by:]) == {"Uncertain"}
    assert rmse(run, truth) < 1.2 * rmse(sensor.replay(X), truth)


def test_several_faults_at_once(fitted):
    sensor, X, _ = fitted
    run = sensor.replay(X.assign(T0=np.nan, T3=X.T3 + 8, T6=X.T6 - 8))
    assert run.reason.str.match("T3 and T6 are faulty.*T0 is missing").mean() > 0.95


def test_a_code_is_replaced_even_in_an_upset(fitted):
    sensor, X, _ = fitted
    upset = X + np.random.default_rng(0).normal(size=X.shape)
    assert_array_equal(
        sensor.replay(upset.assign(T2=-9999)).estimate[:9],
        sensor.replay(upset.assign(T2=np.nan)).estimate[:9],
    )


def test_a_large_real_move_is_believed(fitted):
    sensor, X, _ = fitted
    moved = (
        X
        + np.linspace(0, 12, len(X))[:, None]
        * sensor.estimator_.reconstruction_.moments.covariance[6]
        / X.T6.std()
    )
    run = sensor.replay(moved)
    assert_allclose(run.estimate - run.bias, sensor.estimator_.predict(moved))
    assert run.reason.str.contains("outside the training range").mean() > 0.5


def test_a_move_in_an_independent_tag_is_believed():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=["a", "b", "c"])
    sensor = SoftSensor(LinearRegression()).fit(X, X.a + X.b + X.c)
    now = sensor.step({"a": 9.0, "b": 0.0, "c": 0.0})
    assert now.estimate["y0"] == pytest.approx(9.0)
    assert (now.status, now.reason) == ("Uncertain", "a is outside the training range")


def test_of_two_sensors_that_disagree_neither_is_blamed():
    random = np.random.default_rng(0)
    level = random.normal(size=300)
    X = pd.DataFrame(level[:, None] + 0.02 * random.normal(size=(300, 2)), columns=["a", "b"])
    now = SoftSensor(PLS(1)).fit(X, level).step({"a": 0.6, "b": -0.4})
    assert now.estimate["y0"] == pytest.approx(0.1, abs=0.02)
    assert now.reason.endswith("at odds with the other tags")


def test_a_tag_that_usually_stands_still_is_not_frozen(plant_log):
    X, y, _ = plant_log()
    X["setpoint"] = np.arange(len(X)) // 100 % 2
    X["T0"] = X.T0.round(0)
    assert not SoftSensor(PLS(3)).fit(X[:600], y[:600]).replay(X[600:]).reason.str.contains("frozen").any()


def test_a_stopped_link_is_not_mistaken_for_frozen_sensors(fitted):
    sensor, X, _ = fitted
    run = sensor.replay(np.tile(X.iloc[0], (30, 1)))
    assert "the data may have stopped" in run.reason.iloc[-1]
    assert len(run.estimate.drop_duplicates()) == 1


def test_a_lost_tag_that_nothing_explains_is_held_and_widens_the_interval():
    random = np.random.default_rng(0)
    X = pd.DataFrame({"slow": np.sin(np.arange(900) / 40), "fast": random.normal(size=900)})
    y = X.slow + X.fast + 0.01 * random.normal(size=900)
    sensor = SoftSensor(LinearRegression()).fit(X[:820], y[:820])
    run, whole = sensor.replay(X[820:825].assign(slow=np.nan)), sensor.replay(X[820:825])
    assert_allclose(run.estimate.y0, y[820:825], atol=0.1)
    assert ((run.upper - run.lower) > 10 * (whole.upper - whole.lower)).all().all()


@pytest.mark.parametrize("mixing", [0.0, 0.8, 3.0])
def test_intervals_cover_with_a_tag_lost(mixing):
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(4000, 5)) + mixing * random.normal(size=(4000, 1)))
    y = X @ [1, 2, 0, 1, -1] + 0.05 * random.normal(size=4000)
    sensor = SoftSensor(LinearRegression()).fit(X[:1000], y[:1000])
    for lost in ([1], [0, 1]):
        run = sensor.replay(X[1000:] * [np.nan if tag in lost else 1 for tag in X])
        assert y[1000:].between(run.lower.y0, run.upper.y0).mean() == pytest.approx(0.9, abs=0.04)


def test_a_tag_that_is_read_now_and_then_is_missing_only_when_overdue(plant_log):
    X, y, _ = plant_log()
    X.iloc[np.arange(len(X)) % 4 > 0, 2] = np.nan
    X.iloc[100:400, 5] = np.nan
    sensor, X = SoftSensor(PLS(3)).fit(X[:600], y[:600]), X[600:].copy()
    X.iloc[101:, 2], X.iloc[50, 5], X.iloc[61] = np.nan, np.nan, np.nan
    run = sensor.replay(X)
    assert list(np.flatnonzero(run.status != "Good")) == [50, 61, *range(108, 300)]
    assert run.reason.iloc[50] == "T5 is missing, so estimated from the other tags"
    assert run.reason.iloc[61].startswith("No usable reading: T0, T1, T2")
    assert run.reason.iloc[-1] == "T2 is missing, so estimated from the other tags"
    assert [sensor.step(row).reason for _, row in X.iterrows()] == list(run.reason)


@pytest.mark.parametrize(("slow", "status"), [(False, "Uncertain"), (True, "Good")])
def test_a_few_slow_swings_say_less_of_the_range_than_many_rows(slow, status):
    level = np.sin(np.arange(2000) / 100)
    X = pd.DataFrame({"a": level if slow else np.random.default_rng(0).permutation(level)})
    sensor = SoftSensor(LinearRegression()).fit(X, 2 * X.a.to_numpy())
    assert list(sensor.replay(pd.DataFrame({"a": [1.1, 1.5, 1.8]})).status) == ["Good", status, "Uncertain"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10, 11, 12])
def test_a_healthy_column_is_good(seed):
    history = make_historian(every="5min", faults=False, random_state=seed)
    X, y = align(history.tags, history.lab[["yD", "xB"]], every="5min")
    run = SoftSensor(BayesianFIR(), "2h").fit(X[:3000], y[:3000]).replay(X[3000:], y[3000:])
    assert (run.status == "Good").mean() > 0.9
    assert not run.reason.str.contains("refit").any()


def test_too_few_readings_are_bad(fitted):
    sensor, X, _ = fitted
    X = X[:3].copy()
    X.iloc[0, :5], X.iloc[1] = np.nan, np.nan
    run = sensor.replay(X)
    assert list(run.status) == ["Bad", "Bad", "Good"]
    assert list(run.estimate.top.isna()) == [False, True, False]
    assert run.reason.iloc[1].startswith("No usable reading: T0, T1")


def test_a_tag_without_weight_does_not_affect_the_status(plant_log):
    X, y, _ = plant_log()
    sensor = SoftSensor(PLS(3, weights={"T1": 0})).fit(X[:600].assign(never=np.nan), y[:600])
    assert sensor.step({**X.iloc[600], "T1": np.nan, "never": np.nan}).status == "Good"


@pytest.mark.parametrize("model", [BayesianFIR(memory=8), None, make_pipeline(Lags(3), SVR())])
def test_one_nan_does_not_poison_later_rows(plant_log, kalman, model):
    X, y, _ = plant_log()
    X.iloc[100:120, 1], X.iloc[300] = np.nan, np.nan
    sensor, holed = SoftSensor(kalman if model is None else model, 3).fit(X[:600], y[:600]), X[600:].copy()
    holed.iloc[10, 2], holed.iloc[21] = np.nan, np.nan
    run, whole = sensor.replay(holed, y[600:]), sensor.replay(X[600:], y[600:])
    assert list(np.flatnonzero(run.estimate.top.isna())) == [21]
    assert_allclose(run.estimate[60:], whole.estimate[60:], atol=0.01)


def test_faults_in_training_are_not_learnt(plant_log):
    X, y, truth = plant_log(lag=0)
    spoilt = X[:600].copy()
    spoilt.iloc[100:106, 3], spoilt.iloc[200:260, 5] = -9999, spoilt.iloc[200, 5]
    runs = [SoftSensor(PLS(3)).fit(each, y[:600]).replay(X[600:]) for each in (spoilt, X[:600])]
    assert rmse(runs[0], truth[600:]) < 1.1 * rmse(runs[1], truth[600:])


def test_a_model_that_gives_no_number_is_bad(plant_log):
    class Partial(LinearRegression):
        def predict(self, X):
            return np.where(X["T1"] > 51, np.nan, super().predict(X))

    X, y, _ = plant_log()
    run = SoftSensor(Partial()).fit(X[:600], y.top[:600]).replay(X[600:], y.top[600:])
    assert_array_equal(run.status == "Bad", X.T1[600:] > 51)
    assert_array_equal(run.estimate.top.isna(), X.T1[600:] > 51)
    assert run.reason.str.contains("gives no number").any()
