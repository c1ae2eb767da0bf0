"""An MPC's step-response coefficients, as a discrete system."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array, finite, positive
from softsensor.core.errors import InputError, ModelWarning
from softsensor.core.lti.connection import from_impulse_response
from softsensor.core.lti.delays import DelayedSystem, merge_integrators
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import listing, positions
from softsensor.plants.step_models import cells
from softsensor.plants.time_units import time_factor
from softsensor.plants.uncertainty import Element, UncertainParameter, own_name, summed

_COLUMNS = {
    **cells.SIGNALS,
    **cells.GAIN_ERRORS,
    "time": ("t",),
    "step": ("sample", "k", "index", "interval"),
    "value": ("coefficient", "stepresponse"),
}
# A response that moves by more than this share of its size over its last tenth has not settled. A
# first-order response does so until about 2.5 time constants, where its gain is 8% short.
_STILL_MOVING = 0.025


@dataclass(frozen=True)
class _Curve:
    """One element's coefficients. ``at`` holds their times or sample numbers, if the table has any."""

    values: Array
    at: Array | None = None
    timed: bool = False
    row: cells.ElementCells = field(default_factory=lambda: cells.ElementCells({}))


def read_step_responses(
    table: cells.TableLike | Mapping[Element, ArrayLike],
    sample_time: float | None,
    integrating: Sequence[str],
    time_unit: str,
) -> tuple[LinearSystem, list[UncertainParameter]]:
    """See :meth:`LinearPlant.from_step_responses`."""
    curves = (
        _from_mapping(table) if isinstance(table, Mapping) else _from_table(cells.as_table(table), time_unit)
    )
    if not curves:
        raise InputError("The table has no step responses; give at least one.")
    step = _sample_time(curves, sample_time)
    responses, causes = (list(dict.fromkeys(names)) for names in zip(*curves, strict=True))
    ramps = np.isin(np.arange(len(responses)), positions(integrating, responses, "response"))
    moves = {
        element: np.diff(_from_time_zero(element, each, step), prepend=0.0)
        for element, each in curves.items()
    }
    taps = np.zeros((max(map(len, moves.values())), len(responses), len(causes)))
    slopes = np.zeros(taps.shape[1:])
    for (i, j), each in moves.items():
        place = responses.index(i), causes.index(j)
        slopes[place] = each[-1] * ramps[place[0]]
        taps[: len(each), *place] = each - slopes[place] * (np.arange(len(each)) > 0)
    _warn_if_unsettled({element: each for element, each in moves.items() if element[0] not in integrating})
    system = from_impulse_response(taps, step)
    if slopes.any():
        count = len(responses)
        levels = LinearSystem(np.eye(count), slopes, np.eye(count), 0 * slopes, sample_time=step)
        both = summed([DelayedSystem.of(replace(system, sample_time=step)), DelayedSystem.of(levels)])
        system = merge_integrators(both.rational())
    errors = [(each.row, each.row.error("gain_error", each.values[-1]), 0.0) for each in curves.values()]
    if slopes.any() and any(size for _, size, _ in errors):
        raise InputError("Gain errors on a plant with ramp variables need a transfer table; leave them out.")
    return replace(system, inputs=causes, outputs=responses, sample_time=step), cells.parameters(errors)


def _from_mapping(table: Mapping[Element, ArrayLike]) -> dict[Element, _Curve]:
    if strangers := [key for key in table if not (isinstance(key, tuple) and len(key) == 2)]:
        raise InputError(f"The key {strangers[0]!r} must name an element, as ('output', 'input').")
    return {
        (str(i), str(j)): _Curve(finite(each, own_name("response", (i, j))).ravel())
        for (i, j), each in table.items()
    }


def _from_table(table: pd.DataFrame, time_unit: str) -> dict[Element, _Curve]:
    if isinstance(table.columns, pd.MultiIndex):
        # The index, once among the columns, has no second name.
        table = table.set_axis([key if key[1] else key[0] for key in table.columns.to_flat_index()], axis=1)
    found = cells.find_columns(table, _COLUMNS)
    clock = next((name for name in ("time", "step") if name in found), None)
    rows = cells.rows_of(table, found, time_unit)
    if "output" not in found or "input" not in found:
        unit = rows[0].units.get("time")
        return _by_column(table, found, clock, time_factor(unit, time_unit) if unit else 1.0)
    return _by_coefficient(rows, clock) if "value" in found else _by_row(table, found, rows)


