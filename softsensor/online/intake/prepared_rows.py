"""A table whose rows are the sensor's own, run through its engine."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from softsensor.core.errors import DataWarning, InputError
from softsensor.core.frames import as_pandas
from softsensor.online import tables
from softsensor.online.clock import Span
from softsensor.online.engine import Engine
from softsensor.online.lab_update.arrivals import read_samples
from softsensor.online.replay import CheckedTable, run_table, unseen_rows
from softsensor.online.results import Run
from softsensor.preparation.prepared import PreparedData


class Given(NamedTuple):
    """The arguments of ``SoftSensor.replay``."""

    X: Any
    y: Any = None
    arrivals: Any = None
    results: Any = None
    quality: Any = None
    running: Any = None

    def as_pandas(self) -> "Given":
        if isinstance(self.X, PreparedData):
            raise InputError(
                "Give the raw table, as from read_historian; or data.X and data.y of prepared data."
            )
        return self._replace(X=as_pandas(self.X), y=as_pandas(self.y))


def checked(engine: Engine, delay: Span, given: Given) -> CheckedTable:
    """Return the user's tables as arrays in the engine's order."""
    X, clock, index = given.X, engine.clock, tables.index_of(given.X)
    ticks = clock.ticks(index, engine.history.last_tick + clock.spacing)
    return CheckedTable(
        tables.read_rows(X, ticks, engine.columns, given.quality, given.running),
        index,
        clock.timed and isinstance(index, pd.DatetimeIndex),
        tables.read_results(given.y, X, engine.targets),
        tables.read_arrivals_for(given.arrivals, X, engine.targets, clock),
        read_samples(given.results, engine.targets, clock, delay),
    )


def run_rows(engine: Engine, delay: Span, given: Given, keep: bool) -> tuple[Engine, Run]:
    """Return the engine to carry on with, and the run. To ``keep`` is to skip known rows and move on."""
    table = checked(engine, delay, given)
    ticks = table.rows.ticks[table.taken]
    twin = engine.ready_for(ticks).copy()
    if keep:
        return twin, run_table(twin, table, delay, unseen_rows(twin, table), guarded=True)
    if len(ticks) and not follows(twin, int(ticks[0])):
        warnings.warn(
            "These rows start before the last one that the sensor has seen "
            f"({twin.clock.label(twin.history.last_tick)}). Where it has already learnt from their "
            "results, its errors flatter it.",
            DataWarning,
            stacklevel=4,
        )
        twin.go_back(int(ticks[0]))
    twin.fallback = None
    return engine, run_table(twin, table, delay, np.ones(len(table.labels), dtype=bool), guarded=False)


def follows(engine: Engine, tick: int) -> bool:
    """Say whether a row comes after the engine's last. Unevenly dated rows may share a time."""
    return tick >= engine.history.last_tick + engine.clock.regular
