"""Problems from nonlinear models, and the true loss."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from softsensor import cases
from softsensor.plants import BinaryColumn
from softsensor.soc import LocalProblem, SteadyModel, exact_local, gain_rule, loss, partial_gains, true_loss

SIZES = {"F": 0.2, "zF": 0.1, "qF": 0.1}


@pytest.fixture(scope="module")
def column():
    def cost(signals):
        return ((signals["yD"] - 0.99) ** 2 + (signals["xB"] - 0.01) ** 2) / 0.01**2

    names = cases.column_a_problem(flows=True).names
    return SteadyModel.from_plant(BinaryColumn(temperature="linear"), cost, measurements=names)


def valley(scale=1.0, offset=0.0):
    """Rosenbrock's valley, whose optimum is (d, d²), with the second input in units of ``scale``."""
    return SteadyModel(
        lambda u, d: offset + (d[0] - u[0]) ** 2 + 100 * (u[1] / scale - u[0] ** 2) ** 2,
        lambda u, d: [np.exp(u[0]), u[1] / scale * d[0], np.log(d[0])],
        {"a": -1.2, "b": scale},
        {"d": 2.0},
    )


@pytest.mark.parametrize("scale, offset", [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e4)])
def test_the_optimum_and_its_derivatives_whatever_the_units(scale, offset):
    model, unit = valley(scale, offset), np.array([1, scale])
    problem = LocalProblem.from_model(model, disturbances=1, noise=1)
    assert_allclose(model.optimum / unit, [2, 4], rtol=1e-6)
    assert_allclose(problem.Juu * np.outer(unit, unit), [[3202, -800], [-800, 200]], rtol=1e-5)
    assert_allclose(problem.optimal_inputs[:, 0] / unit, [1, 4], rtol=1e-3)
    assert_allclose(problem.Gy * unit, [[np.exp(2), 0], [0, 2], [0, 0]], rtol=1e-6, atol=1e-9)
    assert_allclose(problem.Gyd[:, 0], [0, 4, 0.5], rtol=1e-6)


def test_the_true_loss_against_a_closed_form():
    a, b = np.log(np.exp(2) - 0.5), 8 / 2.5
    expected = (2.5 - a) ** 2 + 100 * (b - a**2) ** 2
    assert true_loss(valley(offset=7), ["y0", "y1"], {"d": 2.5}, {"y0": 0.5}) == pytest.approx(
        expected, rel=1e-7
    )


@pytest.mark.slow
def test_differences_on_the_column_match_its_exact_linearisation(column):
    exact = cases.column_a_problem(flows=True)
    found = LocalProblem.from_model(column, disturbances=SIZES, noise=exact.Wn)
    for name in ("Gy", "Gyd", "Juu", "Jud", "nominal"):
        assert_allclose(getattr(found, name), getattr(exact, name), rtol=1e-5, atol=1e-7)
    for names in (["T12", "T30"], ["L/F", "V/B"], exact.names):
        assert loss(found, names).worst_case == pytest.approx(loss(exact, names).worst_case, rel=1e-4)


@pytest.mark.slow
def test_the_true_loss_tends_to_the_local_one(column):
    problem = cases.column_a_problem()
    H = exact_local(problem, ["T10", "T11", "T31", "T32"])
    local = np.sum((partial_gains(problem, H).disturbance.zF / 0.01) ** 2)
    assert true_loss(column, H, {"zF": 0.5001}) == pytest.approx(local * 1e-8, rel=0.01)
    assert true_loss(column, H, {"zF": 0.6}) == pytest.approx(local * 0.01, rel=0.5)
    # Temperatures held constant keep the whole profile, whatever the throughput.
    assert true_loss(column, H, {"F": 1.2}) < 1e-12


def test_scaling_method_a_equals_b_on_a_linear_model():
    states = np.array([[11.0, 10, 10], [10, 9, 10]])
    model = SteadyModel(
        lambda u, d: np.diff(states @ [*u, *d])[0] ** 2 + (states[0] @ [*u, *d] - d[0]) ** 2,
        lambda u, d: [*(states @ [*u, *d]), *u],
        {"u1": 1.0, "u2": -3.0},
        {"d": 0.0},
    )
    problem = LocalProblem.from_model(model, disturbances=1, noise=1)
    with pytest.warns(UserWarning, match="condition number"):
        a, b = (gain_rule(problem, ["y0", "y2"], scaling=s).gain for s in (model.scaling(1), "diagonal"))
    # Method A scales by the move that costs 1, and method B by the one that costs a half.
    assert_allclose(a, np.sqrt(2) * b, atol=1e-8)


def test_scaling_method_a_sees_the_curvature_of_the_optimum():
    assert_allclose(
        valley().scaling({"d": 0.5}).variation, [np.exp(2.5) - np.exp(2), 2.5**3 - 8, np.log(4 / 3)]
    )


def test_a_setpoint_that_cannot_be_held_is_reported():
    with pytest.raises(ValueError, match="No steady state holds c"):
        true_loss(valley(), ["y0", "y1"], errors={"y0": 10})


@pytest.mark.parametrize(
    "cost, message",
    [
        (lambda u, d: u[0] + u[1] ** 2, "Juu is singular"),
        (lambda u, d: np.sqrt(u[0] + 1) + u[1] ** 2, "no smooth minimum"),
        (lambda u, d: u[0] ** 2 - u[1] ** 2, "Juu is indefinite"),
        (lambda u, d: (u[0] - 1) ** 2, "Juu is singular"),
        (lambda u, d: (u[0] + 3 * u[1] - 1) ** 2, "Juu is singular"),
        (lambda u, d: u, "one number"),
    ],
)
def test_a_cost_without_a_minimum_is_refused(cost, message):
    with pytest.raises(ValueError, match=message):
        model = SteadyModel(cost, lambda u, d: u, {"a": 0, "b": 0}, {})
        LocalProblem.from_model(model, disturbances=0, noise=1)


@pytest.mark.parametrize(("su", "sd"), [(1, 1e-9), (1e-9, 1), (1e6, 1e-12)])
def test_gains_do_not_depend_on_how_small_the_variables_are(su, sd):
    model = SteadyModel(
        lambda u, d: (u[0] / su - d[0] / sd) ** 2,
        lambda u, d: [np.tanh(u[0] / su / 2 + d[0] / sd / 2)],
        {"u": su / 2},
        {"d": sd},
    )
    problem = LocalProblem.from_model(model, disturbances=sd / 10, noise=0.01)
    found = [problem.Gy.item() * su, problem.Gyd.item() * sd]
    assert found == pytest.approx([0.5 / np.cosh(1) ** 2] * 2, rel=1e-7)
