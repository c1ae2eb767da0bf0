"""Plants from transfer tables and step-response coefficients, against their closed forms."""

import pickle
from dataclasses import replace

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from softsensor.core.errors import InputError, ModelWarning
from softsensor.core.lti.connection import pade
from softsensor.core.lti.delays import pade_order
from softsensor.plants import BinaryColumn, LinearPlant, UncertainParameter

COLUMNS = (
    "output input gain time_constant dead_time time_constant_2 lead gain_error dead_time_error error_group"
)
TABLE = pd.DataFrame(
    [
        ["y", "u", 2.0, 30, 12.5, 5, -4, 0.5, 2, "load"],
        ["y", "d", -1.0, 20, 7, None, None, 0.2, None, None],
        ["T", "u", 5.0, 8, 1, None, 20, 1.0, None, "load"],
        ["T", "d", 0.0, 3, 0, None, None, 0.1, None, None],
    ],
    columns=COLUMNS.split(),
)
ROLES = {"inputs": ["u"], "outputs": ["y"]}
W = np.array([1e-3, 0.05, 0.7, 9.0])
S = 1j * W


def closed_form(load=0.0, yd=0.0, Td=0.0):
    first = (2 + 0.5 * load) * (1 - 4 * S) * np.exp(-(12.5 + 2 * load) * S) / (30 * S + 1) / (5 * S + 1)
    rows = [
        [first, (-1 + 0.2 * yd) * np.exp(-7 * S) / (20 * S + 1)],
        [(5 + load) * (20 * S + 1) * np.exp(-S) / (8 * S + 1), 0.1 * Td / (3 * S + 1)],
    ]
    return np.moveaxis(np.array(rows), 2, 0)


@pytest.fixture(scope="module")
def plant():
    return LinearPlant.from_transfer_table(TABLE, **ROLES)


def test_a_table_has_its_exact_response_gains_and_roles(plant):
    assert (plant.disturbances, plant.measurements) == (["d"], ["T"])
    assert_allclose(plant.frequency_response(W), closed_form(), atol=1e-12)
    assert_allclose(plant.gain(), [[2, -1], [5, 0]], atol=1e-12)
    assert_allclose(plant.system.frequency_response(W[:3]), closed_form()[:3], rtol=0.03, atol=1e-12)
    assert_allclose(plant.gain_errors(), [[0.5, 0.2], [1, 0.1]])
    assert_allclose(pickle.loads(pickle.dumps(plant)).frequency_response(W), closed_form(), atol=1e-12)
    assert len(repr(plant).splitlines()) == len(repr(plant.system).splitlines()) == 1


def test_errors_move_the_gains_and_dead_times_of_their_group(plant):
    errors = {"load": -0.7, "gain from d to y": 1, "gain from d to T": -1}
    assert [each.name for each in plant.uncertainty] == list(errors)
    assert_allclose(plant.perturbed(errors).frequency_response(W), closed_form(-0.7, 1, -1), atol=1e-12)


def test_sampling_keeps_dead_times_that_are_no_whole_samples(plant):
    times = 3.0 * np.arange(30)
    exact = np.where(times > 7, -1 + np.exp(-(times - 7) / 20), 0)
    assert_allclose(plant.step_responses(times)["y", "d"], exact, atol=1e-12)
    sampled = plant.discretize(3.0)
    assert_allclose(sampled.step_responses(times), plant.step_responses(times), atol=1e-10)
    assert_allclose(sampled.system.simulate(np.tile([0, 1.0], (30, 1)))[0][:, 0], exact, atol=1e-10)


def test_new_roles_keep_the_dead_times_and_a_new_system_drops_them(plant):
    swapped = replace(plant, inputs=["d"], disturbances=["u"], measurements=[], operating_point=0)
    assert_allclose(swapped.frequency_response(W), closed_form()[:, :1, ::-1], atol=1e-12)
    assert len(swapped.uncertainty) == 2
    doubled = replace(plant, system=replace(plant.system, C=2 * plant.system.C, D=2 * plant.system.D))
    assert_allclose(doubled.frequency_response(W[:1]), 2 * closed_form()[:1], atol=1e-8)


def test_responses_that_integrate_share_their_integrators():
    rows = [
        ("level", "in", 0.2, 0, 3),
        ("level", "out", -0.2, 2, 1),
        ("dP", "in", 0.4, 5, 0),
        ("dP", "out", -0.4, 0, 6),
    ]
    table = pd.DataFrame(rows, columns=COLUMNS.split()[:5]).assign(integrating="yes")
    plant = LinearPlant.from_transfer_table(table, inputs=["in"], outputs=["level"])
    assert np.sum(np.abs(plant.system.poles()) < 1e-9) == 1
    assert np.sum(np.abs(plant.discretize(0.7).system.poles() - 1) < 1e-9) == 1
    assert_allclose(plant.system.frequency_response(W[:2]), plant.frequency_response(W[:2]), rtol=1e-4)
    assert_allclose(plant.step_responses([2, 13])["level", "in"], [0, 2])


