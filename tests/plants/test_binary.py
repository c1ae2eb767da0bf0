import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.plants import BinaryColumn, Feedback

COLUMN = BinaryColumn()
PLANT = COLUMN.linearize()


def test_published_flows_and_gains():
    assert_allclose(COLUMN.steady_state()[["L", "V"]].iloc[0], [2.70629296, 3.20629296], atol=5e-9)
    published = [[0.875, -0.862, 0.394, 0.881, 0.868], [1.085, -1.098, 0.586, 1.119, 1.092]]
    assert_allclose(PLANT.gain(["yD", "xB"]), published, atol=5e-4)


def test_independently_computed_values():
    gains = [[0.87540, -0.86176, 0.39394, 0.88125, 0.86766], [1.08460, -1.09824, 0.58606, 1.11875, 1.09234]]
    assert_allclose(PLANT.gain(["yD", "xB"]), gains, atol=6e-6)
    G = PLANT.gain(["yD", "xB"], ["L", "V"]).to_numpy()
    assert_allclose([np.linalg.cond(G), G[0, 0] * np.linalg.inv(G)[0, 0]], [145.47, 35.94], atol=5e-3)
    assert_allclose(-1 / np.sort(PLANT.system.poles().real)[-2:], [12.05, 193.97], atol=5e-3)
    conditions = [
        np.linalg.cond(PLANT.gain(r, ["L", "V", "zF"])) for r in (PLANT.outputs, PLANT.measurements)
    ]
    assert_allclose(conditions, [165.16, 321.67], atol=5e-3)
    assert_allclose(COLUMN.boiling_points, [68.737, 82.247], atol=5e-4)


def test_the_profile_has_three_degrees_of_freedom():
    assert np.linalg.matrix_rank(PLANT.gain(PLANT.measurements), rtol=1e-10) == 3


def test_skogestads_profile(shared_data):
    lines = [line.split() for line in (shared_data / "models/cola.dat").read_text().lower().splitlines()]
    profile = {int(p[0]): float(p[3].replace("d", "e")) for p in lines if len(p) == 5 and p[0].isdigit()}
    assert_allclose(COLUMN.equilibrium()[0], [profile[stage] for stage in range(1, 42)], atol=1e-11)


def test_skogestads_linear_model(shared_data):
    packed = loadmat(shared_data / "models/cola_lvu_lin.mat")["Glvu"]
    peer = LinearSystem(packed[:82, :82], packed[:82, 82:86], packed[82:84, :82], packed[82:84, 82:86])
    ours = BinaryColumn(flow_dynamics=True).linearize().system.select(["yD", "xB"], ["L", "V", "F", "zF"])
    omega = np.logspace(-4, 0, 9)
    assert_allclose(ours.frequency_response(omega), peer.frequency_response(omega), rtol=2e-3, atol=1e-7)


@pytest.mark.parametrize("seed", range(25))
def test_any_column_is_at_rest_in_its_steady_state(seed):
    rng = np.random.default_rng(seed)
    stages = int(rng.integers(2, 120))
    shape = stages, int(rng.integers(1, stages)), rng.uniform(1.05, 4)
    feed = {"F": rng.uniform(0.5, 2), "zF": rng.uniform(0.1, 0.9), "qF": rng.uniform(0.5, 1.1)}
    L = rng.uniform(1, 8)
    V = L + feed["F"] * (rng.uniform(0.1, 0.9) - 1 + feed["qF"])
    column = BinaryColumn(*shape, flow_dynamics=bool(seed % 2), nominal={"L": L, "V": V, **feed})
    assert_allclose(column.derivatives(*column.equilibrium()), 0, atol=1e-10)


def test_flows_and_compositions_are_inverse_specifications():
    rng = np.random.default_rng(0)
    feed = {"zF": rng.uniform(0.3, 0.7, 500), "qF": rng.uniform(0, 1.2, 500), "F": rng.uniform(0.5, 2, 500)}
    runs = COLUMN.steady_state(
        yD=1 - 10 ** rng.uniform(-3.3, -1, 500), xB=10 ** rng.uniform(-3.3, -1, 500), **feed
    )
    assert_allclose(COLUMN.steady_state(L=runs.L, V=runs.V, **feed), runs, rtol=1e-7)


