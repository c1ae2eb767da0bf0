import json
from dataclasses import replace

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeRegressor

from softsensor import PCR, ModifiedBrosilowEstimator, cases, compare
from softsensor.comparison.on_model.candidates import for_study
from softsensor.comparison.on_model.verdict import study_verdict
from softsensor.datasets import make_calibration_set
from softsensor.plants import LinearPlant
from softsensor.preprocessing import Lags
from softsensor.robust import PID

TESTS = ["nominal_estimation", "robust_estimation", "robust_control"]


@pytest.fixture(scope="module")
def default():
    return compare()


def test_the_default_job_holds_the_reference_peaks():
    """The reference values are without sensor noise."""
    study = cases.column_a_study()
    quiet = replace(study, loop_settings={**study.loop_settings, "noise": 0.0}, model=None, scenario=None)
    expected = {"Modified Brosilow": 0.948, "Kalman K1": 0.958, "Kalman K4": 3.3, "Brosilow": 3.2}
    chosen = {name: for_study(study)[name] for name in expected}
    table = compare(chosen, study=quiet).table
    assert_allclose(table.robust_control[list(expected)], list(expected.values()), rtol=0.01)
    assert_allclose(table.loc["Brosilow", TESTS[:2]].astype(float), [14.10, 14.47], rtol=0.01)


@pytest.mark.slow
def test_the_default_ranking_agrees_with_the_closed_loop_and_with_the_paper(default):
    table = default.table
    assert {"PCR", "PLS", "Minimum loss", "SOC combination", "Best 5 sensors"} < set(table.index)
    assert table.index[0] == "Log-temperature PCR"
    ideal = np.hypot(table.lasting_ideal_yD, table.lasting_ideal_xB) / np.sqrt(2)
    # An independent calculation, on a grid of conditions and another draw of the calibration noise.
    assert_allclose(
        ideal[["Log-temperature PCR", "PCR", "Modified Brosilow"]], [12e-5, 59e-5, 65e-5], rtol=0.3
    )
    peak = table.robust_control
    assert peak["PCR"] < 1.15 * peak["Kalman K1"] and peak["Brosilow"] > 2 * peak["PCR"]
    assert (table.standing["PCR"], table.standing["Brosilow"]) == ("marginal", "misses")
    assert "too close to call" in " ".join(default.verdicts[0].cautions)


@pytest.mark.slow
def test_nothing_is_recommended_on_the_strength_of_its_own_model(default):
    row = default.table.loc["Modified Brosilow"]
    assert row.robust_control < 1 < row.robust_control_wrong_model and row.standing == "misses"
    assert row.lasting_wrong_model_yD > row.lasting_yD
    assert default.table.loc["PCR"].filter(like="wrong_model").isna().all()
    assert any("exact model" in each and "Modified Brosilow" in each for each in default.verdicts[0].cautions)


@pytest.mark.slow
def test_the_results_keep_the_released_keys_and_the_summary_is_narrow(default):
    results = json.loads(json.dumps(default.to_dict(), allow_nan=False))
    assert {"units", "exact_measurements", "loops", "estimators", "settings", "sources"} < set(results)
    assert {"rmse_yD", *TESTS, "stable", "standing", "notes", "stability_margin"} < set(results["table"][0])
    assert {"offset", "control_offset", "curves", "worst_combination"} < set(results["loops"]["PCR"])
    assert max(map(len, repr(default).splitlines()[1:])) <= 100


@pytest.mark.slow
@pytest.mark.parametrize("weight", [None, control.tf([0.5, 0.05], [1, 0])], ids=["default", "integrating"])
def test_no_figure_depends_on_where_the_band_starts(weight):
    study = replace(cases.column_a_study(), model=None, scenario=None)
    settings = [{**study.loop_settings, "control_weight": weight, "band": (low, 10)} for low in (1e-5, 0.1)]
    one, other = (compare([PCR(3)], study=replace(study, loop_settings=each)).table for each in settings)
    assert_allclose(one[TESTS], other[TESTS], rtol=1e-3)
    assert one.robust_control.item() < 1.1


