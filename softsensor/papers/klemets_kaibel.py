"""Figures 7 to 12 of Klemets and Hovd (2019), on a reconstruction of their Kaibel column."""

from typing import Any

import numpy as np
import pandas as pd

from softsensor.cases import kaibel_problem
from softsensor.core.display.text import number
from softsensor.papers.finding import Curves, Finding, agreement
from softsensor.plants import KaibelColumn
from softsensor.soc import PIDesign, design_pi, simc_pi

_SENSORS = ["T17", "T30", "T49", "T59"]
_STEPS = {"F": 0.1, "zS1": 0.2, "RV": 0.1}
_TIMES = np.linspace(0, 300, 301)
_BASELINE, _DESIGNED = "SIMC", "designed"

# For each stepped disturbance, each controller's simulation.
Runs = dict[str, dict[str, pd.DataFrame]]


def kaibel_findings(time_limit: float | None) -> list[Finding]:
    """Return the temperatures and the impurity flow after the paper's three steps."""
    column = KaibelColumn(flow_dynamics=True)
    point = column.steady_state().iloc[0]
    designs = _controllers(column, time_limit)
    runs = {
        cause: {
            name: column.simulate(_TIMES, {cause: (1 + step) * point[cause]}, feedback=design.feedback)
            for name, design in designs.items()
        }
        for cause, step in _STEPS.items()
    }
    return [_temperatures(designs, runs, point), _impurities(column, runs, point)]


def _controllers(column: KaibelColumn, time_limit: float | None) -> dict[str, PIDesign]:
    """Tune both schemes for one norm and one peak sensitivity, the design with no slower integral action."""
    plant, problem = column.linearize(), kaibel_problem(column)
    task: dict[str, Any] = {
        "measurements": _SENSORS,
        "disturbances": {cause: step * plant.operating_point[cause] for cause, step in _STEPS.items()},
        "outputs": dict.fromkeys(plant.outputs, 0.01) | dict.fromkeys(_SENSORS, 1.0),
        "noise": 0.1,
        "max_sensitivity": 2.0,
    }
    simc = simc_pi(plant, problem, _SENSORS, **task)
    designed = design_pi(plant, problem, max_integral_time=1 / simc.Ki.min(), time_limit=time_limit, **task)
    return {_BASELINE: simc, _DESIGNED: designed}


def _label(cause: str) -> str:
    return f"{cause} +{_STEPS[cause]:.0%}"


def _temperatures(designs: dict[str, PIDesign], runs: Runs, point: pd.Series) -> Finding:
    rows, curves = {}, []
    for cause, pair in runs.items():
        errors = {name: run[_SENSORS] - point[_SENSORS] for name, run in pair.items()}
        rows[_label(cause)] = {
            **{f"largest error, {name} (°C)": error.abs().max(axis=None) for name, error in errors.items()},
            **{f"mean error, {name} (°C)": error.abs().mean(axis=None) for name, error in errors.items()},
        }
        for sensor in _SENSORS:
            lines = pd.DataFrame({name: error[sensor] for name, error in errors.items()})
            curves.append(Curves(f"{sensor} after {_label(cause)}", lines, "Time (min)", "Change (°C)"))
    table = pd.DataFrame(rows).T.rename_axis("step")
    peaks, means = (
        table[f"{kind} error, {_DESIGNED} (°C)"] / table[f"{kind} error, {_BASELINE} (°C)"]
        for kind in ("largest", "mean")
    )
    return Finding(
        "Figures 7 to 9: the Kaibel column's temperatures",
        "A designed combination of T17, T30, T49 and T59 responds much better to steps in F, zS1 and RV "
        "than four single-temperature PI loops tuned by SIMC.",
        "The paper gives no parameters, so the column is a reconstruction and only the ranking can be "
        f"compared. With the peak sensitivity capped at 2, the design's norm is "
        f"{number(designs[_DESIGNED].norm)} and SIMC's is {number(designs[_BASELINE].norm)}. On the "
        f"nonlinear column its largest temperature errors are {peaks.min():.0%} to {peaks.max():.0%} of "
        f"SIMC's, and its mean errors {means.min():.0%} to {means.max():.0%}.",
        agreement(*(peaks < 1), *(means < 1)),
        table,
        tuple(curves),
    )


def _impurities(column: KaibelColumn, runs: Runs, point: pd.Series) -> Finding:
    rows, curves = {}, []
    for cause, pair in runs.items():
        flows = pd.DataFrame({name: column.impurity_flow(run) for name, run in pair.items()})
        best = column.optimized(**{cause: (1 + _STEPS[cause]) * point[cause]})
        least = best.impurity_flow(best.steady_state()).item()
        rows[_label(cause)] = {
            **{f"peak, {name}": flows[name].max() for name in flows},
            **{f"mean, {name}": flows[name].mean() for name in flows},
            "least at steady state": least,
        }
        title = f"Impurity flow after {_label(cause)}"
        curves.append(Curves(title, flows, "Time (min)", "Impurity flow (kmol/min)", limit=least))
    table = pd.DataFrame(rows).T.rename_axis("step")
    peaks, means = (
        table[f"{kind}, {_DESIGNED}"] / table[f"{kind}, {_BASELINE}"] for kind in ("peak", "mean")
    )
    return Finding(
        "Figures 10 to 12: the Kaibel column's impurity flow",
        "The designed combination gives less impurity flow than the single loops, about as little as "
        "model predictive control.",
        f"The design's peak impurity flow is {peaks.min():.1%} to {peaks.max():.1%} of SIMC's, and its mean "
        f"over five hours {means.min():.1%} to {means.max():.1%}. Both hold the same four temperatures, so "
        "they settle at the same flow; the marked level is the least that any inputs give. Flows are in "
        "kmol/min. Model predictive control is not simulated.",
        agreement(*(peaks < 1), *(means < 1)),
        table,
        tuple(curves),
    )
