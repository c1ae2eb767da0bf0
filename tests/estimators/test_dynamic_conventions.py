"""What the estimators with memory owe scikit-learn, and how they take awkward data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

from softsensor import BayesianFIR, KalmanEstimator

each = pytest.mark.parametrize("kind", [BayesianFIR, KalmanEstimator])

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(600, 2)), columns=["a", "b"])
TRUTH = lfilter([0.5], [1, -0.5], X.a) + X.b.to_numpy()
Y = TRUTH + 0.02 * RNG.normal(size=600)


WAIVED = {
    "check_methods_sample_order_invariance": "a filter's estimate depends on the order of the rows",
    "check_methods_subset_invariance": "a filter's estimate depends on the rows before it",
}


# Left to itself, each finds that the checks' independent rows need no memory, so nothing is waived.
@parametrize_with_checks([BayesianFIR(), KalmanEstimator()], xfail_strict=True)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks(
    [BayesianFIR(2), KalmanEstimator(order=1)], expected_failed_checks=lambda _: WAIVED, xfail_strict=True
)
def test_scikit_learn_checks_with_memory(estimator, check):
    check(estimator)


@each
def test_feature_names(kind):
    check_dataframe_column_names_consistency(kind.__name__, kind())


def error(model, table):
    return np.sqrt(np.mean((model.fit(table[:400], Y[:400]).predict(table) - TRUTH)[400:] ** 2))


@each
def test_duplicate_and_constant_tags(kind):
    model, table = kind(), X.assign(copy=X.a, stuck=0.1)
    assert error(model, table) < 0.02
    assert model.coef_[0] + model.coef_[2] == pytest.approx(1, abs=0.03)
    assert model.coef_[0] == pytest.approx(model.coef_[2], abs=0.01)
    assert model.coef_[3] == 0
    assert_allclose(model.predict(table.assign(stuck=np.nan, copy=np.nan)), model.predict(table), atol=1e-5)


@each
def test_a_tag_with_no_value_is_reported_and_ignored(kind):
    with pytest.warns(UserWarning, match="no value at all for 'dead'"):
        assert error(kind(), X.assign(dead=np.nan)) < 0.02


@each
def test_float32_near_350(kind):
    assert error(kind(), (350 + X / 30).astype("float32")) < 0.02


@each
def test_units_do_not_matter(kind):
    scaled = kind().fit(X * [1e-6, 1e6], 1e-7 * Y).predict(X * [1e-6, 1e6])
    assert_allclose(1e7 * scaled, kind().fit(X, Y).predict(X), atol=0.02 / 20)


@each
def test_more_sensors_than_rows(kind):
    rng = np.random.default_rng(1)
    causes = rng.normal(size=(130, 2))
    table, y = causes @ rng.normal(size=(2, 41)) + 0.05 * rng.normal(size=(130, 41)), causes @ [1, -1]
    assert np.std(kind().fit(table[:30], y[:30]).predict(table)[30:] - y[30:]) < 0.05


@each
@pytest.mark.parametrize("labels", [["a", "b"], [0, 1]])
def test_reordered_columns_are_refused(kind, labels):
    table = X.set_axis(labels, axis=1)
    with pytest.raises(ValueError, match="same order"):
        kind().fit(table[:60], Y[:60]).predict(table[labels[::-1]])


@each
def test_constant_data_give_the_mean(kind):
    assert_allclose(kind().fit(X[:50], np.full(50, 0.1)).predict(X), 0.1)
    assert_allclose(kind().fit(np.ones((50, 2)), Y[:50]).predict([[1, 2]]), Y[:50].mean(), atol=0.2)


@each
def test_samples_only_on_blank_rows_are_refused(kind):
    even = np.arange(600) % 2 == 0
    with pytest.raises(ValueError, match="line up"):
        kind().fit(X.mask(pd.Series(even), axis=0), np.where(even, Y, np.nan))
