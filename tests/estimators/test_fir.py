import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

from softsensor import BayesianFIR
from softsensor.estimators.fir.drift import Drift, Whitener
from softsensor.estimators.fir.evidence import Evidence, Prior
from softsensor.estimators.fir.samples import tuning_samples
from softsensor.estimators.fir.signs import multipliers
from softsensor.estimators.fir.tracker import start_tracker

RESPONSE = np.r_[np.zeros(4), 0.2 * 0.8 ** np.arange(60)]


def history(rows, every, *, response=RESPONSE, pole=0.7, drift=0.0, seed=0):
    """Return three tags, of which the last is idle; the sparse noisy samples; and the truth."""
    rng = np.random.default_rng(seed)
    X = lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=(rows, 3)), axis=0)
    truth = 5 + lfilter(response, [1], X @ [2, -1, 0])
    truth += drift * lfilter([np.sqrt(1 - 0.995**2)], [1, -0.995], rng.normal(size=rows))
    y = np.where(np.arange(rows) % every, np.nan, truth + 0.1 * rng.normal(size=rows))
    return X * [1, 10, 100] + 350, y, truth


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.fixture(scope="module")
def fitted():
    X, y, truth = history(4000, 8)
    return BayesianFIR(sample_time=0.5).fit(X[:3000], y[:3000]), X, truth


def covariance_of(drift, rows):
    return drift.variance * np.exp(-np.abs(rows[:, None] - rows) / drift.time) + drift.noise * np.eye(
        len(rows)
    )


def lagged(Z, rows, basis):
    past = np.stack([Z[np.maximum(rows - lag, 0)] for lag in range(len(basis))], axis=2)
    return past @ basis


@pytest.mark.parametrize("width", [3, 200])
def test_whitening_is_the_inverse_cholesky_factor_in_chunks_too(width):
    rng = np.random.default_rng(0)
    rows, drift, columns = (
        np.cumsum(rng.integers(1, 9, 40)),
        Drift(0.3, 2.0, 12.0),
        rng.normal(size=(40, width)),
    )
    expected = np.linalg.solve(np.linalg.cholesky(covariance_of(drift, rows)), columns)
    whiten = Whitener(drift, rows)
    assert_allclose(whiten(columns), expected, atol=1e-12)
    assert_allclose(whiten(columns[17:], 17, (columns[16], expected[16])), expected[17:], atol=1e-12)


@pytest.mark.parametrize("count", [25, 120])
def test_the_cost_is_the_gaussian_likelihood_of_contrasts_and_has_its_gradient(count):
    rng = np.random.default_rng(1)
    Z, rows, y = rng.normal(size=(3 * count, 2)), 3 * np.arange(count), rng.normal(size=count)
    evidence = Evidence(Z, rows, y, 30)

    def direct(settings):
        design = evidence._design(evidence.features, settings)
        full = design @ design.T + covariance_of(evidence._drift(settings), rows)
        contrasts = np.diff(np.eye(count), axis=0)
        shape, values = contrasts @ full @ contrasts.T, contrasts @ y
        variance = values @ np.linalg.solve(shape, values) / len(values)
        return evidence._penalty(settings) - multivariate_normal(cov=variance * shape).logpdf(values)

    first, second = evidence.centre + rng.normal(size=(2, 8))
    cost, gradient = evidence.cost_and_gradient(first)
    assert cost - evidence.cost(second) == pytest.approx(direct(first) - direct(second), abs=1e-7)
    slopes = [(direct(first + step) - direct(first - step)) / 2e-5 for step in 1e-5 * np.eye(8)]
    assert_allclose(gradient, slopes, atol=1e-3)


@pytest.mark.parametrize("arrival", [range(12), [3, 0, 1, 6, 2, 5, 4, 11, 10, 9, 7, 8]])
def test_the_tracker_is_the_gaussian_process_posterior_in_any_order_of_arrival(arrival):
    rng = np.random.default_rng(2)
    Z, rows, y = rng.normal(size=(170, 2)), np.arange(2, 160, 5), rng.normal(size=32)
    prior = Prior(rng.normal(size=(6, 3)), np.array([1.0, 0.5]), Drift(0.4, 1.5, 20.0))
    tracker = start_tracker(Z[:100], [(rows[:20], y[:20])], [prior], np.zeros(2), np.ones(2))
    records = {row: tracker.advance(Z[row]) for row in range(100, 170)}
    for k in arrival:
        tracker.update(records[rows[20 + k]], y[[20 + k]])

    for row in (149, 169):
        every = np.append(rows, row)
        design = (lagged(Z, every, prior.basis) * prior.relevance[:, None]).reshape(33, -1)
        full = design @ design.T + 1e7 + covariance_of(prior.drift, every)
        weights = np.linalg.solve(full[:-1, :-1], full[-1, :-1])
        variance = (full[-1, -1] - weights @ full[-1, :-1]) * tracker.noise / prior.drift.noise
        assert_allclose(tracker.estimate(records[row]), [[weights @ y], np.sqrt(variance)], atol=1e-5)


