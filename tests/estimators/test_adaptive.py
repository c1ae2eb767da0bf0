import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import Matern
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

from softsensor import AdaptiveGP, BayesianFIR, InputError, SoftSensor
from softsensor.estimators.adaptive.ensemble import RECENT, Ensemble
from softsensor.estimators.adaptive.evidence import MemberEvidence
from softsensor.estimators.adaptive.kernel import Kernel
from softsensor.estimators.adaptive.posterior import CAPACITY
from softsensor.estimators.adaptive.scales import Scales

HALF, EVERY, LATE = 600, 4, 3


def rms(errors):
    return np.sqrt(np.nanmean(np.square(errors)))


def plant(rows=2 * HALF, seed=0):
    """Return tags, samples and truth: a gain of -0.3 behind 5 rows of dead time, a parabola, an idle tag."""
    rng = np.random.default_rng(seed)
    Z = lfilter([0.6], [1, -0.8], rng.normal(size=(rows, 3)), axis=0)
    truth = 9 - 3 * lfilter([0, 0, 0, 0, 0, 0.6], [1, -0.4], Z[:, 0]) + Z[:, 1] + 0.5 * Z[:, 1] ** 2
    y = np.where(np.arange(rows) % EVERY, np.nan, truth + 0.1 * rng.normal(size=rows))
    return pd.DataFrame(350 + Z * [10, 2, 1], columns=["flow", "T8", "idle"]), pd.Series(y, name="xB"), truth


X, Y, TRUTH = plant()


@pytest.fixture(scope="module")
def model():
    return AdaptiveGP(sample_time=2.0).fit(X[:HALF], Y[:HALF], lab_delay=LATE)


