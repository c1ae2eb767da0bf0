"""Hori and Skogestad (2008), Selection of controlled variables: maximum gain rule and combinations."""

import warnings

import numpy as np
import pandas as pd

from softsensor.cases import column_a_problem
from softsensor.core.display.text import number
from softsensor.core.linalg import rank
from softsensor.papers.finding import Curves, Finding
from softsensor.papers.printed import Printed
from softsensor.soc import (
    LocalProblem,
    Loss,
    LossPart,
    best_subsets,
    exact_local,
    extended_nullspace,
    gain_rule,
    loss,
    two_step,
)

_COLUMNS = ["Exact ΔX", "Simplified σ", "Simplified ΔX", "Correct σ", "Correct ΔX"]
TABLE_1 = {
    "T12 T30": "0.530 1.508 131 0.783 0.903",
    "T12 T29": "0.541 1.442 137 0.752 0.941",
    "T14 T28": "0.595 1.241 159 0.645 1.100",
    "T9 T32": "0.675 1.548 127 0.792 0.893",
    "T15 T26": "0.706 0.956 206 0.499 1.417",
    "T15 L/F": "0.916 1.531 129 0.607 1.164",
    "T16 V/F": "1.148 1.125 175 0.498 1.419",
    "T19 L": "1.223 0.815 242 0.400 1.767",
    "T15 L/D": "1.321 0.727 272 0.342 2.067",
    "T22 V": "1.470 0.639 309 0.305 2.320",
    "T24 V/B": "1.711 0.571 345 0.261 2.712",
    "T1 T41": "5.000 0.271 728 0.141 5.000",
    "L/D V/B": "15.80 0.878 225 0.040 17.80",
    "L/F V/B": "18.60 1.603 123 0.028 25.60",
    "L B": "21.10 0.805 245 0.020 35.20",
    "D V": "21.20 0.634 311 0.020 35.20",
    "L/F V/F": "90.00 1.600 124 0.007 109.0",
}
_SPREAD, _CLOSE = ["T9", "T16", "T24", "T33"], ["T10", "T11", "T31", "T32"]
_EQUATION_31 = [[-0.7068, 0.0444, 0.0911, -0.0663], [0.0442, -0.0376, -0.0766, 0.6903]]
_EQUATION_33 = [[0.4087, 0.4962, 0.1880, 0.1349], [-0.2269, -0.2980, -0.4831, -0.3994]]


def findings() -> list[Finding]:
    """Compute Tables 1 and 2, Figures 3 and 4, and the two-step procedures on column A."""
    temperatures = column_a_problem()
    with warnings.catch_warnings():
        # That the simplified rule misleads here is the paper's point.
        warnings.filterwarnings("ignore", "Juu has the condition number")
        single = [_figure_3(temperatures), _figure_4(temperatures), _table_1(column_a_problem(flows=True))]
    return [*single, _table_2(temperatures), _two_steps(temperatures)]


def _five_figures(problem: LocalProblem, names: list[str]) -> list[float]:
    simple, correct = gain_rule(problem, names, scaling="simplified"), gain_rule(problem, names)
    exact = loss(problem, names).worst_case
    return [exact**0.5, simple.singular_value, simple.upper**0.5, correct.singular_value, correct.upper**0.5]


def _table_1(problem: LocalProblem) -> Finding:
    table = Printed()
    for row, printed in TABLE_1.items():
        for column, figure, ours in zip(
            _COLUMNS, printed.split(), _five_figures(problem, row.split()), strict=True
        ):
            table.add(row.replace(" ", ", "), figure, ours, column)
    exact, correct, simple = (
        ", ".join(best_subsets(problem, 2, criterion).measurements[0])
        for criterion in ("worst_case", "gain_rule", "simplified_gain_rule")
    )
    best_gain = gain_rule(problem, correct.split(", ")).singular_value
    return Finding(
        "Table 1: holding two single measurements",
        "The exact method picks T12, T30 and the correctly scaled gain rule T9, T32. The simplified rule "
        "picks L/F, V/B, a poor choice, and overstates ΔX about a hundredfold.",
        f"{table.summary} Over all {len(problem.names)} candidates the exact method picks {exact}; the "
        f"correct rule {correct} (σ = {number(best_gain)}, against the table's best of 0.792); and the "
        f"simplified rule {simple}.",
        table.agreement,
        table.frame("Held constant"),
    )


