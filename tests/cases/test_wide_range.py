import numpy as np
import pytest
from numpy.testing import assert_allclose

from softsensor import PCR, cases
from softsensor.datasets import make_calibration_set
from softsensor.plants import BinaryColumn

COLUMN = BinaryColumn()
TAGS, PRODUCTS = COLUMN.measurements, COLUMN.outputs
FRESH = cases.column_a_wide_range(1000, random_state=100)


def fitted(runs, estimator=None):
    return (estimator or cases.column_a_regressor()).fit(runs[TAGS], runs[PRODUCTS])


def error(model, runs=FRESH):
    impurities = [np.abs(np.asarray(Y) - [1, 0]) for Y in (model.predict(runs[TAGS]), runs[PRODUCTS])]
    return np.sqrt(np.mean(np.log(impurities[0] / impurities[1]) ** 2))


def test_the_runs_follow_their_distribution():
    logs = np.log([1 - FRESH.yD, FRESH.xB])
    assert_allclose(np.quantile(logs, [0, 0.5, 1]), np.log([0.003, 0.003 * 10**0.5, 0.03]), atol=0.08)
    exact = COLUMN.steady_state(yD=FRESH.yD, xB=FRESH.xB, zF=FRESH.zF)
    assert np.std((FRESH - exact)[TAGS].to_numpy()) == pytest.approx(0.1, rel=0.02)


@pytest.mark.parametrize(("count", "target"), [(32, 0.050), (200, 0.041)])
@pytest.mark.parametrize("seed", range(3))
def test_accuracy_lies_between_the_bayes_limit_and_the_target(count, target, seed):
    assert 0.032 < error(fitted(cases.column_a_wide_range(count, random_state=seed))) < target


def test_losing_any_temperature_costs_little():
    model, runs = fitted(cases.column_a_wide_range(random_state=0)), FRESH[:200]
    assert max(error(model, runs.assign(**{tag: np.nan})) for tag in TAGS) < 1.2 * error(model, runs)


def test_the_slope_does_not_depend_on_the_step_even_at_a_boiling_point():
    model = fitted(cases.column_a_wide_range(random_state=0))
    point = COLUMN.steady_state().assign(T41=COLUMN.boiling_points[0]).loc[[0] * 41, TAGS]
    slopes = [
        (model.predict(point + step * np.eye(41)) - model.predict(point)) / step for step in (1e-5, -1e-4)
    ]
    assert_allclose(*slopes, atol=1e-3 * np.abs(slopes[0]).max())


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_it_beats_pcr_between_the_levels_of_a_factorial(noise):
    runs = make_calibration_set(COLUMN, noise=noise, random_state=0)
    between = make_calibration_set(COLUMN, "random", n_runs=200, noise=noise, random_state=1)
    assert error(fitted(runs), between) < 0.7 * error(fitted(runs, PCR(3)), between)


@pytest.mark.parametrize("arguments", [{"n_runs": 0}, {"noise": -1}])
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        cases.column_a_wide_range(**arguments)
