"""Opening and probing pipelines, and the shared imputation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import Lasso, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer, StandardScaler

from softsensor import PLS
from softsensor.core.pipeline import Steps, memory_of
from softsensor.core.probing import linear_slopes
from softsensor.core.statistics.reconstruction import Imputer
from softsensor.online.rows import each_times
from softsensor.preprocessing import Lags

X = np.random.default_rng(0).normal(size=(200, 4))
Y = X[:, 0] + np.roll(X[:, 2], 1)


@pytest.mark.parametrize(
    ("steps", "used"),
    [
        ((StandardScaler(), Lags(1), Lasso(0.3)), [0, 2]),
        ((Lags(1), SelectKBest(f_regression, k=2), PCA(), Ridge()), [0, 2]),
        ((SelectKBest(f_regression, k=1), GridSearchCV(Ridge(), {"alpha": [1]})), [0]),
        ((PLS(2, weights={"x1": 0}),), [0, 2, 3]),
        ((Normalizer(), Lasso(0.2)), [0, 1, 2, 3]),
    ],
)
def test_the_used_inputs_are_those_that_move_the_estimate(steps, used):
    model = make_pipeline(*steps).fit(X, Y)
    moving = [k for k in range(4) if not np.allclose(model.predict(X + np.eye(4)[k]), model.predict(X))]
    assert np.flatnonzero(Steps.of(model).used_inputs(4)).tolist() == used == moving


def test_memories_add_up_and_a_search_counts_only_its_winner():
    model = make_pipeline(Lags(2), make_pipeline(Lags(3), Ridge()))
    assert memory_of(GridSearchCV(model, {"lags__lags": [1]}, cv=2).fit(X, Y)) == 4


def test_slopes_are_found_only_where_they_hold_everywhere():
    def moving_average(rows):
        return 7 + rows @ [[2.0], [0.0]] + np.vstack([rows[:1], rows[:-1]]) @ [[0.0], [-3.0]]

    point, moves = np.array([10.0, 20.0]), np.array([1.0, np.inf])
    slopes = linear_slopes(moving_average, point, moves, 1)
    assert_allclose(slopes.taps[:, 0], [[2, 0], [0, -3]])
    assert slopes.value == pytest.approx(-33)
    assert linear_slopes(moving_average, point, moves, 0) is None
    for bent in (np.maximum, np.minimum):
        limit = 200 if bent is np.minimum else -200
        assert linear_slopes(lambda rows, f=bent, at=limit: f(rows[:, :1], at), point, moves, 0) is None


def test_the_imputer_gives_the_conditional_mean_and_the_same_bits_row_by_row():
    covariance = np.cov(X.cumsum(axis=1).T)
    imputer, lost = Imputer(np.linalg.inv(covariance), each_times), np.abs(X[:30]) > 1
    filled = imputer.fill(X[30:60], lost)
    for given, gone, found in zip(X[30:60], lost, filled, strict=True):
        slopes = np.linalg.solve(covariance[np.ix_(~gone, ~gone)], covariance[np.ix_(~gone, gone)])
        assert_allclose(found[gone], given[~gone] @ slopes, atol=1e-12)
        assert (imputer.fill(given[None], gone[None]) == found).all()
