"""The bias update, the intervals and the call to refit."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

from softsensor import PLS, BayesianFIR, SoftSensor
from softsensor.core.statistics.autocorrelation import correlation_span

MODELS = pytest.mark.parametrize("model", [PLS(3), BayesianFIR(memory=0)], ids=["plain", "tracker"])
# The error of a good model on plant_log(lag=0).
NOISE = 0.11


def coverage(run, truth):
    return ((run.lower.iloc[:, 0] <= truth) & (truth <= run.upper.iloc[:, 0])).mean()


@pytest.fixture(scope="module")
def log(plant_log):
    X, y, truth = plant_log(rows=1600, lag=0)
    return X, y.top, truth.top


@pytest.fixture
def running(log):
    X, y, _ = log
    sensor = SoftSensor(PLS(3), bias_gain=0.5, max_age="1h").fit(X[:600], y[:600])
    return sensor, sensor.catch_up(X[600:700]).estimate.top, X.iloc[700]


def test_a_result_is_compared_with_the_estimate_at_its_sampling_time(running):
    sensor, estimates, row = running
    before = copy.deepcopy(sensor).step(row)
    result = sensor.add_result(estimates.iloc[70] + 0.1, estimates.index[70] + pd.Timedelta("20s"))
    assert (result.outcome, result.estimate) == ("used", estimates.iloc[70])
    assert sensor.step(row).estimate["top"] - before.estimate["top"] == pytest.approx(0.5 * 0.1)


def test_an_overtaken_result_counts_as_if_it_had_been_filtered_since(running):
    sensor, estimates, row = running
    before = copy.deepcopy(sensor).step(row).bias["top"]
    sensor.add_result(estimates.iloc[90], estimates.index[90])
    sensor.add_result(estimates.iloc[70] + 0.1, estimates.index[70])
    assert sensor.step(row).bias["top"] - before == pytest.approx(0.5 * 0.5 * 0.1)


def test_one_step_of_the_bias_is_limited(running):
    sensor, estimates, row = running
    before = copy.deepcopy(sensor).step(row).bias["top"]
    assert sensor.add_result(estimates.iloc[90] + 5.5 * NOISE, estimates.index[90]).outcome == "used"
    assert sensor.step(row).bias["top"] - before < 0.5 * 4.5 * NOISE


def test_late_and_repeated_results_change_nothing(running):
    sensor, estimates, row = running
    sensor.add_result(estimates.iloc[90] + 0.1, estimates.index[90])
    before = copy.deepcopy(sensor).step(row)
    assert sensor.add_result(estimates.iloc[90] + 0.1, estimates.index[90]).outcome == "duplicate"
    assert sensor.add_result(estimates.iloc[10] + 0.1, estimates.index[10]).outcome == "too late"
    assert sensor.step(row) == before


@MODELS
@pytest.mark.parametrize("errors", [[2], [-2, -2], [2, -2, 2, -2], [9999] * 6])
def test_implausible_results_do_not_move_the_estimate(log, model, errors):
    X, y, _ = log
    sensor, wrong, without = SoftSensor(model, 3).fit(X[:600], y[:600]), y[600:].copy(), y[600:].copy()
    rows = 100 + 5 * np.arange(len(errors))
    wrong.iloc[rows] += errors
    without.iloc[rows] = np.nan
    run = sensor.replay(X[600:], wrong)
    assert list(run.lab.sampled[run.lab.outcome == "implausible"]) == list(wrong.index[rows])
    assert_allclose(run.estimate, sensor.replay(X[600:], without).estimate, atol=0.02)
    assert not run.needs_refit


@MODELS
def test_one_wrong_result_does_not_hide_the_next(log, model):
    X, y, _ = log
    wrong = y[300:] + 15 * NOISE * (np.arange(300, len(y)) % 60 == 0)
    run = SoftSensor(model, 3).fit(X[:300], y[:300]).replay(X[300:800], wrong[:500])
    assert list(run.lab.sampled[run.lab.outcome == "implausible"]) == list(y.index[300:800:60])


@MODELS
@pytest.mark.parametrize(("size", "samples"), [(2, 20), (5, 8), (-10, 5), (100, 4)])
def test_a_lasting_shift_is_followed(log, model, size, samples):
    X, y, truth = log
    shift = size * NOISE * (np.arange(len(y)) >= 800)
    run = SoftSensor(model, 3).fit(X[:600], y[:600]).replay(X[600:], (y + shift)[600:])
    after = (truth + shift - run.estimate.top)[800 + 5 * samples :]
    assert abs(after[:50].mean()) < 1.2 * NOISE
    assert abs(after.mean()) < 0.3 * NOISE
    if size != 5:  # which is where the call to refit begins
        assert run.needs_refit == (size != 2)


def test_a_shift_that_ends_is_undone_by_one_result(log):
    X, y, truth = log
    y = y + 3 * ((np.arange(len(y)) >= 800) & (np.arange(len(y)) < 820))
    run = SoftSensor(PLS(3)).fit(X[:600], y[:600]).replay(X[600:], y[600:])
    assert list(run.lab.outcome[40:46]) == ["implausible", "implausible", "shift", "used", "shift", "used"]
    assert abs((truth - run.estimate.top)[821:860].mean()) < NOISE


def test_the_bias_stops_at_its_limit_and_calls_for_a_refit(log):
    X, y, _ = log
    run = SoftSensor(PLS(3), max_bias={"top": 0.3}).fit(X[:600], y[:600]).replay(X[600:], y[600:] + 2)
    assert run.bias.top.max() == 0.3
    assert run.reason.iloc[-1] == "The laboratory errors of top have drifted: refit the sensor"


def test_the_gain_suits_the_plant(log):
    X, y, _ = log
    walk = np.cumsum(np.random.default_rng(0).normal(size=len(y)) * 0.1)
    assert SoftSensor(PLS(3)).fit(X, y).bias_gain_["top"] == 0.1
    # The Kalman gain for this walk and this noise is 0.83.
    assert SoftSensor(PLS(3)).fit(X, y + walk).bias_gain_["top"] >= 0.65


@MODELS
def test_a_changed_gain_calls_for_a_refit_and_a_sound_plant_does_not(log, model):
    X, y, _ = log
    sensor = SoftSensor(model, 3).fit(X[:600], y[:600])
    assert not sensor.replay(X[600:], y[600:]).reason.str.contains("refit").any()
    assert sensor.catch_up(X[600:900], 20 + 2 * (y[600:900] - 20)).status.iloc[-1] == "Uncertain"
    assert sensor.needs_refit_


@pytest.mark.parametrize("pole", [0.0, 0.5, 0.9])
def test_the_span_is_that_of_a_first_order_process(pole):
    values = lfilter([1], [1, -pole], np.random.default_rng(0).normal(size=100_000))
    assert correlation_span(values) == pytest.approx((1 + pole) / (1 - pole), rel=0.1)


@pytest.fixture(scope="module")
def frequent(plant_log):
    """Return a log with a result on every row, whose errors are smooth, as an analyser's are."""
    X, _, _ = plant_log(rows=3000)
    smooth = lfilter([0.1], [1, -1.7, 0.7225], np.random.default_rng(5).normal(size=len(X)))
    return X, (X.T0 - X.T3 + smooth).rename("top"), smooth.std()


