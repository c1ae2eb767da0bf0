"""The matrix of step responses, drawn as an MPC's model viewer shows it."""

from typing import TYPE_CHECKING

import pandas as pd

from softsensor.core.lti.delays import DelayedSystem
from softsensor.plants.modes import continuous_poles, longest_time

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TIME_CONSTANTS_TO_SETTLE = 4


def settling_time(system: DelayedSystem) -> float:
    """Return about how long the slowest step response takes."""
    lags = _TIME_CONSTANTS_TO_SETTLE if continuous_poles(system.core).any() else 1
    return float(lags * longest_time(system.core) + system.delays.max(initial=0.0))


def draw_step_responses(responses: pd.DataFrame, time_unit: str) -> "Figure":
    """Draw a table whose columns are ``(response, cause)``: a row of panels for each response."""
    from matplotlib import pyplot

    rows, columns = (list(responses.columns.unique(level)) for level in (0, 1))
    size = 1 + 2 * len(columns), 1 + 1.2 * len(rows)
    figure, panels = pyplot.subplots(
        len(rows), len(columns), sharex=True, sharey="row", squeeze=False, figsize=size, layout="constrained"
    )
    for i, response in enumerate(rows):
        panels[i, 0].set_ylabel(response, parse_math=False)
        for j, cause in enumerate(columns):
            panels[i, j].axhline(0, color="0.8", linewidth=0.8)
            panels[i, j].plot(responses.index, responses[response, cause])
            panels[0, j].set_title(cause, parse_math=False)
    figure.supxlabel(f"Time after a unit step ({time_unit})", parse_math=False)
    return figure