def test_recovers_a_delayed_lag_in_raw_units(fitted):
    model, X, truth = fitted
    assert_allclose(model.impulse_response_[:20, 0, 0], 2 * RESPONSE[:20], atol=0.06)
    assert_allclose(model.coef_ * [1, 10, 100], [2, -1, 0], atol=0.08)
    assert model.noise_std_[0] == pytest.approx(0.1, rel=0.2)
    assert rms((model.predict(X) - truth)[3000:]) < 0.06


def test_the_filter_the_tracker_and_predict_agree(fitted):
    model, X, _ = fitted
    whole, tracker = model.predict(X), model.tracker()
    first, state = model.model_.run(X[:1234])
    assert_allclose(np.r_[first, model.model_.run(X[1234:], state)[0]][:, 0], whole, atol=1e-10)
    assert model.model_.system.sample_time == 0.5
    # They differ only in the offset, which the tracker lets fade row by row.
    live = [tracker.estimate(tracker.advance(row))[0][0] for row in X[3000:]]
    assert np.abs(live - whole[3000:]).max() < 3 * model.drift_std_[0]
    assert_array_equal(model.predict(X), whole)


def test_estimates_are_causal_and_chunks_with_their_past_equal_the_whole(fitted):
    model, X, _ = fitted
    X = X.copy()
    X[[100, 480], 1] = np.nan
    whole = model.predict(X, return_std=True)
    assert_allclose(model.predict(X[:500], return_std=True), np.array(whole)[:, :500], rtol=1e-12)
    assert_allclose(model.predict(X[500 - model.memory_ :])[model.memory_ :], whole[0][500:], rtol=1e-12)


def test_a_static_plant_gets_no_lags():
    X, y, _ = history(1000, 4, response=[1.0])
    model = BayesianFIR().fit(X, y)
    assert model.memory_ == 0
    assert_allclose(model.predict(X), X @ model.coef_ + model.intercept_)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "pole", "rows", "every"),
    [
        pytest.param(np.eye(26)[25], 0.0, 2000, 4, id="sharp dead time"),
        pytest.param(np.r_[np.zeros(70), 0.2 * 0.8 ** np.arange(40)], 0.9, 9000, 20, id="long dead time"),
        pytest.param(0.02 * 0.995 ** np.arange(2000), 0.9, 40_000, 100, id="slow lag"),
    ],
)
def test_finds_the_memory_and_resolution_that_the_plant_needs(response, pole, rows, every):
    X, y, truth = history(rows + 3000, every, response=response, pole=pole)
    errors = (BayesianFIR().fit(X[:rows], y[:rows]).predict(X) - truth)[rows:]
    assert rms(errors) < 0.15 * truth.std()


def test_late_samples_follow_a_drift_with_honest_intervals():
    X, y, truth = history(6000, 8, drift=0.5)
    model = BayesianFIR().fit(X[:3000], y[:3000])
    tracker, records, said = model.tracker(), {}, []
    for row in range(3000, 6000):
        records[row] = tracker.advance(X[row])
        if row - 5 in records:
            tracker.update(records[row - 5], y[[row - 5]])
        said.append(tracker.estimate(records[row]))
    mean, deviation = np.array(said)[:, :, 0].T
    # The newest sample is 8.5 rows old on average, and has its own noise.
    from_newest_sample = np.sqrt(0.5**2 * (1 - 0.995**2) * 8.5 + 0.1**2)
    assert rms(mean - truth[3000:]) < from_newest_sample < rms((model.predict(X) - truth)[3000:])
    assert 0.85 < np.mean((np.abs(mean - y[3000:]) < 1.645 * deviation)[::8]) < 0.95


def test_predictive_deviation_covers_and_grows_away_from_the_data(fitted):
    model, X, truth = fitted
    mean, deviation = model.predict(X, return_std=True)
    samples = truth + 0.1 * np.random.default_rng(5).normal(size=len(X))
    assert 0.85 < np.mean((np.abs(samples - mean) < 1.645 * deviation)[3000:]) < 0.95
    assert model.predict(X[:5] + np.array([20, 0, 0]), return_std=True)[1].min() > 2 * deviation.mean()


