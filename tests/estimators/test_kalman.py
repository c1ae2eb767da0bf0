import control
import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose

from softsensor import KalmanEstimator
from softsensor.core.lti.system import LinearSystem
from softsensor.datasets import make_calibration_set
from softsensor.estimators.kalman.design import noise_loadings, steady_gains
from softsensor.estimators.kalman.tuning import innovations_cost
from softsensor.plants import BinaryColumn, LinearPlant

COLUMN = BinaryColumn().linearize()
K1 = {"L": 200, "V": 200, "F": 0.01, "zF": 0.01}
TAGS = ["m1", "m2", "u"]
NOISE = {"m1": 0.04, "m2": 0.25}


def small_plant(direct=0.0):
    A, B = [[0.9, 0.2, 0], [-0.2, 0.8, 0], [0, 0.1, 0.95]], [[1, 0], [0, 1], [0.2, 0.5]]
    C, D = [[0, 0.2, 1], [1, 0, 0.5], [0, 1, 0]], direct * np.array([[1, 1], [0.5, -1], [0, 2]])
    system = LinearSystem(A, B, C, D, ["u", "d"], ["y", "m1", "m2"], 1.0)
    return LinearPlant(system, ["u"], ["d"], ["m1", "m2"], ["y"], {"u": 3, "y": 10, "m1": 350})


def log(plant, rows, seed=0):
    rng = np.random.default_rng(seed)
    causes = rng.normal(size=(rows, 2)) * [1, 0.3]
    table = pd.DataFrame(np.hstack([causes, plant.system.simulate(causes)[0]]), columns=plant.signals)
    table[list(NOISE)] += np.sqrt(list(NOISE.values())) * rng.normal(size=(rows, 2))
    return table + plant.operating_point


def error(model, table):
    return np.sqrt(np.mean((np.ravel(model.predict(table[TAGS])) - table.y)[100:] ** 2))


PLANT = small_plant()
PAST, FRESH = log(PLANT, 3000), log(PLANT, 2000, seed=1)
OPTIMAL = KalmanEstimator(PLANT, {"d": 0.09}, NOISE).fit(PAST[TAGS])


def test_continuous_gain_is_that_of_python_control():
    runs = make_calibration_set(COLUMN)
    model = KalmanEstimator(COLUMN, K1, 0.04).fit(runs[COLUMN.measurements + COLUMN.inputs])
    seen = COLUMN.system.select(COLUMN.measurements, K1)
    noise = seen.B * list(K1.values()) @ seen.B.T
    expected = control.lqe(seen.A, np.eye(41), seen.C, (noise + noise.T) / 2, 0.04 * np.eye(41))[0]
    assert_allclose(model.gain_, expected, atol=1e-7 * np.abs(expected).max())


def test_discrete_gain_is_the_filter_gain_of_python_control():
    seen = PLANT.system.select(NOISE, "d")
    predictor = control.dlqe(seen.A, seen.B, seen.C, 0.09, np.diag(list(NOISE.values())))[0]
    assert_allclose(seen.A @ OPTIMAL.gain_, predictor, atol=1e-10)


@pytest.mark.parametrize("direct", [0.0, 1.0])
def test_estimates_are_those_to_which_filterpy_converges(direct):
    # The peer knows no direct terms, so there the white disturbance is a fourth state.
    plant = small_plant(direct)
    table, system = log(plant, 400), plant.system
    moves, reads = table - plant.operating_point, np.hstack([system.C, system.D[:, 1:]])
    peer, expected = KalmanFilter(4, 2), []
    peer.F = np.vstack([np.hstack([system.A, system.B[:, 1:]]), np.zeros(4)])
    peer.B, peer.H, peer.x = np.vstack([system.B[:, :1], 0]), reads[1:], np.zeros(4)
    peer.Q, peer.R = np.diag([0, 0, 0, 0.09]), np.diag(list(NOISE.values()))
    for m1, m2, u in moves[TAGS].to_numpy():
        peer.update([m1, m2] - system.D[1:, 0] * u)
        expected.append(10 + reads[0] @ peer.x + system.D[0, 0] * u)
        peer.predict(np.array([u]))
    ours = KalmanEstimator(plant, {"d": 0.09}, NOISE).fit(table[TAGS]).predict(table[TAGS])
    assert_allclose(ours[300:, 0], expected[300:], atol=1e-7)