def test_gains_are_the_slopes_of_steady_states_at_another_point():
    point = {"L": 3.0, "V": 3.4, "zF": 0.45, "qF": 0.9, "F": 1.1}
    plant = BinaryColumn(flow_dynamics=True).linearize(**point)
    for cause, value in point.items():
        runs = COLUMN.steady_state(**{**point, cause: [value - 1e-6, value + 1e-6]})
        slope = runs.diff().iloc[1][list(plant.system.outputs)] / 2e-6
        assert_allclose(plant.gain()[cause], slope, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BinaryColumn(15, 8).steady_state(), "too few stages"),
        (lambda: COLUMN.steady_state(yD=[0.99, 0.99999], xB=1e-5), r"case 1; 1 of 2.*too few stages"),
        (lambda: COLUMN.steady_state(L=3, V=2.9), "distillate flow .* negative"),
        (lambda: COLUMN.steady_state(L=2, V=3.1), "bottom flow .* negative"),
        (lambda: COLUMN.steady_state(zF=0.995), "product flow would be negative"),
        (lambda: COLUMN.steady_state(yD=0.51, xB=0.49), "no reflux"),
        (lambda: COLUMN.steady_state(yD=99), "mole fractions"),
        (lambda: COLUMN.steady_state(F=0), "feed flow"),
        (lambda: COLUMN.steady_state(L=2.7, yD=0.99), "not both"),
        (lambda: COLUMN.steady_state(zf=0.5), "Did you mean 'zF'"),
        (lambda: COLUMN.steady_state(zF=np.nan), "NaN"),
        (lambda: COLUMN.steady_state(zF=[0.4, 0.5], F=[1, 1, 1]), "differ in shape"),
        (lambda: COLUMN.linearize(zF=[0.4, 0.5]), "one number"),
        (lambda: BinaryColumn(n_stages=11), "feed_stage must be"),
        (lambda: BinaryColumn(volatility=0.9), "above 1"),
        (lambda: BinaryColumn(temperature="Antoin"), "Did you mean 'antoine'"),
        (lambda: COLUMN.simulate([0, 1], {"yD": 0.9}), "no free input"),
    ],
)
def test_infeasible_and_mistyped_specifications_say_why(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_short_column_works_at_a_point_that_it_can_reach():
    plant = BinaryColumn(15, 8, flow_dynamics=True).linearize(yD=0.85, xB=0.15)
    assert plant.operating_point["yD"] == pytest.approx(0.85)
    assert plant.system.n_states == 30


def test_a_column_cannot_go_stale_and_pickles():
    with pytest.raises(AttributeError, match="replace"):
        COLUMN.volatility = 2.0
    assert_allclose(pickle.loads(pickle.dumps(COLUMN)).steady_state(), COLUMN.steady_state())


@pytest.mark.parametrize("flow_dynamics", [False, True])
def test_a_step_settles_at_the_new_steady_state(flow_dynamics):
    run = BinaryColumn(flow_dynamics=flow_dynamics).simulate(
        [0, 10, 4000], {"zF": {10: 0.52}, "qF": {20: 0.99}}
    )
    assert_allclose(run.iloc[0], COLUMN.steady_state().iloc[0])
    assert_allclose(run.iloc[-1], COLUMN.steady_state(L=run.L.iloc[0], zF=0.52, qF=0.99).iloc[0], rtol=1e-5)


def test_python_control_simulates_the_same_column():
    times, (state, causes) = np.linspace(0, 60, 13), COLUMN.equilibrium()
    causes[0] += 0.01
    options = {"solve_ivp_method": "LSODA", "solve_ivp_kwargs": {"rtol": 1e-9, "atol": 1e-12}}
    peer = control.input_output_response(
        COLUMN.to_control(), times, np.tile(causes, (13, 1)).T, state, **options
    )
    assert_allclose(COLUMN.simulate(times, {"L": causes[0]})[["yD", "xB"]].T, peer.outputs[:2], atol=1e-7)


def test_a_short_pulse_is_not_stepped_over():
    run = COLUMN.simulate([0, 500, 502], {"zF": {500: 0.6, 501: 0.5}})
    assert run.T21.iloc[-1] < run.T21.iloc[0] - 0.01


@pytest.mark.parametrize("sample_time", [None, 2.0])
def test_small_closed_loop_moves_follow_the_linear_loop(sample_time):
    law = LinearSystem([[0]], [[1, -1]], [[0.5]], [[5, -5]], ["wanted", "yD"], ["L"])
    plant = PLANT.system.select("yD", "L")
    if sample_time:
        law, plant = law.discretize(sample_time), plant.discretize(sample_time)
    feedback = Feedback(LinearModel(law, np.array([0.99, 0.99]), PLANT.operating_point[["L"]].to_numpy()))
    times = np.arange(0, 41.0, 2)
    run = COLUMN.simulate(times, {"wanted": 0.99 + 2e-5}, feedback=feedback)
    loop = control.feedback(plant.to_control() * law.select(inputs="wanted").to_control())
    assert_allclose((run.yD - 0.99) / 2e-5, control.step_response(loop, times).outputs, atol=0.02)


def test_a_negative_flow_in_a_simulation_is_reported():
    with pytest.warns(UserWarning, match="flow D is negative from time 1"):
        COLUMN.simulate([0, 1, 2], {"L": {1: 3.5}})