def _table_2(problem: LocalProblem) -> Finding:
    rows = {
        "T12, T30": (["T12", "T30"], "0.376 0.513 0.530"),
        "T9, T16, T24, T33: the printed nullspace H": (
            pd.DataFrame(_EQUATION_31, columns=_SPREAD),
            "0 0.822 0.822",
        ),
        "T9, T16, T24, T33: exact local": (exact_local(problem, _SPREAD), "0.370 0.516 0.582"),
        "T10, T11, T31, T32: the printed H": (
            pd.DataFrame(_EQUATION_33, columns=_CLOSE),
            "0.302 0.407 0.440",
        ),
        "All 41: exact local": (exact_local(problem), "0.067 0.216 0.226"),
    }
    table = Printed()
    for row, (H, printed) in rows.items():
        found = loss(problem, H)
        parts: dict[str, Loss | LossPart] = {
            "Disturbance ΔX": found.disturbance,
            "Noise ΔX": found.noise,
            "Total ΔX": found,
        }
        for (column, part), figure in zip(parts.items(), printed.split(), strict=True):
            table.add(row, figure, part.worst_case**0.5, column)
    best, rejecting = best_subsets(problem, 4).iloc[0], loss(problem, extended_nullspace(problem, _SPREAD))
    return Finding(
        "Table 2: combinations of temperatures",
        "The best four of 101,270 sets are T10, T11, T31, T32, with ΔX = 0.440. All 41 give 0.226.",
        f"{table.summary} The search proves {', '.join(best.measurements)} best, and their optimal H gives "
        f"{number(best.loss**0.5, 4)}. The printed nullspace H is one of many, since equation 28 inverts a "
        f"singular matrix; the one with the least noise gives {number(rejecting.worst_case**0.5)}.",
        table.agreement if best.measurements == _CLOSE else "partly",
        table.frame("Held constant"),
    )


def _two_steps(problem: LocalProblem) -> Finding:
    published = {"gain": (_SPREAD, 0.822), "noise": (["T11", "T19", "T21", "T33"], 1.0226)}
    ours = {"gain": two_step(problem, 4, rule="gain"), "noise": two_step(problem, 4, rule="noise")}
    table = pd.DataFrame(
        [
            [", ".join(names), figure, ", ".join(ours[rule]), loss(problem, ours[rule]).worst_case ** 0.5]
            for rule, (names, figure) in published.items()
        ],
        index=pd.Index(["Least singular value", "Noise loss"], name="First step"),
        columns=["Set, published", "ΔX, published", "Set, computed", "ΔX, computed"],
    )
    best, pair = (best_subsets(problem, n).loss[0] ** 0.5 for n in (4, 2))
    same = (table["Set, published"] == table["Set, computed"]).all()
    worse = (table["ΔX, computed"] > best).all()
    return Finding(
        "Section 5.1: the two-step procedures",
        "Choosing four temperatures first and rejecting the disturbances afterwards does poorly.",
        f"They give ΔX = {' and '.join(map(number, table['ΔX, computed']))}, against {number(best)} for the "
        f"best four and {number(pair)} for the best two. The published sets cannot be reproduced: the paper "
        f"inverts four directions, but [Gy, Gyd] has rank {rank(np.hstack([problem.Gy, problem.Gyd]))}, "
        "because zF and qF move the optimal profile alike. Both rules work within that rank here.",
        "agrees" if same and worse else "partly" if worse else "differs",
        table,
    )


def _figure_3(problem: LocalProblem) -> Finding:
    stages = pd.RangeIndex(1, len(problem.names) + 1, name="Stage")
    moves = pd.DataFrame(np.abs(problem.F) * problem.Wd, index=stages, columns=problem.disturbances)
    variation = moves.sum(axis=1)
    peak, main = int(variation.idxmax()), moves.max().idxmax()
    holds = main == "zF" and moves.F.max() == 0 and variation.iloc[[0, -1]].max() == 0 and abs(peak - 21) <= 2
    curves = moves.assign(**{"Span, with the error": variation + problem.Wn})
    return Finding(
        "Figure 3: optimal variation along the column",
        "The optimal temperatures move most near the feed, and not at all at the ends. Feed composition is "
        "the main disturbance, and feed flow has no effect.",
        f"The variation peaks on stage {peak} at {number(variation.max())} °C and is "
        f"{number(variation.iloc[[0, -1]].max())} at the ends. {main} moves it most; F moves it by "
        f"{number(moves.F.max())}.",
        "agrees" if holds else "differs",
        curves=(Curves("Optimal variation and span", curves, "Stage, from the reboiler", "°C"),),
    )


def _figure_4(problem: LocalProblem) -> Finding:
    stages = pd.RangeIndex(1, 21, name="Lower stage")
    figures = np.array([_five_figures(problem, [f"T{stage}", f"T{42 - stage}"]) for stage in stages])
    curves = pd.DataFrame(
        figures[:, [0, 4, 2]], stages, ["Exact", "Correct gain rule", "Simplified gain rule"]
    )
    best, factor = curves.idxmin(), float((figures[:, 2] / figures[:, 4]).mean())
    return Finding(
        "Figure 4: two temperatures placed symmetrically",
        "The three methods put the best pair in almost the same place, but the simplified rule's ΔX is "
        "about 100 times too high.",
        f"The best lower stage is {best.iloc[0]} by the exact method, {best.iloc[1]} by the correct rule "
        f"and {best.iloc[2]} by the simplified one, whose ΔX is on average {number(factor)} times the "
        "correct rule's.",
        "agrees" if best.max() - best.min() <= 3 and 50 < factor < 200 else "differs",
        curves=(
            Curves("Stages k and 42 − k held constant", curves, "Lower stage k", "ΔX", log_y=True, limit=1.0),
        ),
    )