@MODELS
def test_frequent_late_results_raise_no_false_alarm(frequent, model):
    X, y, _ = frequent
    run = SoftSensor(model, 10).fit(X[:1500], y[:1500]).replay(X[1500:], y[1500:])
    assert not run.reason.str.contains("refit").any()
    assert set(run.lab.outcome) == {"used", "pending"}
    assert coverage(run, y[1500:]) == pytest.approx(0.9, abs=0.03)


@MODELS
def test_frequent_results_tell_an_upset_from_a_shift(frequent, model):
    X, y, size = frequent
    sensor, rows = SoftSensor(model, 10).fit(X[:1500], y[:1500]), np.arange(1500)
    upset = sensor.replay(X[1500:], y[1500:] + 20 * size * ((rows >= 500) & (rows < 505)))
    assert list(upset.lab.outcome[upset.lab.outcome != "used"][:-10]) == ["implausible"] * 5
    assert not upset.reason.str.contains("refit").any()
    shifted = y[1500:] + 20 * size * (rows >= 500)
    run = sensor.replay(X[1500:], shifted)
    assert abs((shifted - run.estimate.top)[560:].mean()) < size
    assert run.reason[600:].str.contains("refit").all()


def test_a_slow_drift_is_followed_and_calls_for_a_refit(log):
    X, y, truth = log
    ramp = np.linspace(0, 1.5, 1000)
    run = SoftSensor(PLS(3)).fit(X[:600], y[:600]).replay(X[600:], y[600:] + ramp)
    assert abs((truth[600:] + ramp - run.estimate.top).mean()) < NOISE
    assert run.needs_refit


@pytest.mark.parametrize("model", [PLS(3), BayesianFIR(memory=0), DecisionTreeRegressor(random_state=0)])
@pytest.mark.parametrize("share", [0.5, 0.9])
def test_intervals_cover_even_when_the_model_fits_its_training_rows_exactly(log, model, share):
    X, y, truth = log
    sensor = SoftSensor(model, 3, coverage=share).fit(X[:600], y[:600])
    # Two standard errors of a share that is learnt from 200 results.
    allowed = 2 * np.sqrt(share * (1 - share) / 200)
    assert coverage(sensor.replay(X[600:], y[600:]), truth[600:]) == pytest.approx(share, abs=allowed)
    assert coverage(sensor.replay(X[600:]), truth[600:]) == pytest.approx(share, abs=0.12)


