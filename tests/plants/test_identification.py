import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from softsensor.core.lti.system import LinearSystem
from softsensor.plants import BinaryColumn, LinearPlant

TRUE = LinearSystem(
    [[0.8, 0.3, 0], [-0.3, 0.8, 0], [0, 0.1, 0.95]],
    [[1, 0], [0, 1], [0.2, 0.5]],
    [[0, 0.5, 1], [1, 0, 0.5], [0, 1, -0.3]],
    [[0.5, 0], [0, 0], [0, -1]],
    ["u", "d"],
    ["y", "m1", "m2"],
    0.5,
)
ROLES = {"inputs": ["u"], "disturbances": ["d"], "outputs": ["y"], "sample_time": 0.5}
LEVELS = pd.Series({"u": 3.0, "d": -1.0, "y": 10.0, "m1": 350.0, "m2": 0.0})
FREQUENCIES = np.logspace(-2, 0.7, 30)


def log(rows, noise):
    rng = np.random.default_rng(0)
    causes = rng.normal(size=(rows, 2))
    responses = TRUE.simulate(causes)[0] + noise * rng.normal(size=(rows, 3))
    return pd.DataFrame(np.hstack([causes, responses]), columns=LEVELS.index) + LEVELS


def mismatch(plant, true=TRUE):
    ours = plant.system.select(true.outputs, true.inputs).frequency_response(FREQUENCIES)
    exact = true.frequency_response(FREQUENCIES)
    return np.abs(ours - exact).max() / np.abs(exact).max()


@pytest.mark.parametrize("every", [1, 10])
def test_noise_free_data_give_the_plant_its_order_and_a_true_steady_state(every):
    data = log(1500, 0.0)
    plant = LinearPlant.identify(data.assign(y=data.y[::every]), **ROLES)
    assert_allclose(np.sort(plant.system.poles()), np.sort(TRUE.poles()), atol=1e-6)
    assert mismatch(plant) < 1e-6
    assert_allclose(plant.steady_state(u=3.0, d=-1.0)[LEVELS.index].iloc[0], LEVELS, atol=1e-5)


@pytest.mark.parametrize("every", [1, 20])
def test_noisy_data_with_gaps(every):
    data = log(5000, 0.3)
    data.loc[1000:1200] = data.loc[::400, "m1"] = np.nan
    plant = LinearPlant.identify(data.assign(y=data.y[::every]), **ROLES)
    assert plant.system.n_states in (3, 4)
    assert mismatch(plant) < 0.03


def test_the_noise_model_reproduces_the_variance_of_an_unlogged_disturbance():
    plant = LinearPlant.identify(log(20_000, 0.3).drop(columns="d"), inputs=["u"], outputs=["y"], order=3)

    def covariance(system):
        return system.C @ linalg.solve_discrete_lyapunov(system.A, system.B @ system.B.T) @ system.C.T + (
            system.D @ system.D.T
        )

    assert plant.disturbances == ["noise of m1", "noise of m2", "noise of y"]
    expected = covariance(TRUE.select(inputs="d")) + 0.09 * np.eye(3)
    assert_allclose(covariance(plant.system.select(inputs=plant.disturbances)), expected, rtol=0.15, atol=0.2)


@pytest.mark.filterwarnings("error")
def test_an_unstable_plant_under_feedback_is_not_mistaken_for_its_controller():
    rng, state, rows = np.random.default_rng(0), 0.0, []
    for setpoint, noise in rng.normal(size=(6000, 2)):
        y = state + 0.5 * noise
        u = 0.5 * (setpoint - y)
        state = 1.05 * state + u + 0.3 * noise
        rows.append((u, y))
    data = pd.DataFrame(rows, columns=["u", "y"])
    system = LinearPlant.identify(
        data, inputs=["u"], outputs=["y"], feedthrough=False, noise_model=False
    ).system
    assert_allclose([system.A.item(), (system.C @ system.B).item(), system.D.item()], [1.05, 1, 0], atol=0.03)


def test_the_column_is_found_from_five_temperatures():
    column, rng = BinaryColumn().linearize().discretize(5.0), np.random.default_rng(0)
    true = column.system.select(["yD", "xB", "T5", "T13", "T21", "T29", "T37"], ["L", "V"])
    moves = 0.01 * np.repeat(rng.normal(size=(1000, 2)), 4, axis=0)
    noise = rng.normal(size=(4000, 7)) * [1e-4, 1e-4, *[0.02] * 5]
    data = pd.DataFrame(
        np.hstack([moves, true.simulate(moves)[0] + noise]), columns=["L", "V", *true.outputs]
    )
    plant = LinearPlant.identify(data, inputs=["L", "V"], outputs=["yD", "xB"], sample_time=5.0)
    assert_allclose(plant.gain(["yD", "xB"], ["L", "V"]), [[0.875, -0.862], [1.085, -1.098]], rtol=0.02)
    assert -5 / np.log(np.abs(plant.system.poles()).max()) == pytest.approx(194, rel=0.02)


def test_duplicate_and_constant_measurements_in_float32():
    data = log(2000, 0.1)
    plant = LinearPlant.identify(data.assign(copy=data.m1, stuck=7.0).astype("float32"), **ROLES)
    assert mismatch(plant) < 0.02
    assert_allclose(plant.gain("copy").iloc[0], plant.gain("m1").iloc[0], atol=1e-4)
    assert not plant.gain("stuck").to_numpy().any()


DATA = log(100, 0.1)


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (DATA.to_numpy(), {}, "must be a DataFrame"),
        (DATA, {"outputs": ["yy"]}, "Did you mean 'y'"),
        (DATA, {"measurements": ["y"]}, "more than once"),
        (DATA[:10], {}, "20 rows or more"),
        (DATA.assign(u=1.0), {}, "'u' never moves"),
        (DATA.assign(d=2 * DATA.u), {}, "'d' never moves"),
        (DATA.assign(y=np.nan), {}, "'y' is empty"),
        (DATA.assign(m1=np.inf), {}, "'m1' is empty or holds infinity"),
        (DATA.assign(note="fine"), {}, "'note' does not hold numbers"),
        (DATA.set_axis(pd.to_datetime(np.arange(100) ** 2, unit="s")), {}, "not evenly spaced"),
        (DATA, {"order": 500}, "at most"),
        (DATA, {"order": 1.5}, "whole number of states"),
        (DATA, {"horizon": 50}, "a third of the rows"),
        (DATA, {"sample_time": -1}, "sample_time"),
    ],
)
def test_bad_input_gets_a_clear_error(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        LinearPlant.identify(data, **{**ROLES, **arguments})


@pytest.mark.filterwarnings("ignore:The data do not support")
def test_a_record_too_short_to_choose_the_order_warns():
    u, noise = np.random.default_rng(0).normal(size=(2, 25))
    data = pd.DataFrame({"u": u, "y": np.convolve(u, [0, 0.2, 0.5, 0.3])[:25] + 0.01 * noise})
    with pytest.warns(UserWarning, match="25 rows can show no more than 1 state"):
        LinearPlant.identify(data, inputs=["u"], outputs=["y"])
