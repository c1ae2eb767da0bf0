"""SOCCombination, SensorSelector and MinimumLossEstimator, from a plant and from data."""

import pickle
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks as checks

from softsensor import MinimumLossEstimator, SensorSelector, SOCCombination, cases, soc
from softsensor.datasets import make_calibration_set
from softsensor.estimators.self_optimizing.combination import Method
from softsensor.plants import BinaryColumn, LinearPlant

PLANT = BinaryColumn(temperature="linear").linearize()
HORI = {"noise": 0.5, "disturbances": {"F": 0.2, "zF": 0.1, "qF": 0.1}, "outputs": {"yD": 0.01, "xB": 0.01}}
RUNS, FRESH = make_calibration_set(PLANT), make_calibration_set(PLANT, "random", n_runs=200, random_state=0)
NOISY = make_calibration_set(PLANT, noise=0.02, random_state=1)
TAGS = PLANT.measurements
T, Y = RUNS[TAGS], RUNS[PLANT.outputs]
KINDS = [MinimumLossEstimator, SOCCombination, SensorSelector]
pytestmark = pytest.mark.filterwarnings("ignore:X shows no measurement noise")
each = pytest.mark.parametrize("kind", KINDS)


def regressor(kind, *arguments, **keywords):
    model = kind(*arguments, **keywords)
    return model if kind is MinimumLossEstimator else make_pipeline(model, LinearRegression())


