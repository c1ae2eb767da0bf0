import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from softsensor.plants import BinaryColumn, LinearPlant

PLANT = BinaryColumn().linearize()
GAINS = pd.DataFrame([[1.0, 2], [3, 4], [5, 7]], index=["T", "y", "P"], columns=["d", "u"])


def test_round_trip_through_python_control():
    again = LinearPlant.from_statespace(PLANT.to_statespace(), inputs=["L", "V"], outputs=["yD", "xB"])
    assert again.signals == PLANT.signals
    assert_allclose(again.gain(), PLANT.gain())


def test_sampling_keeps_the_steady_gains():
    assert_allclose(PLANT.discretize(2.0).gain(), PLANT.gain(), rtol=1e-8)


def test_a_discrete_transfer_function_keeps_its_sample_time():
    system = control.tf([[[1]], [[2]]], [[[1, -0.5]], [[1, -0.9]]], 0.5, inputs=["u"], outputs=["y", "T"])
    plant = LinearPlant.from_statespace(system, inputs=["u"], outputs=["y"])
    assert plant.sample_time == 0.5
    assert_allclose(plant.gain(), [[2], [20]])


def test_gains_are_found_by_name_and_the_input_follows_a_specified_output():
    plant = LinearPlant.from_gains(GAINS, inputs=["u"], outputs=["y"], operating_point={"y": 10, "T": 300})
    assert (plant.disturbances, plant.measurements) == (["d"], ["T", "P"])
    assert plant.steady_state(y=21, d=1).iloc[0].to_dict() == pytest.approx(
        {"u": 2, "d": 1, "y": 21, "T": 305, "P": 19}
    )
    assert plant.steady_state(u=1).y.iloc[0] == 14


def test_linear_steady_states_agree_with_the_column_nearby():
    change = {"yD": 0.99001, "zF": 0.5001}
    moved = [
        model.steady_state(**change).iloc[0] - PLANT.operating_point for model in (PLANT, BinaryColumn())
    ]
    assert_allclose(*moved, atol=2e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LinearPlant.from_gains(GAINS, inputs=["U"], outputs=["y"]), "Did you mean 'u'"),
        (lambda: LinearPlant.from_gains(GAINS.to_numpy(), inputs=["u"], outputs=["y"]), "DataFrame"),
        (
            lambda: LinearPlant.from_gains(GAINS, inputs=["u"], outputs=["y"], measurements=["y"]),
            "more than once",
        ),
        (lambda: LinearPlant.from_gains(GAINS * np.nan, inputs=["u"], outputs=["y"]), "NaN"),
        (lambda: PLANT.steady_state(yD=0.98, xB=0.01, T41=70), "cannot set"),
        (lambda: PLANT.gain("yD", "xB"), "no input or disturbance"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
