"""The structured singular value beside SLICOT's AB13MD: speed, accuracy and memory."""

import tracemalloc

import numpy as np
from harness import report_limit, report_speed, timed
from slycot import ab13md

from softsensor.core.lti.system import LinearSystem
from softsensor.robust import FullBlock, RealBlock, mu

FREQUENCIES = 500
# The size of M, its scalar blocks, the target, and the share of the matrices on which the slow peer is timed.
CASES = [(4, 2, 10, 1), (8, 4, 15, 4), (16, 4, 20, 10), (50, 4, 60, 50)]


def random_matrices(size, random, count=FREQUENCIES):
    return random.normal(size=(count, size, size, 2)) @ [1, 1j]


def frequency_response(size, random):
    states = 2 * size
    A = random.normal(size=(states, states)) / np.sqrt(states)
    A -= (np.linalg.eigvals(A).real.max() + 0.05) * np.eye(states)
    B, C = random.normal(size=(states, size)), random.normal(size=(size, states))
    return LinearSystem(A, B, C, np.zeros((size, size))).frequency_response(np.logspace(-2, 2, FREQUENCIES))


def compare(task, M, scalars, real, target, every):
    """Report the speed, and return by how much our bound exceeds the peer's at worst."""
    rest = M.shape[1] - scalars
    blocks = [RealBlock() if real else FullBlock(1, 1)] * scalars + [FullBlock(rest, rest)]
    sizes, kinds = np.array([1] * scalars + [rest]), np.array([1 if real else 2] * scalars + [2])
    ours, result = timed(lambda: mu(M, blocks), repeats=1 if rest > 20 else 3)
    peer, bounds = timed(lambda: [ab13md(matrix, sizes, kinds)[0] for matrix in M[::every]], repeats=1)
    report_speed(task, ours, "ab13md", peer * every, target)
    return (result.upper[::every] / bounds - 1).max()


def working_memory(count):
    """Return the megabytes that a sweep needs beyond its input and its result."""
    M = random_matrices(16, np.random.default_rng(0), count)
    tracemalloc.start()
    result = mu(M, [FullBlock(1, 1)] * 4 + [FullBlock(12, 12)])
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del result
    return (peak - kept) / 1e6


def main():
    random = np.random.default_rng(0)
    excess = [
        compare(f"mu, {size}x{size}, {name}", make(size, random), scalars, False, target, every)
        for size, scalars, target, every in CASES
        for name, make in [("500 frequencies", frequency_response), ("500 random", random_matrices)]
    ]
    report_limit("Relative excess over ab13md, complex blocks", max(excess), 1e-6)
    excess = [
        compare(
            f"mu, {size}x{size}, real scalars", frequency_response(size, random), scalars, True, target, every
        )
        for size, scalars, target, every in CASES
    ]
    report_limit("Relative excess over ab13md, real blocks", max(excess), 1e-3)
    for count in (2_000, 20_000):
        report_limit(f"Working memory, {count:,} matrices of 16x16", working_memory(count), 50, " MB")


if __name__ == "__main__":
    main()
