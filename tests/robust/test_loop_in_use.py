"""Tuning and simulating an estimator loop."""

from dataclasses import replace
from itertools import product

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression

from softsensor import PCR, BrosilowEstimator, KalmanEstimator, cases
from softsensor.core.lti.system import LinearSystem
from softsensor.datasets import make_calibration_set
from softsensor.plants import BinaryColumn, LinearPlant
from softsensor.robust import PID, EstimatorLoop
from softsensor.robust.loop.settings import LoopSettings
from softsensor.robust.loop.tuning import pairings

COLUMN, LOOP = BinaryColumn(), cases.column_a_loop()
PLANT = LOOP.plant
RUNS = make_calibration_set(PLANT)
T, TU, Y = RUNS[PLANT.measurements], RUNS[PLANT.measurements + PLANT.inputs], RUNS[PLANT.outputs]
s = control.tf("s")


def plant_of(entries):
    system = LinearSystem.from_control(control.combine_tf(entries))
    inputs, outputs = (
        [f"{letter}{i + 1}" for i in range(n)] for letter, n in zip("uy", system.D.shape[::-1], strict=True)
    )
    return LinearPlant(replace(system, inputs=inputs, outputs=outputs), inputs, [], [], outputs)


def peak(loop):
    return loop.analyze().peaks["robust_control"]


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_column_a_is_tuned_from_a_cold_start():
    tuned = replace(LOOP, controller=None).tune()
    assert [(pid.input, pid.output) for pid in tuned.controller] == [("L", "yD"), ("V", "xB")]
    assert peak(tuned) <= 0.94
    beyond = replace(tuned, band=(10, 1e4)).analyze()
    assert beyond.peaks["robust_estimation"] < 0.94


@pytest.mark.slow
def test_a_tuned_pi_controller_beats_a_grid_of_others():
    loop = EstimatorLoop(plant_of([[-2 / (10 * s + 1) / (s + 1)]]), dead_time=0.5)
    tuned = loop.tune(form="PI")
    (pid,) = tuned.controller
    assert pid.derivative_time == 0
    others = [
        PID("u1", "y1", pid.gain * a, pid.integral_time * b)
        for a, b in product((0.5, 0.95, 1.05), (0.9, 1.1, 3))
    ]
    assert peak(tuned) < min(peak(replace(loop, controller=other)) for other in others)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "settings"),
    [
        (plant_of([[-0.1 / s / (s + 1)]]), {"response_time": 20}),
        (plant_of([[1 / (5 * s - 1)]]), {}),
        (plant_of([[1e6 * (1 - 2 * s) / (10 * s + 1) ** 2]]), {"response_time": 40}),
        (plant_of([[1 / (10 * s + 1)]]).discretize(0.5), {"dead_time": 1.0}),
        (plant_of([[0.01 / (s + 1), 1 / (10 * s + 1)]]), {}),
        (plant_of([[1 / (10 * s + 1)], [0.1 / (s + 1)]]), {}),
    ],
    ids=["integrating", "unstable", "inverse response", "discrete", "spare input", "spare output"],
)
def test_a_plant_alone_gets_a_robust_loop(plant, settings):
    assert peak(EstimatorLoop(plant, **settings).tune(form="PI")) < 1


@pytest.mark.slow
def test_pairing_follows_the_relative_gain_unless_it_is_given():
    lag = 1 / (10 * s + 1)
    loop = EstimatorLoop(plant_of([[0.3 * lag, -lag], [2 * lag, 0.4 * lag]]))
    crossed, straight = loop.tune(form="PI"), loop.tune(form="PI", pairing={"y1": "u1", "y2": "u2"})
    assert {pid.output: pid.input for pid in crossed.controller} == {"y1": "u2", "y2": "u1"}
    assert peak(crossed) < 1 < peak(straight) < np.inf


def test_a_pairing_that_integral_action_cannot_hold_is_passed_over():
    # The relative gains favour the diagonal, whose Niederlinski index is negative.
    gains = np.array([[2, 2, 0, 2], [2, 1, -3, 1], [-2, -1, -2, 2], [3, 3, 3, -2]])
    terms = LoopSettings.of(EstimatorLoop(plant_of([[gain / (10 * s + 1) for gain in row] for row in gains])))
    paired = gains[:, [int(name[1]) - 1 for name in pairings(terms)[0].values()]]
    assert np.linalg.det(paired) / np.diag(paired).prod() > 0


def test_an_estimate_with_a_large_inverse_response_can_be_tuned():
    """The estimate first goes the wrong way by twenty times its lasting change."""
    table = pd.DataFrame(
        {
            "output": ["y", "fast", "slow"],
            "input": "u",
            "gain": 1.0,
            "time_constant": [20, 1, 40],
            "dead_time": 1,
        }
    )
    plant = LinearPlant.from_transfer_table(table, inputs=["u"], outputs=["y"])
    runs = pd.DataFrame({"fast": [1.0, 0, 0], "slow": [0, 1.0, 0]})
    estimator = LinearRegression().fit(runs, runs @ [-20, 21])
    assert EstimatorLoop(plant, response_time=100).tune(estimator, form="PI").analyze(estimator).stable


def test_tuning_says_when_nothing_is_stable():
    with pytest.raises(ValueError, match="No stable PI control"):
        EstimatorLoop(plant_of([[s / (s + 1) ** 2]])).tune()


