"""Which outputs can be held, the delay in a model, and steady states whatever the units."""

from dataclasses import replace

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from softsensor import PCR, MinimaxEstimator
from softsensor.core.lti.connection import from_impulse_response
from softsensor.core.lti.system import LinearSystem
from softsensor.datasets import make_calibration_set
from softsensor.plants import BinaryColumn, KaibelColumn, LinearPlant
from softsensor.plants.controllability import controllability
from softsensor.robust import PID, EstimatorLoop

s = control.tf("s")
LAG = 1 / (10 * s + 1)


def plant_of(entries, n_inputs=None, n_outputs=None):
    """Name the first columns u and the rest d, and the first rows y and the rest T."""
    system = LinearSystem.from_control(control.combine_tf(entries))
    p, m = system.D.shape
    u, d, y, T = (
        [f"{letter}{i + 1}" for i in range(count)]
        for letter, count in zip(
            "udyT", (n_inputs or m, m - (n_inputs or m), n_outputs or p, p - (n_outputs or p)), strict=True
        )
    )
    return LinearPlant(replace(system, inputs=u + d, outputs=y + T), u, d, T, y)


def in_units(plant, causes, responses):
    system, rows = plant.system, np.array(responses)[:, None]
    scaled = replace(system, B=system.B / causes, C=rows * system.C, D=rows * system.D / causes)
    return replace(plant, system=scaled)


def late(gain, time_constant, dead_time):
    return gain / (time_constant * s + 1) * control.tf(*control.pade(dead_time, 4))


WOOD_BERRY = plant_of([[late(12.8, 16.7, 1), late(-18.9, 21, 3)], [late(6.6, 10.9, 7), late(-19.4, 14.4, 3)]])


@pytest.mark.parametrize(
    ("plant", "delay"),
    [
        (plant_of([[late(2, 10, 3)]]), 3),
        (plant_of([[(1 - 4 * s) * LAG**2]]), 8),
        (plant_of([[(1 + 4 * s) * LAG**2]]), 0),
        (plant_of([[(1 + 200 * s) * LAG**2, 0.1 * LAG], [0.1 * LAG, LAG]]), 0),
        (plant_of([[control.tf([1], [1, -0.9, 0, 0, 0, 0, 0], 0.5)]]), 2.5),
        # The determinant's dead time is 1 + 3, for two loops; Padé approximants shift it a little.
        (WOOD_BERRY, 2),
        (in_units(WOOD_BERRY, [1e7, 1e-6], [1e-8, 1e5]), 2),
        (BinaryColumn().linearize(), 0),
    ],
    ids=["dead time", "inverse response", "lead", "slow lead", "discrete", "Wood-Berry", "units", "column A"],
)
def test_the_delay_in_a_model(plant, delay):
    found = controllability(plant)
    assert found.delay == pytest.approx(delay, rel=0.03, abs=1e-6)
    assert list(found.outputs) == plant.outputs


@pytest.mark.slow
def test_wood_and_berrys_column_gets_a_loop_that_its_dead_times_allow():
    loop = EstimatorLoop(WOOD_BERRY)
    # Luyben's biggest-log-modulus tuning.
    published = replace(loop, controller=[PID("u1", "y1", 0.375, 8.29), PID("u2", "y2", -0.075, 23.6)])
    ours, theirs = (each.analyze().peaks["robust_control"] for each in (loop.tune(), published))
    assert ours < 1.1 < theirs


@pytest.mark.parametrize(
    "entries",
    [
        [[LAG, 2 * LAG], [2 * LAG, 4 * LAG]],
        [[LAG, 2 / (s + 1)], [2 / (3 * s + 1), 4 * LAG]],
        [[0 * LAG, 0 * LAG], [2 * LAG, 4 * LAG]],
    ],
    ids=["always", "at steady state", "no effect"],
)
def test_a_singular_plant_gets_one_loop_and_a_calibration_set(entries):
    plant = plant_of(entries)
    assert len(controllability(plant).outputs) == 1
    assert np.linalg.matrix_rank(make_calibration_set(plant)[plant.inputs]) == 2
    with pytest.warns(UserWarning, match=r"leaves 'y\d' free"):
        loop = EstimatorLoop(plant).tune(form="PI")
    assert loop.analyze().peaks["robust_control"] < 1


