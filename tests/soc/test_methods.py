"""Losses and combinations, against the papers' own formulas and independent solvers."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm

from softsensor import cases, soc
from softsensor.soc.sparse import lasso_dual, shrink

COLUMN = cases.column_a_problem()
SPREAD = ["T9", "T16", "T24", "T33"]


@pytest.fixture(params=range(3))
def problem(request):
    rng = np.random.default_rng(request.param)
    root = rng.normal(size=(4, 2))
    gains = rng.normal(size=(8, 2)), rng.normal(size=(8, 2)), root.T @ root, rng.normal(size=(2, 2))
    return soc.LocalProblem(*gains, rng.uniform(0.5, 2, 2), rng.uniform(0.1, 1, 8))


def test_the_loss_is_halvorsens_equations_38_to_41(problem):
    p, H = problem, np.random.default_rng(9).normal(size=(2, 8))
    inverse = np.linalg.inv(H @ p.Gy)
    Md = sqrtm(p.Juu) @ (np.linalg.solve(p.Juu, p.Jud) - inverse @ H @ p.Gyd) * p.Wd
    Mn = sqrtm(p.Juu) @ inverse @ H * p.Wn
    found = soc.loss(p, H)
    for part, M in [(found, np.hstack([Md, Mn])), (found.disturbance, Md), (found.noise, Mn)]:
        assert_allclose([part.worst_case, part.average], [np.linalg.norm(M, 2) ** 2 / 2, np.sum(M**2) / 2])


def test_exact_local_is_horis_equation_29(problem):
    weighted = np.linalg.solve(problem.Y @ problem.Y.T, problem.Gy)
    expected = weighted @ np.linalg.solve(problem.Gy.T @ weighted, sqrtm(problem.Juu))
    assert_allclose(soc.exact_local(problem), expected.T, atol=1e-10)


def test_exact_local_with_some_noise_free_sensors(problem):
    p = replace(problem, Wn=problem.Wn * (np.arange(8) > 2))
    system = np.block([[p.Y @ p.Y.T, p.Gy], [p.Gy.T, np.zeros((2, 2))]])
    expected = np.linalg.solve(system, np.vstack([np.zeros((8, 2)), sqrtm(p.Juu)]))[:8]
    assert_allclose(soc.exact_local(p), expected.T, atol=1e-7)


def test_the_nullspace_methods_are_alstads_formula(problem):
    p = problem
    target = np.hstack([sqrtm(p.Juu), np.linalg.solve(sqrtm(p.Juu), p.Jud)])
    gains = np.hstack([p.Gy, p.Gyd])
    assert_allclose(soc.nullspace(p), target @ np.linalg.pinv(gains), atol=1e-10)
    assert_allclose(
        soc.extended_nullspace(p), target @ np.linalg.pinv(gains / p.Wn[:, None]) / p.Wn, atol=1e-10
    )


def test_too_few_measurements_to_reject_every_disturbance(problem):
    three = problem.names[:3]
    with pytest.raises(ValueError, match="use extended_nullspace"):
        soc.nullspace(problem, three)
    least = soc.loss(replace(problem, Wn=0.0), three).average
    assert soc.loss(problem, soc.extended_nullspace(problem, three)).disturbance.average == pytest.approx(
        least
    )


def test_the_nullspace_respects_column_as_rank():
    assert soc.loss(COLUMN, soc.extended_nullspace(COLUMN, SPREAD)).worst_case ** 0.5 == pytest.approx(
        0.810, abs=5e-4
    )
    assert soc.loss(COLUMN, soc.nullspace(COLUMN, SPREAD[:3])).disturbance.average < 1e-16


def test_partial_gains_give_the_output_deviations_behind_the_loss():
    H = soc.exact_local(COLUMN, SPREAD)
    gains, found = soc.partial_gains(COLUMN, H), soc.loss(COLUMN, H)
    assert np.sum((gains.disturbance * COLUMN.Wd / 0.01).to_numpy() ** 2) == pytest.approx(
        found.disturbance.average
    )
    assert np.sum((gains.setpoint @ H * 0.5 / 0.01).to_numpy() ** 2) == pytest.approx(found.noise.average)


def test_a_table_is_read_by_its_column_names():
    H = soc.exact_local(COLUMN, SPREAD)
    assert soc.loss(COLUMN, H[SPREAD[::-1]]).average == pytest.approx(soc.loss(COLUMN, set(SPREAD)).average)


@pytest.mark.parametrize(
    "H, message",
    [
        (["T12"], "singular for every H"),
        (["T40", "T41"], "singular for every H"),
        (np.ones((2, 41)), "H·Gy is singular"),
        (pd.DataFrame([[1, 0], [0, 0]], columns=["T12", "T30"]), "H·Gy is singular"),
        (np.ones((2, 4)), r"H has shape \(2, 4\), but \(2, 41\)"),
        (["T12", "T12"], "more than once"),
        ([], "No measurement"),
    ],
)
def test_a_bad_combination_is_named(H, message):
    with pytest.raises(ValueError, match=message):
        soc.loss(COLUMN, H)


def test_every_form_has_the_same_loss_and_its_own_property():
    H = soc.exact_local(COLUMN, SPREAD)
    forms = {form: soc.rescale(COLUMN, H, form) for form in ("readable", "unit", "cost", "inputs", "outputs")}
    gain = COLUMN.subset(SPREAD).Gy
    for each in forms.values():
        assert soc.loss(COLUMN, each).average == pytest.approx(soc.loss(COLUMN, H).average)
    assert_allclose(forms["readable"][["T9", "T33"]], np.eye(2))
    assert np.linalg.norm(forms["unit"], 2) == pytest.approx(1)
    assert_allclose(forms["cost"] @ gain, sqrtm(COLUMN.Juu))
    assert_allclose(forms["inputs"] @ gain, np.eye(2), atol=1e-10)
    assert_allclose(forms["outputs"] @ gain, COLUMN.G1)


def test_the_simplified_gain_rule_warns_and_brackets_the_correct_one():
    correct = soc.gain_rule(COLUMN, ["T12", "T30"])
    with pytest.warns(UserWarning, match="condition number 2.12e\\+04"):
        simplified = soc.gain_rule(COLUMN, ["T12", "T30"], scaling="simplified")
    assert correct.lower == pytest.approx(correct.upper)
    assert simplified.lower < correct.upper < simplified.upper
    assert simplified.upper / simplified.lower == pytest.approx(145.47**2, rel=1e-4)


def test_the_gain_rule_on_a_combination_that_is_a_selection():
    H = pd.DataFrame([[3.0, 0], [0, -2]], columns=["T12", "T30"])
    assert soc.gain_rule(COLUMN, H).singular_value == pytest.approx(0.783, abs=5e-4)


def test_moores_rule_takes_the_largest_entry_of_each_direction():
    problem = soc.LocalProblem(
        [[0.1, 0], [0, -2], [-9, 0], [0, 1], [4, 0]], np.zeros((5, 0)), np.eye(2), [], [], 1
    )
    assert soc.moore_rule(problem) == ["y2", "y1"]


@pytest.mark.parametrize("n", [4, 5])
def test_the_two_step_rules_against_brute_force(problem, n):
    gains = np.hstack([problem.Gy, problem.Gyd]) / np.abs(problem.Y).sum(axis=1, keepdims=True)
    sets = [[f"y{i}" for i in rows] for rows in combinations(range(8), n)]
    by_gain = max(sets, key=lambda s: np.linalg.svd(gains[[int(name[1]) for name in s]])[1][-1])
    by_noise = min(sets, key=lambda s: soc.loss(problem, soc.extended_nullspace(problem, s)).worst_case)
    assert_allclose(soc.two_step(problem, n), soc.extended_nullspace(problem, by_gain))
    assert_allclose(
        soc.two_step(problem, n, rule="noise", combine="exact_local"), soc.exact_local(problem, by_noise)
    )


@pytest.mark.parametrize("size", [0.01, 1, 100])
def test_the_l1_step_against_a_conic_solver(size):
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(0)
    rows, thresholds, h = rng.normal(size=(20, 5)), size * rng.uniform(0.1, 1, 20), cp.Variable(20)
    cost = cp.sum_squares(h) / 2 + cp.sum_squares(h @ rows[:, 3:]) / 2 + thresholds @ cp.abs(h)
    cp.Problem(cp.Minimize(cost), [h @ rows[:, :3] == [0, 1, 0]]).solve(cp.CLARABEL)
    assert_allclose(
        shrink(rows @ lasso_dual(rows, 3, 1, thresholds, np.zeros(5)), thresholds), h.value, atol=1e-5
    )


def test_reweighted_l1_gives_the_count_asked_for_and_a_penalty_that_repeats_it(problem):
    for n in (2, 3, 6):
        found = soc.reweighted_l1(problem, n)
        assert found.H.shape == (2, n)
        assert set(soc.reweighted_l1(problem, penalty=found.penalty).H) == {*found.H, *found.trimmed}
    with pytest.raises(ValueError, match="either n"):
        soc.reweighted_l1(problem)
