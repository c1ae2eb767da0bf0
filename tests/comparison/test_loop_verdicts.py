"""The lasting error, the wrong models, and what earns a pass, on plants small enough to check by hand."""

from functools import partial
from itertools import product
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.linear_model import LinearRegression

from softsensor import PCR, BayesianFIR, ModifiedBrosilowEstimator, SoftSensor, cases, compare
from softsensor.comparison.on_model.bench import Bench
from softsensor.comparison.on_model.candidates import for_study
from softsensor.comparison.on_model.entry import steady_estimates
from softsensor.comparison.on_model.fitted_sensors import judge_sensors
from softsensor.comparison.on_model.model_error import wrong_model
from softsensor.core.errors import InfeasibleError, InputError
from softsensor.datasets import make_calibration_set
from softsensor.plants import LinearPlant
from softsensor.report.on_model.fitted_sensors import SensorLoopReport
from softsensor.robust import PID, BiasUpdate, EstimatorLoop

SAMPLES = Path(__file__).resolve().parents[2] / "datasets" / "study"
PI = [PID("u", "y", 0.25, 10.0)]


def plant_of(*rows):
    columns = ["output", "input", "gain", "time_constant", "dead_time", "gain_error"]
    return LinearPlant.from_transfer_table(pd.DataFrame(rows, columns=columns), inputs=["u"], outputs=["y"])


def one_sensor(leak=0.0, error=0.0, delay=1.0):
    """The sensor reads twice the output, plus ``leak`` times the disturbance."""
    return plant_of(
        ("y", "u", 2, 10, delay, 0),
        ("y", "d", 1, 10, delay, 0),
        ("T", "u", 4, 10, 0, error),
        ("T", "d", 2 + leak, 10, 0, 0),
    )


def study_of(plant, controller=PI, noise=0.001, **loop):
    loop = {"controller": controller, "response_time": 60.0, **loop}
    return cases.Study.from_plant(plant, outputs=1.0, disturbances=1.0, noise=noise, loop=loop)


def half_the_sensor(signals):
    return signals[["T"]].to_numpy() / 2


def test_the_lasting_error_is_the_estimator_s_steady_error():
    in_service, ideal = Bench.of(study_of(one_sensor(leak=0.6), noise=0.1), None, 0).conditions.value
    assert_allclose(ideal.errors(half_the_sensor)[0].y, -0.3 * ideal.causes[:, 1], atol=1e-9)
    expected = -0.3 * ideal.causes[:, 1] - in_service.sensor_errors[:, 0] / 2
    assert_allclose(in_service.errors(half_the_sensor)[0].y, expected, atol=1e-9)
    assert in_service.sensor_errors.std() == pytest.approx(0.1, rel=0.25)


def test_a_controller_without_integral_action_leaves_its_own_offset():
    ideal = Bench.of(study_of(one_sensor(), control.tf(1.5, 1, 0)), None, 0).conditions.value[1]
    expected = (ideal.causes[:, 1] - ideal.setpoints[:, 0]) / (1 + 2 * 1.5)
    assert_allclose(ideal.errors(half_the_sensor)[0].y, expected, atol=1e-9)


def test_the_lasting_error_is_where_the_nonlinear_simulation_ends():
    study = cases.column_a_study()
    sensors, runs = study.plant.measurements, make_calibration_set(study.model, noise=0.1, random_state=0)
    pcr, ideal = PCR(3).fit(runs[sensors], runs[["yD", "xB"]]), Bench.of(study, None, 0).conditions.value[1]
    (errors,) = ideal.errors(partial(steady_estimates, pcr, sensors))
    k = int(errors.yD.abs().argmax())
    changes = pd.Series([*ideal.setpoints[k], *ideal.causes[k, 2:4]], ["yD", "xB", "F", "zF"])
    wanted = changes + study.plant.operating_point[changes.index]
    end = study.loop.simulate(pcr, [0, 4000], wanted.to_dict(), model=study.model, setpoint_lag=20).iloc[-1]
    assert_allclose(errors.iloc[k], (end - wanted)[["yD", "xB"]], atol=3e-6)


@pytest.mark.parametrize("step", [None, 2.0])
def test_a_wrong_model_has_the_stated_independent_errors(step):
    plant = cases.column_a_study().plant
    plant = plant if step is None else plant.discretize(step)
    errors = (wrong_model(plant, 0.05, (0, 1)).gain() / plant.gain() - 1).to_numpy()
    assert errors.std() == pytest.approx(0.05, rel=0.15)
    assert np.linalg.cond(errors) < 3