def test_a_plant_of_steady_gains_gives_the_conditional_mean():
    gains = pd.DataFrame([[1, 2], [0, 1], [0, -1]], ["y", "m1", "m2"], ["u", "d"])
    plant = LinearPlant.from_gains(gains, inputs=["u"], outputs=["y"])
    model = KalmanEstimator(plant, {"d": 4.0}, 1.0).fit(PAST[TAGS])
    assert_allclose(model.coef_, [[8 / 9, -8 / 9, 1]])


@pytest.mark.parametrize("sample_time", [None, 1.0])
def test_integrating_disturbances_remove_the_offset(sample_time):
    tags = COLUMN.measurements + COLUMN.inputs
    shifted = COLUMN.steady_state(zF=0.6)
    seen = shifted[tags].assign(L=shifted.L + 0.05)

    def offset(**drifts):
        model = KalmanEstimator(COLUMN, K1, 0.04, sample_time, **drifts).fit(COLUMN.steady_state()[tags])
        return np.abs(model.predict(seen) - shifted[COLUMN.outputs].to_numpy()).max()

    assert offset() > 1e-5
    assert offset(integrating=["L", "V", "zF"]) < 1e-9
    assert offset(integrating={"L": 1e-4, "zF": 1e-5}) < 1e-9


def test_column_order_and_awkward_rows_do_not_change_the_filter():
    shuffled = KalmanEstimator(PLANT, {"d": 0.09}, NOISE).fit(PAST[TAGS[::-1]][:2].astype("float32"))
    assert_allclose(shuffled.predict(FRESH[TAGS[::-1]]), OPTIMAL.predict(FRESH[TAGS]), atol=1e-10)


def test_the_offset_comes_from_the_samples_after_the_start_has_died_away():
    exact = OPTIMAL.predict(PAST[TAGS])[1000:2500, 0] + 2.5
    model = KalmanEstimator(PLANT, {"d": 0.09}, NOISE).fit(PAST[TAGS][1000:2500], exact)
    assert model.intercept_ - OPTIMAL.intercept_[0] == pytest.approx(2.5, abs=1e-4)


@pytest.mark.parametrize("model", [OPTIMAL, KalmanEstimator(order=3)], ids=["given", "identified"])
def test_estimates_are_causal_and_chunks_equal_the_whole(model):
    if model.plant is None:
        model.fit(PAST[TAGS][:600], PAST[["y"]][:600])
    X = FRESH[TAGS]
    whole, (first, state) = model.predict(X), model.model_.run(X[:777].to_numpy())
    assert_allclose(np.vstack([first, model.model_.run(X[777:].to_numpy(), state)[0]]), whole, atol=1e-10)
    gappy = X.copy()
    gappy.loc[500, "m1"] = gappy.loc[600] = np.nan
    assert_allclose(model.predict(gappy[:601]), model.predict(gappy)[:601], atol=1e-10)
    assert_allclose(model.predict(gappy)[1500:], whole[1500:], atol=1e-6)


