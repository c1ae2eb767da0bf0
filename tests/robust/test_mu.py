"""The bounds on μ against published values, closed forms, other solvers and their own proofs."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy.linalg import block_diag

from softsensor.robust import FullBlock, RealBlock, ScalarBlock, mu, skewed_mu

ONE = FullBlock(1, 1)
STRUCTURES = {
    "three complex": [ONE, ONE, FullBlock(2, 2)],
    "six complex": [ONE] * 6,
    "wide": [ONE, FullBlock(3, 1), FullBlock(1, 2)],
    "tall": [FullBlock(1, 3), ScalarBlock(1), FullBlock(2, 2)],
    "mixed": [RealBlock(), FullBlock(2, 2), RealBlock(), ONE],
    "real": [RealBlock()] * 3,
    "repeated": [ScalarBlock(2), FullBlock(2, 1), ScalarBlock(2)],
    "repeated real": [FullBlock(1, 2), RealBlock(2), ONE],
}


def complex_normal(random, *shape):
    return random.normal(size=(*shape, 2)) @ [1, 1j]


def adjoint(matrices):
    return np.swapaxes(matrices, -1, -2).conj()


def shape_for(blocks):
    return sum(b.columns for b in blocks), sum(b.rows for b in blocks)


def hard_matrices(blocks, seed, count=2):
    """Return a stack with a few matrices of every awkward kind."""
    random, (m, n) = np.random.default_rng(seed), shape_for(blocks)
    size = max(m, n)
    A, B = complex_normal(random, 2, count, size, size)
    kinds = [
        A,
        A.real,
        A[:, :, :1] @ B[:, :1],
        np.triu(A),
        np.triu(A) + 1e-7 * B,
        A * (random.random(A.shape) < 0.4),
        A * 10 ** random.uniform(-4, 4, A.shape),
        np.linalg.qr(A)[0] + 1e-3 * B,  # These three have singular values that coalesce.
        A - np.swapaxes(A, 1, 2),
        np.eye(size) * np.exp(1j * A.real) + 1e-4 * B,
        np.zeros((1, size, size)),
    ]
    return np.concatenate(kinds)[:, :m, :n]


def proven(M, result):
    """Return the bound that the scalings prove, computed as the documentation tells a user to."""
    N = result.D_left @ M @ np.linalg.inv(result.D_right)
    twist = 1j * result.G @ N
    return np.sqrt(np.maximum(np.linalg.eigvalsh(adjoint(N) @ N + twist + adjoint(twist))[..., -1], 0))


def admissible(delta, blocks):
    """Return the nearest matrix that has the structure."""
    pieces, row, column = [], 0, 0
    for block in blocks:
        piece = delta[row : row + block.rows, column : column + block.columns]
        if not isinstance(block, FullBlock):
            piece = (piece[0, 0].real if isinstance(block, RealBlock) else piece[0, 0]) * np.eye(block.size)
        pieces.append(piece)
        row, column = row + block.rows, column + block.columns
    return block_diag(*pieces)


SLICOT = np.array(
    2
    * [
        [-1 + 6j, 2 - 3j, 3 + 8j, 3 + 8j, -5 - 9j, -6 + 2j],
        [4 + 2j, -2 + 5j, -6 - 7j, -4 + 11j, 8 - 7j, 12 - 1j],
        [5 - 4j, -4 - 8j, 1 - 3j, -6 + 14j, 2 - 5j, 4 + 16j],
    ]
)


def test_the_value_published_for_slicots_example():
    blocks = [RealBlock(), RealBlock(), FullBlock(2, 2), ONE, ONE]
    assert mu(SLICOT, blocks, tol=1e-10).upper == pytest.approx(41.74753408, abs=1e-7)


def test_the_value_computed_for_slicots_example_with_complex_blocks():
    assert mu(SLICOT, [ONE, ONE, FullBlock(2, 2), ONE, ONE]).upper == pytest.approx(41.977365, abs=5e-6)


@pytest.mark.parametrize(
    ("M", "blocks", "expected"),
    [
        ([[2, 2], [-1, -1]], [FullBlock(2, 2)], 3.162278),
        ([[2, 2], [-1, -1]], [ONE, ONE], 3),
        ([[2, 2e8], [-1e-8, -1]], [ONE, ONE], 3),
        ([[2, 2e200], [-1e-200, -1]], [ONE, ONE], 3),
        ([[3 + 4j, 3 + 4j], [-3, -3]], [ONE, ONE], 8),
        ([[3 + 4j, 3 + 4j], [-3, -3]], [ScalarBlock(2)], 4),
        ([[1, 5], [0, -2]], [ScalarBlock(2)], 2),
        ([[0, 1], [-1, 0]], [RealBlock(2)], 0),
        ([[0, 1], [-1, 0]], [RealBlock(), RealBlock()], 1),
        ([[-3]], [RealBlock()], 3),
        ([[-3 + 1e-16j]], [RealBlock()], 3),
        ([[-3 + 1e-8j]], [RealBlock()], 0),
        ([[0, 1, 2], [0, 0, 3], [0, 0, 0]], [ONE] * 3, 0),
    ],
)
def test_small_problems_have_their_known_values(M, blocks, expected):
    result = mu(M, blocks, lower=True)
    assert [result.lower, result.upper] == pytest.approx([expected] * 2, rel=2e-7, abs=1e-7)


def test_two_repeated_scalars_leave_the_known_gap():
    M = [[0, 1, 0, 1], [0.5, 0, 0.5, 0], [1, 0, 0.5, 0], [0, -1, 0, -0.5]]
    result = mu(M, [ScalarBlock(2), ScalarBlock(2)], lower=True)
    assert result.lower == pytest.approx(0.707107, abs=1e-6)
    assert result.upper == pytest.approx(1.45080, abs=1e-5)


@pytest.mark.parametrize("blocks", STRUCTURES.values(), ids=STRUCTURES)
def test_both_bounds_come_with_their_proofs(blocks):
    M = hard_matrices(blocks, seed=0)
    result = mu(M, blocks, lower=True)
    assert (proven(M, result) <= result.upper * (1 + 1e-9) + 1e-12).all()
    assert (result.lower <= result.upper).all()
    anything = admissible(complex_normal(np.random.default_rng(0), *M.shape[:0:-1]), blocks)
    np.testing.assert_allclose(result.D_right @ anything, anything @ result.D_left, rtol=1e-12)
    np.testing.assert_allclose(result.G @ adjoint(anything), anything @ adjoint(result.G), atol=1e-6)
    for matrix, lower, delta in zip(M, result.lower, result.perturbation, strict=True):
        np.testing.assert_array_equal(delta, admissible(delta, blocks))
        assert np.linalg.norm(delta, 2) == pytest.approx(1 / lower if lower else 0, rel=1e-8)
        assert not lower or np.abs(np.linalg.eigvals(matrix @ delta) - 1).min() < 1e-8


@pytest.mark.parametrize("name", ["three complex", "six complex", "mixed"])
@pytest.mark.parametrize("count", [3, pytest.param(60, marks=pytest.mark.slow)])
def test_the_upper_bound_is_never_above_slicots(name, count):
    slycot = pytest.importorskip("slycot")
    blocks = STRUCTURES[name]
    M = hard_matrices(blocks, seed=1, count=count)
    sizes, kinds = np.array([(b.rows, 1 if isinstance(b, RealBlock) else 2) for b in blocks]).T
    peer = np.array([slycot.ab13md(matrix, sizes, kinds)[0] for matrix in M])
    assert (mu(M, blocks).upper <= peer * (1 + 1e-6)).all()


@pytest.mark.parametrize("blocks", [[ScalarBlock(2), ScalarBlock(2)], [RealBlock(3), ONE]])
def test_no_scalings_prove_less_for_repeated_blocks(blocks):
    cp = pytest.importorskip("cvxpy")
    M = complex_normal(np.random.default_rng(2), 4, 4)

    def room(bound):
        first, second, twist = (cp.Variable((4, 4), hermitian=True) for _ in range(3))
        inside = np.arange(4) < blocks[0].rows
        P = cp.multiply(np.outer(inside, inside), first) + cp.multiply(np.outer(~inside, ~inside), second)
        G = cp.multiply(np.outer(inside, inside) * isinstance(blocks[0], RealBlock), twist)
        margin = cp.Variable()
        slack = bound**2 * P - adjoint(M) @ P @ M - 1j * (G @ M - adjoint(M) @ G)
        constraints = [slack >> margin * np.eye(4), P >> 0, cp.real(cp.trace(P)) == 1]
        return cp.Problem(cp.Maximize(margin), constraints).solve(solver="CLARABEL")

    upper = mu(M, blocks).upper
    assert room(upper * (1 - 1e-4)) < 0 < room(upper * (1 + 1e-4))


@pytest.mark.parametrize("blocks", STRUCTURES.values(), ids=STRUCTURES)
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_units_do_not_matter(blocks, factor):
    M = hard_matrices(blocks, seed=3, count=1)
    units = 10 ** np.random.default_rng(3).uniform(-8, 8, len(blocks))
    rows, columns = np.repeat(units, [b.columns for b in blocks]), np.repeat(units, [b.rows for b in blocks])
    rescaled = mu(factor * rows[:, None] * M / columns, blocks).upper / factor
    np.testing.assert_allclose(rescaled, mu(M, blocks).upper, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("factor", [1e-300, 1e300])
@pytest.mark.parametrize("first", [ONE, RealBlock()])
def test_sizes_near_the_ends_of_floating_point(factor, first):
    for M, expected in [([[2, 2], [-1, -1]], 3), ([[2, 2], [0, -1]], 2)]:
        result = mu(factor * np.array(M), [first, ONE], lower=True)
        assert [result.lower / factor, result.upper / factor] == pytest.approx([expected] * 2)


@pytest.mark.parametrize("name", ["three complex", "wide", "tall"])
def test_the_bounds_meet_for_three_complex_blocks(name):
    result = mu(hard_matrices(STRUCTURES[name], seed=4), STRUCTURES[name], lower=True)
    np.testing.assert_allclose(result.lower, result.upper, rtol=1e-6)


@pytest.mark.parametrize("blocks", [[ONE, FullBlock(36, 33), FullBlock(1, 2)], [ONE, ONE, FullBlock(45, 2)]])
def test_the_bounds_meet_when_one_block_is_large_or_wide(blocks):
    M = hard_matrices(blocks, seed=13, count=1)
    result = mu(M, blocks, lower=True)
    np.testing.assert_allclose([result.lower, proven(M, result)], [result.upper] * 2, rtol=1e-5)


@pytest.mark.parametrize("large", [FullBlock(32, 32), FullBlock(20, 1)])
def test_real_blocks_beside_a_large_or_wide_one_match_slicot(large):
    slycot = pytest.importorskip("slycot")
    blocks = [RealBlock(), RealBlock(), large]
    M = complex_normal(np.random.default_rng(14), *shape_for(blocks))
    M[:2] *= 3
    square = np.pad(M, [(0, large.rows - large.columns), (0, 0)])
    peer = slycot.ab13md(square, np.array([1, 1, large.rows]), np.array([1, 1, 2]))[0]
    result = mu(M, blocks)
    assert proven(M, result) <= result.upper * (1 + 1e-9) <= peer * (1 + 1e-6)


def test_one_repeated_scalar_gives_the_spectral_radius_or_the_largest_real_eigenvalue():
    M = np.random.default_rng(5).normal(size=(6, 5, 5))
    values = np.linalg.eigvals(M)
    for block, counted in [(ScalarBlock(5), values), (RealBlock(5), values * (values.imag == 0))]:
        result = mu(M, [block], lower=True)
        np.testing.assert_allclose([result.lower, result.upper], [np.abs(counted).max(axis=1)] * 2, rtol=1e-6)


def test_a_rank_one_matrix_has_a_closed_form():
    a, b = complex_normal(np.random.default_rng(6), 2, 8, 5)
    M, z = a[:, :, None] * b[:, None], a * b
    np.testing.assert_allclose(mu(M, [ONE] * 5).upper, np.abs(z).sum(axis=1), rtol=1e-7)
    # The least over x of Σ|Re z + x Im z| on real blocks and √(1 + x²)Σ|z| on complex ones.
    x = np.concatenate([np.tile(np.linspace(-20, 20, 40001), (8, 1)), -z.real / z.imag], axis=1)[:, :, None]
    terms = np.where(
        np.arange(5) < 3, np.abs(z.real[:, None] + x * z.imag[:, None]), np.hypot(1, x) * np.abs(z[:, None])
    )
    result = mu(M, [RealBlock()] * 3 + [ONE] * 2, lower=True)
    np.testing.assert_allclose([result.lower, result.upper], [terms.sum(axis=2).min(axis=1)] * 2, rtol=1e-6)


def test_the_lower_bound_finds_the_exact_value_for_two_real_blocks():
    M = complex_normal(np.random.default_rng(7), 30, 2, 2)
    exact = []
    for (a, _), (_, d), det in zip(M[:, 0], M[:, 1], np.linalg.det(M), strict=True):
        # det(I - MΔ) = 0 makes δ2 = (1 - a δ1)/(d - det δ1), which must be real.
        first = np.roots(np.convolve([-a, 1], np.conj([-det, d])).imag)
        first = first[np.isreal(first)]
        exact.append(1 / np.maximum(abs(first), abs((1 - a * first) / (d - det * first))).min(initial=np.inf))
    np.testing.assert_allclose(mu(M, [RealBlock()] * 2, lower=True).lower, exact, rtol=1e-6)


def test_a_long_triangular_chain_is_exact_and_still_proven():
    M = np.triu(complex_normal(np.random.default_rng(8), 40, 40))
    result = mu(M, [ONE] * 40)
    assert [result.upper, proven(M, result)] == pytest.approx([np.abs(np.diag(M)).max()] * 2, rel=1e-9)


def test_a_loose_tolerance_still_gives_a_proven_bound():
    for blocks in STRUCTURES["six complex"], STRUCTURES["mixed"]:
        M = hard_matrices(blocks, seed=9)
        rough, fine = mu(M, blocks, tol=1e-2), mu(M, blocks).upper
        assert (proven(M, rough) <= rough.upper * (1 + 1e-9)).all()
        assert (rough.upper <= fine * 1.02).all()


def test_a_stack_keeps_its_shape_and_the_input_is_left_alone():
    blocks, M = [ONE, ONE, FullBlock(4, 2)], complex_normal(np.random.default_rng(10), 2, 3, 4, 6)
    M.flags.writeable = False
    result = pickle.loads(pickle.dumps(mu(M, blocks, lower=True)))
    assert (result.upper.shape, result.perturbation.shape) == ((2, 3), (2, 3, 6, 4))
    np.testing.assert_allclose(np.linalg.norm(result.scale(M), 2, axis=(2, 3)), result.upper)
    single = mu(M[1, 2], blocks)
    assert isinstance(single.upper, float)
    assert (single.upper, single.lower) == (pytest.approx(result.upper[1, 2]), None)
    assert mu(M[:0], blocks, lower=True).lower.shape == (0, 3)


def test_working_memory_does_not_grow_with_the_sweep():
    def peak(count):
        M = np.broadcast_to(np.ones((24, 24), dtype=complex), (count, 24, 24))
        tracemalloc.start()
        mu(M, [ONE, ONE, FullBlock(22, 22)])
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(3000) < 1.3 * peak(500)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mu([[[1.0]], [[np.nan]]], [ONE]), r"M\[1\] holds NaN"),
        (lambda: mu([[np.inf]], [ONE]), "NaN or infinity"),
        (lambda: mu(np.ones((6, 4)), [ONE, ONE, FullBlock(4, 2)]), r"shape \(\.\.\., 4, 6\), not \(6, 4\)"),
        (lambda: mu([1.0], [ONE]), "must have shape"),
        (lambda: mu([["one"]], [ONE]), "array of numbers"),
        (lambda: mu([[1.0]], []), "list of FullBlock"),
        (lambda: mu([[1.0]], [(1, 1)]), "list of FullBlock"),
        (lambda: mu([[1.0]], ONE), "list of FullBlock"),
        (lambda: mu([[1.0]], [ONE], tol=0), "above zero"),
        (lambda: mu([[1.0]], [ONE], tol=2), "below 1"),
        (lambda: FullBlock(2, 0), "whole number"),
        (lambda: RealBlock(1.5), "whole number"),
        (lambda: skewed_mu(np.eye(2), [ONE, RealBlock()]), "FullBlock for performance"),
        (lambda: skewed_mu([[1.0]], [ONE]), "at least one uncertainty"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
def test_the_worst_gain_of_a_scalar_loop_is_the_far_side_of_a_disc(size):
    a, b, c, d = complex_normal(np.random.default_rng(11), 4, 20)
    a *= np.linspace(0.01, 0.99, 20) / np.abs(a)
    M = np.moveaxis([[a, b], [size * c, size * d]], 2, 0)
    radius = b * c / (1 - np.abs(a) ** 2)
    result = skewed_mu(M, [ONE, ONE], lower=True)
    expected = size * (np.abs(d + radius * a.conj()) + np.abs(radius))
    np.testing.assert_allclose([result.lower, result.upper], [expected] * 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("M", "expected"),
    [
        ([[0.5, 1], [0, 2]], 2),
        ([[0.5, 1], [0, 0]], 0),
        ([[0, 0], [0, 0]], 0),
        ([[0, 3], [2, 0]], 6),
        ([[1, 1], [1, 1]], np.inf),
        ([[2, 1], [1, 1]], np.inf),
    ],
)
def test_degenerate_worst_case_gains(M, expected):
    result = skewed_mu(M, [ONE, ONE], lower=True)
    assert [result.lower, result.upper] == pytest.approx([expected] * 2)


@pytest.mark.parametrize("first", [ONE, RealBlock(2), ScalarBlock(2)])
def test_a_worst_case_gain_comes_with_its_proofs(first):
    blocks, k = [first, ONE, FullBlock(3, 2)], first.rows + 1
    M = 0.15 * complex_normal(np.random.default_rng(12), 4, *shape_for(blocks))
    result = skewed_mu(M, blocks, lower=True)
    weighted = np.concatenate([M[:, :k], M[:, k:] / result.upper[:, None, None]], axis=1)
    assert (proven(weighted, result.proof) < 1 + 1e-9).all()
    delta = result.perturbation
    closed = M[:, k:, k:] + M[:, k:, :k] @ delta @ np.linalg.solve(
        np.eye(k) - M[:, :k, :k] @ delta, M[:, :k, k:]
    )
    np.testing.assert_allclose(np.linalg.norm(closed, 2, axis=(1, 2)), result.lower)
    assert (np.linalg.norm(delta, 2, axis=(1, 2)) < 1 + 1e-9).all()
    assert (result.lower > 0.95 * result.upper).all()