@MODELS
def test_intervals_follow_a_rise_in_the_noise(log, model):
    X, y, truth = log
    noisy = truth[600:] + np.random.default_rng(0).normal(size=1000) * 10 * NOISE
    run = SoftSensor(model, 3).fit(X[:600], y[:600]).replay(X[600:], noisy)
    assert ((run.lower.top <= noisy) & (noisy <= run.upper.top))[200:].mean() == pytest.approx(0.9, abs=0.04)


def test_a_logarithmic_target_is_corrected_by_a_factor(log):
    X, y, truth = log
    model = TransformedTargetRegressor(LinearRegression(), func=np.log, inverse_func=np.exp)
    results = 4 * np.exp(y[600:] - 25)
    results.iloc[500] = 0.0
    run = SoftSensor(model).fit(X[:600], np.exp(y[:600] - 25)).replay(X[600:], results)
    assert np.log(run.estimate.top / np.exp(truth - 25))[700:].mean() == pytest.approx(np.log(4), abs=0.03)
    assert (run.lower.top > 0).all()
    assert run.lab.outcome[100] == "implausible"


@MODELS
def test_a_wrong_result_is_left_out_of_the_fit(log, model):
    X, y, _ = log
    wrong, without = y[:600].copy(), y[:600].copy()
    wrong.iloc[200], without.iloc[200] = 31.0, np.nan
    with pytest.warns(UserWarning, match="1 implausible result: 'top = 31 at 2025-01-01 03:20"):
        run = SoftSensor(model).fit(X[:600], wrong).replay(X[600:])
    assert_array_equal(run.upper, SoftSensor(model).fit(X[:600], without).replay(X[600:]).upper)


@MODELS
def test_placeholder_zeros_are_left_out_of_the_fit_even_in_runs(log, model):
    X, y, _ = log
    wrong, without, rows = y[:600].copy(), y[:600].copy(), [*range(200, 240, 5), *range(580, 600, 5)]
    wrong.iloc[rows], without.iloc[rows] = 0.0, np.nan
    with pytest.warns(UserWarning, match="12 implausible results: 'top = 0 at"):
        run = SoftSensor(model).fit(X[:600], wrong).replay(X[600:])
    assert_array_equal(run.upper, SoftSensor(model).fit(X[:600], without).replay(X[600:]).upper)


@MODELS
def test_zeros_below_the_limit_of_detection_stay_in_the_fit(log, model):
    X, y, _ = log
    results = y[:600] - y.min()
    assert SoftSensor(model).fit(X[:600], results.mask(results < results.quantile(0.2), 0.0)).left_out_ == []


@MODELS
def test_training_that_ends_in_a_shift_starts_uncertain_until_results_agree(log, model):
    X, y, _ = log
    sensor = SoftSensor(model).fit(X[:600], y[:600] + 1.5 * (np.arange(600) >= 575))
    run = sensor.replay(X[600:800], y[600:800])
    assert run.reason.iloc[:6].str.contains("not confirmed").all()
    assert (run.status.iloc[-50:] == "Good").mean() > 0.9


@pytest.mark.parametrize(
    ("file", "skip", "target", "every", "delay", "most"),
    [
        ("debutanizer_data.txt", 4, 7, 10, 8, 0.060),
        ("SRU_data.txt", 1, 5, 30, 10, 0.039),
        ("SRU_data.txt", 1, 6, 30, 10, 0.028),
        ("distillation-tower.csv", None, 26, 1, 1, 1.25),
    ],
)
@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.slow
def test_real_plants(shared_data, file, skip, target, every, delay, most):
    path = shared_data / "plants" / file
    data = np.loadtxt(path, skiprows=skip) if skip else pd.read_csv(path, index_col=0).to_numpy()
    X, truth, half = data[:, : 5 if "SRU" in file else target], data[:, target], len(data) // 2
    scores = []
    for phase in range(0, every, 10):
        y = np.where(np.arange(len(X)) % every == phase, truth, np.nan)
        run = SoftSensor(BayesianFIR(), delay).fit(X[:half], y[:half]).replay(X[half:], y[half:])
        replaced = run.reason.str.contains("estimated from").mean()
        assert (run.status == "Good").mean() > 0.9
        assert not run.reason.str.contains("refit").any()
        scores.append(
            (np.sqrt(np.mean((run.estimate.y0 - truth[half:]) ** 2)), coverage(run, truth[half:]), replaced)
        )
    error, covered, replaced = np.mean(scores, axis=0)
    assert error <= most
    assert 0.85 <= covered <= 0.95
    assert replaced < 0.01