def test_the_allowed_offset_decides_between_a_pass_and_a_miss():
    study = study_of(one_sensor(leak=0.3))
    lenient, strict = (compare([PCR(1)], study=study, allowed_offset=share) for share in (0.3, 0.03))
    assert lenient.table.standing.item().startswith("passes") and lenient.verdicts[0].headline.startswith(
        "Use"
    )
    assert strict.table.standing.item() == "misses" and strict.verdicts[0].tone != "good"
    assert "no error in the gains" in " ".join(lenient.verdicts[0].cautions).lower()
    with pytest.raises(InputError, match="above 0 and below 1"):
        compare([PCR(1)], study=study, allowed_offset=0)


def test_frequent_samples_rescue_an_estimator_with_an_offset():
    study = study_of(one_sensor(leak=0.3), allowed_offset=0.03)
    scan = [row for row in compare([PCR(1)], study=study).to_dict()["sampling"] if row["estimator"] == "PCR"]
    peaks = [row["robust_control"] for row in scan]
    assert scan[0]["every"] is None and peaks[0] > 2 * peaks[-1]
    updated = study_of(one_sensor(leak=0.3), allowed_offset=0.03, bias_update=BiasUpdate(20.0))
    result = compare([PCR(1)], study=updated)
    assert result.table.standing.item().startswith("passes")
    # The error that the update removes must not read as a breach of what is allowed.
    lasting = result.verdicts[0].reasons[0]
    assert "The update removes that in y" in lasting and "Allowed" not in lasting


def test_a_gain_error_that_reverses_the_sensor_is_no_pass():
    result = compare([PCR(1)], study=study_of(one_sensor(error=5.0), input_uncertainty=0.0))
    row = result.table.iloc[0]
    assert row.stability_margin == pytest.approx(4 / 5, rel=0.02) and row.standing == "misses"
    assert "from u to T" in row.worst_combination and "from u to T" in result.html
    assert "destabilise" in result.verdicts[0].headline


@pytest.mark.slow
def test_each_estimator_gets_a_controller_of_its_own():
    """The sensor is 30 minutes ahead of the output, so its controller can be much faster."""
    result = compare([PCR(1)], study=study_of(one_sensor(delay=30.0), None))
    own, exact = result._result.entries[0].closed.loop, result._result.bench.exact.loop
    fitted = result.best["y"]
    assert own.control_peak(fitted) < 0.95 * exact.control_peak(fitted)
    assert result.to_dict()["loops"]["PCR"]["controller"][0]["gain"] == own.controller[0].gain


@pytest.mark.slow
def test_a_failure_to_tune_keeps_the_table(monkeypatch):
    def refuse(*_, **__):
        raise InfeasibleError("No stable PI control was found.")

    monkeypatch.setattr(EstimatorLoop, "tune", refuse)
    result = compare(study=study_of(one_sensor(), None))
    assert result.table.standing["PCR"] == "not analysed" and np.isfinite(result.table.lasting_y["PCR"])
    assert "No stable PI control" in result.table.notes["PCR"] and "No stable PI control" in result.html
    assert result.verdicts[0].tone != "good"


def test_the_simplest_of_a_tie_is_recommended():
    plant = one_sensor()
    result = compare(
        {"From the model": ModifiedBrosilowEstimator(plant), "From data": PCR(1)},
        study=study_of(plant, noise=0.1),
    )
    assert result.verdicts[0].headline.startswith("Use From data")
    assert "on a par with that of From the model" in result.verdicts[0].reasons[-1]


def test_kalman_filters_get_a_small_model_of_long_step_responses():
    steps = one_sensor(leak=0.5, delay=6.0).step_responses(np.arange(1.0, 121))
    plant = LinearPlant.from_step_responses(dict(steps.items()), inputs=["u"], outputs=["y"], sample_time=1)
    small = for_study(study_of(plant))["Kalman K1"].plant
    assert small.system.n_states < plant.system.n_states / 2
    assert_allclose(small.gain(), plant.gain(), rtol=1e-9)
    assert_allclose(small.frequency_response([0.1, 1]), plant.frequency_response([0.1, 1]), atol=1e-3)


