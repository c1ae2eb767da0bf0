import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from softsensor import PCR, PLS

both = pytest.mark.parametrize("kind", [PCR, PLS])


def sample(rows=120, features=8, seed=0):
    rng = np.random.default_rng(seed)
    causes = rng.normal(size=(rows, 3))
    X = causes @ rng.normal(size=(3, features)) + 0.2 * rng.normal(size=(rows, features)) + 50
    return X, causes @ rng.normal(size=(3, 2)) * [1, 30] + 0.1 * rng.normal(size=(rows, 2))


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("count", [1, 3, 8])
def test_both_match_scikit_learn(scale, count):
    X, Y = sample()
    pcr = make_pipeline(StandardScaler(with_std=scale), PCA(count), LinearRegression())
    pls = PLSRegression(count, scale=scale, tol=1e-24, max_iter=10000)
    for kind, peer in [(PCR, pcr), (PLS, pls)]:
        ours = kind(count, scale=scale).fit(X, Y)
        assert_allclose(ours.predict(X), peer.fit(X, Y).predict(X), atol=1e-7)
        assert_allclose(ours.predict(X), X @ ours.coef_.T + ours.intercept_, atol=1e-9)


@both
def test_all_components_are_least_squares_whatever_the_units(kind):
    X, Y = sample()
    rescaled = X * np.logspace(-4, 4, 8)
    assert_allclose(
        kind(8).fit(rescaled, Y).predict(rescaled), LinearRegression().fit(X, Y).predict(X), atol=1e-4
    )


@both
def test_weights_rescale_features_and_sample_weights_repeat_rows(kind):
    X, Y = sample()
    weights, repeats = np.arange(8.0), np.arange(120) % 3
    weighted = kind(2, weights=weights).fit(X, Y, sample_weight=repeats)
    plain = kind(2).fit(np.repeat(X * weights, repeats, axis=0), np.repeat(Y, repeats, axis=0))
    assert_allclose(weighted.predict(X), plain.predict(X * weights))


@both
@pytest.mark.parametrize("cv", [7, KFold(4, shuffle=True, random_state=0), TimeSeriesSplit(3), GroupKFold(3)])
def test_the_validation_curve_equals_refitting_each_fold(kind, cv):
    X, Y = sample()
    groups = np.arange(120) // 10 if isinstance(cv, GroupKFold) else None
    splits = list((KFold(cv) if isinstance(cv, int) else cv).split(X, Y, groups))
    expected = [
        np.sqrt(
            np.mean(
                np.vstack([kind(k, scale=True).fit(X[a], Y[a]).predict(X[b]) - Y[b] for a, b in splits]) ** 2,
                0,
            )
        )
        for k in range(1, 7)
    ]
    model = kind(scale=True, cv=cv, max_components=6).fit(X, Y, groups=groups)
    assert_allclose(model.validation_curve_, expected, rtol=1e-8)


def test_forward_validation_is_a_time_series_split():
    X, Y = sample()
    assert_allclose(*(PLS(cv=cv).fit(X, Y).validation_curve_ for cv in ("forward", TimeSeriesSplit(5))))


@both
def test_the_least_error_is_what_grid_search_picks_and_parsimony_never_adds(kind):
    X, Y = sample(seed=3)
    search = GridSearchCV(kind(), {"n_components": range(1, 9)}, cv=10, scoring="neg_mean_squared_error")
    best = search.fit(X, Y[:, 0]).best_params_["n_components"]
    assert kind(parsimonious=False).fit(X, Y[:, 0]).n_components_ == best
    assert kind().fit(X, Y[:, 0]).n_components_ <= best


@both
def test_each_target_uses_its_own_samples(kind):
    X, Y = sample()
    sparse = Y.copy()
    sparse[::2, 0] = sparse[1::2, 1] = np.nan
    model = kind(3).fit(X, sparse)
    assert_allclose(model.predict(X)[:, 0], kind(3).fit(X[1::2], Y[1::2, 0]).predict(X))
    assert_allclose(model.predict(X)[:, 1], kind(3).fit(X[::2], Y[::2, 1]).predict(X))
    assert model.score(X, sparse) > 0.9


@both
@pytest.mark.parametrize("forgetting", [1.0, 0.97])
@pytest.mark.parametrize("gaps", [False, True])
def test_streaming_equals_one_fit(kind, forgetting, gaps):
    X, Y = sample()
    if gaps:
        Y[50::3, 0] = Y[10:30] = np.nan
    streamed = kind(3, scale=True, forgetting=forgetting)
    for rows in np.split(np.arange(120), [1, 10, 30, 50, 51]):
        streamed.partial_fit(X[rows], Y[rows])
    assert_allclose(streamed.predict(X), kind(3, scale=True, forgetting=forgetting).fit(X, Y).predict(X))


def test_a_stream_may_start_before_its_first_sample():
    X, Y = sample()
    Y[:20] = Y[20:40, 1] = np.nan
    streamed = PLS(3)
    for start in range(0, 120, 20):
        streamed.partial_fit(X[start : start + 20], Y[start : start + 20])
    assert_allclose(streamed.predict(X), PLS(3).fit(X, Y).predict(X))


def test_forgetting_is_exponential_weighting():
    X, Y = sample()
    expected = LinearRegression().fit(X, Y, sample_weight=0.95 ** np.arange(120)[::-1])
    assert_allclose(PCR(8, forgetting=0.95).fit(X, Y).coef_, expected.coef_)


