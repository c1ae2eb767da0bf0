import numpy as np
import pytest
from scipy.signal import lfilter

from softsensor.comparison.on_data.bootstrap import improvement


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_equal_estimators_are_seldom_told_apart(memory):
    errors = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(200, 2, 300)))
    false_alarms = np.mean([improvement(a, b, 0).is_clear for a, b in errors])
    assert 0.02 < false_alarms < 0.15


def test_a_real_difference_is_found_and_measured():
    found = [improvement(0.7 * a, b, 0) for a, b in np.random.default_rng(1).normal(size=(100, 2, 300))]
    assert all(each.is_clear for each in found)
    assert np.mean([each.value for each in found]) == pytest.approx(0.3, abs=0.015)
    assert 0.85 <= np.mean([each.low < 0.3 < each.high for each in found]) < 0.99


@pytest.mark.parametrize("errors", [np.arange(50.0), np.zeros(50), np.ones(2)])
def test_identical_errors_are_a_tie(errors):
    assert not improvement(errors, errors, 0).is_clear


def test_errors_that_differ_only_by_rounding_are_a_tie():
    errors = np.random.default_rng(2).normal(size=200)
    found = improvement(errors * (1 + 1e-12), errors, 0)
    assert not found.is_clear
    assert "-0%" not in str(found)