@pytest.mark.slow
def test_the_leader_passes_and_is_as_accurate_as_it_says(default):
    leader = default.table.iloc[0]
    assert default.verdicts[0].headline.startswith(f"Use {leader.name}")
    assert leader.robust_control < 1 < leader.stability_margin
    runs = make_calibration_set(
        cases.column_a_study().model, "random", n_runs=2000, noise=0.1, random_state=9
    )
    best = default.best["yD"]
    errors = best.predict(runs[best.feature_names_in_]) - runs[["yD", "xB"]]
    assert_allclose((errors**2).mean() ** 0.5, leader[["rmse_yD", "rmse_xB"]].astype(float), rtol=0.15)


@pytest.mark.slow
def test_any_regressor_gets_a_row_that_says_what_happened():
    upside_down = TransformedTargetRegressor(
        PCR(3), func=np.positive, inverse_func=np.negative, check_inverse=False
    )
    estimators = {
        "tree": DecisionTreeRegressor(),
        "reversed": upside_down,
        "filter": make_pipeline(Lags(2), PCR(3)),
        "svr": SVR(),
    }
    result = compare({**estimators, "pcr": PCR(3)})
    table = result.table
    assert list(table.standing[["tree", "reversed", "filter"]]) == ["not analysed", "unstable", "failed"]
    assert "No μ-analysis" in table.notes["tree"]
    assert np.isinf(table.robust_control["reversed"])
    assert np.isfinite(table.rmse_yD[["tree", "svr", "pcr"]]).all()
    assert "The loop is unstable on" in " ".join(result.verdicts[0].cautions)
    assert "unstable" in result.html
    json.dumps(result.to_dict(), allow_nan=False)


def test_steady_gains_alone_get_the_steady_part():
    study = cases.column_a_study()
    plant = LinearPlant.from_gains(study.plant.gain(), inputs=["L", "V"], outputs=["yD", "xB"])
    quiet = dict.fromkeys(plant.measurements, 0.0)
    study = replace(study, plant=plant, model=None, kalman={}, noise=quiet, scenario=None)
    result = compare([PCR(3), ModifiedBrosilowEstimator(plant)], study=study)
    assert result.table[["rmse_yD", "rmse_xB"]].max().max() < 1e-12
    assert pd.isna(result.table[TESTS]).all().all()
    assert "steady gains only" in result.verdicts[0].cautions[0]
    assert "Robustness" not in result.html


@pytest.mark.slow
def test_an_integrating_plant_is_compared_and_a_free_output_is_named():
    names = {"inputs": ["u", "d"], "outputs": ["level", "flow", "m1", "m2"]}
    C = [[1, 0], [0, 1], [1, 0.5], [0.2, 1]]
    system = control.ss([[0, 0.1], [0, -1]], [[0, 0.1], [1, 0]], C, 0, **names)
    plant = LinearPlant.from_statespace(system, inputs=["u"], outputs=["level", "flow"])
    loop = {"controller": [PID("u", "level", 2.0, 20.0)], "response_time": 20.0}
    study = cases.Study.from_plant(plant, outputs=1.0, disturbances=0.1, noise=0.001, loop=loop)
    result = compare(study=study)
    assert result.table.stable[["PCR", "Kalman K1"]].all()
    assert result.table.standing["Brosilow"] == "failed"
    assert "leaves flow uncontrolled" in " ".join(result.verdicts[0].cautions)


@pytest.mark.slow
def test_a_scenario_that_reverses_a_flow_reaches_the_verdict(default):
    study = replace(cases.column_a_study(), scenario=cases.Scenario(20.0, {"yD": {1.0: 0.995}}, 0.0))
    cautions = " ".join(compare([PCR(3)], study=study).verdicts[0].cautions)
    assert "Look at the closed-loop responses" in cautions
    assert "is negative" in cautions
    assert "responses" not in " ".join(default.verdicts[0].cautions)


@pytest.mark.slow
def test_a_poor_leader_does_not_condemn_the_others(default):
    result = default._result
    first, *others = result.entries
    poor = replace(first, estimates=first.estimates + 1)
    assert "ranks first by μ, but" in study_verdict(replace(result, entries=(poor, *others))).headline
    assert study_verdict(replace(result, entries=(poor,))).headline.startswith("No estimator clearly")
