"""The subset search, against brute force and known optima."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

from softsensor import cases
from softsensor.soc import LocalProblem, best_subsets, loss

COLUMN = cases.column_a_problem()


def stages(names):
    return [int(name[1:]) for name in names]


def random_problem(rng, ny, nu, nd, awkward=False, unit=1.0):
    G, Gd, root = rng.normal(size=(ny, nu)), rng.normal(size=(ny, nd)), rng.normal(size=(nu + 2, nu))
    noise = 10 ** rng.uniform(-1.5, 0.5, ny)
    if awkward:
        G[1], Gd[1], noise[1] = G[0], Gd[0], noise[0]
        G[2] = 0
        noise[rng.choice(ny, 2)] = 0
    sensor, move = 10 ** rng.uniform(-4, 4, (ny, 1)), 10 ** rng.uniform(-3, 3, nu)
    root *= move * unit**0.5
    Jud = root.T @ root @ (rng.normal(size=(nu, nd)) / move[:, None])
    return LocalProblem(G * sensor * move, Gd * sensor, root.T @ root, Jud, 1.0, noise * sensor[:, 0])


def textbook_loss(problem, rows, criterion):
    """From the optimality conditions of min ‖H Y‖ subject to H Gy = Juu^(1/2), which allow zero noise."""
    rows, nu = list(rows), problem.n_inputs
    G, Y = problem.Gy[rows] @ np.linalg.inv(np.linalg.cholesky(problem.Juu).T), problem.Y[rows]
    size = np.linalg.norm(np.hstack([problem.Gy[rows], Y]), axis=1, keepdims=True) + 1e-300
    size = np.where(Y.any(axis=1, keepdims=True), np.linalg.norm(Y, axis=1, keepdims=True), size)
    if np.linalg.matrix_rank(G / size, rtol=1e-9) < nu:
        return np.inf
    if criterion == "gain_rule":
        return 0.5 / np.linalg.svd(G / np.abs(Y).sum(axis=1, keepdims=True), compute_uv=False)[-1] ** 2
    G, Y, unit = G / size / np.linalg.norm(G / size), Y / size, np.linalg.norm(G / size)
    system = np.block([[Y @ Y.T, G], [G.T, np.zeros((nu, nu))]])
    H = np.linalg.lstsq(system, np.eye(len(system))[:, -nu:], rcond=1e-14)[0][:-nu].T
    return np.linalg.norm(H @ Y / unit, 2 if criterion == "worst_case" else "fro") ** 2 / 2


def brute_force(problem, n, criterion, failure=False, require=(), exclude=()):
    losses = []
    for rows in combinations(range(len(problem.names)), n):
        if set(require) <= set(rows) and not set(exclude) & set(rows):
            left = combinations(rows, n - 1) if failure else [rows]
            losses.append(max(textbook_loss(problem, each, criterion) for each in left))
    return np.sort([value for value in losses if np.isfinite(value)])


def check_against_brute_force(seed, criterion, failure):
    rng = np.random.default_rng(seed)
    nu, nd = int(rng.integers(1, 5)), int(rng.integers(criterion == "gain_rule", 4))
    unit = 10 ** rng.uniform(-8, 8)
    problem = random_problem(rng, 8 if failure else 10, nu, nd, seed % 3 == 0, unit)
    n, top = int(rng.integers(nu + failure, 8)), int(rng.choice([1, 1, 5]))
    require, exclude = ([4], [5]) if seed % 4 == 1 else ([], [])
    expected = brute_force(problem, n, criterion, failure, require, exclude)[:top]
    names = {"require": [f"y{i}" for i in require], "exclude": [f"y{i}" for i in exclude]}
    found = best_subsets(problem, n, criterion, top, survive_failure=failure, **names)
    assert_allclose(found.loss, expected, rtol=1e-6, atol=1e-9 * unit)
    assert not found.gap.any()
    assert len({tuple(each) for each in found.measurements}) == len(found)
    for each in found.measurements:
        assert len(each) == n and set(names["require"]) <= set(each) and not set(names["exclude"]) & set(each)


@pytest.mark.parametrize("failure", [False, True])
@pytest.mark.parametrize("criterion", ["worst_case", "average", "gain_rule"])
def test_random_problems_against_brute_force(criterion, failure):
    for seed in range(12):
        check_against_brute_force(seed, criterion, failure)


@pytest.mark.slow
@pytest.mark.parametrize("failure", [False, True])
@pytest.mark.parametrize("criterion", ["worst_case", "average", "gain_rule"])
def test_many_random_problems_against_brute_force(criterion, failure):
    for seed in range(12, 100):
        check_against_brute_force(seed, criterion, failure)


@pytest.mark.parametrize(
    "best, deviation",
    [
        ([12, 30], 0.530019),
        ([13, 21, 29], 0.498906),
        ([10, 11, 31, 32], 0.438566),
        ([11, 12, 21, 30, 31], 0.390593),
        ([11, 12, 13, 20, 21, 29, 30, 31], 0.333386),
        ([10, 11, 12, 13, 21, 22, 29, 30, 31, 32], 0.303814),
        ([*range(7, 15), *range(20, 24), *range(28, 36)], 0.245167),
    ],
)
def test_column_a_by_worst_case_as_computed_independently(best, deviation):
    found = best_subsets(COLUMN, len(best)).iloc[0]
    assert (stages(found.measurements), found.gap) == (best, 0)
    assert found.loss**0.5 == pytest.approx(deviation, abs=1e-6)


@pytest.mark.parametrize(
    "best, average",
    [
        ([12, 30], 0.543703),
        ([12, 30, 31], 0.439491),
        ([11, 12, 30, 31], 0.341409),
        ([12, 13, 21, 29, 30], 0.283236),
        ([11, 12, 13, 21, 29, 30, 31, 32], 0.191189),
        ([10, 11, 12, 13, 21, 29, 30, 31, 32, 33], 0.162319),
    ],
)
def test_column_a_by_average_as_computed_independently(best, average):
    found = best_subsets(COLUMN, len(best), "average").iloc[0]
    assert (stages(found.measurements), found.loss) == (best, pytest.approx(average, abs=1e-6))


@pytest.mark.parametrize(
    "n, expected", [pytest.param(15, 19.345824, marks=pytest.mark.slow), (20, 2.496057), (25, 1.753046)]
)
def test_the_hard_problem_with_15_inputs(shared_data, n, expected):
    data = loadmat(shared_data / "models" / "ny40_nu15_nd5.mat")
    problem = LocalProblem(*(data[name] for name in ("G", "Gd", "Juu", "Jud", "Wd", "Wn")))
    assert best_subsets(problem, n).loss[0] == pytest.approx(expected, abs=1e-6)


def test_noise_free_sensors_reject_every_disturbance():
    problem = LocalProblem(COLUMN.Gy, COLUMN.Gyd, COLUMN.Juu, COLUMN.Jud, COLUMN.Wd, 0.0, COLUMN.names)
    assert best_subsets(problem, 3).loss[0] < 1e-12


def test_at_the_time_limit_the_gap_covers_the_optimum():
    problem = random_problem(np.random.default_rng(5), 30, 6, 3)
    early, best = best_subsets(problem, 8, time_limit=1e-9).iloc[0], best_subsets(problem, 8).loss[0]
    assert 0 < early.gap <= 1
    assert early.loss * (1 - early.gap) <= best <= early.loss
    assert early.loss == pytest.approx(loss(problem, early.measurements).worst_case)


def test_singular_sets_are_left_out():
    problem = LocalProblem([[1, 0], [2, 0], [0, 1]], [1, 0, 0], np.eye(2), [0, 0], 1, 1)
    assert list(best_subsets(problem, 2, top=9).measurements) == [["y1", "y2"], ["y0", "y2"]]
    with pytest.raises(ValueError, match="singular for every allowed set of 2"):
        best_subsets(problem, 2, require=["y0", "y1"])
    with pytest.raises(ValueError, match="once its most needed sensor fails"):
        best_subsets(problem, 3, survive_failure=True)


@pytest.mark.parametrize(
    "n, keywords, message",
    [
        (1, {}, "at least 2 measurements"),
        (2, {"survive_failure": True}, "and one to fail"),
        (42, {}, "from 41 candidates"),
        (2.5, {}, "whole number"),
        (2, {"top": 0}, "top must be"),
        (2, {"criterion": "worst"}, "Did you mean 'worst_case'"),
        (2, {"require": ["T1", "T2", "T3"]}, "3 measurements are required"),
        (2, {"require": "T1", "exclude": "T1"}, "both required and excluded"),
        (2, {"exclude": ["t12"]}, "Did you mean 'T12'"),
        (2, {"time_limit": 0}, "time_limit"),
    ],
)
def test_impossible_requests_are_named(n, keywords, message):
    with pytest.raises(ValueError, match=message):
        best_subsets(COLUMN, n, **keywords)


def test_identical_sensors_do_not_multiply_the_search():
    rng = np.random.default_rng(0)
    G, Gd = rng.normal(size=(3, 2)), rng.normal(size=(3, 1))
    problem = LocalProblem(np.tile(G, (20, 1)), np.tile(Gd, (20, 1)), np.eye(2), [1, 1], 1, 1)
    splits = [np.array([a, b, 10 - a - b]) for a in range(11) for b in range(11 - a)]
    # Several copies of a sensor act as one with less noise.
    merged = [LocalProblem(G, Gd, np.eye(2), [1, 1], 1, (copies + 1e-20) ** -0.5) for copies in splits]
    expected = min(loss(each, each.names).worst_case for each in merged if np.sum(each.Wn < 2) > 1)
    assert best_subsets(problem, 10).loss[0] == pytest.approx(expected)


def test_tied_sensors_hide_no_set_that_survives_a_failure():
    problem = LocalProblem([4, 4, 1, 2], [0, 0, 0, 0], 1, 0, 1, 1)
    found = best_subsets(problem, 2, top=3, require=["y3"], survive_failure=True)
    assert_allclose(found.loss, [1 / 8, 1 / 8, 1 / 2])


@pytest.mark.parametrize("failure", [False, True])
@pytest.mark.parametrize("criterion", ["worst_case", "average", "gain_rule"])
def test_whole_number_gains_full_of_ties_against_brute_force(criterion, failure):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        gains = rng.integers(-1, 3, (7, 2)), rng.integers(-1, 2, (7, 1))
        problem, top = LocalProblem(*gains, np.eye(2), [0, 0], 1, 1), [1, 30][seed % 2]
        found = best_subsets(problem, 4, criterion, top, survive_failure=failure)
        assert_allclose(found.loss, brute_force(problem, 4, criterion, failure)[:top])


def test_errors_too_small_for_the_search_are_not_passed_off_as_a_proof():
    rng = np.random.default_rng(0)
    Gy, Gyd = rng.normal(size=(2, 8, 2))
    problem = LocalProblem(Gy, Gyd, np.eye(2), np.zeros((2, 2)), [1e7, 1.0], 0.1)
    with pytest.warns(UserWarning, match="cannot resolve errors"):
        best_subsets(problem, 5)
