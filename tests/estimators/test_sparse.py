from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

from softsensor import InputError, SoftSensor, SparseLinear, TagScreen


def unit(tags=80, rows=2400, every=20, pole=0.9, seed=0):
    """Return wandering tags, and samples of two of them, delayed, with a drifting offset."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(lfilter([1], [1, -pole], rng.normal(size=(rows, tags)), axis=0)).add_prefix("T")
    X = 100 + X / X.std()
    y = 2 * X["T7"].shift(12) - X["T30"] + lfilter([0.01], [1, -0.998], rng.normal(size=rows))
    return X, (y + 0.1 * rng.normal(size=rows)).where(X.index % every == 0).rename("xB")


@parametrize_with_checks([SparseLinear(max_delay=0), TagScreen()], xfail_strict=True)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", [SparseLinear, TagScreen])
def test_feature_names(kind):
    check_dataframe_column_names_consistency(kind.__name__, kind())


@pytest.mark.parametrize("seed", range(3))
def test_it_names_the_tags_with_their_delays_and_gains(seed):
    X, y = unit(seed=seed)
    model = SparseLinear(sample_time=5.0).fit(X, y)
    assert model.terms_[["tag", "delay"]].to_numpy().tolist() == [["T7", 60.0], ["T30", 0.0]]
    assert_allclose(model.terms_["gain"], [2, -1], atol=0.05)
    by_hand = model.intercept_ + model.coef_[7] * X["T7"].shift(12) + model.coef_[30] * X["T30"]
    assert_allclose(model.predict(X[["T30", "T7"]])[12:], by_hand[12:])


def test_the_best_single_tag_is_that_of_an_exhaustive_search():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(400, 12))
    y = np.roll(X, 2, axis=0) @ np.linspace(0, 1, 12) ** 6 + 0.3 * rng.normal(size=400)
    fits = {(j, d): abs(np.corrcoef(np.roll(X[:, j], d), y)[0, 1]) for j, d in product(range(12), range(6))}
    tag, delay = max(fits, key=fits.get)
    assert SparseLinear(1, max_delay=5).fit(X, y).terms_[["tag", "delay"]].to_numpy().tolist() == [
        [f"x{tag}", delay]
    ]


def test_a_long_delay_is_found_between_the_points_of_the_grid():
    X, _ = unit(tags=31, rows=8000, pole=0.97)
    y = X["T3"].shift(77).where(X.index % 60 == 0)
    assert SparseLinear().fit(X, y).terms_[["tag", "delay"]].to_numpy().tolist() == [["T3", 77]]


def test_slow_tags_are_not_taken_for_the_drift():
    X, y = unit(tags=300, pole=0.998)
    y += np.cumsum(np.random.default_rng(2).normal(0, 0.02, len(y)))
    assert SparseLinear().fit(X, y).tags_ == ["T7", "T30"]


def test_wrong_results_change_little():
    X, y = unit()
    spoilt = y.copy()
    spoilt[[400, 1500]] += [25, 4]
    assert_allclose(SparseLinear().fit(X, spoilt).predict(X), SparseLinear().fit(X, y).predict(X), atol=0.04)


def test_a_tag_is_not_used_against_its_sign():
    X, y = unit(tags=31)
    assert "T30" not in SparseLinear(signs={"T30": 1, "T7": 1}).fit(X, y).tags_
    assert SparseLinear(signs={"xB": {"T30": -1}}).fit(X, y).tags_ == ["T7", "T30"]


def test_it_runs_and_saves_in_a_sensor_without_the_other_tags():
    X, y = unit()
    sensor = SoftSensor(SparseLinear(), 6).fit(X[:1800], y[:1800])
    run = sensor.replay(X[1800:], y[1800:])
    assert np.nanstd(run.estimate["xB"] - y[1800:]) < 0.2
    assert_array_equal(
        SoftSensor.loads(sensor.dumps()).replay(X[["T7", "T30"]][1800:], y[1800:]).estimate, run.estimate
    )


def test_the_screen_keeps_curved_effects_and_the_relatives_of_what_it_chooses():
    X, y = unit()
    X["twin"] = X["T7"] + 0.3 * X["T8"].to_numpy()[::-1]
    kept = TagScreen().fit(X, y + (X["T50"] - 100) ** 2).get_feature_names_out()
    # It is a first pass, so it may let a stray tag through.
    assert {"T7", "T30", "T50", "twin"} <= set(kept) and len(kept) <= 5


def test_the_screen_keeps_a_few_tags_whole_unless_they_are_constant():
    X, y = unit()
    assert TagScreen().fit(X.iloc[:, :9].assign(stuck=1.0), y).get_support().tolist() == [True] * 9 + [False]


@pytest.mark.parametrize(
    "arguments", [{"max_tags": 0}, {"max_delay": -1}, {"max_delay": "2h"}, {"sample_time": 0}]
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        SparseLinear(**arguments).fit(*unit(tags=31, rows=200))
