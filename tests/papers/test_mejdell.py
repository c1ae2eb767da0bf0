"""Every finding of Mejdell and Skogestad's sections 5 and 6, and where ours part from the paper's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from softsensor.papers.mejdell import findings

pytestmark = pytest.mark.slow

STEADY, NOMINAL = "Estimation at 0.001 rad/min", "Nominal estimation, peak"
ROBUST, CONTROL = "Robust estimation, peak", "Robust control, peak"


@pytest.fixture(scope="module")
def found():
    results = findings()

    def titled(words):
        (match,) = [finding for finding in results if words in finding.title]
        return match

    return titled


def test_kalman_estimates_better_but_pcr_controls_as_well(found):
    finding = found("Figure 4, upper")
    estimation, control = (plot.data for plot in finding.curves)
    assert (estimation["Kalman K1"] < estimation["PCR"] / 2).loc[0.1:].all()
    assert np.ptp(finding.table[CONTROL]) < 0.1
    assert (control["PCR"] < control["Exact measurements"]).any()
    assert finding.agreement == "agrees"


def test_with_noise_the_two_still_control_as_well_as_exact_measurements(found):
    finding = found("Figure 4, lower")
    assert_allclose(finding.table[CONTROL][["PCR", "Kalman K1"]], [0.957, 0.964], atol=0.002)
    assert finding.table[NOMINAL]["Kalman K1"] < finding.table[NOMINAL]["PCR"] / 2
    assert finding.agreement == "agrees"


def test_the_estimate_follows_except_for_an_inverse_response(found):
    finding = found("Figure 5")
    assert (finding.table.idxmax() == "Feed composition").all() and finding.table.max(axis=None) < 0.002
    assert finding.agreement == "agrees"


def test_inputs_hardly_help_pcr_and_ruin_its_dynamics(found):
    finding = found("also reads the inputs")
    without, with_inputs = finding.table[NOMINAL].iloc[:2]
    assert without == pytest.approx(1.7, abs=0.05) and 15.5 < with_inputs < 19.5
    assert finding.agreement == "agrees"


def test_the_less_a_filter_trusts_the_inputs_the_better(found):
    finding = found("Figure 6")
    table = finding.table.loc[["K1", "K2", "K3", "K4"]]
    assert (table.diff().dropna() > 0).all(axis=None)
    assert table[ROBUST]["K4"] > 3 * table[NOMINAL]["K4"]
    assert finding.agreement == "agrees"


def test_brosilow_is_poor_with_any_number_of_sensors_and_a_lag_only_halves_its_error(found):
    finding = found("Figure 7")
    plain, lagged = finding.table.iloc[:4], finding.table.iloc[4]
    assert (plain[STEADY] < 0.2).all() and (finding.table[[NOMINAL, CONTROL]] > 5).all(axis=None)
    assert plain[NOMINAL].iloc[-1] > plain[NOMINAL].iloc[0]
    assert 1 < lagged[NOMINAL] < plain[NOMINAL].iloc[-1] / 2
    assert finding.agreement == "partly"


def test_one_percent_of_model_error_ruins_the_modified_estimator(found):
    finding = found("Figure 8")
    perfect, wrong = finding.table[NOMINAL]
    assert perfect == pytest.approx(1.736, rel=0.01) and 6 < wrong < 12
    assert finding.agreement == "agrees"


def test_more_temperatures_help(found):
    finding = found("Figure 9")
    assert_allclose(finding.table[STEADY].iloc[:4], [3.2, 0.9, 0.7, 0.4], atol=0.1)
    assert finding.table[STEADY].iloc[4:].is_monotonic_decreasing
    assert finding.agreement == "agrees"


def test_locations_matter_less_with_many_temperatures(found):
    finding = found("where the temperatures are")
    assert finding.table["Worst over best"].is_monotonic_decreasing and finding.agreement == "agrees"


def test_condition_numbers(found):
    assert_allclose(found("inverts").table["Computed"], [165.16, 321.67, 4.722], rtol=1e-4)


def test_open_loop_calibration_is_far_worse(found):
    finding = found("open-loop calibration")
    closed, opened = finding.table[[STEADY, "Condition of the scores"]].to_numpy()
    assert (opened > 10 * closed).all() and finding.agreement == "agrees"
