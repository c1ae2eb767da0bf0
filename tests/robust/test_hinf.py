from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from softsensor.core.lti.system import LinearSystem
from softsensor.robust import balanced_reduction, hinf_norm


def random_system(seed, sample_time=None):
    rng = np.random.default_rng(seed)
    n, (p, m) = rng.integers(1, 14), rng.integers(1, 5, 2)
    A = rng.standard_normal((n, n))
    margin, poles = 10 ** rng.uniform(-4, 0), np.linalg.eigvals(A)
    A = (
        A / (np.abs(poles).max() * (1 + margin))
        if sample_time
        else A - (poles.real.max() + margin) * np.eye(n)
    )
    B, C, D = (rng.standard_normal(shape) for shape in [(n, m), (p, n), (p, m)])
    return LinearSystem(A, B, C, D * rng.choice([0, 1, 30]), sample_time=sample_time)


def difference(first, second):
    A, B = linalg.block_diag(first.A, second.A), np.vstack([first.B, second.B])
    return replace(first, A=A, B=B, C=np.hstack([first.C, -second.C]), D=first.D - second.D)


@pytest.mark.parametrize("sample_time", [None, 0.5])
def test_the_norm_agrees_with_slicot(sample_time):
    slycot = pytest.importorskip("slycot")
    for seed in range(80):
        system = random_system(seed, sample_time)
        n, (p, m), kind = system.n_states, system.D.shape, "D" if sample_time else "C"
        peer = slycot.ab13dd(kind, "I", "S", "D", n, m, p, system.A, np.eye(n), system.B, system.C, system.D)
        found = hinf_norm(system)
        assert found.value == pytest.approx(peer[0], rel=1e-7)
        response = system.frequency_response(min(found.frequency, 1e12))[0]
        assert np.linalg.norm(response, 2) == pytest.approx(found.value, rel=1e-7)


@pytest.mark.parametrize("damping", [0.5, 1e-2, 1e-7])
@pytest.mark.parametrize("omega", [1e-4, 1, 1e5])
def test_a_resonance_has_its_textbook_peak(damping, omega):
    found = hinf_norm(
        LinearSystem([[0, 1], [-(omega**2), -2 * damping * omega]], [[0], [omega**2]], [[1, 0]], 0)
    )
    assert found.value == pytest.approx(1 / (2 * damping * np.sqrt(1 - damping**2)), rel=1e-7)
    assert found.frequency == pytest.approx(omega * np.sqrt(1 - 2 * damping**2), rel=1e-4)


def test_the_higher_of_two_nearly_equal_peaks_is_found():
    # s a/(s + a)² peaks at ½. The broad peak at 1 is only just lower than the one at 1000√2.
    A = linalg.block_diag([[-2, -1], [1, 0]], [[-3e3, -2e6], [1, 0]])
    system = LinearSystem(
        A, np.eye(4)[:, [0, 2]], [[2, 0, 0, 0], [0, 0, 3e3 * (1 + 1e-7), 0]], np.zeros((2, 2))
    )
    assert hinf_norm(system).frequency == pytest.approx(1000 * np.sqrt(2), rel=1e-3)


def test_edge_cases():
    assert hinf_norm(LinearSystem.static([[3, 4]])).value == pytest.approx(5)
    assert hinf_norm(LinearSystem(-1, 0, 1, 0)).value == 0
    assert hinf_norm(LinearSystem(-1, 1, -2, 1)).value == pytest.approx(1)  # all-pass
    assert hinf_norm(LinearSystem(-1, 1, -1, 1)).frequency == np.inf  # s/(s + 1)
    assert hinf_norm(LinearSystem(0, 1, -1, 1, sample_time=2)).frequency == pytest.approx(np.pi / 2)
    for unstable in [
        LinearSystem(1, 1, 1, 0),
        LinearSystem(0, 1, 1, 0),
        LinearSystem(-2, 1, 1, 0, sample_time=1),
    ]:
        assert hinf_norm(unstable).value == np.inf
    with pytest.raises(ValueError, match="python-control"):
        hinf_norm(np.eye(2))


@pytest.mark.parametrize("sample_time", [None, 0.5])
def test_the_reduction_error_lies_between_its_bounds(sample_time):
    for seed in range(25):
        system = random_system(seed, sample_time)
        reduction = balanced_reduction(system, system.n_states // 2)
        error = hinf_norm(difference(system, reduction.system)).value
        slack = 1e-7 * reduction.hankel_values[0]
        assert reduction.hankel_values[reduction.system.n_states] - slack <= error
        assert error <= reduction.error_bound + slack


def test_the_reduction_agrees_with_slicot():
    pytest.importorskip("slycot")
    import control

    system, omega = random_system(7), np.geomspace(0.01, 100, 9)
    peer = LinearSystem.from_control(control.balred(system.to_control(), 4))
    ours = balanced_reduction(system.to_control(), 4).system
    assert_allclose(ours.frequency_response(omega), peer.frequency_response(omega), rtol=1e-6)


def test_unstable_modes_stay_and_idle_ones_go():
    basis = np.random.default_rng(0).standard_normal((5, 5))
    A = basis @ np.diag([0.5, 0, -1, -2, -3]) @ np.linalg.inv(basis)
    system = LinearSystem(A, basis @ [[1], [1], [1], [0], [1]], [[1, 1, 1, 1, 0]] @ np.linalg.inv(basis), 2)
    reduced = balanced_reduction(system, 3).system
    assert_allclose(np.sort(reduced.poles().real), [-1, 0, 0.5], atol=1e-7)
    assert_allclose(reduced.frequency_response([0.1, 3]), system.frequency_response([0.1, 3]), rtol=1e-7)
    with pytest.raises(ValueError, match="2 unstable or integrating"):
        balanced_reduction(system, 1)
    with pytest.raises(ValueError, match="whole number"):
        balanced_reduction(system, 2.5)