def test_the_kaibel_column_holds_three_purities_at_its_optimum_and_four_away_from_it():
    column = KaibelColumn()
    # The slow zero is on the unstable side at the default boilup, and on the stable side at the lower one.
    for optimal in (column, KaibelColumn(nominal={"V": 2})):
        assert len(controllability(optimal.linearize()).outputs) == 3
    assert len(controllability(column.linearize(RL=0.26, S1=0.23)).outputs) == 4


def test_steady_states_do_not_depend_on_units():
    plant = plant_of([[LAG, -0.999 * LAG, 0.3 * LAG], [LAG, -1.001 * LAG, 0.3003 * LAG]])
    causes, responses = np.array([1e8, 1e-7, 1.0]), np.array([1e-9, 1e6])
    for given in ({"y1": 1.0, "y2": -1.0}, {"y1": 1.0, "y2": -1.0, "u3": 2.0}):
        factors = pd.Series([*causes, *responses], plant.signals)
        other = in_units(plant, causes, responses).steady_state(
            **{k: v * factors[k] for k, v in given.items()}
        )
        assert_allclose(other / factors, plant.steady_state(**given), rtol=1e-6)


@pytest.mark.parametrize("sample_time", [None, 0.5])
def test_an_integrating_plant_rests_where_its_inputs_balance(sample_time):
    # A level y that integrates u - 2 d, and a sensor that reads the level and the flow.
    system = LinearSystem(
        [[0, 1], [0, -0.2]], [[0, -2], [0.2, 0]], [[1, 0], [3, 1]], np.zeros((2, 2)), ["u", "d"], ["y", "T"]
    )
    system = system.discretize(sample_time) if sample_time else system
    plant = LinearPlant.from_statespace(system, inputs=["u"], outputs=["y"])
    assert_allclose(plant.steady_state(y=5, d=1), [[2, 1, 5, 17]])
    runs = make_calibration_set(plant)
    assert_allclose(runs["T"], 3 * runs["y"] + 2 * runs["d"])
    with pytest.raises(ValueError, match="stop the plant drifting"):
        plant.steady_state(u=1)


def test_estimators_have_no_offset_when_a_spare_input_moves():
    rng = np.random.default_rng(0)
    lags = [[rng.normal() / (rng.uniform(1, 10) * s + 1) for _ in range(4)] for _ in range(7)]
    plant = plant_of(lags, n_inputs=3, n_outputs=1)
    runs, anywhere = make_calibration_set(plant), plant.steady_state(u1=1, u2=-2, u3=0.5, d1=1)
    for estimator in (PCR(4), MinimaxEstimator(EstimatorLoop(plant).tune(form="PI"))):
        estimator.fit(runs[plant.measurements], runs["y1"])
        assert_allclose(estimator.predict(anywhere[plant.measurements]), anywhere["y1"], rtol=1e-6)


def test_an_inverse_response_in_a_step_response_model_is_no_singularity():
    smooth = plant_of([[(1 - 15 * s) * LAG**2, 0.1 * LAG], [0.1 * LAG, LAG]]).system.discretize(1)
    taps = [smooth.D, *(smooth.C @ np.linalg.matrix_power(smooth.A, k) @ smooth.B for k in range(80))]
    plant = LinearPlant(from_impulse_response(np.array(taps), 1.0), ["u0", "u1"], [], [], ["y0", "y1"])
    found = controllability(plant)
    assert len(found.outputs) == 2 and found.delay == pytest.approx(15, rel=0.1)