def test_targets_on_different_rows_get_the_models_that_they_would_alone():
    X, slow, _ = history(1200, 6)
    Y = pd.DataFrame({"slow": slow, "static": 1e-6 * history(1200, 5, response=[1.0])[1]})
    joint = pickle.loads(pickle.dumps(BayesianFIR().fit(X, Y)))
    tracker = joint.tracker()
    record = tracker.advance(X[0])
    tracker.update(record, [6.0, np.nan])
    assert_allclose(joint.model_.run(X)[0], joint.predict(X))
    for k, name in enumerate(Y):
        alone = BayesianFIR().fit(X, Y[name])
        assert_allclose(np.array(joint.predict(X, True))[..., k], alone.predict(X, True), rtol=1e-7)
        single = alone.tracker()
        own = single.advance(X[0])
        single.update(own, [[6.0, np.nan][k]])
        assert_allclose(np.array(tracker.estimate(record))[:, [k]], single.estimate(own), rtol=1e-7)


def test_gaps_in_the_tags_are_filled_and_blank_rows_get_no_estimate():
    X, y, truth = history(2000, 5)
    X = np.column_stack([X, X[:, 0] * 2])
    X[np.random.default_rng(0).random(len(X)) < 0.3, 0] = np.nan
    X[700] = np.nan
    estimates = BayesianFIR().fit(X, y).predict(X)
    assert np.flatnonzero(np.isnan(estimates)).tolist() == [700]
    assert rms((estimates - truth)[800:]) < 0.06


def test_the_memory_can_be_limited():
    X, y, _ = history(1000, 4)
    assert BayesianFIR(7).fit(X, y).impulse_response_.shape == (8, 1, 3)


@pytest.mark.parametrize(
    "arguments", [{"memory": -1}, {"memory": 2.5}, {"memory": "all"}, {"sample_time": 0}]
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        BayesianFIR(**arguments).fit(*history(50, 1)[:2])


def test_the_tracker_refuses_an_incomplete_row(fitted):
    with pytest.raises(ValueError, match="fill it first"):
        fitted[0].tracker().advance([1.0, np.nan, 1.0])


def test_the_tracker_gives_the_same_bits_in_any_blocks_and_undoes_a_sample(fitted):
    model, X, _ = fitted
    single, block = model.tracker(), model.tracker()
    assert_array_equal(block.advance(X[3000:3040], keep=False), records := block.advance(X[3000:3040]))
    assert_array_equal([single.advance(row) for row in X[3000:3040]], records)
    before, snapshot = block.estimate(records), block.snapshot()
    block.update(records[20], [9.0])
    assert_array_equal(
        np.swapaxes([block.estimate(record) for record in records], 0, 1), block.estimate(records)
    )
    block.restore(snapshot)
    assert_array_equal(block.estimate(records), before)


def test_fixed_signs_give_the_bounded_least_squares_solution():
    rng = np.random.default_rng(7)
    design, y = rng.normal(size=(20, 5)), rng.normal(size=20)
    covariance = np.linalg.inv(design.T @ design)
    free = covariance @ design.T @ y
    assert (free < 0).any()
    assert_allclose(free + covariance @ multipliers(free, covariance), nnls(design, y)[0], atol=1e-8)


def test_a_fixed_sign_holds_in_the_fit_and_after_contrary_samples():
    X, y, _ = history(1600, 4)
    model = BayesianFIR(signs={0: 1, 1: 1}).fit(X[:400], y[:400])
    assert model.coef_[0] == pytest.approx(2, abs=0.3) and 0 <= model.coef_[1] < 1e-6
    tracker = model.tracker()
    for record, value in zip(tracker.advance(X[400:]), 10 - y[400:], strict=True):
        tracker.update(record, [value])
    held = [np.tile(X[0] + step, (model.memory_ + 1, 1)) for step in ([0, 0, 0], [1, 0, 0], [0, 10, 0])]
    level, first, second = (tracker.estimate(tracker.advance(rows, keep=False)[-1])[0][0] for rows in held)
    assert 0 <= first - level < 1e-6 and second - level > 0.1


def test_settings_are_chosen_on_samples_one_delay_apart():
    assert_array_equal(tuning_samples(np.arange(0, 1600, 2), 7, 10, 300), np.arange(3, 800, 4))
    assert len(tuning_samples(np.arange(120), 8, 10, 300)) >= 50
