"""Posing a problem from matrices, from a plant and from data."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from softsensor import cases
from softsensor.datasets import make_calibration_set
from softsensor.plants import BinaryColumn, LinearPlant
from softsensor.soc import LocalProblem, best_subsets, loss

COLUMN = cases.column_a_problem()
PLANT = BinaryColumn(temperature="linear").linearize()
GOOD = {"Gy": np.eye(3, 2), "Gyd": [1, 2, 3], "Juu": np.eye(2), "Jud": [1, 1], "Wd": 1, "Wn": [1, 2, 3]}


def test_the_cost_of_column_a_is_horis_equation_24():
    assert_allclose(np.linalg.inv(COLUMN.cost_root), [[0.263, 0.259], [0.259, 0.262]], atol=1e-3)
    # The paper prints -1.996 where its own G1 and Gd1 give -1.966.
    assert_allclose(COLUMN.Jud / 1e4, [[1.961, 3.970, 3.889], [-1.966, -3.976, -3.895]], atol=1e-3)


def test_flows_and_ratios_have_the_gains_of_their_balances():
    problem = cases.column_a_problem(flows=True).subset(["D", "L/F"])
    assert_allclose(
        np.hstack([problem.Gy, problem.Gyd]), [[-1, 1, 0, 0, -1], [1, 0, -2.70629296, 0, 0]], atol=1e-8
    )
    assert_allclose(problem.Wn, [0.05, 0.15 * 2.70629296])


def test_flow_dynamics_do_not_change_the_steady_flows():
    a, b = (
        LocalProblem.from_plant(BinaryColumn(flow_dynamics=each), measurements=["D", "V/B"], noise=1)
        for each in (False, True)
    )
    assert_allclose(np.hstack([a.Gy, a.Gyd]), np.hstack([b.Gy, b.Gyd]), atol=1e-8)


def test_inputs_in_the_cost_follow_horis_equation_22():
    problem = LocalProblem.from_plant(PLANT, noise=1, outputs={"yD": 0.1}, inputs={"L": 2, "V": 0.5})
    G1 = PLANT.gain("yD", ["L", "V"]).to_numpy()
    assert_allclose(problem.Juu, 2 * (100 * G1.T @ G1 + np.diag([0.25, 4])))


def test_a_tag_with_a_slash_can_be_part_of_a_ratio():
    gains = pd.DataFrame([[1.0], [2.0], [3.0]], ["y", "kg/h", "b"], ["u"])
    plant = LinearPlant.from_gains(gains, inputs=["u"], outputs=["y"], operating_point={"kg/h": 4, "b": 2})
    problem = LocalProblem.from_plant(plant, measurements=["kg/h", "kg/h/b"], noise=1)
    assert_allclose(problem.Gy[:, 0], [2, (2 * 2 - 4 * 3) / 2**2])


def test_labelled_tables_are_read_by_name():
    Gy, Gyd = PLANT.gain(PLANT.measurements, PLANT.inputs), PLANT.gain(PLANT.measurements, PLANT.disturbances)
    Juu = pd.DataFrame(COLUMN.Juu, PLANT.inputs, PLANT.inputs).iloc[::-1, ::-1]
    problem = LocalProblem(Gy, Gyd[::-1], Juu, COLUMN.Jud, {"qF": 0.1, "zF": 0.1, "F": 0.2}, 0.5 * np.eye(41))
    assert loss(pickle.loads(pickle.dumps(problem)), ["T12", "T30"]).worst_case == pytest.approx(
        0.530019**2, rel=1e-5
    )


@pytest.mark.parametrize(
    "change, message",
    [
        ({"Juu": [[1, 2], [2, 1]]}, "Juu is indefinite"),
        ({"Juu": [[1, 1], [1, 1]]}, "Juu is singular"),
        ({"Juu": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"Juu": np.eye(3)}, r"Juu has shape \(3, 3\), but \(2, 2\)"),
        ({"Gyd": np.ones((2, 1))}, "Gyd has shape"),
        ({"Jud": np.ones((1, 2))}, "Jud has shape"),
        ({"Wn": [1, 2]}, "Wn has shape"),
        ({"Wn": np.ones((3, 3))}, "diagonal"),
        ({"Wn": [1, -2, 3]}, "negative for 'y1'"),
        ({"Gy": np.full((3, 2), np.nan)}, "Gy holds NaN"),
        ({"names": ["a", "b"]}, "names has 2 entries"),
        ({"names": ["a", "a", "b"]}, "more than once"),
        (
            {"Gy": pd.DataFrame(np.eye(3, 2), list("abc")), "Gyd": pd.Series([1, 2, 3], list("cbx"))},
            "labelled",
        ),
    ],
)
def test_bad_matrices_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        LocalProblem(**GOOD | change)


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({}, "Give noise"),
        ({"noise": {"T1": 1}}, "no value for 'T2'"),
        ({"noise": 1, "outputs": {"yD": 1}}, "Juu is singular"),
        ({"noise": 1, "outputs": {"yD": 0, "xB": 1}}, "above zero"),
        ({"noise": 1, "disturbances": {"zf": 1}}, "Did you mean 'zF'"),
        ({"noise": 1, "disturbances": ["zF"]}, "a size for each name"),
        ({"noise": 1, "measurements": ["L/Q"]}, "no signal named 'Q'"),
    ],
)
def test_bad_plant_settings_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        LocalProblem.from_plant(PLANT, **keywords)


def test_data_give_the_plants_losses_and_noise_without_logged_disturbances():
    runs = make_calibration_set(PLANT, n_runs=8000, noise=0.5, random_state=0)
    found = LocalProblem.from_data(runs[PLANT.measurements], runs[PLANT.outputs], outputs=0.01)
    true = replace(COLUMN, Wd=[0.2, 0.1, 0])
    assert len(found.disturbances) == 1
    assert_allclose(found.Wn, 0.5, rtol=0.03)
    best = best_subsets(found, 4).iloc[0]
    assert best.loss == pytest.approx(best_subsets(true, 4).loss[0], rel=0.05)
    assert loss(true, best.measurements).worst_case == pytest.approx(best.loss, rel=0.05)


def test_noise_in_mixed_units_is_estimated_tag_by_tag():
    rng = np.random.default_rng(0)
    causes, noise = rng.normal(size=(3000, 3)), 10 ** rng.uniform(-4, 4, 15)
    X = (causes @ rng.normal(size=(3, 15)) + rng.normal(size=(3000, 15))) * noise
    assert_allclose(LocalProblem.from_data(X, causes[:, 0]).Wn, noise, rtol=0.1)


def test_data_that_cannot_identify_the_gains():
    runs = make_calibration_set(PLANT)
    X, y = runs[PLANT.measurements], runs[PLANT.outputs]
    with pytest.raises(ValueError, match="never varies"):
        LocalProblem.from_data(X, runs.qF)
    with pytest.raises(ValueError, match="'qF' does not vary independently"):
        LocalProblem.from_data(X, y, disturbances=runs[["zF", "qF"]])
    with pytest.raises(ValueError, match="y has 15 rows"):
        LocalProblem.from_data(X, y[1:])
