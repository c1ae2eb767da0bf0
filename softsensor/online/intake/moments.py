"""The readings of one moment, which a sensor either takes in or only looks at."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.frames import as_pandas
from softsensor.online import tables
from softsensor.online.engine import Engine
from softsensor.online.intake.prepared_rows import follows
from softsensor.online.intake.rules import amended, cells_by_name, for_names, names_for, raw_columns
from softsensor.online.outputs import as_estimate, empty_estimate
from softsensor.online.results import BAD, UNCERTAIN, Estimate
from softsensor.online.rows import Rows
from softsensor.preparation.readings import Readings
from softsensor.preparation.rules import HELD, Preparation, PreparedRows
from softsensor.preparation.service.feed import Feed


@dataclass(frozen=True, eq=False)
class Moment:
    """The last of the ``rows`` is the moment's own; raw readings may also complete some before it.

    ``stamped`` says that it came with a ``time`` of its own, and ``in_order`` that this time may be taken.
    If it is not ``complete``, more readings may come for its row. ``verdict`` is the preparation's, if any.
    """

    engine: Engine
    feed: Feed
    rows: Rows
    time: int
    stamped: bool
    in_order: bool
    complete: bool = True
    verdict: PreparedRows | None = None

    def take(self) -> tuple[Estimate, Engine, Feed]:
        """Move the engine on, and return the estimate with the state to carry on from."""
        engine, tick = self.engine, int(self.rows.ticks[-1])
        if not self.in_order:
            raise InputError(
                f"The row of {engine.clock.label(self.time)} does not come after the last one, "
                f"{engine.clock.label(engine.history.last_tick)}. Give each row once, in time order; if the "
                "clocks go back in autumn, use times with a zone."
            )
        feed, row = self.feed, self.rows.part(slice(-1, None))
        if len(self.rows.ticks) > 1 and len((earlier := self._earlier()).ticks):
            engine.advance(earlier)
        if not self.complete:
            return self._amended(_preview(engine, row)), engine, feed
        if self.stamped and row.empty[0]:
            engine.heard, estimate = tick, self._amended(empty_estimate(engine, row))
        else:
            if self.stamped:
                engine.guard(tick)
            estimate = self._amended(as_estimate(engine, engine.advance(row), engine.history.count - 1))
        if self.verdict is not None:
            parts = estimate.estimate, estimate.lower, estimate.upper, estimate.bias
            last = np.array([list(part.values()) for part in parts])
            feed = replace(feed, last_output=None if estimate.status == BAD else last)
        return estimate, engine, feed

    def look(self) -> Estimate:
        """Return the estimate as if this were the next row, and change nothing."""
        return self._amended(_preview(self.engine, self.rows.part(slice(-1, None))))

    def _earlier(self) -> Rows:
        rows = self.rows.part(slice(-1))
        return rows.part(~rows.empty)

    def _amended(self, estimate: Estimate) -> Estimate:
        if self.verdict is None:
            return estimate
        doubt, excluded, held = self.verdict.doubt[-1], self.verdict.excluded[-1], self.feed.last_output
        if doubt == HELD and held is not None and estimate.status == BAD and not estimate.stopped:
            parts: Any = [dict(zip(self.engine.targets, part, strict=True)) for part in held.tolist()]
            return Estimate(*parts, UNCERTAIN, HELD, estimate.row, (HELD,))  # type: ignore[call-arg]
        status, reasons = amended(estimate.status, estimate.reasons, "" if doubt == HELD else doubt, excluded)
        return replace(estimate, status=status, reason="; ".join(reasons), reasons=reasons)


def read_moment(
    engine: Engine,
    preparation: Preparation | None,
    feed: Feed,
    row: Any,
    time: Any,
    quality: Any,
    running: bool,
) -> Moment:
    """Read the arguments of ``SoftSensor.step``."""
    clock, row = engine.clock, row if isinstance(row, np.ndarray | dict | pd.Series) else as_pandas(row)
    if time is None and clock.timed and isinstance(row, pd.Series | pd.DataFrame):
        label = row.name if isinstance(row, pd.Series) else row.index[0]
        time = label if isinstance(label, datetime) else None
    if time is not None and not clock.timed:
        raise InputError("The sensor was fitted without times, so it counts rows; leave out time.")
    stamped = time is not None
    tick = clock.tick(time, "time") if stamped else engine.history.last_tick + clock.spacing
    engine = engine.ready_for(np.array([tick]))
    in_order = not stamped or follows(engine, tick)
    if preparation is None:
        values, codes = tables.read_row(row, engine.columns), tables.read_row_quality(quality, engine.columns)
        rows = Rows(values, np.array([tick]), codes, _running(1, running))
        return Moment(engine, feed, rows, tick, stamped, in_order)
    preparation, reading = _raw_reading(engine, preparation, row, tick, quality)
    feed, batch, complete = feed.take(
        preparation, reading, tick, engine.history.last_tick if stamped else None
    )
    X, codes = batch.rows.X, batch.rows.quality
    X[batch.rows.stale] = np.nan
    rows = Rows(X, batch.ticks, codes if codes.any() else None, _running(len(X), running))
    return Moment(engine, feed, rows, tick, stamped, in_order, complete, batch.rows)


def _raw_reading(
    engine: Engine, preparation: Preparation, row: Any, tick: int, quality: Any
) -> tuple[Preparation, Readings]:
    """Return the preparation that suits a raw row, and the row's readings."""
    columns, shared = engine.columns, preparation.recording.shared
    if len(preparation.inputs) > len(preparation.tags) or not shared:
        cells = _cells(row, engine, preparation)
        if not shared and not cells.keys() >= set(preparation.tags):
            # Tags that are recorded at their own times also come one at a time.
            cells = dict.fromkeys(preparation.inputs) | cells
        preparation = for_names(preparation, cells, row)
        row, columns = cells, raw_columns(engine, preparation)
    values, codes = tables.read_row(row, columns)[0], tables.read_row_quality(quality, columns)
    texts = {}
    if unread := [columns.names[place] for place in np.flatnonzero(np.isnan(values))]:
        cells = _cells(row, engine, preparation)
        others = {name: cells.get(name) for name in unread}
        texts = {
            name: str(cell).strip()
            for name, cell in others.items()
            if not pd.isna(cell) and str(cell).strip()
        }
    return preparation, preparation.reading(tick, values, texts, None if codes is None else codes[0])


def _cells(row: Any, engine: Engine, preparation: Preparation) -> dict[str, Any]:
    """Return a row of any kind by name."""
    if isinstance(row, pd.DataFrame) and len(row) == 1:
        row = row.iloc[0]
    if not isinstance(row, Mapping | pd.Series):
        names = getattr(row, "_fields", None) or (isinstance(row, np.void) and row.dtype.names)
        cells = list(row) if names else np.ravel(np.array(row, dtype=object)).tolist()
        row = dict(zip(names or names_for(len(cells), engine, preparation), cells, strict=True))
    return cells_by_name(row, preparation)


def _running(rows: int, running: bool) -> Array | None:
    return None if running else np.arange(rows) < rows - 1


def _preview(engine: Engine, row: Rows) -> Estimate:
    if row.empty[0]:
        return empty_estimate(engine, row)
    last = engine.history.last_tick
    if not engine.clock.steps(row.ticks, last)[0] > 0 or not follows(engine, row.ticks[0]):
        row = row._replace(ticks=np.array([last + engine.clock.spacing]))
    return as_estimate(engine, engine.preview(row), engine.history.count)
