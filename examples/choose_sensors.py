"""Find the best temperatures to install on column A, and how to combine four of them."""

from softsensor import cases
from softsensor.soc import best_subsets, exact_local

problem = cases.column_a_problem()
for count in (2, 3, 4, 5, 8):
    best = best_subsets(problem, count).iloc[0]
    print(f"{count} sensors: {', '.join(best.measurements)}; worst-case loss {best.loss:.3f}")

four = best_subsets(problem, 4).measurements.iloc[0]
print(exact_local(problem.subset(four)))
