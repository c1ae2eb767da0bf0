"""MinimaxEstimator against reference values, a general convex solver, and scikit-learn's checks."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

from softsensor import PCR, MinimaxEstimator, cases
from softsensor.datasets import make_calibration_set
from softsensor.plants import LinearPlant
from softsensor.robust.minimax import AffineErrors, least_peak

LOOP = cases.column_a_loop()
PLANT = LOOP.plant
RUNS, FRESH = make_calibration_set(PLANT), make_calibration_set(PLANT, "random", random_state=0)
T, Y = RUNS[PLANT.measurements], RUNS[PLANT.outputs]
PCR_GAIN = PCR(3).fit(T, Y).coef_


@parametrize_with_checks([MinimaxEstimator(), MinimaxEstimator(n_components=6)], xfail_strict=True)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_feature_names():
    check_dataframe_column_names_consistency("MinimaxEstimator", MinimaxEstimator())


@pytest.mark.parametrize(("ratio", "computed"), [(1, 1.736), (1.5, 0.68), (2, 0.36)])
def test_column_a(ratio, computed):
    estimator = pickle.loads(pickle.dumps(clone(MinimaxEstimator(LOOP, ratio)).fit(T)))
    peaks = LOOP.analyze(estimator).peaks
    assert peaks["nominal_estimation"] == pytest.approx(computed, abs=0.005)
    assert peaks["robust_control"] == pytest.approx(0.96, abs=0.005)
    assert estimator.peak_ == pytest.approx(peaks["nominal_estimation"], rel=1e-3)
    assert np.linalg.norm(estimator.coef_) <= ratio * np.linalg.norm(PCR_GAIN) * (1 + 1e-9)
    assert_allclose(estimator.predict(FRESH[PLANT.measurements]), FRESH[PLANT.outputs], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "radius"), [(0, 0.1), (1, 1.0), (2, 100.0)])
def test_the_optimum_is_that_of_a_convex_solver(seed, radius):
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(seed)
    problem = AffineErrors(
        *(rng.normal(size=(70, *shape, 2)) @ [1, 1j] for shape in ((2, 3), (2, 2), (4, 3)))
    )
    Z, bounds = cp.Variable((2, 4)), []
    for parts in zip(problem.errors, problem.weights, problem.signals, strict=True):
        E, W, S = (np.block([[M.real, -M.imag], [M.imag, M.real]]) for M in parts)
        bounds.append(cp.sigma_max(E - W[:, :2] @ Z @ S[:4] - W[:, 2:] @ Z @ S[4:]))
    best = cp.Problem(cp.Minimize(cp.maximum(*bounds)), [cp.norm(Z, "fro") <= radius]).solve(
        solver="CLARABEL"
    )
    found = least_peak(problem, radius)
    assert np.linalg.norm(found) <= radius
    assert problem.sizes(found).max() == pytest.approx(best, rel=2e-4)


def test_noisy_sensors_and_inputs_are_left_alone():
    noise = dict.fromkeys(PLANT.measurements, 0.1) | {"T21": 100.0}
    columns = ["L", *PLANT.measurements[::-4]]
    estimator = MinimaxEstimator(replace(LOOP, dead_time=0.2), noise=noise).fit(RUNS[columns], Y["xB"])
    assert (
        estimator.coef_[0] == 0
        and abs(estimator.coef_[columns.index("T21")]) < 1e-3 * abs(estimator.coef_).max()
    )
    assert_allclose(estimator.predict(FRESH[columns]), FRESH["xB"], atol=1e-10)


def test_too_few_sensors_for_exactness_are_reported():
    with pytest.warns(UserWarning, match="No gain on 'T10', 'T32' is exact"):
        MinimaxEstimator(LOOP).fit(T[["T10", "T32"]])


def test_without_dynamics_both_routes_give_pcr():
    steady = LinearPlant.from_gains(PLANT.gain(), inputs=PLANT.inputs, outputs=PLANT.outputs)
    assert_allclose(MinimaxEstimator(steady).fit(T, Y).coef_, PCR_GAIN, atol=1e-12)
    assert_allclose(MinimaxEstimator().fit(T, Y).coef_, PCR_GAIN, atol=1e-12)


def test_from_data_it_follows_transients_better_than_pcr():
    def record(sign):
        changes = {
            "F": {0: 1 + 0.2 * sign, 90: 1},
            "zF": {30: 0.55, 120: 0.45},
            "yD": {60: 0.994},
            "xB": {150: 0.014},
        }
        run = LOOP.simulate(None, np.arange(200.0), changes, setpoint_lag=2)
        return run[PLANT.measurements], run[PLANT.outputs]

    (X, y), (X_next, y_next) = record(1), record(-1)
    models = PCR(3).fit(X, y), MinimaxEstimator(n_components=3, max_noise_gain=2).fit(X, y)
    pcr, minimax = (np.abs(model.predict(X_next) - y_next).max(axis=None) for model in models)
    assert minimax < 0.7 * pcr


def test_awkward_columns():
    def awkward(runs):
        return runs[PLANT.measurements].assign(copy=runs.T10, stuck=0.1)

    model = MinimaxEstimator(n_components=30).fit(awkward(RUNS), Y)
    assert_allclose(model.predict(awkward(FRESH)), FRESH[PLANT.outputs], atol=1e-10)
    assert_allclose(MinimaxEstimator().fit(np.ones((9, 3)), np.arange(9)).predict([[1, 2, 3]]), 4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_noise_gain": 0.5}, "1 or more"),
        ({"noise": 0}, "above zero"),
        ({"plant": replace(LOOP, dead_time=10)}, "unstable even with exact"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        MinimaxEstimator(**settings).fit(T, Y)
