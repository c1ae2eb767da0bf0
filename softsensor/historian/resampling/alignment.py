"""Tags and laboratory samples on the same rows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from softsensor.core.display.text import counted
from softsensor.historian.resampling.grid import Grid, on_grid
from softsensor.historian.resampling.lab_samples import place
from softsensor.historian.signals import Export
from softsensor.historian.timestamps.microseconds import NO_TIME, show_duration, to_index


def fill(inputs: Export, grid: Grid, hold: int | None, notes: list[str]) -> pd.DataFrame:
    """Return each tag's latest value on each row of the grid."""
    values = np.empty((len(inputs.signals), len(grid.times)))
    for row, signal in zip(values, inputs.signals.values(), strict=True):
        row[:] = on_grid(signal, grid, hold)
    notes.append(grid.note)
    if not grid.own_rows:
        limit = (
            "five times its tag's average spacing (15 min at least)" if hold is None else show_duration(hold)
        )
        recorded = sum(int(np.isfinite(signal.values).sum()) for signal in inputs.signals.values())
        notes.append(
            f"Of the {counted(recorded, 'recorded value')}, each row takes the latest, "
            f"held for at most {limit}."
        )
    if empty := int(np.isnan(values).all(axis=0).sum()):
        notes.append(f"No tag has a value on {counted(empty, 'row')}.")
    return pd.DataFrame(values.T, index=inputs.index(grid.times), columns=list(inputs.signals), copy=False)


def place_all(
    origins: Mapping[str, tuple[Export, str]],
    process: Export,
    grid: Grid,
    held: bool | None,
    notes: list[str],
) -> tuple[pd.DataFrame, pd.DataFrame | None, tuple[str, ...]]:
    """Return the targets on the grid, when each result became known, and the targets that are held."""
    index = process.index(grid.times)
    one_table = process.shared_times() is not None
    values, arrivals, analysers = {}, {}, []
    for target, (source, name) in origins.items():
        placed = place(name, source, grid, held=held, beside_tags=one_table and source is process)
        values[target], arrivals[target] = placed.values, placed.arrivals
        notes += placed.notes
        analysers += [target] * placed.held
    y = pd.DataFrame(values, index=index, dtype=float)
    if all(times is None for times in arrivals.values()):
        return y, None, tuple(analysers)
    unknown_times = np.full(len(index), NO_TIME)
    stamps = {
        target: to_index(unknown_times if times is None else times, process.zone).array
        for target, times in arrivals.items()
    }
    return y, pd.DataFrame(stamps, index=index), tuple(analysers)