def test_a_study_brings_its_own_candidates():
    gains = one_sensor().gain()
    plant = LinearPlant.from_gains(gains, inputs=["u"], outputs=["y"])
    study = cases.Study.from_plant(
        plant, outputs=1, disturbances=1, noise=0.01, extra_candidates={"Mine": LinearRegression()}
    )
    assert {"PCR", "Mine"} < set(compare(study=study).table.index)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 3, 5])
def test_what_passes_is_stable_at_every_corner(seed):
    rng = np.random.default_rng(seed)
    rows = [
        (
            response,
            cause,
            gain,
            rng.uniform(5, 30),
            rng.uniform(0, 8),
            abs(gain) * rng.uniform(0, 0.1 * seed) * (cause == "u"),
        )
        for response, cause in product(["y", "T1", "T2"], ["u", "d"])
        for gain in [rng.uniform(0.5, 3) * rng.choice([-1, 1])]
    ]
    plant = plant_of(*rows)
    study = study_of(plant, None, response_time=300.0, allowed_offset=0.8)
    result = compare([PCR(2), ModifiedBrosilowEstimator(plant)], study=study)._result
    names = [each.name for each in plant.uncertainty]
    robust = [each for each in result.entries if each.standing.startswith(("passes", "marginal"))]
    assert robust or seed > 1
    for entry, corner in product(robust, product([-1, 1], repeat=len(names))):
        real = plant.perturbed(dict(zip(names, corner, strict=True))).to_statespace()
        pid, s = entry.closed.loop.controller[0], control.tf("s")
        law = (
            pid.gain
            * (1 + 1 / (pid.integral_time * s))
            * (pid.derivative_time * s + 1)
            / (0.1 * pid.derivative_time * s + 1)
        )
        seen = control.ss([], [], [], np.atleast_2d(entry.estimator.coef_)) * real[1:, 0]
        assert control.feedback(seen * control.ss(law)).poles().real.max() < 0


@pytest.mark.slow
def test_shell_is_tuned_for_each_estimator_and_reports_its_margins():
    study = cases.load_study(SAMPLES / "shell.toml")
    result = compare([PCR(5), ModifiedBrosilowEstimator(study.plant)], study=study)
    assert result.table.stable.all() and result.table.worst_combination.str.contains("draw").all()
    assert (result.table.stability_margin[result.table.standing.str.startswith("passes")] > 1).all()


def logged(sign=1.0):
    """Five-minute rows in absolute units, while the study is in deviations."""
    rng, index = np.random.default_rng(0), pd.date_range("2025-01-01", periods=400, freq="5min")
    y = lfilter([0.3], [1, -0.9], rng.normal(size=400))
    X = pd.DataFrame({"T": 80 + sign * 2 * y + 0.01 * rng.normal(size=400), "P": rng.normal(size=400)}, index)
    return X, pd.Series(50 + y, index, name="y")


def test_sensors_from_data_are_judged_in_the_loop_at_their_own_spacing(tmp_path):
    X, y = logged()
    SoftSensor(LinearRegression()).fit(X, y).save(tmp_path / "sensor.json")
    sensors = {
        "reversed": SoftSensor(LinearRegression()).fit(*logged(-1.0)),
        "saved": SoftSensor.load(tmp_path / "sensor.json"),
        "filter": {"y": SoftSensor(BayesianFIR()).fit(X[["T"]], y)},
        "other target": SoftSensor(LinearRegression()).fit(X, y.rename("density")),
    }
    study = study_of(one_sensor())
    result = judge_sensors(sensors, study)
    assert [result.standing(name)[:6] for name in sensors] == ["unstab", "passes", "passes", "failed"]
    assert {each.analysis.sample_time for each in result.entries[:3]} == {5.0}
    assert result.caution("saved") is None and "monitoring only" in result.caution("reversed")
    assert "no model of P" in result.table.notes["saved"]
    assert "In the loop of" in SensorLoopReport(result).html


def test_a_sensor_that_leans_on_tags_outside_the_model_is_not_passed():
    X, y = logged()
    sensor = SoftSensor(LinearRegression()).fit(X, (y + 0.3 * X.P).rename("y"))
    result = judge_sensors({"leaning": sensor}, study_of(one_sensor()))
    assert result.standing("leaning") == "incomplete" and "not proven" in result.caution("leaning")
    with pytest.raises(InputError, match="the study has none of them"):
        judge_sensors({"stranger": SoftSensor(LinearRegression()).fit(X[["P"]], y)}, study_of(one_sensor()))
