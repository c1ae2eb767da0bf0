"""The shortcuts of subspace identification, against the long way round."""

import numpy as np
import pytest

from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.core.statistics.moments import Moments
from softsensor.estimators.kalman.identified import outputs_at
from softsensor.plants.identification.ridge import shrunk_regression
from softsensor.plants.identification.windows import sampled_moments, window_ends, window_moments


def stacked(table, ends, horizon):
    return np.hstack([table[ends - lag] for lag in [*range(1, horizon + 1), 0]])


def assert_moments(found, table):
    assert found.count == found.weight == len(table)
    np.testing.assert_allclose(found.mean, table.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(found.covariance, np.cov(table.T, bias=True), atol=1e-12)


@pytest.mark.parametrize("horizon", [0, 1, 7])
@pytest.mark.parametrize("gaps", [0.0, 0.03, 0.3])
def test_moments_of_windows_across_gaps(horizon, gaps):
    rng = np.random.default_rng(0)
    table, ends = rng.normal(size=(5000, 3)), window_ends(rng.random(5000) >= gaps, horizon)
    assert_moments(window_moments(table, ends, horizon), stacked(table, ends, horizon))
    for share in (0.1, 0.9):
        y = np.where(rng.random(5000) < share, rng.normal(size=5000), np.nan)
        rows = ends[~np.isnan(y[ends])]
        expected = np.column_stack([stacked(table, rows, horizon), y[rows]])
        assert_moments(sampled_moments(table, ends, horizon, y), expected)


@pytest.mark.parametrize(("rows", "columns"), [(200, 1), (200, 12), (25, 40)])
def test_shrinkage_takes_the_most_likely_prior_and_ridge(rows, columns):
    rng = np.random.default_rng(0)
    X, decay = rng.normal(size=(rows, columns)), 0.7 ** np.arange(columns)
    Y = X @ (decay[:, None] * rng.normal(size=(columns, 2))) + rng.normal(size=(rows, 2))
    roots = [np.diag(decay), np.triu(np.ones((columns, columns))) * decay]
    found = shrunk_regression(Moments.of(X, Y), [decay, roots[1]])[0]
    X, Y = X - X.mean(axis=0), Y - Y.mean(axis=0)
    for y, gain in zip(Y.T, found, strict=True):
        tried = []
        for root in roots:
            for ridge in np.logspace(-6, 2, 25) * np.linalg.norm(X @ root, 2) ** 2:
                covariance = np.eye(rows) + X @ root @ root.T @ X.T / ridge
                dual = np.linalg.solve(covariance, y)
                cost = (rows - 1) * np.log(y @ dual) + np.linalg.slogdet(covariance)[1]
                tried.append((cost, root @ root.T @ X.T @ dual / ridge))
        np.testing.assert_allclose(gain, min(tried, key=lambda pair: pair[0])[1], atol=1e-8)


@pytest.mark.parametrize("every", [1, 5, 97, 5000])
@pytest.mark.parametrize("states", [0, 4])
def test_outputs_at_some_rows_are_those_of_a_whole_run(every, states):
    rng = np.random.default_rng(0)
    A, B, C, D = (rng.normal(size=shape) for shape in [(states, states), (states, 3), (2, states), (2, 3)])
    system, X = LinearSystem(A / 4, B, C, D, sample_time=1.0), rng.normal(size=(1003, 3))
    rows = np.arange(2, len(X), every)
    expected = LinearModel(system, np.zeros(3), np.zeros(2)).run(X)[0][rows]
    np.testing.assert_allclose(outputs_at(system, X, rows), expected, atol=1e-12)


def test_a_signal_that_is_constant_within_the_windows_has_no_spread():
    table = np.column_stack(
        [np.random.default_rng(0).normal(size=3000), np.where(np.arange(3000) < 3, 30, 0.1)]
    )
    assert not window_moments(table, np.arange(20, 3000), 10).scatter[1::2].any()
