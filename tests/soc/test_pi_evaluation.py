import pickle

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from softsensor import cases
from softsensor.core.lti.system import LinearSystem
from softsensor.papers.klemets import SCALES, TABLE_2
from softsensor.plants import BinaryColumn, LinearPlant
from softsensor.soc import LocalProblem, evaluate_pi, loss, simc_pi

COLUMN = BinaryColumn(temperature="linear", flow_dynamics=True)
PLANT, PROBLEM = COLUMN.linearize(), cases.column_a_problem()

PUBLISHED_NORMS = {"A3": 0.343, "B3": 0.074, "A4": 0.144, "B4": 0.070, "A7": 0.341, "B7": 0.066}
# From an independent implementation: the norm, the norm with 0.5 °C noise, and the average loss.
COMPUTED = {
    "A3": (0.3436, 0.539, 0.4395),
    "B3": (0.0740, 0.598, 0.4395),
    "A4": (0.1413, 0.377, 0.3432),
    "B4": (0.0702, 0.881, 0.3806),
    "A7": (0.3406, 0.433, 0.2199),
    "B7": (0.0667, 0.669, 0.2693),
}


def printed(name, plant=PLANT, sign=1, **options):
    row = TABLE_2[name]
    H = pd.DataFrame(sign * np.array(row.H), columns=row.measurements)
    return evaluate_pi(plant, PROBLEM, H, row.Ki, **(SCALES | options))


def single_loop(transfer):
    """A plant in which the disturbance enters with the input, and the output is what is measured."""
    g = LinearSystem.from_control(transfer)
    both = LinearSystem(
        g.A,
        np.hstack([g.B] * 2),
        np.vstack([g.C] * 2),
        np.tile(g.D, (2, 2)),
        ["u", "d"],
        ["z", "y"],
        g.sample_time,
    )
    return LinearPlant.from_statespace(both, inputs=["u"], outputs=["z"])


@pytest.mark.parametrize("name", TABLE_2)
def test_table_2_reproduces(name):
    design, (norm, noisy, average) = printed(name), COMPUTED[name]
    assert design.stable
    assert design.norm == pytest.approx(PUBLISHED_NORMS[name], rel=0.025)
    assert design.norm == pytest.approx(norm, abs=6e-5)
    assert design.loss == pytest.approx(average, abs=6e-5)
    assert design.loss == pytest.approx(loss(PROBLEM, design.H).average)
    assert printed(name, noise=0.5).norm == pytest.approx(noisy, abs=6e-4)


@pytest.mark.parametrize("name", TABLE_2)
def test_the_sign_of_equation_22_is_unstable_and_is_pointed_out(name):
    design = printed(name, sign=-1)
    assert not design.stable
    assert design.norm == design.noise_gain == design.peak_sensitivity == design.time_constant == np.inf
    assert "UNSTABLE" in repr(design) and "stable with -H" in repr(design)


@pytest.mark.parametrize("sample_time", [None, 0.2])
def test_every_figure_matches_a_loop_closed_by_python_control(sample_time):
    rng = np.random.default_rng(3)
    B, C, D = rng.standard_normal((4, 3)), rng.standard_normal((4, 4)), 0.1 * rng.standard_normal((4, 3))
    system = LinearSystem(-np.diag([0.3, 1, 2, 3]), B, C, D, ["u1", "u2", "d"], ["z", "a", "b", "c"])
    plant = LinearPlant.from_statespace(system, inputs=["u1", "u2"], outputs=["z"])
    plant = plant.discretize(sample_time) if sample_time else plant
    H, Ki = -0.3 * np.linalg.pinv(plant.gain(["a", "b", "c"], plant.inputs)), np.array([0.5, 0.8])
    design = evaluate_pi(
        plant, None, H, Ki, disturbances={"d": 2, "u2": 3}, outputs={"z": 0.5, "u1": 4}, noise=[0.1, 0.2, 0.3]
    )

    omega = np.geomspace(1e-4, np.pi / sample_time if sample_time else 1e4, 4000)
    points = np.exp(1j * omega * sample_time) if sample_time else 1j * omega
    P = np.moveaxis(plant.to_statespace()(points), -1, 0)
    integral = sample_time / (points - 1) if sample_time else 1 / points
    K = (1 + integral[:, None] * Ki)[:, :, None] * H
    S = np.linalg.inv(np.eye(2) - K @ P[:, 1:, :2])
    external = np.concatenate([P[:, :, [2, 1]] * [2, 3], np.zeros((4000, 4, 3))], axis=2)
    external[:, 1:, 2:] = np.diag([0.1, 0.2, 0.3])
    u = S @ K @ external[:, 1:]
    T = np.concatenate([(external[:, :1] + P[:, :1, :2] @ u) / 0.5, u[:, :1] / 4], axis=1)

    peaks = [np.linalg.norm(each, 2, axis=(1, 2)).max() for each in (T, T[:, :, 2:], S)]
    assert_allclose([design.norm, design.noise_gain, design.peak_sensitivity], peaks, rtol=1e-4)
    assert_allclose(design.controller.system.frequency_response(omega), K, rtol=1e-6)
    assert np.isnan(design.loss)


def test_fast_sampling_approaches_continuous_time():
    assert printed("A3", PLANT.discretize(0.002)).norm == pytest.approx(printed("A3").norm, rel=2e-3)