def follow(model, tags, y):
    """Return the estimates of a tracker that is given each result as soon as it is drawn, and the tracker."""
    tracker, estimates = model.tracker(), []
    for records, value in zip(
        tracker.advance(np.asarray(tags)).reshape(len(y) // EVERY, EVERY, -1), y[::EVERY], strict=True
    ):
        estimates.append(tracker.estimate(records)[0][:, 0])
        tracker.update(records[0], [value])
    return np.concatenate(estimates), tracker


WAIVED = {
    "check_methods_sample_order_invariance": "a filter's estimate depends on the order of the rows",
    "check_methods_subset_invariance": "a filter's estimate depends on the rows before it",
}


@pytest.mark.slow
@parametrize_with_checks([AdaptiveGP()], expected_failed_checks=lambda _: WAIVED, xfail_strict=True)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_feature_names():
    check_dataframe_column_names_consistency("AdaptiveGP", AdaptiveGP())


def random_ensemble(rng, width=4):
    settings = rng.uniform(0.5, 1.5, (7, 3)) * np.array([[1], [0.3], [80], [0.5], [20], [1], [0.5]])
    settings[5, 0], closeness = 0.0, rng.uniform(0.1, 0.5, (3, width)) * [[0], [1], [1]]
    kernel = Kernel(*settings, rng.uniform(0.1, 0.5, width), closeness)
    return Ensemble(kernel, Scales(np.zeros(3), np.ones(3), 1.0, 0.0), np.zeros((0, width)), 1.0)


def covariance(kernel, member, features, rows):
    """The documented kernel, with scikit-learn's Matérn functions."""
    linear, times = features * kernel.relevance @ features.T, rows[:, None]
    gains = kernel.gain[member] + kernel.gain_drift[member] * Matern(kernel.gain_time[member], nu=0.5)(times)
    drift = kernel.drift[member] * Matern(kernel.drift_time[member], nu=0.5)(times)
    curved = kernel.curvature[member] * Matern(nu=1.5)(features * np.sqrt(kernel.closeness[member]))
    return linear * gains + drift + 1 + curved + kernel.noise[member] * np.eye(len(rows))


@pytest.mark.parametrize("arrival", [range(40), [*range(35), 38, 35, 39, 37, 36]])
def test_each_member_is_the_gaussian_process_posterior_in_any_order_of_arrival(arrival):
    rng = np.random.default_rng(0)
    ensemble, features = random_ensemble(rng), rng.normal(size=(41, 4)).astype(np.float32).astype(float)
    rows, y = 3.0 * np.arange(41), 0.5 * rng.normal(size=40)
    for k in arrival:
        ensemble.learn(features[k], rows[k], y[k])
    means, deviations = [], []
    for member in range(3):
        full = covariance(ensemble.kernel, member, features, rows)
        weights = np.linalg.solve(full[:-1, :-1], full[-1, :-1])
        means.append(weights @ y)
        deviations.append(np.sqrt(full[-1, -1] - weights @ full[-1, :-1]))
    assert_allclose(ensemble.members(features[-1:], rows[-1])[0][0], means, atol=1e-8)
    shares = ensemble.weights
    spread = np.sqrt((shares @ deviations) ** 2 + shares @ (means - shares @ means) ** 2)
    assert_allclose(
        np.ravel(ensemble.estimate(features[-1:], rows[-1:])), [shares @ means, spread], atol=1e-8
    )


def test_the_evidence_is_the_gaussian_likelihood_and_has_its_gradient():
    rng = np.random.default_rng(1)
    linear, inputs, rows, y = (
        rng.normal(size=(30, 2, 3)),
        rng.normal(size=(30, 2, 2)),
        2.0 * np.arange(30),
        rng.normal(size=30),
    )
    evidence, settings = MemberEvidence(linear, inputs, rows, y), 0.5 * rng.normal(size=12)
    features = np.hstack([linear.reshape(30, -1), inputs.reshape(30, -1)])

    def direct(settings):
        closeness = np.exp(settings[7] + settings[8:10, None] + settings[10:]).ravel()
        kernel = Kernel(*np.exp(settings[:7, None]), np.arange(10) < 6, np.r_[np.zeros(6), closeness][None])
        return -multivariate_normal(cov=covariance(kernel, 0, features, rows)).logpdf(y) - 15 * np.log(
            2 * np.pi
        )

    cost, gradient = evidence.cost_and_gradient(
        settings, features[:, :6] @ features[:, :6].T, np.abs(rows[:, None] - rows)
    )
    assert cost == pytest.approx(direct(settings)) == evidence.cost_with(settings, np.ones(2, dtype=bool))
    slopes = [(direct(settings + step) - direct(settings - step)) / 2e-5 for step in 1e-5 * np.eye(12)]
    assert_allclose(gradient, slopes, atol=1e-5)


def test_the_scales_invert_and_take_any_result():
    scales, y = Scales.of(np.array([0.0, 0.2, 1.0, 5.0])), np.array([-3.0, 0.0, 0.7, 5.0, 400.0])
    values, slopes = scales.back(scales.forward(y))
    assert_allclose(values, np.tile(y, (3, 1)).T, atol=1e-9)
    assert_allclose(1e-6 / (scales.forward(y + 1e-6) - scales.forward(y)), slopes, rtol=1e-4)


def test_it_follows_a_curve_that_a_linear_model_cannot(model):
    linear = BayesianFIR().fit(X[:HALF], Y[:HALF]).predict(X)
    mean, deviation = model.predict(X, return_std=True)
    assert rms((mean - TRUTH)[HALF:]) < 0.3 * rms((linear - TRUTH)[HALF:])
    assert 0.82 < np.mean((np.abs(mean - Y) < 1.645 * deviation)[HALF::EVERY]) < 0.98


def test_estimates_are_causal_and_chunks_with_their_past_equal_the_whole(model):
    whole = model.predict(X)
    assert_allclose(model.predict(X[:500]), whole[:500], rtol=1e-9)
    assert_allclose(model.predict(X[500 - model.memory_ :])[model.memory_ :], whole[500:], rtol=1e-9)


def test_gains_delays_and_curvature_are_those_of_the_plant(model):
    found = model.describe()
    tags = found.tags.loc["xB"]
    assert tags.index.tolist() == ["flow", "T8"]
    assert_allclose(tags["gain"], [-0.3, 0.5], rtol=0.2)
    assert tags["delay"].tolist() == [10.0, 0.0]
    assert_allclose(tags["curvature"], [0.0, 0.25], atol=0.04)
    assert tags.loc["T8", "gain_low"] < 0 < 1 < tags.loc["T8", "gain_high"]
    assert found.weights.loc["xB"].sum() == pytest.approx(1) and found.weights.loc["xB", "linear"] < 0.1
    assert_allclose(found.step_responses["xB"].iloc[-1][tags.index], tags["gain"])
    assert len(repr(found).splitlines()) == 4 and len(found.plot().axes[0].lines) == 2


def test_the_slopes_are_those_of_the_estimates(model):
    ensemble = model.tracker().models[0].ensemble
    point = ensemble.results["features"][7:8].astype(float) + 0.1
    steps = 1e-4 * np.eye(point.shape[1])
    above, below = (ensemble.members(point + side * steps, 700.0)[0] for side in (1, -1))
    assert_allclose(ensemble.slopes(point, 700.0)[0].T, (above - below) / 2e-4, rtol=1e-4, atol=1e-4)


def test_the_linear_member_is_the_first_and_states_its_cost(model):
    tracker = follow(model, X[HALF:], Y[HALF:].to_numpy())[1]
    member, ensemble = model.linear_member(tracker), tracker.models[0].ensemble
    exported = member.intercept[0] + sum(lfilter(member.taps[:, 0, j], [1], X.iloc[:, j]) for j in range(3))
    last = ensemble.results["rows"][-1]
    expected = ensemble.members(ensemble.results["features"][-1:].astype(float), last + LATE)[0][0, 0]
    assert exported[int(last)] == pytest.approx(expected, abs=1e-5)
    assert not member.taps[..., 2].any()
    assert member.rmse_linear[0] == pytest.approx(rms((exported - Y)[HALF:]), rel=0.3)
    assert member.rmse_whole[0] < 0.4 * member.rmse_linear[0]


def test_a_dropped_tag_may_hold_anything_or_be_absent(model):
    assert model.get_support().tolist() == [True, True, False]
    for table in (X.assign(idle=np.nan), X.assign(idle=1e9), X[["T8", "flow"]]):
        assert_array_equal(model.predict(table[:50]), model.predict(X[:50]))
    with pytest.raises(ValueError, match="T8"):
        model.predict(X[["flow", "idle"]])


def test_unrelated_tags_are_dropped_and_cost_little(model):
    rng = np.random.default_rng(3)
    others = pd.DataFrame(lfilter([1], [1, -0.99], rng.normal(size=(len(X), 150)), axis=0)).add_prefix(
        "other"
    )
    wide = AdaptiveGP().fit(X.join(others)[:HALF], Y[:HALF], lab_delay=LATE)
    assert wide.tags_ == ["flow", "T8"]
    assert rms((wide.predict(X[wide.tags_]) - TRUTH)[HALF:]) < 1.2 * rms((model.predict(X) - TRUTH)[HALF:])


@pytest.mark.slow
def test_weak_tags_that_help_together_are_kept():
    rng = np.random.default_rng(7)
    tags = rng.normal(size=(400, 21))
    weak = 0.2 * tags[:, 1:].sum(axis=1)
    truth = 5 * tags[:, 0] + weak
    fitted = AdaptiveGP().fit(tags[:100], (truth + rng.normal(size=400))[:100])
    assert rms((fitted.predict(tags) - truth)[100:]) < 0.7 * weak.std()


@pytest.mark.slow
def test_rare_excursions_that_a_tag_explains_are_not_taken_for_wrong_results():
    tags = np.random.default_rng(8).normal(size=(300, 2))
    y = np.maximum(tags[:, 0] - 1.2, 0) + 0.01 * tags[::-1, 1]
    assert rms((AdaptiveGP().fit(tags[:150], y[:150]).predict(tags) - y)[150:]) < 0.3 * y.std()


@pytest.mark.slow
def test_a_run_of_error_codes_among_the_results_passes():
    coded = Y[:HALF].copy()
    coded[200:212:EVERY] = 1e30
    assert rms((AdaptiveGP().fit(X[:HALF], coded).predict(X) - TRUTH)[HALF:]) < 0.3


def test_wrong_results_spoil_neither_the_fit_nor_the_service(model):
    spoilt = Y.to_numpy().copy()
    spoilt[[80, 300, 520, 700, 900, 1040]] += 10 * Y.std() * np.array([1, -1, 1, 1, -1, 1])
    fitted = AdaptiveGP().fit(X[:HALF], spoilt[:HALF], lab_delay=LATE)
    clean, dirty = (
        follow(each, X[HALF:], y[HALF:])[0] for each, y in ((model, Y.to_numpy()), (fitted, spoilt))
    )
    assert rms(dirty - TRUTH[HALF:]) < 1.1 * rms(clean - TRUTH[HALF:])


@pytest.mark.parametrize("size", [2.0, -30.0])
def test_an_upset_that_lasts_is_followed_by_its_third_result_and_so_is_its_end(model, size):
    upset = size * ((np.arange(HALF) >= 200) & (np.arange(HALF) < 400))
    errors = follow(model, X[HALF:], Y[HALF:].to_numpy() + upset)[0] - TRUTH[HALF:] - upset
    assert rms(errors[212:400]) < 0.3 and rms(errors[412:]) < 0.3


@pytest.mark.slow
def test_gains_that_drift_are_followed():
    rng = np.random.default_rng(4)
    tags = rng.normal(size=(1200, 2))
    truth = np.linspace(2, -1, 1200) * tags[:, 0] + tags[:, 1]
    y = np.where(np.arange(1200) % EVERY, np.nan, truth + 0.05 * rng.normal(size=1200))
    fitted = AdaptiveGP().fit(tags[:HALF], y[:HALF])
    estimates, tracker = follow(fitted, tags[HALF:], y[HALF:])
    assert rms(estimates - truth[HALF:]) < 0.1
    assert fitted.describe(tracker).tags.loc[("y0", "x0"), "gain"] == pytest.approx(-1, abs=0.15)


def test_a_fixed_sign_holds_at_every_operating_point_and_after_contrary_results():
    fitted = AdaptiveGP(signs={"flow": 1, "T8": 1}).fit(X[:HALF], Y[:HALF])
    tracker = follow(fitted, X[HALF:], Y[HALF:].to_numpy() - 1.5 * (X["T8"][HALF:].to_numpy() - 350))[1]
    assert fitted.describe().tags.loc[("xB", "T8"), "gain"] > 0.2
    for point in X[::150].to_numpy():
        for step in ([5.0, 0, 0], [0, 1.0, 0]):
            held = [np.tile(at, (fitted.memory_ + 1, 1)) for at in (point, point + step)]
            before, after = (fitted.predict(pd.DataFrame(rows, columns=X.columns))[-1] for rows in held)
            assert after - before > -1e-9
            before, after = (tracker.estimate(tracker.advance(rows, keep=False)[-1])[0] for rows in held)
            assert after - before > -1e-5


def test_the_table_is_bounded_and_read_back_gives_the_same_bits():
    rng = np.random.default_rng(5)
    ensemble, features = random_ensemble(rng), rng.normal(size=(700, 4))
    for row in range(690):
        ensemble.learn(features[row], float(row), float(np.sin(row / 9)))
    rows = ensemble.results["rows"]
    assert len(rows) < CAPACITY and rows[0] == 0 and (np.diff(rows[-RECENT:]) == 1).all()
    grown = ensemble.estimate(features[690:], np.arange(690.0, 700))
    assert_array_equal(
        pickle.loads(pickle.dumps(ensemble)).estimate(features[690:], np.arange(690.0, 700)), grown
    )


def test_restoring_a_snapshot_undoes_a_result(model):
    tracker = model.tracker()
    records = tracker.advance(X[HALF : HALF + 9].to_numpy())
    tracker.update(records[0], [Y[HALF]])
    before, snapshot = tracker.estimate(records), tracker.snapshot()
    tracker.update(records[4], [Y[HALF + 4] + 0.2])
    assert not np.array_equal(tracker.estimate(records), before)
    tracker.restore(snapshot)
    assert_array_equal(tracker.estimate(records), before)
    assert_array_equal(pickle.loads(pickle.dumps(tracker)).estimate(records), before)


def test_a_sensor_steps_as_it_replays_across_a_save_and_a_correction(tmp_path):
    sensor = SoftSensor(AdaptiveGP(), LATE).fit(X[:HALF], Y[:HALF])
    run = sensor.replay(X[HALF : HALF + 60], Y[HALF : HALF + 60])
    for row in range(HALF, HALF + 60):
        if row - LATE >= HALF and np.isfinite(Y[row - LATE]):
            sensor.add_result(Y[row - LATE] + 0.3, row - LATE, sample_id=str(row))
            sensor.add_result(Y[row - LATE], row - LATE, sample_id=str(row))
        if row == HALF + 30:
            sensor.save(tmp_path / "sensor.json")
            sensor = SoftSensor.load(tmp_path / "sensor.json")
        assert sensor.step(X.loc[row, ["flow", "T8"]]).estimate["xB"] == run.estimate["xB"][row]


@pytest.mark.slow
def test_each_target_gets_its_own_tags():
    both = pd.DataFrame({"xB": Y, "yD": (2 * X["idle"]).where(X.index % 5 == 0)})[:HALF]
    fitted = AdaptiveGP().fit(X[:HALF], both + [0, 1] * np.random.default_rng(6).normal(0, 0.05, (HALF, 1)))
    assert fitted.describe().tags.index.tolist() == [("xB", "flow"), ("xB", "T8"), ("yD", "idle")]
    assert rms(fitted.predict(X)[:, 1] - 2 * X["idle"]) < 0.05


@pytest.mark.slow
def test_units_do_not_matter(model):
    scaled = AdaptiveGP().fit(X[:HALF] * [1e-6, 1e6, 1], 1e-7 * Y[:HALF], lab_delay=LATE)
    assert rms(1e7 * scaled.predict(X * [1e-6, 1e6, 1]) - model.predict(X)) < 0.03


@pytest.mark.slow
def test_constant_data_and_gaps():
    assert_allclose(AdaptiveGP().fit(X[:40], np.full(40, 0.1)).predict(X[:99]), 0.1)
    gappy = X.assign(copy=2 * X["T8"], stuck=1.0)
    gappy.loc[::7, "T8"], gappy.loc[[333]] = np.nan, np.nan
    estimates = AdaptiveGP().fit(gappy[:HALF], Y[:HALF]).predict(gappy)
    assert np.flatnonzero(np.isnan(estimates)).tolist() == [333]
    assert rms((estimates - TRUTH)[HALF:]) < 0.25


@pytest.mark.parametrize(
    ("signs", "message"),
    [({"T9": 1}, "T9"), ({"T8": 2}, r"give \+1, -1"), ([1, 1, 1], "must map"), ({"yD": {"T8": 1}}, "yD")],
)
def test_bad_signs_are_named(signs, message):
    with pytest.raises(InputError, match=message):
        AdaptiveGP(signs=signs).fit(X[:40], Y[:40])
