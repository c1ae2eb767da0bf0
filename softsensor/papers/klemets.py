"""Klemets and Hovd (2019), Accounting for dynamics in self-optimizing control: sections 4 and 5."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from softsensor.cases import column_a_problem
from softsensor.core.display.text import number
from softsensor.papers.finding import Curves, Finding, agreement
from softsensor.papers.klemets_kaibel import kaibel_findings
from softsensor.plants import BinaryColumn, LinearPlant
from softsensor.soc import (
    IterativeLMI,
    LocalProblem,
    PIDesign,
    design_pi,
    evaluate_pi,
    exact_local,
    pi_trade_off,
    simc_pi,
)


@dataclass(frozen=True)
class Published:
    """A row of Table 2: the stages measured, ``H`` by rows, ``Ki`` per minute, the norm and the loss."""

    stages: tuple[int, ...]
    H: tuple[tuple[float, ...], ...]
    Ki: tuple[float, float]
    norm: float
    loss: float

    @property
    def measurements(self) -> list[str]:
        """The names of the temperatures."""
        return [f"T{stage}" for stage in self.stages]


TABLE_2 = {
    "A3": Published(
        (12, 30, 31), ((-0.022, 0.383, 0.390), (-0.906, 0.149, 0.111)), (0.125, 0.125), 0.343, 0.443
    ),
    "B3": Published(
        (12, 30, 31), ((-2.289, 0.451, 0.358), (-3.715, -0.818, -1.001)), (0.175, 0.145), 0.074, 0.443
    ),
    "A4": Published(
        (11, 12, 30, 31),
        ((-0.970, -0.923, -0.200, -0.297), (-1.093, -1.040, -0.227, -0.336)),
        (0.164, 0.173),
        0.144,
        0.344,
    ),
    "B4": Published(
        (11, 12, 32, 33),
        ((-0.479, -0.479, 1.110, 0.852), (-0.782, -0.801, -1.265, -1.147)),
        (0.601, 0.736),
        0.070,
        0.383,
    ),
    "A7": Published(
        (11, 12, 13, 21, 28, 29, 30),
        (
            (-0.118, -0.128, -0.123, -0.015, 0.125, 0.139, 0.126),
            (-0.204, -0.220, -0.209, 0.090, 0.062, 0.054, 0.030),
        ),
        (0.170, 0.206),
        0.341,
        0.222,
    ),
    "B7": Published(
        (11, 12, 13, 25, 32, 33, 34),
        (
            (-0.272, -0.276, -0.267, 0.251, 0.645, 0.530, 0.416),
            (-0.536, -0.528, -0.505, 0.244, -1.055, -0.971, -0.784),
        ),
        (0.624, 0.731),
        0.066,
        0.271,
    ),
}
# The paper prints no scalings. Its norms reproduce with these, in continuous time and without noise.
SCALES: dict[str, Any] = {"disturbances": {"F": 0.2}, "outputs": {"yD": 0.01, "xB": 0.01}}

_CAP = 2.0


def findings(time_limit: float | None = None) -> list[Finding]:
    """Return Table 2 with our designs beside it, the trade-off, Figure 5 and Figures 7 to 12.

    ``time_limit`` is in seconds for each design; by default each runs until it converges.
    """
    column = BinaryColumn(temperature="linear", flow_dynamics=True)
    plant, problem = column.linearize(), column_a_problem()
    printed = {
        name: evaluate_pi(plant, problem, row.H, row.Ki, measurements=row.measurements, **SCALES)
        for name, row in TABLE_2.items()
    }
    ours = _our_designs(plant, problem, time_limit)
    return [
        _table_2(printed),
        _designs(printed, ours),
        _trade_off(plant, problem, time_limit),
        _figure_5(column, printed, ours["B7", "direct, sensitivity ≤ 2"]),
        *kaibel_findings(time_limit),
    ]


def _figures(design: PIDesign) -> dict[str, float]:
    return {
        "norm": design.norm,
        "loss": design.loss,
        "noise gain": design.noise_gain,
        "peak sensitivity": design.peak_sensitivity,
    }


def _table_2(printed: dict[str, PIDesign]) -> Finding:
    rows = {
        name: {"published norm": row.norm, "published loss": row.loss, **_figures(printed[name])}
        for name, row in TABLE_2.items()
    }
    order = ["published norm", "norm", "published loss", "loss", "noise gain", "peak sensitivity"]
    table = pd.DataFrame(rows).T[order].rename_axis("controller")
    norms, losses = ((table[name] / table[f"published {name}"] - 1).abs().max() for name in ("norm", "loss"))
    return Finding(
        "Table 2: six combinations with PI control on column A",
        "The B controllers have H∞ norms of 0.066 to 0.074, against 0.144 to 0.343 for the A controllers, "
        "which put the steady-state loss first.",
        f"The printed controllers give the published norms to {norms:.1%} and the losses to {losses:.1%}. "
        "That takes continuous time, the feed rate (± 0.2) as the only disturbance, compositions in units of "
        "0.01, no noise, and u = +(H y + Ki ∫ H y), the opposite of the sign in the paper's equation 22.",
        agreement(norms <= 0.025, losses <= 0.025),
        table,
    )


def _our_designs(
    plant: LinearPlant, problem: LocalProblem, time_limit: float | None
) -> dict[tuple[str, str], PIDesign]:
    designs = {}
    for name in ("B3", "B4", "B7"):
        row = TABLE_2[name]
        designs[name, "SIMC"] = simc_pi(plant, problem, exact_local(problem, row.measurements), **SCALES)
        task = {"measurements": row.measurements, "max_loss": row.loss, "time_limit": time_limit, **SCALES}
        designs[name, "direct, sensitivity ≤ 2"] = design_pi(plant, problem, max_sensitivity=_CAP, **task)
        designs[name, "direct, no cap"] = design_pi(plant, problem, **task)
    kept = exact_local(problem, TABLE_2["B3"].measurements)
    with suppress(ImportError):
        designs["B3", "LMI, 5 iterations"] = design_pi(
            plant,
            problem,
            combination=kept,
            method=IterativeLMI(max_iterations=5),
            time_limit=time_limit,
            **SCALES,
        )
    return designs


def _designs(printed: dict[str, PIDesign], ours: dict[tuple[str, str], PIDesign]) -> Finding:
    names = ("B3", "B4", "B7")
    rows = {}
    for name in names:
        methods = {
            "printed": printed[name],
            **{how: found for (row, how), found in ours.items() if row == name},
        }
        for how, design in methods.items():
            rows[f"{name}: {how}"] = {"published norm": TABLE_2[name].norm, **_figures(design)}
    simc, capped, free = (
        [ours[name, how] for name in names] for how in ("SIMC", "direct, sensitivity ≤ 2", "direct, no cap")
    )

    def norms(designs: list[PIDesign]) -> str:
        return ", ".join(number(design.norm, 2) for design in designs)

    lmi = ours.get(("B3", "LMI, 5 iterations"))
    return Finding(
        "Table 2: designing the combination and its controllers together",
        "Iterating on linear matrix inequalities gives norms of 0.074, 0.070 and 0.066 with 3, 4 and 7 "
        "temperatures, well below the 0.343 of SIMC tuning.",
        f"With the same sensors and no more loss, direct minimisation gives {norms(capped)} with the peak "
        f"sensitivity capped at 2, and {norms(free)} without a cap. SIMC tuning of the combination of least "
        f"loss gives {norms(simc)}. "
        + (
            "The LMI method is left out, since it needs the lmi extra."
            if lmi is None
            else f"Five iterations on the corrected inequality give {norms([lmi])} for B3."
        ),
        agreement(
            *(design.norm <= TABLE_2[name].norm for name, design in zip(names, capped, strict=True)),
            all(design.norm < baseline.norm for design, baseline in zip(capped, simc, strict=True)),
        ),
        pd.DataFrame(rows).T.rename_axis("sensors and method"),
    )


def _trade_off(plant: LinearPlant, problem: LocalProblem, time_limit: float | None) -> Finding:
    first, second = TABLE_2["A7"], TABLE_2["B7"]
    table = pi_trade_off(
        plant,
        problem,
        measurements=first.measurements,
        max_losses=[first.loss, second.loss, 0.35, 0.5],
        max_sensitivity=_CAP,
        time_limit=time_limit,
        **SCALES,
    ).table
    tight, loose = table["norm"].iloc[:2]
    curve = table.set_index("loss")[["norm"]].rename(columns={"norm": "A7's sensors, sensitivity ≤ 2"})
    return Finding(
        "Section 5.1.2: the norm against the steady-state loss",
        "With seven temperatures, letting the loss rise from 0.222 to 0.271 cuts the norm from 0.341 to "
        "0.066.",
        f"On A7's sensors the least norm is {number(tight, 2)} at a loss of 0.222 and {number(loose, 2)} at "
        f"0.271: a cut of {1 - loose / tight:.0%}, against the paper's {1 - second.norm / first.norm:.0%}. "
        f"At A7's own loss, the design's norm is already {1 - tight / first.norm:.0%} below A7's.",
        agreement(loose < tight, loose < tight / 2),
        table.rename(columns=lambda name: name.replace("_", " ")).rename_axis("cap on the loss"),
        (Curves("The least norm for each loss", curve, "Average loss", "H∞ norm", markers=True),),
    )


def _figure_5(column: BinaryColumn, printed: dict[str, PIDesign], ours: PIDesign) -> Finding:
    times = np.linspace(0, 60, 301)
    runs = {
        name: column.simulate(times, {"F": 0.9}, feedback=design.feedback)[column.outputs]
        for name, design in {**printed, "ours, B7's sensors": ours}.items()
    }
    errors = {name: (run - run.iloc[0]) for name, run in runs.items()}
    table = pd.DataFrame(
        {
            name: {
                "largest change of yD": error["yD"].abs().max(),
                "largest change of xB": error["xB"].abs().max(),
                "root mean square of both": np.sqrt((error**2).sum(axis=1).mean()),
            }
            for name, error in errors.items()
        }
    ).T.rename_axis("controller")
    size = table.iloc[:, -1]
    ranking = list(size[list(printed)].sort_values().index)
    curves = tuple(
        Curves(
            f"{output} after a step of -10% in the feed rate",
            pd.DataFrame({name: error[output] for name, error in errors.items()}),
            "Time (min)",
            f"Change of {output} (mol/mol)",
        )
        for output in column.outputs
    )
    return Finding(
        "Figure 5: a feed-rate step on the nonlinear column",
        "Each B controller responds better than the A controller with as many sensors. B7 is the best, and "
        "A7 nearly the worst.",
        f"By the root mean square error over an hour, from the best: {', '.join(ranking)}. Our design on "
        f"B7's sensors has {size.iloc[-1] / size['B7']:.0%} of B7's error.",
        agreement(
            *(size[f"B{count}"] < size[f"A{count}"] for count in (3, 4, 7)),
            ranking[0] == "B7",
            "A7" in ranking[-2:],
        ),
        table,
        curves,
    )