def test_a_static_plant_has_its_closed_form():
    plant = LinearPlant.from_gains(pd.DataFrame(1.0, ["z", "y"], ["u", "d"]), inputs=["u"], outputs=["z"])
    design = evaluate_pi(plant, None, -3, 2)  # S = s/(4s + 6)
    assert (design.norm, design.peak_sensitivity, design.time_constant) == pytest.approx((0.25, 0.25, 2 / 3))
    with pytest.raises(ValueError, match="ill posed"):
        evaluate_pi(plant, None, 1, 2)


def test_the_feedback_on_the_nonlinear_column_follows_the_closed_loop():
    design, times = printed("B3"), np.arange(0, 20, 0.1)
    run = COLUMN.simulate(times, {"F": 1.002}, feedback=design.feedback)[["yD", "xB"]]
    linear, _ = design.closed_loop.discretize(0.1).simulate(np.full((len(times), 1), 0.002 / 0.2))
    assert_allclose((run - run.iloc[0]) / 0.01, linear, atol=0.02 * np.abs(linear).max())


def test_names_decide_the_order():
    design = printed("B3")
    again = evaluate_pi(PLANT, PROBLEM, design.H.iloc[::-1, ::-1], design.Ki[::-1], **SCALES)
    assert pickle.loads(pickle.dumps(again)).norm == pytest.approx(design.norm)


def test_a_problem_from_another_model_is_warned_of():
    with pytest.warns(UserWarning, match="differ from the problem's Gy"):
        printed("A3", BinaryColumn(temperature="antoine").linearize())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"plant": COLUMN}, "linearize"),
        ({"problem": PLANT}, "must be a LocalProblem"),
        ({"problem": LocalProblem([1], [1], 1, 1, 1, 1)}, "1 inputs"),
        ({"H": np.ones((3, 2))}, "shape"),
        ({"H": pd.DataFrame(np.eye(2), ["L", "c2"], ["T12", "T30"])}, "row of H named 'V'"),
        ({"Ki": [1, 0]}, "must not be zero"),
        ({"measurements": ["T12", "t30"]}, "Did you mean 'T30'"),
        ({"measurements": ["T12", "T12"]}, "more than once"),
        ({"disturbances": {"f": 1}}, "Did you mean 'F'"),
        ({"disturbances": {}}, "empty"),
        ({"disturbances": 0.2}, "must map signal names"),
        ({"outputs": {"yD": 0}}, "above zero"),
        ({"noise": -1}, "negative"),
        ({"noise": {"T12": 0.5}}, "no value for 'T30'"),
    ],
)
def test_bad_arguments_are_explained(change, message):
    call = {"plant": PLANT, "problem": PROBLEM, "H": np.eye(2), "Ki": 1, "measurements": ["T12", "T30"]}
    with pytest.raises(ValueError, match=message):
        evaluate_pi(**(call | change))


@pytest.mark.parametrize(("gain", "lag", "time"), [(2, 30, 1), (-0.5, 4, 1), (2, 30, 10)])
def test_simc_follows_the_rule_for_a_lag_with_delay(gain, lag, time):
    plant = single_loop(control.tf(gain, [lag, 1]) * control.tf(*control.pade(1, 5)))
    design = simc_pi(plant, None, "y", closed_loop_time=time)
    assert design.H.iloc[0, 0] == pytest.approx(-lag / (gain * (time + 1)), rel=1e-3)
    assert 1 / design.Ki.item() == pytest.approx(min(lag, 4 * (time + 1)), rel=1e-3)


def test_simc_on_an_integrator_has_skogestads_published_peak():
    design = simc_pi(
        single_loop(control.tf(3, [1, 0]) * control.tf(*control.pade(1, 5))), None, "y", closed_loop_time=1
    )
    assert (design.H.iloc[0, 0], design.Ki.item()) == pytest.approx((-1 / 6, 1 / 8), rel=1e-3)
    assert design.peak_sensitivity == pytest.approx(1.70, abs=0.005)


def test_simc_counts_half_a_sample_as_delay():
    plant = single_loop(control.tf(2, [30, 1])).discretize(1)
    assert simc_pi(plant, None, "y", closed_loop_time=4).H.iloc[0, 0] == pytest.approx(-15 / 4.5, rel=0.01)


def test_simc_chooses_its_speed_within_the_cap():
    design = simc_pi(PLANT, PROBLEM, {"V": "T12", "L": "T30"}, max_sensitivity=1.6, **SCALES)
    assert 1.5 < design.peak_sensitivity <= 1.6
    assert design.H.loc["L", "T12"] == design.H.loc["V", "T30"] == 0
    assert design.loss == pytest.approx(0.543703, abs=1e-6)


def test_simc_refuses_what_it_cannot_tune():
    with pytest.raises(ValueError, match="relative gains"):
        simc_pi(PLANT, PROBLEM, ["T12", "T30"], **SCALES)
    with pytest.raises(ValueError, match="one measurement for each"):
        simc_pi(PLANT, PROBLEM, ["T12"])
    with pytest.raises(ValueError, match="unstable"):
        simc_pi(single_loop(control.tf(1, [1, -1])), None, "y")
    with pytest.raises(ValueError, match="cannot move"):
        simc_pi(PLANT, PROBLEM, [[1, 0], [0, 0]], measurements=["T30", "T12"])
