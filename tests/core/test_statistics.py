import numpy as np
from numpy.testing import assert_allclose

from softsensor.core.statistics.moments import Moments
from softsensor.core.statistics.reconstruction import Reconstruction


def test_merged_moments_equal_numpy_on_the_whole():
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(5000, 4)) + 1e6, rng.random(5000)
    merged = Moments.of(X[:123], weights=weights[:123]) + Moments.of(X[123:], weights=weights[123:])
    assert_allclose(merged.mean, np.average(X, axis=0, weights=weights), rtol=1e-13)
    assert_allclose(merged.covariance, np.cov(X.T, aweights=weights, ddof=0), atol=1e-9)


def test_a_constant_column_has_exactly_no_spread():
    assert not Moments.of(np.full((7001, 1), 0.1)).scatter.any()


def test_a_gap_is_filled_with_the_conditional_mean():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(4000, 4)) @ rng.normal(size=(4, 4)) * [1, 100, 0.01, 1] + 50
    design = np.column_stack([np.ones(4000), X[:, [0, 3]]])
    expected = (design @ np.linalg.lstsq(design, X[:, 1:3])[0])[:5]
    rows = X[:5].copy()
    rows[:, 1:3] = np.nan
    filled = Reconstruction.of(X).fill(rows)
    assert_allclose((filled[:, 1:3] - expected) / X[:, 1:3].std(axis=0), 0, atol=0.01)
    assert_allclose(filled[:, [0, 3]], X[:5, [0, 3]], rtol=0)


def test_fewer_rows_than_tags_fill_to_about_the_noise():
    rng = np.random.default_rng(2)
    clean = rng.normal(size=(216, 3)) @ rng.normal(size=(3, 41))
    X = clean + 0.05 * rng.normal(size=clean.shape)
    gaps = rng.random((200, 41)) < 0.1
    filled = Reconstruction.of(X[:16]).fill(np.where(gaps, np.nan, X[16:]))
    assert np.std((filled - clean[16:])[gaps]) < 0.05


def test_covariance_is_learnt_through_gaps():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(3000, 5)) @ rng.normal(size=(5, 5))
    learnt = Reconstruction.of(np.where(rng.random(X.shape) < 0.25, np.nan, X)).moments.covariance
    assert np.linalg.norm(learnt - np.cov(X.T)) < 0.03 * np.linalg.norm(np.cov(X.T))


def test_a_short_table_with_gaps_in_every_row_keeps_its_correlations():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(40, 3)) @ rng.normal(size=(3, 40)) + 0.1 * rng.normal(size=(40, 40))
    gaps = rng.random(truth.shape) < 0.15
    X = np.where(gaps, np.nan, truth)
    assert np.std((Reconstruction.of(X).fill(X) - truth)[gaps]) < 0.3  # The tags' means miss by 1.7.