def _by_column(
    table: pd.DataFrame, found: Mapping[str, int], clock: str | None, factor: float
) -> dict[Element, _Curve]:
    curves = {}
    for k, heading in enumerate(table.columns):
        if k in found.values() or all(map(cells.is_blank, table.iloc[:, k])):
            continue
        names = heading if isinstance(heading, tuple) else str(heading).split("/")
        element = str(names[0]).strip(), str(names[-1]).strip()
        if len(names) != 2 or element in curves:
            raise InputError(
                f"The column {heading!r} must name an element of its own, as 'output/input'. Or give the "
                "table the columns 'output' and 'input'."
            )
        values = _numbers(table.iloc[:, k].tolist(), element)
        times = table.iloc[: len(values), found[clock]] if clock else []
        at = factor * np.array([cells.read_number(cell, f"A {clock}") for cell in times]) if clock else None
        curves[element] = _Curve(values, at, clock == "time")
    return curves


def _by_row(
    table: pd.DataFrame, found: Mapping[str, int], rows: list[cells.ElementCells]
) -> dict[Element, _Curve]:
    """Read a row for each element. The coefficients are the columns with a number in their heading."""
    numbered = {k: re.search(r"\d+([.,]\d+)?", str(heading)) for k, heading in enumerate(table.columns)}
    marks = {
        k: float(mark[0].replace(",", "."))
        for k, mark in numbered.items()
        if mark and k not in found.values()
    }
    if not marks:
        raise InputError(
            "The table has no coefficients: give it a 'value' column, or columns numbered 1, 2, 3 and so on."
        )
    at, values = np.array(list(marks.values())), table.iloc[:, list(marks)].to_numpy(dtype=object)
    unnamed = any(str(table.columns[k]).startswith("Unnamed") for k in marks)
    timed = not unnamed and bool((np.diff(at) != 1).any())
    curves = {}
    for (element, row), line in zip(cells.one_row_each(rows).items(), values, strict=True):
        numbers = _numbers(line.tolist(), element)
        curves[element] = _Curve(numbers, None if unnamed else at[: len(numbers)], timed, row)
    return curves


def _by_coefficient(rows: list[cells.ElementCells], clock: str | None) -> dict[Element, _Curve]:
    grouped: dict[Element, list[cells.ElementCells]] = {}
    for row in rows:
        grouped.setdefault(row.element, []).append(row)
    curves = {}
    for element, own in grouped.items():
        ordered = sorted(own, key=lambda row: row.number(clock, None)) if clock else own
        values = np.array([row.number("value", None) for row in ordered])
        at = np.array([row.number(clock) for row in ordered]) if clock else None
        stated = next((row for row in own if row.text("gain_error")), own[0])
        curves[element] = _Curve(values, at, clock == "time", stated)
    return curves


def _numbers(line: list[object], element: Element) -> Array:
    """Return the coefficients of a response, which may end before the others do."""
    while line and cells.is_blank(line[-1]):
        line.pop()
    where = f"of the {own_name('response', element)}"
    return np.array([cells.read_number(cell, f"Coefficient {k} {where}") for k, cell in enumerate(line, 1)])


def _sample_time(curves: Mapping[Element, _Curve], given: float | None) -> float:
    if given is not None:
        return positive(given, "sample_time")
    for each in curves.values():
        if each.timed and each.at is not None and len(each.at) > 1 and each.at[-1] > each.at[0]:
            return float(each.at[-1] - each.at[0]) / (len(each.at) - 1)
    raise InputError("The table has no times, so give the time between its coefficients as sample_time.")


def _from_time_zero(element: Element, curve: _Curve, step: float) -> Array:
    """Return the response at each sample from that of the step on."""
    if not len(curve.values):
        raise InputError(
            f"The {own_name('response', element)} has no coefficients; give some, or leave it out."
        )
    if curve.at is None:
        return np.append(0.0, curve.values)
    samples = curve.at / step if curve.timed else curve.at
    first = round(samples[0])
    # Times are often printed to few digits, as 0.33 and 0.67 for steps of 20 seconds.
    if first not in (0, 1) or not np.allclose(samples, first + np.arange(len(samples)), rtol=0, atol=0.05):
        spacing = f"{step:g} apart" if curve.timed else "consecutive"
        raise InputError(
            f"The coefficients of the {own_name('response', element)} must be {spacing} and start at the "
            f"step or one sample after it, but they are at {listing((f'{at:g}' for at in curve.at), 4)}."
        )
    return np.append(np.zeros(first), curve.values)


def _warn_if_unsettled(moves: Mapping[Element, Array]) -> None:
    moving = [
        f"{j} to {i}"
        for (i, j), each in moves.items()
        if abs(each[-(len(each) // 10 or 1) :].sum()) > _STILL_MOVING * np.abs(np.cumsum(each)).max()
    ]
    if moving:
        warnings.warn(
            f"The step responses from {listing(moving, 4)} are still moving at their end, so their gains are "
            "cut short. Give more coefficients, or name ramp variables in integrating=[...].",
            ModelWarning,
            stacklevel=4,
        )
