import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq, least_squares
from scipy.special import expit
from sklearn.base import clone
from sklearn.utils import estimator_checks as checks

from softsensor.preprocessing import Lags, LogComposition, LogTemperature, PressureCompensation

TRANSFORMERS = [
    Lags(2),
    LogComposition(1000, floor=0.01),
    LogTemperature(-50, 200),
    LogTemperature(-50, 200, n_components=2),
    PressureCompensation(0, "gauge", atmosphere=50, antoine=(2700, 224)),
]
each = pytest.mark.parametrize("transformer", TRANSFORMERS, ids=repr)
TABLE = pd.DataFrame({"P": [1.0, 1.2, 0.9, 1.1], "T1": [70.0, 72, 75, 79], "T2": [81.0, 80, 78, 71]})


def waived(transformer):
    if not isinstance(transformer, Lags):
        return {}
    return {
        "check_methods_sample_order_invariance": "a lagged row depends on the order of the rows",
        "check_methods_subset_invariance": "a lagged row depends on the rows before it",
    }


@checks.parametrize_with_checks(TRANSFORMERS, expected_failed_checks=waived, xfail_strict=True)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@each
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "check",
    [
        checks.check_dataframe_column_names_consistency,
        checks.check_get_feature_names_out_error,
        checks.check_transformer_get_feature_names_out,
        checks.check_transformer_get_feature_names_out_pandas,
        checks.check_set_output_transform,
        checks.check_set_output_transform_pandas,
        checks.check_global_output_transform_pandas,
    ],
)
def test_names_and_set_output(transformer, check):
    check(type(transformer).__name__, clone(transformer))


@each
def test_nan_passes_through_and_the_input_is_left_alone(transformer):
    values = TABLE.to_numpy().copy()
    values[3, 1] = np.nan
    before = values.copy()
    result = clone(transformer).fit_transform(values)
    assert np.argwhere(np.isnan(result)).tolist() == [[3, 1]]
    assert_array_equal(values, before)


def test_lags_are_pandas_shifts_with_the_first_row_held():
    lags = Lags([0, 2]).set_output(transform="pandas")
    expected = TABLE.join(TABLE.shift(2).fillna(TABLE.iloc[0]).add_suffix("_lag2"))
    pd.testing.assert_frame_equal(lags.fit_transform(TABLE), expected)
    assert lags.memory_ == 2


def test_lags_are_causal_and_chunks_with_their_past_equal_the_whole():
    X = np.random.default_rng(0).normal(size=(50, 2))
    lags = Lags(3).fit(X)
    assert_array_equal(np.vstack([lags.transform(X[:20]), lags.transform(X[17:])[3:]]), lags.transform(X))


def test_log_composition_is_the_log_impurity_at_either_end_and_inverts():
    percent = np.array([[0.001, 99.999], [50, np.nan]])
    logs = LogComposition(100).fit(percent)
    assert_allclose(logs.transform(percent), [[np.log(1e-5), -np.log(1e-5)], [0, np.nan]], atol=2e-5)
    assert_allclose(logs.inverse_transform(logs.transform(percent)), percent)


def test_a_floor_stands_in_for_results_below_detection():
    logs = LogComposition(floor=1e-4).fit_transform([[0.0, 1.0], [1e-4, 1 - 1e-4]])
    assert_allclose(logs[0], logs[1])


def test_log_temperature_follows_its_formula_and_leaves_other_columns():
    logs = LogTemperature(68, 83, noise=0.01, weighted=False, columns=["T1", "T2"]).fit_transform(TABLE)
    T = TABLE[["T1", "T2"]]
    assert_allclose(logs, np.column_stack([TABLE.P, np.log((T - 68) / (83 - T))]), atol=1e-4)


def test_weights_give_every_column_unit_noise():
    T = [68.6, 75, 82] + np.array([0.05, 0.1, 0.2]) * np.random.default_rng(0).normal(size=(4000, 3))
    logs = LogTemperature(68, 83, noise={"x0": 0.05, "x1": 0.1, "x2": 0.2}).fit_transform(T)
    assert_allclose(logs.std(axis=0), 1, rtol=0.05)


