"""Dynamic compensation of a static estimator, from a plant and from rows."""

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

from softsensor.core.errors import InputError
from softsensor.datasets import make_calibration_set
from softsensor.estimators.lead_lag import LeadLagEstimator
from softsensor.plants import LinearPlant

RNG = np.random.default_rng(0)
TAGS = pd.DataFrame(lfilter([1], [1, -0.8], RNG.normal(size=(1500, 2)), axis=0), columns=["T1", "T2"])


@parametrize_with_checks([LeadLagEstimator()], xfail_strict=True)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_feature_names():
    check_dataframe_column_names_consistency("LeadLagEstimator", LeadLagEstimator())


def test_a_plant_gives_the_ratio_of_the_two_responses():
    s = control.tf("s")
    late = control.tf(*control.pade(27, 8))
    system = control.combine_tf(
        [[4 * late / (50 * s + 1)], [2 / (9 * s + 1)]], inputs="u", outputs=["y", "T"]
    )
    plant = LinearPlant.from_statespace(system, inputs=["u"], outputs=["y"])
    runs = make_calibration_set(plant)
    model = LeadLagEstimator(LinearRegression(), plant).fit(runs[["T"]], runs["y"])
    assert_allclose(model.compensation_.loc["y"], [9, 50, 27], rtol=0.02)
    wanted = 2 * (0.45j + 1) * np.exp(-27 * 0.05j) / (2.5j + 1)
    assert_allclose(model.model_.system.frequency_response(0.05).item(), wanted, rtol=0.01)
    assert_allclose(model.predict(runs[["T"]]), runs["y"], atol=1e-9)


def test_sparse_samples_give_the_lag_and_delay_of_each_target():
    pole = np.exp(-2 / 16)
    slow = lfilter([0] * 7 + [1 - pole], [1, -pole], 3 * TAGS.T1 - TAGS.T2)
    truth = pd.DataFrame({"slow": slow, "prompt": TAGS.T2})
    samples = (truth + 0.02 * RNG.normal(size=truth.shape)).iloc[:1000:10].reindex(range(1000))
    model = LeadLagEstimator(sample_time=2.0).fit(TAGS[:1000], samples)
    assert_allclose(model.compensation_, [[0, 16, 14], [0, 0, 0]], atol=0.5)
    assert np.abs(model.predict(TAGS) - truth)[1000:].max(axis=None) < 0.1


def test_given_settings_have_the_textbook_step_response():
    step = pd.DataFrame({"T": np.repeat([0.0, 1.0], [5, 400])})
    model = LeadLagEstimator(LinearRegression(), lead=30, lag=20, delay=4).fit(step, step["T"])
    response = (model.predict(step) - model.intercept_) / model.coef_
    assert_allclose(response[:9], 0, atol=1e-12)
    assert_allclose(response[9:], 1 + 0.5 * np.exp(-np.arange(1, 397) / 20))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lead": 3, "lag": 0}, "A lead needs a lag"),
        ({"delay": -1}, "delay is negative"),
        ({"estimator": DecisionTreeRegressor(), "lead": 0, "lag": 0}, "not static and linear"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        LeadLagEstimator(**settings).fit(TAGS, TAGS.T1)
