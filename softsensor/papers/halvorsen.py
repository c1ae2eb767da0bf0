"""Halvorsen, Skogestad, Morud and Alstad (2003), Optimal selection of controlled variables."""

import warnings
from itertools import product

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.display.text import number
from softsensor.papers.finding import Finding
from softsensor.papers.printed import Printed
from softsensor.soc import LocalProblem, SteadyModel, exact_local, gain_rule, loss, true_loss

_SINGLE = ["y1", "y2", "y3"]
_PAIRS = [["y1", "y2"], ["y1", "u1"], ["u1", "u2"]]
_PRINTED_H_1 = [[0.02094, -0.23296, 0.97797, -0.01164]]
_PRINTED_H_2 = [[0.913, 0.085, 0.887, 0.274], [0.469, 0.743, 1.223, -0.118]]


def example_1() -> SteadyModel:
    """Return the scalar example, ``J = (u - d)²``."""
    return SteadyModel(
        lambda u, d: (u[0] - d[0]) ** 2,
        lambda u, d: [0.1 * (u[0] - d[0]), 20 * u[0], 10 * u[0] - 5 * d[0], u[0]],
        {"u": 0.0},
        {"d": 0.0},
        [*_SINGLE, "u"],
    )


def example_2(entry: float = 10.0) -> SteadyModel:
    """Return the example with two inputs; ``entry`` is the gain from the second to the first state."""

    def states(u: Array, d: Array) -> Array:
        return np.array([[11.0, entry], [10.0, 9.0]]) @ u + 10 * d

    def cost(u: Array, d: Array) -> float:
        x1, x2 = states(u, d)
        return (x1 - x2) ** 2 + (x1 - d[0]) ** 2

    names = ["y1", "y2", "u1", "u2"]
    return SteadyModel(cost, lambda u, d: [*states(u, d), *u], {"u1": 0.0, "u2": 0.0}, {"d": 0.0}, names)


def findings() -> list[Finding]:
    """Compute both examples from their equations, by finding each optimum and its derivatives."""
    return [_scalar(), _ill_conditioned(), _well_conditioned()]


def _scalar() -> Finding:
    model, table = example_1(), Printed()
    problem = LocalProblem.from_model(model, disturbances=1, noise=1)
    for name, exact, rule in zip(_SINGLE, ["100", "1.0025", "0.26"], ["100", "1.1025", "0.36"], strict=True):
        corners = [true_loss(model, name, [d], {name: error}) for d, error in product([-1, 1], repeat=2)]
        table.add(f"{name}: exact local loss", exact, loss(problem, name).worst_case)
        table.add(f"{name}: singular value rule", rule, gain_rule(problem, name, scaling="diagonal").upper)
        table.add(f"{name}: true loss, worst corner", rule, max(corners))
    H = exact_local(problem)
    best = loss(problem, H).worst_case
    table.add("Best combination: loss", "0.04055", best)
    table.add("Best combination: weight of y2 over that of u", "20", H.y2.iloc[0] / H.u.iloc[0])
    table.add("The printed combination: loss", "0.04055", loss(problem, _PRINTED_H_1).worst_case)
    return Finding(
        "Example 1: one input",
        "y3 is the best single variable, and the best combination cuts its loss by a factor of 6.",
        f"The combination cuts it by {number(loss(problem, 'y3').worst_case / best)}. {table.summary}",
        table.agreement,
        table.frame(),
    )


def _two_inputs(entry: float, losses: list[str], gains: list[str]) -> tuple[LocalProblem, Printed, str]:
    """Return the problem, the three sets' figures, and which set each method prefers."""
    problem, table = LocalProblem.from_model(example_2(entry), disturbances=1, noise=1), Printed()
    exact = {", ".join(pair): loss(problem, pair).worst_case for pair in _PAIRS}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Juu has the condition number")
        rule = {
            ", ".join(pair): gain_rule(problem, pair, scaling="diagonal").singular_value for pair in _PAIRS
        }
    for name, printed_loss, printed_gain in zip(exact, losses, gains, strict=True):
        table.add(f"{name}: exact local loss", printed_loss, exact[name])
        table.add(f"{name}: least singular value", printed_gain, rule[name])
    by_rule, by_loss = max(rule, key=rule.__getitem__), min(exact, key=exact.__getitem__)
    choices = f"The rule prefers {by_rule}, and the exact loss {by_loss}."
    return problem, table, choices


def _ill_conditioned() -> Finding:
    problem, table, choices = _two_inputs(10, ["3", "2.7", "303"], ["0.0017", "0.0045", "0.0064"])
    table.add("Best combination: loss", "1.999", loss(problem, exact_local(problem)).worst_case)
    misprinted = number(loss(problem, _PRINTED_H_2).worst_case)
    return Finding(
        "Example 2: an ill-conditioned plant",
        "The singular value rule ranks the three sets wrongly: it prefers the open loop, which is by far "
        "the worst.",
        f"{choices} {table.summary} The printed H does not attain the printed optimum: its loss is "
        f"{misprinted}.",
        table.agreement,
        table.frame(),
    )


def _well_conditioned() -> Finding:
    _, table, choices = _two_inputs(-10, ["3", "761", "535"], ["0.22", "0.015", "0.031"])
    return Finding(
        "Example 2: with one sign changed",
        "On a well-conditioned plant the rule and the exact loss agree on y1, y2.",
        f"{choices} {table.summary}",
        table.agreement,
        table.frame(),
    )
