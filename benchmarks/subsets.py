"""The subset search, beside pysoc's partial bidirectional branch and bound. The peer takes minutes."""

import contextlib
import resource
import sys
import tempfile
import time

import numpy as np
from harness import report_limit, report_speed, shared_file, timed
from scipy.io import loadmat

from softsensor.cases import column_a_problem
from softsensor.soc import LocalProblem, best_subsets


def random_problem(candidates, seed):
    rng = np.random.default_rng(seed)
    gains = rng.normal(size=(candidates, 3)), rng.normal(size=(candidates, 4))
    return LocalProblem(*gains, np.eye(3), rng.normal(size=(3, 4)), 1.0, 1.0)


def ours(problem, sizes):
    found = [best_subsets(problem, n).iloc[0] for n in sizes]
    if any(best.gap for best in found):
        raise RuntimeError("A search ended without proof.")
    return [best.measurements for best in found]


def peer(problem, sizes):
    # pysoc predates NumPy 2, and writes a log in the working directory.
    np.Inf, np.NaN, np.int = np.inf, np.nan, int  # noqa: NPY001, NPY201
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        from pysoc.bnb import pb3wc

        matrices = [getattr(problem, name) for name in ("Gy", "Gyd", "Wd", "Wn", "Juu", "Jud")]
        found = [pb3wc(*map(np.array, matrices), n)[1][0] for n in sizes]
    return [[problem.names[number - 1] for number in sorted(numbers)] for numbers in found]


def race(task, problem, sizes, target):
    (our_time, our_sets), (peer_time, peer_sets) = (
        timed(lambda: ours(problem, sizes), 2),
        timed(lambda: peer(problem, sizes), 1),
    )
    if our_sets != peer_sets:
        raise RuntimeError(f"{task}: the sets differ.")
    report_speed(task, our_time, "pysoc", peer_time, target)


column = column_a_problem()
report_limit("Column A, every size from 2 to 40", timed(lambda: ours(column, range(2, 41)))[0], 2, " s")

times = [timed(lambda seed=seed: ours(random_problem(200, seed), [20]), 1)[0] for seed in range(9)]
report_limit("20 of 200 random candidates, median of 9 problems", np.median(times), 1, " s")
print(f"The slowest of the 9: {max(times):.3g} s")

start = time.monotonic()
best = best_subsets(random_problem(1000, 0), 50, time_limit=3).iloc[0]
report_limit(
    f"50 of 1,000 with a limit of 3 s (gap {best.gap:.2%}), elapsed", time.monotonic() - start, 3.3, " s"
)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
report_limit("Peak memory of the process", peak, 1000, " MB")

race("Column A, worst case, 8, 10 and 15 of 41", column, [8, 10, 15], 100)
data = loadmat(shared_file("models/ny40_nu15_nd5.mat"))
hard = LocalProblem(*(data[name] for name in ("G", "Gd", "Juu", "Jud", "Wd", "Wn")))
race("15 inputs, worst case, 15, 20 and 25 of 40", hard, [15, 20, 25], 1)