def test_streaming_chooses_components_in_bounded_memory():
    X, Y = sample(3000)
    model = PCR().fit(X[:100], Y[:100])
    size = len(pickle.dumps(model))
    for start in range(100, 3000, 100):
        model.partial_fit(X[start : start + 100], Y[start : start + 100])
    assert model.n_components_ == 3
    assert len(pickle.dumps(model)) < 1.05 * size
    assert_allclose(model.coef_, PCR(3).fit(X, Y).coef_)


@both
def test_missing_sensors_cost_little(kind):
    X, Y = sample(600, 20)
    holes = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    complete = np.std(kind(3).fit(X[:300], Y[:300]).predict(X[300:]) - Y[300:], axis=0)
    model = kind(3).fit(holes[:300], Y[:300])
    assert (np.std(model.predict(holes[300:]) - Y[300:], axis=0) < 1.2 * complete).all()
    assert np.isnan(model.predict(np.full((1, 20), np.nan))).all()


def test_t2_and_spe_are_those_of_pca():
    X, Y = sample()
    pca, found = PCA(3).fit(X), PCR(3).fit(X, Y).diagnose(X)
    assert_allclose(found.t2, (pca.transform(X) ** 2 / pca.explained_variance_).sum(axis=1))
    assert_allclose(found.spe_contributions, (X - pca.inverse_transform(pca.transform(X))) ** 2, atol=1e-12)


@both
def test_a_tags_share_of_t2_is_half_its_deviation_times_the_slope(kind):
    X, Y = sample()
    model = kind(3, scale=True).fit(X, Y)
    slopes = [(model.diagnose(X + step).t2 - model.diagnose(X - step).t2) / 2 for step in np.eye(8)]
    expected = (X - X.mean(axis=0)) * np.column_stack(slopes) / 2
    assert_allclose(model.diagnose(X).t2_contributions, expected, atol=1e-10)


@both
def test_limits_hold_their_confidence_and_contributions_find_the_fault(kind):
    X, Y = sample(6000, 12)
    X = pd.DataFrame(X, columns=[f"T{i}" for i in range(12)])
    model = kind(3, scale=True).fit(X[:1000], Y[:1000])
    healthy = model.diagnose(X[1000:], confidence=0.95)
    assert (healthy.t2 > healthy.t2_limit).mean() == pytest.approx(0.05, abs=0.02)
    assert (healthy.spe > healthy.spe_limit).mean() == pytest.approx(0.05, abs=0.02)
    faulty = model.diagnose(X[1000:1100].assign(T4=X.T4 + 5))
    assert (faulty.spe > faulty.spe_limit).all()
    assert set(faulty.spe_contributions.idxmax(axis=1)) == {"T4"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": 0}, "n_components must be"),
        ({"n_components": 2.5}, "n_components must be"),
        ({"cv": 1}, "2 or more folds"),
        ({"forgetting": 1.5}, "at most 1"),
        ({"weights": [1, 2]}, "one for each"),
        ({"weights": {"x9": 1}}, "no signal named 'x9'"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        PLS(**options).fit(*sample())


@pytest.mark.parametrize("scale", [False, True])
def test_weights_loadings_and_vip_are_those_of_scikit_learns_pls(scale):
    X, Y = map(np.asarray, sample())
    ours, theirs = (
        PLS(3, scale=scale).fit(X, Y),
        PLSRegression(3, scale=scale, tol=1e-24, max_iter=9999).fit(X, Y),
    )
    signs = np.sign((ours.x_weights_.to_numpy() * theirs.x_weights_).sum(axis=0))
    assert_allclose(ours.x_weights_ * signs, theirs.x_weights_, atol=1e-6)
    assert_allclose(ours.x_loadings_ * signs, theirs.x_loadings_, atol=1e-6)
    explained = (theirs.x_scores_**2).sum(axis=0) * (theirs.y_loadings_**2).sum(axis=0)
    assert_allclose(ours.vip_**2, X.shape[1] * theirs.x_weights_**2 @ explained / explained.sum(), atol=1e-6)
    assert_allclose(ours.scores(X) @ ours.y_loadings_.T + Y.mean(axis=0), ours.predict(X))


def test_explained_variance_is_that_of_pca_and_of_the_fit():
    X, Y = map(np.asarray, sample())
    model = PCR(3).fit(X, Y[:, 0])
    assert_allclose(model.explained_variance_["X"], PCA(3).fit(X).explained_variance_ratio_)
    assert model.explained_variance_["y"].sum() == pytest.approx(model.score(X, Y[:, 0]))


def test_the_plots_show_the_numbers_and_keep_names_as_text():
    X, Y = map(np.asarray, sample(features=3))
    X = pd.DataFrame(X, pd.date_range("2024", periods=len(X), freq="h", tz="CET"), ["$a^$", "b", "c"])
    model = PLS(2).fit(X, Y)
    loadings, charts = model.plot(), model.diagnose(X).plot()
    assert_allclose([bar.get_height() for bar in loadings.axes[1].patches], model.vip_)
    assert_allclose(charts.axes[0].lines[0].get_ydata(), model.diagnose(X).t2)
    for figure in (loadings, charts):
        figure.canvas.draw()
