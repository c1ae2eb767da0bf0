"""The table of what is wrong with each tag, and the notes on the plant as a whole."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from softsensor.checks.faults import STEADY_ROWS, duplicates, steady, tag_faults
from softsensor.checks.shutdown import find_shutdowns
from softsensor.core.arrays import stretches
from softsensor.core.display.text import counted, number
from softsensor.historian.signals import Signal
from softsensor.historian.timestamps.microseconds import Mask

_COLUMNS = ["Unit", "Values", "Missing %", "Rejected", "Min", "Median", "Max", "Problems"]


@dataclass(frozen=True)
class Assessment:
    """A row for each tag and target, the rows of steady operation, and notes."""

    table: pd.DataFrame
    steady: Mask
    notes: list[str]


def assess(
    tags: dict[str, Signal], targets: dict[str, Signal], X: pd.DataFrame, y: pd.DataFrame, kept: Mask
) -> Assessment:
    """Judge each signal by its own records, since holding values on a grid would make them look frozen."""
    twins = duplicates(X)
    rows = {}
    for name, signal in (tags | targets).items():
        missing = 100 * float(X[name].isna().to_numpy()[kept].mean()) if name in X else np.nan
        rows[name] = _row(signal, missing, twins.get(name), is_target=name in targets)
    down = find_shutdowns(X.to_numpy(), y.to_numpy())[0]
    still = steady(X, STEADY_ROWS)
    notes = _shutdown_note(X.index, down & kept)
    if len(X) >= 3 * STEADY_ROWS:
        share = (still & ~down)[kept].mean()
        notes.append(f"The plant has been steady for {STEADY_ROWS} rows on {share:.0%} of the rows.")
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="Tag"), _COLUMNS)
    return Assessment(table, still, notes)


def _row(signal: Signal, missing: float, twin: str | None, *, is_target: bool) -> list[object]:
    present = ~np.isnan(signal.values)
    values = signal.values[present]
    problems = [f"{cause[:40]} ×{count:,}" for cause, count in signal.rejected.most_common(3)]
    if len(signal.rejected) > 3:
        problems.append(f"{len(signal.rejected) - 3} other causes of rejection")
    extremes = [np.nan] * 3
    if not len(values):
        problems.append("no values")
    elif signal.states:
        problems.append(f"states: {', '.join(signal.states[:6])}{'...' * (len(signal.states) > 6)}")
    else:
        extremes = [float(values.min()), float(np.median(values)), float(values.max())]
        if len(values) > 1 and extremes[0] == extremes[2]:
            problems.append("constant")
        problems += _faults(signal.times[present], values, is_target)
        if missing >= 10:
            problems.append(f"missing on {missing:.0f}% of rows")
    if twin:
        problems.append(f"duplicates {twin}")
    return [signal.unit, len(values), missing, signal.rejected.total(), *extremes, "; ".join(problems)]


def _faults(times: np.ndarray, values: np.ndarray, is_target: bool) -> list[str]:
    found = tag_faults(times, values)
    problems = []
    for what, flags in (("frozen", found.frozen), ("interpolated", found.interpolated)):
        if flags.any():
            runs = counted(len(stretches(flags)), "stretch", "stretches")
            problems.append(f"{what} for {counted(int(flags.sum()), 'value')} in {runs}")
    # Samples that are hours apart have no neighbours to spike from.
    if found.spikes.any() and not is_target:
        problems.append(counted(int(found.spikes.sum()), "spike"))
    if found.out_of_range.any():
        outside = values[found.out_of_range]
        worst = number(float(outside[np.argmax(np.abs(outside - np.median(values)))]), 4)
        problems.append(f"{counted(len(outside), 'value')} out of range, as far as {worst}")
        if len(outside) > 1 and np.ptp(outside) == 0:
            problems[-1] += f" (if that is a marker, give --missing {outside[0]:g})"
    return problems


def _shutdown_note(index: pd.Index, down: Mask) -> list[str]:
    if not (periods := stretches(down)):
        return []
    longest = sorted(sorted(periods, key=lambda period: period[0] - period[1])[:3])
    shown = ", ".join(f"'{index[start]}..{index[stop - 1]}'" for start, stop in longest)
    return [
        f"The plant seems shut down on {counted(int(down.sum()), 'row')}, in "
        f"{counted(len(periods), 'period')}"
        f"{', the longest being' * (len(periods) > 3)}: {shown}. A sensor does not learn from a shutdown."
    ]
