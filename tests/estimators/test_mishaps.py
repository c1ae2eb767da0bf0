"""Slips that users make, none of which may end in a wrong number without a word."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import softsensor as ss
from softsensor.datasets import make_calibration_set
from softsensor.estimators import QuadraticPCR
from softsensor.plants import BinaryColumn
from softsensor.preprocessing import Lags

PLANT = BinaryColumn().linearize()
RUNS = make_calibration_set(PLANT, "random", n_runs=40, noise=0.01, random_state=0)
T, Y = RUNS[PLANT.measurements[::4]], RUNS[PLANT.outputs]
STATIC = [
    ss.PCR(3),
    ss.PLS(3, scale=True),
    QuadraticPCR(),
    ss.BrosilowEstimator(),
    ss.ModifiedBrosilowEstimator(),
    ss.MinimumLossEstimator(),
]
REGRESSORS = [*STATIC, ss.KalmanEstimator(), ss.BayesianFIR(0)]


@pytest.mark.parametrize("model", [*REGRESSORS, ss.SOCCombination(), ss.SensorSelector()], ids=str)
def test_a_failed_fit_leaves_no_old_model_under_the_new_names(model):
    model, reordered = clone(model).fit(T, Y), T.iloc[:, ::-1]
    with pytest.raises(ValueError, match="NaN on every row"):
        model.fit(reordered, Y * np.nan)
    with pytest.raises(NotFittedError):
        (model.predict if hasattr(model, "predict") else model.transform)(reordered)


@pytest.mark.parametrize("model", REGRESSORS, ids=str)
def test_the_score_goes_by_name_and_skips_rows_without_a_sample(model):
    model = clone(model).fit(T, Y)
    errors = (model.predict(T) - Y)[10:]
    expected = (1 - (errors**2).mean() / Y[10:].var(ddof=0)).mean()
    sparse = Y[["xB", "yD"]].astype("Float64")
    sparse[:10] = pd.NA
    assert model.score(T, sparse) == pytest.approx(expected)
    with pytest.raises(ValueError, match="No row has both"):
        model.score(T[:10], sparse[:10])


@pytest.mark.parametrize("model", STATIC, ids=str)
def test_a_float32_tag_that_flickers_in_its_last_digit_hides_no_others(model):
    flicker = np.where(np.arange(len(T)) == np.argmax(Y.xB), 1e7 + 1, 1e7)
    X = T.assign(setpoint=flicker).astype("float32")
    assert_allclose(clone(model).fit(X, Y).predict(X), clone(model).fit(T, Y).predict(T), atol=1e-5)


def test_a_flickering_input_hides_no_gains():
    X = RUNS[[*T, "L", "V"]].assign(setpoint=1e7 + (RUNS.index == 0)).astype("float32")
    found, expected = (
        ss.BrosilowEstimator(inputs=list(X)[len(T.columns) : last]).fit(
            X.iloc[:, :last], Y, RUNS[["zF", "F"]]
        )
        for last in (None, -1)
    )
    assert_allclose(found.predict(X), expected.predict(X.iloc[:, :-1]), atol=1e-4)


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        (T.assign(P=[1.0] * 39 + ["I/O Timeout"]), Y, "X holds 'I/O Timeout' in 'P'"),
        (T.assign(time=pd.date_range("2025", periods=40)), Y, "times in 'time'"),
        (T, pd.Series([0.1] * 39 + ["<0.01"], name="xB"), "y holds '<0.01' in 'xB'"),
    ],
)
def test_a_column_that_is_not_numbers_is_named(X, y, message):
    with pytest.raises(ValueError, match=message):
        ss.PLS().fit(X, y)


@pytest.mark.parametrize("model", [ss.BayesianFIR(0), ss.KalmanEstimator(), Lags()], ids=str)
def test_a_model_with_memory_warns_of_shuffled_rows(model):
    shuffled = RUNS.sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="out of order"):
        clone(model).fit(shuffled[T.columns], shuffled.xB)


def test_a_scaler_before_a_plants_gains_warns():
    with pytest.warns(UserWarning, match="Leave out the scaler"):
        make_pipeline(StandardScaler(), ss.ModifiedBrosilowEstimator(PLANT)).fit(RUNS[PLANT.measurements], Y)


def test_inputs_cannot_contradict_the_plant():
    X = RUNS[[*T, "L", "V"]]
    ss.BrosilowEstimator(PLANT, inputs=["L", "V"]).fit(X)
    with pytest.raises(ValueError, match="'T5', which the plant has as a measurement"):
        ss.BrosilowEstimator(PLANT, inputs=["T5"]).fit(X)
