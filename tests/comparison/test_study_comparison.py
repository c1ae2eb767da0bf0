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
from softsensor.comparison.on_model.verdict import study_verdict
from softsensor.datasets import make_calibration_set
from softsensor.plants import LinearPlant
from softsensor.preprocessing import Lags
from softsensor.robust import PID

TESTS = ["nominal_estimation", "robust_estimation", "robust_control"]


@pytest.fixture(scope="module")
def default():
    return compare()


def test_the_default_job_holds_the_reference_peaks(default):
    expected = {
        "Modified Brosilow": [1.736, 1.775, 0.959],
        "Brosilow": [14.10, 14.47, 9.68],
        "Kalman K1": [0.182, 0.530, 1.037],
        "Kalman K2": [0.645, 0.859, 3.495],
        "Kalman K3": [0.826, 1.197, 4.395],
        "Kalman K4": [0.909, 4.269, 10.25],
    }
    assert_allclose(default.table.loc[list(expected), TESTS], list(expected.values()), rtol=0.01)
    assert {"PCR", "PLS", "Minimum loss", "SOC combination", "Best 5 sensors"} < set(default.table.index)
    assert default.table.stable.all()


def test_the_leader_passes_every_test_and_is_as_accurate_as_it_says(default):
    leader = default.table.iloc[0]
    assert leader.name in default.verdicts[0].headline
    assert (leader[TESTS] < 1).all()
    runs = make_calibration_set(
        cases.column_a_study().model, "random", n_runs=2000, noise=0.1, random_state=9
    )
    best = default.best["yD"]
    errors = best.predict(runs[best.feature_names_in_]) - runs[["yD", "xB"]]
    assert_allclose((errors**2).mean() ** 0.5, leader[["rmse_yD", "rmse_xB"]].astype(float), rtol=0.15)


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


def test_a_scenario_that_reverses_a_flow_reaches_the_verdict(default):
    study = replace(cases.column_a_study(), scenario=cases.Scenario(20.0, {"yD": {1.0: 0.995}}, 0.0))
    cautions = " ".join(compare([PCR(3)], study=study).verdicts[0].cautions)
    assert "Look at the closed-loop responses" in cautions
    assert "is negative" in cautions
    assert "responses" not in " ".join(default.verdicts[0].cautions)


def test_a_poor_leader_does_not_condemn_the_others(default):
    result = default._result
    first, *others = result.entries
    poor = replace(first, estimates=first.estimates + 1)
    assert "ranks first by μ, but" in study_verdict(replace(result, entries=(poor, *others))).headline
    assert study_verdict(replace(result, entries=(poor,))).headline.startswith("No estimator clearly")