def test_log_temperature_rises_smoothly_through_the_boiling_points():
    T = np.arange(60, 90, 0.001)[:, None]
    slopes = np.diff(LogTemperature(68, 83).fit([[75.0]]).transform(T)[:, 0])
    assert slopes.min() > 0
    assert np.abs(np.diff(slopes) / slopes[1:]).max() < 0.01


def test_reconciling_finds_the_most_probable_profile():
    rng = np.random.default_rng(0)
    base, shape = np.linspace(-4, 4, 9), 0.5 + 0.1 * np.arange(9)
    sizes = rng.normal(size=(50, 1))
    T = 68 + 15 * expit(base + (sizes - sizes.mean()) / sizes.std() * shape)
    logs = LogTemperature(68, 83, noise=0.001, n_components=1, weighted=False).fit(T)
    reading = T[0] + 0.01 * rng.normal(size=9)
    best = least_squares(lambda s: np.append((68 + 15 * expit(base + s * shape) - reading) / 0.001, s), 0.0).x
    assert_allclose(logs.transform([reading])[0], base + best * shape, atol=1e-3)


def test_antoine_compensation_is_exact_for_a_mixture_in_either_basis():
    def bubble_point(x, mmHg):
        light, heavy = np.exp([15.8366, 15.4311])
        return brentq(
            lambda T: (x * light + (1 - x) * heavy) * np.exp(-2697.55 / (T + 224.37)) - mmHg, 0, 200
        )

    pressures, fractions = np.array([600, 760, 1100]), [0.05, 0.9]
    T = np.array([[bubble_point(x, P) for x in fractions] for P in pressures])
    absolute = PressureCompensation(0, "absolute", antoine=(2697.55, 224.37))
    gauge = clone(absolute).set_params(basis="gauge", atmosphere=1.01325, reference=0.0)
    for transformer, P in ((absolute, pressures), (gauge, (pressures / 760 - 1) * 1.01325)):
        assert_allclose(transformer.fit_transform(np.column_stack([P, T])), np.column_stack([P, T[[1] * 3]]))


def test_a_sensitivity_compensates_chosen_columns_and_a_failed_pressure_gives_nan():
    transformer = PressureCompensation("P", "absolute", reference=1, sensitivity=30, columns=["T1"]).fit(
        TABLE
    )
    result = transformer.transform(TABLE.assign(P=[1, np.e, np.nan, -9999]))
    assert_allclose(result[:, 1:], np.column_stack([[70, 42, np.nan, np.nan], TABLE.T2]))


@pytest.mark.parametrize(
    ("transformer", "message"),
    [
        (Lags(-1), "none negative"),
        (Lags(1.5), "whole numbers"),
        (Lags([1, 1]), "repeats"),
        (LogComposition(), "total=100"),
        (LogComposition(floor=1e-4), "total=100"),
        (LogComposition(floor=0.5), "below half"),
        (LogTemperature(83, 68), "must boil below"),
        (LogTemperature(68, 83), "'P' mostly lies outside"),
        (LogTemperature(341, 356, columns=["T1"]), "Check their unit"),
        (LogTemperature(0, 90, noise=0), "above zero"),
        (LogTemperature(0, 90, n_components=0), "n_components"),
        (LogTemperature(0, 90, columns=[]), "names no temperature"),
        (PressureCompensation("P", sensitivity=30), 'basis="absolute" or basis="gauge"'),
        (PressureCompensation("P", "gauge", sensitivity=30), "needs atmosphere"),
        (PressureCompensation("P", "absolute"), "either antoine"),
        (PressureCompensation("P", "absolute", antoine=(15.8, 2700, 224)), r"must be \(B, C\)"),
        (PressureCompensation("p", "absolute", sensitivity=30), "Did you mean 'P'"),
        (PressureCompensation("P", "absolute", sensitivity=30, reference=0), "reference pressure"),
        (PressureCompensation("P", "absolute", sensitivity=30, columns=["P"]), "only temperatures"),
    ],
)
def test_bad_arguments_get_clear_errors(transformer, message):
    with pytest.raises(ValueError, match=message):
        transformer.fit_transform(TABLE)
