import pickle
from dataclasses import replace

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.plants import KaibelColumn


def random_system(seed, states=5, inputs=3, outputs=2):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(states, states)) - 4 * np.eye(states)
    return LinearSystem(
        A, *(rng.normal(size=s) for s in [(states, inputs), (outputs, states), (outputs, inputs)])
    )


@pytest.mark.parametrize("shape", [(3, 2), (2, 3)])
@pytest.mark.parametrize("sample_time", [None, 0.1])
def test_frequency_response_matches_python_control(shape, sample_time):
    system = random_system(0, 5, *shape)
    peer = system.to_control()
    if sample_time:
        system, peer = system.discretize(sample_time), control.c2d(peer, sample_time)
    omega = np.logspace(-2, 1, 7)
    assert_allclose(
        system.frequency_response(omega), np.moveaxis(peer.frequency_response(omega).complex, 2, 0)
    )
    assert_allclose(system.steady_gain(), peer.dcgain())


def test_resampling_a_discrete_system_needs_a_whole_multiple():
    system = random_system(1)
    assert_allclose(system.discretize(0.1).discretize(0.3).B, system.discretize(0.3).B)
    with pytest.raises(ValueError, match="whole multiple"):
        system.discretize(0.1).discretize(0.25)


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("rows", [1, 15, 16, 1001, 8190, 8192, 17000])
def test_simulation_matches_scipy(rows, outputs):
    system = random_system(2).discretize(0.01)
    system = system.select(system.outputs[:outputs])
    u, start = np.random.default_rng(0).normal(size=(rows, 3)), np.arange(5.0)
    _, expected, states = signal.dlsim((system.A, system.B, system.C, system.D, 1), u, x0=start)
    outputs, state = system.simulate(u, start)
    assert_allclose(outputs, expected, atol=1e-11)
    assert_allclose(state, system.A @ states[-1] + system.B @ u[-1], atol=1e-11)


def test_a_transfer_matrix_is_realised_without_repeated_integrators():
    s = control.tf("s")
    gain = np.array([[2.0, -1.0], [0.5, 3.0]])
    transfer = control.combine_tf([[g * (75 * s + 1) / s for g in row] for row in gain])
    system = LinearSystem.from_control(transfer)
    assert system.n_states == 2
    assert_allclose(system.frequency_response(0.3)[0], gain * (75 * 0.3j + 1) / 0.3j)


def test_an_integrator_is_unstable_and_has_no_steady_gain():
    system = LinearSystem.from_control(control.tf(1, [1, 1, 0]))
    assert not system.is_stable()
    with pytest.raises(ValueError, match="integrates"):
        system.steady_gain()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LinearSystem.from_control(control.tf([1, 1], [1])), "more zeros than poles"),
        (lambda: LinearSystem.from_control(control.tf(1, [1, 0.5], True)), "no sample time"),
        (lambda: LinearSystem.from_control(np.eye(2)), "control.ss"),
        (lambda: LinearSystem.static([[np.nan]]), "NaN"),
        (lambda: LinearSystem(np.eye(2), np.ones((3, 1)), np.ones((1, 2)), [[0]]), r"B has shape \(3, 1\)"),
        (lambda: LinearSystem.static([[1, 2]], ["a", "a"]), "more than once"),
    ],
)
def test_bad_systems_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_filter_starts_settled_and_continues_from_its_state():
    model = LinearModel(random_system(3).discretize(0.1), np.array([1.0, 2, 3]), np.array([10.0, 20]))
    model = pickle.loads(pickle.dumps(model))
    X = np.random.default_rng(0).normal(size=(50, 3))
    whole, _ = model.run(X)
    first, state = model.run(X[:20])
    assert_allclose(whole[0], model.gain @ X[0] + model.intercept)
    assert_allclose(np.vstack([first, model.run(X[20:], state)[0]]), whole)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sample_time", [None, 1.0])
def test_a_stiff_cascade_in_any_units_keeps_its_digits(sample_time):
    system = KaibelColumn(flow_dynamics=True).linearize().system
    system = system.discretize(sample_time) if sample_time else system
    point = np.exp(0.1j) if sample_time else 0.1j
    expected = system.C @ np.linalg.solve(point * np.eye(system.n_states) - system.A, system.B) + system.D
    units = 10 ** np.random.default_rng(0).uniform(-4, 4, system.n_states)
    other = replace(
        system, A=system.A * units / units[:, None], B=system.B / units[:, None], C=system.C * units
    )
    for each in (system, other):
        assert_allclose(each.frequency_response(0.1)[0], expected, atol=1e-9 * np.abs(expected).max())


def test_a_slow_transfer_function_with_a_small_gain_keeps_its_zero():
    s, frequencies = control.tf("s"), np.logspace(-5, -1, 9)
    transfer = 1e-6 * (500 * s + 1) / (1000 * s + 1) ** 4
    response = LinearSystem.from_control(transfer).frequency_response(frequencies)
    assert_allclose(response[:, 0, 0], transfer(1j * frequencies), rtol=1e-8)


def test_uncoupled_lags_respond_as_the_resolvent_says_and_refuse_their_poles():
    system = replace(random_system(0), A=np.diag([0.0, -1e-3, -1.0, -1.0, -50.0]))
    omega = np.array([1e-5, 0.3, 1e3])
    expected = system.C @ np.linalg.inv(1j * omega[:, None, None] * np.eye(5) - system.A) @ system.B
    assert_allclose(system.frequency_response(omega), expected + system.D, rtol=1e-12)
    with pytest.raises(ValueError, match="pole at frequency 0;"):
        system.frequency_response([1.0, 0.0])
