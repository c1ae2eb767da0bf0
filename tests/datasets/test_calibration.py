import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from softsensor.datasets import make_calibration_set
from softsensor.plants import BinaryColumn, LinearPlant

COLUMN = BinaryColumn()
PLANT = COLUMN.linearize()


def score_condition(runs):
    temperatures = runs[PLANT.measurements]
    values = np.linalg.svd(temperatures - temperatures.mean(), compute_uv=False)
    return values[0] / values[2]


@pytest.mark.parametrize("model", [COLUMN, PLANT])
def test_the_default_is_the_16_run_factorial(model):
    runs = make_calibration_set(model)
    assert list(runs.columns) == PLANT.signals
    varied = runs[["yD", "xB", "zF", "F"]].round(9)
    assert len(varied.drop_duplicates()) == 16
    assert_allclose([varied.min(), varied.max()], [[0.985, 0.005, 0.4, 0.8], [0.995, 0.015, 0.6, 1.2]])


def test_the_scores_have_the_published_condition():
    assert score_condition(make_calibration_set(PLANT)) == pytest.approx(4.722, abs=5e-4)


def test_an_open_loop_design_misses_the_weak_directions():
    runs = make_calibration_set(PLANT, open_loop=True)
    assert runs.L.nunique() == runs.V.nunique() == 2
    assert score_condition(runs) > 100
    assert (runs[["yD", "xB"]] - [0.99, 0.01]).abs().max().max() <= 0.005 + 1e-12


def test_space_filling_puts_one_run_in_each_stratum():
    runs = make_calibration_set(COLUMN, "space-filling", n_runs=20, spans={"zF": (0.4, 0.6), "xB": 0.005})
    assert sorted(((runs.zF - 0.4) / 0.01).astype(int)) == list(range(20))
    assert_allclose(runs.yD, 0.99)


def test_noise_is_seeded_and_only_where_asked():
    def draw(**options):
        return make_calibration_set(PLANT, "random", n_runs=300, random_state=4, **options)

    pd.testing.assert_frame_equal(draw(noise=0.1), draw(noise=0.1))
    errors = draw(noise=0.1) - draw()
    assert errors[PLANT.measurements].to_numpy().std() == pytest.approx(0.1, rel=0.03)
    assert not errors[PLANT.inputs + PLANT.outputs].any(axis=None)
    named = (draw(noise={"yD": 1e-3}) - draw()).any()
    assert list(named.index[named]) == ["yD"]


def test_spare_inputs_are_varied_too():
    gains = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 3)), list("yabcd"), ["u1", "u2", "w"])
    runs = make_calibration_set(LinearPlant.from_gains(gains, inputs=["u1", "u2"], outputs=["y"]))
    assert np.linalg.matrix_rank(runs[["u1", "u2", "w"]]) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": "factoral"}, "Did you mean 'factorial'"),
        ({"n_runs": 20}, "multiple of that"),
        ({"noise": -1}, "negative"),
        ({"spans": {"yD": 0.02}}, "infeasible"),
        ({"spans": {"zF": (0.6, 0.4)}}, "low, high"),
        ({"spans": {"yD": 0.001}, "open_loop": True}, "cannot specify 'yD'"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        make_calibration_set(COLUMN, **options)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"plant": BinaryColumn}, "plant must be"),
        ({"spans": ["yD"]}, "half-range"),
        ({"random_state": "seed"}, "random_state must be"),
    ],
)
def test_arguments_of_the_wrong_kind_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        make_calibration_set(**{"plant": COLUMN} | settings)
