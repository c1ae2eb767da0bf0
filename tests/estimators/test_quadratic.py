import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

from softsensor import PCR
from softsensor.estimators import QuadraticPCR

RNG = np.random.default_rng(0)
CAUSES = RNG.normal(size=(300, 2))
X = 350 + CAUSES @ RNG.normal(size=(2, 30))
CURVED = 1 + CAUSES[:, 0] + 0.5 * CAUSES[:, 0] * CAUSES[:, 1] - CAUSES[:, 1] ** 2


@parametrize_with_checks([QuadraticPCR()], xfail_strict=True)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_feature_names():
    check_dataframe_column_names_consistency("QuadraticPCR", QuadraticPCR())


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 1e-3)])
def test_a_quadratic_is_exact_within_the_rank_and_through_gaps(dtype, tolerance):
    table = np.column_stack([X, X[:, 0], np.full(300, 0.1)]).astype(dtype)
    model = QuadraticPCR(5).fit(table[:25], np.where(np.arange(25) % 5, CURVED[:25], np.nan))
    table[::3, 4], table[7] = np.nan, np.nan
    assert len(model.components_) == 2
    assert_allclose(model.predict(table), np.where(np.arange(300) == 7, np.nan, CURVED), atol=tolerance)


def test_curvature_that_the_data_do_not_show_is_left_out():
    terms = np.column_stack([np.ones(300), CAUSES, CAUSES**2, CAUSES.prod(axis=1)])
    noise = RNG.normal(size=300)
    y = CAUSES[:, 0] + noise - 0.95 * terms @ np.linalg.lstsq(terms, noise)[0]
    assert_allclose(QuadraticPCR(2).fit(X, y).predict(X), PCR(2).fit(X, y).predict(X), atol=1e-3)


def test_bad_component_count():
    with pytest.raises(ValueError, match="whole number above 0"):
        QuadraticPCR(0).fit(X, CURVED)
