"""Results have ids: reading one again changes nothing, and a wrong one can be undone without a trace."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from softsensor import PLS, BayesianFIR, InputError, SoftSensor
from softsensor.online.lab_update.laboratory import CORRECTABLE


@pytest.fixture(scope="module")
def log(plant_log):
    X, y, truth = plant_log(rows=1500, lag=0)
    return X, y.top, truth.top


@pytest.fixture(scope="module", params=[PLS(3), BayesianFIR(memory=4)], ids=["plain", "tracker"])
def fitted(log, request):
    X, y, _ = log
    return SoftSensor(request.param, 3).fit(X[:600], y[:600])


@pytest.fixture
def sensor(log, fitted):
    sensor = copy.deepcopy(fitted)
    sensor.catch_up(log[0][600:650])
    return sensor


def assert_alike(first, second, X, y):
    pd.testing.assert_frame_equal(first.results_, second.results_, check_exact=True)
    runs = [each.replay(X, y).to_frame() for each in (first, second)]
    pd.testing.assert_frame_equal(*runs, check_exact=True)


@pytest.mark.parametrize("error", [0.3, 5.0, 9999.0])
@pytest.mark.parametrize("remedy", ["correct", "redate", "retract"])
def test_a_wrong_result_leaves_no_trace(log, sensor, error, remedy):
    X, y, truth = log
    wrong, when = copy.deepcopy(sensor), X.index[642]
    wrong.add_result(truth[when] + error, X.index[631] if remedy == "redate" else when, sample_id="A1")
    if remedy != "retract":
        sensor.add_result(truth[when], when, sample_id="A1")
    # Later results are compared with estimates that the wrong one has moved, some of them with a tag dead.
    for each in (sensor, wrong):
        each.catch_up(X[650:720].assign(T3=X.T3[:690]), y[650:720])
    wrong = SoftSensor.loads(wrong.dumps())
    if remedy == "retract":
        assert [result.outcome for result in wrong.retract_result("A1")] == ["retracted"]
    else:
        assert wrong.add_result(truth[when], when, sample_id="A1").corrected
    assert_alike(sensor, wrong, X[720:800], y[720:800])


def test_a_result_can_be_corrected_long_after_its_row_is_forgotten(log):
    X, y, truth = log
    right = SoftSensor(BayesianFIR(memory=4), 3, max_age=10).fit(X[:500], y[:500])
    # So many results come first that the oldest are folded into the checkpoint on the way.
    right.catch_up(X[500:1100], y[500:1100])
    wrong, when = copy.deepcopy(right), X.index[1097]
    for each, error in ((right, 0), (wrong, 0.4)):
        each.add_result(truth[when] + error, when, sample_id=17)
        each.catch_up(X[1100:1400], y[1100:1400])
    assert CORRECTABLE <= len(right.results_) < 180
    wrong.add_result(truth[when], when, sample_id="17")
    assert_alike(right, wrong, X[1400:], y[1400:])


def test_reading_a_result_again_changes_nothing(log, sensor):
    X, y, truth = log
    when = X.index[642] + pd.Timedelta("20s")
    sensor.add_result(truth.iloc[642], when, sample_id="A1")
    before = sensor.dumps()
    assert sensor.add_result(truth.iloc[642], when, sample_id="A1").outcome == "duplicate"
    assert sensor.add_result(truth.iloc[642], X.index[642]).outcome == "duplicate"
    assert (
        sensor.add_result(round(y.iloc[590], 2), X.index[590], sample_id="trained on").outcome == "duplicate"
    )
    assert sensor.add_result(y.iloc[590] + 1, X.index[590]).outcome == "too late"
    assert sensor.dumps() == before


@pytest.mark.parametrize("ids", [[None] * 3, ["A"] * 3, ["A", "B", "C"]])
def test_three_wrong_entries_for_one_sample_are_no_shift(log, sensor, ids):
    X, _, truth = log
    before = sensor.peek(X.iloc[650])
    for sample_id, error in zip(ids, (3.0, 3.1, 3.2), strict=True):
        assert (
            sensor.add_result(truth.iloc[642] + error, X.index[642], sample_id=sample_id).outcome
            == "implausible"
        )
    assert sensor.peek(X.iloc[650]).estimate == before.estimate


def test_the_analyses_of_one_sample_share_its_id(plant_log):
    X, y, truth = plant_log()
    sensor = SoftSensor(PLS(3)).fit(X[:600], y[:600])
    sensor.catch_up(X[600:610])
    for target in ("top", "bottom"):
        sensor.add_result(truth[target].iloc[603], X.index[603], target, sample_id="A1")
    assert [result.target for result in sensor.retract_result("A1", "bottom")] == ["bottom"]
    assert list(sensor.results_.target) == ["top"]
    with pytest.raises(InputError, match="no result with the id 'A2'"):
        sensor.retract_result("A2")


def test_a_result_on_a_bad_row_counts(log, sensor):
    X = log[0]
    assert sensor.step(X.iloc[650].mask(np.arange(8) < 5)).status == "Bad"
    before = sensor.peek(X.iloc[651]).estimate["top"]
    result = sensor.add_result(sensor.state_.estimate["top"] + 0.2, X.index[650])
    assert result.outcome == "used"
    assert 0 < sensor.peek(X.iloc[651]).estimate["top"] - before < 0.2


def test_a_result_stamped_a_little_ahead_waits_for_its_row(log, sensor):
    X, _, truth = log
    later, when = copy.deepcopy(sensor), X.index[662] + pd.Timedelta("10s")
    assert sensor.add_result(truth.iloc[662] + 9, when, sample_id="A1").outcome == "pending"
    sensor.add_result(truth.iloc[662], when, sample_id="A1")
    assert sensor.state_.pending == 1
    for each in (sensor, later):
        each.catch_up(X[650:663])
    later.add_result(truth.iloc[662], when, sample_id="A1")
    assert_array_equal(sensor.replay(X[663:700]).estimate, later.replay(X[663:700]).estimate)


def test_a_table_of_results_corrects_and_retracts(log, sensor):
    X, y, truth = log
    results = pd.DataFrame(
        {"sampled": X.index[[610, 620]], "value": truth.iloc[[610, 620]].values, "sample_id": [1, 2]}
    )
    right, once = (
        copy.deepcopy(sensor),
        sensor.catch_up(X[:0], results=results.assign(value=results.value + 0.3)),
    )
    assert list(once.lab.sample_id) == ["1", "2"]
    again = sensor.catch_up(X[:0], results=results.assign(value=[results.value[0], np.nan]))
    assert list(again.lab.outcome) == ["used", "retracted"]
    right.catch_up(X[:0], results=results[:1])
    assert_alike(sensor, right, X[650:700], y[650:700])


def test_the_running_state_is_public(log, sensor):
    X, _, truth = log
    now = sensor.step(X.iloc[650])
    state = sensor.state_
    assert (state.time, state.row, state.estimate, state.reasons) == (X.index[650], 650, now.estimate, ())
    assert state.half_width["top"] == pytest.approx(now.upper["top"] - now.estimate["top"])
    sensor.add_result(truth.iloc[642] + 5, X.index[642])
    assert sensor.state_.last_sampled == {"top": X.index[642]}
    assert "far from the estimate" in sensor.state_.reasons[0]


def test_contributions_add_up_to_a_linear_estimate(log):
    X, y, _ = log
    sensor = SoftSensor(PLS(3)).fit(X[:600], y[:600])
    expected = sensor.estimator_.coef_.ravel() * (X.iloc[600] - X[:600].mean())
    assert_allclose(sensor.contributions(X.iloc[600]).top, expected)
    sensor.step(X.iloc[600])
    assert_allclose(sensor.contributions().top, expected)


def test_a_training_result_does_not_count_again_with_its_exact_time_and_other_digits(log, sensor):
    X, y, _ = log
    expected, time = sensor.replay(X[650:700]).estimate, y.index[580]
    # The training table had put it on the row after the sample was drawn.
    assert sensor.add_result(1.02 * y[time], time - pd.Timedelta("20s")).outcome == "too late"
    assert_array_equal(sensor.replay(X[650:700]).estimate, expected)
