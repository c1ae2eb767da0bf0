"""What a stability margin calls guaranteed holds at every frequency, or it says otherwise."""

import itertools

import numpy as np
import pytest

from softsensor import ModelWarning
from softsensor.core.lti.system import LinearSystem
from softsensor.robust import FullBlock, RealBlock, mu, stability_margin

GAIN, ERROR = np.array([[4.05, 1.77], [5.39, 5.72]]), np.array([[2.11, 0.39], [3.29, 0.57]])
LAG, DELAY = np.array([[50, 60], [50, 60]]), np.array([[27, 28], [18, 14]])


@pytest.mark.parametrize("defined_at_zero", [True, False])
def test_the_margin_of_two_gain_errors_is_where_the_steady_gain_turns_singular(defined_at_zero):
    def response(frequencies):
        s = 1j * frequencies[:, None, None]
        shape, numerator = np.exp(-DELAY * s) / (LAG * s + 1), 0.15 * (s + 1 / LAG[0]) * np.eye(2)
        left, controller = (s * np.eye(2), numerator) if defined_at_zero else (np.eye(2), numerator / s)
        return -np.linalg.solve(left + controller @ (GAIN * shape), controller @ (ERROR * shape))

    # det(GAIN + k ERROR diag(corner)) = 0 is a generalised eigenvalue problem in k.
    corners = itertools.product([-1, 1], repeat=2)
    roots = np.concatenate([np.linalg.eigvals(-np.linalg.solve(ERROR * c, GAIN)) for c in corners])
    margin = stability_margin(response, [RealBlock()] * 2, np.logspace(-4, 0, 21))
    assert margin.guaranteed == pytest.approx(np.abs(roots[np.isreal(roots)]).min(), rel=2e-3)
    assert margin.band[0] == 0 and margin.assumes == "the nominal loop is stable"


@pytest.mark.parametrize("as_function", [True, False])
def test_a_crossing_above_the_given_band_is_found(as_function):
    # s / (s² + 20 s + 10⁴) is 1/20 at 100 rad/min, and zero at steady state.
    system = LinearSystem([[0, 1], [-1e4, -20]], [[0], [1]], [[0, 1]], [[0]])
    margin = stability_margin(system.frequency_response if as_function else system, [RealBlock()], [0.01, 1])
    assert margin.guaranteed == pytest.approx(20, rel=2e-3) and margin.band[1] > 100


def test_a_measured_table_says_which_frequencies_it_leaves_out():
    def table(frequencies):
        if frequencies.min() < 0.1 or frequencies.max() > 10:
            raise ValueError("outside the table")
        return 1 / (1j * frequencies[:, None, None] + 1)

    with pytest.warns(ModelWarning, match="below 0.1.*above 10"):
        margin = stability_margin(table, [FullBlock(1, 1)], [0.1, 10], poles=[-1])
    assert margin.band == (0.1, 10) and "below 0.1" in margin.assumes


@pytest.mark.parametrize("blocks", [[RealBlock()] * 2 + [FullBlock(2, 2)], [RealBlock(2), FullBlock(2, 2)]])
def test_a_sweep_gives_the_bounds_of_its_matrices_in_any_order(blocks):
    random = np.random.default_rng(0)
    A, B, C = random.normal(size=(3, 4, 4))
    M = LinearSystem(A - 3 * np.eye(4), B, C, np.zeros((4, 4))).frequency_response(np.logspace(-1, 1, 150))
    shuffled = random.permutation(len(M))
    assert mu(M, blocks).upper[shuffled] == pytest.approx(mu(M[shuffled], blocks).upper, rel=1e-6)
