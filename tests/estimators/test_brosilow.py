import numpy as np
import pytest
from numpy.testing import assert_allclose

from softsensor import PCR, BrosilowEstimator, KalmanEstimator, ModifiedBrosilowEstimator
from softsensor.datasets import make_calibration_set
from softsensor.plants import BinaryColumn

PLANT = BinaryColumn().linearize()
RUNS = make_calibration_set(PLANT)
T, X, Y = RUNS[PLANT.measurements], RUNS[PLANT.measurements + PLANT.inputs], RUNS[PLANT.outputs]


def test_the_gains_are_equations_16_and_17():
    Gd, Fd, Gu, Fu = (PLANT.gain(r, c).to_numpy() for c in (["zF", "F"], ["L", "V"]) for r in (Y, T))
    K = Gd @ np.linalg.pinv(Fd)
    assert_allclose(
        BrosilowEstimator(PLANT, ["zF", "F"]).fit(X, Y).coef_, np.hstack([K, Gu - K @ Fu]), atol=1e-12
    )


@pytest.mark.parametrize("disturbances", [None, ["zF"], ["L", "V", "zF"], ["zF", "qF"]])
def test_the_modified_estimator_equals_pcr_whatever_the_redundant_causes(disturbances):
    model = ModifiedBrosilowEstimator(PLANT, disturbances).fit(T)
    assert_allclose(model.coef_, PCR(3).fit(T, Y).coef_, atol=1e-12)
    assert_allclose(model.predict(T), Y, atol=1e-11)


@pytest.mark.parametrize("logged", [None, ["zF", "F"], ["zF", "F", "qF"]])
def test_data_and_plant_give_the_same_estimator(logged):
    model = BrosilowEstimator(inputs=["L", "V"]).fit(X, Y, disturbances=RUNS[logged] if logged else None)
    expected = BrosilowEstimator(PLANT, ["zF", "F"]).fit(X, Y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-10)
    assert_allclose(model.intercept_, expected.intercept_, atol=1e-8)


@pytest.mark.parametrize("logged", [None, ["L", "V", "zF"], ["L", "V", "zF", "F"]])
def test_data_and_plant_give_the_same_modified_estimator(logged):
    model = ModifiedBrosilowEstimator().fit(T, Y, disturbances=RUNS[logged] if logged else None)
    assert_allclose(model.coef_, ModifiedBrosilowEstimator(PLANT).fit(T).coef_, atol=1e-10)


def test_a_plant_matches_columns_by_name():
    shuffled = X[X.columns[::-1]]
    assert_allclose(
        BrosilowEstimator(PLANT).fit(shuffled, Y[["xB", "yD"]]).predict(shuffled), Y[["xB", "yD"]]
    )
    assert_allclose(BrosilowEstimator(PLANT).fit(X.to_numpy(), Y.to_numpy()).predict(X.to_numpy()), Y)
    few = T[["T10", "T21", "T32"]]
    assert_allclose(ModifiedBrosilowEstimator(PLANT).fit(few, Y.xB).predict(few), Y.xB)


def test_the_data_set_the_offset():
    assert_allclose(ModifiedBrosilowEstimator(PLANT).fit(T + 0.3, Y).predict(T + 0.3), Y)


def test_steady_runs_do_not_bias_the_offset_of_a_filter():
    filters = [
        BrosilowEstimator(PLANT, ["zF", "F"], input_lag=194, sample_time=1),
        KalmanEstimator(PLANT, sample_time=0.1),
    ]
    for each in filters:
        each.fit(X, Y)
        assert_allclose(
            each.predict(PLANT.operating_point[X.columns].to_frame().T), [[0.99, 0.01]], atol=1e-12
        )


def test_a_lag_filters_only_the_inputs():
    static = BrosilowEstimator(PLANT).fit(X, Y)
    lagged = BrosilowEstimator(PLANT, input_lag=194, sample_time=2).fit(X)
    steps = np.tile(X.mean().to_numpy(), (50, 1))
    steps[10:, [5, 41]] += 1
    elapsed = 2 * np.maximum(np.arange(50) - 10, 0)
    expected = np.outer(np.arange(50) >= 10, static.coef_[:, 5]) + np.outer(
        1 - np.exp(-elapsed / 194), static.coef_[:, 41]
    )
    assert_allclose(lagged.model_.run(steps)[0] - [0.99, 0.01], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda: BrosilowEstimator(PLANT).fit(T, Y), "lacks the inputs 'L', 'V'"),
        (lambda: BrosilowEstimator(PLANT, ["zf"]).fit(X, Y), "Did you mean 'zF'"),
        (lambda: BrosilowEstimator(PLANT).fit(RUNS, Y), "no measurement or input named 'yD'"),
        (lambda: BrosilowEstimator(PLANT).fit(X.to_numpy()[:, :5], Y), "5 unnamed columns"),
        (lambda: BrosilowEstimator(PLANT).fit(X, Y.yD.to_numpy()), "1 unnamed columns"),
        (lambda: BrosilowEstimator(BinaryColumn()).fit(X, Y), "linearize"),
        (lambda: BrosilowEstimator(disturbances=["zF"]).fit(X, Y), "there is none"),
        (lambda: BrosilowEstimator().fit(X, Y, disturbances=RUNS.zF[:3]), "3 rows"),
        (lambda: ModifiedBrosilowEstimator(PLANT).fit(T[:1]).predict(T.assign(T5=np.nan)), "never varied"),
    ],
)
def test_mistakes_are_named(fit, message):
    with pytest.raises(ValueError, match=message):
        fit()
