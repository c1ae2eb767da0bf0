"""The Kaibel column through the package's general tools, none of which knows it."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score

from softsensor import (
    PCR,
    PLS,
    BrosilowEstimator,
    KalmanEstimator,
    MinimumLossEstimator,
    ModifiedBrosilowEstimator,
    SensorSelector,
    cases,
    compare,
)
from softsensor.datasets import make_calibration_set
from softsensor.plants import KaibelColumn
from softsensor.robust import PID, EstimatorLoop
from softsensor.soc import best_subsets, loss

COLUMN = KaibelColumn()
T, PURITIES = COLUMN.measurements, COLUMN.outputs


@pytest.fixture(scope="module")
def plant():
    return COLUMN.linearize()


@pytest.fixture(scope="module")
def problem():
    return cases.kaibel_problem(COLUMN)


def runs(plant, seed, count=80, **options):
    return make_calibration_set(plant, "random", n_runs=count, random_state=seed, **options)


def test_calibration_sets_of_the_column_and_of_its_linearisation_agree(plant):
    spans = {name: span / 200 for name, span in plant.spans.items()}
    linear, exact = (runs(model, 0, 8, spans=spans) - plant.operating_point for model in (plant, COLUMN))
    assert ((linear - exact).abs().max() <= 0.02 * linear.abs().max() + 1e-12).all()
    assert len(make_calibration_set(plant)) == 2 ** len(plant.spans)
    assert (runs(COLUMN, 0, 8, open_loop=True)[PURITIES] > 0.9).all(axis=None)


@pytest.mark.parametrize(
    ("make", "reads_inputs"),
    [
        (lambda plant: PCR(10), False),
        (lambda plant: PLS(n_components="cv"), False),
        (ModifiedBrosilowEstimator, False),
        (lambda plant: MinimumLossEstimator(plant, noise=0.02), False),
        (BrosilowEstimator, True),
        (lambda plant: KalmanEstimator(plant, process_noise=0.01, measurement_noise=4e-4), True),
    ],
)
def test_estimators_recover_the_four_purities(plant, make, reads_inputs):
    train, test, features = (
        runs(plant, 0, noise=0.02),
        runs(plant, 1, noise=0.02),
        T + plant.inputs * reads_inputs,
    )
    estimates = make(plant).fit(train[features], train[PURITIES]).predict(test[features])
    assert r2_score(test[PURITIES], estimates, multioutput="raw_values").min() > 0.99


def test_pls_recovers_the_purities_of_the_nonlinear_column():
    train, test = runs(COLUMN, 0, 50, noise=0.02), runs(COLUMN, 1, 15, noise=0.02)
    estimates = PLS(n_components="cv").fit(train[T], train[PURITIES]).predict(test[T])
    assert r2_score(test[PURITIES], estimates, multioutput="raw_values").min() > 0.95


def test_the_mu_loop_holds_four_estimated_purities_and_ranks_estimators():
    # At the optimum the purities cannot all rise, so their gain is singular. Control backs off from it.
    plant = COLUMN.linearize(RL=0.26, S1=0.23)
    pairs = {"L": "xD", "RL": "xS1", "S1": "xS2", "S2": "xB"}
    loops = [PID(u, y, 1 / plant.gain(y, u).iloc[0, 0], 150) for u, y in pairs.items()]
    loop, train = EstimatorLoop(plant, loops, outputs=0.01), runs(plant, 0, noise=0.02)
    exact = loop.analyze()
    good, poor = (loop.analyze(PCR(size).fit(train[T], train[PURITIES])) for size in (10, 2))
    assert exact.stable and good.stable
    assert exact.peaks["nominal_estimation"] == 0
    assert good.peaks["nominal_estimation"] <= good.peaks["robust_estimation"] * (1 + 1e-6)
    assert good.peaks["nominal_estimation"] < poor.peaks["nominal_estimation"]


def test_sensor_selection_matches_enumeration_and_beats_the_papers_four(problem):
    few = problem.subset(T[4::7])
    least = min(loss(few, list(names)).average for names in combinations(few.names, 4))
    assert best_subsets(few, 4, criterion="average")["loss"].item() == pytest.approx(least)
    best = best_subsets(problem, 4, criterion="average").iloc[0]
    assert best["gap"] == 0
    assert best["loss"] <= min(least, loss(problem, ["T17", "T30", "T49", "T59"]).average)


def test_the_selector_picks_sensors_that_beat_nine_in_ten_random_sets(plant):
    train, test = runs(plant, 0, noise=0.2), runs(plant, 1, noise=0.2)
    chosen = (
        SensorSelector(plant, n_sensors=5, noise=0.2).fit(train[T], train[PURITIES]).get_feature_names_out()
    )
    rng = np.random.default_rng(0)
    picked, *others = (
        PCR(5).fit(train[names], train[PURITIES]).score(test[names], test[PURITIES])
        for names in (list(chosen), *(list(rng.choice(T, 5, replace=False)) for _ in range(30)))
    )
    assert picked > np.percentile(others, 90)


def test_the_local_loss_is_the_nonlinear_columns_for_a_small_disturbance(problem):
    held, step = ["T17", "T30", "T49", "T59"], {"zS1": 0.251, "RV": 0.401}
    few, change = problem.subset(held), np.array([0.001 * (name in step) for name in problem.disturbances])
    error = np.linalg.solve(few.Gy, few.F @ change)
    settled = COLUMN.steady_state(**dict(zip(held, few.nominal, strict=True)), **step)
    optimal = COLUMN.optimized(**step).steady_state()
    lost = COLUMN.impurity_flow(settled) - COLUMN.impurity_flow(optimal)
    assert_allclose(lost, error @ problem.Juu @ error / 2, rtol=0.05)


@pytest.mark.slow
def test_a_comparison_controls_three_purities_and_tells_estimators_apart(plant):
    study = cases.Study.from_plant(plant, outputs=0.01, noise=0.1)
    with pytest.warns(UserWarning, match="leaves 'xS2' free"):
        table = compare({"good": ModifiedBrosilowEstimator(plant), "poor": PCR(3)}, study=study).table
    assert table.loc["good", "robust_control"] < 1 < table.loc["poor", "robust_control"]