@checks.parametrize_with_checks(
    [*(kind() for kind in KINDS), MinimumLossEstimator(unbiased=False)], xfail_strict=True
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@each
def test_feature_names(kind):
    checks.check_dataframe_column_names_consistency(kind.__name__, kind())


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("kind", [SOCCombination, SensorSelector])
@pytest.mark.parametrize(
    "check",
    [
        checks.check_get_feature_names_out_error,
        checks.check_transformer_get_feature_names_out,
        checks.check_transformer_get_feature_names_out_pandas,
        checks.check_set_output_transform,
        checks.check_set_output_transform_pandas,
        checks.check_global_output_transform_pandas,
    ],
)
def test_output_names(kind, check):
    check(kind.__name__, kind())


def test_the_combination_from_a_plant_has_horis_loss():
    model = SOCCombination(PLANT, **HORI).set_output(transform="pandas").fit(T)
    assert model.loss_.worst_case**0.5 == pytest.approx(0.226, abs=5e-4)
    combined = model.transform(T)
    assert list(combined) == ["c1", "c2"]
    assert_allclose(combined, T @ model.H_.T)
    assert_allclose(model.transform(PLANT.steady_state()[TAGS]).iloc[0], model.setpoints_)


@pytest.mark.filterwarnings("ignore:Juu has the condition number")
@pytest.mark.parametrize("method", get_args(Method))
@pytest.mark.parametrize("plant", [PLANT, None])
def test_every_method_keeps_its_sensor_count_and_cannot_beat_the_best_set(method, plant):
    n = 2 if "rule" in method or method == "moore" else 5
    settings = HORI if plant else {}
    model = SOCCombination(plant, method=method, n_sensors=n, **settings).fit(NOISY[TAGS], Y)
    best = SensorSelector(plant, n_sensors=n, **settings).fit(NOISY[TAGS], Y)
    assert model.H_.shape == (2, n)
    assert model.loss_.worst_case >= best.loss_ * (1 - 1e-9)
    if "nullspace" in method or "two_step" in method:
        assert model.loss_.disturbance.average < 1e-12


def test_the_selector_finds_horis_sets_whatever_the_order_of_the_columns():
    selector = SensorSelector(PLANT, **HORI).fit(T[TAGS[::-1]])
    assert sorted(selector.get_feature_names_out()) == ["T10", "T11", "T31", "T32"]
    assert (selector.loss_**0.5, selector.gap_) == (pytest.approx(0.438566, abs=1e-6), 0)
    selector = SensorSelector(PLANT, n_sensors=3, require=[0], exclude=["T30"], **HORI).fit(T)
    assert selector.support_[0] and not selector.support_[29]


def test_an_unproven_choice_warns():
    with pytest.warns(ConvergenceWarning, match="time limit"):
        assert SensorSelector(PLANT, n_sensors=6, time_limit=1e-9, **HORI).fit(T).gap_ > 0


def test_data_and_plant_agree_on_noise_free_runs():
    from_plant = MinimumLossEstimator(PLANT, noise=0.1).fit(T, Y)
    # In a two-level design the logged zF has a standard deviation equal to its span.
    from_data = MinimumLossEstimator(noise=0.1).fit(T, Y, disturbances=RUNS[["zF", "F"]])
    assert_allclose(from_data.coef_, from_plant.coef_, atol=1e-10)
    assert_allclose(from_data.intercept_, from_plant.intercept_, atol=1e-10)


def test_the_estimator_is_unbiased_along_the_inputs_and_has_the_least_loss():
    model, problem = MinimumLossEstimator(PLANT, **HORI).fit(T), cases.column_a_problem()
    assert_allclose(model.coef_ @ problem.Gy, problem.G1, rtol=1e-9)
    assert soc.loss(problem, model.coef_).average == pytest.approx(0.0804, abs=5e-5)
    assert_allclose(model.predict(PLANT.steady_state()[TAGS]), [[0.99, 0.01]])


def test_the_least_square_variant_is_the_conditional_mean():
    problem = cases.column_a_problem()
    along, spread = problem.Gy @ np.linalg.inv(problem.G1), 0.01**2
    covariance = spread * along @ along.T + problem.Y @ problem.Y.T
    expected = spread * along.T @ np.linalg.inv(covariance)
    assert_allclose(MinimumLossEstimator(PLANT, unbiased=False, **HORI).fit(T).coef_, expected, atol=1e-11)


def test_on_many_rows_the_least_square_variant_is_least_squares():
    rng = np.random.default_rng(0)
    causes = rng.normal(size=(20_000, 4))
    X = causes @ rng.normal(size=(4, 12)) + rng.normal(size=(20_000, 12)) * rng.uniform(0.5, 2, 12)
    y = causes[:, :2] @ [[1.0, 0.9], [0.0, 0.3]]
    assert_allclose(
        MinimumLossEstimator(unbiased=False).fit(X, y).coef_, LinearRegression().fit(X, y).coef_, atol=0.01
    )


def test_one_target_of_a_plant_is_that_row_of_both():
    both = MinimumLossEstimator(PLANT, **HORI).fit(T, Y)
    assert_allclose(MinimumLossEstimator(PLANT, **HORI).fit(T, Y.xB).coef_, both.coef_[1])


def test_spare_inputs_count_as_disturbances():
    gains = pd.DataFrame([[0, 1, 1], [1, 1, 0], [1, 0, 2], [0, 3, 1]], list("yabc"), list("uvd"), float)
    plant = LinearPlant.from_gains(gains, inputs=["u", "v"], outputs=["y"])
    runs = make_calibration_set(plant, spans=dict.fromkeys("uvd", 1.0))
    model = MinimumLossEstimator(plant, noise=0).fit(runs[list("abc")])
    assert_allclose(model.predict(runs[list("abc")]), runs[["y"]], atol=1e-9)


@each
@pytest.mark.parametrize("runs, error", [(RUNS, 1e-9), (NOISY, 5e-4)])
def test_duplicate_and_constant_tags_and_more_sensors_than_rows(kind, runs, error):
    def awkward(runs):
        return runs[TAGS].assign(copy=runs.T10, kelvin=runs.T30 + 273.15, stuck=0.1)

    estimates = regressor(kind).fit(awkward(runs), Y).predict(awkward(FRESH))
    assert_allclose(estimates, FRESH[PLANT.outputs], atol=error)
    assert_allclose(estimates, regressor(kind).fit(runs[TAGS], Y).predict(FRESH[TAGS]), atol=1e-8)


@pytest.mark.parametrize("noise", [None, 0.02])
def test_a_copy_shares_its_tags_weight_and_a_constant_tag_has_none(noise):
    X = NOISY[TAGS].assign(copy=NOISY.T10, stuck=0.1)
    H = SOCCombination(noise=noise).fit(X, Y).components_
    assert_allclose(H[:, 41], H[:, 9], rtol=1e-2)
    assert not H[:, 42].any()


def test_a_stuck_tag_is_not_taken_for_a_perfect_one():
    X = NOISY[TAGS].assign(T12=5.0)
    assert not MinimumLossEstimator(PLANT).fit(X, Y).coef_[:, 11].any()


@each
def test_float32_near_350(kind):
    def narrow(runs):
        return (350 + (runs[TAGS] - T.mean()) / 10).astype("float32")

    assert_allclose(
        regressor(kind).fit(narrow(RUNS), Y).predict(narrow(FRESH)), FRESH[PLANT.outputs], atol=2e-5
    )


@each
@pytest.mark.parametrize("labels", [TAGS, list(range(41))])
def test_reordered_columns_are_refused(kind, labels):
    X = pd.DataFrame(T.to_numpy(), columns=labels)
    with pytest.raises(ValueError, match="same order"):
        regressor(kind).fit(X, Y).predict(X[labels[::-1]])


def test_gaps_in_the_measurements_and_the_samples():
    X, y = FRESH[TAGS].copy(), FRESH[PLANT.outputs].copy()
    y.iloc[::2] = np.nan
    model = SOCCombination(noise=0.1).fit(X, y)
    complete = model.transform(X)
    X.iloc[0, 11], X.iloc[1] = np.nan, np.nan
    assert_allclose(model.transform(X)[0], complete[0], rtol=1e-6)
    assert np.isnan(model.transform(X)[1]).all()


def test_dependent_outputs_and_constant_data():
    y = Y.assign(difference=Y.yD - Y.xB, fixed=3.0)
    assert_allclose(MinimumLossEstimator().fit(T, y).predict(T), y, atol=1e-9)
    assert SOCCombination().fit(T, y).components_.shape == (2, 41)
    assert_allclose(MinimumLossEstimator().fit(np.ones((9, 3)), np.arange(9)).predict([[1, 2, 3]]), 4)


def test_a_grid_search_over_the_sensor_count_pickles():
    runs = make_calibration_set(PLANT, "random", n_runs=60, noise=0.1, random_state=0)
    search = GridSearchCV(regressor(SensorSelector), {"sensorselector__n_sensors": [2, 8]}, cv=3)
    search = pickle.loads(pickle.dumps(search.fit(runs[TAGS], runs[PLANT.outputs])))
    assert search.best_params_ == {"sensorselector__n_sensors": 8}


@pytest.mark.parametrize(
    "model, X, message",
    [
        (MinimumLossEstimator(), T[["T10"]], "unbiased=False"),
        (MinimumLossEstimator(disturbances={"zF": 1}), T, "there is none"),
        (MinimumLossEstimator(PLANT, disturbances=["zF"]), T, "a size for each name"),
        (SOCCombination(method="null space"), T, "Did you mean 'nullspace'"),
        (SOCCombination(method="moore", n_sensors=3), T, "one measurement for each input"),
        (SensorSelector(n_sensors=42), T, "from 41 candidates"),
    ],
)
def test_bad_settings_are_named(model, X, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, Y)


@pytest.mark.parametrize("plant", [PLANT, None])
def test_runs_without_noise_do_not_favour_the_sensors_that_hardly_move(plant):
    with pytest.warns(UserWarning, match="no measurement noise"):
        model, selector = (kind(plant).fit(T, Y) for kind in (MinimumLossEstimator, SensorSelector))
    # With equal errors that tend to zero, the best estimator is the exact one of least norm.
    expected = PLANT.gain(PLANT.outputs).to_numpy() @ np.linalg.pinv(PLANT.gain(TAGS).to_numpy(), 1e-9)
    assert_allclose(model.coef_, expected, atol=1e-3 * np.abs(expected).max())
    assert all(8 < int(name[1:]) < 34 for name in selector.get_feature_names_out())


def test_a_plant_tells_disturbances_from_noise_with_few_sensors_and_runs():
    X = make_calibration_set(PLANT, noise=0.1, random_state=0)[TAGS[4::8]]
    estimated, known = (SOCCombination(PLANT, noise=noise).fit(X, Y).loss_.average for noise in (None, 0.1))
    assert 0.5 < estimated / known < 2
