import numpy as np
import pandas as pd
import pytest

from softsensor.datasets import make_historian
from softsensor.historian import find_faults, prepare
from softsensor.plants import BinaryColumn


@pytest.fixture(scope="module")
def history():
    return make_historian(days=4, lab_every="1h", random_state=0)


def test_the_truth_follows_the_stiff_solver_given_the_same_flows(history):
    truth = history.truth.iloc[:150].reset_index(drop=True)
    expected = BinaryColumn().simulate(
        truth.index, {name: truth[name].to_dict() for name in ("L", "V", "F", "zF")}
    )
    assert np.ptp(truth["xB"]) > 1e-4
    np.testing.assert_allclose(truth[["yD", "xB"]], expected[["yD", "xB"]], atol=0.01 * np.ptp(truth["xB"]))


def test_feedback_keeps_both_products_near_their_specification(history):
    impurities = np.column_stack([1 - history.truth["yD"], history.truth["xB"]])
    assert 0.002 < impurities.min() < impurities.max() < 0.04


def test_the_record_has_the_stated_errors(history):
    assert (history.tags["T12"] - history.truth["T12"]).diff().std() / np.sqrt(2) == pytest.approx(
        0.05, rel=0.05
    )
    ratios = history.lab["xB"] / history.truth["xB"][history.lab.index]
    wrong = history.faults.set_index("kind").loc["wrong result", "start"]
    assert ratios[wrong] > 2
    assert np.log(ratios.drop(wrong)).std() == pytest.approx(0.02, rel=0.25)
    assert (
        (history.lab["result time"] - history.lab.index)
        .between(pd.Timedelta("84min"), pd.Timedelta("156min"))
        .all()
    )


def test_the_faults_that_are_put_in_are_found(history):
    found = find_faults(history.tags)
    flags = {
        "frozen": found.frozen,
        "spike": found.spikes,
        "interpolated": found.interpolated,
        "outage": history.tags.isna(),
    }
    for kind, flagged in flags.items():
        fault = history.faults.set_index("kind").loc[kind]
        assert flagged.loc[fault.start : fault.end, fault.tag].all()


def test_it_goes_straight_into_prepare(history):
    prepared = prepare(history.tags, history.lab, targets="xB")
    assert list(prepared.arrivals["xB"].dropna()) == list(history.lab["result time"])
    assert prepared.units["xB"] == "mol/mol"


@pytest.mark.parametrize("column", [BinaryColumn(flow_dynamics=True), BinaryColumn(25, 12, 2.0, "linear")])
def test_other_columns_without_noise_or_faults(column):
    history = make_historian(column, days=1, every="5min", noise=0, drift=0, faults=False, random_state=1)
    temperatures = history.tags.filter(like="T")
    pd.testing.assert_frame_equal(temperatures, history.truth[temperatures.columns])
    assert history.faults.empty
    assert history.truth["xB"].between(0.001, 0.06).all()


@pytest.mark.parametrize(
    "options", [{"days": 0}, {"every": "90s"}, {"noise": -1}, {"lab_every": 4}, {"column": "A"}]
)
def test_bad_settings(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make_historian(**options)
