"""What an identified model says of its own gains, on simulated plants whose gains are known."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from softsensor.core.errors import DataWarning
from softsensor.datasets import make_historian
from softsensor.historian import align
from softsensor.plants import LinearPlant
from softsensor.robust import PID, EstimatorLoop

INPUTS, OUTPUTS = ["a", "b"], ["y", "z"]


def record(seed, *, feedback=0.0, steps=(1.0, 1.0), meter_noise=0.0, disturbance=0.2, rows=1500):
    """Log a random 2 x 2 plant, under PI control if ``feedback``; also return its gains."""
    rng = np.random.default_rng(seed)
    poles, gains = rng.uniform(0.7, 0.95, 2), np.diag(rng.uniform(1, 2, 2)) + rng.uniform(-0.6, 0.6, (2, 2))
    (state, upset, integral), log = np.zeros((3, 2)), []
    for test_signal in np.repeat(rng.choice([-1.0, 1.0], (rows // 20, 2)), 20, axis=0) * steps:
        upset = 0.97 * upset + 0.24 * disturbance * rng.normal(size=2)
        y = state + upset + 0.05 * rng.normal(size=2)
        integral = integral + y / 15
        u = test_signal - feedback * (y + integral)
        log.append([*(u + meter_noise * rng.normal(size=2)), *y])
        state = poles * state + (1 - poles) * (gains @ u)
    return pd.DataFrame(log, columns=INPUTS + OUTPUTS), gains


def identify(data, **options):
    return LinearPlant.identify(data, inputs=INPUTS, outputs=OUTPUTS, **{"feedthrough": False, **options})


def covered(seed, **conditions):
    data, gains = record(seed, **conditions)
    with warnings.catch_warnings(action="error"):
        plant = identify(data)
    errors = plant.gain_errors().loc[OUTPUTS, INPUTS].to_numpy()
    assert np.linalg.norm(errors) < 0.6 * np.linalg.norm(gains)
    return np.abs(plant.gain(OUTPUTS, INPUTS).to_numpy() - gains) <= errors


@pytest.mark.parametrize("feedback", [0.0, 0.7])
def test_a_good_test_is_accepted_quietly_in_open_and_closed_loop(feedback):
    assert covered(0, feedback=feedback, disturbance=0.05).mean() >= 0.75


@pytest.mark.slow
@pytest.mark.parametrize("feedback", [0.0, 0.7])
def test_the_errors_cover_the_true_gains_as_often_as_stated(feedback):
    # 160 gains at a true 95% fall under 90% about once in 300 draws.
    assert np.mean([covered(seed, feedback=feedback, disturbance=0.1) for seed in range(40)]) >= 0.9


@pytest.mark.parametrize("feedthrough", [False, True])
@pytest.mark.parametrize("meter_noise", [0.0, 0.05, 0.5])
def test_inputs_that_move_only_by_feedback_are_named(feedthrough, meter_noise):
    data, _ = record(1, feedback=0.7, steps=(0, 0), meter_noise=meter_noise, disturbance=0.5)
    with pytest.warns(DataWarning, match="plant test that steps 'a', 'b'"):
        identify(data, feedthrough=feedthrough)


def test_only_the_input_that_was_not_stepped_is_named_and_no_loop_on_it_passes():
    data, _ = record(2, steps=(1.0, 0.003))
    with pytest.warns(DataWarning, match="'b' moved too little.* steps 'b'\\.$"):
        plant = identify(data, noise_model=False)
    assert (plant.gain_errors()["b"] > plant.gain(OUTPUTS, "b")["b"].abs()).all()
    sign = np.sign(plant.gain("z", "b").to_numpy().item())
    loop = EstimatorLoop(plant, [PID("a", "y", 0.1, 10.0), PID("b", "z", sign * 0.01, 10.0)], outputs=1.0)
    result = loop.analyze(None)
    assert result.stable and not result.passes and result.stability_margin <= 0.5


@pytest.mark.parametrize("feedthrough", [False, True])
def test_a_proportional_controller_is_not_taken_for_the_plant(feedthrough):
    rng = np.random.default_rng(0)
    y = lfilter([0.1], [1, -0.925], rng.normal(size=2000))
    with pytest.warns(DataWarning, match="steps 'u'"):
        LinearPlant.identify(
            pd.DataFrame({"u": -0.5 * y, "y": y}), inputs=["u"], outputs=["y"], feedthrough=feedthrough
        )


def test_an_integrating_plant_is_not_taken_for_untested():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1.0], 100), 10)
    level = np.append(0, np.cumsum(0.1 * u)[:-1]) + 0.05 * rng.normal(size=len(u))
    with warnings.catch_warnings(action="error"):
        plant = LinearPlant.identify(pd.DataFrame({"u": u, "level": level}), inputs=["u"], outputs=["level"])
    assert np.abs(plant.system.poles()).max() == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_the_column_in_routine_operation_needs_a_plant_test():
    history = make_historian(every="5min", faults=False, random_state=1)
    X, y = align(history.tags, history.lab[["yD", "xB"]], every="5min")
    with pytest.warns(DataWarning, match="'L' moved mostly by feedback"):
        LinearPlant.identify(X.join(y), inputs=["L", "V"], outputs=["yD", "xB"], disturbances=["F", "P"])