def test_cells_and_headings_are_read_as_people_type_them():
    typed = {
        "CV": "y ",
        "MV": "u",
        "Gain": "\N{MINUS SIGN}2,5",
        "Time constant (min)": "30",
        "Deadtime [s]": "240",
    }
    rows = [{**typed, "Gain error": "±20 %", "Remarks": "test of May"}, dict.fromkeys(typed, "")]
    plant = LinearPlant.from_transfer_table(rows, **ROLES)
    assert_allclose(plant.frequency_response(W).ravel(), -2.5 * np.exp(-4 * S) / (30 * S + 1))
    assert plant.gain_errors().squeeze() == 0.5
    arrow = pytest.importorskip("pyarrow").Table.from_pandas(TABLE)
    assert_allclose(
        LinearPlant.from_transfer_table(arrow, **ROLES).frequency_response(W), closed_form(), atol=1e-12
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.drop(columns=["dead_time", "dead_time_error"]), "no column 'dead_time'"),
        (TABLE.rename(columns={"gain_error": "gain_eror"}), "Name it 'gain_error'"),
        (TABLE.rename(columns={"dead_time": "dead_time (samples)"}), "cannot be converted"),
        (pd.concat([TABLE, TABLE[:1]]), "from u to y has two rows"),
        (TABLE.assign(gain=[1, None, 1, 1]), "gain from d to y is empty"),
        (TABLE.assign(dead_time=-1), "cannot be negative"),
        (TABLE.assign(lead="soon"), "'soon'; give a number"),
        (TABLE.assign(integrating="perhaps"), "yes or no"),
        (TABLE.assign(time_constant=0), "no time constant"),
        (TABLE[:0], "no rows"),
        ("model.csv", "read_csv"),
    ],
)
def test_a_faulty_table_is_refused_with_the_place(table, message):
    with pytest.raises(InputError, match=message):
        LinearPlant.from_transfer_table(table, **ROLES)


@pytest.mark.parametrize("lag", [0.01, 1.0, 30.0])
def test_the_order_of_a_pade_approximant_meets_its_phase_error(lag):
    found = pade(1.0, pade_order(lag, 1e-6)).frequency_response(lag).item()
    assert abs(found - np.exp(-1j * lag)) < 1e-6


TIMES = 2.0 * np.arange(1, 41)
CURVES = {("y", "u"): 2 * -np.expm1(-np.maximum(TIMES - 6, 0) / 9), ("T", "u"): np.expm1(-TIMES[:25] / 4)}
LONG = pd.DataFrame(
    [
        (i, j, time, value)
        for (i, j), each in CURVES.items()
        for time, value in zip(TIMES, each, strict=False)
    ],
    columns=["output", "input", "time", "value"],
)
WIDE = LONG.pivot_table("value", "time", ["output", "input"], sort=False)
LAYOUTS = {
    "mapping": (CURVES, 2),
    "long": (LONG.sample(frac=1, random_state=0), None),
    "two headings": (WIDE, None),
    "slashes": (WIDE.set_axis(["y/u", "T/u"], axis=1).reset_index(drop=True), 2),
    "rows with times": (WIDE.T, None),
    "numbered rows": (WIDE.T.set_axis([f"S{k}" for k in range(1, 41)], axis=1).assign(note="x"), 2),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_step_response_coefficients_are_reproduced_in_every_layout(layout):
    table, step = LAYOUTS[layout]
    plant = LinearPlant.from_step_responses(table, sample_time=step, **ROLES)
    assert plant.sample_time == 2
    for element, values in CURVES.items():
        assert_allclose(plant.step_responses(TIMES[: len(values)])[element], values, atol=1e-12)
        assert plant.gain().loc[element] == pytest.approx(values[-1])


def test_a_ramp_goes_on_and_is_pointed_out_if_it_was_not_named():
    curves = {("y", "u"): [0, 0.1, 0.3, 0.5], ("T", "u"): [1, 2, 2]}
    plant = LinearPlant.from_step_responses(curves, sample_time=1, integrating=["y"], **ROLES)
    assert_allclose(plant.step_responses([2, 4, 10]), [[0.1, 2], [0.5, 2], [1.7, 2]], atol=1e-12)
    with pytest.warns(ModelWarning, match="'u to y' are still moving"):
        LinearPlant.from_step_responses(curves, sample_time=1, **ROLES)


def test_coefficients_need_even_times():
    with pytest.raises(InputError, match="sample_time"):
        LinearPlant.from_step_responses(CURVES, **ROLES)
    with pytest.raises(InputError, match="must be 2 apart"):
        LinearPlant.from_step_responses(LONG.drop(index=5), sample_time=2, **ROLES)


def test_a_gain_error_scales_an_element_of_a_state_space_plant():
    plant = BinaryColumn().linearize()
    uncertain = plant.with_gain_errors(0.1 * plant.gain(["yD", "T8"], ["L"]))
    expected = plant.frequency_response(W)
    expected[:, 0, 0] *= 0.9
    assert_allclose(
        uncertain.perturbed({"gain from L to yD": -1}).frequency_response(W), expected, atol=1e-10
    )


def test_an_error_in_a_gain_of_zero_is_a_lag():
    system = control.tf([[[3, 0]]], [[[10, 7, 1]]], inputs=["u"], outputs=["y"])
    plant = LinearPlant.from_statespace(system, **ROLES)
    moved = replace(plant, uncertainty=[UncertainParameter("e", {("y", "u"): 0.3})]).perturbed({"e": 1})
    assert_allclose((moved.frequency_response(W) - plant.frequency_response(W)).ravel(), 0.3 / (5 * S + 1))
    with pytest.raises(InputError, match="no input or disturbance named 'v'"):
        replace(plant, uncertainty=[UncertainParameter("e", {("y", "v"): 0.3})])


def test_a_system_with_no_time_base_is_asked_about():
    with pytest.raises(InputError, match="dt=None"):
        LinearPlant.from_statespace(control.ss(0.5, 1, 1, 0, None, inputs="u", outputs="y"), **ROLES)


def test_the_plot_has_a_panel_for_each_element(plant):
    panels = plant.plot().axes
    assert len(panels) == 4
    assert panels[0].lines[-1].get_ydata()[-1] == pytest.approx(2, rel=0.05)
