"""What PCR, PLS and the Brosilow estimators owe scikit-learn, and how they take awkward data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

from softsensor import PCR, PLS, BrosilowEstimator, ModifiedBrosilowEstimator
from softsensor.datasets import make_calibration_set
from softsensor.plants import BinaryColumn

KINDS = [PCR, PLS, BrosilowEstimator, ModifiedBrosilowEstimator]
each = pytest.mark.parametrize("kind", KINDS)

PLANT = BinaryColumn().linearize()
RUNS, FRESH = make_calibration_set(PLANT), make_calibration_set(PLANT, "random", random_state=0)
T, Y = RUNS[PLANT.measurements], RUNS[PLANT.outputs]


@parametrize_with_checks([*(kind() for kind in KINDS), PLS(4, scale=True)], xfail_strict=True)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@each
def test_feature_names(kind):
    check_dataframe_column_names_consistency(kind.__name__, kind())


@each
@pytest.mark.parametrize("n_components", [None, 30])
def test_duplicate_and_constant_tags_and_more_sensors_than_rows(kind, n_components):
    def awkward(runs):
        return runs[PLANT.measurements].assign(copy=runs.T10, stuck=0.1)

    model = (kind(n_components=n_components) if n_components else kind()).fit(awkward(RUNS), Y)
    assert_allclose(model.predict(awkward(FRESH)), FRESH[PLANT.outputs], atol=1e-10)
    assert_allclose(model.coef_[:, 41], model.coef_[:, 9], atol=1e-12)
    assert not model.coef_[:, 42].any()


@each
def test_float32_near_350(kind):
    def narrow(runs):
        return (350 + (runs[PLANT.measurements] - T.mean()) / 15).astype("float32")

    model = kind(n_components=10).fit(narrow(RUNS), Y)
    assert_allclose(model.predict(narrow(FRESH)), FRESH[PLANT.outputs], atol=1e-5)
    assert getattr(model, "n_components_", 3) == 3


@each
@pytest.mark.parametrize("labels", [list(T.columns), list(range(41))])
def test_reordered_columns_are_refused(kind, labels):
    X = pd.DataFrame(T.to_numpy(), columns=labels)
    with pytest.raises(ValueError, match="same order"):
        kind().fit(X, Y).predict(X[labels[::-1]])


@each
def test_targets_are_scored_by_name(kind):
    assert kind().fit(T, Y).score(T, Y[["xB", "yD"]]) == pytest.approx(1)


@each
def test_constant_data_give_the_mean(kind):
    assert_allclose(kind().fit(np.ones((9, 3)), np.arange(9)).predict([[1, 2, 3]]), 4)
    assert_allclose(kind().fit(T, np.full(16, 0.1)).predict(T), 0.1)


def test_a_tag_with_no_value_is_reported_and_ignored():
    with pytest.warns(UserWarning, match="no value at all for 'dead'"):
        model = PCR(3).fit(T.assign(dead=np.nan), Y)
    assert_allclose(model.predict(T.assign(dead=np.nan)), Y)
