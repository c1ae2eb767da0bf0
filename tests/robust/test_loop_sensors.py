"""Soft sensors in a loop: their row spacing, and the bias update from the laboratory."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from softsensor import BayesianFIR, SoftSensor
from softsensor.core.errors import InputError
from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.plants import LinearPlant
from softsensor.preprocessing import Lags
from softsensor.robust import PID, BiasUpdate, EstimatorLoop

ROWS = [("y", "u", 2, 20, 10), ("y", "d", 1, 20, 10), ("T", "u", 4, 10, 0), ("T", "d", 1.6, 10, 0)]
TABLE = pd.DataFrame(ROWS, columns=["output", "input", "gain", "time_constant", "dead_time"])
PLANT = LinearPlant.from_transfer_table(TABLE, inputs=["u"], outputs=["y"])
LOOP = EstimatorLoop(PLANT, [PID("u", "y", 0.3, 20)], response_time=200.0)


def ratio(gain):
    return LinearModel(LinearSystem.static(gain, ["T"], ["y"]), np.zeros(1), np.zeros(1))


@pytest.fixture(scope="module")
def history():
    rng = np.random.default_rng(0)
    causes = np.column_stack([np.repeat(rng.normal(size=100), 4), np.zeros(400)])
    values = PLANT.discretize(5).system.simulate(causes)[0] + rng.normal(0, 0.02, (400, 2))
    return pd.DataFrame(values, pd.date_range("2025-01-01", periods=400, freq="5min"), ["y", "T"])


@pytest.mark.parametrize(
    "model", [BayesianFIR(20), make_pipeline(Lags(6), LinearRegression()), LinearRegression()]
)
def test_a_sensor_is_analysed_at_its_own_row_spacing(history, model):
    sensor = SoftSensor(model).fit(history[["T"]], history["y"])
    expected = LOOP.analyze(sensor.estimator_, sample_time=5.0)
    assert LOOP.analyze(sensor).sample_time == 5
    assert LOOP.analyze(sensor).peaks == pytest.approx(expected.peaks)
    assert LOOP.analyze(sensor.estimator_).peaks == pytest.approx(expected.peaks)
    in_hours = TABLE.assign(time_constant=TABLE["time_constant"] / 60, dead_time=TABLE["dead_time"] / 60)
    plant = LinearPlant.from_transfer_table(in_hours, inputs=["u"], outputs=["y"], time_unit="h")
    hourly = EstimatorLoop(plant, [PID("u", "y", 0.3, 20 / 60)], response_time=200 / 60)
    assert hourly.analyze(sensor).peaks == pytest.approx(expected.peaks, rel=1e-3)


def test_a_sensor_with_memory_and_no_timestamps_is_asked_for_its_spacing(history):
    rows = history.reset_index(drop=True)
    sensor = SoftSensor(BayesianFIR(20)).fit(rows[["T"]], rows["y"])
    with pytest.raises(InputError, match="sample_time="):
        LOOP.analyze(sensor)
    assert LOOP.analyze(sensor, sample_time=5).stable


def test_a_bias_update_removes_the_offset_and_the_sooner_the_more_often_it_comes():
    assert LOOP.analyze(ratio(0.5)).control_offset.loc["y", "disturbance d"] == pytest.approx(0.2)
    loops = [replace(LOOP, bias_update=BiasUpdate(every, 30, 0.5)) for every in (2000, 600, 100)]
    peaks = [each.control_peak(ratio(0.5)) for each in (LOOP, *loops)]
    assert peaks == sorted(peaks, reverse=True)
    assert not loops[1].analyze(ratio(0.5)).control_offset.any(axis=None)
    run = loops[1].simulate(ratio(0.5), [0, 200, 20_000], {"d": 1.0})
    assert run["y"].iloc[1] > 0.1
    assert_allclose(run[["y", "y estimate"]].iloc[-1], 0, atol=1e-6)


@pytest.mark.parametrize("sample_time", [None, 4.0])
@pytest.mark.parametrize("delay", [60, 2060])
@pytest.mark.parametrize("share", [0.99, 1.01])
def test_a_slow_update_is_stable_exactly_when_its_difference_equation_is(share, delay, sample_time):
    # Once the loop has settled, y = -k b, so each bias is (1 - k) times that in force at its sample.
    update, k = BiasUpdate(2000, delay), 2 * share
    loop = replace(LOOP, bias_update=update, controller=[PID("u", "y", 0.6, 20)])
    assert loop.analyze(ratio(0.5 / k), sample_time=sample_time).stable == (share < 1)


def test_updates_of_different_periods_are_judged_together():
    twin = TABLE.replace({"y": "z", "T": "S", "u": "v"})
    plant = LinearPlant.from_transfer_table(pd.concat([TABLE, twin]), inputs=["u", "v"], outputs=["y", "z"])
    updates = {"y": BiasUpdate(40, 15, 0.2), "z": BiasUpdate(1500, 60)}
    loop = EstimatorLoop(plant, [PID("u", "y", 0.3, 20), PID("v", "z", 0.6, 20)], bias_update=updates)
    for k, stable in [(1.98, True), (2.02, False)]:
        system = LinearSystem.static(np.diag([0.5, 0.5 / k]), ["T", "S"], ["y", "z"])
        assert np.isfinite(loop.control_peak(LinearModel(system, np.zeros(2), np.zeros(2)))) == stable


@pytest.mark.parametrize(
    "seed", [0, 7, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3, 4, 5, 6, 8, 9))]
)
def test_no_random_loop_with_a_bias_update_grows_at_a_corner_within_its_margin(random_case, seed):
    case, rng = random_case(seed, size=1, grouping="output"), np.random.default_rng(seed)
    case.table["dead_time_error"] = 0.0
    update = BiasUpdate(int(rng.choice([20, 60, 400])), int(rng.choice([5, 50])), rng.choice([0.5, 1.0]))
    loop = EstimatorLoop(case.plant, case.pids, input_uncertainty=0.0, response_time=400, bias_update=update)
    result = loop.analyze(case.estimator)
    assert result.stable == (case.growth_with_updates(case.table, update) < 1)
    for table in case.corners(0.95 * result.stability_margin) if result.stable else ():
        assert case.growth_with_updates(table, update) < 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BiasUpdate(0), "every"),
        (lambda: BiasUpdate(60, gain=1.5), "at most 1"),
        (lambda: replace(LOOP, bias_update=480), "must be a BiasUpdate"),
        (lambda: replace(LOOP, bias_update={"T": BiasUpdate(60)}), "no output named 'T'"),
        (lambda: replace(LOOP, bias_update=BiasUpdate(2)).analyze(sample_time=5), "more often"),
        (lambda: replace(LOOP, allowed_offset=-1), "negative"),
    ],
)
def test_faulty_settings_are_explained(make, message):
    with pytest.raises(InputError, match=message):
        make()
