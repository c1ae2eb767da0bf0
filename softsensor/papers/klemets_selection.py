"""Klemets and Hovd (2019), Accounting for dynamics in self-optimizing control: section 3."""

import pandas as pd

from softsensor.cases import column_a_problem
from softsensor.core.display.text import number
from softsensor.papers.finding import Curves, Finding
from softsensor.papers.printed import Printed, matches
from softsensor.soc import LocalProblem, best_subsets, loss, rescale, reweighted_l1

# For each size: the set and its average loss, by exact search and by Algorithm 1.
TABLE_1 = {
    2: (("T12, T30", "0.548"), ("T12, T29", "0.553")),
    3: (("T12, T30, T31", "0.443"), ("T12, T13, T29", "0.463")),
    4: (("T11, T12, T30, T31", "0.344"), ("T12, T13, T29, T30", "0.358")),
}
# The weights beside T12 and T30, which lead the two rows of the optimal combinations.
_WEIGHTS = {3: {"T31": ("0.0446", "1.0216")}, 4: {"T11": ("1.0316", "0.0891"), "T31": ("0.0993", "1.0263")}}
# Algorithm 1's combinations as printed: the penalty is still in them, which raises their loss a little.
_PENALISED = {
    "T12, T13, T29": [[1, 1.3030, 0], [0, -0.0705, 1]],
    "T12, T13, T29, T30": [[1.0811, 1, 0, 0.2075], [0.1205, 0, 1, 1.0859]],
}
_SIZES = [2, 3, 4, 5, 6, 8, 10, 15, 20, 30, 41]
_TOLERANCE = 0.01


def findings() -> list[Finding]:
    """Compute Table 1 and Figure 4 on column A."""
    problem = column_a_problem()
    exact = {n: best_subsets(problem, n, "average").measurements[0] for n in _SIZES}
    sparse = {n: list(reweighted_l1(problem, n).H) for n in _SIZES}
    return [_table_1(problem, exact, sparse), _weights(problem), _figure_4(problem, exact, sparse)]


def _table_1(problem: LocalProblem, exact: dict[int, list[str]], sparse: dict[int, list[str]]) -> Finding:
    rows: dict[str, tuple[str, str, float, str, float]] = {}
    for n, published in TABLE_1.items():
        for method, (names, figure), ours in zip(
            ["optimal", "Algorithm 1"], published, [exact[n], sparse[n]], strict=True
        ):
            used = names.split(", ")
            theirs = loss(problem.subset(used), _PENALISED.get(names, used)).average
            rows[f"{n}, {method}"] = names, figure, theirs, ", ".join(ours), loss(problem, ours).average
    columns = ["Set, published", "Loss, published", "Its loss, computed", "Set, computed", "Loss, computed"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("Measurements")
    close = all(matches(figure, theirs, _TOLERANCE) for _, figure, theirs, _, _ in rows.values())
    table["Loss, published"] = table["Loss, published"].astype(float)
    excess = 100 * (table["Loss, published"] / table["Its loss, computed"] - 1)
    same = table["Set, published"] == table["Set, computed"]
    return Finding(
        "Table 1: the best 2, 3 and 4 temperatures",
        "Algorithm 1 finds sets with a slightly larger average loss than the optimal ones.",
        f"The search finds {same.iloc[::2].sum()} of the 3 optimal sets, and Algorithm 1 finds "
        f"{same.iloc[1::2].sum()} of its 3; the paper gives neither its λ nor its κ. The published losses "
        f"are {number(excess.min(), 2)}% to {number(excess.max(), 2)}% above ours for the same "
        "combinations, for no known reason.",
        "agrees" if close and same.all() else "partly" if close else "differs",
        table,
    )


def _weights(problem: LocalProblem) -> Finding:
    table = Printed(2 * _TOLERANCE)
    for n, weights in _WEIGHTS.items():
        H = rescale(problem, TABLE_1[n][0][0].split(", "), pivots=["T12", "T30"])
        for name, printed in weights.items():
            for row, figure in zip(H.index, printed, strict=True):
                table.add(f"{n} measurements: {name} in {row}", figure, H.loc[row, name])
    return Finding(
        "Table 1: the optimal combinations",
        "Each controlled variable is close to the sum of neighbouring temperatures in one section.",
        table.summary,
        table.agreement,
        table.frame("Weight"),
    )


def _figure_4(problem: LocalProblem, exact: dict[int, list[str]], sparse: dict[int, list[str]]) -> Finding:
    methods = {"Proven optimum": exact, "Algorithm 1": sparse}
    losses = pd.DataFrame(
        {
            method: {n: loss(problem, names).average for n, names in sets.items()}
            for method, sets in methods.items()
        }
    )
    excess = losses["Algorithm 1"] / losses["Proven optimum"] - 1
    return Finding(
        "Figure 4: loss against the number of measurements",
        "Varying λ trades loss against the number of measurements, a little above the optimum.",
        f"From {_SIZES[0]} to {_SIZES[-1]} measurements Algorithm 1's loss falls from "
        f"{number(losses['Algorithm 1'].iloc[0])} to {number(losses['Algorithm 1'].iloc[-1])}, at most "
        f"{excess.max():.1%} above the proven optimum.",
        "agrees" if losses["Algorithm 1"].is_monotonic_decreasing and excess.max() < 0.15 else "partly",
        curves=(Curves("Average loss", losses, "Measurements", "½‖HY‖F²", markers=True),),
    )