def test_the_likelihood_is_filterpys_and_has_its_gradient():
    seen, rows = PLANT.system.select(NOISE, "u"), (PAST - PLANT.operating_point)[TAGS].to_numpy()[:80]
    E, F = noise_loadings(PLANT.system, {"u": 0.2, "d": 0.05}, NOISE)
    peer, total = KalmanFilter(3, 2), 0.0
    peer.F, peer.B, peer.H, peer.Q, peer.R = seen.A, seen.B, seen.C, E @ E.T, F @ F.T
    peer.x, peer.P = np.zeros(3), steady_gains(seen.A, seen.C, E, F, False)[0]
    for k, row in enumerate(rows):
        peer.update(row[:2])
        total -= (peer.log_likelihood + np.log(2 * np.pi)) * (k >= 10)
        peer.predict(row[2:])

    def cost(logs):
        return innovations_cost(seen, E * np.exp(logs / 2), F * np.exp(logs / 2), rows, 10)

    assert cost(np.zeros(4))[0] == pytest.approx(total)
    slopes = [(cost(step)[0] - cost(-step)[0]) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert_allclose(cost(np.zeros(4))[1], slopes, atol=1e-6)


@pytest.mark.parametrize(("process", "sensors"), [(1.0, 1.0), (1e4, 1e-4), (1e-5, 100.0)])
def test_tuning_finds_the_true_variances_from_far_off(process, sensors):
    model = KalmanEstimator(PLANT, {"d": process}, sensors, tune=True).fit(PAST[TAGS] + [5, 0, 0])
    assert model.process_noise_ == pytest.approx({"u": 0.0, "d": 0.09}, rel=0.15)
    assert model.measurement_noise_ == pytest.approx(NOISE, rel=0.15)


def test_tuning_takes_gaps_and_a_plant_of_steady_gains():
    rng = np.random.default_rng(0)
    gains = pd.DataFrame([[1, 2], [0, 1], [0, -1], [1, 1]], ["y", "m1", "m2", "m3"], ["u", "d"])
    X = pd.DataFrame(2 * rng.normal(size=(4000, 1)) * [1, -1, 1] + rng.normal(size=(4000, 3)))
    X.loc[5], X.iloc[9, 1] = np.nan, np.nan
    plant = LinearPlant.from_gains(gains, inputs=["u"], outputs=["y"])
    model = KalmanEstimator(plant, {"d": 1.0}, 0.1, tune=True).fit(X)
    assert model.process_noise_["d"] == pytest.approx(4, rel=0.1)
    assert_allclose(list(model.measurement_noise_.values()), 1, rtol=0.15)


@pytest.mark.parametrize(("every", "allowed"), [(1, 1.08), (15, 1.25)])
@pytest.mark.parametrize("inputs", [None, ["u"]])
def test_the_identified_filter_is_nearly_optimal(every, allowed, inputs):
    model = KalmanEstimator(inputs=inputs, sample_time=2.0).fit(
        PAST[TAGS], PAST.y.where(PAST.index % every == 0)
    )
    assert error(model, FRESH) < allowed * error(OPTIMAL, FRESH)
    assert (model.plant_.inputs, model.plant_.sample_time) == (inputs or [], 2.0)


def test_identification_takes_gaps_and_targets_on_different_rows():
    X = PAST[TAGS].mask(np.random.default_rng(0).random((3000, 3)) < 0.005)
    X.loc[1000:1100] = np.nan
    Y = pd.DataFrame({"y": PAST.y, "double": 2 * PAST.y.where(PAST.index % 7 == 0)})
    estimates = KalmanEstimator().fit(X, Y).predict(FRESH[TAGS]) / [1, 2]
    errors = np.sqrt(np.mean((estimates - FRESH[["y"]].to_numpy())[100:] ** 2, axis=0))
    assert errors.max() < 1.3 * error(OPTIMAL, FRESH)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"process_noise": {"dd": 1}}, "Did you mean 'd'"),
        ({"process_noise": {"d": -1}}, "negative for 'd'"),
        ({"measurement_noise": {"m1": 1}}, "no value for 'm2'"),
        ({"measurement_noise": {"m1": 1, "m2": 0}}, "for 'm2'; a size must be above zero"),
        ({"integrating": ["m1"]}, "no input or disturbance named 'm1'"),
        ({"integrating": ["u"], "process_noise": {"d": 1}}, "'u' is integrating"),
        ({"sample_time": 1.5}, "whole multiple"),
        ({"order": 3}, "'order' is for identifying"),
        ({"plant": "column"}, "must be a LinearPlant"),
        ({"plant": None, "tune": True}, "'tune' needs a plant"),
        ({"plant": None, "process_noise": {"d": 1}}, "'process_noise' needs a plant"),
        ({"plant": None, "order": -1}, "whole number of states"),
        ({"plant": None, "inputs": ["uu"]}, "Did you mean 'u'"),
        ({"plant": None, "inputs": TAGS, "sample_time": 0}, "sample_time"),
    ],
)
def test_bad_arguments_get_clear_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        KalmanEstimator(**{"plant": PLANT, **arguments}).fit(PAST[TAGS][:50], PAST.y[:50])


def test_impossible_designs_get_clear_errors():
    with pytest.raises(ValueError, match="holds no measurement"):
        KalmanEstimator(PLANT).fit(PAST[["u"]])
    with pytest.raises(ValueError, match="No stable Kalman filter"):
        KalmanEstimator(PLANT, integrating=["u", "d"]).fit(PAST[["m1", "u"]])
    with pytest.raises(ValueError, match="give sample_time"):
        KalmanEstimator(COLUMN, tune=True).fit(make_calibration_set(COLUMN)[COLUMN.measurements])
    with pytest.raises(ValueError, match="20 consecutive rows"):
        KalmanEstimator(PLANT, tune=True).fit(PAST[TAGS][:5])
