"""Putting a whole history's signals on the rows of a grid."""

from dataclasses import replace

import numpy as np
import pandas as pd

from softsensor.core.display.text import counted
from softsensor.historian.signals import Export
from softsensor.historian.timestamps.microseconds import Duration, duration, show_duration
from softsensor.preparation.grid import Grid, choose_grid, within_memory
from softsensor.preparation.recording import Recording
from softsensor.preparation.rules import Preparation, PreparedRows


def rows_of(preparation: Preparation, export: Export, grid: Grid) -> PreparedRows:
    """Return a preparation's rows on a grid, with each tag held as the history itself shows it recorded."""
    signals = {name: export.signals[name] for name in preparation.inputs}
    for name, signal in signals.items():
        if grid.own_rows and len(signal.times) < len(grid.times):
            # A row that the file skips is as if empty, so nothing is learnt from values held over it.
            signals[name] = signal.spread(grid.times, np.searchsorted(grid.times, signal.times))
    preparation = replace(
        preparation, recording=Recording(grid.step), hold=preparation.hold if grid.timed else 0
    )
    return preparation.rows(preparation.readings(replace(export, signals=signals), learning=True), grid.times)


def tags_on(export: Export, grid: Grid, hold: int | None) -> pd.DataFrame:
    """Return each signal's latest value on each row. They are taken one at a time, to spare the memory."""
    values = np.empty((len(export.signals), len(grid.times)))
    for row, name in zip(values, export.signals, strict=True):
        row[:] = rows_of(Preparation((name,), hold=hold), export, grid).X[:, 0]
    return pd.DataFrame(values.T, index=export.index(grid.times), columns=list(export.signals), copy=False)


def holding_notes(export: Export, grid: Grid, hold: int | None, X: pd.DataFrame) -> list[str]:
    """Say what the rows are, and how values were carried to them."""
    notes = [grid.note]
    if not grid.own_rows:
        limit = (
            "five times its tag's average spacing (15 min at least)" if hold is None else show_duration(hold)
        )
        recorded = sum(int(np.isfinite(signal.values).sum()) for signal in export.signals.values())
        notes.append(
            f"Of the {counted(recorded, 'recorded value')}, each row takes the latest, "
            f"held for at most {limit}."
        )
    if empty := int(np.isnan(X.to_numpy()).all(axis=1).sum()):
        notes.append(f"No tag has a value on {counted(empty, 'row')}.")
    return notes


@within_memory()
def resampled(export: Export, every: Duration, hold: Duration | None) -> Export:
    """Return an export with every signal on one grid of round times. An empty row stays empty."""
    grid = choose_grid(export, duration(every, "every"), round_times=True)
    table = tags_on(export, grid, None if hold is None else duration(hold, "hold", allow_zero=True))
    signals = {}
    for (name, signal), values in zip(export.signals.items(), table.to_numpy().T, strict=True):
        signals[name] = replace(
            signal, times=grid.times, values=values.copy(), bad=np.isnan(values), arrivals=None, ids=None
        )
    return replace(export, signals=signals, notes=(*export.notes, grid.note))