def test_a_linear_response_matches_python_control():
    response, times = 2 / (5 * s + 1) / (s + 1), np.linspace(0, 20, 81)
    loop = EstimatorLoop(plant_of([[response]]), PID("u1", "y1", 1.5, 4.0), dead_time=0.3)
    around = 0.8 * response * 1.5 * (1 + 1 / (4 * s)) * control.tf(*control.pade(0.3, 8))
    expected = control.step_response(control.feedback(around) / (2 * s + 1), times).outputs
    run = loop.simulate(None, times, {"y1": 1.0}, input_gains=0.8, setpoint_lag=2.0)
    assert_allclose(run["y1"], expected, atol=1e-6)
    late = loop.simulate(None, times + 0.1, {"y1": {5.1: 1.0}}, input_gains=0.8, setpoint_lag=2.0)
    assert_allclose(late["y1"].iloc[20:], expected[:-20], atol=1e-6)


@pytest.mark.parametrize(
    ("make", "dead_time"),
    [
        (lambda: PCR(3).fit(T, Y), 0.2),
        (lambda: BrosilowEstimator(PLANT, ["zF", "F"], input_lag=100).fit(TU), 0),
        (lambda: KalmanEstimator(PLANT, 1.0, 0.04, sample_time=0.25).fit(TU), 0.25),
    ],
    ids=["static", "reads inputs", "discrete"],
)
def test_small_steps_on_the_column_follow_the_linear_loop(make, dead_time):
    loop, estimator, times = replace(LOOP, dead_time=dead_time), make(), np.arange(0, 12.1, 0.5)
    changes = {"F": 1.0002, "zF": {4.0: 0.5001}, "yD": {8.0: 0.990005}}
    options = {"input_gains": {"L": 1.2, "V": 0.8}, "setpoint_lag": 1.0}
    linear = loop.simulate(estimator, times, changes, **options)
    nonlinear = loop.simulate(estimator, times, changes, model=COLUMN, **options)
    assert list(linear) == list(nonlinear)
    for name in ("yD", "xB", "T10", "xB estimate", "yD setpoint", "L", "V command"):
        assert_allclose(nonlinear[name], linear[name], atol=0.02 * np.ptp(linear[name]), rtol=0, err_msg=name)


def test_a_run_settles_at_the_reported_offset_and_bias():
    estimator = PCR(2).fit(RUNS[["T10", "T32"]], Y + 1e-3)
    result, run = LOOP.analyze(estimator), LOOP.simulate(estimator, [0, 1e5, 2e5], {"zF": {1e5: 0.6}})
    outputs, estimates = run[PLANT.outputs].to_numpy(), run[["yD estimate", "xB estimate"]].to_numpy()
    assert_allclose(outputs[0] - estimates[0], result.bias)
    assert_allclose(estimates[2], [0.99, 0.01])
    assert_allclose(outputs[2] - outputs[1], result.control_offset["disturbance zF"])


def test_a_nonlinear_estimator_runs_as_it_is_on_the_column():
    runs = make_calibration_set(COLUMN)
    estimator = TransformedTargetRegressor(PCR(3), func=np.log, inverse_func=np.exp)
    estimator.fit(runs[PLANT.measurements[::-2]], runs[PLANT.outputs])
    gentle = replace(LOOP, controller=[PID("L", "yD", 20, 10), PID("V", "xB", -20, 10)])
    run = gentle.simulate(estimator, np.linspace(0, 5, 6), {"zF": 0.55}, model=COLUMN)
    assert_allclose(run[["yD estimate", "xB estimate"]], estimator.predict(run[PLANT.measurements[::-2]]))


@pytest.mark.filterwarnings("error")
def test_the_papers_scenario_with_the_worst_gain_errors():
    study, pcr = cases.column_a_study(), PCR(3).fit(T, Y)
    gains = study.loop.worst_input_gains(pcr)
    assert set(gains.values()) <= {0.8, 1.2}
    nominal, worst = study.responses(pcr), study.responses(pcr, input_gains=gains)
    assert_allclose(worst[["F", "zF", "yD setpoint"]].iloc[-1], [1.2, 0.6, 0.995])
    assert_allclose(worst[["yD", "xB"]].iloc[-1], [0.995, 0.01], atol=1e-3)
    assert nominal["xB"].max() < worst["xB"].max() < 0.015


def test_the_worst_corner_is_that_with_the_highest_peak():
    estimator = BrosilowEstimator(PLANT, ["zF", "F"]).fit(TU)

    def with_gains(gains):
        system = PLANT.system
        plant = replace(PLANT, system=replace(system, B=system.B * [*gains, 1, 1, 1]))
        return replace(LOOP, plant=plant, input_uncertainty=0).analyze(estimator).peaks["robust_control"]

    assert tuple(LOOP.worst_input_gains(estimator).values()) == max(
        product((0.8, 1.2), repeat=2), key=with_gains
    )


def test_mistakes_in_a_simulation_are_named():
    with pytest.raises(ValueError, match="Did you mean 'zF'"):
        LOOP.simulate(None, [0, 1], {"zf": 0.6})
    with pytest.raises(ValueError, match="increasing"):
        LOOP.simulate(None, [1, 0])
    with pytest.raises(ValueError, match="operating point differs"):
        LOOP.simulate(None, [0, 1], model=COLUMN.at(yD=0.98))
    with pytest.warns(UserWarning, match="unstable"):
        LOOP.simulate(None, [0, 1], input_gains=-1)


@pytest.mark.slow
def test_an_offset_that_sets_the_peak_does_not_leave_the_tuning_arbitrary():
    estimator = PCR(2).fit(RUNS[["T10", "T32"]], Y)
    result = replace(LOOP, controller=None).tune(estimator, form="PI").analyze(estimator)
    assert result.peaks["robust_control"] == pytest.approx(
        LOOP.analyze(estimator).peaks["robust_control"], 1e-3
    )
    assert result.curves["robust_control"].loc[0.2:].max() < 1.1
