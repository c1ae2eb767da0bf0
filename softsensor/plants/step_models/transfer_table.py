"""A table of gains, time constants and dead times, as a system with exact dead times."""

from collections.abc import Iterable
from dataclasses import replace
from difflib import get_close_matches

import numpy as np
import pandas as pd

from softsensor.core.errors import InputError
from softsensor.core.lti.connection import in_series, side_by_side
from softsensor.core.lti.delays import DelayedSystem
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import listing
from softsensor.plants.step_models import cells
from softsensor.plants.uncertainty import UncertainParameter

_COLUMNS = {
    **cells.SIGNALS,
    "gain": ("k", "kp"),
    "time_constant": ("timeconstant1", "tau", "tau1", "τ", "τ1", "lag"),
    "dead_time": ("delay", "timedelay", "theta", "θ"),
    "time_constant_2": ("tau2", "τ2"),
    "lead": ("leadtime",),
    "integrating": ("integrator", "ramp"),
    "dead_time_error": ("delayerror", "deadtimeuncertainty"),
    **cells.GAIN_ERRORS,
}
_NEEDED = ("output", "input", "gain", "time_constant", "dead_time")
# How alike two headings must be, from 0 to 1, for one to be taken for a slip of the other.
_MISSPELT = 0.8


def read_transfer_table(
    given: cells.TableLike, time_unit: str
) -> tuple[DelayedSystem, DelayedSystem, list[UncertainParameter]]:
    """Return the model, the same with every gain set to 1, and the errors in it."""
    table = cells.as_table(given)
    rows = cells.one_row_each(cells.rows_of(table, _columns(table), time_unit))
    responses, causes = (list(dict.fromkeys(names)) for names in zip(*rows, strict=True))
    gains = np.array([row.number("gain", None) for row in rows.values()])
    delays = np.array([row.duration("dead_time") for row in rows.values()])
    A, B, C, D = side_by_side([_unit_element(row) for row in rows.values()])
    summing = np.eye(len(responses))[:, [responses.index(i) for i, _ in rows]]
    sources = np.array([causes.index(j) for _, j in rows])
    units = DelayedSystem(
        LinearSystem(A, B, summing @ C, summing @ D, (), responses), causes, sources, delays
    )
    system = replace(units, core=replace(units.core, C=summing * gains @ C, D=summing * gains @ D))
    errors = [
        (row, row.error("gain_error", gain), row.error("dead_time_error", delay))
        for row, gain, delay in zip(rows.values(), gains, delays, strict=True)
    ]
    return system, units, cells.parameters(errors)


def is_transfer_table(headings: Iterable[object]) -> bool:
    """Say whether a table with these headings has a row for each element, with its gain."""
    found = {cells.folded(heading) for heading in headings}
    gains, lags = ({cells.folded(name), *_COLUMNS[name]} for name in ("gain", "time_constant"))
    # Step responses may number their samples "k".
    return "gain" in found or bool(found & gains and found & lags)


def _columns(table: pd.DataFrame) -> dict[str, int]:
    """Find the columns. Others hold remarks, unless they look like one of ours that is missing."""
    found = cells.find_columns(table, _COLUMNS)
    absent = {cells.folded(name): name for name in _COLUMNS if name not in found}
    for heading in table.columns.delete(list(found.values())):
        if near := get_close_matches(cells.folded(heading), absent, 1, _MISSPELT):
            raise InputError(
                f"The table has a column {str(heading)!r}. Name it {absent[near[0]]!r} if that is meant, or "
                "else remove it."
            )
    if missing := [name for name in _NEEDED if name not in found]:
        raise InputError(
            f"The table has no column {listing(missing)}; its columns are {listing(table.columns, 12)}. It "
            f"needs {listing(_NEEDED)}, with a row for each element."
        )
    return found


def _unit_element(row: cells.ElementCells) -> LinearSystem:
    """Return the element at a gain of 1 and without its dead time. An integrator comes last."""
    lags = [time for name in ("time_constant", "time_constant_2") if (time := row.duration(name))]
    stages = [_first_order(-1 / time, 1 / time) for time in lags]
    if row.flag("integrating"):
        stages.append(_first_order(0.0, 1.0))
    element = LinearSystem.static(1.0)
    for stage in stages:
        element = in_series(element, stage)
    if not (lead := row.number("lead")):
        return element
    if not stages:
        raise InputError(f"{row.where('lead')} has no time constant to go with it; give one.")
    return replace(element, C=element.C + lead * element.C @ element.A, D=lead * element.C @ element.B)


def _first_order(pole: float, rate: float) -> LinearSystem:
    return LinearSystem(np.array([[pole]]), np.array([[rate]]), np.ones((1, 1)), np.zeros((1, 1)))
